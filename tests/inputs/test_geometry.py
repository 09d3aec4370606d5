"""Where voxels and vertices lie, whose they are, and the pictures of them."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest
from nibabel.cifti2 import BrainModelAxis
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial.distance import cdist, pdist

from bids_fc.errors import BidsFcError, DataError, RunError
from bids_fc.inputs import preview
from bids_fc.inputs.atlases.label_tables import Label
from bids_fc.inputs.atlases.labels import Labels
from bids_fc.inputs.atlases.seeds import Seeds, read_seeds
from bids_fc.inputs.formats import images
from bids_fc.inputs.formats.images import Grid
from bids_fc.inputs.reader import background_columns
from bids_fc.inputs.readers.volume import VolumeAtlas
from bids_fc.inputs.surfaces import geometry as surface_geometry
from bids_fc.inputs.surfaces import meshes
from bids_fc.inputs.surfaces.geometry import SurfaceHeader
from bids_fc.inputs.surfaces.meshes import Surface

close = np.testing.assert_allclose
equal = np.testing.assert_array_equal


def sheet(rows, columns):
    """A flat mesh in the plane of y and z, with a vertex at each whole mm."""
    y, z = np.indices((rows, columns)).reshape(2, -1)
    corner = np.flatnonzero((y < rows - 1) & (z < columns - 1))[:, None]
    triangles = np.vstack([corner + [0, columns, 1], corner + [columns + 1, 1, columns]])
    return Surface(np.column_stack([0 * y, y, z]).astype(float), triangles)


def seeds_at(centres, radii):
    return Seeds(tuple(Label(f"s{n}", None) for n in range(len(radii))), np.array(centres, float), np.array(radii))


@pytest.mark.parametrize(("centres", "owners"), [((0, 4), "-000000111111-"), ((4, 0), "-111110000000-")])
def test_a_contested_voxel_goes_to_the_nearest_seed_and_a_tie_to_the_first(centres, owners):
    points = np.outer(np.arange(-4, 10), [0.6, 0, 0.8])
    found, contested = seeds_at(np.outer(centres, [0.6, 0, 0.8]), [3 + centre / 4 for centre in centres]).claim(points)
    assert "".join("-" if owner == -1 else str(owner) for owner in found) == owners
    assert contested == 4


def test_seeds_are_numbered_on_from_the_atlas():
    seeds = seeds_at(np.zeros((2, 3)), [1, 1])
    assert seeds.added_to(Labels((3, 7), ("a", "b"), (None, None))).indices == (3, 7, 8, 9)
    assert seeds.added_to(Labels((), (), ())).indices == (1, 2)


@pytest.mark.parametrize(("radius", "expected"), [("50", 50), ("0.5", 0.5), ("n/a", 5), ("0", None), ("50.1", None)])
def test_a_single_seed_and_the_limits_of_its_radius(tmp_path, radius, expected):
    (path := tmp_path / "seeds.tsv").write_text(f"name\tx\ty\tz\tradius\npcc\t1\t-52\t26\t{radius}\n")
    if expected is None:
        with pytest.raises(DataError, match="line 2"):
            read_seeds(path)
    else:
        assert (read_seeds(path).centres.tolist(), read_seeds(path).radii.tolist()) == ([[1, -52, 26]], [expected])


@pytest.fixture
def header():
    """Parts of two hemispheres of 12 vertices, with the right one first, and then a cube of voxels."""
    affine = nib.affines.from_matvec(np.diag([-2.0, 2, 3]), [10, -20, 5])
    models = BrainModelAxis.from_surface(np.array([0, 1, 4, 11]), 12, "CortexRight")
    models += BrainModelAxis.from_surface(np.array([0, 1, 2, 3, 5]), 12, "CortexLeft")
    models += BrainModelAxis.from_mask(np.ones((3, 3, 3)), "ThalamusLeft", affine)
    return SurfaceHeader(models, 10, None)


def test_each_hemisphere_gets_the_coordinates_of_its_own_mesh(header):
    left, right = (Surface(sheet(4, 3).coords + [x, 0, 0], None) for x in (-30, 40))
    coords = surface_geometry.column_positions(header, (left, right))
    close(coords[:4], right.coords[[0, 1, 4, 11]])
    close(coords[4:9], left.coords[[0, 1, 2, 3, 5]])
    close(coords[9:], nib.affines.apply_affine(header.models.affine, np.argwhere(np.ones((3, 3, 3)))))


@pytest.mark.parametrize("name", ["fsLR 32k", "fsaverage5"])
def test_built_in_hemispheres_lie_on_their_own_sides(name):
    left, right = (meshes.built_in_surface(name, side).coords for side in (0, 1))
    close([left[:, 0].mean(), right[:, 0].mean()], [-30, 30], atol=3)
    close([left[:, 0].min(), right[:, 0].max()], [-67, 68], atol=3)


def test_a_regions_mesh_has_its_neighbours_and_its_border(header):
    adjacency = sheet(4, 3).adjacency()
    columns, mesh = surface_geometry._region_mesh(header, np.arange(36), [adjacency, adjacency])
    assert columns.tolist() == [*range(4, 9), *range(4), *range(9, 36)]
    assert np.flatnonzero(~mesh.on_border).tolist() == [0, 9 + 13]
    cube = np.argwhere(np.ones((3, 3, 3)))
    blocks = [adjacency[own][:, own] for own in ([0, 1, 2, 3, 5], [0, 1, 4, 11])]
    equal(mesh.adjacency.toarray(), sparse.block_diag([*blocks, cdist(cube, cube, "chebyshev") == 1]).toarray())


def test_adjacency_is_one_for_each_edge():
    equal(sheet(2, 2).adjacency().toarray(), [[0, 1, 1, 0], [1, 0, 1, 1], [1, 1, 0, 1], [0, 1, 1, 0]])


@pytest.mark.parametrize("count", [11, 12, 70])
def test_a_bent_line_of_twelve_vertices_or_more_is_straightened_in_place(count):
    angles = np.linspace(0, 1, count) ** 1.5 * np.pi
    coords = np.column_stack([10 * np.cos(angles), 10 * np.sin(angles), 0 * angles]) + [5, -40, 20]
    chain = sparse.csr_array(np.eye(count, k=1) + np.eye(count, k=-1))
    found = meshes.unfolded(coords, chain)
    along = np.r_[0, np.cumsum(np.linalg.norm(np.diff(coords, axis=0), axis=1))]
    close(pdist(found), pdist(coords if count < 12 else along[:, None]), atol=1e-6)
    close(found.mean(axis=0), coords.mean(axis=0))
    assert found[0, 0] > found[-1, 0]


@pytest.mark.parametrize("unit", [1, 1e-4])
def test_a_piece_whose_paths_are_straight_stays_where_it_is(unit):
    coords = np.random.default_rng(0).normal(size=(60, 3)) * [9, 3, 1] + [50, -20, 7]
    close(meshes.unfolded(unit * coords, sparse.csr_array(1 - np.eye(60))) / unit, coords, atol=1e-6)


def test_a_folded_sheet_keeps_its_path_lengths():
    flat = sheet(30, 8)
    y = flat.coords[:, 1]
    coords = np.column_stack([5 * np.cos(y / 5), 5 * np.sin(y / 5), flat.coords[:, 2]])
    paths = csgraph.shortest_path(flat.adjacency().toarray() * cdist(coords, coords))
    found = meshes.unfolded(coords, flat.adjacency())
    errors = [np.sqrt(np.mean((cdist(places, places) - paths) ** 2)) for places in (found, coords)]
    assert errors[0] < 1.3 and errors[1] > 7


def test_a_carpet_holds_z_scores_of_the_kept_volumes():
    series = np.array([[12, 8, 12, 8, 11, 99, -99], [3, 3, 3, 3, 3, 3, np.nan]])
    equal(preview.carpet(series, np.arange(7) < 4), [[32, -32, 32, -32, 16, 127, -127], [0] * 7])


@pytest.mark.parametrize("offset", [50, -300])
def test_slices_cut_through_the_atlas_with_the_first_row_lowest(offset):
    mean = offset + np.random.default_rng(0).uniform(0, 900, (13, 22, 27))
    places = np.zeros(mean.shape, int)
    places[1:12, 1:22, 1:27] = np.arange(11 * 21 * 26).reshape(11, 21, 26) % 7 + 1
    views = preview.slice_views(mean, places, nib.affines.from_matvec(np.array([[0, 3, 0], [2, 0, 0], [0, 0, 5]])))
    black, white = 0 if offset > 0 else np.percentile(mean, 1), np.percentile(mean[1:12, 1:, 1:], 99.5)
    cuts = [np.s_[4], np.s_[:, 10], *(np.s_[:, :, z] for z in (4, 11, 17, 23))]
    for view, cut in zip(views, cuts, strict=True):
        close(view.shade, np.floor(np.interp(mean[cut].T, [black, white], [0, 255])), atol=1e-9)
        equal(view.places, places[cut].T)
    assert [(view.caption, view.aspect) for view in views] == [("P", 5 / 3), ("L", 2.5), *[("L", 1.5)] * 4]


@pytest.mark.parametrize(("slices", "views"), [(3, 1), (4, 6)])
def test_a_slab_is_shown_once_and_an_empty_atlas_not_at_all(slices, views):
    places = np.ones((6, slices, 5), int) * np.arange(1, slices + 1)[:, None]
    found = preview.slice_views(np.zeros(places.shape), places, np.eye(4))
    assert len(found) == views and (views > 1 or found[0].places.tolist() == [[2] * 6] * 5)
    assert preview.slice_views(places, 0 * places, np.eye(4)) == ()


@pytest.mark.parametrize("from_left", [True, False])
def test_a_surface_shows_its_near_side_lit_by_its_slope(from_left):
    flat = sheet(14, 8)
    _, y, z = flat.coords.T
    # The left sheet faces the viewer, and the right one is tilted by 3 in 4. Each has a region in each corner.
    coords = np.vstack([flat.coords + [-90, -7, 3], np.column_stack([0.75 * z, y - 7, z + 3])])
    quarters = 1 + (y > 3) + 2 * (z > 4)
    triangles = np.vstack([flat.triangles, flat.triangles + len(y)])
    view = preview.surface_view(coords, triangles, np.r_[quarters, quarters + 4], from_left, "caption")
    assert (view.shade.shape, view.aspect) == ((92, 170), 1)
    assert np.mean(np.abs(view.shade.astype(int) - (255 if from_left else 218)) <= 1) == 1
    up, forward = np.indices((92, 170)) / 13
    expected = 1 + (forward > 3.5) + 2 * (up > 4.5)
    assert np.mean(view.places == (expected[:, ::-1] if from_left else expected + 4)) > 0.98


OBLIQUE = nib.affines.from_matvec(np.array([[0.1, 0, -3], [2, 0.2, 0], [0, -2.5, 0.1]]), [30, -12, 8])


def saved(path, values, affine=OBLIQUE):
    nib.save(nib.Nifti1Image(values, affine), path)
    return path


@pytest.mark.parametrize(("volumes", "sampled"), [(2, 1), (39, 1), (40, 2)])
def test_voxels_are_read_as_nibabel_reads_them(tmp_path, volumes, sampled):
    image = nib.Nifti1Image(np.random.default_rng(0).normal(300, 50, (3, 4, 5, volumes)), OBLIQUE, dtype=np.int16)
    nib.save(image, path := tmp_path / "run.nii.gz")
    canonical, run = nib.as_closest_canonical(nib.load(path)), images.open_run(path)
    grid, voxels = images.canonical_grid(run), np.array([59, 0, 17])
    stored, mean = images.read_voxels(path, run, voxels)
    slope, intercept = images.scaling(run)
    close(stored.T * slope + intercept, canonical.get_fdata().reshape(60, volumes)[voxels], rtol=1e-6)
    close(mean, canonical.get_fdata()[..., ::sampled].mean(axis=3), rtol=1e-5)
    close(grid.in_mm(np.array([[4, 1, 2]])), [nib.affines.apply_affine(canonical.affine, [4, 1, 2])])
    close(grid.voxel_volume, abs(np.linalg.det(OBLIQUE)))


@pytest.mark.parametrize(("slope", "intercept"), [(1, 0), (2, 0), (1, 1), (0.5, -3)])
def test_a_volume_is_scaled_and_a_mask_is_what_lies_above_zero(tmp_path, slope, intercept):
    stored = np.arange(-4, 20, dtype=np.int16).reshape(2, 3, 4)
    image = nib.Nifti1Image(stored, np.eye(4))
    image.header.set_slope_inter(slope, intercept)
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"x" * 40))
    nib.save(image, path := tmp_path / "volume.nii")
    values, grid = images.read_volume(path, "mask")
    equal(values, stored * slope + intercept)
    equal(images.read_mask(path, path, grid), stored * slope + intercept > 0)


def test_the_mean_image_is_zero_where_a_run_is_not_finite(tmp_path):
    values = np.repeat(np.array([np.inf, -np.inf, np.nan, 5], np.float32), 2).reshape(4, 1, 1, 2)
    path = saved(tmp_path / "run.nii", values, np.eye(4))
    equal(images.read_voxels(path, images.open_run(path), np.arange(1))[1].ravel(), [0, 0, 0, 5])


@pytest.mark.parametrize("shape", [(2, 2, 2), (2, 2, 2, 1), (2, 2, 2, 5, 2), (4, 4)])
def test_a_run_has_four_axes_and_two_volumes(tmp_path, shape):
    with pytest.raises(RunError, match="4D series|not a NIfTI volume"):
        images.open_run(saved(tmp_path / "run.nii", np.zeros(shape, np.float32)))


def test_sizes_up_to_the_limits_are_taken(tmp_path, monkeypatch):
    for name, limit in {"MAX_GRID_VOXELS": 24, "MAX_VOLUMES": 10, "MAX_RUN_VALUES": 120}.items():
        monkeypatch.setattr(images, name, limit)
    for shape in [(2, 3, 4, 5), (2, 3, 2, 10)]:
        images.open_image(saved(tmp_path / "run.nii", np.zeros(shape, np.uint8)))
    for shape in [(5, 5, 1, 2), (1, 1, 1, 11), (13, 1, 1, 10)]:
        with pytest.raises(BidsFcError, match="past the limits"):
            images.open_image(saved(tmp_path / "run.nii", np.zeros(shape, np.uint8)))


def test_a_file_that_cannot_hold_its_shape_is_refused_from_its_header(tmp_path):
    path = saved(tmp_path / "run.nii", np.zeros((10, 10, 10), np.float32))
    path.write_bytes(path.read_bytes()[:3999])
    with pytest.raises(DataError, match="too small"):
        images.open_image(path)


@pytest.mark.parametrize(
    ("zooms", "shift", "words"),
    [
        ((2, 3, 4), 0.49, None),
        ((2, 3, 4), 0.5, "0.5 mm."),
        ((2, 3, 5), 0, "6.0 mm."),
        ((-2, 3, 4), 0, "16.0 mm, and mirror"),
    ],
)
def test_two_transforms_are_compared_at_the_corners(zooms, shift, words):
    image = nib.Nifti1Image(np.zeros((5, 6, 7, 2), np.uint8), np.diag([2, 3, 4, 1]))
    image.header.set_qform(nib.affines.from_matvec(np.eye(3) * zooms, [0, shift, 0]), code=1)
    notes = images.transform_notes(Path("run.nii"), image)
    assert notes == () if words is None else f"by up to {words}" in notes[0]


@pytest.mark.parametrize(("unit", "stored"), [("sec", 0.8), ("msec", 800), ("usec", 8e5)])
def test_a_headers_tr_is_in_seconds(unit, stored):
    image = nib.Nifti1Image(np.zeros((2, 2, 2, 2), np.uint8), np.eye(4))
    image.header.set_zooms((1, 1, 1, stored))
    image.header.set_xyzt_units("mm", unit)
    close(images.header_tr(image), 0.8, rtol=1e-6)


def test_resampling_takes_the_nearest_voxel_and_settles_ties_upwards():
    values = np.arange(1, 121).reshape(4, 5, 6)
    source = Grid(values.shape, OBLIQUE)
    target = Grid((12, 9, 10), nib.affines.from_matvec(np.diag([1.93, 1.71, 1.57]), [11.1, -15.2, -4.3]))
    ijk = np.argwhere(np.ones(target.shape))
    nearest = np.rint(nib.affines.apply_affine(np.linalg.inv(OBLIQUE) @ target.affine, ijk)).astype(int)
    equal(images.resample(values, source, target).ravel(), np.pad(values, 9)[tuple(nearest.T + 9)])

    halfway = Grid((2, 2, 2), nib.affines.from_matvec(2 * np.eye(3), [0.5 - 1e-6] * 3))
    equal(images.resample(values, Grid(values.shape, np.eye(4)), halfway), values[1:4:2, 1:4:2, 1:4:2])


def test_resampling_between_upright_grids_is_zero_outside_the_source():
    values = np.arange(1, 121).reshape(4, 5, 6)
    source = Grid(values.shape, nib.affines.from_matvec(np.diag([3.0, 2.0, 2.5]), [-4, 1, 7]))
    target = Grid((12, 9, 13), nib.affines.from_matvec(np.diag([1.93, 1.71, 1.57]), [-9.1, -2.2, 3.3]))
    ijk = np.argwhere(np.ones(target.shape))
    nearest = np.rint(nib.affines.apply_affine(np.linalg.inv(source.affine) @ target.affine, ijk)).astype(int)
    equal(images.resample(values, source, target).ravel(), np.pad(values, 9)[tuple(nearest.T + 9)])
    assert values.all()


def test_an_atlas_gives_centres_and_the_share_in_view():
    places = np.array([1, 1, 0, 3, 3, 3, 3]).reshape(7, 1, 1)
    affine = nib.affines.from_matvec(2 * np.eye(3), [-10, 5, 1])
    atlas = VolumeAtlas(Labels((1, 2, 3, 4), tuple("abcd"), (None,) * 4), places, Grid(places.shape, affine))
    centres, in_view = atlas.geometry(Grid((4, 1, 1), affine))
    close(centres, [[-9, 5, 1], [np.nan] * 3, [-1, 5, 1], [np.nan] * 3])
    close(in_view, [1, 0, 0.25, 0])


@pytest.mark.parametrize(("is_masked", "expected"), [(True, 50_000), (False, 166_667)])
def test_a_fine_grids_background_is_an_even_sample_outside_the_regions(is_masked, expected):
    places = np.arange(400_000)
    whole = np.concatenate(background_columns(places >= 100_000, places < 0, is_masked))
    close(np.bincount(whole % 10), expected / 10, atol=10)
    equal(np.concatenate(background_columns(places >= 100_000, places % 2 == 0, is_masked)), whole[whole % 2 == 1])
    equal(np.concatenate(background_columns(places < 90, places < 40, is_masked)), range(40, 90))


def test_the_canonical_grid_of_permuted_axes_is_nibabels():
    affine = np.array([[0, 0, -2, 9], [3, 0, 0, 0], [0, 4, 0, 0], [0, 0, 0, 1.0]])[:, [0, 2, 1, 3]]
    image = nib.Nifti1Image(np.zeros((4, 5, 6), np.float32), affine * [1, -1, 1, 1])
    expected, grid = nib.as_closest_canonical(image), images.canonical_grid(image)
    assert grid.shape == expected.shape == (5, 4, 6)
    np.testing.assert_allclose(grid.affine, expected.affine)
