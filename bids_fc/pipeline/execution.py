"""Running a graph with a Nipype plugin, and learning what failed."""

import logging
import math
import multiprocessing
import os
import pickle
import threading
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from nipype.pipeline import engine as pe
from nipype.pipeline import plugins

from bids_fc.dataset.text import read_mapping
from bids_fc.errors import BidsFcError, UsageError, as_user_error
from bids_fc.pipeline.interfaces import FAILURE_FILE

SUPPORTED_PLUGINS = ("Linear", "MultiProc", "SLURM", "SGE", "PBS", "LSF", "Condor", "OAR")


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


class LocalPlugin(plugins.MultiProcPlugin):
    """MultiProc with spawned workers, since forked ones hang after JAX has run. A worker that is killed fails its
    node, where MultiProc would wait for it for ever."""

    def __init__(self, workers: int, plugin_args: dict[str, Any]) -> None:
        super().__init__(plugin_args | {"mp_context": "spawn", "raise_insufficient": False})
        self._workers = workers
        self._new_pool()

    def _new_pool(self) -> None:
        self.pool.shutdown(wait=False)  # type: ignore[has-type]
        self.pool = ProcessPoolExecutor(self._workers, multiprocessing.get_context("spawn"), _start_worker)

    def _async_callback(self, args: Any) -> None:
        if args.exception() is None:
            super()._async_callback(args)

    def _get_result(self, taskid: int) -> Any:
        future = self._task_obj[taskid]
        if future.done() and future.exception():
            return {"result": None, "traceback": [repr(future.exception())], "taskid": taskid}
        return super()._get_result(taskid)

    def _submit_job(self, node: Any, updatehash: bool = False) -> Any:
        try:
            return super()._submit_job(node, updatehash)
        except BrokenProcessPool:
            self._new_pool()
            return super()._submit_job(node, updatehash)


@dataclass(frozen=True)
class Scheduler:
    plugin: str
    arguments: dict[str, Any]
    workers: int = 1

    @property
    def local(self) -> bool:
        return self.plugin in ("Linear", "MultiProc")


def read_plugin(path: Path) -> Scheduler:
    content = read_mapping(path)
    name = next((known for known in SUPPORTED_PLUGINS if known.lower() == str(content.get("plugin")).lower()), None)
    arguments = content.get("plugin_args") or {}
    if name is None or not isinstance(arguments, dict):
        raise UsageError(
            f"{path}: it needs 'plugin' (one of {', '.join(SUPPORTED_PLUGINS)}) and a mapping 'plugin_args'."
        )
    return Scheduler(name, arguments)


def _failure_of(node: Any, work: Path) -> BidsFcError:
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


def _request_resources(workflow: pe.Workflow) -> None:
    for name in workflow.list_node_names():
        node = workflow.get_node(name)
        node.plugin_args = {"sbatch_args": f"--mem={math.ceil(node.mem_gb * 1024)}M --cpus-per-task={node.n_procs}"}


def run_graph(
    workflow: pe.Workflow, scheduler: Scheduler, work: Path, on_event: Callable[[Any, str], None]
) -> list[tuple[Any, BidsFcError]]:
    """Run all that can run, and return the failed nodes. ``on_event`` hears "start", "end" and "exception"."""
    _silence_nipype()
    workflow.base_dir = str(work)
    workflow.config["execution"] |= {
        "crashdump_dir": str(work / "crashes"),
        "crashfile_format": "txt",
        "create_report": "false",
        "hash_method": "timestamp",
        "remove_unnecessary_outputs": "false",
        "stop_on_first_crash": "false",
        "poll_sleep_duration": 0.05 if scheduler.local else 2,
        "job_finished_timeout": 5 if scheduler.local else 60,
    }
    failures: list[tuple[Any, BidsFcError]] = []
    started: set[str] = set()

    def listen(node: Any, status: str) -> None:
        if status == "start":
            started.add(node.fullname)
        elif status == "exception":
            failures.append((node, _failure_of(node, work)))
        elif node.fullname not in started:
            return  # Linear also reports the end of the nodes that it skips after a failure.
        try:
            on_event(node, status)
        except Exception as error:
            # Raised here, it would stop the nodes of all other runs.
            failures.append((node, as_user_error(error)))

    arguments = scheduler.arguments | {"status_callback": listen}
    if scheduler.plugin == "SLURM":
        _request_resources(workflow)
        # Nipype's plugin asks for the user's name this way, and batch jobs may not have it.
        os.environ.setdefault("LOGNAME", os.environ.get("USER") or str(os.getuid()))
    plugin = LocalPlugin(scheduler.workers, arguments) if scheduler.plugin == "MultiProc" else scheduler.plugin
    here = Path.cwd()
    try:
        workflow.run(plugin, arguments)
    except Exception as error:
        if isinstance(error, OSError) or not failures:
            raise as_user_error(error) from None
    finally:
        os.chdir(here)
    return failures
