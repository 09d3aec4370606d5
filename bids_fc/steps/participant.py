"""Writing a run's outputs, and finishing a subject once its runs are done."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from bids_fc.core.runtime import Runtime
from bids_fc.errors import BidsFcError, as_user_error
from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.estimators.result import Connectivity
from bids_fc.inputs.bids.names import without
from bids_fc.inputs.extraction import run_data
from bids_fc.inputs.parts import ReadSource, read_source
from bids_fc.inputs.run_data import RunData
from bids_fc.networks.settings import EdgeRule
from bids_fc.networks.thresholds import build_network
from bids_fc.outputs.formats import read_npz
from bids_fc.outputs.logs import SubjectLog, log_files, read_log
from bids_fc.outputs.participant import Provenance, activation_files, estimate_files, run_files
from bids_fc.outputs.records import differences, nodes_of, read_estimate
from bids_fc.outputs.replacing import remove_set, replace_set
from bids_fc.outputs.sets import OutputSet, find_results, set_of
from bids_fc.outputs.writing import write_files
from bids_fc.quality.settings import Limits
from bids_fc.steps.differences import estimate_difference, write_difference_record
from bids_fc.steps.estimation import estimate_run
from bids_fc.steps.jobs import Job, Method, by_run

# A run or an estimate, with the reason if it was not written.
StepResult = tuple[OutputSet, BidsFcError | None]


@dataclass(frozen=True)
class SubjectTask:
    """A subject to finish.

    Attributes
    ----------
    attempted : tuple of str
        The names of the runs and estimates that this command took up.
    problems : tuple of (str, str)
        The name and message of each that gave nothing.
    """

    output: Path
    subject: str
    attempted: tuple[str, ...]
    problems: tuple[tuple[str, str], ...]
    limits: Limits
    with_page: bool


def write_run(provenance: Provenance, run: RunData) -> None:
    replace_set(provenance, run_files(provenance, run))


def write_estimate(provenance: Provenance, run: RunData, result: Connectivity, rule: EdgeRule) -> None:
    entry = provenance.outputs.estimator
    network = build_network(result.estimate, result.p, result.names, rule, entry.scale.lower_is_stronger)
    replace_set(provenance, estimate_files(provenance, run, result, network))


def write_difference(
    job: Job, method: Method, rule: EdgeRule, runs: Sequence[RunData], results: Sequence[Connectivity]
) -> None:
    """Write one estimator's difference, from the ``runs`` of the conditions and its ``results`` on them."""
    assert job.contrast is not None
    write_estimate(method.provenance, runs[0], estimate_difference(job.contrast, runs, results), rule)


def _attempt(outputs: OutputSet, step: Callable[..., None], *arguments: object) -> StepResult:
    try:
        step(*arguments)
    except Exception as error:
        return outputs, as_user_error(error)
    return outputs, None


def _process_run(jobs: Sequence[Job], rule: EdgeRule, runtime: Runtime) -> Iterator[StepResult]:
    """All steps of one run in turn. A condition or an estimator that fails does not stop the others."""
    read: dict[tuple[str, ...], ReadSource] = {}
    runs: dict[str, RunData] = {}
    results: dict[tuple[str, str], Connectivity] = {}

    def extract(job: Job) -> None:
        read[job.reading] = read.get(job.reading) or read_source(job.source, runtime.threads)
        run = run_data(read[job.reading], job.source, runtime.threads)
        write_run(job.provenance, run)
        runs[job.name] = run

    def estimate(job: Job, method: Method) -> None:
        result = estimate_run(runs[job.name], method.name, method.options, method.preparation, runtime)
        write_estimate(method.provenance, runs[job.name], result, rule)
        results[job.name, method.name] = result

    for job in (job for job in jobs if not job.contrast):
        yield _attempt(job.provenance.outputs, extract, job)
        for method in job.methods if job.name in runs else ():
            yield _attempt(method.provenance.outputs, estimate, job, method)
    for job in (job for job in jobs if job.contrast and set(job.compared) <= runs.keys()):
        compared = [runs[name] for name in job.compared]
        yield _attempt(job.provenance.outputs, write_difference_record, job.provenance, compared)
        for method in job.methods:
            fits = [results.get((name, method.name)) for name in job.compared]
            if all(fits):
                yield _attempt(method.provenance.outputs, write_difference, job, method, rule, compared, fits)


def process_jobs(jobs: Sequence[Job], rule: EdgeRule, runtime: Runtime) -> list[StepResult]:
    return [outcome for of_run in by_run(jobs) for outcome in _process_run(of_run, rule, runtime)]


def _pool_runs(output: Path, pooled: OutputSet, runs: list[OutputSet]) -> list[str]:
    """Write the activation over a session's runs, or return why it cannot be had."""
    records = [read_estimate(run) for run in runs]
    if pooled.has("estimate"):
        return [f"{pooled.name} is a run of its own, so the numbered runs were not pooled."]
    changes = [differences(records[0].settings, record.settings) for record in records]
    if len({record.details.get("ActivationScale") for record in records}) > 1:
        changes.append("some were made by an earlier release")
    if any(changes):
        remove_set(pooled)
        return [f"The runs of {pooled.name} were not pooled: their settings differ ({next(filter(None, changes))})."]

    pool = records[0].entry.pool_runs
    assert pool is not None
    rows = pool([read_npz(run.path("arrays.npz")) for run in runs], records[0].settings)
    sources = tuple(f"bids::{run.path('activation.tsv').relative_to(output).as_posix()}" for run in runs)
    names = nodes_of(replace(records[0], new_names=None)).names
    write_files(activation_files(Provenance(pooled, records[0].settings, sources), rows, names, "pooled over runs"))
    return []


def pool_subject(output: Path, subject: str) -> list[str]:
    """Pool the runs of every estimator that can, and return the warnings."""
    sessions: dict[str, tuple[OutputSet, list[OutputSet]]] = {}
    for result in find_results(output, subject):
        can_pool = ESTIMATORS[str(result.measure)].pool_runs and result.path("activation.tsv").exists()
        if can_pool and "run" in result.entities:
            pooled = replace(result, entities=without(result.entities, "run"))
            sessions.setdefault(pooled.name, (pooled, []))[1].append(result)
    for outputs in map(set_of, output.glob(f"sub-{subject}/**/sub-*_activation.tsv")):
        if not outputs.has("estimate") and outputs.name not in sessions:
            remove_set(outputs)
    return [warning for pooled, runs in sessions.values() for warning in _pool_runs(output, pooled, runs)]


def write_subject_page(output: Path, subject: str, limits: Limits) -> None:
    # Matplotlib is imported only where something is drawn.
    from bids_fc.reports.subject_page import subject_page

    write_files(subject_page(output, subject, limits))


def finish_subject(task: SubjectTask) -> None:
    """Write the log, which keeps the problems that no later command has solved, and the page of all outputs."""
    if task.attempted or task.problems:
        warnings = pool_subject(task.output, task.subject)
        earlier = read_log(task.output, task.subject).problems
        unsolved = {name: message for name, message in earlier.items() if name not in task.attempted}
        log = SubjectLog(problems=unsolved | dict(task.problems), warnings=tuple(warnings))
        write_files(log_files(task.output, task.subject, log))
    if task.with_page:
        write_subject_page(task.output, task.subject, task.limits)
