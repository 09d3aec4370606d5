"""CIFTI and GIFTI runs, their atlases and their meshes."""

import shutil
import struct

import nibabel as nib
import numpy as np
import pytest
from helpers import AT_REST, Study, app, checked, edges, matrix, one, sidecar, table
from nibabel import cifti2

from bids_fc.inputs.atlases.files import atlas_files, locate_atlas
from bids_fc.inputs.atlases.surface_atlases import load_surface_atlas
from bids_fc.inputs.surfaces.meshes import Surface, built_in_surface, unfolded
from bids_fc.outputs.writing import write_files
from bids_fc.simulate.spaces import Spheres
from bids_fc.simulate.surface_spaces import CiftiPatches, GiftiPatches

PLAIN = "--confounds", "none", "--high-pass", 0


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    options = "--subjects", 1, "--sessions", 1, "--volumes", 150, "--input-type"
    return {kind: Study.simulate(tmp_path_factory.mktemp(kind), *options, kind) for kind in ("cifti", "gifti")}


@pytest.fixture
def copy_of(originals, tmp_path):
    return lambda kind: Study(shutil.copytree(originals[kind].data, tmp_path / "data"), tmp_path / "out")


@pytest.mark.parametrize("kind", [Spheres, CiftiPatches, GiftiPatches])
def test_the_same_series_give_numpys_correlation_in_every_form(tmp_path, kind):
    rng, space = np.random.default_rng(0), kind()
    means = (rng.standard_normal((8, 60)) + rng.standard_normal(60)) * 10
    signals = []
    for mean, places in zip(means, space.positions):
        noise = rng.standard_normal((len(places), 60))
        signals.append(mean + noise - noise.mean(axis=0))
    write_files(
        {tmp_path / f"data/sub-01/func/sub-01_task-a_{end}": run for end, run in space.run_files(signals).items()}
    )
    write_files({tmp_path / "data/atlas" / name: content for name, content in space.atlas_files().items()})
    found = Study(tmp_path / "data", tmp_path / "out").estimate(*PLAIN)
    assert tuple(found.index) == space.names
    np.testing.assert_allclose(found, np.corrcoef(means), atol=1e-6)


@pytest.mark.parametrize("kind, mesh", [("cifti", "fsLR 32k"), ("gifti", "fsaverage5")])
def test_every_estimator_recovers_the_networks(copy_of, kind, mesh):
    study = copy_of(kind)
    study.run("--estimators", *AT_REST, "--reference-regions", 3, 8, "--draws", 30, "--reports", "none")
    truth = edges(table(study.file("sub-01_relmat.tsv"), index_col=0))
    for name in AT_REST:
        found = edges(matrix(study.out, name)) * (-1 if name == "gsf" else 1)
        assert np.nanmean(found[truth > 0.4]) > np.nanmean(found[truth < 0.4]), name
    lower, upper = (edges(matrix(study.out, "joint", stat)) for stat in ("cilower", "ciupper"))
    assert np.mean((lower <= truth) & (truth <= upper)) > 0.8
    assert sidecar(study.out, "timeseries")["Surfaces"] == f"built-in {mesh}"


def test_an_atlas_is_matched_by_vertex_and_not_by_position(copy_of):
    study = copy_of("cifti")
    expected, path = study.estimate(), one(study.data, "*.dlabel.nii")
    image = nib.load(path)
    models, backwards = image.header.get_axis(1), np.arange(image.shape[1])[::-1]
    cifti2.Cifti2Image(image.get_fdata()[:, backwards], (image.header.get_axis(0), models[backwards])).to_filename(path)
    assert study.estimate().equals(expected)


def test_parcellated_files_hold_the_tables_values_and_names(copy_of):
    study = copy_of("cifti")
    expected = study.estimate()
    pconn, ptseries = (nib.load(one(study.out, f"*.{kind}.nii")) for kind in ("pconn", "ptseries"))
    assert list(pconn.header.get_axis(0).name) == list(expected.index)
    np.testing.assert_allclose(pconn.get_fdata(), expected, atol=1e-6)
    np.testing.assert_allclose(ptseries.get_fdata(), table(one(study.out, "*timeseries.tsv")), atol=1e-5)
    assert ptseries.header.get_axis(0).step == 2


@pytest.mark.skipif(not shutil.which("wb_command"), reason="Connectome Workbench is not on PATH")
def test_workbench_opens_the_pconn(copy_of, tmp_path):
    study = copy_of("cifti")
    expected, pconn = study.estimate(), one(study.out, "*.pconn.nii")
    checked("wb_command", "-cifti-convert", "-to-text", pconn, tmp_path / "values.txt")
    np.testing.assert_allclose(np.loadtxt(tmp_path / "values.txt"), expected, atol=1e-5)
    assert all(name in checked("wb_command", "-file-information", pconn) for name in expected.index)


