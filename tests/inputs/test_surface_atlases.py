"""Surface atlases, seeds and meshes, as other tools write them."""

import struct

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import Study, app, matrix, one, table
from nibabel import cifti2, gifti

from bids_fc.errors import DataError
from bids_fc.inputs.atlases.files import atlas_files, locate_atlas
from bids_fc.inputs.atlases.surface_atlases import load_surface_atlas
from bids_fc.inputs.surfaces.meshes import built_in_surface, mesh_family

PLAIN = "--confounds", "none", "--high-pass", 0, "--repetition-time", 2, "--nprocs", 1, "--reports", "none"
LEFT, RIGHT = (cifti2.BrainModelAxis.from_surface(np.arange(4), 32492, side) for side in ("CortexLeft", "CortexRight"))
CORTEX = LEFT + RIGHT


def regions_of(path):
    """The name of each vertex's region in both hemispheres, and the networks by name."""
    source = locate_atlas(str(path))
    atlas = load_surface_atlas(atlas_files(source, source.images[0], None))
    names = np.array([None, *atlas.labels.names])
    return [names[side[:5]].tolist() for side in atlas.cortex], dict(zip(atlas.labels.names, atlas.labels.networks))


def annots(folder, colours, rows, order=None):
    def text(word):
        return struct.pack(">i", len(word) + 1) + word.encode() + b"\0"

    content = struct.pack(">i", len(colours)) + np.c_[order or range(len(colours)), colours].astype(">i4").tobytes()
    content += struct.pack(">3i", 1, -2, max(rows) + 1) + text("table") + struct.pack(">i", len(rows))
    for number, (name, colour) in rows.items():
        content += struct.pack(">i", number) + text(name) + struct.pack(">4i", colour % 256, colour // 256, 0, 0)
    for mark in ("lh", "rh"):
        (folder / f"{mark}.areas.annot").write_bytes(content)
    return folder / "lh.areas.annot"


def test_an_annot_is_joined_on_exact_colours_and_stored_numbers(tmp_path):
    rows = {0: ("unknown", 10), 2: ("A", 300), 7: ("B", 20)}
    path = annots(tmp_path, colours=[20, 300, 299, 10, 0], rows=rows, order=[1, 0, 2, 3, 4])
    assert regions_of(path)[0] == [["L_A", "L_B", None, None, None], ["R_A", "R_B", None, None, None]]
    for mark in ("lh", "rh"):
        (tmp_path / f"{mark}.areas.tsv").write_text(f"index\tname\tnetwork\n7\t{mark}7\tY\n2\t{mark}2\tX\n")
    assert regions_of(path)[1] == {"lh2": "X", "lh7": "Y", "rh2": "X", "rh7": "Y"}


def test_nibabels_annot_with_a_region_in_row_zero(tmp_path):
    for mark in ("lh", "rh"):
        colours = np.array([[9, 0, 0, 0], [0, 9, 0, 0], [0, 0, 9, 0]])
        nib.freesurfer.write_annot(tmp_path / f"{mark}.a.annot", np.array([2, 0, 1, -1]), colours, ["A", "B", "C"])
    assert regions_of(tmp_path / "rh.a.annot")[0] == [["L_C", "L_A", "L_B", None], ["R_C", "R_A", "R_B", None]]


def test_one_table_may_number_the_right_hemisphere_on_from_the_left(tmp_path):
    path = annots(tmp_path, [10, 20], {0: ("unknown", 5), 1: ("A", 10), 2: ("B", 20)})
    (tmp_path / "lh.areas.tsv").write_text("index\tname\n1\tw\n2\tx\n3\ty\n4\tz\n")
    assert regions_of(path)[0] == [["w", "x"], ["y", "z"]]


def test_two_regions_of_one_colour_are_refused(tmp_path):
    with pytest.raises(DataError, match="'A' and 'B' have the same colour"):
        regions_of(annots(tmp_path, [10, 20], {1: ("A", 10), 2: ("B", 10), 3: ("C", 20)}))


def dense_atlas(path, values, names=None, models=CORTEX):
    described = {number: (name, (0, 0, 0, 1)) for number, name in (names or {}).items()}
    rows = cifti2.LabelAxis(["atlas"], [described]) if names else cifti2.ScalarAxis(["atlas"])
    nib.Cifti2Image(np.float32([values]), (rows, models)).to_filename(path)
    return path


@pytest.mark.parametrize(
    "listed, expected",
    [
        ("index\tname\n2\tTwo\n1\tOne\n", ["One", "Two"]),
        ("index\tname\tcifti_label\n1\tTwo\tP2\n2\tOne\tP1\n", ["One", "Two"]),
        ("index\tname\n1\tP2\n2\tP1\n", "it gives 'P2' the index 1"),
        ("index\tname\n0\tOne\n1\tTwo\n", "seems to count from 0"),
        ("index\tname\n11\tOne\n12\tTwo\n", "do not fit"),
    ],
)
def test_a_table_names_the_regions_of_a_dlabel(tmp_path, listed, expected):
    path = dense_atlas(tmp_path / "a.dlabel.nii", [1, 2, 0, 0] * 2, {0: "???", 1: "P1", 2: "P2"})
    (tmp_path / "a.tsv").write_text(listed)
    if isinstance(expected, str):
        with pytest.raises(DataError, match=expected):
            regions_of(path)
    else:
        assert regions_of(path)[0][0][:2] == expected


def test_a_dscalar_is_read_and_other_files_get_their_remedy(tmp_path):
    assert regions_of(dense_atlas(tmp_path / "a.dscalar.nii", [3, 5, 0, 0] * 2))[0][1][:2] == ["region3", "region5"]
    with pytest.raises(DataError, match="no region apart from the medial wall"):
        regions_of(dense_atlas(tmp_path / "wall.dlabel.nii", [0, 1] * 4, {0: "???", 1: "MEDIAL.WALL"}))
    (tmp_path / "lh.a.shape.gii").touch()
    with pytest.raises(DataError, match="-metric-label-import"):
        locate_atlas(str(tmp_path / "lh.a.shape.gii"))


@pytest.mark.parametrize(
    "name, family",
    [
        ("sub-1_space-onavg_den-10k_bold.func.gii", "onavg"),
        ("Q1-Q6.L.Areas.32k_fs_LR.label.gii", "fsLR"),
        ("sub-1_space-dhcpAsym_den-32k_bold.func.gii", "dhcpAsym"),
        ("tpl-fsaverage5_dseg.label.gii", "fsaverage"),
        ("sub-1_space-NewMesh_bold.func.gii", "newmesh"),
        ("sub-1_space-MNI152NLin6Asym_bold.dtseries.nii", None),
    ],
)
def test_every_named_space_is_its_own_mesh(tmp_path, name, family):
    assert mesh_family(tmp_path / name) == family


def gifti_run(folder, space, values):
    (folder / "data/sub-01/func").mkdir(parents=True, exist_ok=True)
    for side, own in zip("LR", np.float32(values)):
        image = nib.GiftiImage(darrays=[gifti.GiftiDataArray(volume, encoding="B64BIN") for volume in own])
        image.to_filename(folder / f"data/sub-01/func/sub-01_task-a_hemi-{side}_{space}_bold.func.gii")
    return Study(folder / "data", folder / "out")


def test_a_mesh_of_the_same_size_is_refused_unless_overridden(tmp_path):
    study = gifti_run(tmp_path, "space-onavg_den-10k", np.random.default_rng(0).standard_normal((2, 20, 10242)))
    options = *PLAIN, "--atlas", "DesikanKilliany"
    study.refused(65, "(onavg)", "(fsaverage", "--ignore-atlas-space", options=options)
    assert "meshes were not checked" in study.run(*options, "--ignore-atlas-space")


def test_the_version_with_the_atlas_size_is_taken(tmp_path):
    rng = np.random.default_rng(1)
    gifti_run(tmp_path, "space-fsaverage", rng.standard_normal((2, 20, 7)))
    values = rng.standard_normal((2, 20, 2))
    study = gifti_run(tmp_path, "space-fsnative", values)
    found = study.estimate(*PLAIN, "--atlas", annots(tmp_path, [10, 20], {1: ("A", 10), 2: ("B", 20)}))
    np.testing.assert_allclose(found, np.corrcoef(np.hstack(values).T), atol=1e-6)


def own_midthickness(study, space):
    (study.data / "sub-01/anat").mkdir()
    for side, mark in enumerate("LR"):
        mesh = built_in_surface("fsaverage5", side)
        points = gifti.GiftiDataArray(np.float32(mesh.coords + [1, -12, 8]), "pointset")
        image = nib.GiftiImage(darrays=[points, gifti.GiftiDataArray(np.int32(mesh.triangles), "triangle")])
        image.to_filename(study.data / f"sub-01/anat/sub-01_hemi-{mark}_{space}_midthickness.surf.gii")


def with_seeds(study, folder, rows="PCC\t-6\t-52\t30\t8\nAngular\t46\t-64\t32\t8\n"):
    (folder / "seeds.tsv").write_text("name\tx\ty\tz\tradius\n" + rows)
    return app(study.data, study.out, "participant", *PLAIN, "--estimators", "ca", "--seeds", folder / "seeds.tsv")


def test_seeds_and_centres_do_not_move_with_the_subjects_own_mesh(tmp_path):
    values = np.random.default_rng(2).standard_normal((2, 20, 10242))
    study = gifti_run(tmp_path, "space-fsaverage5", values)
    places = np.vstack([built_in_surface("fsaverage5", side).coords for side in (0, 1)])
    inside = np.linalg.norm(places - np.array([[[-6, -52, 30]], [[46, -64, 32]]]), axis=2) <= 8
    own_midthickness(study, "space-fsaverage5")
    assert with_seeds(study, tmp_path)[0] == 0
    np.testing.assert_allclose(matrix(study.out), np.corrcoef(inside @ np.hstack(values).T), atol=1e-6)
    centres = table(one(study.out, "*nodeindices.tsv"))[["x", "y", "z"]]
    np.testing.assert_allclose(centres, [places[own].mean(axis=0) for own in inside], atol=1e-3)
    assert "sub-01_hemi-L" in one(study.out, "*timeseries.json").read_text()


def test_seeds_need_a_template_and_a_partner(tmp_path):
    values = np.random.default_rng(3).standard_normal((2, 20, 10242))
    onavg = gifti_run(tmp_path / "a", "space-onavg_den-10k", values)
    own_midthickness(onavg, "space-onavg_den-10k")
    assert "seeds need MNI coordinates" in with_seeds(onavg, tmp_path)[1]
    study = gifti_run(tmp_path / "b", "space-fsaverage5", values)
    assert "needs a second region" in with_seeds(study, tmp_path, "PCC\t-6\t-52\t30\t8\n")[1]


def test_an_atlas_of_voxels_alone_fits_any_cifti_run(tmp_path):
    voxels = cifti2.BrainModelAxis.from_mask(np.ones((3, 1, 1)), "thalamus_left", np.eye(4))
    atlas = dense_atlas(tmp_path / "nuclei.dlabel.nii", [2, 1, 2], {1: "A", 2: "B"}, voxels)
    values = np.random.default_rng(4).standard_normal((20, 11)).astype(np.float32)
    (tmp_path / "data/sub-01/func").mkdir(parents=True)
    run = nib.Cifti2Image(values, (cifti2.SeriesAxis(0, 2, 20), CORTEX + voxels))
    run.to_filename(tmp_path / "data/sub-01/func/sub-01_task-a_space-dhcpAsym_den-91k_bold.dtseries.nii")
    found = Study(tmp_path / "data", tmp_path / "out").estimate(*PLAIN, "--atlas", atlas)
    expected = pd.DataFrame({"A": values[:, 9], "B": values[:, 8] + values[:, 10]}).corr()
    np.testing.assert_allclose(found, expected, atol=1e-6)
