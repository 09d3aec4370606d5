"""A region made ready for stage 1: scaled, in the spectral basis, and cut into compact blocks."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from bids_fc.core.arrays import Array, padded_rows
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
    coefficients = standardized_coefficients(series, basis) if standardize else centred(series) @ basis
    # Stretched so that the choice among equally near neighbours does not rest on rounding.
    skewed = coords * [1, 1.003, 1.007] + 1e-4 * (coords - coords.min(axis=0)) ** 2 / np.ptp(coords, axis=0).max()
    neighbour = KDTree(skewed, balanced_tree=False).query(skewed, k=2)[1][:, 1]
    spacing = float(np.median(np.linalg.norm(coords - coords[neighbour], axis=1)))
    to_neighbour = _mean_square(coefficients - coefficients[neighbour])
    coefficients = coefficients.astype(float, copy=False)
    power = _mean_square(coefficients)
    # The floor serves regions whose voxels are copies of one another.
    semivariance = max(to_neighbour / 2, 1e-12 * power)
    about_mean = max(power - _mean_square(coefficients.mean(axis=0)), 0)
    variance = about_mean * len(coords) / (len(coords) - 1) / semivariance
    coefficients *= semivariance**-0.5
    return Voxels(coefficients, coords / spacing, semivariance**0.5, spacing, variance)


def _split(coords: Array, groups: list[Array], parts: Array) -> tuple[Array, Array]:
    """Cut each of the ``groups`` of voxels into so many ``parts``, by halving it again and again across its length.

    Returns the voxels' indices, part after part, and the parts' sizes.
    """
    members, sizes = np.concatenate(groups), np.array([len(group) for group in groups])
    positions = coords @ SORT_DIRECTIONS.T
    while parts.max() > 1:
        along, starts = positions[members], np.cumsum(sizes) - sizes
        squares = np.add.reduceat(along**2, starts) - np.add.reduceat(along, starts) ** 2 / sizes[:, None]
        group_of = np.repeat(np.arange(len(sizes)), sizes)
        along_longest = along[np.arange(len(members)), squares.argmax(axis=1)[group_of]]
        members = members[np.lexsort((along_longest * (parts > 1)[group_of], group_of))]
        first_parts = parts // 2
        first_sizes = sizes * first_parts // parts
        sizes = np.column_stack([first_sizes, sizes - first_sizes]).ravel()
        parts = np.column_stack([first_parts, parts - first_parts]).ravel()
        sizes, parts = sizes[parts > 0], parts[parts > 0]
    return members, sizes


def count_blocks(voxels: int, size: int) -> int:
    """The fewest blocks of at most ``size`` that hold so many ``voxels``. A size of zero is no limit."""
    return -(-voxels // size) if size else 1


def compact_blocks(coords: Array, size: int) -> list[Array]:
    """Indices of the fewest blocks of at most ``size`` voxels, by cuts across the longest axis. Zero is no limit."""
    members, sizes = _split(coords, [np.arange(len(coords))], np.array([count_blocks(len(coords), size)]))
    return np.split(members, np.cumsum(sizes)[:-1])


def coarse_cells(voxels: Voxels, blocks: list[Array]) -> tuple[Array, Array, Array, Array]:
    """The whole region at low resolution: sums over small cells, each inside one block.

    Returns the voxels' coordinates and weights (cells × voxels), the cells' coefficients, and each cell's block.
    The weights have unit norm, so that a cell has a voxel's noise variance. Those of unused cells are zero.
    """
    edges = np.arange(len(blocks) + 1) * CELLS // len(blocks)
    parts = np.minimum(np.diff(edges), [len(block) for block in blocks])
    with_cells = np.flatnonzero(parts)
    members, sizes = _split(voxels.coords, [blocks[index] for index in with_cells], parts[with_cells])
    owner = np.repeat(with_cells, parts[with_cells])

    # A cell of more voxels is represented by an even sample of them.
    counts, places = np.minimum(sizes, CELL_VOXELS)[:, None], np.arange(CELL_VOXELS)
    offsets = np.minimum(places, counts - 1) * sizes[:, None] // counts
    sampled = members[(np.cumsum(sizes) - sizes)[:, None] + offsets]
    weights = (places < counts) / np.sqrt(counts)
    coefficients = (weights[:, None] @ voxels.coefficients[sampled])[:, 0]
    return (
        padded_rows(voxels.coords[sampled], CELLS),
        padded_rows(weights, CELLS),
        padded_rows(coefficients, CELLS),
        padded_rows(owner, CELLS),
    )
