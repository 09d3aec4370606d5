import json
from dataclasses import replace

import jax
import numpy as np
import pytest
from helpers import edges
from simulations.mixed_model import PAPER_CORRELATION, lattice_sample, paper_design

from bids_fc import Region, estimate
from bids_fc.core.arrays import box
from bids_fc.signals.cleaning import clean, cleaning_sampling
from bids_fc.simulate.mixed_model import MixedModel, ar1, draw_regions


def equicorrelated(seed, count, rho, samples=60, **model):
    rng = np.random.default_rng(seed)
    coords = [lattice_sample(rng) for _ in range(count)]
    return draw_regions(rng, MixedModel(**model), rho + (1 - rho) * np.eye(count), coords, samples)


@pytest.mark.parametrize("model", ["published", "regional"])
def test_agrees_with_the_authors_package(shared, model):
    case = np.load(shared / "reference/qfuncMM_case.npz")
    references = json.loads((shared / "reference/qfuncMM_case.json").read_text())
    reference = next(value for key, value in references.items() if model in key)
    regions = [Region(case[f"series{i}"], case[f"coords{i}"]) for i in (1, 2, 3)]
    result = estimate(regions, "reml", model=model, solver="exact")
    stage2 = reference["stage2, regions 2 and 3"]
    assert result.estimate[1, 2] == pytest.approx(stage2["rho"], abs=0.01)
    assert result.extras["tau"].values[1, 2] == pytest.approx(stage2["tau_eta"], rel=0.05)
    for index, expected in enumerate(reference["stage1"]):
        for key in ("phi_gamma", "tau_gamma", "k_gamma"):
            assert result.nodes[key][index] == pytest.approx(expected[key], rel=0.05)
        assert result.nodes["nugget_gamma"][index] == pytest.approx(expected.get("nugget_gamma", 0), abs=0.05)


def test_recovers_the_correlation_where_averaging_does_not():
    draws = [equicorrelated(seed, 4, 0.6, 300, k_eta=0.5, phi=0.25) for seed in range(6)]
    reml, ca = (np.mean([edges(estimate(regions, name).estimate) for regions in draws]) for name in ("reml", "ca"))
    assert reml == pytest.approx(0.6, abs=0.05) and ca < 0.3


