"""The mean over subjects, plainly and by random effects, with its network and the record of what went into it."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from bids_fc.analyses.entry import Analysed, Analysis
from bids_fc.citations import COMBAT
from bids_fc.cohorts.covariates import Rows
from bids_fc.cohorts.motion import motion_column_of
from bids_fc.cohorts.plan import CohortPlan
from bids_fc.cohorts.sites import Harmonization
from bids_fc.cohorts.values import Cohort, edge_axis
from bids_fc.core.arrays import Array, mean_present
from bids_fc.core.edges import Nodes, from_pairs, upper_pairs
from bids_fc.core.scales import MAX_CORRELATION, SHARE, Scale
from bids_fc.group.summaries import Mean, average_rows, by_edge_chunks, one_sample, random_effects
from bids_fc.networks.thresholds import Network, build_network, density_warnings
from bids_fc.outputs.axes import Axis, Measure, Stats
from bids_fc.outputs.group_tables import AnalysisRecord
from bids_fc.outputs.matrices import measure_files, network_files, nodes_bytes
from bids_fc.outputs.sidecars import to_json
from bids_fc.outputs.writing import Files, sidecar_bytes
from bids_fc.reports.methods import left_out_in_words, repetition_time_in_words
from bids_fc.reports.page import Block, Statistic
from bids_fc.reports.saved import SavedAnalysis, SavedCohort
from bids_fc.words import counted, listed

# With more of its estimates at ±1 than this, a cohort's plain mean is pulled outwards.
MAX_SHARE_AT_LIMIT = 0.05


@dataclass(frozen=True, eq=False)
class MeasureMeans:
    """A measure's mean over subjects on the working scale, plainly and, if it has SEs, by random effects."""

    name: str
    axis: Axis
    scale: Scale
    plain: Mean
    pooled: Mean | None


@dataclass(frozen=True, eq=False)
class GroupMeans:
    estimate: MeasureMeans
    network: Network
    extras: tuple[MeasureMeans, ...]


def average_measure(measure: Measure, subjects: Rows, variances: Array | None = None) -> MeasureMeans:
    """The means on any axis. ``subjects`` holds each one's rows, and ``variances`` can stand for the measure's SEs."""
    working, runs = measure.working, np.array([len(rows) for rows in subjects])[:, None]
    if variances is None and measure.se is not None:
        variances = measure.scale.working_variance(measure.values, measure.se)

    def pool(values: Array, run_variances: Array) -> Mean:
        """Random effects, where a subject's variance is that of the mean of its runs."""
        runs_with_value = np.maximum(runs * average_rows(np.isfinite(values) * 1.0, subjects), 1)
        return random_effects(average_rows(values, subjects), average_rows(run_variances, subjects) / runs_with_value)

    plain = by_edge_chunks(one_sample, average_rows(working, subjects))
    pooled = None if variances is None else by_edge_chunks(pool, working, variances)
    return MeasureMeans(measure.name, measure.axis, measure.scale, plain, pooled)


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


def _compute(cohort: Cohort) -> GroupMeans:
    plan, subjects = cohort.plan, list(cohort.plan.subjects.values())
    working = Measure("estimate", edge_axis(cohort.nodes), plan.entry.scale, cohort.working, is_working=True)
    estimate = average_measure(working, subjects, cohort.variances)
    extras = () if "Extras" in plan.varying else plan.records[0].extras
    return GroupMeans(
        estimate=estimate,
        network=_network(plan, estimate.plain, cohort.nodes),
        extras=tuple(average_measure(cohort.measure(stat, with_tests=True), subjects) for stat in extras),
    )


def _warnings(cohort: Cohort, means: GroupMeans | None) -> Iterator[str]:
    plan, name = cohort.plan, cohort.plan.entry.name
    if len(plan.subjects) == 1:
        yield "There is one subject, so SDs, intervals and tests are n/a, and the network is by density."
    yield from (
        density_warnings(means.network, f"The group's network of {name}")
        if means and not plan.entry.scale.is_change
        else ()
    )
    at_limit = np.mean([np.mean(np.abs(row) >= MAX_CORRELATION) for row in cohort.estimates])
    if plan.entry.scale.bound and at_limit > MAX_SHARE_AT_LIMIT:
        yield f"{at_limit:.0%} of the estimates of {name} are at ±1 and weigh heavily in means. Prefer stat-pooled."
    statuses = sum((Counter(record.statuses) for record in plan.records), Counter())
    if (unidentified := statuses["unidentified"] / statuses.total()) > MAX_SHARE_AT_LIMIT:
        yield (
            f"{unidentified:.0%} of the estimates of {name} have a region whose reliability is not identified. Their "
            "means may be far too strong, and their effects may be those of noise. Compare them with ca's."
        )


