"""The participant level: check, compute, report, and say what happened."""

import math
import shlex
import shutil
import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path

from bids_fc.cli.console import Advance, Console, whose, with_saved_traceback
from bids_fc.cli.resources import allowance, share_one_heap
from bids_fc.cli.scheduling import choose_scheduler, finish_subjects
from bids_fc.cli.workspace import workspace
from bids_fc.core.runtime import Runtime, platform_of
from bids_fc.errors import BidsFcError, DataError, MissingInput, OutputError, UsageError
from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.inputs.bids.names import SPATIAL, join_entities, natural_order, without
from bids_fc.inputs.discovery import subject_labels
from bids_fc.inputs.reader import ROLES_OF_RUN
from bids_fc.inputs.settings import Selection
from bids_fc.outputs.covariates import copy_tables
from bids_fc.outputs.logs import logged_subjects
from bids_fc.outputs.records import read_estimate, read_run
from bids_fc.outputs.replacing import conflict
from bids_fc.outputs.sets import OutputSet, page_path
from bids_fc.outputs.writing import check_output_folder, write_atlas_descriptions, write_dataset_files
from bids_fc.pipeline.base import StepNode
from bids_fc.pipeline.execution import Scheduler, run_graph
from bids_fc.pipeline.participant import PAGE_MEGABYTES, init_bundles_wf, init_participant_wf, outcomes_of
from bids_fc.settings import Settings
from bids_fc.steps.jobs import Job, Plan, Problem, by_run
from bids_fc.steps.outdated_runs import (
    REMOVED_OUTPUTS,
    displaced_estimates,
    remove_dependants,
    remove_outdated_outputs,
    state_of,
)
from bids_fc.steps.participant import StepResult, SubjectTask, finish_subject
from bids_fc.steps.preflight import plan_jobs, within_memory
from bids_fc.steps.request import preflight_request
from bids_fc.words import counted, first_few, gather_alike, listed

# A batch must keep the workers busy until near its end, and a bundle must outlast the start of its node.
SUBJECTS_PER_WORKER = 12
RUNS_IN_BUNDLE = 10
# A smaller run is read before much else could be done.
MIN_BYTES_TO_WARM_UP = 100 * 2**20


@dataclass(frozen=True)
class Progress:
    """The runs and estimates that were written, the problems of the others, and a warning for each that was removed."""

    written: list[OutputSet] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    removed: list[tuple[str, str]] = field(default_factory=list)

    @property
    def estimates(self) -> int:
        return sum(outputs.measure is not None for outputs in self.written)

    @property
    def maps(self) -> int:
        return sum(outputs.seed is not None for outputs in self.written)

    def __add__(self, other: "Progress") -> "Progress":
        return Progress(self.written + other.written, self.problems + other.problems, self.removed + other.removed)


def _print_problems(problems: Sequence[Problem], console: Console) -> None:
    """Each message once, with all the runs that it holds for."""
    for word, skipped in (("Skipped", True), ("Failed", False)):
        messages = gather_alike(
            (problem.name, str(problem.error)) for problem in problems if problem.skipped == skipped
        )
        for message, names in messages.items():
            console.fail(f"{word}: {whose(names)}: {message}")


def _exit_code(problems: Sequence[Problem], written: int) -> int:
    failed = [problem.error for problem in problems if not problem.skipped]
    if any(isinstance(error, OutputError) for error in failed):
        return OutputError.exit_code
    if written:
        return 1 if failed else 0
    return failed[0].exit_code if failed else DataError.exit_code


def _needed_files(plan: Plan) -> list[Path]:
    return list(dict.fromkeys(path for _, roles in plan.files for paths in roles.values() for path in paths))


def _files_to_list(plan: Plan, selection: Selection) -> list[Path]:
    """Those in the dataset. The runs of a table may lie anywhere."""
    of_runs = {path for _, roles in plan.files for role in ROLES_OF_RUN for path in roles[role] if selection.is_table}
    folder = selection.folder
    return [path for path in _needed_files(plan) if path in of_runs or path.is_relative_to(folder)]


