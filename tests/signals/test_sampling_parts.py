"""Samplings, cleaning and wavelets, on cases whose answers are known exactly."""

import weakref

import numpy as np
import pytest
from scipy import linalg
from signals.cases import close, dct, even, matern, noise, projector, same_space

from bids_fc.errors import TooFewSamples
from bids_fc.signals.cleaning import band_pass, clean, cleaning_sampling
from bids_fc.signals.sampling import Sampling, Span, complement, cosines, join_samplings, nearly_orthogonal_to
from bids_fc.signals.wavelets import level_band, level_filter, wavelet_operator


def test_cosines_are_those_of_the_dct():
    close(cosines(np.arange(10), 10, np.arange(1, 10)), dct(10)[:, 1:] * 5**0.5, atol=1e-12)


def test_a_complement_counts_repeats_once_whatever_their_unit():
    columns = noise(12, 2)
    regressors = np.column_stack([1e-9 * columns[:, 0], 1e9 * columns[:, 1], columns.sum(axis=1), np.zeros(12)])
    same_space(complement(regressors), linalg.null_space(columns.T))


@pytest.mark.parametrize(("overlap", "first"), [(0.049, 0), (0.051, 1)])
def test_a_direction_is_lost_when_a_twentieth_of_it_overlaps(overlap, first):
    other = np.sqrt([[overlap], [0], [0], [1 - overlap]])
    same_space(nearly_orthogonal_to(np.eye(4)[:, :3], other), np.eye(4)[:, first:3])


def test_the_step_is_the_lattices_or_else_the_median():
    gappy, uneven = Sampling(np.array([6, 8, 12, 16, 22.0])), Sampling(np.array([0, 2, 5, 8, 13.0]))
    assert (gappy.step, gappy.positions.tolist(), uneven.step) == (2, [0, 1, 3, 5, 8], 3)
    assert (gappy.dimensions, gappy.censored) == (4, False)
    close(gappy.removed, np.full((5, 1), 5**-0.5))


def test_directions_diagonalise_the_reference_covariance_at_the_cosines_frequencies():
    sampling = even(100, tr=0.5)
    places = np.arange(100)
    reference = matern(places, 1.25) + 3 * matern(places, 10) + 9 * matern(places, 80)
    rotated = sampling.model_basis.T @ reference @ sampling.model_basis
    close(rotated, np.diag(np.sort(np.diag(rotated))[::-1]), atol=1e-9)
    close(sampling.frequencies[10:90], np.arange(11, 91) / 100, atol=0.008)
    # The short kernel's spectrum at each frequency is the power that it gives that direction.
    lags = np.arange(-200, 201)
    spectrum = np.cos(np.pi * np.outer(sampling.frequencies, lags)) @ matern(lags, 1.25)[200]
    close(spectrum, np.diag(sampling.model_basis.T @ matern(places, 1.25) @ sampling.model_basis), rtol=1e-4)
    close(sampling.to_spectral(noise(2, 100)), noise(2, 100) @ dct(100)[:, 1:])


def test_a_band_holds_its_ends_unless_too_few_directions_lie_in_it():
    whole = even(60)
    for last, expected in ((21, slice(10, 22)), (20, slice(None))):
        banded = even(60, band=tuple(whole.frequencies[[10, last]]))
        close(banded.frequencies, whole.frequencies[expected])
        close(banded.model_basis, whole.model_basis[:, expected])


def test_joined_runs_keep_their_own_cleaning_and_spans():
    first = Sampling(6 + np.arange(20) * 2.0, span=Span(basis=dct(20)[:, 1:6], free_share=0.5, filtered=True))
    second = Sampling(4 + np.arange(11) * 2.0, span=Span(regressed=dct(11)[:, 1:3], known=False))
    joined = join_samplings([first, second, second], 2.0)
    close(joined.times, np.r_[6:46:2, 556:578:2, 1088:1110:2])
    assert joined.runs == [slice(0, 20), slice(20, 31), slice(31, 42)]
    same_space(joined.basis, linalg.block_diag(dct(20)[:, 1:], dct(11)[:, 1:], dct(11)[:, 1:]))
    same_space(joined.span.basis, linalg.block_diag(dct(20)[:, 1:6], dct(11)[:, 1:], dct(11)[:, 1:]))
    same_space(joined.span.regressed, linalg.block_diag(np.empty((20, 0)), dct(11)[:, 1:3], dct(11)[:, 1:3]))
    assert (joined.free_share, joined.span.filtered, joined.span.known) == (0.9, True, False)
    assert (joined.informative_dof, joined.without_earlier_regressors.dimensions) == (22, 35)
    assert join_samplings([first, even(11)], 2.0).span is None
    parts = [joined.part(slice(*ends)).joins for ends in ((5, 35), (20, 42), (0, 31))]
    assert parts == [(15, 26), (11,), (20,)]


def test_a_stretch_keeps_the_directions_that_cleaning_mostly_spared():
    sampling = even(40, basis=dct(40)[:, 9:])
    rows = (np.eye(20) - 1 / 20) @ sampling.basis[10:30]
    shares, directions = np.linalg.eigh(rows @ rows.T)
    same_space(sampling.part(slice(10, 30)).basis, directions[:, shares > 0.5])
    close(sampling.part(slice(10, 30)).times, np.arange(20, 60, 2))


