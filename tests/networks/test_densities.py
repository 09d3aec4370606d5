"""Graph measures at common densities, against bctpy and networkx."""

import bct
import networkx as nx
import numpy as np
import pytest
from helpers import edges, matrix, one, table

from bids_fc.group.noise_matching import with_noise
from bids_fc.networks.densities import null_graphs
from bids_fc.networks.measures import clustering

DENSITIES = (0.3, 0.4, 0.6)


def test_each_runs_measures_are_bctpys_and_their_mean_over_the_range_is_tested(cohort):
    cohort.group("--densities", *DENSITIES[::-1], "--model", "group", "--permutations", 99, "--reports", "group")
    folder = cohort.out / "sub-01/ses-1"
    modules = table(one(folder, "*nodeindices.tsv")).network.factorize()[0]
    curves = table(one(cohort.out, "*_densities.tsv"))
    by_density = []
    for density, found in zip(DENSITIES, curves.itertuples()):
        weights = bct.threshold_proportional(matrix(folder).to_numpy().copy(), density).clip(0)
        links = (bct.threshold_proportional(matrix(folder).to_numpy() + 1, density) > 0) * 1.0
        within = (modules[:, None] == modules) & ~np.eye(8, dtype=bool)
        expected = {
            "global_efficiency": bct.efficiency_bin(links),
            "local_efficiency": bct.efficiency_bin(links, local=True).mean(),
            "transitivity": bct.transitivity_bu(links),
            "weighted_strength": bct.strengths_und(weights).mean(),
            "weighted_clustering": bct.clustering_coef_wu(weights).mean(),
            "weighted_efficiency": bct.efficiency_wei(weights),
            "participation": bct.participation_coef(weights, modules).mean(),
            "segregation": 1 - weights[modules[:, None] != modules].mean() / weights[within].mean(),
        }
        assert {name: getattr(found, name) for name in expected} == pytest.approx(expected, abs=1e-6)
        by_density.append(bct.strengths_und(weights))
    strengths = table(one(cohort.out, "*_densitynodes.tsv")).weighted_strength[:8]
    np.testing.assert_allclose(strengths, np.trapezoid(by_density, DENSITIES, axis=0) / 0.3, atol=1e-6)

    areas = curves.groupby(["participant_id", "session"]).weighted_efficiency.agg(np.trapezoid, DENSITIES) / 0.3
    groups = table(cohort.data / "participants.tsv", index_col=0).group
    difference = areas.groupby("participant_id").mean().groupby(groups).mean().diff().iloc[1]
    assert table(one(cohort.out, "*_measures.tsv"), index_col="measure").beta["weighted_efficiency"] == pytest.approx(
        difference, abs=1e-6
    )
    assert len(table(one(cohort.out, "*_nodes.tsv"))) == 8 * 8


def test_null_graphs_keep_the_degrees_and_are_as_random_as_networkxs():
    graph = nx.connected_watts_strogatz_graph(60, 10, 0.1, seed=0)
    links = nx.to_numpy_array(graph)
    nulls = list(null_graphs(links, 30, np.random.default_rng(0)))
    assert all(
        (own.sum(axis=0) == links.sum(axis=0)).all() and (own == own.T).all() and not own.trace() for own in nulls
    )
    theirs = [nx.average_clustering(nx.double_edge_swap(graph, 1500, 10**5, seed=seed)) for seed in range(30)]
    assert np.mean([clustering(own).mean() for own in nulls]) == pytest.approx(np.mean(theirs), abs=0.006)


def test_added_noise_is_that_of_a_shorter_run():
    rng = np.random.default_rng(1)
    truth = 0.4 + 0.6 * np.eye(5)
    sampled = [edges(np.corrcoef(rng.multivariate_normal(np.zeros(5), truth, 43).T)) for _ in range(3000)]
    noised = [with_noise(edges(truth), 1 / 40, rng) for _ in range(3000)]
    np.testing.assert_allclose(np.cov(np.arctanh(noised).T), np.cov(np.arctanh(sampled).T), atol=0.003)
