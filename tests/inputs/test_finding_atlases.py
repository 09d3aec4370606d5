"""Which image and which table an atlas's name leads to, and how they are fitted together."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from bids_fc.errors import DataError, MissingInput, UsageError
from bids_fc.inputs.atlases.files import (
    _subject_images,
    anatomical_folders,
    atlas_files,
    download_advice,
    find_label_table,
    locate_atlas,
    template_of,
)
from bids_fc.inputs.atlases.label_tables import Label
from bids_fc.inputs.atlases.labels import join_labels, joined_labels, make_labels
from bids_fc.inputs.atlases.seeds import Seeds
from bids_fc.inputs.atlases.surface_labels import StoredLabels, join_hemispheres, named_by
from bids_fc.inputs.denoised.concatenations import _holds_rows, _is_among


def stored(**numbers):
    rows = {number: Label(name.strip("_"), None) for name, number in numbers.items()}
    return StoredLabels(Path("atlas.gii"), np.array(list(rows)), rows)


def names_of(labels):
    return {number: row.name for number, row in labels.rows.items()}


@pytest.mark.parametrize("name", ["dk", "Desikan", "desikan-killiany"])
def test_short_names_of_an_atlas(name):
    assert locate_atlas(name).name == "DesikanKilliany"


@pytest.mark.parametrize("name", ["Schaefer100+", "Schaefer100+schaefer100"])
def test_a_join_needs_two_different_atlases(name):
    with pytest.raises(UsageError, match="different atlases on both sides"):
        locate_atlas(name)


def test_templateflow_takes_a_bare_name_and_a_link_may_lack_its_content(tmp_path, written, monkeypatch):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    image = written("x", "tpl-X/tpl-X_atlas-Own_dseg.nii.gz")
    image.with_name("tpl-X_atlas-Linked_dseg.nii.gz").symlink_to("nowhere")
    assert locate_atlas("Own").images == (image,)
    for name, words in (
        ("Linked", "has not been downloaded"),
        ("Other", "it is not there"),
        ("a/b", "a/b: no such"),
    ):
        with pytest.raises(MissingInput, match=words):
            locate_atlas(name)


@pytest.mark.parametrize("folder", ["cache", ".cache"])
def test_templateflow_is_sought_in_the_cache_folders_of_its_client(tmp_path, written, monkeypatch, folder):
    monkeypatch.delenv("TEMPLATEFLOW_HOME", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("HOME", str(tmp_path))
    image = written("x", f"{folder}/templateflow/tpl-X/tpl-X_atlas-Own_dseg.nii.gz")
    assert locate_atlas("Own").images == (image,)


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("Schaefer1000", "desc='1000Parcels7Networks'"),
        ("schaefer_100x17", "desc='100Parcels17Networks'"),
        ("Schaefer2018_desc-400Parcels17Networks", "--atlas Schaefer2018_desc-400Parcels17Networks"),
        ("atlas-Schaefer2018_seg-17n_scale-800", "desc='800Parcels17Networks'"),
        ("/data/17/Schaefer2018_300Parcels_7Networks.nii", "desc='300Parcels7Networks'"),
        ("Schaefer700", "has no volume"),
        ("Schaefer2018_desc-900Parcels17Networks", "has no volume"),
        ("Schaefer2018_400Parcels_Kong2022_17Networks", "has no volume"),
    ],
)
def test_advice_fetches_the_atlas_that_was_asked_for_if_templateflow_has_it(name, words):
    assert words in download_advice(name, {"MNI152NLin6Asym"}) and not download_advice(name, {"T1w"})


@pytest.mark.parametrize(
    ("name", "is_former"),
    [
        ("7Networks_LH_Default_PCC_1", True),
        ("17Networks_RH_DefaultA_PCC_2", True),
        ("7Networks_LH_Default_pCunPCC_1", False),
    ],
)
def test_schaefers_names_from_before_2019_bring_a_warning(name, is_former):
    labels = join_labels(Path("a.nii"), {1, 2}, Path("a.tsv"), {1: Label("other", None), 2: Label(name, None)})
    assert ["a.tsv has Schaefer's names from before" in text for text in labels.warnings] == [True] * is_former


@pytest.mark.parametrize(
    ("name", "template"),
    [
        ("Tian_Subcortex_S1_3T_2009cAsym", "MNI152NLin2009cAsym"),
        ("atlas_space-2009cAsym_dseg", "MNI152NLin2009cAsym"),
        ("atlas_space-mni152nlin2009casym_dseg", "MNI152NLin2009cAsym"),
        ("mni_icbm152_t1_tal_nlin_asym_09c_labels", "MNI152NLin2009cAsym"),
        ("Glasser_MNI152_2009c", "MNI152NLin2009cAsym"),
        ("mni_icbm152_CerebrA_tal_nlin_sym_09c", "MNI152NLin2009cSym"),
        ("Nuclei_ICBM2009c_sym", "MNI152NLin2009cSym"),
        ("HCPMMP1_on_MNI152_ICBM2009a_nlin", "MNI152NLin2009aAsym"),
        ("Nuclei_NLin6Asym", "MNI152NLin6Asym"),
        ("Nuclei_MNI152NLin6Sym", "MNI152NLin6Sym"),
        ("Nuclei_FSL_MNI152_2mm", "MNI152NLin6Asym"),
        ("Julich_Colin27", "MNIColin27"),
        ("aparc.a2009s", None),
        ("Smith2009b", None),
        ("AAL116_sym", None),
        ("Nuclei_MNI152", None),
    ],
)
def test_a_template_is_known_by_its_other_spellings(name, template):
    assert template_of(Path(f"{name}.nii.gz")) == template


def test_joined_atlases_and_seeds_count_towards_one_limit():
    half = make_labels({index: Label(f"r{index}", None) for index in range(1, 1001)})
    whole = joined_labels([half, half])
    with pytest.raises(DataError, match="3,000 regions in all, and 2,000 are allowed"):
        joined_labels([whole, half])
    with pytest.raises(DataError, match="2,001 regions in all"):
        Seeds((Label("seed", None),), np.zeros((1, 3)), np.ones(1)).added_to(whole)
    with pytest.raises(UsageError, match="joins 51 atlases, and 50 are allowed"):
        locate_atlas("+".join(f"a{number}" for number in range(51)))


def test_a_table_with_fewer_entities_must_name_the_atlas(written):
    image = written("x", "tpl-X/tpl-X_atlas-Own_desc-fine_dseg.nii.gz")
    written("x", "tpl-X/dseg.tsv")
    assert find_label_table(image) is None
    own = written("x", "tpl-X/atlas-Own_dseg.tsv")
    assert find_label_table(image) == own


def test_a_segmentation_names_the_outputs(written):
    image = written("x", "tpl-X_seg-Nuclei_desc-fine_dseg.nii.gz")
    assert atlas_files(locate_atlas(str(image)), image, seeds=None).entities == {"atlas": "Nuclei"}


def test_a_segmentation_beside_the_run_serves_where_other_sessions_would_be_a_guess(tmp_path, written):
    for session in "12":
        written("x", f"sub-01/ses-{session}/anat/sub-01_ses-{session}_desc-aseg_dseg.nii.gz")
    stem = "sub-01/ses-3/func/sub-01_ses-3_task-rest_desc-aseg_"
    image, *others = (written("x", stem + ending) for ending in ("dseg.nii.gz", "dseg.tsv", "mask.nii.gz"))
    run = SimpleNamespace(root=tmp_path, entities={"sub": "01", "ses": "3", "task": "rest"}, neighbours=others)
    with pytest.raises(MissingInput, match="2 other sessions have a desc-aseg_dseg image"):
        _subject_images(locate_atlas("aseg"), run)
    run.neighbours.append(image)
    assert _subject_images(locate_atlas("aseg"), run) == [image]


@pytest.mark.parametrize(
    ("listed", "indices"),
    [([1, 2, 3, 4], (1, 2, 3, 4)), ([-1, 1, 2, 3], (1, 2, 3)), (range(1, 7), (1, 2, 3))],
)
def test_a_region_that_only_the_table_has_is_kept_unless_the_table_serves_many_atlases(listed, indices):
    rows = {index: Label(f"area {index}", None) for index in listed}
    assert join_labels(Path("a.nii"), {1, 2, 3}, Path("a.tsv"), rows).indices == indices


def test_a_name_in_the_file_stays_where_the_table_gives_none(written):
    table = written("index\tname\n0\tbackground\n1\tLeft V1\n2\tn/a\n", "atlas.tsv")
    assert names_of(named_by(stored(one=1, two=2), table)) == {1: "Left V1", 2: "two"}


def test_a_table_may_name_zero_only_if_the_file_has_such_a_region(written):
    table = written("index\tname\n0\tV1\n1\tV2\n", "atlas.tsv")
    assert names_of(named_by(stored(a=0, b=1), table)) == {0: "V1", 1: "V2"}
    with pytest.raises(DataError, match="seems to count from 0"):
        named_by(stored(a=1, b=2), table)


def test_hemispheres_are_numbered_from_one_if_either_starts_at_zero():
    left, right = join_hemispheres(stored(a=2, b=3), stored(c=0, d=1), (None, None))
    assert (names_of(left), names_of(right)) == ({3: "a", 4: "b"}, {1: "c", 2: "d"})
    left, right = join_hemispheres(stored(a=1, _=2), stored(a=1, _=2), (None, None))
    assert (names_of(left), names_of(right)) == ({1: "L_a", 2: ""}, {3: "R_a", 4: ""})


def test_a_run_is_part_of_a_concatenation_by_any_of_its_sources_or_columns():
    sources = [{"task": "rest", "run": run} for run in "12"]
    assert [_is_among(Path(f"sub-01_task-rest_run-{run}_timeseries.tsv"), sources) for run in "23"] == [True, False]
    whole = np.random.default_rng(0).standard_normal((60, 3))
    part = np.c_[whole[:29:-1, 0], whole[30:, 1:]]
    assert _holds_rows(whole, part) and not _holds_rows(whole, whole[:29:-1])


def test_the_subjects_own_anatomy_comes_before_that_of_other_sessions(tmp_path, written):
    written("x", "sub-01/ses-1/anat/image.nii")
    run = SimpleNamespace(root=tmp_path, entities={"sub": "01", "ses": "2"})
    folders = [str(path.relative_to(tmp_path)) for path in anatomical_folders(run)]
    assert folders == ["sub-01/ses-2/anat", "sub-01/anat", "sub-01/ses-1/anat"]
