"""The values that a cohort's model is fitted to: edges, means within and between networks, and graph measures."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from bids_fc.analyses.entry import Cohort
from bids_fc.analyses.model.finding_values import FindingValues, finding_values
from bids_fc.core.arrays import Array, mean_present
from bids_fc.core.edges import Nodes
from bids_fc.core.scales import SHARE, SIGNED, Scale
from bids_fc.group.adjusted import CellMean, adjusted_means
from bids_fc.group.hypotheses import Hypothesis
from bids_fc.group.noise_matching import noise_to_add, with_noise
from bids_fc.group.summaries import Mean, average_rows, by_edge_chunks, network_means, one_sample
from bids_fc.group.terms import TermTest, assess_terms, weighed
from bids_fc.networks.densities import mean_over_range, measures_at_densities
from bids_fc.outputs.cohort import extra_names, read_edges, read_graph_measures
from bids_fc.outputs.group_plan import CohortPlan
from bids_fc.words import counted

Level = Literal["edges", "networks", "measures", "nodes"]


@dataclass(frozen=True, eq=False)
class Outcome:
    """Values that a model can be fitted to.

    Attributes
    ----------
    level : str
        Whether its columns are edges, pairs of networks, measures of the whole matrix, or regions.
    quantity : str
        "estimate", or the ``stat`` of the further matrix that it comes from.
    labels : dict of arrays of shape (columns,)
        What each column is.
    values : array of shape (runs, columns)
        On the working scale of ``scale``.
    """

    level: Level
    quantity: str
    labels: dict[str, Array]
    values: Array
    scale: Scale


@dataclass(frozen=True, eq=False)
class OutcomeResult:
    """An outcome's mean over subjects, the test of each term, and the adjusted means. ``by_run`` is for summaries."""

    level: Level
    quantity: str
    labels: dict[str, Array]
    scale: Scale
    summary: Mean
    tests: tuple[TermTest, ...]
    means: tuple[CellMean, ...]
    by_run: Array | None
    findings: tuple[FindingValues, ...]


def _edges(quantity: str, values: Array, nodes: Nodes, scale: Scale) -> Outcome:
    first, second = np.triu_indices(len(nodes), 1)
    names = np.array(nodes.names)
    labels = {
        "region_a": names[first],
        "region_b": names[second],
        "network_a": nodes.networks[first],
        "network_b": nodes.networks[second],
    }
    return Outcome("edges", quantity, labels, values, scale)


def _network_means(edges: Outcome, networks: dict[str, Array]) -> Outcome:
    names = np.array(list(networks))
    first, second = np.triu_indices(len(names))
    means = network_means(edges.values, np.array(list(networks.values())))
    return Outcome(
        "networks", edges.quantity, {"network_a": names[first], "network_b": names[second]}, means, edges.scale
    )


def _overall_mean(edges: Outcome) -> Outcome:
    means = np.array([[mean_present(row)] for row in edges.values])
    return Outcome("measures", edges.quantity, {"measure": np.array(["mean_of_edges"])}, means, edges.scale)


def _graph_outcome(quantity: str, measures: dict[str, Array]) -> Outcome:
    labels = {"measure": np.array(list(measures))}
    return Outcome("measures", quantity, labels, np.column_stack(list(measures.values())), SIGNED)


def _over_densities(cohort: Cohort) -> Iterator[Outcome]:
    """Each measure's mean over the range: those of the graph together, and then each of the regions' own."""
    plan, quantity, seed = cohort.plan, "graph", cohort.plan.inference.seed
    if plan.matches_noise and cohort.variances is not None:
        added = noise_to_add(cohort.variances)
        generators = np.random.default_rng(seed).spawn(len(added))
        graphs = measures_at_densities(map(with_noise, cohort.estimates, added, generators), cohort.graph_rules, seed)
        quantity = "noisematched"
    else:
        graphs = cohort.graphs
    yield _graph_outcome(
        quantity, {name: mean_over_range(own, plan.spec.densities) for name, own in graphs.of_graph.items()}
    )
    for name, values in graphs.of_nodes.items():
        labels = {"measure": np.full(len(cohort.nodes), name), "region": np.array(cohort.nodes.names)}
        yield Outcome("nodes", quantity, labels, mean_over_range(values, plan.spec.densities), SIGNED)


