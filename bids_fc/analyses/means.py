"""The mean over subjects, plainly and by random effects, with its network and the record of what went into it."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bids_fc.analyses.entry import Analysed, Analysis, Cohort
from bids_fc.core.arrays import Array
from bids_fc.core.edges import Nodes, from_pairs, upper_pairs
from bids_fc.core.scales import MAX_CORRELATION, SHARE, Scale
from bids_fc.group.summaries import Mean, by_edge_chunks, one_sample, random_effects
from bids_fc.networks.thresholds import Network, build_network
from bids_fc.outputs.cohort import extra_names, read_edges
from bids_fc.outputs.group_plan import CohortPlan
from bids_fc.outputs.group_records import AnalysisRecord
from bids_fc.outputs.group_tables import Stats, edge_files
from bids_fc.outputs.matrices import measure_files, network_files, nodes_bytes
from bids_fc.outputs.sidecars import to_json
from bids_fc.outputs.writing import Files, sidecar_bytes
from bids_fc.reports.page import Block, Statistic
from bids_fc.reports.saved import SavedAnalysis, SavedCohort
from bids_fc.words import counted, listed

# With more of its estimates at ±1 than this, a cohort's plain mean is pulled outwards.
MAX_SHARE_AT_LIMIT = 0.05


@dataclass(frozen=True, eq=False)
class ExtraSummary:
    """The mean over subjects of a further matrix, whose axes are ``names``."""

    stat: str
    description: str
    names: tuple[str, ...]
    summary: Mean


@dataclass(frozen=True, eq=False)
class GroupMeans:
    """``plain`` and ``pooled`` are on the working scale. An estimator without SEs cannot be pooled."""

    plain: Mean
    pooled: Mean | None
    network: Network
    extras: tuple[ExtraSummary, ...]


def _pooled(cohort: Cohort, variances: Array) -> Mean:
    """Random effects, where a subject's variance is that of the mean of its runs."""

    def of_chunk(values: Array, run_variances: Array) -> Mean:
        runs = np.array([len(rows) for rows in cohort.plan.subjects.values()])[:, None]
        runs_with_edge = np.maximum(runs * cohort.by_subject(np.isfinite(values) * 1.0), 1)
        return random_effects(
            cohort.by_subject(values), cohort.by_subject(run_variances.astype(float)) / runs_with_edge
        )

    return by_edge_chunks(of_chunk, cohort.working, variances)


def _network(plan: CohortPlan, summary: Mean, nodes: Nodes) -> Network:
    scale = plan.entry.scale
    has_test = scale.signed and len(plan.subjects) > 1
    return build_network(
        estimate=from_pairs(scale.from_working(summary.mean), len(nodes)),
        p=from_pairs(summary.p, len(nodes)) if has_test else None,
        names=nodes.names,
        rule=plan.rule,
        lower_is_stronger=scale.lower_is_stronger,
    )


def _extras(cohort: Cohort) -> Iterator[ExtraSummary]:
    plan = cohort.plan
    for stat, description in ({} if "Extras" in plan.varying else plan.records[0].extras).items():
        names = extra_names(plan.records[0], stat, cohort.nodes)
        values = cohort.by_subject(read_edges(plan.records, stat, names))
        yield ExtraSummary(stat, description, names, by_edge_chunks(one_sample, values))


def _compute(cohort: Cohort) -> GroupMeans:
    plain = by_edge_chunks(one_sample, cohort.by_subject(cohort.working))
    return GroupMeans(
        plain=plain,
        pooled=None if cohort.variances is None else _pooled(cohort, cohort.variances),
        network=_network(cohort.plan, plain, cohort.nodes),
        extras=tuple(_extras(cohort)),
    )


def _warnings(cohort: Cohort, means: GroupMeans | None) -> Iterator[str]:
    plan, name = cohort.plan, cohort.plan.entry.name
    if len(plan.subjects) == 1:
        yield "There is one subject, so SDs, intervals and tests are n/a, and the network is by density."
    at_limit = np.mean([np.mean(np.abs(row) >= MAX_CORRELATION) for row in cohort.estimates])
    if plan.entry.scale.bound and at_limit > MAX_SHARE_AT_LIMIT:
        yield f"{at_limit:.0%} of the estimates of {name} are at ±1 and weigh heavily in means. Prefer stat-pooled."
    statuses = sum((Counter(record.statuses) for record in plan.records), Counter())
    if (unidentified := statuses["unidentified"] / statuses.total()) > MAX_SHARE_AT_LIMIT:
        yield (
            f"{unidentified:.0%} of the estimates of {name} have a region whose reliability is not identified. Their "
            "means may be far too strong, and their effects may be those of noise. Compare them with ca's."
        )


def _mean_stats(summary: Mean, scale: Scale) -> Stats:
    averaged = f", taken on {scale.working_name} and transformed back" if scale.working_name else ""
    stats = {
        "mean": (scale.from_working(summary.mean), f"The mean over subjects{averaged}"),
        "sd": (summary.spread, scale.qualify("The SD over subjects")),
        "n": (summary.count, "The number of subjects with this edge"),
        "cilower": (scale.from_working(summary.lower), "The lower limit of the mean's 95% interval"),
        "ciupper": (scale.from_working(summary.upper), "The upper limit of the mean's 95% interval"),
    }
    if scale.signed:
        stats["p"] = (summary.p, "p of Student's test that the mean is zero")
    return stats


