"""Running every analysis on a cohort, writing the results, and the group's page."""

from collections.abc import Iterator, Sequence
from pathlib import Path

from bids_fc.analyses.agreement import shared_columns
from bids_fc.analyses.entry import Analysed, Cohort, Row
from bids_fc.analyses.registry import ANALYSES
from bids_fc.inputs.atlases.network_tables import described_by
from bids_fc.inputs.bids.names import natural_order
from bids_fc.outputs.cohort import read_cohort_nodes, read_edges
from bids_fc.outputs.formats import table_bytes
from bids_fc.outputs.group_plan import CohortPlan
from bids_fc.outputs.group_records import replace_cohort_files, replace_page_files, replace_shared_files
from bids_fc.outputs.group_tables import runs_bytes
from bids_fc.outputs.writing import Files

VARYING_WARNINGS = {
    "WaveletBand": "Runs differ in TR, so the wavelet level covers different frequencies in them.",
    "NetworkSettings": "Subjects' networks were thresholded in different ways, so graph measures are not compared.",
    "Extras": "Runs differ in their further matrices (such as frequency bands), so those were not averaged.",
    "ActivationScale": (
        "Some runs have no task, or come from a release that scaled events of zero duration otherwise. "
        "If you have such events, run the participant level again for everyone."
    ),
}


def _compared_quantity(plan: CohortPlan) -> str:
    """The estimate, unless it moves with the runs' length, they differ in it, and there is a scale that does not."""
    differ_in_length = len({run.volumes for run in plan.runs}) > 1 or "Steps" in plan.varying
    return plan.entry.length_free_extra if plan.entry.length_free_extra and differ_in_length else "estimate"


def _read_cohort(plan: CohortPlan) -> Cohort:
    nodes, sizes = read_cohort_nodes(plan.records)
    nodes = described_by(plan.network_table, nodes)
    estimates = read_edges(plan.records, "estimate", nodes.names)
    working = plan.entry.scale.to_working(estimates)
    quantity = _compared_quantity(plan)
    compared = working if quantity == "estimate" else read_edges(plan.records, quantity, nodes.names)
    return Cohort(
        plan=plan, nodes=nodes, sizes=sizes, estimates=estimates, working=working, quantity=quantity, compared=compared
    )


def _warnings(cohort: Cohort) -> Iterator[str]:
    yield from (warning for field, warning in VARYING_WARNINGS.items() if field in cohort.plan.varying)
    if cohort.quantity != "estimate":
        yield (
            f"Runs differ in length, and {cohort.plan.entry.name} grows with it. So groups and models were tested on "
            f"stat-{cohort.quantity}, and stat-{cohort.quantity}mean is the mean to report."
        )


def analyse_cohort(plan: CohortPlan) -> Analysed:
    cohort = _read_cohort(plan)
    in_turn = sorted(ANALYSES, key=lambda analysis: not analysis.copies_cohort)
    computed = {analysis.name: analysis.compute(cohort) for analysis in in_turn}
    results, warnings = {}, list(_warnings(cohort))
    for analysis in ANALYSES:
        result = computed[analysis.name]
        warnings += analysis.warnings(cohort, result)
        if result is not None:
            results[analysis.name] = result
    return Analysed(plan=plan, nodes=cohort.nodes, quantity=cohort.quantity, results=results, warnings=tuple(warnings))


def write_cohort(analysed: Analysed) -> None:
    files: Files = {}
    # The means come last, so that a set which has its record is whole.
    for analysis in reversed(ANALYSES):
        if analysis.name in analysed.results:
            files |= analysis.files(analysed, analysed.results[analysis.name])
    replace_cohort_files(analysed.plan, files)


def _estimator_row(analysed: Analysed, everyone: Sequence[Analysed]) -> Row:
    row: dict[str, object] = {"estimator": analysed.plan.entry.name, "subjects": len(analysed.plan.subjects)}
    for analysis in ANALYSES:
        if analysis.name in analysed.results:
            row.update(analysis.columns(analysed, analysed.results[analysis.name]))
    return {**row, **shared_columns(analysed, everyone)}


def _run_columns(analysed: Analysed) -> dict[str, dict[str, float]]:
    names, columns = [run.outputs.name for run in analysed.plan.runs], {}
    for analysis in ANALYSES:
        if analysis.name in analysed.results:
            for column, values in analysis.run_columns(analysed, analysed.results[analysis.name]).items():
                columns[column] = dict(zip(names, values))
    return columns


def compare_estimators(everyone: Sequence[Analysed]) -> None:
    """Write the files that all estimators on one cohort share."""
    stem = everyone[0].plan.outputs.without_estimator()
    runs = {run.outputs.name: run for own in everyone for run in (*own.plan.runs, *own.plan.excluded)}
    files: Files = {
        stem.path("runs.tsv"): runs_bytes(
            [runs[name] for name in sorted(runs, key=natural_order)], _run_columns(everyone[0])
        ),
        stem.path("estimators.tsv"): table_bytes([_estimator_row(own, everyone) for own in everyone]),
    }
    for analysis in ANALYSES:
        files |= analysis.compare(everyone)
    replace_shared_files(everyone[0].plan, files)


def write_group_page(output: Path, desc: str | None) -> None:
    # Matplotlib is imported only where something is drawn.
    from bids_fc.reports.group_page import group_page

    replace_page_files(output, desc, group_page(output, desc, ANALYSES))