def _plain_stats(summary: Mean, scale: Scale) -> Stats:
    averaged = f", taken on {scale.working_name} and transformed back" if scale.working_name else ""
    stats = {
        "mean": (scale.from_working(summary.mean), f"The mean over subjects{averaged}"),
        "sd": (summary.spread, scale.qualify("The SD over subjects")),
        "n": (summary.count, "The number of subjects with a value"),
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


def mean_stats(means: MeasureMeans) -> Stats:
    return _plain_stats(means.plain, means.scale) | (_pooled_stats(means.pooled, means.scale) if means.pooled else {})


def _extra_files(plan: CohortPlan, extra: MeasureMeans) -> Files:
    """The means of a further matrix. One that states no scale gets no interval or test."""
    record, stats = plan.records[0], mean_stats(extra)
    wanted = stats if record.scale_of(extra.name) else ("mean", "sd", "n")
    named = {extra.name + stat: (stats[stat][0], f"{record.extras[extra.name]}. {stats[stat][1]}") for stat in wanted}
    return extra.axis.files(plan.outputs, named, plan.metadata)


def _repetition_times(plan: CohortPlan) -> tuple[float, ...]:
    stated = {record.details.get("RepetitionTime") for record in plan.records}
    return tuple(sorted(filter(None, stated)))


def record_files(plan: CohortPlan, network: str = "", warnings: tuple[str, ...] = ()) -> Files:
    """The record of what went into the means. ``network`` says which edges the mean's network holds."""
    harmonization = plan.question(Harmonization)
    excluded = dict.fromkeys(run.outputs.subject for run in plan.excluded if not run.outside)
    dof = np.array([run.quality.dof for run in plan.runs], dtype=float)
    acquired = np.array([run.volumes + run.quality.censored for run in plan.runs], dtype=float)
    record = AnalysisRecord(
        outputs=plan.outputs,
        settings=plan.records[0].settings,
        subjects=tuple(plan.subjects),
        runs=len(plan.runs),
        unit=plan.unit,
        excluded_runs=sum(not run.outside for run in plan.excluded),
        where=plan.options.cohort.where,
        harmonized=harmonization.column if harmonization else "",
        kept_terms=harmonization.kept if harmonization else (),
        excluded_subjects=tuple(subject for subject in excluded if subject not in plan.subjects),
        dof=float(mean_present(dof)),
        lost_dof=float(mean_present(acquired - dof)),
        runs_without_motion=sum(bool(np.isnan(run.quality.mean_fd)) for run in plan.runs),
        motion_column=motion_column_of((*plan.runs, *plan.excluded)),
        repetition_times=_repetition_times(plan),
        limits=plan.options.limits,
        example=plan.records[0].outputs.name,
        scale=plan.entry.scale.name,
        network=network,
        alpha=plan.rule.alpha,
        correction=plan.rule.correction,
        warnings=plan.warnings + warnings,
    )
    return {plan.outputs.path("analysis.json"): sidecar_bytes(to_json(record))}


def _files(analysed: Analysed, means: GroupMeans) -> Files:
    plan, nodes = analysed.plan, analysed.nodes
    stats = mean_stats(means.estimate)
    files = analysed.edge_files(stats)
    attributes = {"weight": "mean", "ci_lower": "cilower", "ci_upper": "ciupper", "p": "p"}
    edges = {key: from_pairs(stats[stat][0], len(nodes)) for key, stat in attributes.items() if stat in stats}
    files |= network_files(plan.outputs, means.network, nodes, edges, plan.metadata)
    files |= measure_files(plan.outputs, means.network, nodes, {})
    for extra in means.extras:
        files |= _extra_files(plan, extra)
    files[plan.outputs.path("nodeindices.tsv")] = nodes_bytes(nodes)
    return files | record_files(plan, means.network.description, analysed.warnings)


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
            facts=graph_facts(saved.outputs) | ({"Edges that some subjects lack": lacking} if lacking else {}),
            pictures=[saved.picture("mean", saved.matrix_drawing(mean, bar), caption), on_brain_or_ring],
            files=[saved.outputs.path("relmat.tsv", "mean"), saved.outputs.path("graph.graphml")],
        )


def _statistics(saved: SavedAnalysis) -> Iterator[Statistic]:
    interval = [saved.matrix("cilower"), saved.matrix("ciupper")]
    tests = {"q": saved.matrix("q")} if saved.outputs.has("q") else {}
    yield Statistic("Mean", saved.matrix("mean"), saved.scale, interval, tests, saved.scale.unit)
    yield Statistic("SD over subjects", saved.matrix("sd"), SHARE, unit=saved.scale.working_name or saved.scale.unit)


def _lacking_regions(saved: SavedAnalysis) -> Iterator[str]:
    names, subjects = np.array(saved.nodes.names), np.fmax.reduce(saved.matrix("n"), axis=1, initial=0)
    in_some = (subjects > 0) & (subjects < len(saved.record.subjects))
    yield left_out_in_words(names[subjects == 0].tolist(), len(names), some=names[in_some].tolist())


def sample_in_words(record: AnalysisRecord, of_regions: Iterable[str] = ()) -> Iterator[str]:
    """The sentences of the methods paragraph on which runs were analysed."""
    if record.where:
        yield f"Only runs with {listed(record.where)} were analysed."
    if causes := record.limits.in_words:
        share = f"{record.excluded_runs} of {record.runs + record.excluded_runs}"
        yield f"Runs with {causes} were excluded ({share})."
    if record.limits.max_mean_fd is not None and record.runs_without_motion:
        yield f"That left in {counted(record.runs_without_motion, 'run')} whose displacement was unknown."
    subjects = counted(len(record.subjects), "subject")
    yield f"The group analysis included {counted(record.runs, record.unit)} of {subjects}."
    if times := record.repetition_times:
        yield repetition_time_in_words(times)
    if record.motion_column:
        yield f"For runs without their own displacement, the mean was taken from the column {record.motion_column}."
    yield from of_regions
    if record.harmonized:
        kept = f"the effects of {listed(record.kept_terms)}" if record.kept_terms else "no covariate"
        sources = "; ".join(citation.short for citation in COMBAT)
        yield f"The means are of estimates that ComBat ({sources}) harmonised over {record.harmonized}, keeping {kept}."
    if record.runs > len(record.subjects):
        yield "Each subject's runs were averaged before the mean over subjects was taken."


def _methods(cohort: SavedCohort) -> Iterator[str]:
    yield from sample_in_words(cohort.estimators[0].record, _lacking_regions(cohort.estimators[0]))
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
    citations=lambda cohort: COMBAT if cohort.estimators[0].record.harmonized else (),
)
