"""Giving an estimator the input that its registry entry asks for."""

from dataclasses import replace
from typing import Any

import numpy as np

from bids_fc.arrays import Array
from bids_fc.dataset.timing import Events, Timing, event_regressors
from bids_fc.errors import BidsFcError, DataError
from bids_fc.estimators.api import run_estimator
from bids_fc.estimators.halves import with_halves
from bids_fc.estimators.region import Region
from bids_fc.estimators.registry import find_estimator
from bids_fc.estimators.result import Connectivity
from bids_fc.estimators.runtime import Runtime, pick_device
from bids_fc.estimators.windows import window_starts
from bids_fc.pipeline.extraction import Extracted
from bids_fc.pipeline.jobs import Method
from bids_fc.signals.sampling import Sampling


def _design(events: Events | None, timing: Timing, keep: Array) -> dict[str, Array]:
    if events is None:
        return {}
    regressors = event_regressors(events, timing.start + timing.tr * np.arange(len(keep)))
    return {name: column[keep] for name, column in regressors.items()}


def check_method(method: Method, sampling: Sampling, timing: Timing, keep: Array) -> None:
    """Raise now what would otherwise be raised after the run has been read."""
    if method.wavelet:
        from bids_fc.signals.wavelets import wavelet_operator

        sampling = wavelet_operator(sampling, *method.wavelet)[1]
    if method.options.get("window"):
        window_starts(sampling, method.options["window"] - 1)
    if "design" in find_estimator(method.name).inputs:
        from bids_fc.estimators.ss.bands import fourier_bands
        from bids_fc.estimators.ss.contrasts import contrast_weights
        from bids_fc.estimators.ss.model import prepare_design

        design, bands = _design(method.events, timing, keep), fourier_bands(sampling, method.options["bands"])
        try:
            for expression in method.options["contrast"]:
                contrast_weights(expression, list(design))
            prepare_design(design, sampling, bands)
        except BidsFcError as error:
            raise type(error)(f"{method.events.path}: {error}" if method.events else str(error)) from None


def _as_percent_change(extracted: Extracted, regions: list[Region]) -> list[Region]:
    """Each voxel over its own mean. A voxel whose mean is lost in its noise has no percent change, and is left out."""
    scaled, dropped = [], 0
    for region, baseline in zip(regions, np.split(extracted.baseline, extracted.offsets[1:])):
        good = baseline > 2 * region.series.std(axis=1)
        series = region.series[good] * (100 / baseline[good, None]).astype(np.float32)
        scaled.append(Region(series, region.coords[good], None, region.name))
        dropped += int(np.sum(~good))
    if dropped > len(extracted.baseline) / 2:
        raise DataError(
            f"{extracted.source.bold}: most voxels have a mean near zero, so percent signal change is undefined. "
            "Use a run that has not been demeaned."
        )
    return scaled


def _references(extracted: Extracted, regions: list[Region]) -> tuple[list[Region], list[Region]]:
    """The references, and the regions without the voxels of those that serve as one."""
    source, references = extracted.source, extracted.references()
    for place, region in zip(source.references, references):
        if not len(region.series):
            name = regions[place].name if isinstance(place, int) else place
            raise DataError(
                f"{source.bold}: the reference region {name} holds no signal: "
                "the image is masked there, or the region is outside the field of view. "
                "Use a run that is not skull-stripped, or other --reference-regions."
            )
    emptied = [
        Region(r.series[:0], r.coords[:0], name=r.name) if i in source.references else r for i, r in enumerate(regions)
    ]
    return references, emptied


def estimate_run(extracted: Extracted, method: Method, runtime: Runtime) -> Connectivity:
    entry, regions, sampling = find_estimator(method.name), extracted.regions(), extracted.sampling
    options, details = entry.in_app | method.options, dict[str, Any]()
    warnings = method.events.warnings if method.events else ()
    if "reference" in entry.inputs:
        options["reference"], regions = _references(extracted, regions)
    if "design" in entry.inputs:
        options["design"] = _design(method.events, extracted.source.timing, extracted.confounds.keep)
    if entry.percent_change and method.events:
        regions = _as_percent_change(extracted, regions)
        if dropped := len(extracted.baseline) - sum(
            len(region.series) for region in [*regions, *extracted.references()]
        ):
            warnings += (f"{dropped} voxels have a mean near zero, so no percent change, and were left out.",)
    if method.wavelet:
        from bids_fc.signals.wavelets import level_band, wavelet_operator

        details["WaveletBand"] = level_band(method.wavelet[0], sampling.step)
        operator, sampling = wavelet_operator(sampling, *method.wavelet)
        details["WaveletCoefficients"] = len(sampling.times)
        regions = [replace(region, series=(region.series @ operator).astype(np.float32)) for region in regions]
        if "reference" in options:
            options["reference"] = [replace(region, series=region.series @ operator) for region in options["reference"]]
    if entry.uses_jax:
        details["Device"] = pick_device(runtime.device).platform
    result = run_estimator(regions, method.name, sampling, runtime, options)
    if method.split_half:
        result = with_halves(result, regions, method.name, sampling, runtime, options)
    return replace(result, details=result.details | details, warnings=result.warnings + warnings)
