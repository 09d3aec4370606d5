"""The group files of comparisons and models, and the long tables."""

import numpy as np

from bids_fc.arrays import Array
from bids_fc.group.comparisons import Comparison
from bids_fc.group.results import CohortResults, Level, OutcomeResult
from bids_fc.group.summaries import from_working_scale
from bids_fc.group.terms import TermTest
from bids_fc.inputs.names import as_label, unique_labels
from bids_fc.outputs.formats import Columns, columns_bytes, json_bytes, table_bytes
from bids_fc.outputs.group_plan import CohortPlan, Groups, ModelPlan
from bids_fc.outputs.group_summaries import Stats, edge_files, on_scale, run_columns
from bids_fc.outputs.sets import OutputSet
from bids_fc.outputs.writing import PROVENANCE, Files
from bids_fc.types import Json

LEVELS: tuple[Level, ...] = ("edges", "networks", "measures")


def _comparison_stats(comparison: Comparison) -> Stats:
    labels = dict(zip(comparison.means, unique_labels(comparison.means)))
    stats = {
        "h": (comparison.h, "Kruskal-Wallis test: H"),
        "p": (comparison.p, "Kruskal-Wallis test: p"),
        "q": (comparison.q, "Kruskal-Wallis test: p, adjusted over edges"),
    }
    for name, mean in comparison.means.items():
        stats[f"mean{labels[name]}"] = (mean, f"The mean of the group {name}")
    for pair in comparison.pairs:
        label, words = f"{labels[pair.first]}Vs{labels[pair.second]}", f"{pair.first} against {pair.second}"
        stats[f"difference{label}"] = (pair.difference, f"{words}: the difference of the means")
        stats[f"p{label}"] = (pair.p, f"{words}: p of the rank-sum test")
        stats[f"q{label}"] = (pair.q, f"{words}: p of the rank-sum test, adjusted over edges and pairs of groups")
    return stats


def comparison_files(plan: CohortPlan, results: CohortResults, groups: Groups, comparison: Comparison) -> Files:
    outputs = plan.outputs.adding(contrast=as_label(groups.column))
    subjects = np.array(list(plan.subjects))
    metadata = plan.metadata | {
        "Column": groups.column,
        "Correction": plan.rule.correction,
        "Groups": {name: subjects[rows] for name, rows in groups.masks.items()},
        "Quantity": results.compared,
    }
    overall = comparison.absolute_p
    tests = [{"test": "Kruskal-Wallis", "groups": "all", "p": overall, "p_bonferroni": overall}]
    for pair in comparison.pairs:
        words = f"{pair.first} against {pair.second}"
        tests.append(
            {"test": "rank-sum", "groups": words, "p": pair.absolute_p, "p_bonferroni": pair.absolute_p_adjusted}
        )
    files = edge_files(outputs, results.nodes.names, _comparison_stats(comparison), metadata)
    return files | {outputs.path("meanabsolute.tsv"): table_bytes(tests)}


def _term_stats(test: TermTest, scale: str) -> Stats:
    """A term of several columns has no coefficient."""
    stats = {
        "beta": (test.beta, f"The coefficient of this term{on_scale(scale)}"),
        "betase": (test.se, "The sandwich SE of the coefficient"),
        "betacilower": (test.lower, "The lower limit of the coefficient's 95% interval"),
        "betaciupper": (test.upper, "The upper limit of the coefficient's 95% interval"),
        "f": (test.f, "The Wald statistic of this term, over its number of columns"),
        "pmodel": (test.p, "p of this term, not adjusted"),
        "qmodel": (test.q, "p of this term, adjusted over all edges"),
        "pfwe": (test.p_fwe, "The family-wise p of this term over all edges, by the wild bootstrap"),
        "pnbs": (test.p_nbs, "The family-wise p of the edge's component; 1 for an edge that is in none"),
    }
    return {stat: (edges, description) for stat, (edges, description) in stats.items() if edges is not None}


def _components_bytes(test: TermTest, names: tuple[str, ...]) -> bytes:
    ends = np.column_stack(np.triu_indices(len(names), 1))
    members = [np.unique(ends[component.edges]) for component in test.components]

    def positive(edges: Array) -> float:
        return np.nan if test.beta is None else int(np.sum(test.beta[edges] > 0))

    return columns_bytes(
        {
            "component": range(1, len(members) + 1),
            "edges": [len(component.edges) for component in test.components],
            "positive_edges": [positive(component.edges) for component in test.components],
            "regions": [len(regions) for regions in members],
            "mass": [component.mass for component in test.components],
            "pnbs": [component.p for component in test.components],
            "names": ["; ".join(names[region] for region in regions) for regions in members],
        }
    )


