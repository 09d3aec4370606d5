"""Outputs of earlier releases. The archive holds those of format 1, and is never made again."""

import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest
from helpers import Study, app, edges, edit_json, matrix, one, sidecar, subject_z, table

from bids_fc.outputs.migrations import RENAMED_ATLASES


@pytest.fixture
def old(tmp_path):
    with tarfile.open(Path(__file__).with_name("format-1.tar.xz")) as archive:
        archive.extractall(tmp_path, filter="data")
    return Study(tmp_path, tmp_path / "out")


def test_the_group_level_reads_format_1(old):
    old.group("--group-by", "group", "--permutations", 99)
    found = edges(matrix(old.out / "group", "ca", "mean"))
    np.testing.assert_allclose(found, np.tanh(subject_z(old.out).mean(0)), atol=1e-8)
    assert list(table(one(old.out / "group", "*estimators.tsv")).estimator) == ["reml", "ca", "msfa", "ss"]


def test_a_page_is_made_from_format_1(old):
    assert app(old.data, old.out, "participant", "--reports-only", "--participant-label", "01")[0] == 0
    assert "mixed-model correlation" in (old.out / "sub-01.html").read_text()


def test_a_measure_that_old_outputs_lack_is_named(old):
    for path in old.out.rglob("*timeseries.json"):
        edit_json(path, FramewiseDisplacement=None)
    assert "needs mean_fd, which is n/a" in old.group("--model", "mean_fd", code=65)


def test_reml_from_before_its_remedies_is_not_mixed_with_todays(old):
    path = next(old.out.glob("sub-01/**/*meas-reml_stat-estimate_relmat.json"))
    settings = sidecar(path.parent, path.stem)["Settings"]
    edit_json(path, Settings=settings | {"reml_keep_emptied": False, "reml_cell_size": "auto"})
    assert "reml_cell_size" in old.group("--estimators", "reml", code=65)


def test_outdated_schaefer_names_are_joined_by_index(tmp_path):
    study = Study.simulate(tmp_path, "--brain", "--subjects", 1, "--sessions", 1, "--volumes", 60)
    expected = study.estimate("--atlas", "Schaefer200", "--confounds", "none")
    settings = sidecar(study.out, "timeseries")["Settings"]
    (former,) = (old for old, new in RENAMED_ATLASES.items() if new == settings["atlas"])
    (study.out / "sub-02/func").mkdir(parents=True)
    for path in study.out.glob("sub-01/func/*"):
        copy = Path(shutil.copy(path, study.out / "sub-02/func" / path.name.replace("sub-01", "sub-02")))
        if path.suffix == ".tsv":
            copy.write_text(
                copy.read_text().replace("LH_Cont_PFCl_2", "LH_Cont_PFCl_x").replace("LH_Cont_PFCl_1", "LH_Cont_PFCl_2")
            )
        elif path.suffix == ".json":
            edit_json(copy, Settings=sidecar(copy.parent, copy.stem)["Settings"] | {"atlas": former})
    assert "joined by index" in study.group()
    found = matrix(study.out / "group", "ca", "mean")
    assert list(found.index) == list(expected.index)
    np.testing.assert_allclose(edges(found), edges(expected), atol=1e-7)


def test_estimates_from_before_the_span_are_not_mixed_silently_with_corrected_ones(old):
    assert "earlier release" not in old.group("--estimators", "ca")
    path = next(old.out.glob("sub-01/**/*meas-ca_stat-estimate_relmat.json"))
    edit_json(path, InformativeDimensions=20)
    assert "come from an earlier release" in old.group("--estimators", "ca")
