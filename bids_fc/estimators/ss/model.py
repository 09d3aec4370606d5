"""The design in the Fourier domain, and the covariances that the residuals give (Kang et al., sections 3.1 to 3.3)."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError
from bids_fc.estimators.region import Region, centred
from bids_fc.estimators.ss.bands import FourierBands
from bids_fc.signals.cleaning import clean
from bids_fc.signals.sampling import Sampling

MIN_BAND_DIMENSIONS = 1.5  # A band needs most of one frequency, which has a real and an imaginary part.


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
            f"the design is rank-deficient: after cleaning, and within the bands, {', '.join(involved)} cannot be "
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
