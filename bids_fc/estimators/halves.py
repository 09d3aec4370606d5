"""Split-half repeatability (Achard et al. 2023, section 4)."""

from dataclasses import replace

import numpy as np

from bids_fc.core.runtime import Runtime
from bids_fc.errors import BidsFcError
from bids_fc.estimators.region import Region
from bids_fc.estimators.result import Connectivity, Extra
from bids_fc.estimators.running import run_estimator
from bids_fc.options import OptionValues
from bids_fc.signals.sampling import Sampling

# These count samples of the whole run, or name conditions that a half may lack.
WHOLE_RUN_OPTIONS = ("window", "splines", "contrast")


def _cut(regions: list[Region], samples: slice) -> list[Region]:
    return [replace(region, series=region.series[:, samples]) for region in regions]


def _options_for(samples: slice, options: OptionValues) -> OptionValues:
    of_half = {key: value for key, value in options.items() if key not in WHOLE_RUN_OPTIONS}
    if of_half.get("reference"):
        of_half["reference"] = _cut(of_half["reference"], samples)
    if of_half.get("background"):
        (of_half["background"],) = _cut([of_half["background"]], samples)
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
    """``result`` with the estimates from each half of the samples, or with a warning if a half has none."""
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
