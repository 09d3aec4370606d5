"""What the readers make of runs that are small enough to list: each region's columns, size, centre and picture."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from nibabel import cifti2

from bids_fc.errors import DataError
from bids_fc.inputs.atlases.files import AtlasFiles
from bids_fc.inputs.discovery import new_reader
from bids_fc.inputs.reader import RunFiles
from bids_fc.inputs.readers import volume

close = np.testing.assert_allclose
AFFINE = nib.affines.from_matvec(np.diag([2.0, 2, 3]), [-4, 100, 0])
# A strip of six vertices, two wide and 10 mm apart.
STRIP = np.array([[0, y, z] for y in (0, 10, 20) for z in (0, 10)], np.float32)
TRIANGLES = np.array([[0, 2, 1], [3, 1, 2], [2, 4, 3], [5, 3, 4]], np.int32)


def models(left, right):
    both = cifti2.BrainModelAxis.from_surface(np.array(left), 6, "CortexLeft")
    both += cifti2.BrainModelAxis.from_surface(np.array(right), 6, "CortexRight")
    return both + cifti2.BrainModelAxis.from_mask(np.ones((3, 1, 1)), "ThalamusLeft", AFFINE)


def run_files(folder, run, atlas, seeds, **others):
    (folder / "seeds.tsv").write_text("name\tx\ty\tz\tradius\n" + seeds)
    chosen = AtlasFiles(entities={"atlas": "X"}, images=(atlas,), seeds=folder / "seeds.tsv")
    return RunFiles(root=folder, data=(run,), entities={}, sidecars=(), atlas=chosen, **others)


@pytest.fixture
def cifti(tmp_path):
    """The run lacks vertex 0 on the left, which the atlas has."""
    run, atlas = tmp_path / "sub-01_task-a_bold.dtseries.nii", tmp_path / "atlas.dlabel.nii"
    series = np.arange(4 * 14, dtype=np.float32).reshape(4, 14)
    cifti2.Cifti2Image(series, (cifti2.SeriesAxis(0, 2, 4), models(range(1, 6), range(6)))).to_filename(run)
    names = {number: (name, (0, 0, 0, 1)) for number, name in enumerate(["???", "left", "right", "deep"])}
    labels = np.array([[1, 1, 1, 1, 0, 0, 2, 2, 0, 0, 2, 2, 3, 0, 3]], np.float32)
    cifti2.Cifti2Image(labels, (cifti2.LabelAxis(["x"], [names]), models(range(6), range(6)))).to_filename(atlas)
    surfaces = tuple(tmp_path / f"{side}.surf.gii" for side in "LR")
    for path, x in zip(surfaces, (-30, 40)):
        arrays = (STRIP + np.float32([x, 0, 0]), "pointset"), (TRIANGLES, "triangle")
        nib.save(nib.GiftiImage(darrays=[nib.gifti.GiftiDataArray(*array) for array in arrays]), path)
    seeds = "far\t0\t-90\t0\t1\none\t40\t15\t10\t6\ntwo\t-2\t100\t0\t1\n"
    return run_files(tmp_path, run, atlas, seeds, surfaces=surfaces)


def test_a_cifti_runs_regions_and_seeds(cifti):
    reader = new_reader("cifti", "preproc")
    header, layout = reader.inspect(cifti), reader.layout(cifti, [1])
    assert (header.volumes, header.tr, header.frame_size, header.sizes.tolist()) == (4, 2, 14, [4, 4, 2, 1, 36, 1])
    assert [own.columns.tolist() for own in layout.members] == [[0, 1, 2], [5, 6, 9], [11, 13], [], [8, 10], [12]]
    assert [own.full_size for own in layout.members] == [4, 3, 2, 1, 2, 1]
    thirds = np.array([[-90, 20, 20], [120, 20, 10]]) / 3
    close(layout.centres, [*thirds, [-2, 100, 0], [np.nan] * 3, [40, 15, 10], [-2, 100, 0]])
    close(layout.members[1].coords, STRIP[[0, 1, 4]] + [40, 0, 0])
    assert layout.members[2].ijk.tolist() == [[0, 0, 0], [2, 0, 0]]
    assert np.concatenate([piece.columns for piece in layout.background]).tolist() == [3, 4, 7]
    assert layout.references[0].columns.tolist() == [5, 6, 9]
    assert [note[:22] for note in layout.notes] == ["1 voxel or vertex lies"]

    parcels = layout.parcels
    assert parcels.vertices[1]["CIFTI_STRUCTURE_CORTEX_RIGHT"].tolist() == [0, 1, 4]
    assert [len(voxels) for voxels in parcels.voxels] == [0, 0, 2, 0, 0, 1]


def test_each_hemisphere_is_shown_from_outside_and_from_inside(cifti):
    views = new_reader("cifti", "preproc").read(cifti, np.arange(2)).views
    # Seen from the left, the front of the brain is on the left. These are the regions in the top corners.
    corners = {view.caption: view.places[-4, [3, -4]].tolist() for view in views}
    assert corners == {"L lateral": [0, 1], "L medial": [1, 0], "R lateral": [2, 5], "R medial": [5, 2]}


def test_regions_without_a_mesh_have_no_positions_and_seeds_are_refused(cifti):
    reader, bare = new_reader("cifti", "preproc"), replace(cifti, surfaces=())
    with pytest.raises(DataError, match="seeds need positions"):
        reader.inspect(bare)
    layout = reader.layout(replace(bare, atlas=replace(bare.atlas, seeds=None)), [])
    assert not layout.has_positions and [own.coords.shape for own in layout.members[:2]] == [(3, 3), (4, 3)]


def test_a_volume_runs_regions_and_seeds(tmp_path):
    """The atlas reaches two voxels past the run, and the mask leaves out the run's first."""
    images = {
        "run": np.arange(40, dtype=np.float32).reshape(8, 1, 1, 5),
        "atlas": np.array([4, 4, 4, 0, 0, 0, 9, 9, 9, 9], np.int16).reshape(10, 1, 1),
        "mask": np.array([0, 1, 1, 1, 1, 1, 1, 1], np.uint8).reshape(8, 1, 1),
    }
    for name, values in images.items():
        nib.save(nib.Nifti1Image(values, AFFINE), tmp_path / f"{name}.nii")
    run, atlas, mask = (tmp_path / f"{name}.nii" for name in images)
    files = run_files(tmp_path, run, atlas, "seed\t2\t100\t0\t0.5\n", mask=mask)
    reader = new_reader("volume", "preproc")
    header, layout = reader.inspect(files), reader.layout(files, [0, mask])
    close(header.sizes, [3, 4, np.pi / 6 / 12])
    assert (header.volumes, header.frame_size, header.labels.indices) == (5, 8, (4, 9, 10))
    assert [(own.columns.tolist(), own.full_size) for own in layout.members] == [([1, 2], 3), ([6, 7], 4), ([3], 1)]
    assert [own.columns.tolist() for own in layout.references] == [[0, 1, 2], list(range(1, 8))]
    assert np.concatenate([piece.columns for piece in layout.background]).tolist() == [4, 5]
    close(layout.centres, [[-2, 100, 0], [11, 100, 0], [2, 100, 0]])
    close(layout.members[1].coords, [[8, 100, 0], [10, 100, 0]])
    close(reader.read(files, np.array([7, 2])).values, images["run"][[7, 2], 0, 0].T)


def test_versions_are_preferred_by_template_and_then_by_their_nearness_to_2_mm(tmp_path):
    versions = [
        "space-MNI152NLin2009cAsym_res-2",
        "space-MNI152NLin2009cAsym",
        "space-MNI152NLin2009cAsym_res-3",
        "space-MNI152NLin6Asym_res-2",
        "space-MNI305_res-4",
        "space-T1w_res-2",
    ]

    def ranked(own):
        paths = {tmp_path / f"sub-01_{version}_bold.nii": version for version in reversed(versions)}
        return [paths[path] for path in sorted(paths, key=lambda path: volume._preference(path, None, own))]

    assert ranked(own=False) == versions
    assert ranked(own=True) == versions[-1:] + versions[:-1]
