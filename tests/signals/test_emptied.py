"""The traces of an earlier filter, on cases whose answers are known exactly."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import signal
from signals.cases import close, dct, even, noise, same_space

from bids_fc.signals import emptied, refilled
from bids_fc.signals.cleaning import cleaning_sampling
from bids_fc.signals.sampling import Sampling, Span, join_samplings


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
    close(emptied.without_drifts(np.arange(12.0, 0, -1)), [9, 9, 9, *range(9, 0, -1)])


def test_weak_directions_count_in_proportion_to_their_power():
    close(emptied.fullness(np.array([0, 0.01, 0.025, 0.05, 1])), [0, 0.2, 0.5, 1, 1], atol=1e-12)


def test_filled_directions_are_the_strongest_and_at_least_twelve():
    shares = np.r_[np.ones(20), np.linspace(0.024, 0.026, 20)]
    assert np.flatnonzero(emptied.filled_directions(shares)).tolist() == [*range(20), *range(30, 40)]
    assert np.flatnonzero(emptied.filled_directions(shares, trust=np.arange(40) < 30)).tolist()[20:] == [*range(25, 30)]
    assert np.flatnonzero(emptied.filled_directions(0.01 ** np.arange(20.0)[::-1])).tolist() == list(range(8, 20))


@pytest.mark.parametrize(
    ("strong", "weak", "floor", "falls"),
    [(11, 49, 1 / 21, True), (10, 50, 1 / 21, False), (20, 40, 1 / 19, False), (20, 9, 0, False), (20, 10, 0, True)],
)
def test_a_cliff_is_a_fall_by_twenty_that_lasts(strong, weak, floor, falls):
    power = np.r_[np.ones(strong), np.full(weak, floor)]
    assert emptied.has_spectral_cliff(power) == falls
    assert not emptied.has_spectral_cliff(np.r_[power, 1, np.zeros(1)])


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
    close(refilled._innovations(covariance), expected, rtol=1e-10)


def test_the_power_above_a_frequency_is_that_of_the_last_slepian_sequences():
    sampling = even(40, basis=np.eye(40))
    sequences, concentration = signal.windows.dpss(40, 40 * 0.05 * 2, 40, return_ratios=True)
    power = np.linspace(1, 3, 40)
    rotated = sequences @ sampling.model_basis
    covariance = rotated.T * power @ rotated
    close(refilled._power_above(0.05, covariance, sampling), power[concentration < 1e-7].mean(), rtol=1e-5)
    assert refilled._power_above(0.249, covariance, sampling) == 0


@pytest.mark.parametrize(("refill", "found"), [(1e-1, True), (1e-3, True), (2e-5, False), (0, False)])
def test_a_few_regressors_in_a_stop_band_give_it_away(refill, found):
    own = 2 * np.r_[np.ones(25), np.full(5, 0.04), np.zeros(69)]
    regressors = noise(99, 3) * np.sqrt(refill)
    band = refilled.refilled_stop_band(np.diag(own) + regressors @ regressors.T, even(100))
    # Smoothing moves the edge of the pass band up by three directions at most.
    assert band.any() == found and band[29:].all() == found and not band[:25].any()


def test_models_get_only_the_directions_that_some_voxels_fill():
    sampling = even(61)
    regions = [
        scale * noise(30, 10, seed=first) @ sampling.model_basis[:, first : first + 10].T
        for scale, first in ((1, 0), (1e-6, 10))
    ]
    same_space(emptied.sampling_for_models(regions, sampling).basis, sampling.model_basis[:, :23])
    filtered = replace(sampling, span=Span(basis=sampling.model_basis[:, :40], filtered=True))
    assert emptied.sampling_for_models(regions, filtered).dimensions == 40


@pytest.mark.parametrize("cut", [1.0, 0.5])
def test_many_voxels_give_the_directions_that_few_give(cut):
    spectrum = np.fft.rfft(np.random.default_rng(0).standard_normal((6000, 100)))
    spectrum[:, int(cut * 51) :] = 0
    voxels, sampling = np.fft.irfft(spectrum), cleaning_sampling(np.ones(100, bool), 1, np.empty((100, 0)), 0, None)
    many, few = (emptied.sampling_for_models([own], sampling).frequencies for own in (voxels, voxels[:1500]))
    assert abs(len(many) - len(few)) <= 1 and many.max() == pytest.approx(cut / 2, abs=0.04)
