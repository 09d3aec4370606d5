"""Sliding windows (Chen et al., equations 16 and 17). No window spans a censored gap."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.core.edges import from_pairs
from bids_fc.errors import TooFewSamples
from bids_fc.estimators.region import unit_rows
from bids_fc.estimators.result import Connectivity, Extra
from bids_fc.options import OptionValues
from bids_fc.signals.sampling import Sampling


def unbroken_steps(sampling: Sampling) -> Array:
    """Steps that span no censored volume. Series that nobody cleaned are simply on an uneven grid."""
    steps = np.diff(sampling.positions)
    return steps < 1.5 if sampling.censored else np.ones(len(steps), dtype=bool)


def window_starts(sampling: Sampling, steps: int) -> Array:
    """The first samples of all stretches of ``steps`` unbroken steps."""
    broken = np.r_[0, np.cumsum(~unbroken_steps(sampling))]
    starts = np.flatnonzero(broken[steps:] == broken[: max(len(broken) - steps, 0)])
    if len(starts) < 2:
        cause = f"Two windows must fit between the run's ends and gaps, and there is room for {len(starts)}."
        raise TooFewSamples(f"{cause} Choose a shorter --window.")
    return starts


def sliding_pearson(means: Array, sampling: Sampling, window: int) -> tuple[Iterator[Array], Array]:
    """Equation 16: a matrix for each stretch of ``window`` samples, and the stretches' start times."""
    starts = window_starts(sampling, window - 1)
    stretches = (unit_rows(means[:, start : start + window]) for start in starts)
    return (unit @ unit.T for unit in stretches), sampling.times[starts]


def require_windows(sampling: Sampling, options: OptionValues) -> None:
    """Raise if too few windows fit into the run."""
    if options["window"]:
        window_starts(sampling, options["window"] - 1)


def with_windows(result: Connectivity, matrices: Iterator[Array], onsets: Array) -> Connectivity:
    """``result`` with the mean and SD over windows, and every window's upper triangle in single precision."""
    count = len(result.estimate)
    upper = np.triu(np.ones((count, count), dtype=bool), 1)
    # Sums are taken about the first window, so that the squares do not cancel.
    origin = next(matrices)[upper]
    values = np.empty((len(onsets), len(origin)), dtype=np.float32)
    values[0] = origin
    total, squares = np.zeros((2, len(origin)))
    for row, matrix in enumerate(matrices, start=1):
        values[row] = pairs = matrix[upper]
        total += pairs - origin
        squares += (pairs - origin) ** 2
    sd = np.sqrt(np.maximum(squares - total**2 / len(onsets), 0) / (len(onsets) - 1))
    extras = {
        "windowmean": Extra(from_pairs(origin + total / len(onsets), count), "Mean over sliding windows"),
        "windowsd": Extra(from_pairs(sd, count), "SD over sliding windows"),
    }
    return replace(result, extras=extras | result.extras, arrays={"windows": values, "window_onsets": onsets})
