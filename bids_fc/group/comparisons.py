"""Differences between independent groups, by rank tests."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from bids_fc.core.arrays import Array, mean_present
from bids_fc.core.multiplicity import adjust
from bids_fc.core.scales import Scale
from bids_fc.group.rank_tests import kruskal_wallis, rank_sum
from bids_fc.group.summaries import by_edge_chunks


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