def _print_check(plan: Plan, console: Console) -> None:
    _print_problems(plan.problems, console)
    unfetched = [path for path in _needed_files(plan) if path.is_symlink() and not path.exists()]
    if unfetched and len(plan.problems) > 1:
        console.fail(f"To fetch all that is missing: datalad get {shlex.join(map(str, unfetched))}")


def _dry_run(plan: Plan, console: Console) -> int:
    jobs: dict[Path, list[Job]] = {}
    for job in plan.jobs:
        for files in job.source.parts:
            jobs.setdefault(files.main, []).append(job)
    for name, roles in plan.files:
        lines = [f"{role}: {path}" for role, paths in roles.items() for path in paths]
        if of_run := jobs.get(roles["bold"][0]):
            job = max(of_run, key=lambda job: (len(job.seeds), job.megabytes))
            lines.append(f"about {job.megabytes} MB of memory")
            if job.maps and job.seeds:
                cost = f"{job.maps.megabytes} MB of that memory, and about {job.maps.disk_megabytes} MB of disk"
                lines.append(f"{counted(len(job.seeds), 'seed map')}: {cost}")
            notes = dict.fromkeys(note for job in of_run for made in job.provenances for note in made.warnings)
            lines += [f"warning: {note}" for note in notes]
        console.say("\n  ".join([name, *lines]))
    _print_check(plan, console)
    if disk := sum(job.maps.disk_megabytes for job in plan.jobs if job.maps):
        console.result(f"The seed maps will take about {disk:,} MB of disk in all.")
    console.result(f"Dry run: {len(plan.jobs)} ready, {len(plan.problems)} with problems. Nothing was computed.")
    return _exit_code(plan.problems, len(plan.jobs))


def _map_warnings(plan: Plan, settings: Settings) -> dict[str, list[str]]:
    if not settings.maps.are_made:
        return {"--smooth is for --seed-maps alone, and changes no matrix.": []} if settings.maps.smooth else {}
    of_differences = (
        "--contrast makes no seed maps. The group level compares the conditions' maps by --model condition."
    )
    general: dict[str, list[str]] = {of_differences: []} if any(job.contrast for job in plan.jobs) else {}
    return general | gather_alike(
        (job.name, f"Its atlas has no {name}, so it gets no such map.")
        for job in plan.jobs
        if job.maps
        for name in job.maps.unknown
    )


def _refuse_to_mix(plan: Plan) -> None:
    for job in plan.jobs:
        for provenance in job.provenances:
            if change := conflict(provenance):
                raise UsageError(
                    f"{provenance.outputs.folder} holds outputs of {job.name} that were made with other settings "
                    f"({change}). Add --desc LABEL to keep both, or --overwrite to replace them."
                )


def _print_plan(plan: Plan, settings: Settings, scheduler: Scheduler, console: Console) -> None:
    names = list(dict.fromkeys(method.name for job in plan.jobs for method in job.methods))
    kinds = ", ".join(dict.fromkeys(job.source.kind for job in plan.jobs))
    facts: dict[str, object] = {
        "Subjects": len({job.subject for job in plan.jobs}),
        "Runs": f"{len(by_run(plan.jobs))} ({kinds})",
        "Atlases": ", ".join(dict.fromkeys(job.provenance.outputs.entities["atlas"] for job in plan.jobs)),
        "Estimators": " ".join(names) or "none, since one seed alone has no matrix",
    }
    if seeds := list(dict.fromkeys(seed.name for job in plan.jobs for seed in job.seeds)):
        smoothing = f"smoothed by {settings.maps.fwhm:g} mm" if settings.maps.fwhm else "not smoothed"
        facts["Seed maps"] = f"{first_few(seeds)} ({smoothing})"
    device = settings.resources.device
    if not scheduler.local:
        facts["Device"] = f"{device}, settled on each cluster node and recorded in the sidecars"
    else:
        facts["Cores"] = f"{scheduler.workers * scheduler.threads} ({scheduler.threads} for each run)"
        if device == "gpu" or any(ESTIMATORS[name].uses_jax for name in names):
            facts["Device"] = f"{platform_of(device)} (--device {device})"
    console.plan(facts)

    largest, allowed = max(job.megabytes for job in plan.jobs), allowance().megabytes
    if scheduler.local and largest > allowed:
        console.warn({f"A run needs about {largest} MB of memory, and this job has {allowed}. It may be killed.": []})


