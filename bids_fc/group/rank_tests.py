"""Kruskal-Wallis and rank-sum tests for each edge (Chen et al., section 5)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import stats

from bids_fc.core.arrays import Array

MIN_GROUP = 2  # One subject shows nothing of a group's spread.
MAX_EXACT = 25  # In larger groups the exact p is slow, and the normal approximation is close to it.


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
