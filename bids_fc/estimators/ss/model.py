"""The design in the Fourier domain, and the covariances that the residuals give (Kang et al., sections 3.1 to 3.3)."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError
from bids_fc.estimators.region import Region, centred
from bids_fc.signals.cleaning import clean
from bids_fc.signals.sampling import Sampling
from bids_fc.words import first_few

OCTAVE_EDGES = 0.04 * 2.0 ** np.arange(10)  # In Hz. Spectra change fastest at low frequencies, so bands double.
MIN_DEFAULT_FREQUENCIES = 4  # Fewer give a band's variances too few degrees of freedom.

MIN_BAND_DIMENSIONS = 1.5  # A band needs most of one frequency, which has a real and an imaginary part.


@dataclass(frozen=True, eq=False)
class FourierBands:
    """Fourier coefficients in bands (Kang et al., section 2.2), as real numbers: real parts, then imaginary parts."""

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


@dataclass(frozen=True, eq=False)
class SpectralDesign:
    """The cleaned design in the bands.

    Attributes
    ----------
    regressors : array of shape (conditions, coefficients)
    inverse : array of shape (coefficients, conditions)
        A product with it gives the least-squares effects of equation 8.
    dof : array of shape (coefficients,)
        The share of each coefficient that cleaning and the design leave.
    """

    bands: FourierBands
    regressors: Array
    inverse: Array
    dof: Array


@dataclass(frozen=True, eq=False)
class RegionSums:
    """All that the model needs of a region's voxels.

    Attributes
    ----------
    effects : array of shape (voxels, conditions)
        The paper's γ̃.
    mean, squares : arrays of shape (coefficients,)
        The mean and the mean square over voxels of the residuals Z.
    """

    effects: Array
    mean: Array
    squares: Array

    @property
    def shared(self) -> Array:
        """The mean product of two different voxels (equation 9)."""
        count = len(self.effects)
        return (count * self.mean**2 - self.squares) / (count - 1)


def _require_full_rank(conditions: list[str], raw: Array, regressors: Array) -> None:
    scaled = regressors / np.maximum(np.linalg.norm(centred(raw), axis=1, keepdims=True), 1e-300)
    strength, directions = np.linalg.eigh(scaled @ scaled.T)
    if strength[0] < 1e-6:
        involved = [name for name, weight in zip(conditions, directions[:, 0]) if abs(weight) > 0.05]
        raise DataError(
            f"the design is rank-deficient: after cleaning, and within the bands, {first_few(involved, 12)} cannot be "
            "told from each other or from the baseline. Merge or drop conditions, or relax the filters and --bands."
        )


def prepare_design(design: Mapping[str, Array], sampling: Sampling, bands: FourierBands) -> SpectralDesign:
    """Clean and transform ``design``, which maps each condition to its regressor (one value for each sample)."""
    count = len(sampling.times)
    if any(np.shape(column) != (count,) or not np.isfinite(column).all() for column in design.values()):
        raise DataError(f"design must map each condition to a regressor of {count} finite values.")
    raw = np.array(list(design.values()), dtype=float).reshape(len(design), count)
    regressors = bands.transform(clean(raw, sampling))
    if design:
        _require_full_rank(list(design), raw, regressors)
    inverse = np.linalg.solve(regressors @ regressors.T, regressors).T

    free = bands.transform(sampling.free_basis.T)
    dof = np.sum((free - free @ inverse @ regressors) ** 2, axis=0)
    for index, (low, high) in enumerate(bands.limits):
        if dof[bands.band_of == index].sum() < MIN_BAND_DIMENSIONS:
            raise DataError(f"cleaning and the design leave no frequencies in the band {low:g}-{high:g} Hz. Widen it.")
    return SpectralDesign(bands=bands, regressors=regressors, inverse=inverse, dof=dof)


def region_sums(region: Region, design: SpectralDesign) -> RegionSums:
    coefficients = design.bands.transform(centred(region.series))
    effects = coefficients @ design.inverse
    residuals = coefficients - effects @ design.regressors
    return RegionSums(effects=effects, mean=residuals.mean(axis=0), squares=np.mean(residuals**2, axis=0))


def between_covariance(sums: list[RegionSums], design: SpectralDesign, chosen: Array) -> Array:
    """Σ_d (regions × regions) over the coefficients that the mask ``chosen`` marks (equations 9 and 11)."""
    means = np.stack([region.mean[chosen] for region in sums])
    covariance = means @ means.T
    np.fill_diagonal(covariance, [region.shared[chosen].sum() for region in sums])
    return covariance / max(design.dof[chosen].sum(), 1e-12)


def noise_spectrum(sums: list[RegionSums], design: SpectralDesign, chosen: Array) -> float:
    """The noise variance of one real or imaginary part, over the ``chosen`` coefficients (equation 13)."""
    unshared = [(region.squares - region.shared)[chosen].sum() for region in sums]
    voxels = [len(region.effects) for region in sums]
    return float(np.average(unshared, weights=voxels) / design.dof[chosen].sum())
