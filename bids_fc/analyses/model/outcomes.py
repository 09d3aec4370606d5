"""The measures that a cohort's model is fitted to, and its fit to a measure on any axis."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bids_fc.analyses.densities import analysis as densities
from bids_fc.analyses.model.checks import ModelPlan
from bids_fc.analyses.model.connectome import ConnectomeTests, assess_connectome
from bids_fc.cohorts.plan import CohortPlan
from bids_fc.cohorts.values import WHOLE_BRAIN, Cohort
from bids_fc.core.arrays import Array, mean_present
from bids_fc.core.scales import SIGNED, Scale
from bids_fc.group.adjusted import CellMean, adjusted_means
from bids_fc.group.design import Design
from bids_fc.group.hypotheses import Hypothesis, columns_in
from bids_fc.group.noise_matching import noise_to_add, with_noise
from bids_fc.group.summaries import Mean, average_rows, by_edge_chunks, network_means, one_sample
from bids_fc.group.terms import TermTest, assess_terms, with_subject_variances
from bids_fc.networks.densities import DensityMeasures, mean_over_range, measures_at_densities
from bids_fc.networks.thresholds import is_uninformative
from bids_fc.outputs.axes import Axis, EdgeAxis, Measure, TableAxis
from bids_fc.outputs.cohort import GRAPH_MEASURES
from bids_fc.words import counted, pair_in_words

# These axes are short enough to list each run's values and every adjusted mean.
SUMMARY_AXES = ("networks", "measures")
# So many of each kind of outcome fill a row of panels.
MAX_FINDINGS = 3
# With more empty or complete networks than this, a test of their measures is a test of who has those.
MAX_UNINFORMATIVE_SHARE = 0.1


@dataclass(frozen=True, eq=False)
class FindingValues:
    """``values`` has one for each of the model's observations, on the working scale."""

    term: Hypothesis
    name: str
    values: Array


def _name(labels: dict[str, Array], column: int) -> str:
    cells = {key: str(values[column]) for key, values in labels.items()}
    if "region_a" in cells:
        return f"{cells['region_a']} – {cells['region_b']}"
    if "measure" in cells:
        return cells["measure"].replace("_", " ").capitalize() + (f" in {cells['region']}" if "region" in cells else "")
    if "network_a" not in cells:
        return ", ".join(f"{key} {cell}" for key, cell in cells.items())
    return "" if cells["network_a"] == WHOLE_BRAIN else f"Mean {pair_in_words(cells['network_a'], cells['network_b'])}"


def finding_values(observed: Array, axis: Axis, test: TermTest, alpha: float) -> Iterator[FindingValues]:
    """The values in ``observed`` (observations × places) of what passes family-wise correction."""
    for number, component in enumerate(test.components[:MAX_FINDINGS], start=1):
        if component.p <= alpha:
            # Members of both signs would cancel, so those of the commoner one are shown.
            signs = np.ones(len(component.members)) if test.beta is None else np.sign(test.beta[component.members])
            members = component.members[signs == (1 if signs.sum() >= 0 else -1)]
            name = f"Component {number}: mean of {counted(len(members), axis.place)}"
            name += " of one sign" if len(members) < len(component.members) else ""
            yield FindingValues(test.term, name, mean_present(observed[:, members], axis=1))
    passing = np.flatnonzero(test.p_fwe <= alpha)
    for column in passing[np.argsort(test.p[passing], kind="stable")][:MAX_FINDINGS].tolist():
        if name := _name(axis.labels, column):
            yield FindingValues(test.term, name, observed[:, column].copy())


def place_along(term: Hypothesis, design: Design) -> tuple[str, list[str], Array]:
    """The name of the term's axis, each observation's levels of its factors, and its first number or NaN."""
    names = columns_in(term, design)
    numbers = [name for name in names if design.data[name].dtype.kind == "f"]
    factors = [name for name in names if name not in numbers]
    cells = [" ".join(map(str, row)) for row in design.data[factors].to_numpy()]
    x = design.data[numbers[0]].to_numpy() if numbers else np.full(len(cells), np.nan)
    return numbers[0] if numbers else " and ".join(factors), cells, x


