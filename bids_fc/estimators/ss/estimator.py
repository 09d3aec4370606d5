"""``ss``: regional activation and band-wise connectivity (Kang et al., section 3), from region sums alone."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.core.runtime import Runtime
from bids_fc.errors import UsageError
from bids_fc.estimators.contrasts import contrast_weights
from bids_fc.estimators.region import Region, require_distinct_places
from bids_fc.estimators.result import Connectivity, Extra, plain_status, with_unit_diagonal
from bids_fc.estimators.ss.activation import Effect, activation_rows, effect_arrays
from bids_fc.estimators.ss.effects import average_glm, spectral_effects
from bids_fc.estimators.ss.model import (
    RegionSums,
    SpectralDesign,
    between_covariance,
    fourier_bands,
    noise_spectrum,
    prepare_design,
    region_sums,
)
from bids_fc.signals.cleaning import clean
from bids_fc.signals.sampling import Sampling


def _correlation(covariance: Array) -> Array:
    sd = np.sqrt(np.where(np.diag(covariance) > 0, np.diag(covariance), np.nan))
    return with_unit_diagonal(covariance / np.outer(sd, sd))


def _connectivity(sums: list[RegionSums], design: SpectralDesign, noise: Array) -> Connectivity:
    bands = design.bands
    extras, covariances = {}, []
    for index, (low, high) in enumerate(bands.limits):
        inside = bands.band_of == index
        real = between_covariance(sums, design, inside & ~bands.imaginary)
        imaginary = between_covariance(sums, design, inside & bands.imaginary)
        covariances.append([real, imaginary])

        stat, title = f"band{index + 1}", f"Correlation from {low:.4g} to {high:.4g} Hz"
        extras[stat] = Extra(_correlation(between_covariance(sums, design, inside)), title)
        extras[f"{stat}real"] = Extra(_correlation(real), f"{title}, real parts")
        extras[f"{stat}imag"] = Extra(_correlation(imaginary), f"{title}, imaginary parts")
    matrix = _correlation(between_covariance(sums, design, bands.band_of >= 0))
    return Connectivity(
        estimate=matrix,
        status=plain_status(matrix),
        extras=extras,
        arrays={"band_covariance": np.array(covariances)},
        details={"Bands": [list(limits) for limits in bands.limits], "NoiseSpectrum": (2 * noise).tolist()},
    )


def _contrast_matrix(expressions: Sequence[str], conditions: list[str]) -> Array:
    if expressions and not conditions:
        raise UsageError("A contrast needs a design: a regressor for each condition.")
    if not expressions:
        return np.eye(len(conditions))
    return np.array([contrast_weights(expression, conditions) for expression in expressions])


def check(sampling: Sampling, options: Mapping[str, Any]) -> None:
    """Raise what ``ss`` would raise about these ``options``, before any voxel is read."""
    bands = fourier_bands(sampling, options["bands"])
    _contrast_matrix(options["contrast"], list(options["design"]))
    prepare_design(options["design"], sampling, bands)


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
    """The spatio-spectral mixed-effects model.

    Parameters
    ----------
    design : mapping of str to arrays of shape (samples,), or None
        Each condition's regressor. Without it there is connectivity and no activation.
    contrast : sequence of str
        Expressions over the conditions. Without any, each condition is tested against the baseline.
    bands : sequence of (float, float)
        In Hz. Without any, octaves.
    alternative : {"two-sided", "greater", "less"}
    variant : {"ss", "lss", "gss", "av-glm"}
    """
    if sampling.without_earlier_regressors is not sampling:
        # The design must lose what the data have lost, or the effects would shrink.
        sampling = sampling.without_earlier_regressors
        regions = [replace(region, series=clean(region.series, sampling)) for region in regions]
    design = design or {}
    contrasts = _contrast_matrix(contrast, list(design))
    model = prepare_design(design, sampling, fourier_bands(sampling, bands))
    sums = runtime.map(lambda region: region_sums(region, model), regions)
    noise = np.array([noise_spectrum(sums, model, model.bands.band_of == b) for b in range(len(model.bands.limits))])
    result = _connectivity(sums, model, noise)
    if not design:
        return result

    def region_effects(index: int) -> list[Effect]:
        if variant == "av-glm":
            return average_glm(regions[index], np.array(list(design.values())), contrasts, sampling)
        return spectral_effects(regions[index], sums[index], contrasts, model, noise, variant)

    if variant in ("ss", "lss"):
        require_distinct_places(regions)
    by_region = runtime.map(region_effects, range(len(regions)))
    by_contrast = [list(effects) for effects in zip(*by_region)]
    names = [str(region.name) for region in regions]
    labels = list(contrast or design)
    rows = []
    for label, effects in zip(labels, by_contrast):
        rows += activation_rows(names, label, effects, alternative)
    arrays: dict[str, Array] = {
        "contrasts": np.array(labels),
        "effects": effect_arrays(by_contrast),
        "contrast_maps": contrasts @ np.vstack([region.effects for region in sums]).T,
        "coords": np.vstack([region.coords for region in regions]),
        "voxel_offsets": np.cumsum([0] + [len(region.coords) for region in regions]),
    }
    result = replace(result, activation=tuple(rows), arrays=result.arrays | arrays)
    return result.with_notes({"Conditions": list(design)})
