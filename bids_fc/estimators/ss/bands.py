"""Fourier coefficients in bands (Kang et al., section 2.2), as real numbers: real parts, then imaginary parts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError
from bids_fc.signals.sampling import Sampling

OCTAVE_EDGES = 0.04 * 2.0 ** np.arange(10)  # In Hz. Spectra change fastest at low frequencies, so bands double.
MIN_DEFAULT_FREQUENCIES = 4  # Fewer give a band's variances too few degrees of freedom.


@dataclass(frozen=True, eq=False)
class FourierBands:
    limits: tuple[tuple[float, float], ...]
    frames: Array  # each sample's place on the run's even grid
    harmonics: Array  # the Fourier frequencies that lie in a band, as multiples of 1/T
    band_of: Array  # of each coefficient

    @property
    def imaginary(self) -> Array:
        return np.repeat([False, True], len(self.harmonics))

    def transform(self, series: Array) -> Array:
        """Orthonormal coefficients of the rows. Censored volumes count as zero, in the data and the design alike."""
        length = self.frames[-1] + 1
        filled = np.zeros((len(series), length))
        filled[:, self.frames] = series
        spectrum = fft.rfft(filled, norm="ortho")[:, self.harmonics] * np.where(2 * self.harmonics == length, 1, 2**0.5)
        return np.hstack([spectrum.real, spectrum.imag])


def default_bands(hertz: Array, low: float, high: float) -> list[tuple[float, float]]:
    """Octaves from ``low`` to ``high``. One that would hold few frequencies joins its neighbour."""
    edges = [low]
    for edge in OCTAVE_EDGES[high > 1.2 * OCTAVE_EDGES]:
        below, above = np.sum((hertz > edges[-1]) & (hertz <= edge)), np.sum((hertz > edge) & (hertz <= high))
        if min(below, above) >= MIN_DEFAULT_FREQUENCIES:
            edges.append(float(edge))
    return list(zip(edges, [*edges[1:], high]))


def fourier_bands(sampling: Sampling, bands: Sequence[tuple[float, float]]) -> FourierBands:
    """The run's frequencies by band. A band holds those above its lower limit, up to and including its upper one."""
    frames = np.round(sampling.positions).astype(int)
    if not np.allclose(frames, sampling.positions, atol=1e-2):
        raise DataError("ss needs samples on an even grid of times, from which some may be missing.")
    length, nyquist = frames[-1] + 1, 0.5 / sampling.step
    hertz = np.arange(length // 2 + 1) / (length * sampling.step)
    low, high = sampling.pass_band
    limits = tuple(bands or default_bands(hertz, low, min(high, nyquist)))
    band_of = np.full(len(hertz), -1)
    for index, (start, stop) in enumerate(limits):
        inside = (hertz > start + 1e-12) & (hertz <= stop + 1e-12)
        if not np.any(inside & (hertz > low) & (hertz <= high + 1e-12)):
            raise DataError(
                f"the band {start:g}-{stop:g} Hz holds no frequencies. This run has one every {hertz[1]:.4f} Hz, from "
                f"{max(low, hertz[1]):.4f} to {min(high, nyquist):.4f} Hz. Widen or move it with --bands."
            )
        if np.any(band_of[inside] >= 0):
            raise DataError(f"the band {start:g}-{stop:g} Hz overlaps another. Give --bands that are disjoint.")
        band_of[inside] = index
    harmonics = np.flatnonzero(band_of >= 0)
    return FourierBands(limits, frames, harmonics, np.tile(band_of[harmonics], 2))