@dataclass(frozen=True, eq=False)
class OutcomeResult:
    """A measure's mean over subjects, the test of each term, and the adjusted means. ``by_run`` is for summaries."""

    quantity: str
    axis: Axis
    scale: Scale
    summary: Mean
    by_run: Array | None
    tests: tuple[TermTest, ...] = ()
    means: tuple[CellMean, ...] = ()
    findings: tuple[FindingValues, ...] = ()


@dataclass(frozen=True, eq=False)
class ModelResult:
    """The first of the ``outcomes`` is that of the edges. Without a model they hold the means alone."""

    outcomes: tuple[OutcomeResult, ...]
    connectome: ConnectomeTests | None
    has_usable_graphs: bool


def _network_axis(names: Sequence[str], with_themselves: bool) -> TableAxis:
    first, second = (np.array(names)[side] for side in np.triu_indices(len(names), 0 if with_themselves else 1))
    return TableAxis("networks", {"network_a": first, "network_b": second})


def _with_summaries(edges: Measure, networks: dict[str, Array]) -> Iterator[Measure]:
    """The edges, their means within and between networks, and their overall mean."""
    working = edges.working
    yield edges
    pairs = _network_axis(list(networks), with_themselves=True)
    yield edges.summarised(pairs, network_means(working, np.array(list(networks.values()))))
    overall = TableAxis("measures", {"measure": np.array(["mean_of_edges"])})
    yield edges.summarised(overall, np.array([[mean_present(row)] for row in working]))


def _noise_matched_graphs(cohort: Cohort, variances: Array) -> DensityMeasures:
    added, seed = noise_to_add(variances), cohort.plan.inference.seed
    noisier = map(with_noise, cohort.estimates, added, np.random.default_rng(seed).spawn(len(added)))
    return measures_at_densities(noisier, densities.graph_rules(cohort), seed)


def _graph_measures(cohort: Cohort, model: ModelPlan | None) -> Iterator[Measure]:
    """Those of each run's network; or, at common densities, those of the graph and of the regions over that range."""
    quantity, graphs, shares = "graph", cohort.result_of(densities.ANALYSIS), densities.densities_of(cohort.plan)
    if graphs is None:
        if "NetworkSettings" not in cohort.plan.varying:
            yield cohort.measure("graph")
        return
    if model and model.matches_noise and cohort.variances is not None:
        quantity, graphs = "noisematched", _noise_matched_graphs(cohort, cohort.variances)
    of_graph = np.column_stack([mean_over_range(values, shares) for values in graphs.of_graph.values()])
    of_graphs = partial(Measure, quantity, scale=SIGNED, site_scales=cohort.compared.mean_site_scales)
    yield of_graphs(TableAxis("measures", {"measure": np.array(list(graphs.of_graph))}), values=of_graph)
    for name, values in graphs.of_nodes.items():
        regions = {"measure": np.full(len(cohort.nodes), name), "region": np.array(cohort.nodes.names)}
        yield of_graphs(TableAxis("nodes", regions), values=mean_over_range(values, shares))


def _measures_of(cohort: Cohort, model: ModelPlan | None) -> Iterator[Measure]:
    """Every measure that is modelled, starting with the edges on which subjects are compared."""
    plan = cohort.plan
    yield from _with_summaries(cohort.compared, cohort.networks)
    yield from _graph_measures(cohort, model)
    available = {} if "Extras" in plan.varying else plan.records[0].extras
    for further in (cohort.measure(stat) for stat in plan.entry.modelled_extras if stat in available):
        assert isinstance(further.axis, EdgeAxis)
        if further.axis.regions == cohort.nodes.names:
            yield from _with_summaries(further, cohort.networks)
        elif len(further.axis.regions) > 1:
            yield further.summarised(_network_axis(further.axis.regions, with_themselves=False), further.working)


