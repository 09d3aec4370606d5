"""Measures of a matrix that is thresholded at fixed densities, so that subjects' graphs can be compared.

The definitions are those of Rubinov and Sporns (2010, Complex network measures of brain connectivity).
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from bids_fc.core.arrays import Array
from bids_fc.core.edges import from_pairs
from bids_fc.core.runtime import map_on_blas_threads
from bids_fc.networks.measures import clustering, graph_measures, path_length
from bids_fc.networks.settings import EdgeRule
from bids_fc.networks.thresholds import select_edges

OF_BOTH = (
    "clustering",
    "local_efficiency",
    "betweenness",
    "weighted_strength",
    "weighted_clustering",
    "weighted_efficiency",
    "participation",
)
OF_GRAPH = ("global_efficiency", "transitivity", "modularity", *OF_BOTH, "segregation", "small_worldness")
OF_NODES = ("degree", *OF_BOTH)
MIN_REGIONS = 3  # Clustering needs a triangle.
# The null graphs of a large network hardly differ, so their number falls with its edges.
NULL_EDGES = 4000
MIN_NULLS, MAX_NULLS = 2, 20
# In a round, every edge is offered one swap.
FIRST_ROUNDS = 16
LATER_ROUNDS = 4


def _swap_round(links: Array, ends: Array, rng: np.random.Generator) -> None:
    """Pair all edges, and turn a–b and c–d into a–d and c–b wherever that makes no loop and no double edge."""
    count, pairs = len(links), len(ends) // 2
    ends[:] = ends[rng.permutation(len(ends))]
    is_turned = rng.random(pairs) < 0.5
    ends[:pairs][is_turned] = ends[:pairs][is_turned, ::-1]
    (a, b), (c, d) = ends[:pairs].T, ends[pairs : 2 * pairs].T
    swaps = np.flatnonzero((a != d) & (c != b) & ~links[a, d] & ~links[c, b])
    first, second = np.r_[a[swaps], c[swaps]], np.r_[d[swaps], b[swaps]]
    # Two swaps of one round must not make the same edge.
    keys = np.minimum(first, second) * count + np.maximum(first, second)
    is_alone = (np.bincount(keys, minlength=1)[keys] == 1).reshape(2, -1).all(axis=0)
    swaps = swaps[is_alone]
    ends[swaps, 1], ends[swaps + pairs, 1] = d[swaps], b[swaps]
    links[:] = False
    links[ends[:, 0], ends[:, 1]] = links[ends[:, 1], ends[:, 0]] = True


def null_graphs(adjacency: Array, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """Random graphs with the degrees of a binary one (nodes × nodes).

    They are rewired as by Maslov and Sneppen (2002, Specificity and stability in topology of protein networks).
    """
    links = adjacency > 0
    ends = np.argwhere(np.triu(links))
    for number in range(count):
        for _ in range(LATER_ROUNDS if number else FIRST_ROUNDS):
            _swap_round(links, ends, rng)
        yield links.astype(np.float32)


@dataclass(frozen=True, eq=False, kw_only=True)
class GraphRules:
    """How matrices become graphs, of the regions that the mask ``used`` marks.

    Without ``modules`` for the regions, each graph's own communities are taken.
    """

    names: tuple[str, ...]
    used: Array
    modules: Array | None
    densities: tuple[float, ...]
    connected: bool
    lower_is_stronger: bool

    def among(self, regions: Array) -> "GraphRules":
        modules = None if self.modules is None else self.modules[regions]
        return replace(
            self, names=tuple(self.names[region] for region in regions), used=self.used[regions], modules=modules
        )


@dataclass(frozen=True, eq=False)
class DensityMeasures:
    """Graph measures by name. ``of_graph`` is densities × runs, and ``of_nodes`` densities × runs × regions."""

    of_graph: dict[str, Array]
    of_nodes: dict[str, Array]


def weighted_clustering(weights: Array) -> Array:
    """Onnela et al. (2005): the mean over a node's possible triangles of the geometric mean of their weights."""
    roots, degree = np.cbrt(weights), np.count_nonzero(weights, axis=1)
    return np.asarray(np.sum((roots @ roots) * roots, axis=1) / np.maximum(degree * (degree - 1), 1))


def weighted_efficiency(weights: Array) -> Array:
    """Each node's mean inverse distance to the others, where an edge is as long as one over its weight."""
    lengths = sparse.csr_array(weights)
    lengths.data = 1 / lengths.data
    distances = csgraph.shortest_path(lengths)
    np.fill_diagonal(distances, np.inf)
    return np.asarray(np.sum(1 / distances, axis=1) / (len(weights) - 1))


