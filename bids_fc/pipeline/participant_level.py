"""The participant level: check, compute, report, and say what happened."""

import shlex
import shutil
import threading
import time
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from bids_fc.dataset.names import SPATIAL, join_entities, natural_order, without
from bids_fc.dataset.writing import check_output_folder, write_dataset_files
from bids_fc.errors import BidsFcError, DataError, OutputError, TooFewSamples, UsageError
from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.estimators.runtime import pick_device
from bids_fc.pipeline.console import say, warn
from bids_fc.pipeline.execution import Scheduler, read_plugin, run_graph
from bids_fc.pipeline.jobs import Job, Problem
from bids_fc.pipeline.matrix_files import edge_rule
from bids_fc.pipeline.planning import Plan, plan_jobs
from bids_fc.pipeline.resources import share_cores
from bids_fc.pipeline.run_outputs import conflicting_outputs
from bids_fc.pipeline.subject import SubjectTask
from bids_fc.pipeline.workflows import graph_name, init_participant_wf, init_reports_wf
from bids_fc.pipeline.workspace import workspace
from bids_fc.settings import Settings

SUBJECTS_PER_WORKER = 12


def _skipped(problem: Problem) -> bool:
    return isinstance(problem.error, TooFewSamples)


def _print_problems(problems: list[Problem]) -> None:
    """Each message once, with all the runs that it holds for."""
    names: dict[tuple[bool, str], list[str]] = {}
    for problem in problems:
        names.setdefault((_skipped(problem), str(problem.error)), []).append(problem.name)
    for (skipped, message), runs in names.items():
        more = f" and {len(runs) - 1} more" if len(runs) > 1 else ""
        warn(f"{'Skipped' if skipped else 'Failed'}: {runs[0]}{more}: {message}")


def _exit_code(problems: list[Problem], written: int) -> int:
    failed = [problem.error for problem in problems if not _skipped(problem)]
    if any(isinstance(error, OutputError) for error in failed):
        return OutputError.exit_code
    if written:
        return 1 if failed else 0
    return failed[0].exit_code if failed else DataError.exit_code


def _needed_files(plan: Plan) -> list[Path]:
    return list(dict.fromkeys(path for _, roles in plan.files for paths in roles.values() for path in paths))


def _print_check(plan: Plan) -> None:
    _print_problems(plan.problems)
    unfetched = [path for path in _needed_files(plan) if path.is_symlink() and not path.exists()]
    if unfetched and len(plan.problems) > 1:
        warn(f"To fetch all that is missing: datalad get {shlex.join(map(str, unfetched))}")


def _dry_run(plan: Plan) -> int:
    jobs = {job.name: job for job in plan.jobs}
    for name, roles in plan.files:
        say(name)
        for role, paths in roles.items():
            for path in paths:
                say(f"  {role}: {path}")
        if job := jobs.get(name):
            say(f"  TR {job.source.timing.tr:g} s; about {job.megabytes} MB of memory")
            for note in job.warnings:
                say(f"  warning: {note}")
    _print_check(plan)
    say(f"Dry run: {len(plan.jobs)} ready, {len(plan.problems)} with problems. Nothing was computed.")
    return _exit_code(plan.problems, len(plan.jobs))


def _refuse_to_mix(plan: Plan) -> None:
    for job in plan.jobs:
        for outputs, change in conflicting_outputs(job):
            raise UsageError(
                f"{outputs.folder} holds outputs of {job.name} that were made with other settings ({change}). "
                "Add --desc LABEL to keep both, or --overwrite to replace them."
            )


def _compute(
    jobs: list[Job], settings: Settings, scheduler: Scheduler, threads: int, work: Path
) -> tuple[list[str], list[Problem]]:
    """The names of the estimates that were written, and the problems."""
    by_graph, written, began = {graph_name(job.name): job for job in jobs}, [], time.monotonic()

    def job_of(node: Any) -> Job:
        return by_graph[node.fullname.split(".")[-2]]

    # Inflating the first image leaves a core and the interpreter idle, which is time enough for the slow imports.
    modules = ["bids_fc.reports.subject_page", "nilearn.plotting.glass_brain"]
    modules += [ESTIMATORS[name].module for name in settings.estimators]
    preload = threading.Thread(target=lambda: list(map(import_module, modules)), daemon=True)

    def on_event(node: Any, status: str) -> None:
        job, (step, _, method) = job_of(node), node.name.partition("_")
        if preload.ident:
            preload.join()
        elif scheduler.plugin == "Linear" and threads > 1:
            preload.start()
        if (status, step) == ("start", "extract"):
            say(f"Reading {job.name}")
        elif (status, step) == ("end", "write"):
            outputs = job.outputs.of(method if method in ESTIMATORS else None)
            for note in outputs.sidecar()["Warnings"]:
                warn(f"Warning: {outputs.name}: {note}")
            if outputs.measure:
                written.append(job.outputs.of(method).name)
                say(f"Wrote {written[-1]} ({time.monotonic() - began:.0f} s)")

    workflow = init_participant_wf(jobs, edge_rule(settings), settings.device, threads)
    problems = []
    for node, error in run_graph(workflow, scheduler, work, on_event):
        job, method = job_of(node), node.name.partition("_")[2]
        problems.append(Problem(job.subject, job.outputs.of(method).name if method in ESTIMATORS else job.name, error))
    return written, problems


