"""Finding the traces of a filter that was applied before the series reached us.

A direction in time that a filter has emptied holds only leakage from the others. And a recursive filter rings at both
ends of a run, at the same moments in every region. A model that takes either for data fits the filter, not the brain.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np
from scipy.ndimage import uniform_filter1d

from bids_fc.arrays import Array
from bids_fc.signals.sampling import MIN_DIRECTIONS, Sampling, complement

# Thermal noise keeps every frequency of an unfiltered voxel well above a hundredth of the strongest.
EMPTY_SHARE = 0.01
# Not even the mean of a region falls this low without a filter.
STOP_BAND_SHARE = 1e-4
SMOOTHING_WIDTH = 7
# A high quantile stands for the peak, so that a drift or a task's own frequency does not set the scale.
PEAK_QUANTILE = 0.98
TRANSIENTS_PER_RUN = 8

Apply = Callable[[Callable[[Array], Array], Iterable[Array]], Iterable[Array]]


@dataclass(frozen=True, eq=False)
class Informative:
    """The part of a run that holds data.

    Attributes
    ----------
    sampling : Sampling
        Without the emptied directions and, in a filtered run, without the filter's transients.
    emptied : int
        The number of emptied directions.
    filtered : bool
        Whether the run has a stop band.
    """

    sampling: Sampling
    emptied: int
    filtered: bool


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


def _shares_of_peak(power: Array) -> Array:
    smoothed = uniform_filter1d(power, SMOOTHING_WIDTH, mode="nearest")
    peak = np.quantile(smoothed, PEAK_QUANTILE)
    return smoothed / peak if peak > 0 else np.ones_like(smoothed)


def _clearly_unfiltered(series: Array, sampling: Sampling) -> bool:
    """Whether a fast transform shows no stop band. It leaks more than the model's basis, hence the margin."""
    squares = sampling.to_spectral(series) ** 2
    totals = np.maximum(squares.sum(axis=1, keepdims=True), np.finfo(squares.dtype).tiny)
    return bool(_shares_of_peak(np.sum(squares / totals, axis=0)).min() > 10 * STOP_BAND_SHARE)


def _without_transients(sampling: Sampling, filled: Array, power: Array) -> Sampling:
    """Padding puts a step and a spike at each end of a run. The filter's responses to them are left out.

    The filter's gain is read off the ``power`` of each direction. Its phase is unknown, so each response has two forms.
    """
    basis = sampling.model_basis[:, filled]
    frequencies = np.maximum(sampling.frequencies[filled], 0.5 / np.ptp(sampling.times))
    gain = np.sqrt(uniform_filter1d(power, 3, mode="nearest").clip(0))[filled]
    transients = []
    for run in sampling.runs:
        times = sampling.times[run]
        for since_end, wave in product((times - times[0], times[-1] - times), (np.sin, np.cos)):
            waves = wave(2 * np.pi * np.outer(since_end, frequencies))
            transients += [basis[run].T @ (waves @ (gain / frequencies)), basis[run].T @ (waves @ gain)]
    return replace(sampling, basis=basis @ complement(np.column_stack(transients)))


def find_informative(regions: Iterable[Array], sampling: Sampling, apply: Apply = map) -> Informative:
    """The directions in which a run still holds data.

    Parameters
    ----------
    regions : iterable of arrays of shape (voxels, samples)
        Every voxel counts equally.
    sampling : Sampling
        The sample times, and the basis that our own cleaning left.
    apply : callable
        ``map``, or a form of it that uses threads.
    """
    basis = sampling.model_basis
    power = np.sum(list(apply(partial(_summed_power, basis=basis), regions)), axis=0)
    shares = _shares_of_peak(power)
    weakest_needed = np.sort(shares)[-min(MIN_DIRECTIONS, len(power))]
    filled = shares >= min(EMPTY_SHARE, weakest_needed)

    filtered = bool(shares.min() < STOP_BAND_SHARE)
    # Wavelet coefficients near the ends are dropped anyway.
    room = filled.sum() - TRANSIENTS_PER_RUN * len(sampling.runs)
    rings = filtered and not sampling.of_wavelets and room >= MIN_DIRECTIONS
    kept = _without_transients(sampling, filled, power) if rings else sampling.restricted_to(filled)
    return Informative(sampling=kept, emptied=int(np.sum(~filled)), filtered=filtered)


def sampling_for_tests(series: Array, sampling: Sampling) -> Sampling:
    """The sampling in which to test the rows of ``series`` (regions × samples) for independence.

    The tests weigh each direction by its power, so an unfiltered run keeps them all.
    """
    finite = series[np.isfinite(series).all(axis=1)]
    # The model's basis costs the cube of the samples, which a long series that nobody cleaned need not pay.
    if sampling.basis is None and _clearly_unfiltered(finite, sampling):
        return sampling
    informative = find_informative([finite], sampling)
    return informative.sampling if informative.filtered else sampling
