"""Pooling a region's voxels in cubic cells."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bids_fc.core.arrays import Array

# Cell walls lie a little off the region's centre, so that no voxel of a symmetric region sits on one.
WALL_OFFSET = np.array([0.0137, 0.0291, 0.0419])
GROWTH_STEP = 1.05  # A smaller step finds finer cells, and needs more tries.


@dataclass(frozen=True, eq=False)
class Cells:
    """Cells in an order that does not depend on the order of the voxels.

    Attributes
    ----------
    averaging : sparse array of shape (cells, voxels)
        A product with it takes each cell's mean.
    sizes : array of shape (cells,)
        The number of voxels in each cell.
    centres : array of shape (cells, 3)
        The mean position of each cell's voxels, in the unit of their coordinates.
    """

    averaging: sparse.csr_array
    sizes: Array
    centres: Array


def voxel_spacing(coords: Array) -> float:
    """The median distance to the nearest voxel, in the unit of ``coords`` (voxels × 3)."""
    return float(np.median(KDTree(coords).query(coords, k=2)[0][:, 1]))


def _about_centre(coords: Array) -> Array:
    """The centred ``coords`` with a row for each axis, so that sums run over contiguous memory."""
    axes = np.ascontiguousarray(coords.T)
    return axes - axes.mean(axis=1, keepdims=True)


def _cell_keys(axes: Array, side: float) -> Array:
    """A number for each voxel that is the same within a cell."""
    place = np.floor(axes / side + WALL_OFFSET[:, None])
    place -= place.min(axis=1, keepdims=True)
    _, rows, columns = place.max(axis=1) + 1
    return np.asarray(np.array([rows * columns, columns, 1]) @ place)


def _count_cells(axes: Array, side: float) -> int:
    keys = np.sort(_cell_keys(axes, side))
    return 1 + int(np.count_nonzero(keys[1:] != keys[:-1]))


def _cells(coords: Array, cell_of: Array) -> Cells:
    sizes = np.bincount(cell_of)
    averaging = sparse.csr_array((1 / sizes[cell_of], (cell_of, np.arange(len(coords)))))
    return Cells(averaging=averaging, sizes=sizes, centres=averaging @ coords)


def cubic_cells(coords: Array, side: float) -> Cells:
    """The voxels at ``coords`` (voxels × 3), pooled in cubes whose ``side`` is in the same unit."""
    return _cells(coords, np.unique(_cell_keys(_about_centre(coords), side), return_inverse=True)[1])


def finest_cells(coords: Array, count: int) -> Cells:
    """The finest cubic cells of which there are at most ``count``. If the voxels are that few, each is its own."""
    if len(coords) <= count:
        rank = np.argsort(np.lexsort(coords.T))
        return _cells(coords, rank)
    # A side at which even a straight line of voxels fills about that many cells.
    axes = _about_centre(coords)
    side = np.ptp(coords, axis=0).max() / count
    while (found := _count_cells(axes, side)) > count:
        side *= max((found / count) ** (1 / 3), GROWTH_STEP)
    return cubic_cells(coords, side)
