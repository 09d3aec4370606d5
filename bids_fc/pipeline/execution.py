"""Running a graph with a Nipype plugin, and learning what failed."""

import gc
import logging
import math
import multiprocessing
import os
import pickle
import re
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from nipype.pipeline import engine as pe
from nipype.pipeline import plugins

from bids_fc.errors import BidsFcError, UsageError, as_user_error
from bids_fc.inputs.formats.text import read_mapping
from bids_fc.pipeline.base import FAILURE_FILE, StepNode
from bids_fc.types import Json

SUPPORTED_PLUGINS = ("Linear", "MultiProc", "SLURM", "SGE", "PBS", "LSF", "Condor", "OAR")
# Job scripts written for fMRIPrep name this one. It differs from MultiProc only in how it keeps its workers.
PLUGIN_ALIASES = {"legacymultiproc": "MultiProc"}


def _silence_nipype() -> None:
    for name in ("nipype", "nipype.workflow", "nipype.interface", "nipype.utils"):
        logging.getLogger(name).setLevel(logging.CRITICAL)


def _start_worker() -> None:
    def exit_with_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    _silence_nipype()
    threading.Thread(target=exit_with_parent, daemon=True).start()


class Workers:
    """Processes that outlive a graph, so that each imports and compiles only once.

    They are spawned, because forked ones hang once JAX has run in the parent.
    """

    def __init__(self) -> None:
        self._pool: ProcessPoolExecutor | None = None

    def pool(self, count: int) -> ProcessPoolExecutor:
        if self._pool is None:
            self._pool = ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _start_worker)
        return self._pool

    def stop(self) -> None:
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
        self._pool = None


@dataclass(frozen=True)
class Scheduler:
    """A plugin with its ``arguments``. On this machine it has ``workers`` processes, each with ``threads``."""

    plugin: str
    arguments: Json
    workers: int = 1
    threads: int = 1
    processes: Workers = field(default_factory=Workers)

    @property
    def local(self) -> bool:
        return self.plugin in ("Linear", "MultiProc")

    @contextmanager
    def started(self) -> Iterator[None]:
        """Its workers last until the end of this block."""
        try:
            yield
        finally:
            self.processes.stop()


LINEAR = Scheduler("Linear", {})


class LocalPlugin(plugins.MultiProcPlugin):
    """MultiProc on a scheduler's own workers. One that is killed fails its node, where MultiProc would hang."""

    def __init__(self, scheduler: Scheduler, plugin_args: Json) -> None:
        super().__init__(plugin_args | {"mp_context": "spawn", "raise_insufficient": False})
        self.pool.shutdown(wait=False)  # type: ignore[has-type]
        self._scheduler = scheduler
        self.pool = scheduler.processes.pool(scheduler.workers)

    def _send_procs_to_workers(self, updatehash: bool = False, graph: Any = None) -> None:
        """Then sleep until a node ends. Polling often enough to keep the workers busy took a tenth of a core."""
        super()._send_procs_to_workers(updatehash, graph)
        running = [self._task_obj[task] for task, _ in self.pending_tasks]
        if running:
            # Nodes that were found in the work folder may have made others ready, so the sleep has an end.
            wait(running, timeout=0.5, return_when=FIRST_COMPLETED)

    def _postrun_check(self) -> None:
        """The workers are kept for the next graph."""

    def _async_callback(self, args: Future[Any]) -> None:
        if not args.cancelled() and args.exception() is None:
            super()._async_callback(args)

    def _get_result(self, taskid: int) -> Any:
        future = self._task_obj[taskid]
        if future.done() and future.exception():
            return {"result": None, "traceback": [repr(future.exception())], "taskid": taskid}
        return super()._get_result(taskid)

    def _submit_job(self, node: StepNode, updatehash: bool = False) -> Any:
        try:
            return super()._submit_job(node, updatehash)
        except BrokenProcessPool:
            self._scheduler.processes.stop()
            self.pool = self._scheduler.processes.pool(self._scheduler.workers)
            return super()._submit_job(node, updatehash)