def _warm_up(job: Job, runtime: Runtime, with_pages: bool) -> None:
    """Import and compile what will be needed, while the first image inflates and leaves a core idle."""
    for method in job.methods:
        entry = ESTIMATORS[method.name]
        if entry.warm_up:
            entry.warm_up(runtime, job.dimensions, method.options)
    if with_pages:
        import bids_fc.reports.subject_page  # noqa: F401


def _are_small(jobs: Sequence[Job], settings: Settings) -> bool:
    """Whether Nipype would take longer over each step's node than the step does, and no work folder wants the steps."""
    return settings.resources.work_dir is None and all(job.provenance.regions.placement is None for job in jobs)


def _compute_in_bundles(
    jobs: Sequence[Job], settings: Settings, scheduler: Scheduler, work: Path, advance: Advance
) -> Progress:
    runs = by_run(jobs)
    size = min(RUNS_IN_BUNDLE, math.ceil(len(runs) / scheduler.workers))
    bundles = [tuple(chain(*runs[start : start + size])) for start in range(0, len(runs), size)]
    outcomes: list[StepResult] = []

    def on_end(node: StepNode) -> None:
        for outputs, error in outcomes_of(node):
            outcomes.append((outputs, error))
            advance(outputs.name)

    workflow = init_bundles_wf(bundles, settings.rule, settings.resources.device)
    for node, error in run_graph(workflow, scheduler, work, on_end):
        bundle = next(bundle for bundle in bundles if bundle[0].name == node.target.name)
        outcomes += [(job.provenance.outputs, error) for job in bundle]
    output = settings.destination.output
    problems = [
        Problem(outputs.subject, outputs.name, with_saved_traceback(error, output))
        for outputs, error in outcomes
        if error
    ]
    return Progress([outputs for outputs, error in outcomes if error is None], problems)


def _compute(jobs: Sequence[Job], settings: Settings, scheduler: Scheduler, work: Path, advance: Advance) -> Progress:
    written = []
    helper = threading.Thread(
        target=_warm_up, args=(jobs[0], Runtime(settings.resources.device), _draws_pages(settings)), daemon=True
    )

    def on_end(node: StepNode) -> None:
        # Two threads must not import one module at once.
        if helper.is_alive():
            helper.join()
        for outputs in node.writes:
            written.append(outputs)
            advance(outputs.name)

    workflow = init_participant_wf(jobs, settings.rule, settings.resources.device, scheduler.threads)
    reads_long = jobs[0].source.parts[0].main.stat().st_size > MIN_BYTES_TO_WARM_UP
    if scheduler.plugin == "Linear" and scheduler.threads > 1 and reads_long:
        helper.start()
    failures = run_graph(workflow, scheduler, work, on_end)
    if helper.is_alive():
        helper.join()
    output = settings.destination.output
    problems = [
        Problem(target.subject, target.name, with_saved_traceback(error, output))
        for node, error in failures
        for target in (node.target, *node.other_targets)
    ]
    return Progress(written, problems)


def _draws_pages(settings: Settings) -> bool:
    by_default = "none" if settings.destination.outputs == "compact" else "all"
    return (settings.mode.reports or by_default) == "all"


def _subject_task(subject: str, jobs: Sequence[Job], problems: Sequence[Problem], settings: Settings) -> SubjectTask:
    attempted = [f"sub-{subject}"]
    for job in (job for job in jobs if job.subject == subject):
        attempted += [provenance.outputs.name for provenance in job.provenances]
        for files in job.source.parts:
            # A run that could not be matched to its atlas was logged under the name that it has without one.
            attempted.append(join_entities(without(files.entities, *SPATIAL, *files.atlas.entities)))
            of_part = OutputSet(Path(), files.entities, settings.destination.desc)
            added = {key: job.provenance.outputs.entities.get(key) for key in ("series", "cond")}
            attempted.append(of_part.adding(**added).name)
    # A page from an earlier command would keep its numbers.
    has_old_page = settings.mode.reports is None and (settings.destination.output / f"sub-{subject}.html").exists()
    return SubjectTask(
        output=settings.destination.output,
        subject=subject,
        attempted=tuple(attempted),
        problems=tuple((problem.name, str(problem.error)) for problem in problems if problem.subject == subject),
        limits=settings.limits,
        with_page=_draws_pages(settings) or has_old_page,
    )


