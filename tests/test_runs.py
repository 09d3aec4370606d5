"""Runs, confounds and places as people have them."""

import gzip
import json
import shutil
from pathlib import Path

import nibabel as nib
import nilearn
import numpy as np
import pytest
from bids_fc.pipeline.planning import plan_jobs
from bids_fc.settings import make_settings
from helpers import app, capped, matrix, one, rewrite, sidecar, table
from nilearn.interfaces.fmriprep import load_confounds, load_confounds_strategy
from nilearn.maskers import NiftiLabelsMasker

from bids_fc.inputs import confounds

pytestmark = pytest.mark.usefixtures("no_figures")
NILEARN_TABLES = Path(nilearn.__file__).parent / "interfaces/fmriprep/data"


def copy_run(study, old, new, pattern="sub-01_task-rest_*"):
    for path in sorted((study.data / "sub-01/func").glob(pattern)):
        shutil.copy(path, path.with_name(path.name.replace(old, new)))


def edit_confounds(study, change):
    frame = table(study.confounds)
    changed = change(frame)
    (frame if changed is None else changed).to_csv(study.confounds, sep="\t", index=False, na_rep="n/a")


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
    copy_run(study, "MNI152NLin2009cAsym", "T1w", "*space-MNI*")
    copy_run(study, "desc-preproc", "desc-smoothAROMAnonaggr", "*MNI*preproc*")
    assert f"{one(study.data, '*MNI*preproc_bold.nii.gz').name} was used" in study.run()
    assert one(study.out, "*stat-estimate_relmat.tsv")
    shutil.rmtree(study.out)
    one(study.data, "*MNI*preproc_bold.nii.gz").with_suffix("").touch()
    study.refused(65, "same name")


@pytest.mark.parametrize("listing", ["ds000001", "ds000228"])
def test_real_fmriprep_listings(shared, tmp_path, listing):
    space = "MNI152NLin2009cAsym_res-2"
    names = (shared / f"data/layouts/{listing}-fmriprep.txt").read_text().split()
    root = tmp_path / "ses-9/run-7/sub-x"
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    plan = plan_jobs(make_settings(root, tmp_path / "out", "participant", {"list_files": True}))
    assert not plan.problems and len(plan.files) == sum(name.endswith("confounds_timeseries.tsv") for name in names) > 0
    for _, roles in plan.files:
        run = roles["bold"][0].name.split("_space")[0]
        endings = (
            f"space-{space}_desc-preproc_bold.nii.gz",
            f"space-{space}_desc-brain_mask.nii.gz",
            "desc-confounds_timeseries.tsv",
        )
        assert [roles[role][0].name for role in ("bold", "mask", "confounds")] == [
            f"{run}_{ending}" for ending in endings
        ]


def test_filters(study, tmp_path):
    copy_run(study, "task-rest", "task-rest_acq-b_run-02")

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
    copy_run(study, "task-rest", "task-bad")
    spoil(study.file("*task-bad*bold.nii.gz"))
    code, printed = app(*study.arguments())
    assert code == 1 and words in printed and "Failed: 1." in printed.splitlines()[-1]
    assert words in (study.out / "sub-01.html").read_text() and not list(study.out.rglob("*task-bad*"))
    assert matrix(study.out).notna().all().all()
    shutil.copy(study.file("*task-rest*bold.nii.gz"), study.file("*task-bad*bold.nii.gz"))
    study.run()
    assert "No result" not in (study.out / "sub-01.html").read_text()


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
        (["--high-pass", "nan"], "a number"),
        (["--estimators", "lrd"], "air and muscle"),
        (["--estimators", "pearson"], "one of joint"),
        (["--no-such-option"], "--help"),
    ],
)
def test_bad_options(study, options, words):
    study.refused(64, words, options=options)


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
    found = confounds.load_confounds(path, bold, len(expected), confounds.Cleaning((preset,), 0.01, None, None, None))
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


def test_too_few_degrees_of_freedom_skip_a_run(study):
    study.refused(65, "Skipped", "leaves 3 degrees of freedom", options=["--dummy-scans", 89])
    copy_run(study, "task-rest", "task-still")
    path = study.file("*task-rest*confounds*")
    table(path).assign(framewise_displacement=9).to_csv(path, sep="\t", index=False, na_rep="n/a")
    assert "Skipped: 1. Failed: 0." in study.run("--fd-threshold", 2)


def test_wrong_places_are_recognised(study, tmp_path):
    assert app(tmp_path / "absent", study.out, "participant")[0] == 66
    code, printed = app(tmp_path, study.out, "participant")
    assert code == 16 and f"Did you mean {study.data}?" in printed
    bold = study.bold.rename(study.bold.with_name("sub-01_task-rest_bold.nii.gz"))
    study.refused(16, "raw dataset")
    bold.rename(bold.with_name("sub-01_task-rest_space-fsLR_den-91k_bold.dtseries.nii"))
    study.refused(16, "volumes are needed")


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