def test_another_mesh_is_refused_naming_both(copy_of):
    copy_of("gifti").refused(65, "fsaverage5_bold.func.gii", "tpl-fsLR", "32,492", options=["--atlas", "Schaefer100"])


def test_an_unknown_mesh_asks_for_surfaces(copy_of, tmp_path):
    study = copy_of("gifti")
    for path in [*study.data.rglob("*fsaverage5*")]:
        path.rename(path.with_name(path.name.replace("fsaverage5", "fsnative")))
    study.refused(65, "--surfaces LEFT RIGHT", options=["--estimators", "lca"])
    (anat := study.data / "sub-01/anat").mkdir()
    for side, hemisphere in enumerate("LR"):
        mesh = built_in_surface("fsaverage5", side)
        arrays = [
            nib.gifti.GiftiDataArray(2 * mesh.coords.astype(np.float32), "pointset"),
            nib.gifti.GiftiDataArray(mesh.triangles.astype(np.int32), "triangle"),
        ]
        nib.GiftiImage(darrays=arrays).to_filename(anat / f"sub-01_hemi-{hemisphere}_midthickness.surf.gii")
    study.run("--estimators", "lca")
    assert sidecar(study.out, "timeseries")["Surfaces"].startswith("sub-01_hemi-L_midthickness")
    assert table(one(study.out, "*nodeindices.tsv")).y[0] < -130


def with_enormous_size(content):
    return content[:64] + struct.pack("<q", 10**12) + content[72:]


@pytest.mark.parametrize(
    "kind, spoil, words",
    [
        ("cifti", lambda content: content[:-5000], "truncated"),
        ("cifti", with_enormous_size, "past the limits"),
        ("gifti", lambda content: content[:-5000], "truncated"),
        ("gifti", lambda content: content.replace(b'Dim0="10242"', b'Dim0="9999999999"'), "past the limit"),
        ("gifti", lambda content: content.replace(b"CortexLeft", b"CortexRight"), "Swap"),
    ],
)
def test_a_broken_file_fails_alone(copy_of, kind, spoil, words):
    study = copy_of(kind)
    study.copy_run("task-rest", "task-bad")
    path = min(study.data.rglob("*task-bad*ii"))
    path.write_bytes(spoil(path.read_bytes()))
    code, printed = app(*study.arguments())
    assert code == 1 and words in printed and path.name in printed
    assert matrix(study.out).notna().all().all()


def loaded(written):
    source = locate_atlas(str(written))
    surface = next(image for image in source.images if not image.name.endswith(".nii.gz"))
    return load_surface_atlas(atlas_files(source, surface, seeds=None))


@pytest.mark.parametrize(
    "name, regions, vertices",
    [
        ("Schaefer2018_100Parcels_7Networks_order.dlabel.nii", 100, 32_492),
        ("Schaefer2018_100Parcels_7Networks_order_Tian_Subcortex_S1.dlabel.nii", 116, 32_492),
        ("rh.Schaefer2018_100Parcels_7Networks_order.annot", 100, 10_242),
    ],
)
def test_published_surface_atlases_load(shared, name, regions, vertices):
    atlas = loaded(shared / "data/atlases" / name)
    assert (len(atlas.labels), len(atlas.cortex[0])) == (regions, vertices) and atlas.sizes.min() > 0
    on_right = {atlas.labels.names[place - 1] for place in np.unique(atlas.cortex[1]) if place}
    assert len(on_right) == 50 and all("_RH_" in name for name in on_right)


def test_the_built_in_schaefer_is_the_published_one(shared):
    ours, theirs = (
        loaded("Schaefer100"),
        loaded(shared / "data/atlases/Schaefer2018_100Parcels_7Networks_order.dlabel.nii"),
    )
    assert ours.labels.networks == theirs.labels.networks
    assert np.mean(np.concatenate(ours.cortex) == np.concatenate(theirs.cortex)) > 0.99


@pytest.mark.parametrize("name, regions", [("Schaefer200", 200), ("Schaefer400", 400), ("DesikanKilliany", 68)])
def test_built_in_surface_atlases(name, regions):
    assert np.count_nonzero(loaded(name).sizes) == regions


def test_unfolding_parts_the_banks_of_a_sulcus():
    along, across = np.divmod(np.arange(31 * 6), 6)
    folded = np.column_stack([0.1 * along, across, np.abs(along - 15)]).astype(float)
    corners = np.flatnonzero((along < 30) & (across < 5))[:, None]
    sheet = Surface(folded, np.vstack([corners + [0, 1, 6], corners + [1, 7, 6]]))
    flat = unfolded(folded, sheet.adjacency())
    assert np.linalg.norm(flat[0] - flat[180]) == pytest.approx(30, rel=0.1)
