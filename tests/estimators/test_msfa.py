"""Multi-scale factor analysis against FactoMineR and the dense forms."""

import json
from itertools import permutations

import numpy as np
import pytest
from helpers import edges
from simulations.series_models import draw_var, independent_regions, modular_var

from bids_fc import covariance_block, estimate
from bids_fc.estimators.msfa.factors import fit_factors
from bids_fc.estimators.msfa.rv import permutation_moments, rv_matrix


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