@pytest.mark.parametrize("first", [0, 3])
@pytest.mark.parametrize(("low_pass", "last"), [(None, 49), (0.1, 20), (0.245, 49), (0.2, 40)])
def test_cleaning_leaves_the_cosines_of_the_band_less_the_confounds(first, low_pass, last):
    confounds = np.column_stack(
        [1e6 + noise(50 + first), np.full(50 + first, 7), np.r_[np.zeros(first), dct(50)[:, 45]]]
    )
    sampling = cleaning_sampling(np.arange(50 + first) >= first, 2.0, confounds, 0.01, low_pass, first)
    band = dct(50)[:, 3 : last + 1]
    regressors = band.T @ (confounds[first:] - confounds[first:].mean(axis=0))
    expected = band @ linalg.null_space(regressors.T, rcond=1e-6)
    same_space(sampling.basis, expected)
    close(sampling.times, 2 * np.arange(first, 50 + first))
    close(clean(500 + noise(3, 50), sampling), noise(3, 50) @ projector(expected), atol=1e-8)


def test_a_low_pass_drops_the_directions_that_lie_in_a_gap():
    keep = ~np.isin(np.arange(100), range(40, 60))
    slow = dct(100)[keep, :41]
    shares, directions = np.linalg.eigh(slow @ slow.T)
    outside = directions[:, shares > 0.1]
    sampling = cleaning_sampling(keep, 2.0, np.empty((100, 0)), 0, 0.1)
    same_space(sampling.basis, outside @ linalg.null_space(outside.sum(axis=0)[None]), atol=1e-3)


def test_fifteen_degrees_of_freedom_and_four_cosines_are_just_enough():
    assert cleaning_sampling(np.ones(16, bool), 1.0, np.empty((16, 0)), 0, None).dimensions == 15
    for keep in (np.arange(16) > 0, np.zeros(16, bool)):
        with pytest.raises(TooFewSamples, match=f"leaves {max(keep.sum() - 1, 0)} degrees"):
            cleaning_sampling(keep, 1.0, np.empty((16, 0)), 0, None)
    with pytest.raises(TooFewSamples, match="leaves 3 degrees of freedom"):
        band_pass(noise(1, 32), even(32), 1 / 128, 3 / 128)
    close(band_pass(noise(1, 32), even(32), 0, 4 / 128), noise(1, 32) @ projector(dct(32)[:, 1:5]))


def test_a_band_pass_fits_each_run_alone_and_includes_its_ends():
    series, joined = 50 + noise(3, 96), join_samplings([even(32), even(64)], 2.0)
    bands = linalg.block_diag(dct(32)[:, 4:32], dct(64)[:, 8:64])
    close(band_pass(series, joined, 1 / 32, 1), series @ projector(bands), atol=1e-9)


def test_haars_levels_are_differences_of_means():
    assert level_band(3, 2.0) == (1 / 32, 1 / 16)
    close(level_filter("haar", 3), np.repeat([1, -1], 4) / 8**0.5)
    frames = np.delete(np.arange(81), 41)
    sampling = Sampling(10 + 2.0 * frames, basis=linalg.null_space(np.ones((1, 80))))
    series = noise(81)
    for transform, ends, scale in (("dwt", range(3, 81, 4), 2), ("modwt", range(3, 81), 4)):
        ends = np.array([end for end in ends if not 41 <= end <= 44])
        operator, own = wavelet_operator(sampling, 2, transform, "haar")
        close(
            series[frames] @ operator, (series[ends] + series[ends - 1] - series[ends - 2] - series[ends - 3]) / scale
        )
        close(own.times, 10 + 2 * (ends - 1.5))
        centred = operator @ (np.eye(len(ends)) - 1 / len(ends))
        close(own.covariance, centred.T @ 0.75 ** np.abs(frames[:, None] - frames) @ centred, atol=1e-9)
        same_space(own.basis, centred.T)
        assert own.band == ((1 / 16, 1 / 8) if transform == "modwt" else None) and own.span.basis is None


@pytest.mark.parametrize(("transform", "enough"), [("dwt", 60), ("modwt", 63)])
def test_a_level_needs_fifteen_independent_coefficients(transform, enough):
    wavelet_operator(even(enough), 2, transform, "haar")
    with pytest.raises(TooFewSamples, match="give 14 independent"):
        wavelet_operator(even(enough - 1), 2, transform, "haar")


def test_a_level_needs_six_directions_that_earlier_cleaning_left():
    operator, _ = wavelet_operator(even(80), 2, "modwt", "haar")
    inputs, gains, outputs = np.linalg.svd(operator - operator.mean(axis=1, keepdims=True), full_matrices=False)
    weak = np.flatnonzero((gains < 0.09 * gains[0]) & (gains > 1e-3))
    barely = np.flatnonzero(gains > 0.11 * gains[0])[-6:]
    _, own = wavelet_operator(even(80, span=Span(basis=inputs[:, np.r_[barely, weak]])), 2, "modwt", "haar")
    same_space(own.span.basis, outputs[barely].T)
    with pytest.raises(TooFewSamples, match="almost nothing"):
        wavelet_operator(even(80, span=Span(basis=inputs[:, np.r_[barely[1:], weak]])), 2, "modwt", "haar")


@pytest.mark.parametrize("span", [None, Span(basis=dct(10)[:, 1:6], regressed=dct(10)[:, 6:])])
def test_a_sampling_is_freed_without_the_collector_so_that_its_run_is_unmapped(span):
    sampling = Sampling(np.arange(10.0), span=span)
    assert sampling.informative.dimensions == sampling.without_earlier_regressors.dimensions == (5 if span else 9)
    reference = weakref.ref(sampling)
    del sampling
    assert reference() is None
