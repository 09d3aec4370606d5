"""Choosing the plugin, and drawing subjects' pages with it: what both levels share."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bids_fc.cli.console import Advance, with_saved_traceback
from bids_fc.cli.resources import allowance, share_cores
from bids_fc.errors import as_user_error
from bids_fc.pipeline.execution import LINEAR, Scheduler, read_plugin, run_graph
from bids_fc.pipeline.participant import init_subjects_wf
from bids_fc.settings import Resources
from bids_fc.steps.jobs import Problem
from bids_fc.steps.participant import SubjectTask, finish_subject


def choose_scheduler(resources: Resources, runs: int, megabytes: int) -> Scheduler:
    """For ``runs`` that need ``megabytes`` apiece."""
    allowed = allowance()
    workers, threads = share_cores(resources, allowed, runs, megabytes)
    chosen = read_plugin(resources.use_plugin) if resources.use_plugin else LINEAR
    if not resources.use_plugin and workers > 1:
        chosen = Scheduler("MultiProc", {})
    if not chosen.local:
        return replace(chosen, threads=resources.omp_nthreads or 1)
    budget = {"n_procs": workers * threads, "memory_gb": (resources.mem or allowed.megabytes) / 1024}
    return replace(
        chosen,
        arguments=budget | chosen.arguments,
        workers=chosen.arguments.get("n_procs", workers),
        threads=threads,
    )


def _finish_here(task: SubjectTask, advance: Advance) -> list[Problem]:
    """A log alone takes less time than its node would."""
    try:
        finish_subject(task)
    except Exception as error:
        return [Problem(task.subject, f"sub-{task.subject}", with_saved_traceback(as_user_error(error), task.output))]
    advance(f"sub-{task.subject}")
    return []


def finish_subjects(tasks: Sequence[SubjectTask], scheduler: Scheduler, work: Path, advance: Advance) -> list[Problem]:
    """Write the subjects' logs and pages, and return the problems."""
    if not any(task.with_page for task in tasks):
        return [problem for task in tasks for problem in _finish_here(task, advance)]
    failures = run_graph(
        init_subjects_wf(tasks),
        # Starting workers takes longer than one page.
        LINEAR if scheduler.local and len(tasks) == 1 else scheduler,
        work,
        on_end=lambda node: advance(node.target.name),
    )
    return [
        Problem(node.target.subject, f"{node.target.name}.html", with_saved_traceback(error, tasks[0].output))
        for node, error in failures
    ]
