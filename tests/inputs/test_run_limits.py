"""Coverage tables, positions by order, cuts, copies and notes on breathing, at the limits of their rules."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import one, sidecar, table
from inputs.series_data import SERIES, dataset
from scipy import stats

from bids_fc import connectivity
from bids_fc.inputs.formats.images import transform_notes
from bids_fc.inputs.timeline.motion_filter import aliasing_notes, filtered_columns

RUN = {"atlas-Own_timeseries.tsv": SERIES, "atlas-Own_timeseries.json": {"RepetitionTime": 2}}


def test_one_impossible_coverage_among_sound_ones_is_refused(tmp_path):
    study = dataset(
        tmp_path, RUN | {"atlas-Own_coverage.tsv": pd.DataFrame({"Node": list("ABCD"), "coverage": [1, 1, 2, 1]})}
    )
    study.refused(65, "between 0 and 1", options=("--atlas", "Own"))


@pytest.mark.parametrize(("names", "fits"), [("AxyD", True), ("xAyD", False), ("Axy", False)])
def test_columns_are_placed_in_an_atlas_order_if_no_name_says_otherwise(tmp_path, names, fits):
    study, atlas = dataset(tmp_path, RUN), tmp_path / "own.nii"
    values = np.arange(1, len(names) + 1, dtype=np.int16).reshape(-1, 1, 1).repeat(2, axis=1)
    nib.save(nib.Nifti1Image(values, np.diag([10, 1, 1, 1])), atlas)
    pd.DataFrame({"index": values[:, 0, 0], "name": list(names)}).to_csv(tmp_path / "own.tsv", sep="\t", index=False)
    if fits:
        assert "placed in its order" in study.run("--atlas", atlas)
        assert table(one(study.out, "sub-*nodeindices.tsv")).x.tolist() == [0, 10, 20, 30]
    else:
        study.refused(65, "are not the 4 of the series, such as B, C", options=("--atlas", atlas))


@pytest.mark.parametrize(("seconds", "kept", "noted"), [(33.9, 16, False), (180, 90, False), (182, 90, True)])
def test_a_run_is_cut_at_its_last_whole_volume(tmp_path, seconds, kept, noted):
    study = dataset(tmp_path, RUN)
    assert ("Only 180 s are left" in study.run("--atlas", "Own", "--max-seconds", seconds)) == noted
    assert table(one(study.out, "*mean_timeseries.tsv")).A.dropna().index.tolist() == list(range(kept))


def test_two_transforms_that_agree_at_the_far_corner_are_compared_at_the_near_one():
    image = nib.Nifti1Image(np.zeros((5, 6, 7), np.uint8), np.eye(4))
    image.header.set_qform(nib.affines.from_matvec(np.diag([2, 1, 1]), [-4, 0, 0]), code=1)
    assert "differ by up to 4.0 mm. The sform" in transform_notes(Path("run.nii"), image)[0]


@pytest.mark.parametrize(
    ("band", "stopped", "partly", "slow"),
    [((15, 20), "10 to 15", False, False), ((12, 20), "10 to 12", True, False), ((20, 26), "4 to 10", False, True)],
)
def test_aliased_breathing_is_told_where_it_was_stopped(band, stopped, partly, slow):
    (note,) = aliasing_notes(band, tr=2)
    assert f"stopped {stopped} cycles" in note and ("only a part" in note, "Slow head" in note) == (partly, slow)


def test_a_band_below_nyquist_needs_no_note_and_one_of_every_frequency_is_refused():
    assert aliasing_notes((10, 15), tr=2) == ()
    with pytest.raises(ValueError, match="covers every frequency"):
        filtered_columns(np.zeros((20, 6)), (10, 40), tr=2)


@pytest.mark.parametrize(("low_pass", "noted"), [(0.249, False), (0.25, True)])
def test_a_low_pass_at_nyquist_is_said_to_remove_nothing(tmp_path, low_pass, noted):
    printed = dataset(tmp_path, RUN).run("--atlas", "Own", "--low-pass", low_pass, "--dry-run")
    assert ("Nyquist frequency (0.25 Hz)" in printed) == noted and "Dry run: 1 ready, 0 with problems." in printed


def test_an_atlas_that_names_no_space_takes_the_version_on_its_grid(study, tmp_path):
    atlas, other = nib.load(study.atlas), study.bold.with_name(study.bold.name.replace("MNI152NLin2009cAsym", "T1w"))
    nib.save(nib.Nifti1Image(np.zeros((13, 15, 11, 120), np.uint8), atlas.slicer[::2, ::2, ::2].affine), other)
    for image, space in ((atlas, "MNI152NLin2009cAsym"), (atlas.slicer[::2, ::2, ::2], "T1w")):
        nib.save(image, tmp_path / "own.nii")
        printed = study.run("--atlas", tmp_path / "own.nii", "--repetition-time", 2, "--dry-run")
        assert f"versions, sub-01_task-rest_space-{space}_desc" in printed


@pytest.mark.parametrize(("dim", "words"), [(1, "1 voxel has a mean near zero"), (8, "8 voxels have"), (9, None)])
def test_a_voxel_has_a_percent_change_if_its_mean_is_over_two_of_its_sds(tmp_path, dim, words):
    path = tmp_path / "sub-01/func/sub-01_task-a_desc-preproc_bold.nii"
    path.parent.mkdir(parents=True)
    values = stats.zscore(np.random.default_rng(0).standard_normal((16, 80)), axis=1)
    values += np.where(np.arange(16) % 2 * 8 + np.arange(16) // 2 < dim, 1.9, 2.1)[:, None]
    nib.save(nib.Nifti1Image(values.reshape(4, 2, 2, 80), np.eye(4)), path)
    path.with_name("sub-01_task-a_events.tsv").write_text("onset\tduration\ttrial_type\n10\t20\ta\n80\t20\ta\n")
    atlas = nib.Nifti1Image(np.repeat([1, 2], 8).reshape(4, 2, 2).astype(np.int16), np.eye(4))
    arguments = path, atlas, "ss", "none", 2
    if words:
        assert words in " ".join(connectivity(*arguments, high_pass=0).warnings)
    else:
        with pytest.raises(ValueError, match="most voxels have a mean near zero"):
            connectivity(*arguments, high_pass=0)


@pytest.mark.parametrize(("options", "runs"), [((), 3), (("--input-desc", "mine"), 1)])
def test_only_tables_of_means_with_the_chosen_desc_are_runs(tmp_path, options, runs):
    others = {f"atlas-Own_{name}_timeseries.tsv": SERIES for name in ("stat-sd", "desc-mine", "desc-theirs")}
    printed = dataset(tmp_path, RUN | others).run("--atlas", "Own", "--repetition-time", 2, "--dry-run", *options)
    assert f"Dry run: {runs} ready, 0 with problems" in printed and "stat-sd" not in printed


@pytest.mark.parametrize(("options", "form"), [((), None), (("--fd-threshold", 0.6), "fit")])
def test_the_form_of_a_low_pass_is_recorded_only_beside_censoring(study, options, form):
    study.run("--low-pass", 0.2, *options)
    assert sidecar(study.out, "stat-estimate_relmat")["Settings"].get("low_pass_form") == form
