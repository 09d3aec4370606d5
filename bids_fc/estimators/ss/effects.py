"""A region's contrasts with their variances (Kang et al., equations 15 and 16), and the comparators of section 4."""

import numpy as np
from scipy import linalg

from bids_fc.core.arrays import Array
from bids_fc.estimators.region import Region, centred
from bids_fc.estimators.ss.activation import NO_VARIANCE, Effect, Variance, satterthwaite
from bids_fc.estimators.ss.model import RegionSums, SpectralDesign
from bids_fc.estimators.ss.spatial import spatial_means
from bids_fc.signals.sampling import Sampling


def _temporal_variance(sums: RegionSums, contrast: Array, design: SpectralDesign, voxel_noise: Array) -> Variance:
    """What the region's shared signal adds to a contrast, and ``voxel_noise`` (one variance for each band)."""
    parts = []
    for band, noise in enumerate(voxel_noise):
        chosen = design.bands.band_of == band
        dof = design.dof[chosen].sum()
        shared = max(sums.shared[chosen].sum() / dof, 0)
        gain = np.sum((design.inverse[chosen] @ contrast) ** 2)
        parts.append(Variance(gain * (shared + noise / len(sums.effects)), dof))
    return satterthwaite(parts)


def spectral_effects(
    region: Region, sums: RegionSums, contrasts: Array, design: SpectralDesign, noise: Array, variant: str
) -> list[Effect]:
    """The effect of each contrast in one region.

    Parameters
    ----------
    contrasts : array of shape (contrasts, conditions)
    noise : array of shape (bands,)
        The variance of a voxel's own noise.
    variant : {"ss", "lss", "gss"}
        "lss" ignores the signal that the region's voxels share, and "gss" their own effects.
    """
    maps = contrasts @ sums.effects.T
    if variant == "gss":
        return [
            Effect(float(values.mean()), _temporal_variance(sums, contrast, design, noise))
            for contrast, values in zip(contrasts, maps)
        ]
    # The model is fitted to each contrast's own map, in which a pattern that the conditions share has cancelled.
    # That map holds the voxels' noise as well, so the noise is not counted again.
    return [
        Effect(
            estimate=fit.mean,
            temporal=_temporal_variance(sums, contrast, design, 0 * noise) if variant == "ss" else NO_VARIANCE,
            spatial=Variance(fit.variance, fit.dof),
        )
        for contrast, fit in zip(contrasts, spatial_means(region.coords, maps))
    ]


def average_glm(region: Region, regressors: Array, contrasts: Array, sampling: Sampling) -> list[Effect]:
    """AV-GLM: the region's mean under AR(1) errors, for ``regressors`` (conditions × samples)."""
    basis = sampling.free_basis
    data = centred(region.series.mean(axis=0, dtype=float)) @ basis
    design = basis.T @ regressors.T

    residual = basis @ (data - design @ np.linalg.lstsq(design, data)[0])
    adjacent = np.diff(sampling.positions) < 1.5
    lag_one = np.mean((residual[1:] * residual[:-1])[adjacent]) / np.mean(residual**2)
    lags = np.abs(sampling.positions[:, None] - sampling.positions).round()
    root = np.linalg.cholesky(basis.T @ np.clip(lag_one, -0.95, 0.95) ** lags @ basis)
    data = linalg.solve_triangular(root, data, lower=True)
    design = linalg.solve_triangular(root, design, lower=True)

    covariance = np.linalg.inv(design.T @ design)
    beta = covariance @ design.T @ data
    dof = len(data) - len(beta)
    noise = np.sum((data - design @ beta) ** 2) / dof
    return [Effect(float(row @ beta), Variance(float(noise * row @ covariance @ row), dof)) for row in contrasts]
