"""Runs with masks of their own, single volumes that would dominate, and other spellings."""

import shutil
from types import SimpleNamespace

import nibabel as nib
import numpy as np
from helpers import Study, app, assert_same_numbers, one, rewrite, sidecar, table

from bids_fc.inputs.reader import Layout, Members
from bids_fc.inputs.shared_layout import shared_layout

PLAIN = "--confounds", "none", "--high-pass", 0


def test_combined_runs_share_their_masks_in_either_order(tmp_path):
    study = Study.simulate(tmp_path / "a", "--subjects", 1, "--sessions", 2, "--volumes", 80)
    (study.data / "sub-01/func").mkdir()
    for path in sorted(study.data.glob("sub-01/ses-*/func/*")):
        name = path.name.replace("_ses-1_task-rest", "_task-rest_dir-AP").replace(
            "_ses-2_task-rest", "_task-rest_dir-PA"
        )
        path.rename(study.data / "sub-01/func" / name)
    study.estimate("--combine-runs")
    whole = table(one(study.out, "*nodeindices.tsv")).voxels

    def without_a_voxel(position):
        def change(mask, affine):
            mask[tuple(np.argwhere(np.asarray(nib.load(study.atlas).dataobj))[position])] = 0
            return mask, affine

        return change

    rewrite(study.file("*dir-AP*mask.nii.gz"), without_a_voxel(0))
    rewrite(study.file("*dir-PA*mask.nii.gz"), without_a_voxel(-1))
    swapped = Study(shutil.copytree(study.data, tmp_path / "swapped"), tmp_path / "out")
    for path in sorted(swapped.data.rglob("*dir-AP*")):
        path.rename(path.with_name(path.name.replace("dir-AP", "dir-RL")))
    for own in (study, swapped):
        own.estimate("--combine-runs", "--estimators", "ca", "joint", "reml")
        assert (whole - table(one(own.out, "*nodeindices.tsv")).voxels).sum() == 2
    for pattern in ("*joint*relmat.tsv", "*ca_*relmat.tsv", "*reml_stat-estimate*.tsv"):
        assert_same_numbers(swapped.out, study.out, pattern)


def test_volumes_without_excitation_are_censored(study):
    study.estimate(*PLAIN, "--dummy-scans", 0)
    means = table(one(study.out, "*timeseries.tsv"))
    rewrite(study.bold, lambda values, affine: (np.where(np.arange(120) < 117, values, values / 50), affine))
    np.testing.assert_allclose(study.estimate(*PLAIN, "--dummy-scans", 0), means[:117].corr(), atol=1e-5)
    assert sidecar(study.out, "timeseries")["CensoredVolumes"] == [117, 118, 119]


def test_a_leap_is_named_unless_it_is_marked(study):
    assert "signal spikes" not in study.run(*PLAIN, "--desc", "calm")
    rewrite(study.bold, lambda values, affine: (values * np.where(np.arange(120) < 4, 1.4, 1), affine))
    assert "spikes in 4 volumes (0, 1, 2, 3," in study.run(*PLAIN, "--dummy-scans", 0, "--desc", "all")
    marks = {f"non_steady_state_outlier{volume:02d}": (np.arange(120) == volume) * 1 for volume in range(4)}
    table(study.confounds).assign(**marks).to_csv(study.confounds, sep="\t", index=False, na_rep="n/a")
    assert "signal spikes" not in study.run(*PLAIN, "--dummy-scans", 2, "--desc", "marked")
    assert sidecar(study.out, "marked_timeseries")["CensoredVolumes"] == [0, 1, 2, 3]


def test_spikes_and_cosines_may_be_absent_but_other_families_may_not(study):
    confounds = table(study.confounds)
    confounds.filter(regex="^(trans|rot)").to_csv(study.confounds, sep="\t", index=False, na_rep="n/a")
    study.refused(65, "a_comp_cor*", options=["--confounds", "motion", "a_comp_cor*"])
    expected = study.estimate("--confounds", "motion")
    assert study.estimate("--confounds", "motion", "motion_outlier*", "cosine*", "*outlier*").equals(expected)


def test_a_template_may_be_spelt_in_another_letter_case(study):
    expected, space = study.estimate(), study.bold.name.partition("space-")[2].partition("_")[0]
    for path in sorted(study.data.glob(f"sub-01/func/*{space}*")):
        path.rename(path.with_name(path.name.replace(space, space.swapcase())))
    assert study.estimate("--space", space).equals(expected)


def test_a_failure_of_many_runs_is_printed_once(study):
    for number in range(2, 6):
        (study.data / f"sub-0{number}/func").mkdir(parents=True)
        for path in study.data.glob("sub-01/func/*bold*"):
            shutil.copy(path, study.data / f"sub-0{number}/func" / path.name.replace("sub-01", f"sub-0{number}"))
    printed = app(*study.arguments())[1]
    assert (
        printed.count("no confounds table") == 1 and "Failed: 4 times (sub-02_" in printed and "and 1 more" in printed
    )


def test_combined_runs_have_the_rest_of_the_brain_only_where_all_of_them_have():
    def layout(*pieces):
        background = tuple(Members(np.array(piece), np.zeros((len(piece), 3)), 0.0) for piece in pieces)
        return Layout(labels=SimpleNamespace(names=()), centres=np.empty((0, 3)), members=(), background=background)

    shared = shared_layout([layout([1, 2], [5]), layout([2, 5, 7])], "ab").background
    assert np.concatenate([piece.columns for piece in shared]).tolist() == [2, 5]
    assert shared_layout([layout([1, 2]), layout()], "ab").background == ()
