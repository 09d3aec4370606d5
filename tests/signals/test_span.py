"""The directions in time that earlier cleaning has left, against runs whose cleaning is known."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from common import real_regions
from helpers import edges
from scipy import linalg
from simulations.disturbances import butterworth, low_passed_gently, regressed, wandering_regressors, with_stop_band

from bids_fc import Region, estimate
from bids_fc.core.arrays import box
from bids_fc.core.runtime import Runtime
from bids_fc.errors import TooFewSamples
from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.estimators.running import run_estimator
from bids_fc.signals.cleaning import cleaning_sampling
from bids_fc.signals.sampling import Sampling, join_samplings
from bids_fc.signals.span import StatedCleaning, after_cleaning, find_span
from bids_fc.signals.wavelets import wavelet_operator
from bids_fc.simulate.mixed_model import ar1

VOLUMES, TR = 200, 2.0
WHOLE = Sampling(TR * np.arange(VOLUMES))
DESIGN = wandering_regressors(np.random.default_rng(0), VOLUMES)


def filtered(values):
    return butterworth(values, TR, order=2)


PIPELINES = {
    "regressed": lambda values: regressed(values, DESIGN),
    "together": lambda values: regressed(filtered(values), filtered(DESIGN.T).T),
    "six afterwards": lambda values: regressed(filtered(values), DESIGN[:, :6]),
    "36 afterwards": lambda values: regressed(filtered(values), DESIGN),
}


def voxels(regions=50, seed=1):
    rng = np.random.default_rng(seed)
    return ar1(rng, (regions, 1, VOLUMES), 0.5) + ar1(rng, (regions, 27, VOLUMES), 0.2)


def examined(groups, **stated):
    return replace(WHOLE, span=find_span(list(groups), WHOLE, StatedCleaning(**stated)))


def test_the_regressed_directions_are_the_design():
    sampling = examined(regressed(voxels(), DESIGN))
    assert sampling.informative_dof == VOLUMES - 1 - 36
    assert linalg.subspace_angles(sampling.span.regressed, DESIGN - DESIGN.mean(axis=0)).max() < 1e-5


@pytest.mark.parametrize(
    "name, method", [*product(["together", "36 afterwards"], ["ca", "joint", "reml", "msfa"]), ("together", "gs")]
)
def test_true_nulls_are_rejected_at_the_level(name, method):
    regions = [Region(series, box((3, 3, 3))) for series in PIPELINES[name](voxels())]
    result = estimate(regions, method, times=WHOLE.times)
    assert 0.02 < np.mean(edges(result.p) < 0.05) < 0.085
    if result.se is not None:
        assert np.mean(edges((result.ci_lower < 0) & (result.ci_upper > 0))) > 0.9


@pytest.mark.parametrize("name", PIPELINES)
def test_only_the_wrong_order_warns_of_it(name):
    regions = [Region(series, box((3, 3, 3))) for series in PIPELINES[name](voxels())]
    result = estimate(regions, "ca", times=WHOLE.times)
    assert any("regressed after its filter" in note for note in result.warnings) == name.endswith("afterwards")
    np.testing.assert_allclose(result.estimate, np.corrcoef([region.series.mean(axis=0) for region in regions]))


@pytest.mark.parametrize("regions", [3, 50])
@pytest.mark.parametrize("trouble", ["none", "spikes", "drift", "global"])
def test_an_untouched_run_loses_nothing(regions, trouble):
    rng = np.random.default_rng(2)
    added = {
        "none": 0,
        "spikes": 100 * rng.standard_normal((regions, 27, VOLUMES)) * (np.arange(VOLUMES) % 25 == 7),
        "drift": 20 * rng.standard_normal((regions, 27, 1)) * np.linspace(-1, 1, VOLUMES),
        "global": 10 * rng.standard_normal(VOLUMES),
    }
    span = examined(voxels(regions) + added[trouble]).span
    assert span.basis is None and not span.filtered and span.known == (regions == 50)


def test_few_series_take_the_design_or_the_count_and_otherwise_admit_their_ignorance():
    series = regressed(voxels(20).mean(axis=1, keepdims=True), DESIGN)
    assert not examined(series).span.known
    for stated in ({"design": DESIGN * np.geomspace(1e-6, 1e6, 36)}, {"regressors": 36}, {"dof": 163}):
        sampling = examined(series, **stated)
        assert sampling.span.known and sampling.informative_dof == 163


def test_a_design_that_was_not_removed_is_not_believed():
    sampling = examined(voxels(20).mean(axis=1, keepdims=True), design=DESIGN, regressors=5)
    assert sampling.span.regressed is None and sampling.informative_dof == VOLUMES - 1 - 5


def test_our_own_cleaning_and_joining_keep_the_count():
    keep = np.ones(VOLUMES, dtype=bool)
    ours = cleaning_sampling(keep, TR, np.random.default_rng(3).standard_normal((VOLUMES, 5)), 0, None)
    both = replace(ours, span=after_cleaning(examined(regressed(voxels(), DESIGN)).span, keep, ours))
    assert both.informative_dof == VOLUMES - 1 - 36 - 5
    np.testing.assert_allclose(both.removed.T @ both.span.basis, 0, atol=1e-10)
    assert join_samplings([both, examined(voxels())], TR).informative_dof == both.informative_dof + VOLUMES - 1


def test_activation_is_not_shrunk_by_an_earlier_regression():
    blocks = (np.arange(VOLUMES) // 20 % 2).astype(float)
    series = regressed(voxels(20) + 2 * blocks, DESIGN)
    result = estimate(
        [Region(own, 3 * box((3, 3, 3))) for own in series], "ss", times=WHOLE.times, design={"on": blocks}
    )
    assert np.mean([row["estimate"] for row in result.activation]) == pytest.approx(2, abs=0.2)


@pytest.mark.parametrize("method", ["joint", "reml"])
def test_a_filter_is_found_under_rounding_to_integers(method):
    series = np.round(4 * PIPELINES["together"](voxels()))
    result = estimate([Region(own, box((3, 3, 3))) for own in series], method, times=WHOLE.times)
    assert any("has already been filtered" in note for note in result.warnings)
    assert result.details["EmptiedDirections"] > 120 and np.mean(edges(result.p) < 0.05) < 0.085


def test_a_regression_is_found_although_rounding_has_raised_the_stop_band_to_a_hundredth():
    sampling = examined(np.round(2.5 * PIPELINES["together"](voxels())))
    assert sampling.span.regressed.shape[1] == pytest.approx(36, abs=4)


def test_a_gentle_filter_before_a_regression_always_warns_and_more_regressors_leave_less():
    gentle = low_passed_gently(voxels(), tr=3.0)
    found = [examined(regressed(gentle, DESIGN[:, :count])) for count in (6, 9, 12, 15, 18)]
    assert all(sampling.span.refilled for sampling in found)
    assert np.all(np.diff([sampling.informative_dof for sampling in found]) < 0)
    together = regressed(gentle, low_passed_gently(DESIGN.T, tr=3.0).T[:, :18])
    assert not examined(gentle).span.refilled and not examined(together).span.refilled


def test_the_se_of_a_real_run_follows_a_rising_stop_band_in_small_steps(shared):
    regions, sampling = real_regions(shared / "data")
    voxels_of_all = np.vstack([region.series[:, ::2] for region in regions])
    ends = np.cumsum([len(region.series) for region in regions])[:-1]

    def fit(share):
        parts = np.split(with_stop_band(voxels_of_all, 3.0, share), ends)
        filtered_regions = [replace(region, series=part) for region, part in zip(regions, parts)]
        return estimate(filtered_regions, "joint", times=sampling.times[::2], **ESTIMATORS["joint"].in_app)

    results = list(map(fit, np.geomspace(1 / 300, 1 / 30, 11)))
    se = np.array([np.median(edges(result.se)) for result in results])
    used = np.array([result.details["DirectionsUsed"] for result in results])
    assert np.abs(np.diff(se) / se[:-1]).max() < 0.1 and se[-1] < se[0]
    assert used[-1] > 1.3 * used[0] and np.all(abs(np.diff(used)) < 0.2 * used[:-1])


def test_a_wavelet_level_in_an_earlier_stop_band_holds_its_level_or_is_refused():
    series = PIPELINES["six afterwards"](voxels())
    operator, sampling = wavelet_operator(examined(series), 1, "dwt", "la8")
    regions = [Region(own @ operator, box((3, 3, 3))) for own in series]
    assert np.mean(edges(run_estimator(regions, "ca", sampling, Runtime(), {}).p) < 0.05) < 0.085
    with pytest.raises(TooFewSamples, match="ours or earlier ones"):
        wavelet_operator(examined(butterworth(voxels(), TR, band=(0.01, 0.04))), 1, "dwt", "la8")
