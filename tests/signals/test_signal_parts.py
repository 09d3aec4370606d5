"""The parts of cleaning and of the search for a run's span, on cases whose answers are known exactly."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import fft, linalg, signal

from bids_fc.errors import TooFewSamples
from bids_fc.signals import emptied, span
from bids_fc.signals.cleaning import band_pass, clean, cleaning_sampling
from bids_fc.signals.sampling import Sampling, Span, apart_from, complement, cosines, join_samplings
from bids_fc.signals.span import StatedCleaning, after_cleaning, find_span
from bids_fc.signals.span_notes import span_warnings
from bids_fc.signals.wavelets import level_band, level_filter, wavelet_operator

close = np.testing.assert_allclose


def dct(count):
    """The orthonormal cosines, as samples × orders."""
    return fft.dct(np.eye(count), norm="ortho")


def projector(columns):
    return columns @ np.linalg.pinv(columns)


def same_space(found, expected, atol=1e-8):
    close(found.T @ found, np.eye(found.shape[1]), atol=1e-8)
    close(found @ found.T, projector(expected), atol=atol)


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def even(count, tr=2.0, **fields):
    return Sampling(np.arange(count) * tr, **fields)


def matern(times, reach):
    scaled = np.abs(np.subtract.outer(times, times)) / reach
    return (1 + scaled + scaled**2 / 3) * np.exp(-scaled)


def test_cosines_are_those_of_the_dct():
    close(cosines(np.arange(10), 10, np.arange(1, 10)), dct(10)[:, 1:] * 5**0.5, atol=1e-12)


def test_a_complement_counts_repeats_once_whatever_their_unit():
    columns = noise(12, 2)
    regressors = np.column_stack([1e-9 * columns[:, 0], 1e9 * columns[:, 1], columns.sum(axis=1), np.zeros(12)])
    same_space(complement(regressors), linalg.null_space(columns.T))


@pytest.mark.parametrize(("overlap", "first"), [(0.049, 0), (0.051, 1)])
def test_a_direction_is_lost_when_a_twentieth_of_it_overlaps(overlap, first):
    other = np.sqrt([[overlap], [0], [0], [1 - overlap]])
    same_space(apart_from(np.eye(4)[:, :3], other), np.eye(4)[:, first:3])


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
    with pytest.raises(TooFewSamples, match="holds 3 cosines"):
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
        close(own.wavelet_covariance, centred.T @ 0.75 ** np.abs(frames[:, None] - frames) @ centred, atol=1e-9)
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


@pytest.mark.parametrize("unit", [1e-30, 1, 1e30])
def test_coefficients_have_a_mean_square_of_one_in_any_unit(unit):
    series, basis = np.vstack([5 + noise(3, 20), np.zeros(20)]), dct(20)[:, 2:9]
    expected = series[:3] @ basis
    expected /= np.sqrt(np.mean(expected**2, axis=1, keepdims=True))
    found = emptied.standardized_coefficients((unit * series).astype(np.float32), basis)
    close(found, np.vstack([expected, np.zeros(7)]), atol=1e-4)


def test_shares_are_of_a_peak_that_no_drift_sets():
    close(emptied.smoothed(np.r_[7.0, np.zeros(9)]), [4, 3, 2, 1, 0, 0, 0, 0, 0, 0], atol=1e-12)
    close(emptied.shares_of_peak(np.r_[np.full(4, 100.0), np.full(36, 0.02)])[7:], 1)
    close(emptied.shares_of_peak(np.zeros(20)), 1)
    close(emptied._without_drifts(np.arange(12.0, 0, -1)), [9, 9, 9, *range(9, 0, -1)])


def test_filled_directions_have_a_hundredth_of_the_peak_or_are_the_strongest_twelve():
    power = np.r_[np.ones(20), np.full(10, 0.011), np.full(10, 0.008)]
    assert np.flatnonzero(emptied.filled_directions(power)).tolist() == list(range(29))
    assert np.flatnonzero(emptied.filled_directions(0.01 ** np.arange(20.0))[:11]).tolist() == list(range(11))
    assert emptied.filled_directions(0.3 ** np.arange(20.0)).sum() == 12


@pytest.mark.parametrize(
    ("strong", "weak", "floor", "falls"),
    [(11, 49, 1 / 31, True), (10, 50, 1 / 31, False), (20, 40, 1 / 29, False), (20, 9, 0, False), (20, 10, 0, True)],
)
def test_a_cliff_is_a_fall_by_thirty_that_lasts(strong, weak, floor, falls):
    power = np.r_[np.ones(strong), np.full(weak, floor)]
    assert emptied.falls_like_a_filter(power) == falls
    assert not emptied.falls_like_a_filter(np.r_[power, 1, np.zeros(1)])


@pytest.mark.parametrize(("floor", "clear"), [(1.05e-3, True), (0.95e-3, False)])
def test_a_run_is_clearly_unfiltered_above_a_thousandth_of_its_peak(floor, clear):
    power = np.array([np.r_[np.ones(30), np.full(30, share * floor)] for share in (0.5, 1.5)])
    series = np.array([[1], [1e3]]) * np.sqrt(power) @ dct(61)[:, 1:].T
    assert emptied.clearly_unfiltered(series, even(61)) == clear


def test_transients_are_sums_of_waves_from_each_end_of_each_run():
    sampling = join_samplings([Sampling(8 + 2.0 * np.arange(30)), even(20)], 2.0)
    filled, power = np.arange(48) < 15, np.linspace(4, 1, 48)
    gains = np.sqrt(np.r_[(2 * power[0] + power[1]) / 3, power[1:15]])
    hertz = np.maximum(sampling.frequencies[:15], 1 / (2 * 608))
    expected = np.zeros((2, 2, 2, 2, 50))
    for run, samples in enumerate((range(30), range(30, 50))):
        for end, ordered in enumerate((samples, samples[::-1])):
            waves = np.exp(4j * np.pi * np.outer(range(len(samples)), hertz))
            for phase, part in enumerate((waves.imag, waves.real)):
                expected[run, end, phase][:, ordered] = [part @ (gains / hertz), part @ gains]
    close(emptied.filter_transients(sampling, filled, power), expected.reshape(16, 50).T, atol=1e-8)


def test_an_innovation_is_what_the_faster_directions_leave():
    covariance = np.cov(noise(6, 30))
    expected = [1 / np.linalg.inv(covariance[row:, row:] + 1e-7 * np.eye(6 - row))[0, 0] for row in range(6)]
    close(emptied._innovations(covariance), expected, rtol=1e-10)


def test_the_power_above_a_frequency_is_that_of_the_last_slepian_sequences():
    sampling = even(40, basis=np.eye(40))
    sequences, concentration = signal.windows.dpss(40, 40 * 0.05 * 2, 40, return_ratios=True)
    power = np.linspace(1, 3, 40)
    rotated = sequences @ sampling.model_basis
    covariance = rotated.T * power @ rotated
    close(emptied._power_above(0.05, covariance, sampling), power[concentration < 1e-7].mean(), rtol=1e-5)
    assert emptied._power_above(0.249, covariance, sampling) == 0


@pytest.mark.parametrize(("refill", "found"), [(1e-1, True), (1e-3, True), (2e-5, False), (0, False)])
def test_a_few_regressors_in_a_stop_band_give_it_away(refill, found):
    own = 2 * np.r_[np.ones(25), np.full(5, 0.04), np.zeros(69)]
    regressors = noise(99, 3) * np.sqrt(refill)
    band = emptied.refilled_stop_band(np.diag(own) + regressors @ regressors.T, even(100))
    assert (None if band is None else np.flatnonzero(band).tolist()) == (list(range(28, 99)) if found else None)


def test_models_get_only_the_directions_that_some_voxels_fill():
    sampling = even(61)
    regions = [
        scale * noise(30, 10, seed=first) @ sampling.model_basis[:, first : first + 10].T
        for scale, first in ((1, 0), (1e-6, 10))
    ]
    same_space(emptied.sampling_for_models(regions, sampling).basis, sampling.model_basis[:, :23])
    filtered = replace(sampling, span=Span(basis=sampling.model_basis[:, :40], filtered=True))
    assert emptied.sampling_for_models(regions, filtered).dimensions == 40


def spectrum_of(power, rows=None, of_voxels=False):
    """The spectrum of uncorrelated directions with exactly this power."""
    count = len(power)
    coefficients = np.diag(np.sqrt(count * power)) if rows is None else np.sqrt(power) * np.sign(noise(rows, count))
    return span._examine_spectrum(coefficients, even(count + 1), of_voxels)


def marked(mask):
    return np.flatnonzero(mask).tolist()


def test_a_low_pass_has_a_skirt_and_a_high_pass_has_none():
    skirt = np.full(10, 0.03)
    low = spectrum_of(np.r_[skirt, np.ones(20), skirt, np.zeros(20)])
    assert (low.filtered, marked(low.filled), marked(low.core)) == (True, list(range(40)), list(range(33)))
    high = spectrum_of(np.r_[np.zeros(20), skirt, np.ones(20), skirt])
    assert high.filtered and marked(high.filled) == marked(high.core) == list(range(20, 60))


@pytest.mark.parametrize(("strong", "core"), [(9, 12), (8, 18)])
def test_a_skirt_is_kept_if_fewer_than_twelve_directions_would_be_left(strong, core):
    assert spectrum_of(np.r_[np.ones(strong), np.full(10, 0.02), np.zeros(40)]).core.sum() == core


def test_only_voxels_show_a_stop_band_that_rounding_has_filled():
    power = np.r_[np.ones(20), np.full(10, 0.07), np.full(10, 0.05), np.full(29, 0.004), np.full(11, 0.02)]
    of_voxels, of_means = spectrum_of(power, of_voxels=True), spectrum_of(power)
    assert (of_voxels.filtered, of_means.filtered) == (True, False)
    assert marked(of_voxels.filled) == marked(emptied.smoothed(power) > 3 * np.median(emptied.smoothed(power)[-20:]))


@pytest.mark.parametrize(("rows", "removed"), [(4, [20]), (3, [])])
def test_four_rows_show_a_single_empty_direction(rows, removed):
    power = np.full(40, 3.0)
    power[[20, 30]] = 2e-4, 3e-4
    found = spectrum_of(power, rows)
    assert marked(found.removed) == marked(~found.filled) == removed and not found.filtered


@pytest.mark.parametrize(("share", "fits"), [(0.0099, True), (0.0101, False)])
def test_a_design_fits_if_it_explains_a_tenth_of_what_chance_would(share, fits):
    rows = 9 + np.array([[1], [3], [0.1]]) * (share**0.5 * dct(40)[:, 2] + (1 - share) ** 0.5 * dct(40)[:, 9])
    assert span._fits(5 + dct(40)[:, 1:5], rows) == fits


@pytest.mark.parametrize(
    ("weakest", "scale", "count"),
    [
        ([1e-6] * 2 + [0.03] * 2, 1, 2),
        ([1e-6] * 3 + [0.03] * 2 + [0.08], 0.1, 5),
        ([0.02] * 4, 1, 0),
        ([0.002], 3, 0),
        ([0.005], 1, 1),
    ],
)
def test_nearly_empty_combinations_count_only_beside_more_than_two_empty_ones(weakest, scale, count):
    rotation = np.linalg.qr(noise(20, 20))[0]
    coefficients = scale * noise(2000, 20) * np.sqrt(np.r_[weakest, np.ones(20 - len(weakest))]) @ rotation.T
    same_space(span._empty_combinations(coefficients, np.arange(2000) % 2), rotation[:, :count], atol=0.02)
    assert span._empty_combinations(coefficients, np.zeros(2000)).shape == (20, 0)


def test_combinations_that_are_empty_by_chance_do_not_count():
    assert span._empty_combinations(noise(20, 40), np.arange(20) % 10).shape == (40, 0)


def test_stated_regressors_take_their_share_of_the_pass_band():
    places = np.arange(60)
    spectrum = SimpleNamespace(filled=places < 50, core=places < 40)
    cases = [{"dof": 30}, {"dof": 49}, {"regressors": 10}, {"regressors": 2}, {}]
    assert [span._unseen_regressors(StatedCleaning(**own), spectrum, 4) for own in cases] == [16, 0, 6, 0, None]
    assert [span._free_share(spectrum, count) for count in (0, 10, 39)] == [1, 0.75, 0.15]
    assert [span.row_stride(rows, 10) for rows in (5, 239, 240, 1200)] == [1, 1, 2, 10]


@pytest.mark.parametrize(("width", "left"), [(20, 12), (19, 19)])
def test_transients_are_taken_out_only_if_twelve_directions_remain(width, left):
    sampling, filled = even(61), np.arange(60) < width
    spectrum = SimpleNamespace(power=np.linspace(2, 1, 60), filled=filled)
    assert span._without_transients(sampling.model_basis[:, filled], sampling, spectrum).shape == (61, left)


def regressed_rows(rows, regressors, samples=60):
    design = 3 + noise(samples, regressors, seed=1)
    return noise(rows, samples) @ (np.eye(samples) - projector(np.column_stack([design, np.ones(samples)]))), design


@pytest.mark.parametrize("stated", [False, True])
def test_the_span_is_what_a_regression_left_unless_it_took_only_trends(stated):
    def found(regressors):
        rows, design = regressed_rows(8 if stated else 400, regressors)
        return find_span(np.split(100 + rows, 4), even(60), StatedCleaning(design=design if stated else None)), design

    three, design = found(3)
    same_space(three.regressed, design - design.mean(axis=0), atol=1e-6)
    same_space(three.basis, linalg.null_space(np.column_stack([design, np.ones(60)]).T), atol=1e-6)
    assert (three.known, three.filtered, three.free_share) == (True, False, 1)
    assert found(2)[0].basis is None


def test_few_rows_cannot_show_a_regression_and_rest_on_what_is_stated():
    def found(rows, **stated):
        own = find_span(list(noise(rows, 1, 61)), even(61), StatedCleaning(**stated))
        return own.known, own.free_share

    assert [found(75), found(74), found(5), found(5, regressors=0)] == [(True, 1), (False, 1), (False, 1), (True, 1)]
    assert [found(5, regressors=15), found(5, dof=30), found(75, regressors=15)] == [
        (True, 0.75),
        (True, 0.5),
        (True, 1),
    ]


@pytest.mark.parametrize(("regressors", "directions"), [(2, 41), (3, 33)])
def test_a_regression_costs_a_filtered_run_its_skirt(regressors, directions):
    sampling = even(101)
    gains = np.sqrt(np.r_[np.ones(30), np.full(10, 0.03), np.zeros(60)])
    design = sampling.model_basis[:, :25] @ noise(25, regressors, seed=2)
    rows = noise(1000, 100) * gains @ sampling.model_basis.T @ (np.eye(101) - projector(design))
    found = find_span(list(rows[:, None]), sampling)
    assert found.filtered and (found.regressed is None) == (regressors == 2)
    assert found.basis.shape[1] == pytest.approx(directions - regressors - 8, abs=1)
    assert np.abs(found.basis.T @ design).max() < 0.05


def test_our_own_cleaning_takes_its_directions_from_an_earlier_span():
    keep = np.arange(12) > 1
    earlier = np.sqrt([[0.4, 0], [0, 0.6], [0.6, 0], [0, 0.4]])
    basis = linalg.block_diag(earlier, np.eye(8)[:, :4])
    ours = even(10, basis=np.delete(np.eye(10), 3, axis=1))
    found = after_cleaning(Span(basis=basis, regressed=np.eye(12)[:, [0, 11]]), keep, ours)
    same_space(found.basis, np.eye(10)[:, [0, 2, 4, 5]])
    same_space(found.regressed, np.eye(10)[:, [9]])


def test_users_hear_of_earlier_cleaning_only_if_it_cost_something():
    assert span_warnings(even(21, span=Span())) == ()
    (note,) = span_warnings(even(21, span=Span(free_share=0.95)))
    assert "19 degrees" in note and "of 20" in note


@pytest.mark.parametrize("cut", [1.0, 0.5])
def test_many_voxels_give_the_directions_that_few_give(cut):
    spectrum = np.fft.rfft(np.random.default_rng(0).standard_normal((6000, 100)))
    spectrum[:, int(cut * 51) :] = 0
    voxels, sampling = np.fft.irfft(spectrum), cleaning_sampling(np.ones(100, bool), 1, np.empty((100, 0)), 0, None)
    many, few = (emptied.sampling_for_models([own], sampling).frequencies for own in (voxels, voxels[:1500]))
    assert abs(len(many) - len(few)) <= 1 and many.max() == pytest.approx(cut / 2, abs=0.04)
