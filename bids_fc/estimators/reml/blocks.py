"""Regions as stage 1 holds them on the device: their blocks of voxels and their coarse cells, in arrays of one shape.

A region's composite likelihood is that of its cells, times that of each block given the cells inside it. So it is a
sum over its blocks of voxels, plus a block of all its cells, less the same cells grouped by the block that they lie in.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bids_fc.core.widths import Widths, padded_size
from bids_fc.estimators.reml.kernels import Operand
from bids_fc.estimators.reml.voxels import CELL_VOXELS, CELLS, Voxels, coarse_cells, compact_blocks, count_blocks

# A region of more than one block takes at least this many, so regions seldom run out of room before blocks do.
BLOCKS_PER_REGION = 4
# The temporaries of a block, as so many arrays of its data and of its covariance, and those of a region's cells.
DATA_COPIES, COVARIANCE_COPIES = 3, 12
CELLS_WORKING_BYTES = 16 * (CELLS * CELL_VOXELS) ** 2


class Blocks(NamedTuple):
    """Blocks of voxels or of cells. What is not used of any array is zero.

    Attributes
    ----------
    coords : array of shape (blocks, rows, 3)
        Of voxels only.
    coefficients : array of shape (blocks, rows, directions)
    ones : array of shape (blocks, rows)
        What each row would hold of a signal of one.
    group : array of shape (blocks, rows)
        Contrasts are taken between the rows of a group.
    region, is_coarse, sign : arrays of shape (blocks,)
        The block's region, whether it holds cells, and whether its likelihood is added or subtracted.
    """

    coords: Operand
    coefficients: Operand
    ones: Operand
    group: Operand
    region: Operand
    is_coarse: Operand
    sign: Operand


class Cells(NamedTuple):
    """The ``coords`` (regions × cells × voxels × 3) and ``weights`` (regions × cells × voxels) of the cells' voxels."""

    coords: Operand
    weights: Operand


@dataclass(frozen=True)
class Room:
    """The shape of one call: so many ``blocks`` of ``rows`` × ``columns``."""

    blocks: int
    rows: int
    columns: int

    @property
    def regions(self) -> int:
        return -(-self.blocks // BLOCKS_PER_REGION)

    def batch_widths(self, widths: Widths) -> tuple[int, int]:
        """How many blocks, and how many regions' cells, are computed side by side."""
        block_bytes = 8 * self.rows * (DATA_COPIES * self.columns + COVARIANCE_COPIES * self.rows)
        return widths.per_batch(self.blocks, block_bytes), widths.per_batch(self.regions, CELLS_WORKING_BYTES)


def plan_calls(sizes: list[int], directions: int, block_size: int, widths: Widths) -> list[tuple[list[int], Room]]:
    """Which of the regions of these ``sizes`` (in voxels) are fitted together, and in what room."""
    columns = padded_size(directions)
    parts = np.array([count_blocks(size, block_size) for size in sizes])
    blocks = parts + 2 * (parts > 1)
    rows_of = np.array([padded_size(int(largest)) for largest in np.ceil(sizes / parts)])
    calls = []
    for rows in np.unique(rows_of).tolist():
        alike = np.flatnonzero(rows_of == rows)
        needed = int(max(blocks[alike].sum(), BLOCKS_PER_REGION * len(alike)))
        largest = int(blocks[alike].max())
        offered = widths.per_call(needed, item_bytes=8 * rows * columns)
        room = Room(blocks=offered if largest <= offered else 2 ** largest.bit_length(), rows=rows, columns=columns)
        groups: list[list[int]] = [[]]
        for region in alike.tolist():
            if len(groups[-1]) == room.regions or blocks[groups[-1]].sum() + blocks[region] > room.blocks:
                groups.append([])
            groups[-1].append(region)
        calls += [(group, room) for group in groups]
    return calls


def pack_regions(regions: list[Voxels], block_size: int, room: Room) -> tuple[Blocks, Cells]:
    """The ``regions`` cut into blocks of at most ``block_size`` voxels, one region after another."""
    blocks = Blocks(
        coords=np.zeros((room.blocks, room.rows, 3)),
        coefficients=np.zeros((room.blocks, room.rows, room.columns)),
        ones=np.zeros((room.blocks, room.rows)),
        group=np.zeros((room.blocks, room.rows), dtype=int),
        region=np.zeros(room.blocks, dtype=int),
        is_coarse=np.zeros(room.blocks, dtype=bool),
        sign=np.zeros(room.blocks),
    )
    cells = Cells(np.zeros((room.regions, CELLS, CELL_VOXELS, 3)), np.zeros((room.regions, CELLS, CELL_VOXELS)))
    number = 0
    for region, voxels in enumerate(regions):
        directions, parts = voxels.coefficients.shape[1], compact_blocks(voxels.coords, block_size)
        for members in parts:
            blocks.coords[number, : len(members)] = voxels.coords[members]
            blocks.coefficients[number, : len(members), :directions] = voxels.coefficients[members]
            blocks.ones[number, : len(members)] = 1
            blocks.region[number], blocks.sign[number] = region, 1
            number += 1
        if len(parts) > 1:
            cells.coords[region], cells.weights[region], coefficients, owner = coarse_cells(voxels, parts)
            both = slice(number, number + 2)
            blocks.coefficients[both, :CELLS, :directions] = coefficients
            blocks.ones[both, :CELLS] = cells.weights[region].sum(axis=1)
            blocks.group[number + 1, :CELLS] = owner
            blocks.region[both], blocks.is_coarse[both], blocks.sign[both] = region, True, (1, -1)
            number += 2
    return blocks, cells
