"""From a matrix to a network: the edges that a rule keeps, with their graph measures."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import minimum_spanning_tree

from bids_fc.core.arrays import Array
from bids_fc.core.edges import from_pairs, upper_pairs
from bids_fc.core.multiplicity import adjust
from bids_fc.networks.measures import graph_measures
from bids_fc.networks.settings import CORRECTION_NAMES, EdgeRule

DEFAULT_DENSITY = 0.2  # Sparser graphs fall apart more often, and denser ones hold more weak edges.
# Below the first density most regions of a usual atlas stand alone, and above the second nearly all are neighbours.
NEARLY_EMPTY, NEARLY_COMPLETE = 0.01, 0.9


@dataclass(frozen=True, eq=False)
class ChosenEdges:
    adjacency: Array  # 1, 0, or NaN where there is no estimate
    q: Array | None
    description: str


def strength_order(values: Array, lower_is_stronger: bool) -> Array:
    """Positions of the finite values, strongest first. Negative correlations are the weakest."""
    order = np.argsort(values if lower_is_stronger else -values, kind="stable")
    return order[: np.isfinite(values).sum()]


def _spanning_tree(order: Array, edges: int, count: int) -> Array:
    """A mask of the edges in the tree that prefers those early in ``order``."""
    ranks = np.zeros(edges)
    ranks[order] = np.arange(1, len(order) + 1)
    tree = minimum_spanning_tree(from_pairs(ranks, count, 0)).toarray()
    return upper_pairs(tree + tree.T) > 0


def select_edges(estimate: Array, p: Array | None, rule: EdgeRule, lower_is_stronger: bool = False) -> ChosenEdges:
    """The edges that a ``rule`` keeps: the significant ones of either sign, or the highest up to a density."""
    count = len(estimate)
    values = upper_pairs(estimate)
    order = strength_order(values, lower_is_stronger)
    q = None if p is None else adjust(upper_pairs(p), rule.correction)
    chosen = _spanning_tree(order, len(values), count) if rule.connected else np.zeros(len(values), dtype=bool)

    if q is not None and rule.density is None:
        chosen |= q <= rule.alpha
        correction = CORRECTION_NAMES[rule.correction]
        description = f"edges of either sign that were significant at {rule.alpha:g} after {correction} correction"
    else:
        density = rule.density or DEFAULT_DENSITY
        # The tree's edges count towards the density.
        still_wanted = max(round(density * len(order)) - chosen.sum(), 0)
        candidates = order[~chosen[order]]
        chosen[candidates[:still_wanted]] = True
        description = f"the {100 * density:g}% of edges with the {'lowest' if lower_is_stronger else 'highest'} values"
    if rule.connected:
        description += ", with a spanning tree of the strongest edges"

    adjacency = from_pairs(np.where(np.isfinite(values), chosen, np.nan), count, 0)
    np.fill_diagonal(adjacency, np.where(np.isfinite(estimate).any(axis=1), 0, np.nan))
    return ChosenEdges(adjacency, q=None if q is None else from_pairs(q, count), description=description)


@dataclass(frozen=True, eq=False)
class Network:
    """The edges that a rule keeps.

    Attributes
    ----------
    adjacency : array of shape (regions, regions)
        One, zero, or NaN where there is no estimate.
    q : array of the same shape, or None without a test
    description : str
        The rule in words.
    node_measures : dict of arrays of shape (regions,)
    graph_measures : dict of float
    """

    rule: EdgeRule
    adjacency: Array
    q: Array | None
    description: str
    node_measures: dict[str, Array]
    graph_measures: dict[str, float]

    @property
    def is_by_significance(self) -> bool:
        return self.q is not None and self.rule.density is None


def build_network(
    estimate: Array, p: Array | None, names: Sequence[str], rule: EdgeRule, lower_is_stronger: bool
) -> Network:
    """The network of an ``estimate`` and its ``p`` (both regions × regions)."""
    chosen = select_edges(estimate, p, rule, lower_is_stronger)
    of_nodes, of_graph = graph_measures(chosen.adjacency, estimate, names)
    return Network(rule, chosen.adjacency, chosen.q, chosen.description, of_nodes, of_graph)


def is_uninformative(density: Array) -> Array:
    """Whether a network of this ``density`` is so sparse or so full that its measures say nothing about its shape."""
    return (density < NEARLY_EMPTY) | (density > NEARLY_COMPLETE)


def density_warnings(network: Network, whose: str = "The network") -> list[str]:
    """The warning about a network of significant edges, if it is uninformative. Two regions are no graph anyway."""
    density = network.graph_measures["density"]
    if not network.is_by_significance or len(network.adjacency) < 3 or not is_uninformative(np.array(density)):
        return []
    state = f"has {density:.1%} of all edges"
    return [
        f"{whose} {state}, so its graph measures are not informative. For a fixed share of edges, add --density 0.2."
    ]
