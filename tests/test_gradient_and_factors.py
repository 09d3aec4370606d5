import json
from itertools import permutations

import numpy as np
import pytest
from helpers import edges

from bids_fc import Region, covariance_block, estimate, gs_function
from bids_fc.estimators.gradient.estimator import fluctuation, synchronization
from bids_fc.estimators.msfa.factors import fit_factors
from bids_fc.estimators.msfa.rv import permutation_moments, rv_matrix
from bids_fc.estimators.runtime import Runtime
from bids_fc.signals.sampling import complement
from bids_fc.simulate.series_models import draw_var, gradient_pairs, independent_regions, modular_var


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


@pytest.mark.parametrize("intervals, published", [(100, 42.567), (200, 77.472), (500, 107.67)])
def test_the_papers_population_values_from_a_batch_of_runs(intervals, published):
    pairs = gradient_pairs(np.random.default_rng(1), 3000, intervals)
    gs, gsf = (
        Runtime().call(kernel, pairs, np.ones(intervals))[:, 0, 1].mean() for kernel in (synchronization, fluctuation)
    )
    assert gs == pytest.approx(0.34253, abs=0.007) and gsf == pytest.approx(published, abs=0.6)


def test_rv_and_its_moments_equal_factominers(shared):
    reference = json.loads((shared / "reference/factominer_rv.json").read_text())
    series = np.loadtxt(shared / "reference/series.tsv")
    sets = np.split((series - series.mean(axis=0)).T, [2])
    rv, (mean, variance) = rv_matrix(sets)[0, 1], (moment[0, 1] for moment in permutation_moments(sets))
    expected = [reference[key] for key in ("rv", "mean", "variance", "rvstd")]
    assert [rv, mean, variance, (rv - mean) / np.sqrt(variance)] == pytest.approx(expected, rel=1e-9)


def test_moments_equal_those_over_all_permutations():
    series = np.random.default_rng(2).standard_normal((5, 6))
    first, second = np.split(series - series.mean(axis=1, keepdims=True), [2])
    values = [rv_matrix([first, second[:, list(order)]])[0, 1] for order in permutations(range(6))]
    assert [m[0, 1] for m in permutation_moments([first, second])] == pytest.approx([np.mean(values), np.var(values)])


@pytest.mark.parametrize("samples", [20, 60])
def test_both_pca_branches_give_the_papers_covariance_and_rv(samples):
    regions = independent_regions(np.random.default_rng(3), 3, samples, 0.3)
    networks = {"A": ["region1", "region2"], "B": ["region3"], "C": ["region2", "region3"]}
    result = estimate(regions, "msfa", factors=2, networks=networks)
    data = [region.series - region.series.mean(axis=1, keepdims=True) for region in regions]
    loadings = [np.linalg.svd(rows)[0][:, :2] for rows in data]
    factors = [q.T @ rows for q, rows in zip(loadings, data)]
    common = [q @ f for q, f in zip(loadings, factors)]
    within = common[0] @ common[0].T / samples + np.diag(np.mean((data[0] - common[0]) ** 2, axis=1))
    np.testing.assert_allclose(covariance_block(result.arrays, "region1", "region1"), within, atol=1e-10)
    np.testing.assert_allclose(
        covariance_block(result.arrays, "region1", "region3"), common[0] @ common[2].T / samples, atol=1e-10
    )
    c = np.corrcoef(np.vstack(factors))

    def rv(a, b):
        return np.trace(c[a, b] @ c[b, a]) / np.sqrt(np.trace(c[a, a] @ c[a, a]) * np.trace(c[b, b] @ c[b, b]))

    assert result.estimate[0, 1] == pytest.approx(rv(slice(2), slice(2, 4)))
    assert result.extras["networks"].values[0, 1] == pytest.approx(rv(slice(4), slice(4, 6)))
    assert np.isfinite(result.extras["networksp"].values[0]).tolist() == [False, True, False]


def test_rules_for_the_number_of_factors():
    rng = np.random.default_rng(4)
    directions = np.linalg.qr(rng.standard_normal((60, 3)))[0] * np.sqrt([300, 150, 90])
    series = directions @ rng.standard_normal((3, 500)) + rng.standard_normal((60, 500))
    assert [len(fit_factors(series, rule).factors) for rule in ("bic", 0.01, 0.65, 0.85, 7, 100)] == [3, 1, 2, 3, 7, 60]


def test_msfa_beats_the_sample_covariance_when_samples_are_few():
    coefficients, truth = modular_var(np.random.default_rng(5))
    regions = draw_var(np.random.default_rng(6), coefficients, truth, 50)
    fit = estimate(regions, "msfa", factors=1)
    model = np.block([[covariance_block(fit.arrays, a, b) for b in fit.names] for a in fit.names])
    assert np.linalg.norm(model - truth) < np.linalg.norm(np.cov(np.vstack([r.series for r in regions])) - truth)


def test_network_test_holds_its_level_and_the_published_one_only_on_white_noise():
    networks = {f"net{i}": [f"region{2 * i + 1}", f"region{2 * i + 2}"] for i in range(50)}
    white, smooth = (independent_regions(np.random.default_rng(7), 100, 200, ar) for ar in (0, 0.8))
    assert 0.03 < np.mean(edges(estimate(smooth, "msfa", networks=networks).extras["networksp"].values) < 0.05) < 0.07
    rates = [np.mean(edges(estimate(regions, "msfa", test="published").p) < 0.05) for regions in (white, smooth)]
    assert 0.03 < rates[0] < 0.07 and rates[1] > 0.5
