"""The network-based statistic (Zalesky, Fornito and Bullmore 2010, Network-based statistic: identifying differences in
brain networks). Its p speaks of a connected component as a whole, and not of any edge in it."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bids_fc.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Excesses:
    """The edges over the threshold in a number of graphs: for each, its graph, its number and by how much."""

    graphs: Array
    edges: Array
    amounts: Array


@dataclass(frozen=True, eq=False)
class Component:
    """``edges`` count along the upper triangle, row by row. ``mass`` is the summed excess of √F over its threshold."""

    edges: Array
    mass: float
    p: float


def excesses(f: Array, threshold: float, edges: Array, first_graph: int = 0) -> Excesses:
    """From ``f`` (graphs × the ``edges`` given)."""
    graphs, columns = np.nonzero(f > threshold)
    amounts = np.sqrt(f[graphs, columns], dtype=float) - np.sqrt(threshold)
    return Excesses(graphs=graphs + first_graph, edges=edges[columns], amounts=amounts)


def _label(parts: list[Excesses], regions: int) -> tuple[Excesses, Array]:
    """All parts together, and each edge's component. The graphs are laid side by side, so one search serves all."""
    joined = Excesses(
        graphs=np.concatenate([part.graphs for part in parts]),
        edges=np.concatenate([part.edges for part in parts]),
        amounts=np.concatenate([part.amounts for part in parts]),
    )
    starts, ends = (side[joined.edges] + joined.graphs * regions for side in np.triu_indices(regions, 1))
    nodes = (joined.graphs.max(initial=0) + 1) * regions
    graph = sparse.coo_array((np.ones(len(starts), dtype=bool), (starts, ends)), shape=(nodes, nodes))
    return joined, csgraph.connected_components(graph, directed=False)[1][starts]


def permutation_p(observed: Array, null: Array) -> Array:
    """The p of each ``observed`` value among the ``null`` draws, with the data counted as one draw."""
    as_large = len(null) - np.searchsorted(np.sort(null), observed - 1e-6 * np.abs(observed))
    return np.where(np.isnan(observed), np.nan, (1 + as_large) / (1 + len(null)))


def heaviest_masses(null: list[Excesses], repeats: Array, regions: int) -> Array:
    """The mass of each draw's heaviest component. The mask ``repeats`` (draws,) marks those that stand for the data."""
    heaviest = np.where(repeats, np.inf, 0.0)
    if null:
        drawn, labels = _label(null, regions)
        np.maximum.at(heaviest, drawn.graphs, np.bincount(labels, drawn.amounts, minlength=1)[labels])
    return heaviest


def find_components(observed: list[Excesses], heaviest: Array, regions: int) -> tuple[Component, ...]:
    """The observed components, heaviest first, each against the ``heaviest`` of every draw."""
    if not observed:
        return ()
    seen, labels = _label(observed, regions)
    components = []
    for label in np.unique(labels):
        mass = seen.amounts[labels == label].sum()
        p = permutation_p(np.array(mass), heaviest)
        components.append(Component(edges=np.sort(seen.edges[labels == label]), mass=float(mass), p=float(p)))
    return tuple(sorted(components, key=lambda component: -component.mass))