def _outcomes_of(cohort: Cohort) -> Iterator[Outcome]:
    """Every outcome, starting with the edges on which subjects are compared."""
    plan, nodes = cohort.plan, cohort.nodes
    main = _edges(cohort.quantity, cohort.compared, nodes, plan.entry.scale)
    yield from (main, _network_means(main, cohort.networks), _overall_mean(main))
    if plan.spec.densities:
        yield from _over_densities(cohort)
    elif "NetworkSettings" not in plan.varying:
        yield _graph_outcome("graph", read_graph_measures(plan.records))

    available = {} if "Extras" in plan.varying else plan.records[0].extras
    for stat in (stat for stat in plan.entry.modelled_extras if stat in available):
        names = extra_names(plan.records[0], stat, nodes)
        further = read_edges(plan.records, stat, names)
        if names == nodes.names:
            edges = _edges(stat, further, nodes, SHARE)
            yield from (edges, _network_means(edges, cohort.networks), _overall_mean(edges))
        elif len(names) > 1:
            first, second = (np.array(names)[side] for side in np.triu_indices(len(names), 1))
            yield Outcome("networks", stat, {"network_a": first, "network_b": second}, further, SHARE)


def _assess_outcome(plan: CohortPlan, outcome: Outcome, terms: Sequence[Hypothesis], regions: int) -> OutcomeResult:
    tests: tuple[TermTest, ...] = ()
    means: tuple[CellMean, ...] = ()
    findings: list[FindingValues] = []
    if plan.model:
        observed, is_graph = average_rows(outcome.values, plan.model.observations), outcome.level == "edges"
        if is_graph and plan.chosen_regions:
            ends = [np.isin(outcome.labels[end], plan.chosen_regions) for end in ("region_a", "region_b")]
            observed = np.where(ends[0] | ends[1], observed, np.nan)
        tests = assess_terms(observed, plan.model.design, terms, plan.inference, regions if is_graph else None)
        found = np.any([np.fmin(test.q, test.p_fwe) <= plan.rule.alpha for test in tests], axis=0)
        shown = np.flatnonzero(found) if outcome.level in ("edges", "nodes") else np.arange(len(found))
        means = adjusted_means(observed, shown, plan.model.design)
        findings = [own for test in tests for own in finding_values(observed, outcome.labels, test, plan.rule.alpha)]
    return OutcomeResult(
        level=outcome.level,
        quantity=outcome.quantity,
        labels=outcome.labels,
        scale=outcome.scale,
        summary=by_edge_chunks(one_sample, average_rows(outcome.values, list(plan.subjects.values()))),
        tests=tests,
        means=means,
        findings=tuple(findings),
        by_run=None if outcome.level in ("edges", "nodes") else outcome.values,
    )


def assess_outcomes(cohort: Cohort) -> tuple[OutcomeResult, ...]:
    """The first is that of the edges. Without a model they hold the means alone."""
    plan, terms = cohort.plan, []
    if plan.model:
        # A subject's weight comes from all edges, and serves for their means and the graph measures too.
        edges = average_rows(cohort.compared, plan.model.observations)
        terms = [weighed(edges, plan.model.design, term, plan.inference) for term in plan.model.terms.values()]
    return tuple(_assess_outcome(plan, outcome, terms, len(cohort.nodes)) for outcome in _outcomes_of(cohort))


def untested_warnings(cohort: Cohort, outcomes: tuple[OutcomeResult, ...] | None) -> Iterator[str]:
    name = cohort.plan.entry.name
    for test in outcomes[0].tests if outcomes else ():
        if untested := int(np.sum(np.isnan(test.p) & (test.count > 0))):
            yield (
                f"{name} has no test of {test.term.name} on {counted(untested, 'edge')}, where the values do not vary, "
                "or too few of the subjects that have them differ in that term."
            )