def participation(weights: Array, modules: Array) -> Array:
    """Guimerà and Amaral (2005): how evenly a node's weight is spread over the modules. A lone node gets zero."""
    to_modules = weights @ (modules[:, None] == np.unique(modules))
    strength = weights.sum(axis=1)
    return np.where(strength > 0, 1 - np.sum(to_modules**2, axis=1) / np.where(strength > 0, strength, 1) ** 2, 0)


def segregation(weights: Array, modules: Array) -> float:
    """Chan et al. (2014): by what share the mean weight between modules falls short of that within them."""
    is_within = (modules[:, None] == modules) & ~np.eye(len(modules), dtype=bool)
    is_between = modules[:, None] != modules
    if not (weights[is_within].any() and is_between.any()):
        return np.nan
    return float(1 - weights[is_between].mean() / weights[is_within].mean())


def small_worldness(links: Array, rng: np.random.Generator) -> float:
    """Humphries and Gurney (2008): clustering over path length, each as a multiple of that in null graphs."""
    count = int(np.clip(NULL_EDGES // max(links.sum() / 2, 1), MIN_NULLS, MAX_NULLS))
    nulls = [(clustering(null).mean(), path_length(null)) for null in null_graphs(links, count, rng)]
    null_clustering, null_length = np.mean(nulls, axis=0)
    if not null_clustering > 0:
        return np.nan
    return float(clustering(links).mean() / null_clustering / (path_length(links) / null_length))


def _at_density(
    estimate: Array, graphs: GraphRules, density: float, seed: int
) -> tuple[dict[str, float], dict[str, Array]]:
    rule = EdgeRule(density=density, connected=graphs.connected)
    adjacency = select_edges(estimate, None, rule, graphs.lower_is_stronger).adjacency
    links = np.nan_to_num(adjacency)
    of_nodes, of_graph = graph_measures(adjacency, estimate, graphs.names)
    strengths = 1 / (1 + np.abs(estimate)) if graphs.lower_is_stronger else estimate.clip(min=0)
    weights = np.where(links > 0, strengths, 0)
    modules = np.nan_to_num(of_nodes["community"]) if graphs.modules is None else graphs.modules
    weighted = {
        "weighted_strength": weights.sum(axis=1),
        "weighted_clustering": weighted_clustering(weights),
        "weighted_efficiency": weighted_efficiency(weights),
        "participation": participation(weights, modules),
    }
    of_graph |= {name: values.mean() for name, values in weighted.items()}
    of_graph["segregation"] = segregation(weights, modules)
    of_graph["small_worldness"] = small_worldness(links.astype(np.float32), np.random.default_rng(seed))
    return of_graph, of_nodes | weighted


def _of_run(edges: Array, graphs: GraphRules, seed: int) -> DensityMeasures:
    """One run's measures at each density. Regions without estimates get NaN, as all do if under three are left."""
    estimate, shape = from_pairs(edges.astype(float), len(graphs.names)), (len(graphs.densities), len(graphs.names))
    found = DensityMeasures(
        of_graph={name: np.full(len(graphs.densities), np.nan) for name in OF_GRAPH},
        of_nodes={name: np.full(shape, np.nan) for name in OF_NODES},
    )
    present = np.flatnonzero(np.isfinite(estimate).any(axis=1) & graphs.used)
    among_present = estimate[np.ix_(present, present)]
    for row, density in enumerate(graphs.densities if len(present) >= MIN_REGIONS else ()):
        of_graph, of_nodes = _at_density(among_present, graphs.among(present), density, seed)
        for name in OF_GRAPH:
            found.of_graph[name][row] = of_graph[name]
        for name in OF_NODES:
            found.of_nodes[name][row, present] = of_nodes[name]
    return found


def measures_at_densities(runs: Iterable[Array], graphs: GraphRules, seed: int) -> DensityMeasures:
    """The graph measures of all ``runs``, each given as its edges, at each density."""
    found = map_on_blas_threads(lambda edges: _of_run(edges, graphs, seed), runs)
    return DensityMeasures(
        of_graph={name: np.stack([run.of_graph[name] for run in found], axis=1) for name in OF_GRAPH},
        of_nodes={name: np.stack([run.of_nodes[name] for run in found], axis=1) for name in OF_NODES},
    )


def mean_over_range(values: Array, densities: Sequence[float]) -> Array:
    """The area under the curve along the first axis, over the width of the range. It is NaN if any value is."""
    if len(densities) == 1:
        return np.asarray(values[0])
    return np.asarray(np.trapezoid(values, densities, axis=0) / (densities[-1] - densities[0]))
