"""Every analysis of one cohort, from its participant outputs to ``CohortResults``."""

from collections import Counter
from collections.abc import Iterator

import numpy as np

from bids_fc.arrays import Array, mean_present
from bids_fc.estimators.result import from_pairs
from bids_fc.group.activation import GroupActivation, group_activation
from bids_fc.group.agreement import Estimates, wasserstein
from bids_fc.group.comparisons import compare_groups
from bids_fc.group.reliability import MIN_PAIRS, Reliability, assess_reliability, concordance
from bids_fc.group.results import CohortResults, ExtraSummary, OutcomeResult
from bids_fc.group.summaries import (
    MAX_CORRELATION,
    Mean,
    average_rows,
    by_edge_chunks,
    from_working_scale,
    one_sample,
    random_effects,
    to_working_scale,
    working_variance,
)
from bids_fc.inputs.run_data import Nodes
from bids_fc.networks.network import Network, build_network
from bids_fc.outputs import cohort
from bids_fc.outputs.group_plan import CohortPlan
from bids_fc.quality.motion import motion_effect
from bids_fc.steps.group_outcomes import assess_outcome, extra_names, outcomes_of

# With more of its estimates at ±1 than this, a cohort's plain mean is pulled outwards.
MAX_SHARE_AT_LIMIT = 0.05
VARYING_WARNINGS = {
    "WaveletBand": "Runs differ in TR, so the wavelet level covers different frequencies in them.",
    "NetworkSettings": "Subjects' networks were thresholded in different ways, so graph measures are not compared.",
    "Extras": "Runs differ in their further matrices (such as frequency bands), so those were not averaged.",
    "ActivationScale": (
        "Some runs have no task, or come from a release that scaled events of zero duration otherwise. "
        "If you have such events, run the participant level again for everyone."
    ),
}


def _by_subject(plan: CohortPlan, values: Array) -> Array:
    return average_rows(values, list(plan.subjects.values()))


def _pooled(plan: CohortPlan, raw: Array, by_subject: Array, nodes: Nodes) -> Mean | None:
    """Random effects, where a subject's variance is that of the mean of its runs."""
    if not plan.entry.has_se:
        return None
    variances = np.empty_like(by_subject)
    for position, rows in enumerate(plan.subjects.values()):
        se = cohort.read_edges([plan.records[row] for row in rows], "se", nodes.names)
        runs_with_edge = np.maximum(np.isfinite(raw[rows]).sum(axis=0), 1)
        variances[position] = mean_present(working_variance(raw[rows], se, plan.entry.scale)) / runs_with_edge
    return by_edge_chunks(random_effects, by_subject, variances)


def _network(plan: CohortPlan, summary: Mean, nodes: Nodes) -> Network:
    scale = plan.entry.scale
    # What is never negative has no test against zero.
    has_test = scale in ("correlation", "signed") and len(plan.subjects) > 1
    return build_network(
        estimate=from_pairs(from_working_scale(summary.mean, scale), len(nodes)),
        p=from_pairs(summary.p, len(nodes)) if has_test else None,
        names=nodes.names,
        rule=plan.rule,
        lower_is_stronger=scale == "count",
    )


def _extras(plan: CohortPlan, nodes: Nodes) -> Iterator[ExtraSummary]:
    for stat, description in ({} if "Extras" in plan.varying else plan.records[0].extras).items():
        names = extra_names(plan, stat, nodes)
        values = _by_subject(plan, cohort.read_edges(plan.records, stat, names))
        yield ExtraSummary(stat, description, names, by_edge_chunks(one_sample, values))


def _activation(plan: CohortPlan) -> GroupActivation | None:
    found = cohort.read_activations(plan.records)
    if found is None:
        return None
    alternative = plan.records[0].settings.get("alternative", "two-sided")
    return group_activation(_by_subject(plan, found.values), found.contrasts, found.names, alternative)


def _two_occasions(plan: CohortPlan) -> dict[str, list[list[int]]]:
    """For each subject who has them, the runs of the first two sessions; or the first two runs, if nobody has two."""
    sessions = [run.outputs.entities.get("ses") for run in plan.runs]
    by_session = any(len({sessions[row] for row in rows}) > 1 for rows in plan.subjects.values())
    repeated = {}
    for subject, rows in plan.subjects.items():
        occasions: dict[str | int | None, list[int]] = {}
        for row in rows:
            occasions.setdefault(sessions[row] if by_session else row, []).append(row)
        if len(occasions) > 1:
            repeated[subject] = list(occasions.values())[:2]
    return repeated


def _reliability(
    plan: CohortPlan, raw: Array, nodes: Nodes, repeated: dict[str, list[list[int]]]
) -> Reliability | None:
    if len(repeated) < MIN_PAIRS:
        return None

    def on_both(values: Array, dtype: type = float) -> Array:
        return np.array([average_rows(values, rows) for rows in zip(*repeated.values())], dtype=dtype)

    comparable = "NetworkSettings" not in plan.varying
    graphs = cohort.read_graph_measures(plan.records) if comparable else {}
    betweenness = cohort.read_node_measure(plan.records, "betweenness", nodes.names)
    return assess_reliability(
        edges=on_both(raw, np.float32),
        betweenness=on_both(betweenness if comparable else np.nan * betweenness),
        graphs={name: on_both(values) for name, values in graphs.items()},
        seed=plan.inference.seed,
    )


