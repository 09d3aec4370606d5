"""The group files that need no groups or model: means, the network, motion and reliability."""

from collections.abc import Sequence

import numpy as np

from bids_fc.arrays import Array, mean_present
from bids_fc.estimators.result import from_pairs
from bids_fc.group.activation import GroupActivation
from bids_fc.group.reliability import Reliability
from bids_fc.group.results import CohortResults, ExtraSummary
from bids_fc.group.summaries import Mean, from_working_scale
from bids_fc.outputs.formats import Columns, columns_bytes, json_bytes, table_bytes
from bids_fc.outputs.group_plan import CohortPlan, RunEntry
from bids_fc.outputs.matrices import matrix_files, network_files, nodes_bytes
from bids_fc.outputs.sets import OutputSet
from bids_fc.outputs.writing import PROVENANCE, Files
from bids_fc.types import Json

# The edges of a matrix, and its description, by its ``stat``.
Stats = dict[str, tuple[Array, str]]
RUN_COLUMNS = {"ses": "session"}


def edge_files(outputs: OutputSet, names: Sequence[str], stats: Stats, metadata: Json) -> Files:
    files: Files = {}
    for stat, (edges, description) in stats.items():
        files |= matrix_files(outputs, stat, names, from_pairs(edges.astype(float), len(names)), description, metadata)
    return files


def on_scale(scale: str) -> str:
    return ", on Fisher's z scale" if scale == "correlation" else ""


def _mean_stats(summary: Mean, scale: str) -> Stats:
    averaged = ", taken on Fisher's z and transformed back" if scale == "correlation" else ""
    stats = {
        "mean": (from_working_scale(summary.mean, scale), f"The mean over subjects{averaged}"),
        "sd": (summary.spread, f"The SD over subjects{on_scale(scale)}"),
        "n": (summary.count, "The number of subjects with this edge"),
        "cilower": (from_working_scale(summary.lower, scale), "The lower limit of the mean's 95% interval"),
        "ciupper": (from_working_scale(summary.upper, scale), "The upper limit of the mean's 95% interval"),
    }
    if scale in ("correlation", "signed"):
        stats["p"] = (summary.p, "p of Student's test that the mean is zero")
    return stats


def _pooled_stats(pooled: Mean, scale: str) -> Stats:
    return {
        "pooled": (from_working_scale(pooled.mean, scale), "Random-effects pooling: the mean"),
        "pooledcilower": (from_working_scale(pooled.lower, scale), "Random-effects pooling: the lower 95% limit"),
        "pooledciupper": (from_working_scale(pooled.upper, scale), "Random-effects pooling: the upper 95% limit"),
        "pooledp": (pooled.p, "Random-effects pooling: p"),
        "tau2": (pooled.spread, f"Random-effects pooling: the variance between subjects{on_scale(scale)}"),
    }


def _extra_stats(extra: ExtraSummary) -> Stats:
    parts = {"mean": extra.summary.mean, "sd": extra.summary.spread, "n": extra.summary.count}
    return {extra.stat + key: (edges, f"{extra.description}: {key} over subjects") for key, edges in parts.items()}


def _activation_bytes(activation: GroupActivation) -> bytes:
    return columns_bytes(
        {
            "name": activation.names,
            "contrast": activation.contrasts,
            "estimate": activation.summary.mean,
            "se": activation.summary.se,
            "t": activation.t,
            "p": activation.p,
            "q": activation.q,
            "ci_lower": activation.summary.lower,
            "ci_upper": activation.summary.upper,
            "n": activation.summary.count,
        }
    )


def reliability_summary(reliability: Reliability) -> dict[str, float]:
    prints = reliability.fingerprints
    means = {
        "mean_edge_icc": reliability.icc,
        "edge_concordance": reliability.edge_concordance,
        "identification_rate": prints.identified,
        "within_subject_distance": prints.within,
        "between_subject_distance": prints.between,
    }
    return {
        "n": len(prints.within),
        **{name: float(mean_present(values)) for name, values in means.items()},
        **{f"{name}_concordance": value for name, value in reliability.graph_concordance.items()},
        "node_betweenness_concordance": float(mean_present(reliability.betweenness_concordance)),
        "rank_sum_w": prints.split_w,
        "harmonic_mean_p": prints.split_p,
    }


