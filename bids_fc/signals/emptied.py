"""The traces of a filter that was applied before the series reached us.

A direction in time that a filter has emptied holds only leakage from the others. And a recursive filter rings at both
ends of a run, at the same moments in every region. A model that takes either for data fits the filter, not the brain.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.ndimage import uniform_filter1d

from bids_fc.core.arrays import Array
from bids_fc.signals.sampling import MIN_DIRECTIONS, Sampling

# Three levels of power, as shares of the peak. Below the first, a direction counts less. Thermal noise keeps an
# untouched voxel well above the second. And not even the mean of a region falls to the third without a filter.
WEAK_SHARE = 0.05
EMPTY_SHARE = 0.01
STOP_BAND_SHARE = 1e-4
SMOOTHING_WIDTH = 7  # In directions. A wider one steadies the spectrum, and blurs a filter's edge.
# A high quantile stands for the peak, so that a task's own frequency does not set the scale.
PEAK_QUANTILE = 0.98
# Single precision cannot tell less than this share of the mean power from nothing.
ROUNDING = 1e-7
# So many voxels for each sample show a steady spectrum, and that no direction is empty, if none is.
ROWS_FOR_SPECTRUM = 4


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


def smoothed(power: Array) -> Array:
    return uniform_filter1d(power, SMOOTHING_WIDTH, mode="nearest").clip(0)


def without_drifts(power: Array) -> Array:
    """The ``power`` with the slowest directions capped at their neighbour's, since a drift can outweigh all else."""
    last = min(SMOOTHING_WIDTH, len(power) // 4)
    return np.r_[np.minimum(power[:last], power[last]), power[last:]]


def peak_of(power: Array) -> float:
    return float(np.quantile(without_drifts(smoothed(power)), PEAK_QUANTILE))


def shares_of_peak(power: Array) -> Array:
    peak = peak_of(power)
    return smoothed(power) / peak if peak > 0 else np.ones_like(power)


def fullness(shares: Array | float) -> Array:
    """How far directions with these ``shares`` of the peak count as data: in proportion to their power, if it is weak.

    With a sharp threshold, runs whose stop band lies near it would keep all of that band or none, by chance.
    """
    return np.minimum(np.asarray(shares) / WEAK_SHARE, 1)


def filled_directions(shares: Array, trust: Array | float = 1.0) -> Array:
    """A mask of the fullest directions: as many as their fullness adds up to, once it is weighted by ``trust``."""
    weights = trust * fullness(shares)
    fullest_first = np.lexsort((-shares, -weights))
    return np.argsort(fullest_first) < max(round(weights.sum()), MIN_DIRECTIONS)


def has_spectral_cliff(power: Array) -> bool:
    """Whether the ``power`` of voxels becomes weak within two octaves, and stays so. Only a filter does that."""
    highest_from = np.maximum.accumulate(smoothed(power)[::-1])[::-1]
    edges = range(2 * SMOOTHING_WIDTH, len(power) // 2)
    return any(highest_from[2 * edge] < WEAK_SHARE * np.median(power[edge // 2 : edge]) for edge in edges)


def sampled_voxels(regions: Sequence[Array]) -> Array:
    """Enough rows of the ``regions`` (each voxels × samples) to show their spectrum, spread evenly over them."""
    sizes = np.array([len(region) for region in regions])
    stride = max(sizes.sum() // (ROWS_FOR_SPECTRUM * regions[0].shape[1]), 1)
    firsts = (sizes - np.cumsum(sizes)) % stride
    return np.vstack([region[first::stride] for region, first in zip(regions, firsts)], dtype=float)


def clearly_unfiltered(series: Array, sampling: Sampling) -> bool:
    """Whether a fast transform shows no stop band, although it leaks more into one than the model's basis does."""
    leakage_margin = 10
    squares = sampling.to_spectral(series) ** 2
    totals = np.maximum(squares.sum(axis=1, keepdims=True), np.finfo(squares.dtype).tiny)
    return bool(shares_of_peak(np.sum(squares / totals, axis=0)).min() > leakage_margin * STOP_BAND_SHARE)


def clearly_untouched(voxels: Array, sampling: Sampling) -> bool:
    """Whether a fast transform shows that no frequency and no combination of them is anywhere near empty."""
    if len(voxels) < ROWS_FOR_SPECTRUM * len(sampling.times):
        return False
    coefficients = sampling.to_spectral(voxels - voxels.mean(axis=1, keepdims=True))
    coefficients = (coefficients / np.linalg.norm(coefficients, axis=1, keepdims=True)).astype(np.float32)
    covariance = coefficients.T @ coefficients
    power = np.diag(covariance).astype(float)
    if not shares_of_peak(power).min() > WEAK_SHARE:
        return False
    level = np.sqrt(smoothed(power))
    try:
        np.linalg.cholesky(covariance / np.outer(level, level) - WEAK_SHARE * np.eye(len(level)))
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


def voxel_shares(regions: Sequence[Array], basis: Array) -> Array:
    """The power of each direction of ``basis`` in the ``regions`` (each voxels × samples), as a share of the peak."""
    coefficients = standardized_coefficients(sampled_voxels(regions), basis)
    return shares_of_peak(np.mean(coefficients**2, axis=0))


def sampling_for_models(regions: Sequence[Array], sampling: Sampling) -> Sampling:
    """The directions that a likelihood may fit. It trusts a weak one most, so it gets none that is nearly empty.

    Each of the ``regions`` is voxels × samples, and every voxel counts equally.
    """
    informative = sampling.informative
    if sampling.span and sampling.span.filtered:
        return informative
    shares = voxel_shares(regions, informative.model_basis)
    return informative.restricted_to(filled_directions(shares))