def _split_half(plan: CohortPlan, nodes: Nodes) -> float:
    by_run = np.full(len(plan.runs), np.nan)
    for row, record in enumerate(plan.records):
        if record.outputs.has("firsthalf"):
            halves = [cohort.read_edges([record], stat, nodes.names)[0] for stat in ("firsthalf", "secondhalf")]
            by_run[row] = concordance(*halves)
    return float(mean_present(_by_subject(plan, by_run)))


def _compared_quantity(plan: CohortPlan) -> str:
    """The estimate, unless it moves with the runs' length, they differ in it, and there is a scale that does not."""
    differ_in_length = len({run.volumes for run in plan.runs}) > 1 or "Steps" in plan.varying
    return plan.entry.length_free_extra if plan.entry.length_free_extra and differ_in_length else "estimate"


def _warnings(plan: CohortPlan, raw: Array, repeated: int, edges: OutcomeResult) -> Iterator[str]:
    name = plan.entry.name
    yield from (warning for field, warning in VARYING_WARNINGS.items() if field in plan.varying)
    if len(plan.subjects) == 1:
        yield "There is one subject, so SDs, intervals and tests are n/a, and the network is by density."
    if 0 < repeated < MIN_PAIRS:
        yield f"Reliability needs {MIN_PAIRS} subjects with two sessions or runs."
    at_limit = np.mean([np.mean(np.abs(row) >= MAX_CORRELATION) for row in raw])
    if plan.entry.scale == "correlation" and at_limit > MAX_SHARE_AT_LIMIT:
        yield f"{at_limit:.0%} of the estimates of {name} are at ±1 and weigh heavily in means. Prefer stat-pooled."
    statuses = sum((Counter(record.statuses) for record in plan.records), Counter())
    if (unidentified := statuses["unidentified"] / statuses.total()) > MAX_SHARE_AT_LIMIT:
        yield (
            f"{unidentified:.0%} of the estimates of {name} have a region whose reliability is not identified. Their "
            "means may be far too strong, and their effects may be those of noise. Compare them with ca's."
        )
    if edges.quantity != "estimate":
        yield (
            f"Runs differ in length, and {name} grows with it. So groups and models were tested on "
            f"stat-{edges.quantity}, and stat-{edges.quantity}mean is the mean to report."
        )
    for test in edges.tests:
        if untested := int(np.sum(np.isnan(test.p) & (test.count > 0))):
            yield (
                f"{untested} edges of {name} have no test of {test.term.name}: they do not vary, or too few of the "
                "subjects that have them differ in that term."
            )


def analyse_cohort(plan: CohortPlan) -> CohortResults:
    """A subject's runs are averaged first, on the working scale, so that nobody counts twice."""
    scale = plan.entry.scale
    nodes, sizes = cohort.read_cohort_nodes(plan.records)
    raw = cohort.read_edges(plan.records, "estimate", nodes.names)
    working = to_working_scale(raw, scale)
    by_subject = _by_subject(plan, working)
    summary = by_edge_chunks(one_sample, by_subject)
    mean = from_working_scale(summary.mean, scale)

    quantity = _compared_quantity(plan)
    compared = working if quantity == "estimate" else cohort.read_edges(plan.records, quantity, nodes.names)
    outcomes = [assess_outcome(plan, outcome, len(nodes)) for outcome in outcomes_of(plan, quantity, compared, nodes)]
    comparison = None
    if plan.groups:
        comparison = compare_groups(_by_subject(plan, compared), plan.groups.masks, scale, plan.rule.correction)

    repeated = _two_occasions(plan)
    reference = raw[plan.subjects[plan.reference_subject]].ravel() if plan.reference_subject else mean
    mean_fd = _by_subject(plan, np.array([run.quality.mean_fd for run in plan.runs]))
    return CohortResults(
        nodes=nodes,
        estimates=Estimates(
            subjects=tuple(plan.subjects),
            by_subject=from_working_scale(by_subject.astype(np.float32), scale),
            mean=mean,
            sizes=_by_subject(plan, sizes),
            lower_is_stronger=scale == "count",
        ),
        summary=summary,
        pooled=_pooled(plan, raw, by_subject, nodes),
        network=_network(plan, summary, nodes),
        extras=tuple(_extras(plan, nodes)),
        activation=_activation(plan),
        compared=quantity,
        comparison=comparison,
        outcomes=tuple(outcomes),
        motion=motion_effect(_by_subject(plan, compared), mean_fd, nodes.centres),
        reliability=_reliability(plan, raw, nodes, repeated),
        repeated=tuple(repeated),
        distances=np.array([wasserstein(edges, reference) for edges in raw]),
        split_half=_split_half(plan, nodes),
        warnings=tuple(_warnings(plan, raw, len(repeated), outcomes[0])),
    )
