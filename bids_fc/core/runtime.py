"""Where kernels run. Precision and device are set for each call, never for the process."""

import logging
import multiprocessing
import os
import sys
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import lru_cache
from importlib.util import find_spec
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from bids_fc.core.widths import Widths
from bids_fc.errors import UsageError

Item = TypeVar("Item")
Output = TypeVar("Output")

GPU_ADVICE = "Install the CUDA build (pip install '.[cuda]') and pass the GPU to any container (--gpus all, or --nv)"


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def platform_of(choice: str) -> str:
    """The platform, "cpu" or "gpu". JAX takes seconds to import, so it is asked only if a GPU is possible."""
    if choice == "cpu" or (choice == "auto" and find_spec("jax_plugins") is None):
        return "cpu"
    return str(pick_device(choice).platform)


@contextmanager
def _plugin_faults_in_one_line(is_said: bool) -> Iterator[None]:
    """JAX logs the traceback of each plugin that fails to start, as CUDA's does without a GPU."""

    def shorten(record: logging.LogRecord) -> bool:
        if not record.exc_info:
            return True
        cause = str(record.exc_info[1]).strip().partition("\n")[0]
        record.msg, record.args, record.exc_info = "JAX's GPU plugin did not start, and is not used: %s", (cause,), None
        return is_said

    logger = logging.getLogger("jax._src.xla_bridge")
    logger.addFilter(shorten)
    try:
        yield
    finally:
        logger.removeFilter(shorten)


def pick_device(choice: str) -> Any:
    """The JAX device for ``auto``, ``cpu`` or ``gpu``."""
    import jax

    # Workers would only repeat what the main process has said.
    with _plugin_faults_in_one_line(is_said=choice != "cpu" and multiprocessing.parent_process() is None):
        for platform in ("gpu", "cpu") if choice == "auto" else (choice,):
            # JAX fails an assertion if none of the platforms in JAX_PLATFORMS starts.
            with suppress(RuntimeError, AssertionError):
                return jax.devices(platform)[0]
    if allowed := os.environ.get("JAX_PLATFORMS"):
        raise UsageError(f"JAX finds no {platform.upper()}, and JAX_PLATFORMS keeps it to '{allowed}'. Unset that.")
    cause = f"The device '{platform}' was asked for, but JAX finds no {platform.upper()}."
    raise UsageError(f"{cause} {GPU_ADVICE}, or use --device cpu.")


@dataclass(frozen=True)
class Runtime:
    """Where work runs: on a ``device`` ("auto", "cpu" or "gpu"), and on so many ``threads``."""

    device: str = "auto"
    threads: int = 1

    @property
    def widths(self) -> Widths:
        device = pick_device(self.device)
        return Widths() if device.platform == "cpu" else Widths.for_gpu(device.memory_stats()["bytes_limit"])

    def put(self, arrays: Item) -> Item:
        """Send NumPy ``arrays`` to the device, where any number of calls can use them. They must not change after."""
        import jax

        with jax.enable_x64(True):
            on_device: Item = jax.device_put(arrays, pick_device(self.device))
        return on_device

    def call(self, kernel: Callable[..., Any], *arguments: Any) -> Any:
        """Run a JAX kernel in float64, and return NumPy arrays."""
        import jax

        with jax.enable_x64(True), jax.default_device(pick_device(self.device)):
            return jax.tree.map(np.asarray, kernel(*arguments))

    def map(self, function: Callable[[Item], Output], items: Iterable[Item]) -> list[Output]:
        """Apply ``function`` on the threads. Work is split the same way for any number of them."""
        if self.threads == 1:
            return [function(item) for item in items]
        pool = ThreadPoolExecutor(self.threads)
        try:
            return list(pool.map(function, items))
        finally:
            pool.shutdown(cancel_futures=True)


@lru_cache(maxsize=1)
def _blas_libraries(modules: int) -> ThreadpoolController:
    """The loaded BLAS libraries. The search is slow, so it is repeated only for a new number of ``modules``."""
    return ThreadpoolController().select(user_api="blas")


def blas_limited_to(threads: int) -> AbstractContextManager[object]:
    limiter: AbstractContextManager[object] = _blas_libraries(len(sys.modules)).limit(limits=threads)
    return limiter


def map_on_blas_threads(
    function: Callable[[Item], Output], items: Iterable[Item], in_turn: bool = False
) -> list[Output]:
    """Give each of the threads that BLAS may use an item of its own, unless they are to be taken ``in_turn``.

    Small matrices gain nothing from sharing those threads.
    """
    items = list(items)
    if len(items) < 2:
        return list(map(function, items))
    threads = max((library["num_threads"] for library in _blas_libraries(len(sys.modules)).info()), default=1)
    with blas_limited_to(1):
        return Runtime(threads=1 if in_turn else threads).map(function, items)