def _report(
    subjects: list[str], jobs: list[Job], problems: list[Problem], settings: Settings, scheduler: Scheduler, work: Path
) -> list[Problem]:
    tasks = []
    for subject in subjects:
        own = [job for job in jobs if job.subject == subject]
        attempted = [name for job in own for name in (job.name, *(job.outputs.of(m.name).name for m in job.methods))]
        attempted += [join_entities(without(job.outputs.entities, *SPATIAL, *job.source.atlas.entities)) for job in own]
        found = tuple((problem.name, str(problem.error)) for problem in problems if problem.subject == subject)
        tasks.append(SubjectTask(settings.output, subject, tuple(attempted), found))
    alone = scheduler.local and len(tasks) == 1
    failures = run_graph(init_reports_wf(tasks), Scheduler("Linear", {}) if alone else scheduler, work, lambda *_: None)
    return [
        Problem(node.inputs.task.subject, f"sub-{node.inputs.task.subject}.html", error) for node, error in failures
    ]


def _scheduler(settings: Settings, plan: Plan) -> tuple[Scheduler, int]:
    workers, threads = share_cores(settings, len(plan.jobs), max(job.megabytes for job in plan.jobs))
    chosen = (
        read_plugin(settings.use_plugin)
        if settings.use_plugin
        else Scheduler("MultiProc" if workers > 1 else "Linear", {})
    )
    if not chosen.local:
        return chosen, settings.omp_nthreads or 1
    budget = {"n_procs": workers * threads} | ({"memory_gb": settings.mem / 1024} if settings.mem else {})
    return replace(
        chosen, arguments=budget | chosen.arguments, workers=chosen.arguments.get("n_procs", workers)
    ), threads


def _announce_device(settings: Settings, scheduler: Scheduler) -> None:
    if not scheduler.local:
        say(f"Device: {settings.device}, settled on each cluster node and recorded in the sidecars")
    elif settings.device == "gpu" or any(ESTIMATORS[name].uses_jax for name in settings.estimators):
        say(f"Device: {pick_device(settings.device).platform} (--device {settings.device})")


def run_participants(settings: Settings) -> int:
    plan = plan_jobs(settings)
    if settings.list_files:
        say("\n".join(str(path) for path in _needed_files(plan) if path.is_relative_to(settings.derivatives)))
        _print_problems(plan.problems)
        return _exit_code(plan.problems, len(plan.files))
    check_output_folder(settings.output)
    if not settings.overwrite:
        _refuse_to_mix(plan)
    if settings.dry_run:
        return _dry_run(plan)
    _print_check(plan)
    if not plan.jobs:
        return _exit_code(plan.problems, 0)

    scheduler, threads = _scheduler(settings, plan)
    subjects = sorted({job.subject for job in plan.jobs} | {p.subject for p in plan.problems}, key=natural_order)
    # Batches keep the graph, and a temporary work folder, small however large the study is.
    size = SUBJECTS_PER_WORKER * scheduler.workers if scheduler.local else len(subjects)
    written, problems = list[str](), list(plan.problems)
    with workspace(settings, threads) as work:
        _announce_device(settings, scheduler)
        write_dataset_files(settings.output, settings.derivatives)
        say(f"Subjects: {len(subjects)}. Runs: {len(plan.jobs)}. Estimators: {' '.join(settings.estimators)}")
        for batch in (subjects[start : start + size] for start in range(0, len(subjects), size)):
            jobs = [job for job in plan.jobs if job.subject in batch]
            try:
                if jobs:
                    done, failed = _compute(jobs, settings, scheduler, threads, work)
                    written, problems = written + done, problems + failed
                if not settings.work_dir:
                    shutil.rmtree(work / "runs", ignore_errors=True)
                problems += _report(batch, jobs, problems, settings, scheduler, work)
            except BidsFcError as error:
                problems.append(Problem(batch[0], f"sub-{batch[0]}", error))
            if any(isinstance(problem.error, OutputError) for problem in problems):
                break

    _print_problems(problems)
    skipped = sum(map(_skipped, problems))
    if written:
        say(f"Reports: {settings.output / ('sub-*.html' if len(subjects) > 1 else f'sub-{subjects[0]}.html')}")
    say(
        f"Written: {len(written)} estimates in {settings.output}. "
        f"Skipped: {skipped}. Failed: {len(problems) - skipped}."
    )
    return _exit_code(problems, len(written))
