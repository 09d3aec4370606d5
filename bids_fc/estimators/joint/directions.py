"""The directions in time that the joint fit uses, and their bands."""

from dataclasses import dataclass

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.signals.sampling import MIN_DIRECTIONS, Sampling

# More bands follow a spectrum more closely, and leave fewer directions to estimate each variance from.
MAX_BANDS = 9
DIRECTIONS_PER_BAND = 5
# Spectra change fastest at low frequencies, so bands widen upwards.
BAND_GROWTH = 1.5


@dataclass(frozen=True, eq=False)
class Directions:
    """Directions in time, from slow to fast, in bands within which every spectrum is taken as flat.

    Attributes
    ----------
    basis : array of shape (samples, directions)
        Orthonormal columns.
    frequencies : array of shape (directions,)
        In Hz.
    band_of : array of shape (directions,)
        The band of each direction, counted from zero.
    """

    basis: Array
    frequencies: Array
    band_of: Array

    @property
    def counts(self) -> Array:
        """The number of directions in each band."""
        return np.bincount(self.band_of)

    def band_means(self, values: Array) -> Array:
        """The mean of ``values`` (... × directions) in each band."""
        starts = np.cumsum(self.counts) - self.counts
        return np.add.reduceat(values, starts, axis=-1) / self.counts


def assign_bands(count: int) -> Array:
    """The band of each of ``count`` directions."""
    bands = int(np.clip(count // DIRECTIONS_PER_BAND, 1, MAX_BANDS))
    edges = np.round(count * (np.arange(bands) / bands) ** BAND_GROWTH)
    return np.searchsorted(edges, np.arange(count), side="right") - 1


def choose_directions(sampling: Sampling, max_frequency: float | None) -> Directions:
    """The directions up to ``max_frequency`` (Hz), or the slowest few if that leaves too little to fit."""
    chosen = np.arange(len(sampling.frequencies))
    if max_frequency:
        slow_enough = int(np.sum(sampling.frequencies <= max_frequency))
        chosen = chosen[: max(slow_enough, MIN_DIRECTIONS)]
    return Directions(
        basis=sampling.model_basis[:, chosen],
        frequencies=sampling.frequencies[chosen],
        band_of=assign_bands(len(chosen)),
    )
