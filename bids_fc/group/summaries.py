"""Edge-wise summaries of subjects × edges, in which NaN marks a missing value."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields
from typing import TypeVar

import numpy as np
from scipy import special

from bids_fc.core.arrays import Array, mean_present
from bids_fc.core.multiplicity import adjust

Result = TypeVar("Result")
VALUES_AT_ONCE = 1_000_000  # A temporary then takes 8 MB.


@dataclass(frozen=True, eq=False)
class Mean:
    """The mean of each column, with Student's 95% interval and two-sided test against zero.

    ``spread`` is the SD between subjects for a plain mean, and the variance τ² for random effects.
    """

    count: Array
    mean: Array
    spread: Array
    se: Array
    lower: Array
    upper: Array
    p: Array


def average_rows(values: Array, groups: Sequence[Sequence[int]]) -> Array:
    """The mean of each group of rows, such as a subject's runs."""
    if [list(rows) for rows in groups] == [[row] for row in range(len(values))]:
        return values
    means = np.empty((len(groups), *values.shape[1:]), np.result_type(values, np.float32))
    for position, rows in enumerate(groups):
        means[position] = mean_present(values[list(rows)])
    return means


def by_edge_chunks(function: Callable[..., Result], *tables: Array) -> Result:
    """Apply an edge-wise function to a few columns at a time, so that its temporaries stay small.

    The function gets double precision, and returns an array or a dataclass of arrays.
    """
    parts = [
        function(*(table[:, chunk].astype(float, copy=False) for table in tables)) for chunk in edge_chunks(tables[0])
    ]
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts)  # type: ignore[arg-type, return-value]
    names = [field.name for field in fields(parts[0])]  # type: ignore[arg-type]
    return type(parts[0])(**{name: np.concatenate([getattr(part, name) for part in parts]) for name in names})


def _with_students_test(count: Array, mean: Array, spread: Array, se: Array) -> Mean:
    dof = np.where(count > 1, count - 1, np.nan)
    se = np.where(se > 0, se, np.nan)
    half_width = special.stdtrit(dof, 0.975) * se
    return Mean(
        count=count,
        mean=mean,
        spread=spread,
        se=se,
        lower=mean - half_width,
        upper=mean + half_width,
        p=2 * special.stdtr(dof, -np.abs(mean / se)),
    )


def one_sample(values: Array) -> Mean:
    """The plain mean. For gradient synchronization these are pGS and pGSF (Chen et al., equations 10 and 14)."""
    count = np.isfinite(values).sum(axis=0)
    mean = mean_present(values)
    dof = np.where(count > 1, count - 1, np.nan)
    sd = np.sqrt(np.nansum((values - mean) ** 2, axis=0) / dof)
    return _with_students_test(count, mean, spread=sd, se=sd / np.sqrt(dof + 1))


@dataclass(frozen=True, eq=False)
class GroupActivation:
    """A task's test over subjects, for each contrast and region. ``q`` is adjusted within a contrast."""

    contrasts: Array
    names: Array
    summary: Mean
    t: Array
    p: Array
    q: Array


def group_activation(values: Array, contrasts: Array, names: Array, alternative: str) -> GroupActivation:
    """Student's test of ``values`` (subjects × pairs), against "two-sided", "greater" or "less"."""
    summary = one_sample(values)
    t = summary.mean / summary.se
    p = summary.p
    if alternative != "two-sided":
        on_expected_side = t > 0 if alternative == "greater" else t < 0
        p = np.where(on_expected_side, p / 2, 1 - p / 2)
    q = np.empty(len(t))
    for contrast in set(contrasts):
        q[contrasts == contrast] = adjust(p[contrasts == contrast], "bh")
    return GroupActivation(contrasts=contrasts, names=names, summary=summary, t=t, p=p, q=q)


def _weighted(values: Array, weights: Array) -> tuple[Array, Array, Array]:
    """The total weight, the weighted mean and Cochran's Q."""
    total = weights.sum(axis=0)
    total = np.where(total > 0, total, np.nan)
    mean = np.sum(weights * values, axis=0) / total
    return total, mean, np.sum(weights * (values - mean) ** 2, axis=0)


def random_effects(values: Array, variances: Array) -> Mean:
    """DerSimonian and Laird's pooled mean, with Knapp and Hartung's SE, but never one below the plain SE."""
    present = np.isfinite(values) & (variances > 0)
    values = np.where(present, values, 0)
    variances = np.where(present, variances, np.inf)
    count = present.sum(axis=0)
    dof = np.where(count > 1, count - 1, np.nan)

    total, _, cochran = _weighted(values, 1 / variances)
    with np.errstate(divide="ignore", invalid="ignore"):
        between = np.maximum((cochran - dof) / (total - np.sum(variances**-2.0, axis=0) / total), 0)
    total, mean, cochran = _weighted(values, 1 / (variances + np.nan_to_num(between)))
    return _with_students_test(count, mean, spread=between, se=np.sqrt(np.maximum(cochran / dof, 1) / total))


def network_pair_edges(membership: Array) -> Array:
    """A mask of the edges that join each pair of networks (pairs × edges), from one of networks × regions."""
    starts, ends = (membership[:, side] for side in np.triu_indices(membership.shape[1], 1))
    pairs = zip(*np.triu_indices(len(membership)))
    return np.array([(starts[a] & ends[b]) | (starts[b] & ends[a]) for a, b in pairs])


def edge_chunks(values: Array) -> list[slice]:
    """Slices of the columns of observations × edges, each small enough for temporaries."""
    width = max(VALUES_AT_ONCE // max(len(values), 1), 1)
    return [slice(start, start + width) for start in range(0, max(values.shape[1], 1), width)]


def network_means(values: Array, membership: Array) -> Array:
    """The mean of the edges within and between networks.

    Parameters
    ----------
    values : array of shape (observations, edges)
    membership : boolean array of shape (networks, regions)

    Returns
    -------
    array of shape (observations, pairs of networks)
        In the order of ``numpy.triu_indices(networks)``, which includes each network with itself.
    """
    pairs = network_pair_edges(membership)
    blocks = [values[rows] for rows in edge_chunks(values.T)]
    return np.vstack([np.column_stack([mean_present(block[:, edges], axis=1) for edges in pairs]) for block in blocks])
