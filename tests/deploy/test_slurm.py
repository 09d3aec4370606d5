"""Both routes to a cluster, on a real one-node Slurm that listens on loopback only."""

import os
import re
import shutil
import signal
import socket
import subprocess
import tempfile
import time
from pathlib import Path

import pytest
from helpers import ROOT, Study, assert_same_numbers, checked, one, table
from manual import commands_with, shell

from bids_fc.reports.group_note import NOTE


def wait_for(condition, seconds=240):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, checked("squeue")
        time.sleep(0.5)


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


@pytest.fixture(scope="module")
def slurm():
    # munged refuses a socket below folders that others cannot enter, such as pytest's.
    home = Path(tempfile.mkdtemp(prefix="slurm"))
    home.chmod(0o755)
    options = {
        "ClusterName": "test",
        "SlurmctldHost": "localhost(127.0.0.1)",
        "SlurmctldPort": free_port(),
        "SlurmdPort": free_port(),
        "CommunicationParameters": "NoCtldInAddrAny,NoInAddrAny",
        "SlurmUser": "root",
        "AuthInfo": f"socket={home}/socket",
        "StateSaveLocation": home,
        "SlurmdSpoolDir": home,
        **{f"Slurm{name}{kind}File": home / f"{name}.{kind}" for name in ("ctld", "d") for kind in ("Pid", "Log")},
        "JobCompType": "jobcomp/filetxt",
        "JobCompLoc": home / "jobs",
        "ProctrackType": "proctrack/linuxproc",
        "SelectType": "select/cons_tres",
        "SelectTypeParameters": "CR_Core_Memory",
        "SchedulerParameters": "batch_sched_delay=0,sched_interval=1",
        "NodeName": "localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000",
        "PartitionName": "test Nodes=ALL Default=YES State=UP",
    }
    (home / "slurm.conf").write_text("".join(f"{key}={value}\n" for key, value in options.items()))
    environment = {key: value for key, value in os.environ.items() if key != "LOGNAME"}
    daemons = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SLURM_CONF", str(home / "slurm.conf"))
        environment["SLURM_CONF"] = str(home / "slurm.conf")
        try:
            checked("mungekey", "--create", "--keyfile", home / "key")
            own_files = [f"--{name}-file={home}/{name}" for name in ("key", "pid", "log", "seed")]
            for daemon in (
                ["munged", "-F", f"--socket={home}/socket", *own_files],
                ["slurmctld", "-D"],
                ["slurmd", "-D", "-N", "localhost"],
            ):
                daemons.append(subprocess.Popen(daemon, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL))
                wait_for((home / "socket").exists, 20)
            wait_for(lambda: "idle" in subprocess.run(["sinfo"], capture_output=True, text=True).stdout, 60)
            yield environment
        finally:
            for daemon in reversed(daemons):
                daemon.send_signal(signal.SIGTERM)
                daemon.wait(60)
            shutil.rmtree(home)


def test_the_plugin_route(slurm, local, tmp_path):
    options = "--atlas", local.atlas, "--use-plugin", ROOT / "workflows/slurm-plugin.yml", "--omp-nthreads", 2
    checked("bids_fc", local.data, tmp_path, "participant", *options, "--participant-label", "01", env=slurm)
    assert_same_numbers(tmp_path / "sub-01", local.out / "sub-01")
    jobs = checked("scontrol", "--oneliner", "show", "jobs").splitlines()
    (reml,) = (job for job in jobs if "JobName=estimate_reml" in job)
    assert len(jobs) == 9 and "CPUs/Task=2" in reml and int(re.search(r"MinMemoryNode=(\d+)M", reml)[1]) > 900
    assert (tmp_path / "sub-01.html").exists()


def test_the_array_route_and_a_task_submitted_again(slurm, local, tmp_path):
    data, out = shutil.copytree(local.data, tmp_path / "my $data"), tmp_path / "out put"
    bold = one(data / "sub-02", "*bold.nii.gz")
    whole = bold.read_bytes()

    def submit(**variables):
        checked(ROOT / "workflows/slurm-array.sh", data, out, "--atlas", local.atlas, env=slurm | variables)
        wait_for(lambda: not checked("squeue", "--noheader"))

    bold.write_bytes(whole[:-9000])
    submit()
    assert "truncated" in one(out / "logs", "*_2.log").read_text() and not (out / "group").exists()
    untouched = {path: path.stat().st_mtime_ns for path in (out / "sub-01").rglob("*.*")}
    page = (out / "sub-01.html").read_bytes()
    bold.write_bytes(whole)
    submit(SUBJECTS="02")
    assert_same_numbers(out, local.out)
    assert untouched and all(path.stat().st_mtime_ns == before for path, before in untouched.items())
    assert len(list((out / "logs").iterdir())) == 4
    # The group job changes nothing on the page but its note.
    later = (out / "sub-01.html").read_bytes()
    assert b"included this subject" in later and NOTE.sub(b"", later) == NOTE.sub(b"", page)


def test_a_contained_app_is_told_the_jobs_memory_and_gpu(slurm, local, tmp_path):
    (app := tmp_path / "app").write_text('#!/bin/sh\necho "$@" "gpu=$APPTAINERENV_CUDA_VISIBLE_DEVICES"\n')
    app.chmod(0o755)
    variables = {"BIDS_FC": str(app), "SBATCH_OPTIONS": "--mem-per-cpu=700", "CUDA_VISIBLE_DEVICES": "3"}
    checked(ROOT / "workflows/slurm-array.sh", local.data, tmp_path, env=slurm | variables | {"SUBJECTS": "01"})
    wait_for(lambda: not checked("squeue", "--noheader"))
    assert "participant --nprocs 2 --mem 1400 --participant-label 01 gpu=3" in one(tmp_path, "*_1.log").read_text()
    assert "group --nprocs 2 --mem 1400 gpu=3" in one(tmp_path, "*_group.log").read_text()


def test_the_plugin_yields_to_the_users_own_memory_option(slurm, local, tmp_path):
    (plugin := tmp_path / "plugin.yml").write_text("plugin: SLURM\nplugin_args: {sbatch_args: --mem-per-cpu=1500}\n")
    output = shutil.copytree(local.out, tmp_path / "out", ignore=shutil.ignore_patterns("group*"))
    checked("bids_fc", local.data, output, "group", "--estimators", "ca", "--use-plugin", plugin, env=slurm)
    assert_same_numbers(output / "group", local.out / "group", "*meas-ca_stat-mean_relmat.tsv")
    assert "MinMemoryCPU=1500M" in checked("scontrol", "--oneliner", "show", "jobs").splitlines()[-1]


def test_the_manuals_commands(slurm, tmp_path):
    study = Study.simulate(tmp_path, "--input-type", "timeseries", "--subjects", 6, "--sessions", 1)
    data = study.data.rename(tmp_path / "fmriprep")
    runs = table(data / "participants.tsv").assign(path=sorted(data.rglob("*_timeseries.tsv")), site=list("AAABBB"))
    runs.to_csv(tmp_path / "runs.csv", index=False)
    (tmp_path / "workflows").symlink_to(ROOT / "workflows")
    for command in commands_with("slurm-array.sh", "slurm-plugin.yml"):
        shell(command, env=slurm, cwd=tmp_path)
        wait_for(lambda: not checked("squeue", "--noheader"))
    assert set(table(one(tmp_path / "fc/group", "*_edges.tsv")).n) == {6}
    assert table(one(tmp_path / "sites/group", "*_harmonization.tsv")).site.tolist() == ["A", "B"]
