"""What all our interfaces and graphs share."""

import contextlib
import gc
import hashlib
import pickle
import re
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import (
    BaseInterface,
    BaseInterfaceInputSpec,
    File,
    InputMultiObject,
    SimpleInterface,
    TraitedSpec,
    traits,
)
from nipype.pipeline import engine as pe

from bids_fc.core.runtime import blas_limited_to
from bids_fc.errors import as_user_error
from bids_fc.outputs.sets import OutputSet

RESULT_FILE = "result.bin"
FAILURE_FILE = "failure.pkl"
# Arrays start on a cache line, as NumPy's own do.
ALIGNMENT = 64
# Smaller arrays are not worth mapping.
MIN_MAPPED_BYTES = 4096


def store(value: object, path: Path) -> None:
    """The arrays' memory comes first, then all else pickled, and last where that begins."""
    spans: list[tuple[int, int]] = []
    with path.open("wb") as stream:

        def write_apart(buffer: pickle.PickleBuffer) -> bool:
            if buffer.raw().nbytes < MIN_MAPPED_BYTES:
                return True
            stream.write(bytes(-stream.tell() % ALIGNMENT))
            start = stream.tell()
            spans.append((start, start + stream.write(buffer.raw())))
            return False

        rest = pickle.dumps(value, protocol=5, buffer_callback=write_apart)
        index_start = stream.tell()
        stream.write(pickle.dumps((rest, spans)) + index_start.to_bytes(8))


def load(path: Path) -> Any:
    """Large arrays are mapped and not read, since an estimator touches one region at a time."""
    content = np.memmap(path, mode="c")
    rest, spans = pickle.loads(content[int.from_bytes(content[-8:].tobytes()) : -8].tobytes())
    return pickle.loads(rest, buffers=[content[start:stop].data for start, stop in spans])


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
        self._results.update({name: str(path) for name, path in files.items()})
        return runtime


def graph_name(name: str) -> str:
    """A name that Nipype accepts, and that is still unique."""
    return f"{re.sub(r'[^A-Za-z0-9]', '_', name)[:80]}_{hashlib.sha256(name.encode()).hexdigest()[:8]}"


class StepNode(pe.Node):
    """A node that knows the ``target`` that it works towards, any others, and the sets that it ``writes``."""

    target: OutputSet
    other_targets: tuple[OutputSet, ...] = ()
    writes: tuple[OutputSet, ...]


def make_node(
    interface: BaseInterface,
    name: str,
    target: OutputSet,
    megabytes: int,
    threads: int = 1,
    writes: tuple[OutputSet, ...] = (),
) -> StepNode:
    node = StepNode(interface, name=name, mem_gb=megabytes / 1024, n_procs=threads)
    node.target, node.writes = target, writes
    return node


class _CallInputs(BaseInterfaceInputSpec):
    function = traits.Any(mandatory=True, nohash=True)
    argument_files = InputMultiObject(File(exists=True), desc="the results of other calls")
    num_threads = traits.Int(1, usedefault=True, nohash=True)


class _CallOutputs(TraitedSpec):
    result_file = traits.Str(desc="what the function returned")


class Call(Step):
    """Call a plain function. It runs every time, because its true inputs are the many files that its arguments name."""

    input_spec = _CallInputs
    output_spec = _CallOutputs
    _always_run = True

    def blas_threads(self) -> int:
        return int(self.inputs.num_threads)

    def step(self, folder: Path) -> dict[str, Path]:
        # Figures are full of cycles, so those of the last call may still be in memory.
        gc.collect()
        arguments = [load(Path(path)) for path in self.inputs.argument_files or ()]
        store(self.inputs.function(*arguments), folder / RESULT_FILE)
        return {"result_file": folder / RESULT_FILE}
