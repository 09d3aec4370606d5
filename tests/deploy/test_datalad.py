import os
import shutil
import subprocess

import pytest
from helpers import ROOT, Study, assert_same_numbers, checked, one
from manual import commands_with, shell

SCRIPT = ROOT / "workflows/datalad-subject.sh"


@pytest.fixture
def environment(local, tmp_path):
    """With a clone of the study whose content has not been fetched."""
    (tmp_path / ".gitconfig").write_text("[user]\nname = Test\nemail = test@example.invalid\n")
    variables = os.environ | {"HOME": str(tmp_path), "BIDS_FC": str(tmp_path / "container")}
    origin = shutil.copytree(local.data, tmp_path / "origin")
    rows = [f"{path.name[4:6]},../{path.relative_to(origin)}" for path in sorted(origin.rglob("*_bold.nii.gz"))]
    (origin / "code").mkdir()
    (origin / "code/runs.csv").write_text("\n".join(["participant_id,path", *rows]))
    checked("datalad", "create", "--force", origin, env=variables)
    checked("datalad", "save", "--dataset", origin, env=variables)
    checked("datalad", "clone", origin, tmp_path / "clone", env=variables)
    return variables


def stand_in_for_a_container(folder, command):
    """Like one, it starts in a folder of its own that is gone afterwards."""
    (folder / "container").write_text(
        f'#!/bin/bash\nown=$(mktemp -d)\ntrap \'rm -r "$own"\' EXIT\ncd "$own"\n{command}\n'
    )
    (folder / "container").chmod(0o755)


def test_one_subject_is_fetched_run_and_dropped_and_a_relative_output_is_kept(local, environment, tmp_path):
    stand_in_for_a_container(tmp_path, 'bids_fc "$@"')
    printed = checked(SCRIPT, "clone", "out", "01", "--atlas", tmp_path / "clone/atlas", env=environment, cwd=tmp_path)
    assert_same_numbers(tmp_path / "out/sub-01", local.out / "sub-01")
    assert printed.count("get(ok): sub-01") == 4 and "sub-02" not in printed
    assert not any(path.exists() for path in tmp_path.glob("clone/sub-*/func/*"))


def test_a_table_of_runs_within_the_dataset_serves_too(local, environment, tmp_path):
    stand_in_for_a_container(tmp_path, 'bids_fc "$@"')
    checked("datalad", "get", "code/runs.csv", env=environment, cwd=tmp_path / "clone")
    printed = checked(SCRIPT, "clone/code/runs.csv", "out", "01", "--atlas", local.atlas, env=environment, cwd=tmp_path)
    assert_same_numbers(tmp_path / "out/sub-01", local.out / "sub-01")
    assert "sub-02" not in printed and not any(path.exists() for path in tmp_path.glob("clone/sub-*/func/*"))


def test_an_output_that_is_not_bound_keeps_the_inputs(local, environment, tmp_path):
    stand_in_for_a_container(tmp_path, 'bids_fc "$1" lost "${@:3}" --estimators ca --reports none')
    arguments = [SCRIPT, "clone", "out", "01", "--atlas", local.atlas]
    done = subprocess.run(arguments, env=environment, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 73 and "Bind that folder" in done.stderr
    assert all(path.exists() for path in tmp_path.glob("clone/sub-01/func/*"))


@pytest.mark.parametrize(
    ("simulated", "options", "written"),
    [
        ("--brain", "", "*meas-joint_stat-estimate_relmat.tsv"),
        (
            "--trials",
            "--atlas fmriprep/atlas --estimators ca --beta-series --conditions attend --seed-maps Frontal_L",
            "*cond-attend*seed-FrontalL_stat-estimate_boldmap.nii.gz",
        ),
    ],
)
def test_the_manuals_command(simulated, options, written, tmp_path):
    (tmp_path / ".gitconfig").write_text("[user]\nname = Test\nemail = test@example.invalid\n")
    (tmp_path / "workflows").symlink_to(ROOT / "workflows")
    Study.simulate(tmp_path, simulated, "--subjects", 1, "--sessions", 1)
    cloning = "datalad create --force data; datalad save --dataset data; datalad clone data fmriprep"
    (command,) = commands_with("datalad-subject.sh")
    shell(f"{cloning}; {command} {options}", env=os.environ | {"HOME": str(tmp_path)}, cwd=tmp_path)
    assert one(tmp_path / "fc", written) and not any(path.exists() for path in tmp_path.glob("fmriprep/sub-01/func/*"))
