"""Writing a cohort's results, comparing estimators, and the group's page."""

from collections.abc import Iterator, Sequence
from itertools import combinations
from pathlib import Path

import numpy as np

from bids_fc.group import agreement
from bids_fc.group.results import CohortResults
from bids_fc.inputs.names import entities_of, natural_order
from bids_fc.outputs.formats import table_bytes
from bids_fc.outputs.group_agreement import findings_files, pair_files, subjects_bytes
from bids_fc.outputs.group_models import comparison_files, long_table_files, model_files, values_files
from bids_fc.outputs.group_plan import CohortPlan
from bids_fc.outputs.group_records import replace_cohort_files
from bids_fc.outputs.group_summaries import estimator_row, runs_bytes, summary_files
from bids_fc.outputs.writing import Files, write_files

Analysed = tuple[CohortPlan, CohortResults]


def write_cohort(plan: CohortPlan, results: CohortResults) -> None:
    files = values_files(plan, results) | long_table_files(plan, results)
    if plan.groups and results.comparison:
        files |= comparison_files(plan, results, plan.groups, results.comparison)
    if plan.model:
        files |= model_files(plan, results, plan.model)
    replace_cohort_files(plan, files | summary_files(plan, results))


def _estimator_row(plan: CohortPlan, results: CohortResults, others: Sequence[Analysed]) -> dict[str, object]:
    """How an estimator fares by the criteria of Achard et al. (2023, section 4)."""
    own = results.estimates
    row = estimator_row(plan, results) | {"size_spearman": agreement.size_dependence(own.mean, results.nodes.voxels)}
    means = results.comparison.means if results.comparison else {}
    for first, second in combinations(means, 2):
        row[f"wasserstein_{first}_{second}"] = agreement.wasserstein(means[first], means[second])
    for other_plan, other in others:
        if other.nodes.names == results.nodes.names:
            orientations = own.lower_is_stronger, other.estimates.lower_is_stronger
            row[f"shared_with_{other_plan.entry.name}"] = agreement.shared_edges(
                own.mean, other.estimates.mean, orientations
            )
    return row


def _findings(analysed: Sequence[Analysed]) -> Iterator[tuple[str, agreement.Findings]]:
    """For each tested term: an edge is found if its q or its family-wise p reaches the level."""
    model = analysed[0][0].model
    for position, label in enumerate(model.terms if model and len(analysed) > 1 else ()):
        found, effects = {}, {}
        for plan, results in analysed:
            test = results.outcomes[0].tests[position]
            found[plan.entry.name] = np.fmin(test.q, test.p_fwe) <= plan.rule.alpha
            orientation = -1 if results.estimates.lower_is_stronger else 1
            effects[plan.entry.name] = np.sqrt(test.f) if test.beta is None else orientation * test.beta
        yield label, agreement.compare_findings(found, effects)


def compare_estimators(analysed: Sequence[Analysed]) -> None:
    """Write the files that all estimators on one cohort share."""
    first_plan, first = analysed[0]
    stem, names = first_plan.outputs.of(None), first.nodes.names
    alike = [(plan, results) for plan, results in analysed if results.nodes.names == names]
    estimates = {plan.entry.name: results.estimates for plan, results in alike}
    sizes = {name: agreement.subjects_size_dependence(own) for name, own in estimates.items()}
    pairs = agreement.compare_estimators(estimates, sizes)
    runs = {run.outputs.name: run for plan, _ in analysed for run in (*plan.runs, *plan.excluded)}

    files: Files = pair_files(stem, pairs, names) | {
        stem.path("runs.tsv"): runs_bytes([runs[name] for name in sorted(runs, key=natural_order)]),
        stem.path("estimators.tsv"): table_bytes([_estimator_row(*entry, analysed) for entry in analysed]),
        stem.path("subjects.tsv"): subjects_bytes(sizes, pairs),
    }
    label = first_plan.model.label if first_plan.model else None
    for term, findings in _findings(alike):
        files |= findings_files(stem.adding(model=label, contrast=term), findings, names)
    write_files(files)
    for path in stem.existing("model", "contrast") if first_plan.model else ():
        of_this_model = entities_of(path).get("model") == label and path not in files
        if of_this_model and path.name.endswith(("_findings.tsv", "_agreement.tsv")):
            path.unlink(missing_ok=True)


def write_group_page(output: Path, desc: str | None) -> None:
    # Matplotlib is imported only where something is drawn.
    from bids_fc.reports.group_page import group_page

    write_files(group_page(output, desc))