def _remove_outdated(subjects: Sequence[str], plan: Plan, progress: Progress, settings: Settings) -> Progress:
    request, written = preflight_request(settings), {outputs.name for outputs in progress.written}
    return Progress(removed=remove_outdated_outputs(subjects, plan.jobs, written, progress.problems, request))


def _subjects_in_batch(plan: Plan, subjects: int, settings: Settings, scheduler: Scheduler) -> int:
    per_worker = SUBJECTS_PER_WORKER * (RUNS_IN_BUNDLE if _are_small(plan.jobs, settings) else 1)
    return per_worker * scheduler.workers if scheduler.local else subjects


def _run_batches(
    plan: Plan, subjects: list[str], settings: Settings, scheduler: Scheduler, work: Path, advance: Advance
) -> Progress:
    """Batches keep the graph, and a temporary work folder, small however large the study is."""
    are_small = _are_small(plan.jobs, settings)
    size = _subjects_in_batch(plan, len(subjects), settings, scheduler)
    progress = Progress(problems=list(plan.problems))
    for batch in (subjects[start : start + size] for start in range(0, len(subjects), size)):
        in_batch = set(batch)
        jobs = [job for job in plan.jobs if job.subject in in_batch]
        try:
            if jobs:
                progress += (_compute_in_bundles if are_small else _compute)(jobs, settings, scheduler, work, advance)
            if not settings.resources.work_dir:
                shutil.rmtree(work / "runs", ignore_errors=True)
            progress += _remove_outdated(batch, plan, progress, settings)
            tasks = [_subject_task(subject, jobs, progress.problems, settings) for subject in batch]
            progress += Progress(problems=finish_subjects(tasks, scheduler, work, advance))
        except BidsFcError as error:
            shown = with_saved_traceback(error, settings.destination.output)
            progress += Progress(problems=[Problem(batch[0], f"sub-{batch[0]}", shown)])
        if any(isinstance(problem.error, OutputError) for problem in progress.problems):
            break
    return progress


def _print_pages(output: Path, subjects: Sequence[str], problems: Sequence[Problem], console: Console) -> None:
    failed = {problem.name for problem in problems}
    if drawn := [name for subject in subjects if (name := page_path(output, subject).name) not in failed]:
        console.result(f"Reports: {output / ('sub-*.html' if len(drawn) > 1 else drawn[0])}")


def _print_summary(progress: Progress, plan: Plan, subjects: list[str], settings: Settings, console: Console) -> None:
    records = [read_estimate(outputs) if outputs.is_estimate else read_run(outputs) for outputs in progress.written]
    notes = [(record.outputs.name, note) for record in records for note in record.warnings]
    console.warn(gather_alike(notes))
    _print_problems(progress.problems[len(plan.problems) :], console)
    output = settings.destination.output
    if progress.written and _draws_pages(settings):
        _print_pages(output, subjects, progress.problems, console)
    skipped = sum(problem.skipped for problem in progress.problems)
    failed = len(progress.problems) - skipped
    written = [counted(progress.estimates, "estimate")] if progress.estimates or not progress.maps else []
    written += [counted(progress.maps, "seed map")] if progress.maps else []
    console.result(f"Written: {listed(written)} in {output}. Skipped: {skipped}. Failed: {failed}.")


def draw_pages(subjects: Sequence[str], settings: Settings, console: Console) -> list[Problem]:
    """Draw the subjects' pages from the outputs alone."""
    output = settings.destination.output
    tasks = [SubjectTask(output, subject, (), (), settings.limits, with_page=True) for subject in subjects]
    scheduler = choose_scheduler(settings.resources, len(tasks), PAGE_MEGABYTES)
    progress = console.progress("Pages", len(tasks), batch=SUBJECTS_PER_WORKER * scheduler.workers)
    with workspace(settings, threads=1) as work, scheduler.started(), progress as advance:
        problems = finish_subjects(tasks, scheduler, work, advance)
    _print_problems(problems, console)
    _print_pages(output, subjects, problems, console)
    return problems


