"""Confounds and censoring, against nilearn."""

import shlex
import shutil
from pathlib import Path

import nilearn
import numpy as np
import pytest
from helpers import matrix, one, rewrite, sidecar, table
from nilearn.interfaces.fmriprep import load_confounds, load_confounds_strategy
from nilearn.maskers import NiftiLabelsMasker

from bids_fc.inputs.settings import Cleaning
from bids_fc.inputs.timeline import confounds

NILEARN_TABLES = Path(nilearn.__file__).parent / "interfaces/fmriprep/data"


def edit_confounds(study, change):
    frame = table(study.confounds)
    changed = change(frame)
    (frame if changed is None else changed).to_csv(study.confounds, sep="\t", index=False, na_rep="n/a")


@pytest.mark.parametrize("name", ["test_desc-confounds_regressors", "test-v21_desc-confounds_timeseries"])
@pytest.mark.parametrize("preset", ["simple", "scrubbing", "compcor", "motion"])
def test_presets_are_nilearns(tmp_path, name, preset):
    stem, bold = "sub-01_task-a_", tmp_path / "sub-01_task-a_space-MNI152NLin2009cAsym_desc-preproc_bold.nii.gz"
    for extension in (".json", ".tsv"):
        path = shutil.copy(NILEARN_TABLES / (name + extension), tmp_path / (stem + name.partition("_")[2] + extension))
    bold.touch()
    if preset == "motion":
        expected, kept = load_confounds(str(bold), ["motion"], motion="basic", demean=False)
    else:
        expected, kept = load_confounds_strategy(str(bold), preset, demean=False)
    found = confounds.load_confounds(path, bold, len(expected), Cleaning((preset,), 0.01, None, None, None), tr=2)
    assert sorted(found.columns) == sorted(expected.columns)
    np.testing.assert_allclose(found.values, expected[list(found.columns)])
    np.testing.assert_array_equal(np.flatnonzero(found.keep), np.arange(len(expected)) if kept is None else kept)


def test_cleaned_means_are_nilearns(study):
    study.run("--confounds", "motion", "csf")
    columns = table(study.confounds)[["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z", "csf"]]
    means = NiftiLabelsMasker(study.atlas, standardize=None).fit_transform(study.bold).astype(float)
    options = {"detrend": False, "standardize": None, "filter": "cosine", "high_pass": 0.01, "t_r": 2}
    expected = nilearn.signal.clean(means, confounds=columns, **options)
    np.testing.assert_allclose(table(one(study.out, "*timeseries.tsv")), expected - expected.mean(axis=0), atol=1e-3)


@pytest.mark.parametrize(
    "change, words",
    [
        (lambda t: t.drop(columns="csf"), "lacks the columns csf"),
        (lambda t: t[:-1], "119 rows, but the run has 120"),
        (lambda t: t.assign(csf=t.csf.where(t.index != 0)), "line 2: column 'csf'"),
        (
            lambda t: t.assign(rot_x_derivative1=t.rot_x_derivative1.where(t.index != 9)),
            "line 11: column 'rot_x_derivative1'",
        ),
    ],
)
def test_bad_confounds(study, change, words):
    edit_confounds(study, change)
    study.refused(65, study.confounds.name, words, "--confounds none")
    study.run("--confounds", "none")


def test_missing_and_doubled_confounds(study):
    twin = shutil.copy(study.confounds, str(study.confounds).replace("timeseries", "regressors"))
    study.refused(65, "could both be")
    Path(twin).unlink()
    study.confounds.unlink()
    study.refused(66, "no confounds table", "--confounds none")


def test_censored_volumes_leave_no_trace(study):
    edit_confounds(
        study,
        lambda t: t.assign(
            framewise_displacement=t.index.isin([40, 41, 119]) * 1.0, non_steady_state_outlier00=(t.index == 0) * 1
        ),
    )
    options = "--fd-threshold", 0.5, "--low-pass", 0.2, "--estimators", "ca", "gs", "reml"
    study.run(*options)
    before = [matrix(study.out, name) for name in options[-3:]]
    assert list(np.flatnonzero(table(one(study.out, "*timeseries.tsv")).isna().all(axis=1))) == [0, 40, 41, 119]
    rewrite(study.bold, lambda v, a: (np.where(np.isin(np.arange(120), [0, 40, 41, 119]), np.float32(1e6), v), a))
    study.run(*options)
    assert all(matrix(study.out, name).equals(old) for name, old in zip(options[-3:], before))


def test_too_few_variance_dof_skip_a_run(study):
    study.refused(65, "Skipped", "leaves 3 degrees of freedom", options=["--dummy-scans", 89])
    study.copy_run("task-rest", "task-still")
    path = study.file("*task-rest*confounds*")
    table(path).assign(framewise_displacement=9).to_csv(path, sep="\t", index=False, na_rep="n/a")
    assert "Skipped: 1. Failed: 0." in study.run("--fd-threshold", 2)


def test_a_column_that_is_empty_throughout_gives_the_confounds_that_work(study):
    edit_confounds(study, lambda t: t.assign(csf=np.nan))
    advice = study.refused(65, "the mask behind it was empty").split("--confounds ")[1].splitlines()[0]
    study.run("--confounds", *shlex.split(advice))
    assert len(sidecar(study.out, "timeseries")["ConfoundColumns"]) == 25
