"""Finding runs, and saying why there are none."""

import json
import shutil

import pytest
from helpers import app, one

from bids_fc.inputs.bids.filters import matches, space_query
from bids_fc.inputs.formats.text import read_mapping


def listed(shared, folder, listing, *options):
    """The names in a listing, and those that the app would read."""
    names = [name.removeprefix("xcp_d/") for name in (shared / f"data/layouts/{listing}.txt").read_text().split()]
    root = folder / "ses-9/run-7/sub-x"
    for name in names:
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        (root / name).touch()
    code, printed = app(root, folder / "out", "participant", "--list-files", *options)
    assert code == 0, printed
    return names, [line.removeprefix(f"{root}/") for line in printed.splitlines()]


@pytest.mark.parametrize("listing", ["ds000001-fmriprep", "ds000228-fmriprep"])
def test_each_volume_of_fmriprep_is_found_once_with_its_files(shared, tmp_path, listing):
    names, found = listed(shared, tmp_path, listing)
    space = "space-MNI152NLin2009cAsym_res-2"
    endings = f"{space}_desc-preproc_bold.nii.gz", f"{space}_desc-brain_mask.nii.gz", "desc-confounds_timeseries.tsv"
    expected = [name for name in names if "/func/" in name and name.endswith(endings)]
    assert sorted(name for name in found if not name.endswith(".json")) == sorted(expected) != []


def test_each_gifti_run_of_fmriprep_is_found_once(shared, tmp_path):
    names, found = listed(shared, tmp_path, "ds000001-fmriprep", "--input-type", "gifti", "--atlas", "DesikanKilliany")
    expected = [name for name in names if name.endswith(".func.gii") and "fsaverage5" in name]
    assert sorted(name for name in found if name.endswith(".gii")) == sorted(expected) != []


@pytest.mark.parametrize("listing", ["xcpd-0.6.4", "xcpd-0.10.7", "xcpd-26.1.1"])
def test_xcpds_concatenations_are_not_counted_beside_their_runs(shared, tmp_path, listing):
    names, found = listed(shared, tmp_path, listing, "--atlas", "4S156Parcels")
    series = [name for name in names if "4S156Parcels" in name and name.endswith("timeseries.tsv")]
    expected = [name for name in series if "_run-" in name or "task-imagery" not in name]
    assert sorted(name for name in found if name.endswith("timeseries.tsv")) == sorted(expected) != sorted(series)


def test_an_absent_subject_is_named_and_the_others_finish(study):
    code, printed = app(*study.arguments("--participant-label", "01", "02"))
    assert code == 1 and "sub-02 has no preprocessed run" in printed and one(study.out, "*stat-estimate_relmat.tsv")


@pytest.mark.parametrize(
    "name, words",
    [
        ("bold_space-MNI152NLin2009cAsym_preproc.nii.gz", "before 1.2"),
        ("desc-coreg_boldref.nii.gz", "--level full"),
    ],
)
def test_unusable_kinds_of_fmriprep_output_are_explained(study, name, words):
    study.bold.rename(study.bold.with_name(f"sub-01_task-rest_{name}"))
    study.file("*bold.json").unlink()
    study.refused(16, words, "fmriprep RAW OUTPUT participant")


def test_sparse_timing_is_explained(study):
    study.file("*bold.json").write_text(json.dumps({"VolumeTiming": [0, 2, 7, 9]}))
    study.refused(65, "VolumeTiming", "not evenly spaced")


def test_a_cohort_matches_in_both_notations():
    query = space_query("MNIInfant:cohort-1")
    spaces = {"space": "MNIInfant+1"}, {"space": "MNIInfant", "cohort": "1"}, {"space": "MNIInfant+2"}
    assert [matches(entities, query) for entities in spaces] == [True, True, False]


def test_a_no_break_space_in_a_config_file_is_named(tmp_path):
    (path := tmp_path / "my.toml").write_text("alpha\u00a0= 0.01")
    with pytest.raises(ValueError, match="Line 1 has a no-break space"):
        read_mapping(path)


def test_the_only_anatomy_serves_every_session(study):
    expected, subject = study.estimate().to_numpy(), study.data / "sub-01"
    for folder in ("ses-1/anat", "ses-2/func"):
        (subject / folder).mkdir(parents=True)
    for path in list(subject.glob("func/*")):
        name = path.name.replace("sub-01", "sub-01_ses-2").replace("MNI152NLin2009cAsym", "T1w")
        path.rename(subject / "ses-2/func" / name)
    shutil.copy(study.atlas, subject / "ses-1/anat/sub-01_ses-1_desc-aparcaseg_dseg.nii.gz")
    assert (study.estimate("--atlas", "aparcaseg").to_numpy() == expected).all()
