"""Runs, confounds and places as people have them."""

import gzip
import json
import shutil

import nibabel as nib
import numpy as np
import pytest
from helpers import app, capped, matrix, one, rewrite, sidecar, table


def test_the_sidecars_tr_wins_and_is_inherited_and_never_assumed(study):
    study.file("*bold.json").unlink()
    study.refused(65, "RepetitionTime")
    (study.data / "task-rest_bold.json").write_text('{"RepetitionTime": 2000}')
    study.refused(65, "number of seconds")
    (study.data / "sub-01/sub-01_bold.json").write_text('{"RepetitionTime": 1.5}')
    assert "disagrees" in study.run() and sidecar(study.out, "timeseries")["RepetitionTime"] == 1.5


def test_entities_are_kept_as_written_and_scaled_integers_are_read(study):
    study.run()
    expected = matrix(study.out)
    image = nib.load(study.bold)
    image.set_data_dtype(np.int16)
    values, regressors = image.get_fdata(), study.confounds.read_bytes()
    shutil.rmtree(study.data / "sub-01")
    folder = study.data / "sub-01/ses-Pre/func"
    folder.mkdir(parents=True)
    run = "sub-01_ses-Pre_task-rest_acq-mb4_dir-AP_run-001{}"
    space = "_echo-1_part-mag_space-MNIPediatricAsym+2_cohort-2"
    nib.save(
        nib.Nifti1Image(values, image.affine, image.header),
        folder / run.format(space + "_res-02_desc-preproc_bold.nii"),
    )
    (folder / run.format("_desc-confounds_regressors.tsv")).write_bytes(regressors)
    (study.data / "bold.json").write_text('{"RepetitionTime": 2}')
    assert "no brain mask" in study.run("--ignore-atlas-space")
    np.testing.assert_allclose(
        matrix(study.out, before=run.format(space + "_atlas-Simulated_res-02")), expected, atol=2e-3
    )


def test_one_version_of_a_run_is_taken_and_twins_are_refused(study):
    study.copy_run("MNI152NLin2009cAsym", "T1w", "*space-MNI*")
    study.copy_run("desc-preproc", "desc-smoothAROMAnonaggr", "*MNI*preproc*")
    assert f"{one(study.data, '*MNI*preproc_bold.nii.gz').name} was used" in study.run()
    assert one(study.out, "*stat-estimate_relmat.tsv")
    shutil.rmtree(study.out)
    one(study.data, "*MNI*preproc_bold.nii.gz").with_suffix("").touch()
    study.refused(65, "same name")


def test_filters(study, tmp_path):
    study.copy_run("task-rest", "task-rest_acq-b_run-02")

    def chosen(query):
        (tmp_path / "filter.json").write_text(json.dumps({"t1w": {"session": "x"}, "bold": query}))
        code, printed = app(*study.arguments("--dry-run", "--bids-filter-file", tmp_path / "filter.json"))
        return code, printed.count("  bold: "), "acq-b" in printed

    assert chosen({"acquisition": None, "datatype": "func", "suffix": "bold"}) == (0, 1, False)
    assert chosen({"acquisition": "*"}) == chosen({"run": 2}) == (0, 1, True)
    assert chosen({"run": [None, "2"]}) == (0, 2, True)
    assert (chosen({"task": "other"})[0], chosen({"sesion": "1"})[0]) == (18, 64) and not study.out.exists()
    study.refused(18, "no sub-07", options=["--participant_label", "sub-07"])


def test_bad_voxels_are_left_out(study):
    voxels = np.argwhere(np.asarray(nib.load(study.atlas).dataobj) == 1)

    def spoil(values, affine):
        values[tuple(voxels[0])], values[(*voxels[1], 5)], values[(*voxels[2], 7)] = 3, np.nan, np.inf
        return values, affine

    rewrite(study.bold, spoil)
    study.run("--confounds", "none", "--high-pass", 0)
    assert table(one(study.out, "*nodeindices.tsv")).voxels[0] == len(voxels) - 3
    expected = nib.load(study.bold).get_fdata()[tuple(voxels[3:].T)].mean(axis=0)
    np.testing.assert_allclose(
        table(one(study.out, "*timeseries.tsv")).iloc[:, 0], expected - expected.mean(), atol=1e-6
    )


