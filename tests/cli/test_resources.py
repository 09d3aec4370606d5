import pytest

from bids_fc.cli.resources import Allowance, allowance, share_cores
from bids_fc.settings import Resources


@pytest.mark.parametrize(
    "files",
    [
        {
            "proc/self/cgroup": "0::/job/step",
            "sys/fs/cgroup/job/cpu.max": "50000 100000",
            "sys/fs/cgroup/job/memory.max": "524288000",
            "sys/fs/cgroup/job/step/memory.max": "max",
        },
        {
            "proc/self/cgroup": "0::/job/step",
            "sys/fs/cgroup/job/cpu.max": "100000 100000",
            "sys/fs/cgroup/job/memory.max": "1048576000",
            "sys/fs/cgroup/job/memory.high": "max",
            "sys/fs/cgroup/job/step/memory.high": "524288000",
        },
        {
            "proc/self/cgroup": "4:memory:/job\n3:cpu,cpuacct:/",
            "sys/fs/cgroup/cpu/cpu.cfs_quota_us": "100000",
            "sys/fs/cgroup/cpu/cpu.cfs_period_us": "100000",
            "sys/fs/cgroup/memory/job/memory.limit_in_bytes": "524288000",
        },
    ],
)
def test_cgroups_of_both_versions_limit_the_job(tmp_path, files):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content)
    assert allowance({}, tmp_path) == Allowance(cores=1, megabytes=500)


@pytest.mark.parametrize("memory", ["SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU"])
def test_slurm_limits_the_job(tmp_path, memory):
    assert allowance({"SLURM_CPUS_PER_TASK": "1", memory: "700"}, tmp_path) == Allowance(cores=1, megabytes=700)


def test_memory_limits_the_runs_at_a_time():
    unset = Resources(nprocs=None, omp_nthreads=None, mem=None, work_dir=None, device="auto", use_plugin=None)
    assert share_cores(unset, Allowance(cores=8, megabytes=4500), runs=20, megabytes=2000) == (2, 4)
