"""A thresholded matrix with its graph measures."""

from collections.abc import Sequence
from dataclasses import dataclass

from bids_fc.arrays import Array
from bids_fc.networks.measures import graph_measures
from bids_fc.networks.settings import EdgeRule
from bids_fc.networks.thresholds import select_edges


@dataclass(frozen=True, eq=False)
class Network:
    """The edges that a rule keeps.

    Attributes
    ----------
    adjacency : array of shape (regions, regions)
        One, zero, or NaN where there is no estimate.
    q : array of the same shape, or None without a test
    description : str
        The rule in words.
    node_measures : dict of arrays of shape (regions,)
    graph_measures : dict of float
    """

    rule: EdgeRule
    adjacency: Array
    q: Array | None
    description: str
    node_measures: dict[str, Array]
    graph_measures: dict[str, float]


def build_network(
    estimate: Array, p: Array | None, names: Sequence[str], rule: EdgeRule, lower_is_stronger: bool
) -> Network:
    """The network of an ``estimate`` and its ``p`` (both regions × regions)."""
    chosen = select_edges(estimate, p, rule, lower_is_stronger)
    of_nodes, of_graph = graph_measures(chosen.adjacency, estimate, names)
    return Network(
        rule=rule,
        adjacency=chosen.adjacency,
        q=chosen.q,
        description=chosen.description,
        node_measures=of_nodes,
        graph_measures=of_graph,
    )
