"""A region made ready for stage 1: scaled, in the spectral basis, and cut into compact blocks."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from bids_fc.core.arrays import Array
from bids_fc.estimators.cells import voxel_spacing
from bids_fc.estimators.region import Region, centred
from bids_fc.signals.emptied import standardized_coefficients

# Slightly oblique sorting directions leave no ties on a lattice, so neither voxel order nor rounding decides a cut.
SORT_DIRECTIONS = np.array([[1, 0.0131, 0.000173], [0.000173, 1.0037, 0.0131], [0.0131, 0.000173, 1.0079]])
# The coarse view of a region has one shape, so it is compiled once. A finer one would cost more in every step.
CELLS = 64
CELL_VOXELS = 8


@dataclass(frozen=True, eq=False)
class Voxels:
    """A region's voxels, in units in which neighbours lie 1 apart and have a semivariance of 1."""

    coefficients: Array  # voxels × spectral directions
    coords: Array
    scale: float  # the unit of the coefficients, in the series' own
    spacing: float  # the unit of the coordinates, in mm
    variance: float  # of a voxel about the region's mean

    @property
    def diameter(self) -> float:
        return float(2 * np.sqrt(np.sum((self.coords - self.coords.mean(axis=0)) ** 2, axis=1).max()))


def _mean_square(values: Array) -> float:
    return float(np.vdot(values, values) / values.size)


def prepare_voxels(region: Region, basis: Array, standardize: bool) -> Voxels:
    order = np.argsort(region.coords @ SORT_DIRECTIONS[0], kind="stable")
    coords = region.coords[order]
    series = region.series[order]
    coefficients = standardized_coefficients(series, basis).astype(float) if standardize else centred(series) @ basis
    spacing = voxel_spacing(coords)
    # Stretched so that the choice among equally near neighbours does not rest on rounding.
    skewed = coords * [1, 1.003, 1.007] + 1e-4 * (coords - coords.min(axis=0)) ** 2 / np.ptp(coords, axis=0).max()
    neighbour = KDTree(skewed).query(skewed, k=2)[1][:, 1]
    power = _mean_square(coefficients)
    # The floor serves regions whose voxels are copies of one another.
    semivariance = max(_mean_square(coefficients - coefficients[neighbour]) / 2, 1e-12 * power)
    variance = _mean_square(coefficients - coefficients.mean(axis=0)) * len(coords) / (len(coords) - 1) / semivariance
    return Voxels(coefficients / np.sqrt(semivariance), coords / spacing, semivariance**0.5, spacing, variance)


def _split(coords: Array, members: Array, parts: int) -> list[Array]:
    if parts == 1:
        return [members]
    along = coords[members] @ SORT_DIRECTIONS.T
    members = members[np.argsort(along[:, along.var(axis=0).argmax()], kind="stable")]
    cut = len(members) * (parts // 2) // parts
    return _split(coords, members[:cut], parts // 2) + _split(coords, members[cut:], parts - parts // 2)


def compact_blocks(coords: Array, size: int) -> list[Array]:
    """Indices of the fewest blocks of at most ``size`` voxels, by cuts across the longest axis. Zero is no limit."""
    return _split(coords, np.arange(len(coords)), -(-len(coords) // size) if size else 1)


def coarse_cells(voxels: Voxels, blocks: list[Array], columns: int) -> tuple[Array, Array, Array, Array]:
    """The whole region at low resolution: sums over small cells, each inside one block.

    Returns the voxels' coordinates and weights (cells × voxels), the cells' coefficients, and each cell's block.
    The weights have unit norm, so that a cell has a voxel's noise variance.
    """
    coords, weights = np.zeros((CELLS, CELL_VOXELS, 3)), np.zeros((CELLS, CELL_VOXELS))
    coefficients, owner = np.zeros((CELLS, columns)), np.full(CELLS, -1)
    edges = np.arange(len(blocks) + 1) * CELLS // len(blocks)
    for index, (block, start, stop) in enumerate(zip(blocks, edges[:-1], edges[1:])):
        parts = min(stop - start, len(block))
        for row, cell in enumerate(_split(voxels.coords, block, parts) if parts else [], start=start):
            count = min(len(cell), CELL_VOXELS)
            cell = cell[np.arange(count) * len(cell) // count]
            coords[row, :count], weights[row, :count], owner[row] = voxels.coords[cell], count**-0.5, index
            coefficients[row, : voxels.coefficients.shape[1]] = voxels.coefficients[cell].sum(axis=0) * count**-0.5
    return coords, weights, coefficients, owner


def padded_size(count: int) -> int:
    """The ``count`` rounded up to one of a few sizes, since every new array shape is compiled anew."""
    unit = max(64, 2 ** (count.bit_length() - 3))
    return -(-count // unit) * unit


def padded_block(voxels: Voxels, members: Array, rows: int, columns: int) -> tuple[Array, Array, Array]:
    """Coordinates, coefficients and a mask of the real rows."""
    coords, coefficients, mask = np.zeros((rows, 3)), np.zeros((rows, columns)), np.zeros(rows)
    coords[: len(members)] = voxels.coords[members]
    coefficients[: len(members), : voxels.coefficients.shape[1]] = voxels.coefficients[members]
    mask[: len(members)] = 1
    return coords, coefficients, mask
