"""The cores and memory that the job has, and how they are shared among runs."""

import ctypes
import math
import os
import platform
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path

from bids_fc.settings import Resources

# Past this many threads, the Python between kernels is what limits a run.
MAX_USEFUL_THREADS = 8
M_ARENA_MAX = -8  # From glibc's malloc.h.


@dataclass(frozen=True)
class Allowance:
    """What the machine, its cgroups and Slurm allow."""

    cores: int
    megabytes: int


def share_one_heap() -> None:
    """Let threads reuse the memory that others have freed. With a heap for each, a run's peak is a tenth higher."""
    if platform.libc_ver()[0] == "glibc" and "MALLOC_ARENA_MAX" not in os.environ:
        ctypes.CDLL(None).mallopt(M_ARENA_MAX, 1)


def _numbers_in(path: Path) -> list[int]:
    """A limit that is off reads "max" or −1, and gives no number."""
    try:
        words = path.read_text().split()
    except OSError:
        return []
    return [int(word) for word in words] if all(word.isdecimal() for word in words) else []


def _cgroup_folders(root: Path, controller: str) -> Iterator[Path]:
    """This process's cgroup and all above it, since each limits those below. A container sees its own at the top."""
    listing = root / "proc/self/cgroup"
    for line in listing.read_text().splitlines() if listing.exists() else ():
        _, controllers, path = line.split(":", 2)
        if controllers == "" or controller in controllers.split(","):
            cgroup = Path(path.lstrip("/"))
            yield from (
                root / "sys/fs/cgroup" / (controller if controllers else "") / up for up in (cgroup, *cgroup.parents)
            )


def _cgroup_cores(root: Path) -> Iterator[int]:
    for folder in _cgroup_folders(root, "cpu"):
        version_1 = _numbers_in(folder / "cpu.cfs_quota_us") + _numbers_in(folder / "cpu.cfs_period_us")
        for quota_and_period in (_numbers_in(folder / "cpu.max"), version_1):
            if len(quota_and_period) == 2:
                yield math.ceil(quota_and_period[0] / quota_and_period[1])


def _cgroup_megabytes(root: Path) -> Iterator[int]:
    for folder in _cgroup_folders(root, "memory"):
        # Past memory.high a job is not killed, but it is slowed almost to a halt.
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            yield from (limit // 2**20 for limit in _numbers_in(folder / name))


def allowance(environment: Mapping[str, str] = os.environ, root: Path = Path("/")) -> Allowance:
    """The tightest of all limits on this process."""

    def slurm(name: str) -> int:
        value = environment.get(f"SLURM_{name}", "")
        return int(value) if value.isdecimal() else 0

    machine = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    allocated = slurm("CPUS_PER_TASK") or slurm("CPUS_ON_NODE")
    physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") // 2**20
    of_job = slurm("MEM_PER_NODE") or slurm("MEM_PER_CPU") * (allocated or 1)
    return Allowance(
        cores=min(filter(None, [machine, allocated, *_cgroup_cores(root)])),
        megabytes=min(filter(None, [physical, of_job, *_cgroup_megabytes(root)])),
    )


def share_cores(resources: Resources, allowed: Allowance, runs: int, megabytes: int) -> tuple[int, int]:
    """Worker processes, and threads in each, for ``runs`` that need ``megabytes`` apiece."""
    cores = resources.nprocs or allowed.cores
    by_cores = cores // min(resources.omp_nthreads or 1, cores)
    by_memory = (resources.mem or allowed.megabytes) // megabytes
    workers = max(min(runs, by_cores, by_memory), 1)
    threads = resources.omp_nthreads or min(cores // workers, MAX_USEFUL_THREADS)
    return workers, min(threads, cores)
