"""Differences between independent groups, by Kruskal-Wallis and rank-sum tests (Chen et al., section 5)."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import stats

from bids_fc.core.arrays import Array, mean_present
from bids_fc.core.multiplicity import adjust
from bids_fc.core.scales import Scale
from bids_fc.group.summaries import by_edge_chunks

MIN_GROUP = 2  # One subject shows nothing of a group's spread.
MAX_EXACT = 25  # In larger groups the exact p is slow, and the normal approximation is close to it.


@dataclass(frozen=True, eq=False)
class PairComparison:
    """The tests of two groups. ``difference`` is first less second, and ``q`` is adjusted over edges and pairs.

    The last two fields are the test of the subjects' mean absolute connectivity, before and after Bonferroni.
    """

    first: str
    second: str
    difference: Array
    p: Array
    q: Array
    absolute_p: float
    absolute_p_adjusted: float


@dataclass(frozen=True, eq=False)
class Comparison:
    """The tests of all groups. Arrays have one value for each edge, and ``means`` are on the estimate's own scale."""

    means: dict[str, Array]
    h: Array
    p: Array
    q: Array
    pairs: tuple[PairComparison, ...]
    absolute_p: float


@dataclass(frozen=True, eq=False)
class KruskalWallis:
    h: Array
    p: Array


def _complete_sets(groups: list[Array]) -> Iterator[tuple[Array, list[Array], bool]]:
    """Edges with the same numbers of subjects, their samples without NaN, and whether they have ties.

    Rank tests do not care who gave which value, so SciPy can take each such set in one call.
    """
    steps = np.diff(np.sort(np.vstack(groups), axis=0), axis=0)
    varies = np.any(steps > 0, axis=0)
    has_ties = np.any(steps == 0, axis=0)
    counts = [np.isfinite(group).sum(axis=0) for group in groups]
    kinds = np.column_stack([*counts, has_ties])
    # Sorting moves the missing values to the end of each column.
    ordered = [np.sort(group, axis=0) for group in groups]
    for kind in np.unique(kinds, axis=0):
        edges = np.flatnonzero(np.all(kinds == kind, axis=1) & varies)
        samples = [group[:count, edges] for group, count in zip(ordered, kind[:-1]) if count >= MIN_GROUP]
        if len(edges) and len(samples) > 1:
            yield edges, samples, bool(kind[-1])


def kruskal_wallis(groups: list[Array]) -> KruskalWallis:
    """Each edge's test of ``groups`` (subjects × edges). At an edge, a group of under two subjects is left out."""
    h, p = np.full((2, groups[0].shape[1]), np.nan)
    for edges, samples, _ in _complete_sets(groups):
        with np.errstate(invalid="ignore", divide="ignore"):
            h[edges], p[edges] = stats.kruskal(*samples, axis=0)
    return KruskalWallis(h=h, p=p)


def rank_sum(first: Array, second: Array) -> Array:
    """The two-sided p of each edge: exact for small samples without ties, else from the normal approximation."""
    p = np.full(first.shape[1], np.nan)
    for edges, samples, ties in _complete_sets([first, second]):
        method = "exact" if not ties and max(map(len, samples)) <= MAX_EXACT else "asymptotic"
        p[edges] = stats.mannwhitneyu(*samples, axis=0, method=method).pvalue
    return p


def _rank_sum_p(values: Array, first: Array, second: Array) -> Array:
    return by_edge_chunks(lambda chunk: rank_sum(chunk[first], chunk[second]), values)


def compare_groups(values: Array, groups: Mapping[str, Array], scale: Scale, correction: str) -> Comparison:
    """Compare ``values`` (subjects × edges, on the working scale). ``groups`` holds a mask of rows for each name."""
    masks = list(groups.values())
    overall = by_edge_chunks(lambda chunk: kruskal_wallis([chunk[rows] for rows in masks]), values)
    means = {name: scale.from_working(mean_present(values[rows])) for name, rows in groups.items()}

    names = list(combinations(groups, 2))
    p = np.array([_rank_sum_p(values, groups[a], groups[b]) for a, b in names])
    q = adjust(p.ravel(), correction).reshape(p.shape)

    absolute = np.array([[mean_present(np.abs(scale.from_working(row)))] for row in values])
    absolute_p = np.concatenate([rank_sum(absolute[groups[a]], absolute[groups[b]]) for a, b in names])
    absolute_adjusted = adjust(absolute_p, "bonferroni")
    pairs = [
        PairComparison(
            first=first,
            second=second,
            difference=means[first] - means[second],
            p=p[row],
            q=q[row],
            absolute_p=float(absolute_p[row]),
            absolute_p_adjusted=float(absolute_adjusted[row]),
        )
        for row, (first, second) in enumerate(names)
    ]
    return Comparison(
        means=means,
        h=overall.h,
        p=overall.p,
        q=adjust(overall.p, correction),
        pairs=tuple(pairs),
        absolute_p=float(kruskal_wallis([absolute[rows] for rows in masks]).p[0]),
    )
