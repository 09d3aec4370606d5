"""The group level, which reads only participant outputs and the tables about subjects."""

from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from bids_fc.analyses.cleaning.table import table_path
from bids_fc.cli.console import Console, with_saved_traceback
from bids_fc.cli.participant import draw_pages
from bids_fc.cli.scheduling import choose_scheduler
from bids_fc.cli.workspace import workspace
from bids_fc.cohorts.plan import CohortPlan
from bids_fc.errors import BidsFcError, MissingInput, OutputError
from bids_fc.outputs.covariates import copy_tables
from bids_fc.outputs.group_tables import read_analysis
from bids_fc.outputs.logs import GroupLog, group_log_files, logged_subjects
from bids_fc.outputs.results import read_results
from bids_fc.outputs.sets import page_path
from bids_fc.outputs.writing import index_files, write_files
from bids_fc.pipeline.execution import LINEAR, Scheduler, run_graph
from bids_fc.pipeline.group import cohort_megabytes, init_group_report_wf, init_group_wf
from bids_fc.reports.group_note import pages_with_new_notes
from bids_fc.settings import Settings
from bids_fc.steps.group import write_cleaning_table
from bids_fc.steps.group_preflight import check_group, has_fewer_runs, outdated_answers, replacement_warnings
from bids_fc.steps.group_selection import Selected
from bids_fc.steps.staleness import (
    REMOVED,
    TO_BE_REMOVED,
    UNCHECKED,
    Inputs,
    Reasons,
    record_former_results,
    remove_outdated,
    told,
)
from bids_fc.words import counted, first_few, gather_alike

# Below this many edges in all runs together, starting workers takes longer than the analyses.
MIN_EDGES_FOR_WORKERS = 2_000_000
NO_LONGER_COMPARED = (
    "Removed as outdated: the comparison of cleaning strategies. To have it again, analyse all strategies with the "
    "same --where, --harmonize and --model."
)


def _describe(cohorts: Sequence[CohortPlan]) -> Iterator[str]:
    """Who is analysed, and how the model takes each column. Estimators on one cohort say the same, once."""
    for cohort in cohorts:
        excluded = f", {len(cohort.excluded)} excluded" if cohort.excluded else ""
        name = (cohort.outputs if has_fewer_runs(cohort, cohorts) else cohort.outputs.of_run()).name
        yield f"{name}: {counted(len(cohort.subjects), 'subject')}, {counted(len(cohort.runs), cohort.unit)}{excluded}"
        yield from (line for question in cohort.questions.values() for line in question.summary)
    if estimators := dict.fromkeys(cohort.entry.name for cohort in cohorts if cohort.outputs.measure):
        yield f"Estimators: {' '.join(estimators)}"
    if seeds := dict.fromkeys(cohort.seed for cohort in cohorts if cohort.seed):
        yield f"Seed maps: {first_few(list(seeds), 8)}"


def _warnings(plan: Selected, found: Iterable[tuple[str, str]] = ()) -> dict[str, list[str]]:
    """Those of the plan, and one of each kind that was ``found``, as pairs of a cohort's name and a warning."""
    notes = list(plan.warnings)
    for cohort in plan.cohorts:
        if excluded := [f"{run.outputs.name} ({run.excluded})" for run in cohort.excluded if not run.outside]:
            notes.append(f"Excluded {counted(len(excluded), 'run')}: {first_few(excluded, shown=3)}.")
        notes += [*cohort.warnings, *(note for question in cohort.questions.values() for note in question.warnings)]
    return {note: [] for note in notes} | gather_alike((name, note) for name, note in found if note not in notes)


def _scheduler(plan: Selected, settings: Settings) -> Scheduler:
    sizes = [cohort.records[0].size * len(cohort.runs) for cohort in plan.cohorts]
    # A map that dwarfs the matrices should get all cores.
    parallel = round(sum(sizes) / max(sizes)) if sum(sizes) >= MIN_EDGES_FOR_WORKERS else 1
    return choose_scheduler(settings.resources, parallel, max(map(cohort_megabytes, plan.cohorts)))


def _analyse(plan: Selected, scheduler: Scheduler, work: Path, console: Console) -> dict[str, BidsFcError]:
    """Run the graph, and return the error of each analysis that failed."""
    stems = {cohort.outputs.without_estimator().name for cohort in plan.cohorts if cohort.outputs.measure}
    with console.progress("Group", len(plan.cohorts) + 2 * len(stems)) as advance:
        workflow = init_group_wf(plan.cohorts, scheduler.threads)
        failures = run_graph(workflow, scheduler, work, lambda node: advance(f"{node.name} of {node.target.name}"))
    return {node.target.name: error for node, error in failures}


def _report(settings: Settings, scheduler: Scheduler, console: Console) -> bool:
    """Draw the pages that were asked for, and say whether all of them were written."""
    output, desc = settings.destination.output, settings.destination.desc
    missing = [subject for subject in logged_subjects(output) if not page_path(output, subject).exists()]
    problems = draw_pages(missing, settings, console) if settings.mode.reports == "all" and missing else []
    if settings.mode.reports != "none":
        with workspace(settings, threads=1) as work:
            for _, error in run_graph(
                init_group_report_wf(output, desc), LINEAR if scheduler.local else scheduler, work
            ):
                raise error
        console.result(f"Report: {page_path(output, desc=desc)}")
    write_files(pages_with_new_notes(output))
    return not problems


