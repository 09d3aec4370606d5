"""Gaussian smoothing within a mask and along a mesh.

Each place gets a weighted sum of its neighbours, and not their mean, since a correlation does not depend on the scale.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from bids_fc.core.arrays import Array

SIGMAS_IN_FWHM = float(np.sqrt(8 * np.log(2)))
MESH_REACH = 3  # In SDs of the kernel, which is where Connectome Workbench ends it too.
# Paths are sought from so many neighbouring vertices at once, within the patch of the mesh that they can reach.
VERTICES_AT_ONCE = 256
ROWS_AT_ONCE = 16  # Fewer would skip more zeros, but make the products too small to be fast.


def _banded_product(band: Array, values: Array, out: Array) -> None:
    """``band @ values`` into ``out``, a few rows at a time, which passes over most of the band's zeros."""
    for start in range(0, len(band), ROWS_AT_ONCE):
        rows = slice(start, start + ROWS_AT_ONCE)
        filled = np.flatnonzero(band[rows].any(axis=0))
        near = slice(filled[0], filled[-1] + 1)
        np.matmul(band[rows, near], values[..., near, :], out=out[..., rows, :])


@dataclass(frozen=True, eq=False)
class VolumeKernel:
    """``along_axes`` has a square matrix for each side of a box, in which the ``voxels`` have these flat indices."""

    voxels: Array
    along_axes: tuple[Array, ...]

    def __matmul__(self, values: Array) -> Array:
        """Smooth ``values`` (voxels × volumes). The rest of the box counts as zero."""
        sides = list(map(len, self.along_axes))
        box = np.zeros((math.prod(sides), values.shape[1]), dtype=np.float32)
        box[self.voxels] = values
        spare = np.empty_like(box)
        # As products of matrices, the three passes take a fraction of the time of SciPy's filter.
        for axis, band in enumerate(self.along_axes):
            shape = math.prod(sides[:axis]), sides[axis], -1
            _banded_product(band, box.reshape(shape), out=spare.reshape(shape))
            box, spare = spare, box
        return box.take(self.voxels, axis=0)


def volume_kernel(mask: Array, voxel_sizes: Array, fwhm: float) -> VolumeKernel:
    """The kernel of nilearn's ``smooth_img`` on the grid of a 3D ``mask``. The sizes and the ``fwhm`` are in mm."""
    (sides,) = ndimage.find_objects(mask.astype(np.int8))
    along_axes = []
    for length, size, side in zip(mask.shape, voxel_sizes, sides):
        whole_axis = ndimage.gaussian_filter1d(np.eye(length), fwhm / SIGMAS_IN_FWHM / size, axis=0)
        along_axes.append(whole_axis[side, side].astype(np.float32))
    return VolumeKernel(np.flatnonzero(mask[sides]), tuple(along_axes))


def _step_lengths(coords: Array, adjacency: sparse.csr_array) -> sparse.csr_array:
    """The distances to the neighbours and to theirs. Paths along single edges would zigzag, and come out too long."""
    starts, ends = (adjacency + adjacency @ adjacency).nonzero()
    lengths = np.maximum(np.linalg.norm(coords[starts] - coords[ends], axis=1), 1e-6)
    # SciPy 1.14 finds paths only with indices of 32 bits.
    return sparse.csr_array((lengths, (starts.astype(np.int32), ends.astype(np.int32))), shape=adjacency.shape)


def mesh_kernel(coords: Array, adjacency: sparse.csr_array, areas: Array, fwhm: float) -> sparse.csr_array:
    """The weights (vertices × vertices) of a Gaussian of the distance along a mesh, so none crosses a sulcus.

    Parameters
    ----------
    coords : array of shape (vertices, 3)
        In mm, as the ``fwhm`` is.
    adjacency : sparse array of shape (vertices, vertices)
    areas : array of shape (vertices,)
        Each vertex counts by its area, since meshes are denser in some places than in others.
    """
    sigma = fwhm / SIGMAS_IN_FWHM
    reach, steps, tree = MESH_REACH * sigma, _step_lengths(coords, adjacency), KDTree(coords)
    rows, columns, weights = [], [], []
    # The tree's order keeps neighbours together.
    for sources in np.array_split(tree.indices, -(-len(coords) // VERTICES_AT_ONCE)):
        low, high = coords[sources].min(axis=0) - reach, coords[sources].max(axis=0) + reach
        patch = np.flatnonzero(np.all((coords >= low) & (coords <= high), axis=1))
        distances = csgraph.dijkstra(steps[patch][:, patch], indices=np.searchsorted(patch, sources), limit=reach)
        source, reached = np.nonzero(np.isfinite(distances))
        gaussian = np.exp(-0.5 * (distances[source, reached] / sigma) ** 2)
        rows.append(sources[source].astype(np.int32))
        columns.append(patch[reached].astype(np.int32))
        weights.append((gaussian * areas[patch[reached]]).astype(np.float32))
    places = np.concatenate(rows), np.concatenate(columns)
    return sparse.csr_array((np.concatenate(weights), places), shape=adjacency.shape)
