"""Our own readers of CIFTI, GIFTI and annot files, against what nibabel wrote."""

import base64

import nibabel as nib
import numpy as np
import pytest
from nibabel import cifti2

from bids_fc.errors import DataError, RunError
from bids_fc.inputs.formats import annot as annot_files
from bids_fc.inputs.formats import cifti as cifti_files
from bids_fc.inputs.formats import gifti as gifti_files
from bids_fc.inputs.readers import gifti
from bids_fc.inputs.surfaces import meshes

equal = np.testing.assert_array_equal
VALUES = np.arange(35, dtype=np.float32).reshape(5, 7) ** 1.5
POINTS, TRIANGLE = np.eye(3, dtype=np.float32), np.array([[0, 1, 2]], np.int32)


def cifti(path, values=VALUES, **options):
    models = cifti2.BrainModelAxis.from_surface(np.array([0, 2, 8]), 9, "CortexLeft")
    models += cifti2.BrainModelAxis.from_mask(np.ones((1, 2, 2)), "ThalamusLeft", np.eye(4))
    cifti2.Cifti2Image(values, (cifti2.SeriesAxis(0, 2, len(values)), models)).to_filename(path, **options)
    return path


@pytest.mark.parametrize("block", [1, 40, 60, 2**24])
@pytest.mark.parametrize("dtype", [np.float32, np.int16])
def test_cifti_columns_are_the_same_in_blocks_of_any_size(tmp_path, monkeypatch, block, dtype):
    monkeypatch.setattr(cifti_files, "BYTES_AT_ONCE", block)
    path, columns = cifti(tmp_path / "run.dtseries.nii", dtype=dtype), np.array([6, 0, 3, 2, 3, 4])
    file = cifti_files.open_dense(path, DataError)
    slope, intercept = file.scaling
    found = cifti_files.read_columns(file, columns, DataError) * slope + intercept
    np.testing.assert_allclose(found, nib.load(path).get_fdata()[:, columns], atol=1e-4)


@pytest.mark.parametrize(
    ("damage", "words"),
    [
        (lambda content: content[:-1], "too small for the 5 × 7"),
        (lambda content: content[:539], "no NIfTI-2 header"),
        (lambda content: content[:540], "too small"),
        (lambda content: content.replace(b'Vertices="9"', b'Vertices="8"'), "vertex that its mesh"),
        (lambda content: content.replace(b'Dimensions="1,2,2"', b'Dimensions="1,2,1"'), "voxel that its volume"),
        (lambda content: content.replace(b'Points="5"', b'Points="4"'), "describes 4 rows"),
        (lambda content: content.replace(b'IndexCount="3"', b'IndexCount="2"'), "columns are not"),
        (lambda content: content[:168] + np.int64(540).tobytes() + content[176:], "start at byte 540"),
        (lambda content: content[:48] + np.int64(2).tobytes() + content[56:], "not that of a dense"),
    ],
)
def test_a_cifti_file_that_is_off_by_one_is_refused(tmp_path, damage, words):
    path = cifti(tmp_path / "run.dtseries.nii")
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(DataError, match=words):
        cifti_files.open_dense(path, DataError)


@pytest.mark.parametrize(("limit", "size"), [("MAX_VERTICES", 9), ("MAX_GRID_VOXELS", 4)])
def test_a_cifti_file_may_just_reach_the_limits(tmp_path, monkeypatch, limit, size):
    path = cifti(tmp_path / "run.dtseries.nii", VALUES[:1])
    monkeypatch.setattr(cifti_files, limit, size)
    assert len(cifti_files.open_dense(path, DataError).rows) == 1
    monkeypatch.setattr(cifti_files, limit, size - 1)
    with pytest.raises(DataError, match="past the limit"):
        cifti_files.open_dense(path, DataError)


def save_gifti(path, arrays, intents=(), **options):
    intents = intents or ["none"] * len(arrays)
    darrays = [nib.gifti.GiftiDataArray(values, intent, **options) for values, intent in zip(arrays, intents)]
    nib.save(nib.GiftiImage(darrays=darrays), path)
    return path


