"""Atlases as people have them."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from helpers import app, matrix, one, rewrite, table


def test_another_grid_and_orientation_and_float_labels(study):
    expected = study.estimate()
    finer = np.array([[0.5, 0, 0, -0.25], [0, 0.5, 0, -0.25], [0, 0, 0.5, -0.25], [0, 0, 0, 1]])
    rewrite(study.atlas, lambda v, a: (v.repeat(2, 0).repeat(2, 1).repeat(2, 2).astype(np.float32), a @ finer))
    nib.save(nib.load(study.atlas).as_reoriented([[2, -1], [0, 1], [1, -1]]), study.atlas)
    assert study.estimate().equals(expected)
    rewrite(study.bold, lambda v, a: (v, a + 0.4 * np.outer([1, 1, 1, 0], [0, 0, 0, 1])))
    assert study.estimate().equals(expected)


def test_another_template_is_refused_unless_overridden_and_none_is_trusted(study):
    other = shutil.copy(study.atlas, study.data / "tpl-MNI152NLin6Asym_atlas-Other_dseg.nii.gz")
    study.refused(65, "MNI152NLin6Asym", "MNI152NLin2009cAsym", "--ignore-atlas-space", options=["--atlas", other])
    assert "not checked" in study.run("--atlas", other, "--ignore-atlas-space")
    assert list(study.estimate("--atlas", other.rename(study.data / "my atlas.nii.gz")))[:2] == ["region1", "region2"]
    assert (table(one(study.out, "*atlas-myatlas_nodeindices.tsv")).coverage == 1).all()


def test_lost_regions_keep_their_rows(study):
    labels = np.asarray(nib.load(study.atlas).dataobj)
    rewrite(
        study.file("*brain_mask.nii.gz"),
        lambda v, a: (v * ~((labels == 3) & (np.cumsum(labels == 3).reshape(v.shape) > 5)), a),
    )
    rewrite(study.bold, lambda v, a: (v[:, :20], a))
    rewrite(study.atlas, lambda v, a: (v * (v != 8), a))
    assert "4 regions are n/a" in study.run("--estimators", "reml", "ca")
    for measure in ("ca", "reml"):
        found = matrix(study.out, measure)
        assert list(found.index[found.isna().all()]) == ["Parietal_L", "Frontal_L", "Frontal_R", "Temporal_R"]
    assert matrix(study.out, "reml", "status").iloc[0, 2] == 1
    assert table(one(study.out, "*nodeindices.tsv")).coverage[2] == pytest.approx(5 / np.sum(labels == 3))


def test_tables_are_joined_on_the_index(study):
    expected = study.estimate().to_numpy()
    rewrite(study.atlas, lambda v, a: (v * 10, a))
    rows = [f"{10 * i}\t{'Twin' if i < 3 else f'R{i}'}" for i in (8, 3, 1, 2, 7, 5, 4, 6)]
    one(study.data / "atlas", "*.tsv").write_text("\n".join(["index\tname", "0\tBackground", *rows]))
    found = study.estimate()
    assert list(found)[:3] == ["Twin_10", "Twin_20", "R3"] and np.array_equal(found, expected)


def test_a_table_shifted_by_one_is_refused(study):
    one(study.data / "atlas", "*.tsv").write_text("index\tname\n" + "".join(f"{i}\tR{i}\n" for i in range(8)))
    study.refused(65, "do not fit the image's labels")


@pytest.mark.parametrize(
    "change, words",
    [
        (lambda v: np.stack([v == 1, v == 2], -1) * 0.5, "4D"),
        (lambda v: v * 0.7, "whole-number"),
        (lambda v: 0 * v, "has none"),
    ],
)
def test_probabilistic_and_interpolated_atlases_are_refused(study, change, words):
    rewrite(study.atlas, lambda v, a: (change(v), a))
    study.refused(65, study.atlas.name, words)


def test_a_missing_atlas(study):
    study.refused(66, "nowhere.nii.gz", options=["--atlas", "nowhere.nii.gz"])
    study.refused(66, "Schaefer100, Schaefer200, Schaefer400, DesikanKilliany", options=["--atlas", "Schafer"])


def test_a_bids_atlas_dataset_and_a_templateflow_folder(study, tmp_path, monkeypatch):
    expected, labels = study.estimate(), one(study.data / "atlas", "*.tsv")
    for folder, name in (
        (tmp_path / "bids/tpl-{0}/anat", "seg-7n_scale-8"),
        (tmp_path / "flow/tpl-{0}", "desc-8Parcels"),
    ):
        for template in ("MNI152NLin6Asym", "MNI152NLin2009cAsym"):
            place = tmp_path / str(folder).format(template)
            place.mkdir(parents=True)
            shutil.copy(study.atlas, place / f"tpl-{template}_res-01_atlas-Mine_{name}_dseg.nii.gz")
    shutil.copy(labels, place / "tpl-MNI152NLin2009cAsym_atlas-Mine_desc-8Parcels_dseg.tsv")
    shutil.copy(labels, tmp_path / "bids/atlas-Mine_seg-7n_scale-8_dseg.tsv")
    (place / "tpl-MNI152NLin2009cAsym_res-02_atlas-Mine_desc-8Parcels_dseg.nii.gz").touch()
    assert study.estimate("--atlas", tmp_path / "bids").equals(expected)
    assert one(study.out, "*_atlas-Mine_seg-7n_scale-8_nodeindices.tsv")
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path / "flow"))
    assert study.estimate("--atlas", "Mine_desc-8Parcels").equals(expected)


def test_a_subjects_own_segmentation(study):
    expected = study.estimate()
    for path in list(study.data.rglob("sub-01_*space*")):
        path.rename(path.with_name(path.name.replace("MNI152NLin2009cAsym", "T1w")))
    shutil.rmtree(study.out)
    study.refused(65, "T1w", "MNI152NLin2009cAsym")
    (study.data / "sub-01/anat").mkdir()
    shutil.copy(study.atlas, study.data / "sub-01/anat/sub-01_desc-aparcaseg_dseg.nii.gz")
    shutil.copy(one(study.data / "atlas", "*.tsv"), study.data / "desc-aparcaseg_dseg.tsv")
    assert study.estimate("--atlas", "aparcaseg").equals(expected)
    pattern = study.data / "sub-{subject}/anat/sub-{subject}_desc-aparcaseg_dseg.nii.gz"
    assert study.estimate("--atlas", pattern).equals(expected)


def test_distributed_and_built_in_atlases_on_a_real_scan(shared, tmp_path):
    folder = shared / "data/atlases"
    atlases = (
        folder / "aal.nii.gz",
        folder / "Schaefer2018_400Parcels_7Networks_order_FSLMNI152_2mm.nii.gz",
        "Schaefer200",
    )
    options = "--confounds", "none", "--estimators", "ca", "--nprocs", 1, "--reports", "none", "--atlas", *atlases
    assert app(shared / "data/rest", tmp_path, "participant", *options)[0] == 0
    for name, count, first in (
        ("aal", 116, "Precentral_L"),
        ("Schaefer2018*", 400, "7Networks_LH_Vis_1"),
        ("Schaefer200", 200, "7Networks_LH_Vis_1"),
    ):
        nodes = table(one(tmp_path, f"*atlas-{name}_nodeindices.tsv"))
        assert (len(nodes), nodes.name[0]) == (count, first) and nodes.x[0] < 0
        assert nodes.network.nunique() == (0 if name == "aal" else 7)
