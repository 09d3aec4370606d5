"""What a GPU would wait for, counted on the CPU: calls, bytes from the host, and decompositions one after another."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

from bids_fc.core.runtime import Runtime
from bids_fc.core.widths import MEGABYTE, Widths
from bids_fc.inputs.run_data import RunData
from bids_fc.steps.estimation import estimate_run
from bids_fc.steps.jobs import Preparation

HEADER = ["", "Widths", "Calls", "MB from the host", "Chain of `eigh`", "Matrices in each", "MB on the device"]
# No GPU with more memory gets wider batches.
GPU_WIDTHS = Widths.for_gpu(8 * 2**30)
COUNTED = {
    "`reml`": ("reml", {}),
    "`joint`": ("joint", {}),
    "`gs --window 30`": ("gs", {"window": 30}),
    "`gsf --window 30`": ("gsf", {"window": 30}),
}


@dataclass(frozen=True)
class Recorder(Runtime):
    """The CPU with any device's widths. It keeps the bytes of each transfer, and each call with its arrays' shapes."""

    device: str = "cpu"
    chosen: Widths = GPU_WIDTHS
    sent: list[int] = field(default_factory=list)
    calls: list[tuple[Any, tuple[Any, ...]]] = field(default_factory=list)

    @property
    def widths(self) -> Widths:
        return self.chosen

    def _count_bytes(self, arrays: Any) -> None:
        self.sent.append(sum(leaf.nbytes for leaf in jax.tree.leaves(arrays) if isinstance(leaf, np.ndarray)))

    def put(self, arrays: Any) -> Any:
        self._count_bytes(arrays)
        return super().put(arrays)

    def call(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        self._count_bytes(arguments)
        self.calls.append((kernel, jax.tree.map(_shape_alone, arguments)))
        return super().call(kernel, *arguments)

    def programs(self) -> list[jax.stages.Traced]:
        """Each kernel that was called, once for each set of shapes."""
        distinct = {repr(call): call for call in self.calls}
        with jax.enable_x64(True):
            return [kernel.trace(*arguments) for kernel, arguments in distinct.values()]


def _shape_alone(leaf: Any) -> Any:
    return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) if isinstance(leaf, np.ndarray | jax.Array) else leaf


def lowered_for_cuda(program: jax.stages.Traced) -> str:
    with jax.enable_x64(True):
        return program.lower(lowering_platforms=("cuda",)).as_text()


def solver_batches(module: str) -> list[int]:
    """How many matrices each of a lowered ``module``'s calls of cuSOLVER decomposes side by side."""
    shapes = re.findall(r"custom_call @cusolver\w+\(.*: \(tensor<([\dx]+)xf64>", module)
    return [int(np.prod([int(side) for side in shape.split("x")[:-2]])) for shape in shapes]


def device_bytes(program: jax.stages.Traced) -> int:
    """The arguments, results and temporaries, as XLA lays them out for a CPU."""
    with jax.enable_x64(True):
        memory = program.lower().compile().memory_analysis()
    return memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes


@contextmanager
def counted_eigh() -> Iterator[list[None]]:
    """A list that grows by one whenever a kernel reaches an ``eigh``, however many matrices that takes side by side.

    The searches are loops whose length depends on the data, so their chain cannot be read from the program alone.
    """
    reached: list[None] = []
    eigh = jnp.linalg.eigh

    def counting(*arguments: Any, **options: Any) -> Any:
        jax.debug.callback(lambda: reached.append(None))
        return eigh(*arguments, **options)

    jax.clear_caches()
    with mock.patch.object(jnp.linalg, "eigh", counting):
        yield reached
        jax.effects_barrier()
    jax.clear_caches()


def device_counts(run: RunData) -> Iterator[list[object]]:
    for name, (method, options) in COUNTED.items():
        for device, widths in (("CPU", Widths()), ("GPU", GPU_WIDTHS)):
            recorder = Recorder(chosen=widths)
            with counted_eigh() as reached:
                estimate_run(run, method, options, Preparation(), recorder)
            programs = recorder.programs()
            batches = [batch for program in programs for batch in solver_batches(lowered_for_cuda(program))]
            sent, held = (f"{size / MEGABYTE:,.1f}" for size in (sum(recorder.sent), max(map(device_bytes, programs))))
            yield [name, device, len(recorder.calls), sent, len(reached), max(batches, default=0), held]
