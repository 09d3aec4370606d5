import networkx as nx
import numpy as np
import pytest
from helpers import edges
from scipy import stats

from bids_fc.core.edges import from_pairs
from bids_fc.core.multiplicity import adjust
from bids_fc.networks.measures import graph_measures
from bids_fc.networks.settings import EdgeRule
from bids_fc.networks.thresholds import select_edges


@pytest.mark.parametrize("method", ["by", "bh", "bonferroni"])
def test_adjustment_equals_scipys(method):
    p = np.random.default_rng(0).random(200) ** 6
    expected = np.minimum(200 * p, 1) if method == "bonferroni" else stats.false_discovery_control(p, method=method)
    np.testing.assert_allclose(adjust(np.r_[np.nan, p], method), np.r_[np.nan, expected])


@pytest.mark.parametrize("density", [0.04, 0.15, 0.7])
def test_measures_equal_networkx(density):
    graph = nx.gnp_random_graph(40, density, seed=1)
    adjacency, weights = nx.to_numpy_array(graph), from_pairs(np.random.default_rng(1).uniform(-1, 1, 780), 40)
    padded = [np.pad(values, (0, 1), constant_values=np.nan) for values in (adjacency, weights)]
    nodes, summary = graph_measures(*padded, [f"n{i}" for i in range(41)])
    for key, expected in (
        ("betweenness", nx.betweenness_centrality(graph)),
        ("clustering", nx.clustering(graph)),
        ("degree", dict(graph.degree)),
    ):
        np.testing.assert_allclose(nodes[key], [*expected.values(), np.nan], atol=1e-12)
    assert nodes["strength"][3] == pytest.approx(np.mean([weights[3, other] for other in graph[3]]))
    communities = [set(np.flatnonzero(nodes["community"] == number)) for number in set(nodes["community"][:40])]
    assert summary["modularity"] == pytest.approx(nx.community.modularity(graph, communities))
    for key in ("transitivity", "global_efficiency", "local_efficiency", "density"):
        assert summary[key] == pytest.approx(getattr(nx, key)(graph))


def test_significance_keeps_both_signs_and_density_the_highest():
    estimate, p = (
        from_pairs(np.array([0.5, -0.9, 0.1, 0.3, np.nan, 0.2]), 4, 1),
        from_pairs(np.array([1e-4, 1e-9, 0.6, 0.04, np.nan, 0.3]), 4),
    )
    np.testing.assert_array_equal(edges(select_edges(estimate, p, EdgeRule()).adjacency), [1, 1, 0, 0, np.nan, 0])
    np.testing.assert_array_equal(
        edges(select_edges(estimate, p, EdgeRule(density=0.4)).adjacency), [1, 0, 0, 1, np.nan, 0]
    )
    np.testing.assert_array_equal(
        edges(select_edges(estimate, None, EdgeRule(), True).adjacency), [0, 1, 0, 0, np.nan, 0]
    )


def test_the_spanning_tree_is_networkxs_and_counts_towards_the_density():
    estimate = from_pairs(np.random.default_rng(2).uniform(-1, 1, 435), 30, 0)
    adjacency = select_edges(estimate, None, EdgeRule(density=0.08, connected=True)).adjacency
    assert all(adjacency[edge] for edge in nx.maximum_spanning_tree(nx.from_numpy_array(estimate)).edges)
    assert edges(adjacency).sum() == 35


def test_a_tree_that_exceeds_the_density_gets_no_further_edge():
    estimate = from_pairs(np.random.default_rng(3).random(45), 10, 1.0)
    assert edges(select_edges(estimate, None, EdgeRule(density=0.1, connected=True)).adjacency).sum() == 9