def _pooled_stats(pooled: Mean, scale: Scale) -> Stats:
    return {
        "pooled": (scale.from_working(pooled.mean), "Random-effects pooling: the mean"),
        "pooledcilower": (scale.from_working(pooled.lower), "Random-effects pooling: the lower 95% limit"),
        "pooledciupper": (scale.from_working(pooled.upper), "Random-effects pooling: the upper 95% limit"),
        "pooledp": (pooled.p, "Random-effects pooling: p"),
        "tau2": (pooled.spread, scale.qualify("Random-effects pooling: the variance between subjects")),
    }


def _extra_stats(extra: ExtraSummary) -> Stats:
    parts = {"mean": extra.summary.mean, "sd": extra.summary.spread, "n": extra.summary.count}
    return {extra.stat + key: (edges, f"{extra.description}: {key} over subjects") for key, edges in parts.items()}


def _record(analysed: Analysed, network: Network) -> AnalysisRecord:
    plan = analysed.plan
    return AnalysisRecord(
        outputs=plan.outputs,
        settings=plan.records[0].settings,
        subjects=tuple(plan.subjects),
        runs=len(plan.runs),
        excluded_runs=sum(not run.outside for run in plan.excluded),
        where=plan.spec.where,
        runs_without_motion=sum(bool(np.isnan(run.quality.mean_fd)) for run in plan.runs),
        limits=plan.limits,
        example=plan.records[0].outputs.name,
        scale=plan.entry.scale.name,
        network=network.description,
        alpha=plan.rule.alpha,
        correction=plan.rule.correction,
        group_by=plan.groups.column if plan.groups else None,
        warnings=plan.warnings + analysed.warnings,
    )


def _files(analysed: Analysed, means: GroupMeans) -> Files:
    plan, nodes = analysed.plan, analysed.nodes
    stats = _mean_stats(means.plain, plan.entry.scale)
    if means.pooled:
        stats |= _pooled_stats(means.pooled, plan.entry.scale)
    files = edge_files(plan.outputs, nodes.names, stats, plan.metadata)

    attributes = {"weight": "mean", "ci_lower": "cilower", "ci_upper": "ciupper", "p": "p"}
    edges = {key: from_pairs(stats[stat][0], len(nodes)) for key, stat in attributes.items() if stat in stats}
    files |= network_files(plan.outputs, means.network, nodes, edges, plan.metadata)
    files |= measure_files(plan.outputs, means.network, nodes, {})
    for extra in means.extras:
        files |= edge_files(plan.outputs, extra.names, _extra_stats(extra), plan.metadata)
    return files | {
        plan.outputs.path("nodeindices.tsv"): nodes_bytes(nodes),
        plan.outputs.path("analysis.json"): sidecar_bytes(to_json(_record(analysed, means.network))),
    }


def _figures(cohort: SavedCohort) -> Iterator[Block]:
    from bids_fc.drawing.canvas import colour_bar
    from bids_fc.reports.estimate_blocks import graph_facts

    for saved in cohort.estimators:
        mean = saved.matrix("mean")
        bar = colour_bar(upper_pairs(mean), saved.scale, f"Mean of {saved.entry.name} ({saved.scale.unit})")
        in_network = upper_pairs(np.where(saved.matrix("adjacency") == 1, mean, np.nan))
        lacking = int(np.sum(upper_pairs(saved.matrix("n")) < len(saved.record.subjects)))
        caption = f"The mean matrix of {counted(len(saved.record.subjects), 'subject')}"
        *_, on_brain_or_ring = saved.edge_pictures(
            in_network, bar, f"edges of the network, which holds {saved.record.network}"
        )
        yield Block(
            title=f"{saved.entry.name}: the mean {saved.entry.title}",
            paragraphs=[f"The network holds {saved.record.network}."],
            facts=graph_facts(saved.outputs) | {"Edges that some subjects lack": lacking},
            pictures=[saved.picture("mean", saved.matrix_drawing(mean, bar), caption), on_brain_or_ring],
            files=[saved.outputs.path("relmat.tsv", "mean"), saved.outputs.path("graph.graphml")],
        )


def _statistics(saved: SavedAnalysis) -> Iterator[Statistic]:
    interval = [saved.matrix("cilower"), saved.matrix("ciupper")]
    tests = {"q": saved.matrix("q")} if saved.outputs.has("q") else {}
    yield Statistic("Mean", saved.matrix("mean"), saved.scale, interval, tests, saved.scale.unit)
    yield Statistic("SD over subjects", saved.matrix("sd"), SHARE, unit=saved.scale.working_name or saved.scale.unit)


def _methods(cohort: SavedCohort) -> Iterator[str]:
    record = cohort.estimators[0].record
    if record.where:
        yield f"Only runs with {listed(record.where)} were analysed."
    if causes := record.limits.in_words:
        share = f"{record.excluded_runs} of {record.runs + record.excluded_runs}"
        yield f"Runs with {causes} were excluded ({share})."
    if record.limits.max_mean_fd is not None and record.runs_without_motion:
        yield f"That left in {counted(record.runs_without_motion, 'run')} whose displacement was unknown."
    yield f"The group analysis included {counted(record.runs, 'run')} of {counted(len(record.subjects), 'subject')}."
    if record.runs > len(record.subjects):
        yield "Each subject's runs were averaged before the mean over subjects was taken."
    by_scale: dict[str, list[str]] = {}
    for saved in cohort.estimators:
        by_scale.setdefault(saved.scale.working_name, []).append(saved.entry.name)
    for scale, names in by_scale.items():
        how = f"on {scale} scale" if scale else "without a transformation"
        yield f"The estimates of {listed(names)} were analysed {how}."


ANALYSIS = Analysis(
    name="means",
    rank=10,
    compute=_compute,
    warnings=_warnings,
    files=_files,
    figures=_figures,
    statistics=_statistics,
    methods=_methods,
)