def _found_warnings(output: Path, done: Sequence[CohortPlan]) -> Iterator[tuple[str, str]]:
    """What the analyses of these cohorts had to say, each with its cohort's name."""
    for name in (cohort.outputs.name for cohort in done):
        yield from ((name, note) for note in read_analysis(output, name).warnings)
    # A question that this command does not ask may still have an earlier command's record.
    asked = {record.name: record.asked for cohort in done for record in cohort.results.values()}
    written = [record for record in read_results(output) if asked.get(record.name) == record.asked]
    yield from ((record.cohort, note) for record in written for note in record.warnings)


def _failures(problems: dict[str, BidsFcError]) -> list[str]:
    messages = gather_alike((name, str(error)) for name, error in problems.items())
    return [f"No result for {', '.join(names)}: {message}" for message, names in messages.items()]


def _finish(plan: Selected, done: Sequence[CohortPlan], failures: Sequence[str], settings: Settings) -> list[str]:
    """Write the log and the copies of the tables, and return the warnings."""
    selection, output = settings.selection, settings.destination.output
    log = GroupLog(analyses=tuple(cohort.outputs.name for cohort in done), warnings=(*failures, *plan.warnings))
    write_files(group_log_files(output, settings.destination.desc, log) | index_files(output))
    subjects = list(dict.fromkeys(subject for cohort in plan.cohorts for subject in cohort.subjects))
    return copy_tables(output, selection.datasets, subjects, settings.cohort.participants_file)


def _remove_outdated(settings: Settings, inputs: Inputs, console: Console, replaced: Reasons = ()) -> None:
    """``replaced`` holds the outdated answers that this command has already written over."""
    was_compared = table_path(inputs.output).exists()
    removed, doubted = remove_outdated(inputs, at_group_level=True, redraws_page=settings.mode.reports != "none")
    console.warn(dict.fromkeys(told(REMOVED, [*replaced, *removed]), ()), of_removals=True)
    console.warn(dict.fromkeys(told(UNCHECKED, doubted), ()))
    if table := write_cleaning_table(settings.destination.output):
        console.say(f"The cleaning strategies are compared in {table}")
    elif was_compared:
        console.warn({NO_LONGER_COMPARED: ()}, of_removals=True)


def _print_outcome(warnings: dict[str, list[str]], problems: dict[str, BidsFcError], console: Console) -> None:
    console.warn(warnings)
    for failure in _failures(problems):
        console.fail(failure)


def _compute(plan: Selected, settings: Settings, inputs: Inputs, console: Console) -> int:
    output, scheduler = settings.destination.output, _scheduler(plan, settings)
    outdated = list(outdated_answers(plan, inputs))
    record_former_results(output)
    with workspace(settings, scheduler.threads) as work, scheduler.started():
        failed = _analyse(plan, scheduler, work, console)
    problems = plan.problems | {name: with_saved_traceback(error, output) for name, error in failed.items()}
    done = [cohort for cohort in plan.cohorts if cohort.outputs.name not in problems]
    _print_outcome(_warnings(plan, _found_warnings(output, done)), problems, console)
    if done:
        written = {record.name for cohort in done for record in cohort.results.values()}
        _remove_outdated(settings, inputs, console, [pair for pair in outdated if pair[0].name in written])
    if any(isinstance(error, OutputError) for error in problems.values()):
        return OutputError.exit_code
    if not done:
        return next(iter(problems.values())).exit_code
    console.warn(dict.fromkeys(_finish(plan, done, _failures(problems), settings), ()), of_removals=True)
    all_drawn = _report(settings, scheduler, console)
    console.result(f"Written: {counted(len(done), 'analysis')} in {output / 'group'}. Failed: {len(problems)}.")
    return 0 if all_drawn and not problems else 1


def run_group(settings: Settings, console: Console) -> int:
    """The exit code."""
    output, inputs = settings.destination.output, Inputs(settings)
    if not output.is_dir():
        raise MissingInput(f"{output}: no such folder. Run the participant level into it first.")
    if settings.mode.reports_only:
        record_former_results(output)
        _remove_outdated(settings, inputs, console)
        return 0 if _report(settings, LINEAR, console) else 1
    plan = check_group(settings.group_command, inputs)
    if not plan.cohorts:
        console.warn(_warnings(plan))
        raise next(iter(plan.problems.values()))
    console.say("\n".join(dict.fromkeys(_describe(plan.cohorts))))
    console.warn(dict.fromkeys(replacement_warnings(plan, inputs), ()), of_removals=True)
    if settings.mode.dry_run or settings.mode.list_files:
        removals = told(TO_BE_REMOVED, list(outdated_answers(plan, inputs)))
        _print_outcome(_warnings(plan) | {note: [] for note in removals}, plan.problems, console)
        return 1 if plan.problems else 0
    return _compute(plan, settings, inputs, console)
