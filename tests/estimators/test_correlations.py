"""The nine estimators against loops over the paper's formulas, and against their limits."""

from itertools import product

import numpy as np
import pytest
from nilearn.connectome import ConnectivityMeasure
from simulations.lattice_model import LatticeModel, draw_lattice, limit

from bids_fc import Region, estimate
from bids_fc.core.arrays import box
from bids_fc.estimators.correlations.local import draw_patches
from bids_fc.estimators.correlations.neighbourhoods import find_patches
from bids_fc.estimators.region import centred, mean_intra_correlation

SMALL = LatticeModel(0.5, 0.8, 0.2, 0.2, ((7, 3, 1), (6, 4, 1), (3, 3, 1), (4, 3, 1)))
REGIONS, REFERENCE = draw_lattice(np.random.default_rng(0), SMALL, 80)


def cor(x, y):
    return np.corrcoef(x, y)[0, 1]


def cubes(region, radius):
    found = {tuple(c): np.abs(region.ijk - c).max(axis=1) <= radius for c in region.ijk}
    return {c: region.series[m].mean(axis=0) for c, m in found.items() if m.sum() == (2 * radius + 1) ** 2}


def replicates(region, radius):
    means = cubes(region, radius)
    return [
        (means[a], means[b])
        for a, b in product(means, means)
        if a < b and np.abs(np.subtract(a, b)).max() == 2 * radius + 1
    ]


def replicated(first, second, correlation=cor):
    return np.mean([correlation(x, y) for x, y in product(first, second)]) / np.sqrt(
        abs(correlation(*first) * correlation(*second))
    )


def test_ca_and_ac():
    first, second = (region.series for region in REGIONS)
    assert estimate(REGIONS, "ca").estimate[0, 1] == pytest.approx(cor(first.mean(0), second.mean(0)), abs=1e-12)
    assert estimate(REGIONS, "ac").estimate[0, 1] == pytest.approx(np.mean([cor(*p) for p in product(first, second)]))
    assert mean_intra_correlation(centred(first)) == pytest.approx(np.corrcoef(first)[np.triu_indices(21, 1)].mean())


def test_lca():
    expected = np.mean([cor(*pair) for pair in product(*(cubes(region, 1).values() for region in REGIONS))])
    assert estimate(REGIONS, "lca").estimate[0, 1] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("method, radius", [("r", 0), ("lr", 1)])
def test_replicates(method, radius):
    expected = np.mean([replicated(*pair) for pair in product(*(replicates(region, radius) for region in REGIONS))])
    assert estimate(REGIONS, method).estimate[0, 1] == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("method, radius, distance", [("d", 0, None), ("ld", 1, None), ("rd", 0, 1), ("lrd", 1, 1)])
def test_differences(method, radius, distance):
    def tilde(y1, y2, y3, y4):
        s1, s2 = (np.sqrt((np.var(u - y3) + np.var(u - y4) - np.var(y3 - y4)) / 2) for u in (y1, y2))
        return np.cov(y1 - y3, y2 - y4, ddof=0)[0, 1] / (s1 * s2)

    patches = [find_patches(r, r.ijk, radius) for r in REFERENCE] + [
        find_patches(r, r.ijk, radius, distance) for r in REGIONS
    ]
    values = []
    for draw in zip(*draw_patches(patches, 60, 7)):
        (k1,), (k2,), first, second = (
            [cubes(found.region, radius)[tuple(found.centres[i])] for i in rows] for found, rows in zip(patches, draw)
        )
        for x, y in ((first, second), (second, first)):
            values.append(
                replicated(x, y, lambda a, b, k=(k1, k2): tilde(a, b, *k)) if distance else tilde(*x, *y, k1, k2)
            )
    found = estimate(REGIONS, method, reference=REFERENCE, draws=60, seed=7)
    assert found.estimate[0, 1] == pytest.approx(np.mean(values), abs=1e-10)


def test_each_reaches_its_limit_in_three_dimensions():
    model = LatticeModel(0.4, 0.2, 0.5, 0.3, ((7, 4, 3), (6, 4, 4), (3, 3, 3), (3, 3, 3)), reach=20)
    regions, reference = draw_lattice(np.random.default_rng(1), model, 30_000)
    for method in ("ca", "ac", "lca", "r", "lr", "d", "ld", "rd", "lrd"):
        options = {"reference": reference, "draws": 100} if method.endswith("d") else {}
        assert estimate(regions, method, **options).estimate[0, 1] == pytest.approx(limit(model, method), abs=0.025)
    assert limit(model, "ac") == pytest.approx(0.7 / 1.8) and limit(model, "d") == pytest.approx(0.4 / 1.5)


def test_thin_regions_are_clipped_and_tiny_ones_have_no_replicates():
    rng = np.random.default_rng(2)
    thin, tiny = (Region(rng.standard_normal((len(c), 80)), 2 * c) for c in (box((6, 2, 2)), box((2, 2, 1))))
    result = estimate([REGIONS[0], thin, tiny], "lr")
    assert list(result.nodes["neighbourhoods"][:2]) == ["whole", "clipped"]
    assert result.status[0, 2] == "too_small" and np.isnan(result.estimate[0, 2])


def test_values_past_one_are_kept_and_marked():
    rng = np.random.default_rng(3)
    series = rng.standard_normal((2, 400))
    result = estimate([Region(np.array([series[0], series[1] + 0.1 * series[0]]), box((2, 1, 1)))] * 2, "r")
    assert result.estimate[0, 1] > 1 and result.status[0, 1] == "out_of_range" and result.p is None


def test_references_are_asked_for():
    with pytest.raises(ValueError, match="two reference regions"):
        estimate(REGIONS, "lrd")


def test_partial_equals_nilearns():
    regions = [*REGIONS, *REFERENCE]
    means = np.column_stack([region.series.mean(axis=0) for region in regions])
    expected = ConnectivityMeasure(kind="partial correlation").fit_transform([means / means.std(axis=0)])[0]
    np.testing.assert_allclose(estimate(regions, "partial").estimate, expected, atol=1e-10)
