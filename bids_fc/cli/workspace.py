"""The work folder, and the environment that keeps every cache inside it."""

import contextlib
import fcntl
import hashlib
import os
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

from bids_fc.cli.console import Console
from bids_fc.settings import Settings


def work_folder(settings: Settings) -> Path:
    """By default a hidden folder in the output, since /tmp is small or absent in containers. Its name follows from the
    command, so the rerun of a killed job picks it up, and then removes it."""
    resources = replace(settings.resources, nprocs=None, omp_nthreads=None, mem=None)
    mode = replace(settings.mode, verbose=False, quiet=False)
    command = repr(replace(settings, resources=resources, mode=mode))
    name = f".work-{hashlib.sha256(command.encode()).hexdigest()[:12]}"
    return settings.resources.work_dir or settings.destination.output / name


@contextlib.contextmanager
def _temporary(folder: Path) -> Iterator[None]:
    while True:
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / "lock").open("w") as lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                Console().say("The same command is already running on this output folder; waiting for it.")
                fcntl.flock(lock, fcntl.LOCK_EX)
                continue
            except OSError:
                pass  # Some cluster file systems have no locks.
            try:
                yield
            finally:
                shutil.rmtree(folder, ignore_errors=True)
            return


@contextlib.contextmanager
def _environment(wanted: dict[str, object]) -> Iterator[None]:
    """Workers and cluster jobs inherit these. What the user has set is kept."""
    added = {name: str(value) for name, value in wanted.items() if name not in os.environ}
    os.environ.update(added)
    try:
        yield
    finally:
        for name in added:
            os.environ.pop(name, None)


def library_environment(settings: Settings) -> contextlib.AbstractContextManager[None]:
    """What libraries read when they are imported. Nothing is created until they have something to cache."""
    cache = work_folder(settings) / "cache"
    wanted: dict[str, object] = {
        "NIPYPE_CONFIG_DIR": cache,
        "JAX_COMPILATION_CACHE_DIR": cache / "jax",
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": 0,
        # Otherwise the first worker takes most of a GPU's memory.
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
    }
    if settings.level == "participant":
        wanted["OPENBLAS_NUM_THREADS"] = 1
    return _environment(wanted | ({"JAX_PLATFORMS": "cpu"} if settings.resources.device == "cpu" else {}))


@contextlib.contextmanager
def workspace(settings: Settings, threads: int) -> Iterator[Path]:
    """The work folder, made ready. A temporary one is removed afterwards."""
    work = work_folder(settings)
    cache = work / "cache"
    wanted = {
        "MPLCONFIGDIR": cache / "matplotlib",
        "XDG_CACHE_HOME": cache,
        "TMPDIR": cache / "tmp",
        "PJRT_NPROC": threads,
    }
    with contextlib.nullcontext() if settings.resources.work_dir else _temporary(work), _environment(wanted):
        (cache / "tmp").mkdir(parents=True, exist_ok=True)
        try:
            yield work
        finally:
            tempfile.tempdir = None
