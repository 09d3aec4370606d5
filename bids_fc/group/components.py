"""Connected components above a threshold, and their family-wise p by mass.

Among edges this is the network-based statistic (Zalesky, Fornito and Bullmore 2010, Network-based statistic:
identifying differences in brain networks), and among voxels or vertices the test of cluster mass. Its p speaks of a
component as a whole, and not of any member of it.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bids_fc.core.arrays import Array, indices_by_group

MEMBERS_AT_ONCE = 500_000  # Searching so many takes about 150 MB.


def _connected(starts: Array, ends: Array, nodes: int) -> Array:
    """Each node's component, in the graph that has these links."""
    graph = sparse.coo_array((np.ones(len(starts), dtype=bool), (starts, ends)), shape=(nodes, nodes))
    return np.asarray(csgraph.connected_components(graph, directed=False)[1])


@dataclass(frozen=True)
class SharedRegion:
    """The edges among so many ``regions`` are neighbours where they share one."""

    regions: int

    def components(self, draws: Array, members: Array) -> Array:
        """A number for each of the ``members``, which is the same for those that are connected within a draw."""
        # The draws' graphs are laid side by side, so that one search serves all.
        starts, ends = (side[members] + draws * self.regions for side in np.triu_indices(self.regions, 1))
        return _connected(starts, ends, nodes=(draws.max(initial=0) + 1) * self.regions)[starts]


@dataclass(frozen=True, eq=False)
class Adjacent:
    """Voxels or vertices are neighbours where the square ``adjacency`` has an entry."""

    adjacency: sparse.csr_array

    def components(self, draws: Array, members: Array) -> Array:
        """As for ``SharedRegion``. Only the few members above the threshold are searched."""
        keys = draws * self.adjacency.shape[0] + members
        order = np.argsort(keys)
        starts, beside = self.adjacency[members].nonzero()
        wanted = draws[starts] * self.adjacency.shape[0] + beside
        ends = order[np.searchsorted(keys[order], wanted).clip(max=len(keys) - 1)]
        is_member = keys[ends] == wanted
        return _connected(starts[is_member], ends[is_member], nodes=len(keys))


Neighbours = SharedRegion | Adjacent


@dataclass(frozen=True, eq=False)
class Excesses:
    """What lies over the threshold in some draws: for each value, its draw, its place on the axis and by how much.

    ``are_negative`` marks the effects below zero.
    """

    draws: Array
    members: Array
    amounts: Array
    are_negative: Array

    def of(self, chosen: Array) -> "Excesses":
        return Excesses(*(values[chosen] for values in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Component:
    """``members`` are places on the axis. ``mass`` is the summed excess of √F over its threshold."""

    members: Array
    mass: float
    p: float


def excesses(f: Array, beta: Array | None, threshold: float, members: Array, first_draw: int = 0) -> Excesses:
    """The values of ``f`` (draws × the ``members`` given) over the threshold, with the signs of any ``beta``."""
    draws, columns = np.nonzero(f > min(threshold, float(np.finfo(f.dtype).max)))
    amounts = np.sqrt(f[draws, columns], dtype=float) - np.sqrt(threshold)
    are_negative = np.zeros(len(draws), dtype=bool) if beta is None else beta[draws, columns] < 0
    return Excesses(draws + first_draw, members[columns], amounts, are_negative)


def _joined(parts: list[Excesses]) -> Excesses:
    return Excesses(*map(np.concatenate, zip(*(vars(part).values() for part in parts))))


def _label(found: Excesses, neighbours: Neighbours) -> Array:
    """Each member's component. A cluster has one sign, but a component of edges may have both."""
    layers = 2 * found.draws + found.are_negative if isinstance(neighbours, Adjacent) else found.draws
    return neighbours.components(layers, found.members)


def permutation_p(observed: Array, null: Array) -> Array:
    """The p of each ``observed`` value among the ``null`` draws, with the data counted as one draw."""
    as_large = len(null) - np.searchsorted(np.sort(null), observed - 1e-6 * np.abs(observed))
    return np.where(np.isnan(observed), np.nan, (1 + as_large) / (1 + len(null)))


def standardised_over_draws(statistics: Array) -> Array:
    """The ``statistics`` (the data's and then each draw's, along the first axis) in SDs of them all."""
    spread = statistics.std(axis=0)
    return np.asarray((statistics - statistics.mean(axis=0)) / np.where(spread > 1e-12, spread, np.nan))


def p_over_tests(statistics: Array, nulls: Array) -> Array:
    """Each test's p against the largest of all tests in each draw (Westfall and Young 1993).

    Parameters
    ----------
    statistics : array of shape (tests,)
        On one scale, with NaN for what was not tested.
    nulls : array of shape (draws, tests)
        From the same draws.
    """
    return permutation_p(statistics, np.fmax.reduce(nulls, axis=1, initial=-np.inf))


def heaviest_masses(null: list[Excesses], repeats: Array, neighbours: Neighbours | None) -> Array:
    """The mass of each draw's heaviest component. The mask ``repeats`` (draws,) marks those that stand for the data."""
    heaviest = np.where(repeats, np.inf, 0.0)
    if null and neighbours:
        everything = _joined(null)
        batches = 1 + len(everything.draws) // MEMBERS_AT_ONCE
        for drawn in map(everything.of, indices_by_group(everything.draws % batches)):
            labels = _label(drawn, neighbours)
            np.maximum.at(heaviest, drawn.draws, np.bincount(labels, drawn.amounts, minlength=1)[labels])
    return heaviest


def find_components(observed: list[Excesses], heaviest: Array, neighbours: Neighbours | None) -> tuple[Component, ...]:
    """The observed components, heaviest first, each against the ``heaviest`` of every draw."""
    if not (observed and neighbours):
        return ()
    seen = _joined(observed)
    groups = [rows for rows in indices_by_group(_label(seen, neighbours)) if len(rows)]
    masses = np.array([seen.amounts[rows].sum() for rows in groups])
    components = [
        Component(members=np.sort(seen.members[rows]), mass=float(mass), p=float(p))
        for rows, mass, p in zip(groups, masses, permutation_p(masses, heaviest))
    ]
    return tuple(sorted(components, key=lambda component: -component.mass))
