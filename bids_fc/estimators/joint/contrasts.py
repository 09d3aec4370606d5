"""The smooth contrasts between a region's voxels, which hold its local field and none of its signal.

Only smooth contrasts are used, because resampling and smoothing empty the fine ones. Distances are in units of the
region's RMS radius, so that the grid does not matter either.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.spatial.distance import pdist, squareform

from bids_fc.core.arrays import Array
from bids_fc.estimators.cells import Cells, finest_cells
from bids_fc.estimators.reml.kernels import spatial_kernel

# More contrasts give a steadier fit, but the finer ones are those that resampling empties.
MAX_SMOOTH_CONTRASTS = 64
MIN_SMOOTH_CONTRASTS = 12
# These are the gradients along the three axes.
SMOOTHEST_CONTRASTS = 3
# Smooth contrasts need no more resolution than this, however many voxels a region has.
MAX_CELLS = 192
# φ is per RMS radius. The reference is the grid's middle, and each point that is tried costs an eigendecomposition.
REFERENCE_PHI = 2.0
PHI_GRID = np.geomspace(0.5, 8.0, 9)
# Contrasts count as empty once their running mean power falls below this share of the smoothest ones'. A higher share
# is safer against smoothing, and leaves fewer to fit.
EMPTY_CONTRAST_SHARE = 0.04
CONTRAST_SMOOTHING_WIDTH = 5
# A slight stretch separates the equal eigenvalues of a symmetric region, so that rounding cannot decide their order.
TIE_BREAKING_STRETCH = np.array([1.0, 1.003, 1.007])
REMEMBERED_SHAPES = 512  # Each takes about 0.2 MB. An atlas of more regions gains nothing.


@dataclass(frozen=True, eq=False)
class Geometry:
    """What stage 1 needs of a region's shape.

    Attributes
    ----------
    cells : Cells
        The voxels, pooled if there are many.
    contrasts : array of shape (cells, contrasts)
        Weights on the cells' means, smoothest first. As weights on the voxels they are orthonormal and sum to zero.
    radius : float
        The RMS distance of the voxels from their centre, in mm.
    """

    cells: Cells
    contrasts: Array
    radius: float

    def local_field(self, phi: float) -> tuple[Array, float]:
        """The covariance that a local field of unit variance gives the contrasts, and the variance of its mean."""
        kernel = _correlation_matrix(pdist(self.cells.centres / self.radius), phi)
        shares = self.cells.sizes / self.cells.sizes.sum()
        return self.contrasts.T @ kernel @ self.contrasts, float(shares @ kernel @ shares)


def rms_radius(coords: Array) -> float:
    return float(np.sqrt(coords.var(axis=0).sum()))


def _correlation_matrix(distances: Array, phi: float) -> Array:
    """The spatial kernel's matrix, from the ``distances`` of each pair of places as ``pdist`` lists them."""
    matrix = squareform(spatial_kernel(distances, phi), checks=False)
    np.fill_diagonal(matrix, 1)
    return matrix


def describe_geometry(coords: Array) -> Geometry:
    """A region's geometry, with the leading eigenvectors of the double-centred reference kernel as contrasts."""
    radius = rms_radius(coords)
    cells = finest_cells(coords, MAX_CELLS)
    places = cells.centres / radius
    root_sizes = np.sqrt(cells.sizes)

    stretched = places * TIE_BREAKING_STRETCH
    reference = _correlation_matrix(pdist(stretched), REFERENCE_PHI) * np.outer(root_sizes, root_sizes)
    constant = np.outer(root_sizes, root_sizes) / len(coords)
    along_constant = np.outer(reference @ root_sizes, root_sizes) / len(coords)
    centred = reference - along_constant - along_constant.T + np.trace(along_constant) * constant
    # Subtracting the constant sends it to the eigenvalue −1, below every contrast.
    eigenvectors = np.linalg.eigh(centred - constant)[1]
    count = min(MAX_SMOOTH_CONTRASTS, len(places) - 1)
    contrasts = eigenvectors[:, ::-1][:, :count] * root_sizes[:, None]
    return Geometry(cells=cells, contrasts=contrasts, radius=radius)


@lru_cache(maxsize=REMEMBERED_SHAPES)
def _geometry_of(coords: bytes) -> Geometry:
    return describe_geometry(np.frombuffer(coords).reshape(-1, 3))


def remembered_geometry(coords: Array) -> Geometry:
    """``describe_geometry`` for an atlas's region, whose shape the runs on one grid mostly share.

    Only the very same coordinates find an earlier answer, so no result depends on the runs that came before.
    """
    return _geometry_of(coords.tobytes())


def count_filled(power: Array) -> int:
    """How many of the leading contrasts hold data, given the ``power`` of each."""
    smoothed = uniform_filter1d(power, CONTRAST_SMOOTHING_WIDTH, mode="nearest")
    emptied = np.flatnonzero(smoothed < EMPTY_CONTRAST_SHARE * power[:SMOOTHEST_CONTRASTS].mean())
    first_emptied = int(emptied[0]) if len(emptied) else len(power)
    return min(max(first_emptied, MIN_SMOOTH_CONTRASTS), len(power))