def _reports_only(settings: Settings, console: Console) -> int:
    output, chosen = settings.destination.output, settings.selection.participant_label
    subjects = [subject for subject in logged_subjects(output) if subject in (chosen or [subject])]
    if not subjects:
        raise MissingInput(f"{output}: there are no outputs of these subjects. Run the participant level first.")
    return _exit_code(draw_pages(subjects, settings, console), written=len(subjects))


def _run(plan: Plan, subjects: list[str], settings: Settings, console: Console) -> Progress:
    output = settings.destination.output
    scheduler = choose_scheduler(settings.resources, len(by_run(plan.jobs)), max(job.megabytes for job in plan.jobs))
    steps = sum(len(job.provenances) for job in plan.jobs) + len(subjects)
    steps_in_batch = round(steps / len(subjects) * _subjects_in_batch(plan, len(subjects), settings, scheduler))
    with workspace(settings, scheduler.threads) as work, scheduler.started():
        _print_plan(plan, settings, scheduler, console)
        _print_check(plan, console)
        write_dataset_files(output, settings.selection.folder)
        removed_copies = copy_tables(output, settings.selection.datasets, subjects)
        console.warn(dict.fromkeys(removed_copies, ()), of_removals=True)
        write_atlas_descriptions(output, {job.provenance.outputs.entities["atlas"] for job in plan.jobs})
        with console.progress("Runs", steps, steps_in_batch) as advance:
            return _run_batches(plan, subjects, settings, scheduler, work, advance)


def _run_nothing(plan: Plan, subjects: list[str], settings: Settings, console: Console) -> Progress:
    """Where no run is fit, the command writes nothing, but earlier outputs may still have turned out to be stale."""
    _print_check(plan, console)
    progress = Progress(problems=list(plan.problems))
    for subject in subjects:
        if removed := _remove_outdated([subject], plan, progress, settings).removed:
            finish_subject(_subject_task(subject, (), plan.problems, settings))
            progress += Progress(removed=removed)
    return progress


def run_participants(settings: Settings, console: Console) -> int:
    """The exit code."""
    output, selection = settings.destination.output, settings.selection
    if settings.mode.reports_only:
        check_output_folder(output)
        return _reports_only(settings, console)
    plan = within_memory(plan_jobs(preflight_request(settings), settings.mode.list_files), settings.resources.mem)
    if settings.mode.list_files:
        console.result("\n".join(map(str, _files_to_list(plan, selection))))
        _print_problems(plan.problems, console)
        return _exit_code(plan.problems, len(plan.files))
    check_output_folder(output)
    for provenance in (provenance for job in plan.jobs for provenance in job.provenances):
        provenance.outputs.check_names()
    console.warn(_map_warnings(plan, settings))
    if not settings.destination.overwrite:
        _refuse_to_mix(plan)
    if settings.mode.dry_run:
        return _dry_run(plan, console)
    share_one_heap()
    # A label that no folder has gets its message, but no outputs.
    troubled = {problem.subject for problem in plan.problems}
    troubled &= set(subject_labels(selection.derivatives) if troubled else ())
    subjects = sorted({job.subject for job in plan.jobs} | troubled, key=natural_order)
    before = state_of(output, subjects)
    displaced = displaced_estimates(plan.jobs, output) if settings.destination.overwrite else []
    progress = (_run if plan.jobs else _run_nothing)(plan, subjects, settings, console)
    other_settings = REMOVED_OUTPUTS.format("--overwrite gave their run other settings")
    removed = [*progress.removed, *((gone.name, other_settings) for gone in displaced if not gone.has("estimate"))]
    console.warn(gather_alike(removed), of_removals=True)
    console.warn(dict.fromkeys(remove_dependants(before, settings), ()), of_removals=True)
    if plan.jobs:
        _print_summary(progress, plan, subjects, settings, console)
    return _exit_code(progress.problems, progress.estimates + progress.maps)
