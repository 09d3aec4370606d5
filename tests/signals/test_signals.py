import json
from dataclasses import replace

import numpy as np
import pytest
import pywt
from helpers import edges
from nilearn import signal
from simulations.series_models import independent_regions

from bids_fc import estimate
from bids_fc.core.arrays import box
from bids_fc.core.runtime import Runtime
from bids_fc.errors import TooFewSamples
from bids_fc.estimators.running import run_estimator
from bids_fc.signals.cleaning import band_pass, clean, cleaning_sampling
from bids_fc.signals.sampling import Sampling
from bids_fc.signals.wavelets import wavelet_operator
from bids_fc.simulate.mixed_model import MixedModel, ar1, draw_regions

NONE = np.empty((200, 0))


@pytest.mark.parametrize("censor", [False, True])
def test_cleaning_equals_nilearns(censor):
    rng = np.random.default_rng(0)
    series, confounds = ar1(rng, (4, 200), 0.5) + 100, rng.standard_normal((200, 5))
    keep = rng.random(200) > 0.15 * censor
    options = {"detrend": False, "standardize": None, "filter": "cosine", "high_pass": 0.01, "t_r": 2}
    expected = signal.clean(series.T, confounds=confounds, sample_mask=np.flatnonzero(keep), **options).T
    found = clean(series[:, keep], cleaning_sampling(keep, 2, confounds, 0.01, None))
    np.testing.assert_allclose(found, expected - expected.mean(axis=1, keepdims=True), atol=1e-9)


def test_filters_act_at_the_true_times_across_gaps():
    keep = np.ones(200, dtype=bool)
    keep[[0, 1, 50, 51, 52, 120, 199]] = False
    slow, middle, fast = np.cos(np.pi * np.outer([3, 40, 150], np.flatnonzero(keep) + 0.5) / 200)
    sampling = cleaning_sampling(keep, 2, NONE, 0.01, 0.1)
    assert np.abs(clean(slow[None], sampling)).max() < 1e-9
    assert clean(fast[None], sampling).var() < 0.03 * fast.var()
    assert np.corrcoef(clean(middle[None], sampling)[0], middle)[0, 1] > 0.9
    assert np.corrcoef(band_pass((middle + fast)[None], sampling, 0.01, 0.1)[0], middle)[0, 1] > 0.98


def test_repeated_and_constant_confounds_cost_nothing():
    column = np.random.default_rng(1).standard_normal((200, 1))
    confounds = np.hstack([column, 1e6 * column + 3, 0 * column + 0.1])
    assert cleaning_sampling(np.ones(200, dtype=bool), 2, confounds, 0, None).dimensions == 198


@pytest.mark.parametrize("transform", ["dwt", "modwt"])
@pytest.mark.parametrize("level", [1, 2, 3, 4])
def test_wavelets_equal_waveslims_away_from_the_boundary(shared, transform, level, monkeypatch):
    monkeypatch.setattr("bids_fc.signals.wavelets.MIN_DEGREES_OF_FREEDOM", 1)
    expected = json.loads((shared / "reference/waveslim_la8.json").read_text())[transform][f"d{level}"]
    series = np.loadtxt(shared / "reference/series.tsv")[:, 0]
    found = series @ wavelet_operator(Sampling(np.arange(256.0)), level, transform, "la8")[0]
    boundary = int(np.ceil(6 * (1 - 2.0**-level))) if transform == "dwt" else 7 * (2**level - 1)
    np.testing.assert_allclose(found, expected[boundary:], atol=1e-7)


def test_one_level_equals_pywavelets_own_transform():
    series = np.random.default_rng(2).standard_normal(100)
    found = series @ wavelet_operator(Sampling(np.arange(100.0)), 1, "dwt", "db3")[0]
    np.testing.assert_allclose(-found, pywt.dwt(series, "db3", mode="zero")[1][2:-2], atol=1e-12)