@pytest.mark.parametrize("encoding", ["ASCII", "B64BIN", "B64GZ"])
@pytest.mark.parametrize("arrays", [list(VALUES), [VALUES.T]])
def test_a_gifti_run_has_an_array_for_each_volume_or_one_for_all(tmp_path, encoding, arrays):
    path = save_gifti(tmp_path / "run.func.gii", arrays, encoding=encoding)
    np.testing.assert_allclose(gifti._read_hemisphere(path, 0, np.array([6, 1])), VALUES[:, [6, 1]], atol=1e-5)


def test_gifti_in_the_other_byte_order_and_by_columns(tmp_path):
    path = save_gifti(tmp_path / "map.func.gii", [VALUES], encoding="B64BIN")
    content = path.read_bytes().replace(b"LittleEndian", b"BigEndian").replace(b"RowMajor", b"ColumnMajor")
    path.write_bytes(content.replace(*(base64.b64encode(own.tobytes()) for own in (VALUES, VALUES.T.astype(">f4")))))
    equal(next(gifti_files.data_arrays(path)).values, VALUES)


def test_a_gifti_array_may_just_reach_the_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(gifti_files, "MAX_VERTICES", 3)
    monkeypatch.setattr(gifti_files, "MAX_GRID_VOXELS", 12)

    def read(shape):
        return next(gifti_files.data_arrays(save_gifti(tmp_path / "map.func.gii", [np.ones(shape, np.float32)])))

    assert [read(shape).values.shape for shape in ((6, 2), (1,))] == [(6, 2), (1,)]
    for shape in ((7,), (1, 13)):
        with pytest.raises(DataError, match="past the limit"):
            read(shape)


@pytest.mark.parametrize("corners", [(0, 1, 4), (0, 1, 5), (-1, 1, 4)])
def test_a_surfaces_triangles_must_use_its_own_points(tmp_path, corners):
    arrays = [VALUES[:, :3], np.array([corners], np.int32)]
    path = save_gifti(tmp_path / "mesh.surf.gii", arrays, intents=["pointset", "triangle"])
    if corners == (0, 1, 4):
        equal(meshes.read_surface(path, 0).coords, VALUES[:, :3])
    else:
        with pytest.raises(DataError, match="not valid"):
            meshes.read_surface(path, 0)


@pytest.mark.parametrize(
    "arrays",
    [
        {"pointset": POINTS},
        {"triangle": TRIANGLE},
        {"pointset": POINTS[:, :2], "triangle": TRIANGLE},
        {"pointset": POINTS, "triangle": TRIANGLE[:, :2]},
        {"pointset": np.where(POINTS, np.float32("nan"), POINTS), "triangle": TRIANGLE},
    ],
)
def test_a_surface_is_triangles_of_points_in_space(tmp_path, arrays):
    with pytest.raises(DataError, match="no mesh|not valid"):
        meshes.read_surface(save_gifti(tmp_path / "mesh.surf.gii", list(arrays.values()), list(arrays)), side=0)


@pytest.mark.parametrize("shape", [(2, 2), (4, 2)])
def test_the_volumes_of_a_gifti_run_have_one_shape(tmp_path, shape):
    arrays = [np.ones(own, np.float32) for own in (4, shape)]
    with pytest.raises(RunError, match="volumes differ"):
        gifti._read_hemisphere(save_gifti(tmp_path / "run.func.gii", arrays), 0, np.arange(2))


def test_an_annot_file_gives_each_vertex_the_row_of_its_colour(tmp_path):
    colours = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 1, 0], [255, 254, 253, 0]])
    nib.freesurfer.write_annot(path := tmp_path / "lh.x.annot", np.array([3, -1, 0, 2, 1]), colours, list("abcd"))
    numbers, names = annot_files.read_annot(path)
    assert (numbers.tolist(), names) == ([3, -1, 0, 2, 1], dict(enumerate("abcd")))
    whole = path.read_bytes()
    for vertex in (-1, 5):
        path.write_bytes(whole[:4] + np.array(vertex, ">i4").tobytes() + whole[8:])
        with pytest.raises(DataError, match="vertex that its mesh"):
            annot_files.read_annot(path)
