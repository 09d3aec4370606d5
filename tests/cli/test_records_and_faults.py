import json
import re
import sys

import pytest
from bids import BIDSLayout
from helpers import ROOT, app, checked, sidecar

from bids_fc import __version__, cli
from bids_fc.nodes import find_runs
from bids_fc.outputs.formats import plain
from bids_fc.outputs.records import read_estimate, read_run
from bids_fc.outputs.sets import find_results
from bids_fc.outputs.sidecars import to_json


def broken(*arguments, **keywords):
    raise ZeroDivisionError("planted")


@pytest.mark.parametrize("place", ["bids_fc.pipeline.interfaces.estimate_run", "bids_fc.cli.participant.plan_jobs"])
def test_our_own_fault_leaves_its_traceback_in_the_file_that_the_message_names(study, monkeypatch, capsys, place):
    monkeypatch.setattr(place, broken)
    assert cli.main(list(map(str, study.arguments()))) == 1
    printed = capsys.readouterr().err
    (log,) = (study.out / "logs").iterdir()
    assert f"Its traceback is in {log}" in printed and "Traceback" not in printed
    assert all(words in log.read_text() for words in (__version__, "in broken", "ZeroDivisionError: planted"))


def test_records_read_back_what_was_written_with_the_version_and_commit(study):
    study.run("--confounds", "scrubbing")
    (outputs,) = find_results(study.out)
    written = sidecar(study.out, "timeseries")
    assert written["Censoring"] == {"Limits": {"framewise_displacement": 0.5, "std_dvars": 1.5}, "ShortestStretch": 5}
    assert written.pop("Software") == f"bids_fc {__version__}" and written.pop("FormatVersion") == 1
    commit = written.pop("SoftwareCommit")
    assert plain(to_json(read_run(outputs))) == written
    assert plain(read_estimate(outputs).sidecar) == sidecar(study.out, "stat-estimate_relmat")
    if (ROOT / ".git").exists():
        assert checked("git", "rev-parse", "HEAD", cwd=ROOT).startswith(commit.removesuffix("-dirty"))


def test_the_version_is_written_in_one_place():
    others = [*(ROOT / "bids_fc").rglob("*.py"), ROOT / "Dockerfile", ROOT / "setup.cfg", *ROOT.glob("singularity/*")]
    holding = [path.name for path in others if re.search(rf"(?<![\d.]){re.escape(__version__)}", path.read_text())]
    assert holding == ["_version.py"]


def test_an_option_of_the_other_level_is_pointed_out(study):
    assert "The participant level does not use --model." in study.run("--model", "age", "--alpha", 0.01)
    assert "The group level does not use --low-pass." in study.group("--low-pass", 0.1, "--alpha", 0.01)


def test_find_runs_takes_a_layout_of_the_derivatives_or_of_the_raw_dataset(study, tmp_path):
    expected = find_runs(study.data, atlas=study.atlas)
    own = BIDSLayout(study.data, validate=False, is_derivative=True)
    (tmp_path / "raw").mkdir()
    (tmp_path / "raw/dataset_description.json").write_text(json.dumps({"Name": "raw", "BIDSVersion": "1.9.0"}))
    raw = BIDSLayout(tmp_path / "raw", derivatives=study.data)
    assert len(expected) == 1 and find_runs(own, atlas=study.atlas) == find_runs(raw, atlas=study.atlas) == expected


def test_a_filter_may_name_any_entity_that_pybids_knows(study):
    study.copy_run("task-rest", "task-rest_mt-on")
    (study.data / "filter.json").write_text(json.dumps({"bold": {"mt": "on", "tracer": None}}))
    code, printed = app(*study.arguments("--bids-filter-file", study.data / "filter.json", "--dry-run"))
    assert code == 0 and "1 ready" in printed and "mt-on" in printed


def test_a_plain_command_imports_neither_pybids_nor_matplotlib_before_it_needs_them():
    script = "import sys, bids_fc.cli.group, bids_fc.nodes; print({'bids', 'matplotlib', 'jax'} & set(sys.modules))"
    assert checked(sys.executable, "-c", script).strip() == "set()"