def test_error_and_coverage_on_the_papers_design():
    fits = [
        estimate(paper_design(np.random.default_rng([0, i]), 0.5 + i % 2 / 2, (1, 0.25)[i // 2 % 2]), "reml")
        for i in range(48)
    ]
    truth = edges(PAPER_CORRELATION)
    assert 0.13 < np.sqrt(np.mean([(edges(fit.estimate) - truth) ** 2 for fit in fits])) < 0.21
    assert np.mean([(edges(fit.ci_lower) <= truth) & (truth <= edges(fit.ci_upper)) for fit in fits]) > 0.9


def test_solvers_and_refit_agree():
    regions = equicorrelated(1, 5, 0.35)
    exact, published = estimate(regions, "reml", solver="exact"), {"model": "published", "solver": "exact"}
    assert np.sqrt(np.mean(edges(exact.estimate - estimate(regions, "reml").estimate) ** 2)) < 0.03
    held, refitted = (estimate(regions[:2], "reml", refit=refit, **published) for refit in (False, True))
    assert 0 < abs(held.estimate[0, 1] - refitted.estimate[0, 1]) < 0.02
    assert refitted.se[0, 1] == pytest.approx(held.se[0, 1], rel=0.05)
    assert estimate(regions[:2], "reml", interval="published", **published).se[0, 1] < held.se[0, 1]


def test_fe_tends_to_ca_without_a_local_field():
    regions = equicorrelated(2, 3, 0.5, k_gamma=0)
    np.testing.assert_allclose(estimate(regions, "fe").estimate, estimate(regions, "ca").estimate, atol=0.02)
    smooth = estimate(regions, "fe", model="published", splines=20)
    assert smooth.details["Splines"] == 20 and np.abs(smooth.estimate - estimate(regions, "ca").estimate).max() < 0.2


@pytest.mark.parametrize(
    "samples, k_eta, low_pass, censored",
    [(110, 1, None, 0), (110, 0.02, None, 0), (200, 1, 0.1, 0), (140, 1, None, 0.2)],
)
def test_p_values_hold_their_level_after_cleaning(samples, k_eta, low_pass, censored):
    rng, regions = np.random.default_rng(3), equicorrelated(4, 60, 0, samples, k_eta=k_eta, nugget_eta=k_eta / 10)
    keep = rng.permutation(samples) >= censored * samples
    sampling = cleaning_sampling(keep, 2, ar1(rng, (12, samples), 0.7).T, 0.01, low_pass)
    regions = [replace(region, series=clean(region.series[:, keep], sampling)) for region in regions]
    for method in ("reml", "ca"):
        assert (
            0.03 < np.mean(edges(estimate(regions, method, times=sampling.times, basis=sampling.basis).p) < 0.05) < 0.07
        )


def test_unidentified_edges_get_a_status_and_the_whole_range():
    regions = equicorrelated(5, 12, 0, k_eta=0, nugget_eta=0)
    result, penalised = estimate(regions, "reml"), estimate(regions, "reml", penalty=True)
    flagged = np.isin(result.status, ["boundary", "weak_signal"])
    assert np.mean(edges(flagged)) > 0.5 and np.all(result.ci_upper[flagged] - result.ci_lower[flagged] == 2)
    assert np.all(edges(flagged)[np.abs(edges(result.estimate)) > 0.99])
    assert np.abs(edges(penalised.estimate)).max() < 0.99


def test_small_and_empty_regions_are_nan_with_a_reason():
    first, second, third = equicorrelated(6, 3, 0.5)
    tiny, five = (Region(third.series[:count], third.coords[:count]) for count in (3, 5))
    result = estimate([first, second, tiny, Region(np.ones((9, 60)), box((3, 3, 1))), five], "reml")
    assert list(result.status[0, 1:4]) == ["ok", "too_small", "no_data"]
    assert np.isnan(result.estimate[2:4]).all() and np.isfinite(result.estimate[0, 4])
    assert result.estimate[0, 1] == pytest.approx(estimate([first, second], "reml").estimate[0, 1], abs=1e-9)


def test_noiseless_smooth_data_are_fitted():
    rng, coords = np.random.default_rng(7), box((4, 4, 3))
    regions = draw_regions(rng, MixedModel(1e8, 0.25, 1e7, 2e8, 0.5, 0.7), 0.5 + 0.5 * np.eye(3), [coords] * 3, 120)
    result = estimate(regions, "reml")
    assert set(result.nodes["stage1_status"]) <= {"ok", "noiseless"} and np.isfinite(result.estimate).all()
    np.testing.assert_allclose(result.nodes["phi_gamma"], 0.7, rtol=0.15)


def test_blocks_lanczos_and_bins_stay_within_a_quarter_of_an_se():
    regions = draw_regions(
        np.random.default_rng(8), MixedModel(phi=0.5), 0.4 + 0.6 * np.eye(4), [box((7, 6, 6))] * 4, 120
    )
    fast, full = estimate(regions, "reml"), estimate(regions, "reml", block_size=0, bins=0)
    assert np.sqrt(np.mean(edges((fast.estimate - full.estimate) / full.se) ** 2)) < 0.25


def test_invariant_to_voxel_order_units_and_threads():
    rng = np.random.default_rng(9)
    regions = draw_regions(rng, MixedModel(), 0.4 + 0.6 * np.eye(3), [box((6, 5, 4))] * 3, 60)
    orders = [rng.permutation(120) for _ in regions]
    changed = [
        Region(10.0**i * r.series[o] + 500, 0.47 * r.coords[o] - 3) for i, (r, o) in enumerate(zip(regions, orders))
    ]
    result = estimate(regions, "reml", threads=1)
    np.testing.assert_allclose(estimate(changed, "reml").estimate, result.estimate, atol=1e-6)
    np.testing.assert_array_equal(estimate(regions, "reml", threads=2).estimate, result.estimate)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize(
    "options, words",
    [
        ({"modle": "published"}, "no option 'modle'"),
        ({"solver": "fast"}, "spectral, exact"),
        ({"refit": True}, "published"),
        ({"times": np.zeros(60)}, "increasing"),
        ({"basis": np.ones((60, 9))}, "orthonormal"),
    ],
)
def test_bad_calls_are_explained(options, words):
    with pytest.raises(ValueError, match=words):
        estimate(equicorrelated(0, 2, 0), "reml", **options)


def test_few_splines_are_warned_of():
    regions = paper_design(np.random.default_rng(0), 1, 1)
    warned = [estimate(regions, "fe", model="published", splines=count).warnings for count in (20, 45)]
    assert "20 B-splines cannot follow 59" in warned[0][0] and not warned[1]
