"""Matrices with their sidecars, and a network's files: what the participant and group levels write alike."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict

from bids_fc.core.arrays import Array
from bids_fc.core.edges import Nodes
from bids_fc.networks.thresholds import Network
from bids_fc.outputs.formats import Columns, columns_bytes, matrix_bytes, table_bytes
from bids_fc.outputs.graphml import graphml_bytes
from bids_fc.outputs.sets import OutputSet
from bids_fc.outputs.writing import Files, sidecar_bytes
from bids_fc.types import Json

# A matrix whose stat starts so has networks as its nodes, which no file describes.
OF_NETWORKS = "networks"


def matrix_sidecar(outputs: OutputSet, stat: str, description: str, metadata: Json) -> bytes:
    sidecar = {
        "Description": description,
        "RelationshipMeasure": outputs.estimator.title,
        "Directed": False,
        "Weighted": stat != "adjacency",
        "ValidDiagonal": False,
        "StorageFormat": "Full",
    }
    if not stat.startswith(OF_NETWORKS):
        sidecar["NodeFiles"] = [outputs.nodes_uri]
    return sidecar_bytes(sidecar | metadata)


def matrix_files(
    outputs: OutputSet, stat: str, names: Sequence[str], values: Array, description: str, metadata: Json
) -> Files:
    """The sidecar, and then the matrix."""
    return {
        outputs.path("relmat.json", stat=stat): matrix_sidecar(outputs, stat, description, metadata),
        outputs.path("relmat.tsv", stat=stat): matrix_bytes(names, values),
    }


def nodes_bytes(nodes: Nodes) -> bytes:
    return columns_bytes(
        {
            "index": nodes.indices,
            "name": nodes.names,
            "network": nodes.networks,
            "voxels": nodes.voxels,
            "coverage": nodes.coverage,
            **dict(zip("xyz", nodes.centres.T)),
            "intra_correlation": nodes.intra_correlation,
        }
    )


def network_files(
    outputs: OutputSet,
    network: Network,
    nodes: Nodes,
    edges: Mapping[str, Array | None],
    metadata: Json,
) -> Files:
    """``edges`` holds the matrices that become attributes in the graph."""
    metadata = metadata | {"NetworkSettings": asdict(network.rule), "Network": network.description}
    description = f"The network: {network.description}"
    files = matrix_files(outputs, "adjacency", nodes.names, network.adjacency, description, metadata)
    if network.q is not None:
        files |= matrix_files(outputs, "q", nodes.names, network.q, "p, adjusted over all edges", metadata)
    attributes = {name: matrix for name, matrix in {**edges, "q": network.q}.items() if matrix is not None}
    return files | {outputs.path("graph.graphml"): graphml_bytes(network.adjacency, nodes, attributes)}


def measure_files(outputs: OutputSet, network: Network, nodes: Nodes, own_columns: Mapping[str, Array]) -> Files:
    """The estimator's ``own_columns`` join the measures of the nodes."""
    measures: Columns = {"index": nodes.indices, "name": nodes.names, **network.node_measures, **own_columns}
    return {
        outputs.path("nodemetrics.tsv"): columns_bytes(measures),
        outputs.path("graphmetrics.tsv"): table_bytes([network.graph_measures]),
    }
