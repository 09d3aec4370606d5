"""A network as a networkx graph, and as GraphML."""

import io
from collections.abc import Mapping
from typing import Any

import networkx as nx
import numpy as np

from bids_fc.arrays import Array


def _known(attributes: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in attributes.items() if value is not None and value == value and value != "n/a"}


def build_graph(adjacency: Array, nodes: Mapping[str, Array], edges: Mapping[str, Array | None]) -> nx.Graph:
    """Nodes are keyed by ``nodes["name"]``. Missing attributes are left out, since GraphML has no n/a."""
    graph, names = nx.Graph(), nodes["name"].tolist()
    for name, *values in zip(names, *(column.tolist() for column in nodes.values())):
        graph.add_node(name, **_known(dict(zip(nodes, values))))
    rows, columns = np.nonzero(np.triu(adjacency == 1, 1))
    # Nine digits, as in the tables.
    present = {
        key: [float(f"{x:.9g}") for x in matrix[rows, columns]] for key, matrix in edges.items() if matrix is not None
    }
    for row, column, *values in zip(rows, columns, *present.values()):
        graph.add_edge(names[row], names[column], **_known(dict(zip(present, values))))
    return graph


def graphml_bytes(graph: nx.Graph) -> bytes:
    buffer = io.BytesIO()
    nx.write_graphml(graph, buffer, named_key_ids=True, prettyprint=False)
    return buffer.getvalue()