def _model_record(plan: CohortPlan, model: ModelPlan, results: CohortResults) -> Json:
    first_runs = [plan.runs[rows[0]] for rows in model.observations]
    return {
        "Settings": plan.records[0].settings,
        "Subjects": list(dict.fromkeys(run.outputs.subject for run in first_runs)),
        "Formula": model.design.formula.text,
        "Model": [term.name for term in model.design.formula.terms],
        "Coding": model.design.coding,
        "Quantity": results.compared,
        "Observations": len(model.observations),
        "Cluster": model.cluster,
        "Clusters": int(model.design.clusters.max()) + 1,
        "LeftOut": model.left_out,
        "Permutations": plan.inference.draws,
        "Seed": plan.inference.seed,
        "NbsThreshold": plan.inference.nbs_threshold,
        "Correction": plan.inference.correction,
    }


def model_outputs(plan: CohortPlan) -> OutputSet:
    return plan.outputs.adding(model=plan.model.label if plan.model else None)


def model_files(plan: CohortPlan, results: CohortResults, model: ModelPlan) -> Files:
    record, names = _model_record(plan, model, results), results.nodes.names
    files: Files = {}
    for outcome in (outcome for outcome in results.outcomes if outcome.level == "edges"):
        is_main = outcome is results.outcomes[0]
        for label, test in zip(model.terms, outcome.tests):
            outputs = model_outputs(plan).adding(contrast=label)
            stats = _term_stats(test, outcome.scale)
            stats = stats if is_main else {outcome.quantity + stat: content for stat, content in stats.items()}
            metadata = record | {"Column": test.term.name, "Quantity": outcome.quantity}
            files |= edge_files(outputs, names, stats, metadata)
            if is_main:
                files[outputs.path("components.tsv")] = _components_bytes(test, names)
    described = {
        "Terms": {label: term.name for label, term in model.terms.items()},
        "Alpha": plan.rule.alpha,
        "Warnings": model.warnings,
    }
    return files | {model_outputs(plan).path("model.json"): json_bytes(record | described | PROVENANCE)}


def _long_rows(outcome: OutcomeResult, test: TermTest | None) -> Columns:
    count = len(outcome.summary.mean)
    blank = np.full(count, np.nan)
    columns: Columns = {
        "quantity": [outcome.quantity] * count,
        **outcome.labels,
        "n": (outcome.summary.count if test is None else test.count).astype(float),
        "mean": from_working_scale(outcome.summary.mean, outcome.scale),
        "sd": outcome.summary.spread,
    }
    if test is None:
        return columns
    stats = _term_stats(test, outcome.scale)
    wanted = ["beta", "betase", "betacilower", "betaciupper", "f", "pmodel", "qmodel", "pfwe"]
    columns |= {stat: stats[stat][0] if stat in stats else blank for stat in wanted} | {"df": test.freedom}
    if outcome.level == "edges":
        numbers = blank.copy()
        for number, component in enumerate(test.components, start=1):
            numbers[component.edges] = number
        columns |= {"pnbs": test.p_nbs, "component": numbers}
    return {"term": [test.term.name] * count, **columns}


def long_table_files(plan: CohortPlan, results: CohortResults) -> Files:
    """A row for each term and each edge, pair of networks or measure. Without a model, they hold the means alone."""
    files = {}
    for level in LEVELS:
        outcomes = [outcome for outcome in results.outcomes if outcome.level == level]
        parts = [_long_rows(outcome, test) for outcome in outcomes for test in outcome.tests or (None,)]
        files[model_outputs(plan).path(f"{level}.tsv")] = columns_bytes(*parts)
    return files


def values_files(plan: CohortPlan, results: CohortResults) -> Files:
    """Each run's network means and measures, for models of the user's own."""
    runs = run_columns(plan.runs)
    parts = []
    for outcome in results.outcomes:
        if outcome.by_run is None:
            continue
        rows, columns = np.indices(outcome.by_run.shape).reshape(2, -1)
        blank = np.full(outcome.by_run.shape[1], "")
        labels = {name: outcome.labels.get(name, blank)[columns] for name in ("network_a", "network_b", "measure")}
        parts.append(
            {
                **{name: np.array(cells)[rows] for name, cells in runs.items()},
                "quantity": np.full(len(rows), outcome.quantity),
                **labels,
                "value": from_working_scale(outcome.by_run, outcome.scale).ravel(),
            }
        )
    return {plan.outputs.path("values.tsv"): columns_bytes(*parts)}