def test_no_coefficient_spans_a_gap_and_short_runs_are_refused():
    operator, _ = wavelet_operator(Sampling(np.delete(np.arange(200.0), 100)), 2, "dwt", "la8")
    assert not np.any(operator[99].astype(bool) & operator[100].astype(bool))
    with pytest.raises(TooFewSamples, match="too short for wavelet level 4"):
        wavelet_operator(Sampling(np.arange(200.0)), 4, "dwt", "la8")


@pytest.mark.parametrize("transform", ["dwt", "modwt"])
def test_wavelet_p_values_hold_their_level(transform):
    operator, sampling = wavelet_operator(Sampling(np.arange(260.0)), 2, transform, "la8")
    regions = draw_regions(np.random.default_rng(3), MixedModel(), np.eye(60), [box((3, 3, 3))] * 60, 260)
    regions = [replace(region, series=region.series @ operator) for region in regions]
    for method in ("reml", "ca"):
        assert 0.03 < np.mean(edges(run_estimator(regions, method, sampling, Runtime(), {}).p) < 0.05) < 0.07


@pytest.mark.parametrize("method", ["ca", "ac", "lca", "gs", "msfa"])
def test_p_values_hold_their_level_under_autocorrelation(method):
    p = edges(estimate(independent_regions(np.random.default_rng(4), 200, 200, 0.8), method).p)
    assert 0.03 < np.mean(p < 0.05) < 0.07 and np.mean(p < 0.001) < 0.002


def test_the_se_of_ca_is_that_of_its_sampling_distribution():
    rng = np.random.default_rng(5)
    first, other = ar1(rng, (2, 300, 250), 0.8)
    pairs = np.stack([first, 0.5 * first + np.sqrt(0.75) * other], axis=1)
    template = independent_regions(rng, 1, 250, 0)[0]
    fits = [estimate([replace(template, series=np.tile(row, (27, 1))) for row in pair], "ca") for pair in pairs]
    assert np.mean([fit.se[0, 1] for fit in fits]) == pytest.approx(np.std([f.estimate[0, 1] for f in fits]), rel=0.12)
    assert np.mean([fit.ci_lower[0, 1] < 0.5 < fit.ci_upper[0, 1] for fit in fits]) > 0.91


def cleaned_null_rate(method, volumes, tr, coefficient, confounds=0, low_pass=None, censored=0, level=0):
    rng = np.random.default_rng(6)
    keep = rng.permutation(volumes) >= censored * volumes
    sampling = cleaning_sampling(keep, tr, ar1(rng, (26, volumes), 0.7).T[:, :confounds], 0.01, low_pass)
    regions = [
        replace(r, series=clean(r.series[:, keep], sampling))
        for r in independent_regions(rng, 100, volumes, coefficient)
    ]
    if level:
        operator, sampling = wavelet_operator(sampling, level, "modwt", "la8")
        regions = [replace(region, series=region.series @ operator) for region in regions]
    return np.mean(edges(run_estimator(regions, method, sampling, Runtime(), {}).p) < 0.05)


@pytest.mark.parametrize(
    "method, setting",
    [
        ("ca", {"volumes": 150, "tr": 2, "coefficient": 0.95, "confounds": 26}),
        ("ca", {"volumes": 500, "tr": 0.8, "coefficient": 0.5, "low_pass": 0.08, "censored": 0.08}),
        ("ca", {"volumes": 300, "tr": 2, "coefficient": 0.5, "confounds": 26, "level": 3}),
        ("msfa", {"volumes": 300, "tr": 2, "coefficient": 0.5, "confounds": 26, "level": 3}),
        ("msfa", {"volumes": 300, "tr": 2, "coefficient": 0.5, "low_pass": 0.05, "level": 3}),
    ],
)
def test_p_values_hold_their_level_after_cleaning(method, setting):
    assert 0.03 < cleaned_null_rate(method, **setting) < 0.07


def test_scattered_censoring_costs_a_slow_band_little():
    keep = np.random.default_rng(7).permutation(500) >= 40
    whole, censored = (cleaning_sampling(own, 0.8, np.empty((500, 0)), 0.01, 0.08) for own in (keep | True, keep))
    assert whole.dimensions == 56 and censored.dimensions >= 0.8 * 56
