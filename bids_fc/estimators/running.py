"""Running any estimator on the regions that it can take, over a whole run or over each half of it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.core.runtime import Runtime, blas_limited_to
from bids_fc.errors import BidsFcError
from bids_fc.estimators.region import Region, usable_voxels
from bids_fc.estimators.registry import find_estimator
from bids_fc.estimators.result import STATUS_DTYPE, Connectivity, Extra, on_more_regions
from bids_fc.options import OptionValues
from bids_fc.signals.regressed import SPAN_FOLDS
from bids_fc.signals.sampling import Sampling
from bids_fc.signals.span import find_span
from bids_fc.signals.span_warnings import span_warnings
from bids_fc.words import agreeing

# These count samples of the whole run, or name conditions that a half may lack.
WHOLE_RUN_OPTIONS = ("window", "splines", "contrast")


def run_estimator(
    regions: Sequence[Region], method: str, sampling: Sampling, runtime: Runtime, options: OptionValues
) -> Connectivity:
    """Run a method on the regions that it can take, and give the others NaN with a reason."""
    entry = find_estimator(method)
    arguments = entry.arguments(options)
    names = tuple(f"region{i + 1}" if region.name is None else region.name for i, region in enumerate(regions))
    usable = [without_unusable_voxels(region, name) for region, name in zip(regions, names)]
    sizes = np.array([len(region.series) for region in usable])
    present = np.flatnonzero(sizes >= entry.min_voxels)
    if len(present):
        # One BLAS thread makes sums, and so results, the same for any number of threads.
        with blas_limited_to(1):
            examined = _examined(sampling, usable, arguments.get("background"))
            result = entry.function([usable[i] for i in present], examined, runtime, **arguments)
        if examined is not sampling:
            result = result.with_notes({}, span_warnings(examined))
    else:
        result = Connectivity(np.empty((0, 0)), np.empty((0, 0), dtype=STATUS_DTYPE))
    dropped = sum(len(region.series) for region in regions) - sizes.sum()
    if dropped:
        result = result.with_notes({}, (agreeing(dropped, "flat or non-finite voxel[s] [was|were] left out."),))
    return replace(_on_all_regions(result, present, sizes, names), estimator=entry.name)


def _examined(sampling: Sampling, regions: list[Region], background: Region | None) -> Sampling:
    """The sampling with its span. The app has found that already, before its own cleaning blurred the traces."""
    if sampling.span is not None:
        return sampling
    elsewhere = np.array_split(background.series, SPAN_FOLDS) if background else []
    return replace(sampling, span=find_span([*(region.series for region in regions), *elsewhere], sampling))


def without_unusable_voxels(region: Region, name: str) -> Region:
    return replace(region.subset(usable_voxels(region.series)), name=name)


def _on_all_regions(result: Connectivity, present: Array, sizes: Array, names: tuple[str, ...]) -> Connectivity:
    full = on_more_regions(result, present, len(names), "too_small")
    empty = sizes == 0
    status = np.where(empty[:, None] | empty, "no_data", full.status)
    arrays = result.arrays | {"regions": np.array(names)[present]} if result.arrays else {}
    return replace(full, status=status, names=names, arrays=arrays)


def _cut(regions: list[Region], samples: slice) -> list[Region]:
    return [replace(region, series=region.series[:, samples]) for region in regions]


def _options_for(samples: slice, options: OptionValues) -> OptionValues:
    of_half = {key: value for key, value in options.items() if key not in WHOLE_RUN_OPTIONS}
    if of_half.get("reference"):
        of_half["reference"] = _cut(of_half["reference"], samples)
    if of_half.get("background"):
        (of_half["background"],) = _cut([of_half["background"]], samples)
    if of_half.get("interactions"):
        of_half["interactions"] = of_half["interactions"].part(samples)
    if of_half.get("design"):
        columns = {name: column[samples] for name, column in of_half["design"].items()}
        of_half["design"] = {name: column for name, column in columns.items() if np.ptp(column) > 0.1}
    return of_half


def with_halves(
    result: Connectivity,
    regions: list[Region],
    method: str,
    sampling: Sampling,
    runtime: Runtime,
    options: OptionValues,
) -> Connectivity:
    """``result`` with the estimates from each half of the samples, or with a warning if a half has none.

    The halves show how repeatable the estimate is (Achard et al. 2023, section 4).
    """
    middle = len(sampling.times) // 2
    extras = {}
    for name, half in (("first", slice(middle)), ("second", slice(middle, 2 * middle))):
        try:
            found = run_estimator(
                _cut(regions, half), method, sampling.part(half), runtime, _options_for(half, options)
            )
        except BidsFcError as error:
            return result.with_notes({}, (f"No split-half estimates: in the {name} half, {error}",))
        extras[f"{name}half"] = Extra(found.estimate, f"The estimate from the {name} half of the run", diagnostic=True)
    return replace(result, extras=result.extras | extras)
