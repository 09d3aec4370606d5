"""Running every analysis on a cohort, and writing the results."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from bids_fc.analyses import agreement
from bids_fc.analyses.cleaning.table import cleaning_result, compare_cleaning, table_path
from bids_fc.analyses.entry import Analysed, Analysis, Row
from bids_fc.analyses.registry import ANALYSES
from bids_fc.cohorts.plan import CohortPlan
from bids_fc.cohorts.values import Cohort, read_cohort
from bids_fc.inputs.bids.names import natural_order
from bids_fc.outputs.formats import table_bytes
from bids_fc.outputs.group_tables import runs_bytes
from bids_fc.outputs.results import ResultRecord, read_results, write_results

VARYING_WARNINGS = {
    "WaveletBand": "Runs differ in TR, so the wavelet level covers different frequencies in them.",
    "NetworkSettings": "Subjects' networks were thresholded in different ways, so graph measures are not compared.",
    "Extras": "Runs differ in their additional matrices (such as frequency bands), so those were not averaged.",
    "ActivationScale": (
        "Some runs have no task, or come from a release that scaled events of zero duration otherwise. "
        "If you have such events, run the participant level again for everyone."
    ),
}


def _warnings(cohort: Cohort) -> Iterator[str]:
    yield from (warning for field, warning in VARYING_WARNINGS.items() if field in cohort.plan.varying)
    if cohort.quantity != "estimate":
        yield (
            f"Runs differ in length, and {cohort.plan.entry.name} grows with it. So groups and models were tested on "
            f"stat-{cohort.quantity}, and stat-{cohort.quantity}mean is the mean to report."
        )


def analyse_cohort(plan: CohortPlan) -> Analysed:
    cohort = read_cohort(plan)
    in_turn = sorted(ANALYSES, key=lambda analysis: not analysis.copies_cohort)
    computed = {analysis.name: cohort.result_of(analysis) for analysis in in_turn}
    records, warnings = dict(plan.results), list(_warnings(cohort))
    for analysis in ANALYSES:
        found = tuple(analysis.warnings(cohort, computed[analysis.name]))
        if computed[analysis.name] is not None and (record := records.get(analysis.name)):
            records[analysis.name] = replace(record, warnings=record.warnings + found)
        else:
            warnings += found
    return Analysed(
        plan=replace(plan, results=records),
        nodes=cohort.nodes,
        quantity=cohort.quantity,
        results={name: result for name, result in computed.items() if result is not None},
        warnings=tuple(warnings),
    )


def analyse_and_write(plan: CohortPlan) -> Analysed:
    """Write one estimator's results, and hand them on for the comparison of the estimators."""
    analysed = analyse_cohort(plan)
    records, results = dict(analysed.plan.results), analysed.results
    records |= {name: record.on_regions(analysed.nodes) for name, record in records.items() if record.asked}
    written = [analysis for analysis in ANALYSES if analysis.name in records and analysis.name in results]
    write_results([(records[analysis.name], analysis.files(analysed, results[analysis.name])) for analysis in written])
    return analysed


def write_cleaning_table(output: Path) -> Path | None:
    """Compare the ways of cleaning that the group's results hold, if there are several."""
    if compared := compare_cleaning(output, read_results(output)):
        write_results([cleaning_result(output, compared)])
    return table_path(output) if compared else None


def _estimator_row(analysed: Analysed, everyone: Sequence[Analysed]) -> Row:
    row: dict[str, object] = {"estimator": analysed.plan.entry.name, "subjects": len(analysed.plan.subjects)}
    for analysis in ANALYSES:
        if analysis.name in analysed.results:
            row.update(analysis.columns(analysed, analysed.results[analysis.name]))
    return {**row, **agreement.shared_columns(analysed, everyone)}


def _run_columns(analysed: Analysed) -> dict[str, dict[str, float]]:
    names, columns = [run.outputs.name for run in analysed.plan.runs], {}
    for analysis in ANALYSES:
        if analysis.name in analysed.results:
            for column, values in analysis.run_columns(analysed, analysed.results[analysis.name]).items():
                columns[column] = dict(zip(names, values))
    return columns


def _shared_record(records: Sequence[ResultRecord]) -> ResultRecord:
    """The record of a result that looks at the estimators of these ``records`` together."""
    return replace(
        records[0],
        cohort=records[0].outputs.without_estimator().name,
        estimates={name: digest for record in records for name, digest in record.estimates.items()},
        tables={name: digest for record in records for name, digest in record.tables.items()},
        warnings=(),
    )


def compare_estimators(*everyone: Analysed) -> None:
    """Write the files that all estimators on one cohort share."""
    stem = everyone[0].plan.outputs.without_estimator()
    runs = {run.outputs.name: run for analysed in everyone for run in (*analysed.plan.runs, *analysed.plan.excluded)}
    in_order = [runs[name] for name in sorted(runs, key=natural_order)]
    files = {analysis.name: dict(analysis.compare(everyone)) for analysis in ANALYSES}
    files[agreement.ANALYSIS.name] |= {
        stem.path("runs.tsv"): runs_bytes(in_order, _run_columns(everyone[0])),
        stem.path("estimators.tsv"): table_bytes([_estimator_row(analysed, everyone) for analysed in everyone]),
    }
    results = []
    for analysis in ANALYSES:
        records = [
            analysed.plan.results[analysis.name] for analysed in everyone if analysis.name in analysed.plan.results
        ]
        # A question without shared files still replaces those of the question before it.
        if records and (files[analysis.name] or (records[0].asked and analysis.compare is not Analysis.compare)):
            results.append((_shared_record(records), files[analysis.name]))
    write_results(results)
