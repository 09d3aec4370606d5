"""The traces of a filter that was applied before the series reached us.

A direction in time that a filter has emptied holds only leakage from the others. And a recursive filter rings at both
ends of a run, at the same moments in every region. A model that takes either for data fits the filter, not the brain.
"""

from collections.abc import Callable, Iterable
from functools import partial
from itertools import product

import numpy as np
from scipy.ndimage import uniform_filter1d

from bids_fc.core.arrays import Array
from bids_fc.signals.sampling import MIN_DIRECTIONS, Sampling

# Thermal noise keeps every direction of an untouched voxel well above a hundredth of the strongest frequency.
EMPTY_SHARE = 0.01
# Not even the mean of a region falls this low without a filter.
STOP_BAND_SHARE = 1e-4
# A regression moves power from the pass band into the filter's skirt. Below this share, that is most of what is there.
SKIRT_SHARE = 0.05
# No voxel's own spectrum falls by this factor within an octave or two, and stays there.
CLIFF = 30
SMOOTHING_WIDTH = 7  # In directions. A wider one steadies the spectrum, and blurs a filter's edge.
# A high quantile stands for the peak, so that a task's own frequency does not set the scale.
PEAK_QUANTILE = 0.98
# Single precision cannot tell less than this share of the mean power from nothing.
ROUNDING = 1e-7
# A frequency is only an echo of the faster ones if they predict all but this share of its power.
ECHO_SHARE = 0.03
SAMPLED_VOXELS = 2000  # A larger sample gives a steadier spectrum, and saves less time.

Apply = Callable[[Callable[[Array], Array], Iterable[Array]], Iterable[Array]]


def standardized_coefficients(series: Array, basis: Array) -> Array:
    """The coefficients of each row of ``series`` (voxels × samples) in ``basis``, scaled to a mean square of one.

    A row that has nothing in the basis stays zero. Series in single precision stay in it, which is twice as fast.
    """
    centred = series - series.mean(axis=1, keepdims=True)
    # Each row is scaled first, so that the squares of single precision neither overflow nor vanish.
    centred /= np.maximum(np.abs(centred).max(axis=1, keepdims=True), np.finfo(centred.dtype).tiny)
    coefficients = centred @ basis.astype(centred.dtype)
    size = np.sqrt(np.einsum("ij,ij->i", coefficients, coefficients) / basis.shape[1])
    coefficients /= np.where(size > 0, size, 1)[:, None]
    return coefficients


def _summed_power(series: Array, basis: Array) -> Array:
    coefficients = standardized_coefficients(series, basis)
    return np.einsum("ij,ij->j", coefficients, coefficients).astype(float)


def smoothed(power: Array) -> Array:
    return uniform_filter1d(power, SMOOTHING_WIDTH, mode="nearest").clip(0)


