"""Edge-wise summaries of subjects × edges, in which NaN marks a missing value."""

from collections.abc import Callable

import numpy as np
from scipy import special

from bids_fc.arrays import Array

# An estimate of ±1 has no finite z. It counts as ±0.99.
MAX_CORRELATION = 0.99
VALUES_AT_ONCE = 1_000_000


def to_working_scale(values: Array, scale: str) -> Array:
    return np.arctanh(np.clip(values, -MAX_CORRELATION, MAX_CORRELATION)) if scale == "correlation" else values


def from_working_scale(values: Array, scale: str) -> Array:
    return np.tanh(values) if scale == "correlation" else values


def working_variance(values: Array, se: Array, scale: str) -> Array:
    return (se / (1 - np.clip(values, -MAX_CORRELATION, MAX_CORRELATION) ** 2) if scale == "correlation" else se) ** 2


def by_edge_chunks(function: Callable[..., dict[str, Array]], *tables: Array) -> dict[str, Array]:
    """Apply an edge-wise function to a few columns at a time, so that its temporaries stay small."""
    width = max(VALUES_AT_ONCE // len(tables[0]), 1)
    parts = [
        function(*(table[:, start : start + width] for table in tables))
        for start in range(0, tables[0].shape[1], width)
    ]
    return {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}


def mean_present(values: Array, axis: int = 0) -> Array:
    """``numpy.nanmean`` without its warning where nothing is present."""
    count = np.isfinite(values).sum(axis=axis)
    return np.nansum(values, axis=axis) / np.where(count > 0, count, np.nan)


def _student(mean: Array, se: Array, freedom: Array) -> dict[str, Array]:
    se = np.where(se > 0, se, np.nan)
    half = special.stdtrit(freedom, 0.975) * se
    return {
        "se": se,
        "cilower": mean - half,
        "ciupper": mean + half,
        "p": 2 * special.stdtr(freedom, -np.abs(mean / se)),
    }


def one_sample(values: Array) -> dict[str, Array]:
    """n, mean, SD, and Student's interval and test. For GS and GSF the mean is pGS and pGSF (Chen et al.,
    10 and 14)."""
    count, mean = np.isfinite(values).sum(axis=0), mean_present(values)
    freedom = np.where(count > 1, count - 1, np.nan)
    sd = np.sqrt(np.nansum((values - mean) ** 2, axis=0) / freedom)
    return {"n": count, "mean": mean, "sd": sd} | _student(mean, sd / np.sqrt(freedom + 1), freedom)


def random_effects(values: Array, variances: Array) -> dict[str, Array]:
    """DerSimonian and Laird's pooled mean, with Knapp and Hartung's SE, but never one below the plain SE."""
    present = np.isfinite(values) & (variances > 0)
    values, variances = np.where(present, values, 0), np.where(present, variances, np.inf)
    freedom = np.where(present.sum(axis=0) > 1, present.sum(axis=0) - 1, np.nan)

    def weighted(weights: Array) -> tuple[Array, Array, Array]:
        total = np.where(weights.sum(axis=0) > 0, weights.sum(axis=0), np.nan)
        mean = np.sum(weights * values, axis=0) / total
        return total, mean, np.sum(weights * (values - mean) ** 2, axis=0)

    total, _, spread = weighted(1 / variances)
    with np.errstate(divide="ignore", invalid="ignore"):
        between = np.maximum((spread - freedom) / (total - np.sum(variances**-2.0, axis=0) / total), 0)
    total, mean, spread = weighted(1 / (variances + np.nan_to_num(between)))
    return {"mean": mean, "tau2": between} | _student(mean, np.sqrt(np.maximum(spread / freedom, 1) / total), freedom)
