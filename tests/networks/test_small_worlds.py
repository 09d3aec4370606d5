"""Small-worldness and the other measures at densities, for graphs in memory, against bctpy and networkx."""

import bct
import networkx as nx
import numpy as np
import pytest
from helpers import edges

from bids_fc.networks.densities import (
    GraphRules,
    mean_over_range,
    measures_at_densities,
    null_graphs,
    segregation,
    small_worldness,
)


def clustering_and_length(links):
    length = bct.charpath(bct.distance_bin(links), include_infinite=False)[0]
    return np.array([bct.clustering_coef_bu(links).mean(), length])


def sigma(links, nulls):
    gamma, lambda_ = clustering_and_length(links) / np.mean(list(map(clustering_and_length, nulls)), axis=0)
    return gamma / lambda_


@pytest.mark.parametrize(("nodes", "degree", "nulls"), [(30, 6, 20), (50, 16, 10), (90, 50, 2)])
def test_small_worldness_is_humphries_ratio_over_fewer_nulls_for_more_edges(nodes, degree, nulls):
    links = nx.to_numpy_array(nx.watts_strogatz_graph(nodes, degree, 0.1, seed=0))
    expected = sigma(links, null_graphs(links, nulls, np.random.default_rng(0)))
    assert small_worldness(links, np.random.default_rng(0)) == pytest.approx(expected, rel=1e-5)


def test_a_random_graph_has_a_small_worldness_of_one_and_a_star_has_none():
    rng = np.random.default_rng(0)
    assert small_worldness(nx.to_numpy_array(nx.gnm_random_graph(60, 600, seed=0)), rng) == pytest.approx(1, abs=0.05)
    assert np.isnan(small_worldness(nx.to_numpy_array(nx.star_graph(6)), rng))


@pytest.mark.parametrize("lower_is_stronger", [False, True])
def test_each_measure_is_that_of_the_regions_that_are_used_and_have_estimates(lower_is_stronger):
    values = np.triu(np.random.default_rng(1).uniform(0.1, 0.9, (14, 14)), 1)
    values += values.T
    values[0] = values[:, 0] = np.nan
    modules, names = np.arange(14) % 3, tuple("abcdefghijklmn")
    rules = GraphRules(
        names=names,
        used=np.arange(14) != 1,
        modules=modules,
        densities=(0.5,),
        connected=False,
        lower_is_stronger=lower_is_stronger,
    )
    found = measures_at_densities([edges(values)], rules, seed=3)
    weights = bct.threshold_proportional(1 / (1 + values[2:, 2:]) if lower_is_stronger else values[2:, 2:], 0.5)
    links = 1.0 * (weights > 0)
    of_nodes = {
        "degree": links.sum(axis=0),
        "clustering": bct.clustering_coef_bu(links),
        "betweenness": bct.betweenness_bin(links) / (11 * 10),
        "weighted_strength": bct.strengths_und(weights),
        "weighted_clustering": bct.clustering_coef_wu(weights),
        "participation": bct.participation_coef(weights, modules[2:]),
    }
    for name, expected in of_nodes.items():
        np.testing.assert_allclose(found.of_nodes[name][0, 0], np.r_[np.nan, np.nan, expected], err_msg=name)
        assert name == "degree" or found.of_graph[name][0, 0] == pytest.approx(expected.mean())
    expected = sigma(links, null_graphs(links, 20, np.random.default_rng(3)))
    assert found.of_graph["small_worldness"][0, 0] == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(("used", "strength"), [(3, 1.0), (2, np.nan)])
def test_a_graph_needs_three_regions(used, strength):
    rules = GraphRules(
        names=tuple("abcd"),
        used=np.arange(4) < used,
        modules=None,
        densities=(1.0,),
        connected=False,
        lower_is_stronger=False,
    )
    found = measures_at_densities([np.full(6, 0.5)], rules, seed=0)
    np.testing.assert_allclose(found.of_graph["weighted_strength"], [[strength]])


def test_segregation_needs_weight_within_modules_and_a_second_module():
    weights = 1 - np.eye(4)
    assert segregation(weights, np.array([0, 0, 1, 1])) == 0
    assert np.isnan([segregation(weights, np.zeros(4)), segregation(weights, np.arange(4))]).all()


def test_the_mean_over_one_density_is_its_value():
    assert mean_over_range(np.array([[3.0, 4.0]]), [0.2]).tolist() == [3, 4]


def test_a_triangle_that_no_null_graph_has_gives_no_infinite_small_worldness():
    graph = nx.disjoint_union_all([nx.complete_graph(3), *[nx.path_graph(2)] * 30])
    assert np.isnan(small_worldness(nx.to_numpy_array(graph), np.random.default_rng(0)))
