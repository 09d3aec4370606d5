"""Where a map's values land in its figure."""

import io

import nibabel as nib
import numpy as np
import pytest
from PIL import Image

from bids_fc.drawing.maps import CELL_PIXELS, SEED_COLOUR, Overlay, _mosaic, bar_figure, map_png
from bids_fc.inputs.anatomy import SurfaceAnatomy, VolumeAnatomy
from bids_fc.inputs.formats.images import Grid
from bids_fc.reports.map_views import RUN_BAR, Viewer

SHAPE = (20, 24, 20)
RED = (255 * RUN_BAR.colours(np.array([0.7]))[0, :3]).astype(np.uint8)


def where(pixels, colour):
    return np.argwhere((pixels == colour).all(axis=2))


def cell_of(mosaic, labels, caption):
    x, y, _ = next(label for label in labels if caption in label[2].split("\u2003"))
    top = 0 if y < len(mosaic) * 0.6 else int(labels[0][1])
    return mosaic[top : int(y), int(x) - CELL_PIXELS // 2 + 1 : int(x) + CELL_PIXELS // 2]


@pytest.fixture
def viewer():
    """A box of brain with a seed of three voxels in a row, at the right and the back."""
    mask, places = np.pad(np.ones(np.subtract(SHAPE, 4), dtype=bool), 2), np.zeros(SHAPE, np.int16)
    places[14:17, 4, 9] = 1
    grid = Grid(SHAPE, nib.affines.from_matvec(4 * np.eye(3), (-38, -46, -38)))
    placed = {"columns": np.flatnonzero(mask), "places": places.ravel(), "names": ("seed",)}
    return Viewer(VolumeAnatomy(grid=grid, orientation=nib.io_orientation(grid.affine), space_code=4, **placed))


def test_slices_go_through_the_seeds_centre_with_the_left_on_the_left_and_the_front_on_top(viewer):
    values = np.zeros(SHAPE)
    values[3:6, 18:21, 9] = 0.7
    overlay = Overlay(values.ravel(), viewer.seed_mask(["seed"]))
    views = viewer.views(viewer.seed_centre(["seed"]))
    assert [view.caption for view in views[:2]] == ["x = 22", "y = −30"] and len(views) == 8
    axial = cell_of(*_mosaic(views, overlay, RUN_BAR), "z = −2")
    middle = np.array(axial.shape[:2]) / 2
    assert (where(axial, RED) < middle).all(axis=1).all() and len(where(axial, RED)) > 200
    assert (where(axial, SEED_COLOUR) > middle).all(axis=1).all() and len(where(axial, SEED_COLOUR)) > 40
    assert (axial[-4, 2] == 255).all() and 110 < axial[tuple(middle.astype(int))][0] < 235


def test_only_what_passes_is_in_full_colour_and_outlined(viewer):
    values, passes = np.full(SHAPE, 0.7), np.zeros(SHAPE, dtype=bool)
    passes[3:6, 18:21, 9] = True
    overlay = Overlay(values.ravel(), viewer.seed_mask([]), passes.ravel(), is_outlined=True)
    views = viewer.views([np.ravel_multi_index((4, 19, 9), SHAPE)])
    axial = cell_of(*_mosaic(views, overlay, RUN_BAR), "z = −2")
    full, outline = where(axial, RED), where(axial, (0, 0, 0))
    assert np.array_equal(outline.min(axis=0) + 1, full.min(axis=0))
    assert np.array_equal(outline.max(axis=0) - 1, full.max(axis=0)) and 15 < np.ptp(full[:, 0]) < 26
    on_page = np.asarray(Image.open(io.BytesIO(map_png(views, overlay, RUN_BAR, bar_figure(RUN_BAR).pixels()))))
    assert len(where(on_page[:, : 4 * CELL_PIXELS], RED)) == len(where(_mosaic(views, overlay, RUN_BAR)[0], RED))


def test_the_subcortex_of_cifti_has_its_left_on_the_left_although_it_is_stored_the_other_way():
    voxels, affine = np.argwhere(np.ones((10, 6, 6))), nib.affines.from_matvec(np.diag([-2.0, 2, 2]), (9, 0, 0))
    models = nib.cifti2.BrainModelAxis("BrainStem", voxels, affine=affine, volume_shape=(10, 6, 6))
    placed = {"columns": np.arange(len(voxels)), "places": np.zeros(len(voxels), int), "names": ()}
    anatomy = SurfaceAnatomy(models=models, surfaces=(), is_cifti=True, in_template=False, **placed)
    (view, *_) = Viewer(anatomy).views([])
    assert np.array_equal(anatomy.positions[view.shows[0], 0], np.arange(-9, 10, 2)) and view.sides == "LR"
