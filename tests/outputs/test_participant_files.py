"""The values in each kind of file of a run, against computations from the input."""

import networkx as nx
import nibabel as nib
import numpy as np
import pytest
from helpers import Study, edges, matrix, one, sidecar, table
from scipy import stats

from bids_fc import Region, estimate
from bids_fc.estimators.result import STATUSES
from bids_fc.outputs.participant import _status_warnings


@pytest.fixture(scope="module")
def run(one_run, tmp_path_factory):
    study = Study(one_run.data, tmp_path_factory.mktemp("run"))
    study.run(
        "--confounds",
        "none",
        "--high-pass",
        0,
        "--estimators",
        "ca",
        "joint",
        "--split-half",
        "--correction",
        "bh",
        "--alpha",
        1e-6,
    )
    return study


@pytest.fixture(scope="module")
def regions(run):
    image, labels = nib.load(run.bold), nib.load(run.atlas).get_fdata()
    masks = [labels == label for label in range(1, 9)]
    return [
        Region(image.get_fdata()[mask], nib.affines.apply_affine(image.affine, np.argwhere(mask))) for mask in masks
    ]


@pytest.mark.parametrize("method, options", [("ca", {}), ("joint", {"max_frequency": 0.15})])
def test_each_matrix_holds_its_own_statistic(run, regions, method, options):
    result = estimate(
        regions, method, times=2.0 * np.arange(120), basis=np.linalg.svd(np.ones((120, 1)))[0][:, 1:], **options
    )
    expected = {
        "estimate": result.estimate,
        "se": result.se,
        "cilower": result.ci_lower,
        "ciupper": result.ci_upper,
        "p": result.p,
    }
    for stat, values in expected.items():
        np.testing.assert_allclose(edges(matrix(run.out, method, stat)), edges(values), atol=1e-4, err_msg=stat)
    assert [list(STATUSES)[code] for code in edges(matrix(run.out, method, "status"))] == list(edges(result.status))
    for column, values in result.nodes.items():
        assert list(table(one(run.out, f"*{method}_nodemetrics.tsv"))[column]) == pytest.approx(list(values), abs=1e-4)


def test_q_is_adjusted_p_and_decides_the_network(run):
    p, q, adjacency = (edges(matrix(run.out, "ca", stat)) for stat in ("p", "q", "adjacency"))
    np.testing.assert_allclose(q, stats.false_discovery_control(p), rtol=1e-6)
    assert list(adjacency) == list(q <= 1e-6) and 0 < adjacency.sum() < 28


def test_halves_are_those_of_the_series(run):
    series = table(one(run.out, "*timeseries.tsv"))
    for stat, half in (("firsthalf", series[:60]), ("secondhalf", series[60:])):
        np.testing.assert_allclose(matrix(run.out, "ca", stat), half.corr(), atol=1e-6)


def test_the_node_table_describes_the_voxels(run, regions):
    nodes = table(one(run.out, "*nodeindices.tsv"))
    assert nodes[["index", "name", "network"]].equals(table(one(run.data / "atlas", "*.tsv")))
    assert list(nodes.voxels) == [len(region.series) for region in regions]
    np.testing.assert_allclose(nodes[["x", "y", "z"]], [region.coords.mean(axis=0) for region in regions], atol=1e-3)
    np.testing.assert_allclose(
        nodes.intra_correlation, [edges(np.corrcoef(r.series)).mean() for r in regions], atol=1e-6
    )


def test_the_graph_holds_the_matrices_and_the_places(run):
    graph, nodes = nx.read_graphml(one(run.out, "*ca_graph.graphml")), table(one(run.out, "*nodeindices.tsv"))
    adjacency = matrix(run.out, "ca", "adjacency")
    for key, stat in {
        "weight": "estimate",
        "se": "se",
        "ci_lower": "cilower",
        "ci_upper": "ciupper",
        "p": "p",
        "q": "q",
    }.items():
        np.testing.assert_array_equal(
            edges(nx.to_numpy_array(graph, weight=key)), edges(matrix(run.out, "ca", stat) * adjacency)
        )
    for key in ("index", "network", "x", "y", "z"):
        assert list(nx.get_node_attributes(graph, key).values()) == list(nodes[key])


def test_graph_measures_are_networkxs(run):
    graph = nx.read_graphml(one(run.out, "*ca_graph.graphml"))
    of_nodes, of_graph = (table(one(run.out, f"*ca_{kind}metrics.tsv")) for kind in ("node", "graph"))
    np.testing.assert_allclose(of_nodes.betweenness, list(nx.betweenness_centrality(graph).values()), atol=1e-8)
    expected = 8, len(graph.edges), nx.average_clustering(graph), of_nodes.betweenness.mean()
    np.testing.assert_allclose(of_graph.loc[0, ["nodes", "edges", "clustering", "betweenness"]], expected, atol=1e-8)


def test_the_sidecar_describes_the_run(run):
    described, displacement = sidecar(run.out, "timeseries"), table(run.confounds).framewise_displacement
    fields = "Volumes", "DegreesOfFreedom", "SamplingFrequency", "StartTime", "MeanFramewiseDisplacement"
    assert [described[field] for field in fields] == pytest.approx([120, 119, 0.5, 0, displacement.mean()])
    assert sidecar(run.out, "ca_stat-estimate_relmat")["Statuses"] == {"ok": 28}


@pytest.mark.parametrize(
    ("counts", "warned"),
    [
        ({"ok": 95, "boundary": 5}, []),
        ({"ok": 94, "boundary": 6, "no_data": 100}, ["6 of 100 edges are 'boundary'"]),
        ({"ok": 99, "not_converged": 1}, ["1 of 100 edges are 'not_converged'"]),
    ],
)
def test_a_usual_status_is_warned_of_only_when_it_is_frequent(counts, warned):
    assert [warning.split(".")[0] for warning in _status_warnings(counts)] == warned
