"""Matrices with their sidecars, and a network's files: what the participant and group levels write alike."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bids_fc._version import __version__
from bids_fc.arrays import Array
from bids_fc.dataset.formats import column_rows, json_bytes, matrix_bytes, table_bytes
from bids_fc.dataset.results import OutputSet
from bids_fc.dataset.writing import FORMAT_VERSION
from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.networks.graphs import build_graph, graphml_bytes
from bids_fc.networks.measures import graph_measures
from bids_fc.networks.thresholds import EdgeRule, Network
from bids_fc.settings import Settings

Files = dict[Path, bytes]
PROVENANCE = {"Software": f"bids_fc {__version__}", "FormatVersion": FORMAT_VERSION}


def edge_rule(settings: Settings) -> EdgeRule:
    return EdgeRule(settings.correction, settings.alpha, settings.density, settings.connected)


def matrix_files(
    outputs: OutputSet, stat: str, names: Sequence[str], values: Array, description: str, metadata: Mapping[str, Any]
) -> Files:
    """The sidecar, then the matrix."""
    sidecar = {
        "Description": description,
        "RelationshipMeasure": ESTIMATORS[str(outputs.measure)].title,
        "Directed": False,
        "Weighted": stat != "adjacency",
        "ValidDiagonal": False,
        "StorageFormat": "Full",
    }
    return {
        outputs.path("relmat.json", stat=stat): json_bytes(sidecar | PROVENANCE | dict(metadata)),
        outputs.path("relmat.tsv", stat=stat): matrix_bytes(names, values),
    }


def network_files(
    outputs: OutputSet,
    network: Network,
    nodes: Mapping[str, Array],
    edges: Mapping[str, Array | None],
    own_columns: Mapping[str, Array],
    metadata: Mapping[str, Any],
) -> Files:
    """``edges`` holds the matrices that become edge attributes, ``weight`` among them."""
    names = nodes["name"].tolist()
    measures, summary = graph_measures(network.adjacency, np.asarray(edges["weight"]), names)
    files = matrix_files(
        outputs, "adjacency", names, network.adjacency, f"The network: {network.description}", metadata
    )
    if network.q is not None:
        files |= matrix_files(outputs, "q", names, network.q, "p, adjusted over all edges", metadata)
    attributes = {key: nodes[key] for key in ("name", "network", "x", "y", "z")} | {"index": nodes["index"].astype(int)}
    graph = build_graph(network.adjacency, attributes, {**edges, "q": network.q})
    table = {"index": nodes["index"], "name": nodes["name"]} | measures | dict(own_columns)
    return files | {
        outputs.path("graph.graphml"): graphml_bytes(graph),
        outputs.path("nodemetrics.tsv"): table_bytes(column_rows(table)),
        outputs.path("graphmetrics.tsv"): table_bytes([summary]),
    }