def _without_drifts(power: Array) -> Array:
    """The ``power`` with the slowest directions capped at their neighbour's, since a drift can outweigh all else."""
    last = min(SMOOTHING_WIDTH, len(power) // 4)
    return np.r_[np.minimum(power[:last], power[last]), power[last:]]


def shares_of_peak(power: Array) -> Array:
    peak = np.quantile(_without_drifts(smoothed(power)), PEAK_QUANTILE)
    return smoothed(power) / peak if peak > 0 else np.ones_like(power)


def filled_directions(power: Array, least_share: float = EMPTY_SHARE) -> Array:
    """A mask of the directions whose ``power`` shows that they hold data, or of the strongest few."""
    shares = shares_of_peak(power)
    weakest_needed = np.sort(shares)[-min(MIN_DIRECTIONS, len(power))]
    return shares >= min(least_share, weakest_needed)


def has_spectral_cliff(power: Array) -> bool:
    """Whether the ``power`` of voxels drops off a cliff. That shows a filter whose stop band rounding has filled."""
    highest_from = np.maximum.accumulate(smoothed(power)[::-1])[::-1]
    edges = range(2 * SMOOTHING_WIDTH, len(power) // 2)
    return any(np.median(power[edge // 2 : edge]) > CLIFF * highest_from[2 * edge] for edge in edges)


def clearly_unfiltered(series: Array, sampling: Sampling) -> bool:
    """Whether a fast transform shows no stop band. It leaks more than the model's basis, hence the margin."""
    squares = sampling.to_spectral(series) ** 2
    totals = np.maximum(squares.sum(axis=1, keepdims=True), np.finfo(squares.dtype).tiny)
    return bool(shares_of_peak(np.sum(squares / totals, axis=0)).min() > 10 * STOP_BAND_SHARE)


def clearly_untouched(voxels: Array, sampling: Sampling) -> bool:
    """Whether a fast transform shows that no frequency and no combination of them is anywhere near empty."""
    coefficients = sampling.to_spectral(voxels - voxels.mean(axis=1, keepdims=True))
    coefficients = (coefficients / np.linalg.norm(coefficients, axis=1, keepdims=True)).astype(np.float32)
    covariance = coefficients.T @ coefficients
    power = np.diag(covariance).astype(float)
    if not shares_of_peak(power).min() > 2 * EMPTY_SHARE or has_spectral_cliff(power):
        return False
    level = np.sqrt(smoothed(power))
    try:
        np.linalg.cholesky(covariance / np.outer(level, level) - SKIRT_SHARE * np.eye(len(level)))
    except np.linalg.LinAlgError:
        return False
    return True


def filter_transients(sampling: Sampling, filled: Array, power: Array) -> Array:
    """A filter's responses to the step and the spike that padding puts at each end of a run, as samples × responses.

    The filter's gain is read off the ``power`` of each direction. Its phase is unknown, so each response has two forms.
    """
    frequencies = np.maximum(sampling.frequencies[filled], 0.5 / np.ptp(sampling.times))
    gain = np.sqrt(uniform_filter1d(power, 3, mode="nearest").clip(0))[filled]
    transients = []
    for run in sampling.runs:
        times = sampling.times[run]
        for since_end, wave in product((times - times[0], times[-1] - times), (np.sin, np.cos)):
            waves = np.zeros((len(sampling.times), len(frequencies)))
            waves[run] = wave(2 * np.pi * np.outer(since_end, frequencies))
            transients += [waves @ (gain / frequencies), waves @ gain]
    return np.column_stack(transients)


def _innovations(covariance: Array) -> Array:
    """The power of each direction that the faster ones do not predict."""
    fastest_first = covariance[::-1, ::-1] + ROUNDING * np.eye(len(covariance))
    return np.diag(np.linalg.cholesky(fastest_first))[::-1] ** 2


def _power_above(frequency: float, covariance: Array, sampling: Sampling) -> float:
    """The mean power of the directions that no slower signal reaches, not even at the run's ends and gaps.

    They are the last of Slepian's sequences for that band, at the true times.
    """
    bandwidth = 2 * frequency * sampling.step
    kernel = bandwidth * np.sinc(bandwidth * (sampling.positions[:, None] - sampling.positions))
    concentration, sequences = np.linalg.eigh(sampling.model_basis.T @ kernel @ sampling.model_basis)
    beyond = sequences[:, concentration < ROUNDING]
    return float(np.mean(np.sum(beyond * (covariance @ beyond), axis=0))) if beyond.size else 0.0


def refilled_stop_band(covariance: Array, sampling: Sampling) -> Array | None:
    """A mask of the stop band and its skirt, if a regression after the filter has put power back into it.

    That power comes from a few regressors (Hallquist, Hwang and Luna 2013, The nuisance of nuisance regression). So the
    fastest directions predict the rest of the band, and what they do not predict shows the filter again.

    Parameters
    ----------
    covariance : array of shape (directions, directions)
        That of the voxels' coefficients in the sampling's ``model_basis``, with a mean diagonal of one.
    """
    power, unpredicted = smoothed(np.diag(covariance)), smoothed(_innovations(covariance))
    pass_band_level = np.maximum.accumulate(_without_drifts(unpredicted))
    # With few voxels all slow directions can be predicted, but then no pass band lies below them.
    emptied = (unpredicted < EMPTY_SHARE * pass_band_level) & (pass_band_level > EMPTY_SHARE)
    echoes = emptied & (unpredicted < ECHO_SHARE * power)
    if not echoes.any():
        return None
    # A filter's own ringing can be predicted too, but it stays at the run's ends.
    deep = echoes & (unpredicted < max(0.1 * STOP_BAND_SHARE * pass_band_level[-1], 2 * unpredicted[echoes].min()))
    first_deep = int(np.argmax(deep))
    refill = _power_above(sampling.frequencies[first_deep], covariance, sampling)
    if refill < max(STOP_BAND_SHARE * power.max(), 10 * unpredicted[first_deep]):
        return None
    in_pass_band = np.flatnonzero(unpredicted[:first_deep] >= SKIRT_SHARE * pass_band_level[:first_deep])
    return np.arange(len(power)) > max(in_pass_band[-1], MIN_DIRECTIONS)


def _clearly_filled(regions: list[Array], basis: Array) -> bool:
    """Whether a sample of very many voxels shows that no direction is near empty, so that the rest need no look."""
    stride = sum(map(len, regions)) // SAMPLED_VOXELS
    if stride < 2:
        return False
    sample = np.vstack([series[::stride] for series in regions])
    return bool(shares_of_peak(_summed_power(sample, basis)).min() > 2 * EMPTY_SHARE)


def sampling_for_models(regions: Iterable[Array], sampling: Sampling, apply: Apply = map) -> Sampling:
    """The directions that a likelihood may fit. It trusts a weak one most, so it gets none that is nearly empty.

    Parameters
    ----------
    regions : iterable of arrays of shape (voxels, samples)
        Every voxel counts equally.
    apply : callable
        ``map``, or a form of it that uses threads.
    """
    informative = sampling.informative
    if sampling.span and sampling.span.filtered:
        return informative
    regions = list(regions)
    if _clearly_filled(regions, informative.model_basis):
        return informative
    power = np.sum(list(apply(partial(_summed_power, basis=informative.model_basis), regions)), axis=0)
    return informative.restricted_to(filled_directions(power))
