"""Measures of the binary graph. They equal networkx's, but path counts come from matrix products, which at
400 nodes takes a fraction of a second where its Python loops take minutes."""

from collections.abc import Sequence
from itertools import pairwise

import networkx as nx
import numpy as np

from bids_fc.core.arrays import Array


def _path_layers(adjacency: Array) -> list[Array]:
    """For each length from zero, the number of shortest paths of that length between each two nodes."""
    layers, reached = [np.eye(len(adjacency), dtype=adjacency.dtype)], np.eye(len(adjacency), dtype=bool)
    while not reached.all():
        layer = (adjacency if len(layers) == 1 else layers[-1] @ adjacency) * ~reached
        if not layer.any():
            break
        layers.append(layer)
        reached |= layer > 0
    return layers


def _pairs_by_distance(adjacency: Array) -> list[int]:
    """How many ordered pairs of nodes lie one, two and more steps apart."""
    reach = adjacency + np.eye(len(adjacency), dtype=adjacency.dtype)
    step, reached = reach, [len(adjacency), int(np.count_nonzero(reach))]
    while reached[-2] < reached[-1] < reach.size:
        reach = np.minimum(reach @ step, 1)
        reached.append(int(np.count_nonzero(reach)))
    return [farther - nearer for nearer, farther in pairwise(reached)]


def efficiency(adjacency: Array) -> float:
    """The mean inverse path length (Latora and Marchiori 2001)."""
    count = len(adjacency)
    inverse = sum(pairs / length for length, pairs in enumerate(_pairs_by_distance(adjacency), start=1))
    return float(inverse / (count * (count - 1))) if count > 1 else 0.0


def path_length(adjacency: Array) -> float:
    """The mean length of the shortest paths, over the pairs of nodes that are connected at all."""
    pairs = _pairs_by_distance(adjacency)
    return float(np.average(range(1, len(pairs) + 1), weights=pairs)) if any(pairs) else np.nan


def clustering(adjacency: Array) -> Array:
    degree = adjacency.sum(axis=1)
    return np.asarray(np.sum((adjacency @ adjacency) * adjacency, axis=1) / np.maximum(degree * (degree - 1), 1))


def betweenness(adjacency: Array) -> Array:
    """Each node's normalised betweenness centrality, by Brandes' accumulation for all sources at once."""
    count, layers = len(adjacency), _path_layers(adjacency)
    dependency = np.zeros_like(adjacency)
    for farther, nearer in zip(layers[:1:-1], layers[-2:0:-1]):
        share = np.divide(1 + dependency, farther, out=np.zeros_like(dependency), where=farther > 0)
        dependency += nearer * (share @ adjacency)
    return dependency.sum(axis=0) / max((count - 1) * (count - 2), 1)


def _communities(adjacency: Array, names: Sequence[str]) -> tuple[Array, float]:
    """Louvain's partition and its modularity. Nodes go in by name, so that the atlas's numbering does not matter."""
    if not adjacency.any():
        return np.full(len(names), np.nan), float("nan")
    order = np.argsort(names)
    graph = nx.empty_graph(len(names))
    graph.add_edges_from(np.argwhere(np.triu(adjacency[np.ix_(order, order)])).tolist())
    membership = np.empty(len(names))
    for number, members in enumerate(sorted(nx.community.louvain_communities(graph, seed=0), key=min), start=1):
        membership[order[list(members)]] = number
    degree = adjacency.sum(axis=1)
    excess = adjacency - np.outer(degree, degree) / degree.sum()
    return membership, round(float(excess[membership[:, None] == membership].sum() / degree.sum()), 12) + 0.0


def graph_measures(
    adjacency: Array, estimate: Array, names: Sequence[str]
) -> tuple[dict[str, Array], dict[str, float]]:
    """Measures of each node and of the graph. Regions with no estimate are not part of the graph, and get NaN.

    Degree and strength are those of Zhang et al., section 4: strength is the mean estimate over a node's edges.
    """
    present = np.flatnonzero(np.isfinite(adjacency).sum(axis=1) > 1)
    links = np.nan_to_num(adjacency[np.ix_(present, present)])
    degree = links.sum(axis=1)
    triples = degree * (degree - 1)
    compact = links.astype(np.float32)
    community, modularity = _communities(links, [names[i] for i in present.tolist()])
    weights = np.where(links > 0, estimate[np.ix_(present, present)], 0)
    measures = {
        "degree": degree,
        "strength": weights.sum(axis=1) / np.where(degree > 0, degree, np.nan),
        "betweenness": betweenness(links),
        "clustering": clustering(links),
        "local_efficiency": np.array(
            [efficiency(compact[neighbours].take(neighbours, axis=1)) for neighbours in map(np.flatnonzero, links)]
        ),
        "community": community,
    }
    nodes = {key: np.full(len(names), np.nan) for key in measures}
    for key, values in measures.items():
        nodes[key][present] = values
    possible = np.isfinite(adjacency).sum() - np.isfinite(np.diag(adjacency)).sum()
    means = {
        key: measures[key].sum() / max(len(present), 1) for key in ("local_efficiency", "clustering", "betweenness")
    }
    summary = {
        "density": degree.sum() / max(possible, 1),
        "transitivity": measures["clustering"] @ triples / max(triples.sum(), 1),
        "global_efficiency": efficiency(compact),
        **means,
        "modularity": modularity,
    }
    counts = {"nodes": len(present), "edges": degree.sum() / 2}
    return nodes, counts | (summary if len(present) else dict.fromkeys(summary, float("nan")))
