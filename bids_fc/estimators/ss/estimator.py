"""``ss``: regional activation and band-wise connectivity (Kang et al., section 3), from region sums alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from bids_fc.arrays import Array
from bids_fc.errors import DataError, UsageError
from bids_fc.estimators.region import Region, centred
from bids_fc.estimators.result import Connectivity, Extra, plain_status, with_unit_diagonal
from bids_fc.estimators.runtime import Runtime
from bids_fc.estimators.ss.activation import Effect, activation_rows, effect_arrays, satterthwaite
from bids_fc.estimators.ss.bands import FourierBands, fourier_bands
from bids_fc.estimators.ss.contrasts import contrast_weights
from bids_fc.estimators.ss.variogram import SpatialMean, spatial_means
from bids_fc.signals.cleaning import clean
from bids_fc.signals.sampling import Sampling, complement

MIN_BAND_DIMENSIONS = 1.5


@dataclass(frozen=True, eq=False)
class Design:
    """The cleaned design in the bands."""

    regressors: Array  # conditions × coefficients
    inverse: Array  # coefficients × conditions: least squares, equation 8
    freedom: Array  # of each coefficient: what cleaning and the design leave of it


@dataclass(frozen=True, eq=False)
class RegionSums:
    effects: Array  # voxels × conditions: γ̃
    mean: Array  # of the residuals Z over voxels, for each coefficient
    squares: Array  # their mean square
    spatial: list[SpatialMean]  # for each condition

    @property
    def shared(self) -> Array:
        """The mean product of two different voxels (equation 9)."""
        count = len(self.effects)
        return (count * self.mean**2 - self.squares) / (count - 1)


def prepare_design(design: Mapping[str, Array], sampling: Sampling, bands: FourierBands) -> Design:
    count = len(sampling.times)
    if any(np.shape(column) != (count,) or not np.isfinite(column).all() for column in design.values()):
        raise DataError(f"design must map each condition to a regressor of {count} finite values.")
    raw = np.array(list(design.values()), dtype=float).reshape(len(design), count)
    regressors = bands.transform(clean(raw, sampling))
    if len(design):
        lengths = np.maximum(np.linalg.norm(centred(raw), axis=1, keepdims=True), 1e-300)
        strength, directions = np.linalg.eigh((regressors / lengths) @ (regressors / lengths).T)
        if strength[0] < 1e-6:
            involved = [name for name, weight in zip(design, directions[:, 0]) if abs(weight) > 0.05]
            raise DataError(
                f"the design is rank-deficient: after cleaning, and within the bands, {', '.join(involved)} cannot be "
                "told from each other or from the baseline. Merge or drop conditions, or relax the filters and --bands."
            )
    inverse = np.linalg.solve(regressors @ regressors.T, regressors).T
    left = bands.transform((complement(np.ones((count, 1))) if sampling.basis is None else sampling.basis).T)
    freedom = np.sum((left - left @ inverse @ regressors) ** 2, axis=0)
    for index, (low, high) in enumerate(bands.limits):
        if freedom[bands.band_of == index].sum() < MIN_BAND_DIMENSIONS:
            raise DataError(f"cleaning and the design leave no frequencies in the band {low:g}-{high:g} Hz. Widen it.")
    return Design(regressors, inverse, freedom)


def region_sums(region: Region, design: Design, bands: FourierBands, local: bool) -> RegionSums:
    coefficients = bands.transform(centred(region.series))
    effects = coefficients @ design.inverse
    residuals = coefficients - effects @ design.regressors
    flat = SpatialMean(np.full(len(effects), 1 / len(effects)), 0.0, np.inf)
    spatial = spatial_means(region.coords, effects.T) if local and effects.size else [flat] * effects.shape[1]
    return RegionSums(effects, residuals.mean(axis=0), np.mean(residuals**2, axis=0), spatial)


def between_covariance(sums: list[RegionSums], design: Design, chosen: Array) -> Array:
    """Σ_d over the ``chosen`` coefficients (equations 9 and 11)."""
    means = np.stack([region.mean[chosen] for region in sums])
    covariance = means @ means.T
    np.fill_diagonal(covariance, [region.shared[chosen].sum() for region in sums])
    return covariance / max(design.freedom[chosen].sum(), 1e-12)


def noise_spectrum(sums: list[RegionSums], design: Design, chosen: Array) -> float:
    """Equation 13, as the variance of one real or imaginary part."""
    own = [(region.squares - region.shared)[chosen].sum() for region in sums]
    return float(np.average(own, weights=[len(region.effects) for region in sums]) / design.freedom[chosen].sum())


def _correlation(covariance: Array) -> Array:
    sd = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), np.nan))
    return with_unit_diagonal(covariance / np.outer(sd, sd))


def contrast_effect(
    region: RegionSums, weights: Array, design: Design, bands: FourierBands, noise: list[float], shared: bool
) -> Effect:
    """A contrast of β̂, with its variance by equations 15 and 16. Without ``shared``, all of Z counts as noise."""
    voxel_weights = np.stack([mean.weights for mean in region.spatial], axis=1) * weights
    temporal = []
    for index, spectrum in enumerate(noise):
        chosen = bands.band_of == index
        freedom, inverse = design.freedom[chosen].sum(), design.inverse[chosen]
        common = max(region.shared[chosen].sum() / freedom, 0)
        own = np.sum((voxel_weights.T @ voxel_weights) * (inverse.T @ inverse))
        variance = common * np.sum((inverse @ weights) ** 2) + spectrum * own if shared else (common + spectrum) * own
        temporal.append((variance, freedom if shared else np.inf))
    spatial = [(weight**2 * mean.variance, mean.freedom) for weight, mean in zip(weights, region.spatial)]
    return Effect(float(np.sum(voxel_weights * region.effects)), satterthwaite(temporal), satterthwaite(spatial))


def average_glm(region: Region, regressors: Array, weights: Array, sampling: Sampling) -> list[Effect]:
    """AV-GLM (section 4): the region's mean under AR(1) errors, for each row of ``weights``."""
    basis = complement(np.ones((len(sampling.times), 1))) if sampling.basis is None else sampling.basis
    data, design = centred(region.series.mean(axis=0, dtype=float)) @ basis, basis.T @ regressors.T
    residual = basis @ (data - design @ np.linalg.lstsq(design, data)[0])
    adjacent = np.diff(sampling.positions) < 1.5
    lag_one = np.mean((residual[1:] * residual[:-1])[adjacent]) / np.mean(residual**2)
    lags = np.abs(sampling.positions[:, None] - sampling.positions).round()
    root = np.linalg.cholesky(basis.T @ np.clip(lag_one, -0.95, 0.95) ** lags @ basis)
    data, design = linalg.solve_triangular(root, data, lower=True), linalg.solve_triangular(root, design, lower=True)
    covariance = np.linalg.inv(design.T @ design)
    beta, freedom = covariance @ design.T @ data, len(data) - len(covariance)
    noise = np.sum((data - design @ beta) ** 2) / freedom
    return [Effect(float(row @ beta), (float(noise * row @ covariance @ row), freedom)) for row in weights]


