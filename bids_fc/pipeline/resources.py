"""How much memory a run needs, and how cores are shared among runs."""

import math

from bids_fc.arrays import Array
from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.estimators.runtime import available_cores
from bids_fc.settings import Settings

BASE_MEGABYTES = 450
JAX_MEGABYTES = 550


def memory_estimate(sizes: Array, grid_voxels: int, volumes: int, settings: Settings) -> int:
    """Peak megabytes for one run, whose regions have ``sizes`` voxels, on two threads."""
    entries = [ESTIMATORS[name] for name in settings.estimators]
    values = 4 * sizes.sum() * volumes + 30 * grid_voxels + 64 * sizes.max() * volumes
    values += 48 * volumes**2 + 400 * len(sizes) ** 2
    if any(entry.pairs_of_voxels for entry in entries):
        values += 2 * (32 if settings.needs("design") else 8) * sizes.max() ** 2
    given = dict(settings.method_values)
    if given.get("reml_solver") == "exact" or given.get("reml_model") == "published":
        values += (8 * len(sizes) + 1200) * volumes**2
    if given.get("window"):
        values += 6 * len(sizes) ** 2 * volumes
    return math.ceil(BASE_MEGABYTES + JAX_MEGABYTES * any(entry.uses_jax for entry in entries) + values / 2**20)


def share_cores(settings: Settings, runs: int, megabytes: int) -> tuple[int, int]:
    """Worker processes, and threads in each. Their product stays within --nprocs, and their memory within --mem."""
    cores = settings.nprocs or available_cores()
    workers = min(runs, cores // min(settings.omp_nthreads or 1, cores))
    workers = max(min(workers, settings.mem // megabytes) if settings.mem else workers, 1)
    # Past eight threads the Python between kernels is what limits a run.
    return workers, min(settings.omp_nthreads or min(cores // workers, 8), cores)
