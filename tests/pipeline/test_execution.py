from types import SimpleNamespace

import pytest

from bids_fc.pipeline.execution import read_plugin, slurm_request


@pytest.mark.parametrize(
    "own, added",
    [
        ("--time=1:00", "--mem=1536M --cpus-per-task=2"),
        ("--mem-per-cpu=2G", "--cpus-per-task=2"),
        ("--mem 9G -c 4", ""),
    ],
)
def test_slurm_is_asked_only_for_what_the_user_left_open(own, added):
    assert slurm_request(SimpleNamespace(mem_gb=1.5, n_procs=2), {"sbatch_args": own}) == added


def test_fmripreps_legacy_plugin_is_accepted(tmp_path):
    (path := tmp_path / "plugin.yml").write_text("plugin: LegacyMultiProc\nplugin_args: {n_procs: 2}")
    assert read_plugin(path).plugin == "MultiProc"