def _connectivity(sums: list[RegionSums], design: Design, bands: FourierBands, noise: list[float]) -> Connectivity:
    extras, covariances = {}, []
    for index, (low, high) in enumerate(bands.limits):
        inside, label = bands.band_of == index, f"{low:.4g} to {high:.4g} Hz"
        parts = {"": inside, "real": inside & ~bands.imaginary, "imag": inside & bands.imaginary}
        covariances.append([between_covariance(sums, design, chosen) for chosen in parts.values()])
        for part, words, covariance in zip(parts, ("", ", real parts", ", imaginary parts"), covariances[-1]):
            extras[f"band{index + 1}{part}"] = Extra(_correlation(covariance), f"Correlation from {label}{words}")
    matrix = _correlation(between_covariance(sums, design, bands.band_of >= 0))
    details = {"Bands": [list(limits) for limits in bands.limits], "NoiseSpectrum": [2 * part for part in noise]}
    arrays: dict[str, Array] = {"band_covariance": np.array(covariances)[:, 1:]}
    return Connectivity(matrix, plain_status(matrix), extras=extras, arrays=arrays, details=details)


def ss(
    regions: list[Region],
    sampling: Sampling,
    runtime: Runtime,
    design: Mapping[str, Array] | None,
    contrast: Sequence[str],
    bands: Sequence[tuple[float, float]],
    alternative: str,
    variant: str,
) -> Connectivity:
    """``design`` maps each condition to its regressor. With no ``contrast``, each is tested against the baseline."""
    design = design or {}
    if contrast and not design:
        raise UsageError("A contrast needs a design: a regressor for each condition.")
    conditions = list(design)
    weights = np.array([contrast_weights(text, conditions) for text in contrast]) if contrast else np.eye(len(design))
    fourier = fourier_bands(sampling, bands)
    model = prepare_design(design, sampling, fourier)
    sums = runtime.map(lambda region: region_sums(region, model, fourier, variant in ("ss", "lss")), regions, "regions")
    noise = [noise_spectrum(sums, model, fourier.band_of == index) for index in range(len(fourier.limits))]
    result = _connectivity(sums, model, fourier, noise)
    if not design:
        return result
    if variant == "av-glm":
        regressors = np.array(list(design.values()))
        effects = [
            list(row) for row in zip(*(average_glm(region, regressors, weights, sampling) for region in regions))
        ]
    else:
        effects = [[contrast_effect(s, row, model, fourier, noise, variant != "lss") for s in sums] for row in weights]
    names, labels = [str(region.name) for region in regions], list(contrast) or conditions
    rows = [row for label, found in zip(labels, effects) for row in activation_rows(names, label, found, alternative)]
    arrays: dict[str, Array] = {
        "contrasts": np.array(labels),
        "effects": effect_arrays(effects),
        "contrast_maps": weights @ np.vstack([region.effects for region in sums]).T,
        "coords": np.vstack([region.coords for region in regions]),
        "voxel_offsets": np.cumsum([0] + [len(region.coords) for region in regions]),
    }
    details = result.details | {"Conditions": conditions}
    return replace(result, activation=tuple(rows), arrays=result.arrays | arrays, details=details)