def read_plugin(path: Path) -> Scheduler:
    content = read_mapping(path)
    known = {name.lower(): name for name in SUPPORTED_PLUGINS} | PLUGIN_ALIASES
    name = known.get(str(content.get("plugin")).strip().lower())
    arguments = content.get("plugin_args") or {}
    if name is None or not isinstance(arguments, dict):
        raise UsageError(
            f"{path}: it needs 'plugin' (one of {', '.join(SUPPORTED_PLUGINS)}) and a mapping 'plugin_args'."
        )
    return Scheduler(name, arguments)


def _failure_of(node: StepNode, work: Path) -> BidsFcError:
    try:
        failure: BidsFcError = pickle.loads(Path(node.output_dir(), FAILURE_FILE).read_bytes())
        return failure
    except (OSError, EOFError, pickle.UnpicklingError):
        pass
    probe = work / f"probe-{os.getpid()}"
    try:
        probe.write_bytes(bytes(2**20))
    except OSError as error:
        return as_user_error(OSError(error.errno, error.strerror, str(work)))
    finally:
        probe.unlink(missing_ok=True)
    return BidsFcError(
        f"the step {node.name} ended without a result; its process was probably killed for memory or time."
    )


def slurm_request(node: StepNode, arguments: Json) -> str:
    """The node's memory and cores, except what the user's own arguments or template ask for already."""
    template = str(arguments.get("template", ""))
    asked = f"{arguments.get('sbatch_args', '')} {Path(template).read_text() if os.path.isfile(template) else template}"
    requests = {
        r"--mem(-per-cpu|-per-gpu)?[=\s]": f"--mem={math.ceil(node.mem_gb * 1024)}M",
        r"--cpus-per-task[=\s]|(^|\s)-c\s*\d": f"--cpus-per-task={node.n_procs}",
    }
    return " ".join(request for pattern, request in requests.items() if not re.search(pattern, asked))


def _configure(workflow: pe.Workflow, scheduler: Scheduler, work: Path) -> None:
    workflow.base_dir = str(work)
    workflow.config["execution"] |= {
        "crashdump_dir": str(work / "crashes"),
        "crashfile_format": "txt",
        "create_report": "false",
        "hash_method": "timestamp",
        "remove_unnecessary_outputs": "false",
        "stop_on_first_crash": "false",
        "poll_sleep_duration": 0.03 if scheduler.local else 2,
        "job_finished_timeout": 5 if scheduler.local else 60,
    }
    if scheduler.plugin == "SLURM":
        for node in map(workflow.get_node, workflow.list_node_names()):
            node.plugin_args = {"sbatch_args": slurm_request(node, scheduler.arguments)}
        # Nipype's plugin asks for the user's name this way, and batch jobs may not have it.
        os.environ.setdefault("LOGNAME", os.environ.get("USER") or str(os.getuid()))


def run_graph(
    workflow: pe.Workflow, scheduler: Scheduler, work: Path, on_end: Callable[[StepNode], None] | None = None
) -> list[tuple[StepNode, BidsFcError]]:
    """Run all that can run, and return the nodes that failed. ``on_end`` hears of each that succeeds."""
    _silence_nipype()
    _configure(workflow, scheduler, work)
    failures: list[tuple[StepNode, BidsFcError]] = []
    started: set[str] = set()

    def listen(node: StepNode, status: str) -> None:
        if status == "start":
            started.add(node.fullname)
        elif status == "exception":
            failures.append((node, _failure_of(node, work)))
        # Linear also reports the end of the nodes that it skips after a failure.
        elif on_end and node.fullname in started:
            on_end(node)

    arguments = scheduler.arguments | {"status_callback": listen}
    plugin = LocalPlugin(scheduler, arguments) if scheduler.plugin == "MultiProc" else scheduler.plugin
    here = Path.cwd()
    # MultiProc collects garbage at every poll, which would take a core if it had to search all loaded modules.
    gc.freeze()
    try:
        workflow.run(plugin, arguments)
    except Exception as error:
        if isinstance(error, OSError) or not failures:
            raise as_user_error(error) from None
    finally:
        gc.unfreeze()
        os.chdir(here)
    return failures
