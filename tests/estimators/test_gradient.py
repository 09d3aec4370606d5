import json

import numpy as np
import pytest
from simulations.series_models import gradient_pairs

from bids_fc import Region, estimate, gs_function
from bids_fc.core.runtime import Runtime
from bids_fc.estimators.gradient.estimator import fluctuation, synchronization
from bids_fc.signals.sampling import complement


def single_voxels(rows):
    return [Region(np.array([row]), np.zeros((1, 3))) for row in rows]


def literal_gs(x, y, times):
    signs = np.sign(np.diff(x) * np.diff(y))
    changes = sum(signs[j - 1] * signs[j] < 0 for j in range(1, len(signs)))
    return np.diff(times) @ signs / np.ptp(times), changes + np.sum(signs == 0)


@pytest.mark.parametrize("case", ["even", "uneven", "ties"])
def test_gs_equals_the_authors_code(shared, case):
    reference = json.loads((shared / "reference/gs.json").read_text())
    reference = reference.get(case, reference)
    rows = np.array(reference.get("kept_rows", range(256)))
    series = np.array(reference.get("series", np.loadtxt(shared / "reference/series.tsv")))[rows]
    for method in ("gs", "gsf"):
        np.testing.assert_allclose(
            estimate(single_voxels(series.T), method, times=rows).estimate, reference[method], atol=1e-12
        )


def test_windows_equal_loops_over_equations_16_and_17():
    rng = np.random.default_rng(0)
    (x, y), times = rng.integers(5, size=(2, 40)).astype(float), np.cumsum(rng.uniform(1, 3, 40))
    expected = np.array([literal_gs(x[s : s + 9], y[s : s + 9], times[s : s + 9]) for s in range(32)])
    pearson = [np.corrcoef(x[s : s + 8], y[s : s + 8])[0, 1] for s in range(33)]
    for method, values in (("gs", expected[:, 0]), ("gsf", expected[:, 1]), ("ca", pearson)):
        result = estimate(single_voxels([x, y]), method, times=times, window=8)
        np.testing.assert_allclose(result.arrays["windows"][:, 0], values, atol=1e-6)
        assert result.extras["windowsd"].values[0, 1] == pytest.approx(np.std(values, ddof=1))
    assert estimate(single_voxels([x, y]), "gs", times=times).estimate[0, 1] == pytest.approx(
        literal_gs(x, y, times)[0]
    )
    assert gs_function([0, 1, 3, 3, 2], [5, 6, 4, 9, 1]).tolist() == [1, -1, 0, 1]


def test_steps_across_censored_gaps_are_left_out():
    times, basis = np.r_[0:5, 8:13], complement(np.ones((10, 1)))
    regions = single_voxels([np.arange(10.0), np.r_[0:5, -9:-4]])
    assert estimate(regions, "gs", times=times, basis=basis).estimate[0, 1] == pytest.approx(1)
    assert estimate(regions, "gsf", times=times, basis=basis).estimate[0, 1] == 0


def test_series_that_change_sides_at_every_chance_have_a_rate_of_one_despite_a_gap():
    times = np.r_[0:10, 20:30].astype(float)
    result = estimate(single_voxels([times, (-1) ** times]), "gsf", times=times, basis=complement(np.ones((20, 1))))
    assert (result.estimate[0, 1], result.extras["rate"].values[0, 1]) == (16, 1)


@pytest.mark.parametrize("intervals, published", [(100, 42.567), (200, 77.472), (500, 107.67)])
def test_the_papers_population_values_from_a_batch_of_runs(intervals, published):
    pairs = gradient_pairs(np.random.default_rng(1), 3000, intervals)
    gs, gsf = (
        Runtime().call(kernel, pairs, np.ones(intervals))[:, 0, 1].mean() for kernel in (synchronization, fluctuation)
    )
    assert gs == pytest.approx(0.34253, abs=0.007) and gsf == pytest.approx(published, abs=0.6)
