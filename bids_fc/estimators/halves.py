"""Split-half repeatability (Achard et al. 2023, section 4)."""

from dataclasses import replace
from typing import Any

import numpy as np

from bids_fc.errors import BidsFcError
from bids_fc.estimators.api import run_estimator
from bids_fc.estimators.region import Region
from bids_fc.estimators.result import Connectivity, Extra
from bids_fc.estimators.runtime import Runtime
from bids_fc.signals.sampling import Sampling


def with_halves(
    result: Connectivity,
    regions: list[Region],
    method: str,
    sampling: Sampling,
    runtime: Runtime,
    options: dict[str, Any],
) -> Connectivity:
    """Add the estimates from each half of the samples, or a warning where a half cannot be estimated."""
    middle = len(sampling.times) // 2
    extras = {}
    for name, half in (("first", slice(middle)), ("second", slice(middle, 2 * middle))):

        def cut(whole: list[Region], half: slice = half) -> list[Region]:
            return [replace(region, series=region.series[:, half]) for region in whole]

        own = {key: value for key, value in options.items() if key not in ("window", "splines")}
        if own.get("reference"):
            own["reference"] = cut(own["reference"])
        if own.get("design"):
            own["design"] = {key: column[half] for key, column in own["design"].items() if np.ptp(column[half]) > 0.1}
            own["contrast"] = ()
        try:
            matrix = run_estimator(cut(regions), method, sampling.part(half), runtime, own).estimate
        except BidsFcError as error:
            return replace(result, warnings=(*result.warnings, f"No split-half estimates: in the {name} half, {error}"))
        extras[f"{name}half"] = Extra(matrix, f"The estimate from the {name} half of the run", diagnostic=True)
    return replace(result, extras=result.extras | extras)