def _reliability_files(plan: CohortPlan, results: CohortResults, reliability: Reliability) -> Files:
    stats = {
        "icc": (reliability.icc, "ICC(2,1) of the first two sessions or runs"),
        "ccc": (reliability.ccc, "Lin's concordance of the first two sessions or runs"),
    }
    prints = reliability.fingerprints
    by_subject: Columns = {
        "participant_id": [f"sub-{subject}" for subject in results.repeated],
        "within": prints.within,
        "between": prints.between,
        "nearest": prints.nearest,
        "identified": prints.identified,
        "edge_concordance": reliability.edge_concordance,
        "betweenness_concordance": reliability.betweenness_concordance,
    }
    return edge_files(plan.outputs, results.nodes.names, stats, plan.metadata | {"Subjects": results.repeated}) | {
        plan.outputs.path("fingerprints.tsv"): columns_bytes(by_subject),
        plan.outputs.path("reliability.tsv"): table_bytes([reliability_summary(reliability)]),
    }


def run_columns(runs: Sequence[RunEntry]) -> dict[str, list[str]]:
    """The entities of each run, as columns."""
    keys = dict.fromkeys(key for run in runs for key in run.outputs.entities if key != "sub")
    entities = {RUN_COLUMNS.get(key, key): [run.outputs.entities.get(key, "") for run in runs] for key in keys}
    return {"participant_id": [f"sub-{run.outputs.subject}" for run in runs]} | entities


def runs_bytes(runs: Sequence[RunEntry]) -> bytes:
    measures = {
        name: [getattr(run.quality, name) for run in runs]
        for name in ("mean_fd", "censored", "seconds", "dof", "coverage")
    }
    decision: Columns = {"included": [not run.excluded for run in runs], "reason": [run.excluded for run in runs]}
    return columns_bytes({**run_columns(runs), **measures, **decision})


def _analysis_record(plan: CohortPlan, results: CohortResults) -> Json:
    return {
        "Description": "What this group analysis was made from",
        **plan.metadata,
        "Example": plan.records[0].outputs.name,
        "Network": results.network.description,
        "Alpha": plan.rule.alpha,
        "Correction": plan.rule.correction,
        "GroupBy": plan.groups.column if plan.groups else None,
        "Warnings": plan.warnings + results.warnings,
    }


def summary_files(plan: CohortPlan, results: CohortResults) -> Files:
    outputs, scale, names = plan.outputs, plan.entry.scale, results.nodes.names
    stats = _mean_stats(results.summary, scale)
    if results.pooled:
        stats |= _pooled_stats(results.pooled, scale)
    if results.motion:
        stats["qcfc"] = (results.motion.correlation, "The correlation over subjects with mean framewise displacement")
    files = edge_files(outputs, names, stats, plan.metadata)

    attributes = {"weight": "mean", "ci_lower": "cilower", "ci_upper": "ciupper", "p": "p"}
    edges = {key: from_pairs(stats[stat][0], len(names)) for key, stat in attributes.items() if stat in stats}
    files |= network_files(outputs, results.network, results.nodes, edges, {}, plan.metadata)
    for extra in results.extras:
        files |= edge_files(outputs, extra.names, _extra_stats(extra), plan.metadata)
    if results.activation:
        files[outputs.path("activation.tsv")] = _activation_bytes(results.activation)
    if results.reliability:
        files |= _reliability_files(plan, results, results.reliability)
    return files | {
        outputs.path("wasserstein.tsv"): columns_bytes({**run_columns(plan.runs), "distance": results.distances}),
        outputs.path("nodeindices.tsv"): nodes_bytes(results.nodes),
        outputs.path("analysis.json"): json_bytes(_analysis_record(plan, results) | PROVENANCE),
    }


def estimator_row(plan: CohortPlan, results: CohortResults) -> dict[str, object]:
    """The columns of the table of estimators that need no other estimator."""
    row: dict[str, object] = {
        "estimator": plan.entry.name,
        "subjects": len(plan.subjects),
        "split_half_concordance": results.split_half,
    }
    if results.comparison:
        row["edges_that_differ"] = int(np.sum(results.comparison.q <= plan.rule.alpha))
    if results.reliability:
        summary = reliability_summary(results.reliability)
        row |= {name: summary[name] for name in ("mean_edge_icc", "identification_rate")}
    if results.motion:
        row["qcfc_median_absolute"] = results.motion.median_absolute
        row["qcfc_share_significant"] = results.motion.share_significant
        row["qcfc_distance_dependence"] = results.motion.distance_dependence
    return row