@pytest.mark.parametrize(
    "spoil, words",
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-20_000]), "truncated"),
        (lambda path: path.write_bytes(path.read_bytes()[:-8] + bytes(8)), "damaged"),
        (lambda path: rewrite(path, lambda v, a: (v[..., 0], a)), "4D"),
        (lambda path: rewrite(path, lambda v, a: (v[..., :5], a)), "too few"),
    ],
)
def test_a_broken_run_fails_alone(study, spoil, words):
    study.copy_run("task-rest", "task-bad")
    spoil(study.file("*task-bad*bold.nii.gz"))
    code, printed = app(*study.arguments())
    assert code == 1 and words in printed and "Failed: 1." in printed.splitlines()[-1]
    assert words in one(study.out, "*problems.json").read_text() and not list(study.out.rglob("*task-bad*"))
    assert matrix(study.out).notna().all().all()
    shutil.copy(study.file("*task-rest*bold.nii.gz"), study.file("*task-bad*bold.nii.gz"))
    study.run()
    assert sidecar(study.out, "problems")["Problems"] == {}


def test_an_enormous_header_is_refused_in_little_memory(study):
    header = nib.load(study.bold).header
    header.set_data_shape((30_000, 30_000, 30_000, 120))
    study.bold.write_bytes(gzip.compress(header.binaryblock + bytes(1000)))
    done = capped("RLIMIT_AS", 2**31, *study.arguments("--estimators", "reml"))
    assert done.returncode == 65 and "past the limits" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.parametrize(
    "options, words",
    [
        (["--mem", "100"], "MB of memory"),
        (["--draws", "99999999999"], "from 1 to"),
        (["--low-pass", "0.005"], "above --high-pass"),
        (["--low-pass", "0.01"], "above --high-pass"),
        (["--high-pass", "nan"], "a number"),
        (["--estimators", "lrd"], "air and muscle"),
        (["--estimators", "spearman"], "one of joint"),
        (["--no-such-option"], "--help"),
    ],
)
def test_bad_options(study, options, words):
    study.refused(64, words, options=options)


def test_wrong_places_are_recognised(study, tmp_path):
    assert app(tmp_path / "absent", study.out, "participant")[0] == 66
    code, printed = app(tmp_path, study.out, "participant")
    assert code == 16 and f"Did you mean {study.data}?" in printed
    bold = study.bold.rename(study.bold.with_name("sub-01_task-rest_bold.nii.gz"))
    study.refused(16, "raw dataset")
    bold.rename(bold.with_name("sub-01_task-rest_space-fsLR_den-91k_bold.dtseries.nii"))
    study.refused(65, "it is an atlas for volumes", "CIFTI runs")


def test_links_are_followed_by_name_and_unfetched_ones_listed(study, tmp_path):
    links = [study.bold, study.file("*bold.json")]
    for number, link in enumerate(links):
        link.symlink_to(link.rename(tmp_path / f"MD5E-{number}"))
    study.run()
    assert links[0].name in sidecar(study.out, "stat-estimate_relmat")["Sources"][0]
    shutil.rmtree(study.out)
    for link in links:
        link.resolve().unlink()
    study.refused(66, f"datalad get {links[0]} {links[1]}")


def test_reference_regions(study):
    mask = np.zeros(nib.load(study.atlas).shape, np.uint8)
    mask[:3, :3, :3] = 1
    nib.save(nib.Nifti1Image(mask, nib.load(study.atlas).affine), air := study.data / "air.nii.gz")
    options = "--estimators", "ld", "--reference-regions", air, "Temporal_R"
    study.refused(65, "air.nii.gz", "the image is masked there", options=options)
    rewrite(
        study.bold,
        lambda v, a: (v + mask[..., None] * np.random.default_rng(0).standard_normal(v.shape, np.float32), a),
    )
    study.run(*options)
    assert matrix(study.out, "ld").isna().all().tolist() == [False] * 7 + [True]
