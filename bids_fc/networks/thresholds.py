"""From a matrix to a network."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from bids_fc.arrays import Array
from bids_fc.estimators.multiplicity import adjust
from bids_fc.estimators.result import from_pairs, upper_pairs

DEFAULT_DENSITY = 0.2


@dataclass(frozen=True)
class EdgeRule:
    correction: str = "by"
    alpha: float = 0.05
    density: float | None = None
    connected: bool = False


@dataclass(frozen=True, eq=False)
class Network:
    adjacency: Array  # 1, 0, or NaN where there is no estimate
    q: Array | None
    description: str


def strength_order(values: Array, lower_is_stronger: bool) -> Array:
    """Positions of the finite values, strongest first. Negative correlations are the weakest."""
    order = np.argsort(values if lower_is_stronger else -values, kind="stable")
    return order[: np.isfinite(values).sum()]


def select_edges(estimate: Array, p: Array | None, rule: EdgeRule, lower_is_stronger: bool = False) -> Network:
    """By significance, edges of either sign are kept. By density, the highest values are."""
    count, values = len(estimate), upper_pairs(estimate)
    order, chosen = strength_order(values, lower_is_stronger), np.zeros(len(values), dtype=bool)
    q = None if p is None else adjust(upper_pairs(p), rule.correction)
    if rule.connected:
        ranks = np.zeros(len(values))
        ranks[order] = np.arange(1, len(order) + 1)
        tree = minimum_spanning_tree(from_pairs(ranks, count, 0)).toarray()
        chosen = upper_pairs(tree + tree.T) > 0
    if q is not None and rule.density is None:
        chosen |= q <= rule.alpha
        name = {"by": "Benjamini-Yekutieli", "bh": "Benjamini-Hochberg", "bonferroni": "Bonferroni"}[rule.correction]
        description = f"edges of either sign that were significant at {rule.alpha:g} after {name} correction"
    else:
        density = rule.density or DEFAULT_DENSITY
        # The tree's edges count towards the density.
        chosen[order[~chosen[order]][: max(round(density * len(order)) - chosen.sum(), 0)]] = True
        description = f"the {100 * density:g}% of edges with the {'lowest' if lower_is_stronger else 'highest'} values"
    adjacency = from_pairs(np.where(np.isfinite(values), chosen, np.nan), count, 0)
    np.fill_diagonal(adjacency, np.where(np.isfinite(estimate).any(axis=1), 0, np.nan))
    description += ", with a spanning tree of the strongest edges" if rule.connected else ""
    return Network(adjacency, None if q is None else from_pairs(q, count), description)