def assess_measure(plan: CohortPlan, measure: Measure, terms: Sequence[Hypothesis]) -> OutcomeResult:
    """Test the ``terms`` of the plan's model at every place of the measure's axis, and correct over them all."""
    axis, model, alpha, working = measure.axis, plan.question(ModelPlan), plan.rule.alpha, measure.working
    summary = by_edge_chunks(one_sample, average_rows(working, list(plan.subjects.values())))
    by_run = working if axis.name in SUMMARY_AXES else None
    if model is None:
        return OutcomeResult(measure.name, axis, measure.scale, summary, by_run)

    observed = average_rows(working, model.observations)
    if isinstance(axis, EdgeAxis) and model.chosen_regions:
        ends = [np.isin(axis.labels[end], model.chosen_regions) for end in ("region_a", "region_b")]
        observed = np.where(ends[0] | ends[1], observed, np.nan)
    tested = model.for_tests(observed, plan, measure.site_scales)
    tests = assess_terms(tested, model.design, terms, plan.inference, axis.neighbours)
    found = np.any([np.fmin(test.q, test.p_fwe) <= alpha for test in tests], axis=0)
    shown = np.arange(len(found)) if axis.name in SUMMARY_AXES else np.flatnonzero(found)
    return OutcomeResult(
        quantity=measure.name,
        axis=axis,
        scale=measure.scale,
        summary=summary,
        by_run=by_run,
        tests=tests,
        means=adjusted_means(tested, shown, model.design),
        findings=tuple(finding for test in tests for finding in finding_values(observed, axis, test, alpha)),
    )


def _uninformative_graphs(cohort: Cohort) -> int:
    """How many of the runs' networks are nearly empty or complete, if their significant edges are what is modelled."""
    plan = cohort.plan
    is_by_significance = plan.entry.has_p and (plan.records[0].network_settings or {}).get("density") is None
    if densities.densities_of(plan) or "NetworkSettings" in plan.varying or not is_by_significance:
        return 0
    return int(is_uninformative(cohort.values("graph")[:, GRAPH_MEASURES.index("density")]).sum())


def _with_weights(cohort: Cohort, model: ModelPlan) -> list[Hypothesis]:
    """A subject's weight comes from all edges, and serves for their means and the graph measures too."""
    plan, compared = cohort.plan, cohort.compared
    if plan.inference.engine != "weighted":
        return list(model.terms.values())
    edges = model.for_tests(average_rows(compared.values, model.observations), plan, compared.site_scales)
    return [with_subject_variances(edges, model.design, term, plan.inference) for term in model.terms.values()]


def assess_model(cohort: Cohort) -> ModelResult:
    plan, model = cohort.plan, cohort.plan.question(ModelPlan)
    connectome, terms = None, []
    if model:
        connectome = assess_connectome(cohort, model)
        terms = _with_weights(cohort, model)
    outcomes = [assess_measure(plan, measure, terms) for measure in _measures_of(cohort, model)]
    has_usable_graphs = _uninformative_graphs(cohort) <= MAX_UNINFORMATIVE_SHARE * len(plan.runs)
    if not has_usable_graphs:
        outcomes = [replace(outcome, findings=()) if outcome.quantity == "graph" else outcome for outcome in outcomes]
    return ModelResult(tuple(outcomes), connectome, has_usable_graphs)


def model_warnings(cohort: Cohort, result: ModelResult | None) -> Iterator[str]:
    if result is None or result.connectome is None:
        return
    if not result.has_usable_graphs:
        yield (
            f"{_uninformative_graphs(cohort)} of the {len(cohort.plan.runs)} networks of {cohort.plan.entry.name} are "
            "nearly empty or nearly complete, so their graph measures are not reported as findings. Add --densities "
            "0.1 0.2 here, or --density 0.2 at the participant level."
        )
    for test in result.outcomes[0].tests:
        if untested := int(np.sum(np.isnan(test.p) & (test.count > 0))):
            yield (
                f"{cohort.plan.entry.name} has no test of {test.term.name} on {counted(untested, 'edge')}, where the "
                "values do not vary, or too few of the subjects that have them differ in that term."
            )
    if cohort.plan.entry.scale.has_unit_diagonal:
        yield from cohort.lacking_warnings("tangent space")
