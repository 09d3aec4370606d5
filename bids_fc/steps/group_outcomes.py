"""The values that a cohort's model is fitted to: edges, means within and between networks, and graph measures."""

from collections.abc import Iterator

import numpy as np

from bids_fc.arrays import Array, mean_present
from bids_fc.group.results import Outcome, OutcomeResult
from bids_fc.group.summaries import average_rows, by_edge_chunks, network_means, one_sample
from bids_fc.group.terms import assess_term
from bids_fc.inputs.run_data import Nodes
from bids_fc.outputs.cohort import read_edges, read_graph_measures
from bids_fc.outputs.group_plan import CohortPlan

# The one network of an atlas that names none.
WHOLE_BRAIN = "all"


def extra_names(plan: CohortPlan, stat: str, nodes: Nodes) -> tuple[str, ...]:
    """The axes of a further matrix: the cohort's regions, unless it has its own."""
    own = plan.records[0].matrix(stat)[0]
    return nodes.names if set(own) <= set(nodes.names) else own


def _edges(quantity: str, values: Array, nodes: Nodes, scale: str) -> Outcome:
    first, second = np.triu_indices(len(nodes), 1)
    names = np.array(nodes.names)
    labels = {
        "region_a": names[first],
        "region_b": names[second],
        "network_a": nodes.networks[first],
        "network_b": nodes.networks[second],
    }
    return Outcome("edges", quantity, labels, values, scale)


def _network_means(plan: CohortPlan, edges: Outcome, nodes: Nodes) -> Outcome:
    networks = {name: np.isin(nodes.names, members) for name, members in plan.networks.items()}
    networks = networks or {name: nodes.networks == name for name in nodes.networks.tolist() if name != "n/a"}
    networks = networks or {WHOLE_BRAIN: np.ones(len(nodes), dtype=bool)}
    names = np.array(list(networks))
    first, second = np.triu_indices(len(names))
    means = network_means(edges.values, np.array(list(networks.values())))
    return Outcome(
        "networks", edges.quantity, {"network_a": names[first], "network_b": names[second]}, means, edges.scale
    )


def _overall_mean(edges: Outcome) -> Outcome:
    means = np.array([[mean_present(row)] for row in edges.values])
    return Outcome("measures", edges.quantity, {"measure": np.array(["mean_of_edges"])}, means, edges.scale)


def outcomes_of(plan: CohortPlan, quantity: str, values: Array, nodes: Nodes) -> Iterator[Outcome]:
    """Every outcome, starting with ``values`` (runs × edges, on the working scale) of the ``quantity`` given."""
    main = _edges(quantity, values, nodes, plan.entry.scale)
    yield from (main, _network_means(plan, main, nodes), _overall_mean(main))
    if "NetworkSettings" not in plan.varying:
        graphs = read_graph_measures(plan.records)
        yield Outcome(
            "measures", "graph", {"measure": np.array(list(graphs))}, np.column_stack(list(graphs.values())), "signed"
        )

    available = {} if "Extras" in plan.varying else plan.records[0].extras
    for stat in (stat for stat in plan.entry.modelled_extras if stat in available):
        names = extra_names(plan, stat, nodes)
        further = read_edges(plan.records, stat, names)
        if names == nodes.names:
            edges = _edges(stat, further, nodes, "share")
            yield from (edges, _network_means(plan, edges, nodes), _overall_mean(edges))
        elif len(names) > 1:
            first, second = (np.array(names)[side] for side in np.triu_indices(len(names), 1))
            yield Outcome("networks", stat, {"network_a": first, "network_b": second}, further, "share")


def assess_outcome(plan: CohortPlan, outcome: Outcome, regions: int) -> OutcomeResult:
    """Its mean over subjects, and the test of each of the model's terms."""
    tests = []
    if plan.model:
        observed = average_rows(outcome.values, plan.model.observations)
        for term in plan.model.terms.values():
            as_graph = regions if outcome.level == "edges" else None
            tests.append(assess_term(observed, plan.model.design, term, plan.inference, as_graph))
    return OutcomeResult(
        level=outcome.level,
        quantity=outcome.quantity,
        labels=outcome.labels,
        scale=outcome.scale,
        summary=by_edge_chunks(one_sample, average_rows(outcome.values, list(plan.subjects.values()))),
        tests=tuple(tests),
        by_run=None if outcome.level == "edges" else outcome.values,
    )
