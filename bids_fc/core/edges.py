"""Regions, and the edges between them. An array of edges holds a matrix's upper triangle, row by row."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bids_fc.core.arrays import Array

if TYPE_CHECKING:
    import pandas as pd
SCHAEFER_NAME = re.compile(
    r"\d+Networks_[LR]H_([A-Za-z]+)|[LR]H_(Vis|SomMot|DorsAttn|SalVentAttn|Limbic|Cont|Default)_"
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Nodes:
    """The regions of a matrix. Each field has one entry for each, and NaN where it is unknown.

    Attributes
    ----------
    networks : array of str
        "n/a" for a region in none.
    centres : array of shape (regions, 3)
        In mm.
    coverage : array
        The share of the region that has usable voxels.
    intra_correlation : array
        The mean correlation of two of its voxels.
    """

    indices: Array
    names: tuple[str, ...]
    networks: Array
    voxels: Array
    coverage: Array
    centres: Array
    intra_correlation: Array

    def __len__(self) -> int:
        return len(self.names)


def edge_frame(names: Sequence[str] | range, **matrices: Array | None) -> "pd.DataFrame":
    """A row for each edge, with a column for each of the ``matrices`` that is there."""
    import pandas as pd

    first, second = (np.array(names)[side] for side in np.triu_indices(len(names), 1))
    columns = {name: upper_pairs(values) for name, values in matrices.items() if values is not None}
    return pd.DataFrame({"region_a": first, "region_b": second, **columns})


def _above_diagonal(count: int) -> Array:
    return ~np.tri(count, dtype=bool)


def from_pairs(values: Array, count: int, diagonal: float | str = np.nan) -> Array:
    """The symmetric matrix whose upper triangle, row by row, is ``values``."""
    matrix = np.full((count, count), diagonal, dtype=values.dtype)
    above = _above_diagonal(count)
    matrix[above] = matrix.T[above] = values
    return matrix


def upper_pairs(matrix: Array) -> Array:
    return matrix[_above_diagonal(len(matrix))]


def region_count(edges: int) -> int:
    """The size of the matrix whose upper triangle has so many edges."""
    return (1 + math.isqrt(1 + 8 * edges)) // 2


def implied_network(name: str) -> str | None:
    """The network that a region's name holds, as Schaefer's do."""
    found = SCHAEFER_NAME.match(name)
    return (found[1] or found[2]) if found else None
