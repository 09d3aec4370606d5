"""A network as GraphML. It is written directly, because networkx takes over a second for a dense one."""

from collections.abc import Iterator, Mapping
from xml.sax.saxutils import escape, quoteattr

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.core.edges import Nodes

NODE_KEYS = {"name": "string", "network": "string", "x": "double", "y": "double", "z": "double", "index": "long"}


def _numbers(key: str, values: Array) -> list[str]:
    """GraphML has no n/a, so what is missing is left out. The digits are those of the tables."""
    return [f'<data key="{key}">{value:.9g}</data>' if value == value else "" for value in values.tolist()]


def _texts(key: str, values: list[str]) -> list[str]:
    return [f'<data key="{key}">{escape(value)}</data>' if value != "n/a" else "" for value in values]


def _lines(adjacency: Array, nodes: Nodes, edges: Mapping[str, Array]) -> Iterator[str]:
    yield '<?xml version="1.0" encoding="utf-8"?>'
    yield '<graphml xmlns="http://graphml.graphdrawing.org/xmlns">'
    for owner, keys in (("node", NODE_KEYS), ("edge", dict.fromkeys(edges, "double"))):
        for key, kind in keys.items():
            yield f'<key id="{key}" for="{owner}" attr.name="{key}" attr.type="{kind}"/>'
    yield '<graph edgedefault="undirected">'

    ids = [quoteattr(name) for name in nodes.names]
    node_data = [
        _texts("name", list(nodes.names)),
        _texts("network", nodes.networks.tolist()),
        *(_numbers(axis, values) for axis, values in zip("xyz", nodes.centres.T)),
        [f'<data key="index">{index}</data>' for index in nodes.indices.tolist()],
    ]
    for node, *data in zip(ids, *node_data):
        yield f"<node id={node}>{''.join(data)}</node>"

    rows, columns = np.nonzero(np.triu(adjacency == 1, 1))
    edge_data = [_numbers(key, matrix[rows, columns]) for key, matrix in edges.items()]
    for row, column, *data in zip(rows.tolist(), columns.tolist(), *edge_data):
        yield f"<edge source={ids[row]} target={ids[column]}>{''.join(data)}</edge>"
    yield "</graph></graphml>\n"


def graphml_bytes(adjacency: Array, nodes: Nodes, edges: Mapping[str, Array]) -> bytes:
    """Nodes are keyed by name. ``edges`` holds a matrix for each attribute."""
    return "\n".join(_lines(adjacency, nodes, edges)).encode()
