"""What all our interfaces and graphs share."""

import contextlib
import gc
import hashlib
import pickle
import re
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

from nipype.interfaces.base import BaseInterface, SimpleInterface, TraitedSpec
from nipype.pipeline import engine as pe

from bids_fc.errors import as_user_error
from bids_fc.estimators.runtime import blas_limited_to
from bids_fc.outputs.sets import OutputSet

FAILURE_FILE = "failure.pkl"


class Step(SimpleInterface, ABC):
    """An interface that leaves a failure's message in its folder, where the main process finds it under any plugin."""

    output_spec = TraitedSpec

    @abstractmethod
    def step(self, folder: Path) -> dict[str, Path] | None:
        """Do the node's work in ``folder``, and return its output files by name."""

    def blas_threads(self) -> int:
        """With one, sums and so results are the same on any number of cores."""
        return 1

    def _run_interface(self, runtime: Any) -> Any:
        try:
            with blas_limited_to(self.blas_threads()):
                files = self.step(Path(runtime.cwd)) or {}
        except Exception as error:
            with contextlib.suppress(OSError):
                Path(runtime.cwd, FAILURE_FILE).write_bytes(pickle.dumps(as_user_error(error)))
            raise
        # Cycles would keep a run mapped while the next node maps it again.
        gc.collect()
        self._results.update({name: str(path) for name, path in files.items()})
        return runtime


def graph_name(name: str) -> str:
    """A name that Nipype accepts, and that is still unique."""
    return f"{re.sub(r'[^A-Za-z0-9]', '_', name)[:80]}_{hashlib.sha256(name.encode()).hexdigest()[:8]}"


class StepNode(pe.Node):
    """A node that knows the ``target`` that it works towards, and whether it ``writes`` it."""

    target: OutputSet
    writes: bool


def make_node(
    interface: BaseInterface, name: str, target: OutputSet, megabytes: int, threads: int = 1, writes: bool = False
) -> StepNode:
    node = StepNode(interface, name=name, mem_gb=megabytes / 1024, n_procs=threads)
    node.target, node.writes = target, writes
    return node
