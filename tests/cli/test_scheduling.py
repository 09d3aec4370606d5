"""Plugin files, threads and config files."""

import json
from dataclasses import replace

import pytest

from bids_fc.cli.parser import read_config
from bids_fc.cli.resources import Allowance, _numbers_in, share_cores
from bids_fc.cli.scheduling import choose_scheduler
from bids_fc.errors import Fault, OutputError, UsageError, as_user_error
from bids_fc.settings import Resources

EIGHT = Resources(nprocs=8, omp_nthreads=None, mem=8192, work_dir=None, device="auto", use_plugin=None)


@pytest.fixture
def with_plugin(tmp_path):
    def choose(content, **resources):
        (tmp_path / "plugin.json").write_text(json.dumps(content))
        return choose_scheduler(replace(EIGHT, use_plugin=tmp_path / "plugin.json", **resources), 20, megabytes=100)

    return choose


@pytest.mark.parametrize(("asked", "shares"), [(3, (2, 3)), (16, (1, 8))])
def test_threads_that_were_asked_for_leave_fewer_workers(asked, shares):
    assert share_cores(replace(EIGHT, omp_nthreads=asked), Allowance(cores=64, megabytes=1), 20, 100) == shares


def test_a_plugin_file_wins_over_the_pool_and_its_budget(with_plugin):
    assert choose_scheduler(EIGHT, 20, megabytes=100).arguments == {"n_procs": 8, "memory_gb": 8}
    assert with_plugin({"plugin": "linear"}).plugin == "Linear"
    chosen = with_plugin({"plugin": "MultiProc", "plugin_args": {"n_procs": 3}})
    assert (chosen.workers, chosen.arguments) == (3, {"n_procs": 3, "memory_gb": 8})


@pytest.mark.parametrize(("asked", "threads"), [(None, 1), (4, 4)])
def test_a_clusters_jobs_have_one_thread_unless_more_are_asked_for(with_plugin, asked, threads):
    chosen = with_plugin({"plugin": "SLURM"}, omp_nthreads=asked)
    assert (chosen.threads, chosen.arguments) == (threads, {})


@pytest.mark.parametrize("content", [{"plugin": "Condor2"}, {"plugin": "SLURM", "plugin_args": ["-p", "long"]}])
def test_a_plugin_file_needs_a_known_name_and_a_mapping(with_plugin, content):
    with pytest.raises(UsageError, match="it needs 'plugin'"):
        with_plugin(content)


def test_a_quota_that_is_off_has_a_period_but_gives_no_number(tmp_path):
    (tmp_path / "cpu.max").write_text("max 100000")
    assert _numbers_in(tmp_path / "cpu.max") == []


def test_a_config_file_tells_a_path_beside_it_from_a_name_and_refuses_an_unknown_key(tmp_path):
    (tmp_path / "own.nii").touch()
    (config := tmp_path / "config.json").write_text(json.dumps({"atlas": ["own.nii", "Schaefer100"]}))
    assert read_config(config) == {"atlas": [str(tmp_path / "own.nii"), "Schaefer100"]}
    config.write_text(json.dumps({"atlases": "own.nii"}))
    with pytest.raises(UsageError, match="atlases"):
        read_config(config)


def test_only_what_the_system_refuses_is_blamed_on_the_folder():
    errors = [OSError(28, "No space left on device"), OSError(22, "Invalid argument"), OSError("no number")]
    assert [type(as_user_error(error)) for error in errors] == [OutputError, Fault, Fault]
