"""The input of every estimator."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bids_fc.core.arrays import Array, normalised
from bids_fc.errors import DataError
from bids_fc.words import agreeing

COPIED_VOXEL_CORRELATION = 0.9999  # Only a copy comes this close, up to its rounding.


@dataclass(frozen=True, eq=False)
class Mesh:
    """Which vertices of a region on a surface are neighbours.

    Attributes
    ----------
    adjacency : sparse array of shape (vertices, vertices)
        One where two vertices share an edge.
    on_border : boolean array of shape (vertices,)
        Whether a vertex has a neighbour outside the region.
    """

    adjacency: sparse.csr_array
    on_border: Array

    def subset(self, kept: Array) -> "Mesh":
        """The mesh of the vertices that the mask ``kept`` marks."""
        lost_a_neighbour = self.adjacency @ ~kept > 0
        return Mesh(adjacency=self.adjacency[kept][:, kept], on_border=(self.on_border | lost_a_neighbour)[kept])


@dataclass(frozen=True, eq=False)
class Region:
    """The voxels of one region.

    Parameters
    ----------
    series : array of shape (voxels, samples)
        In any unit.
    coords : array of shape (voxels, 3)
        Each voxel's position in mm.
    ijk : array of shape (voxels, 3), optional
        Lattice indices, for the estimators with neighbourhoods. They are inferred from ``coords`` where the lattice
        is parallel to the axes.
    name : str, optional
    mesh : Mesh, optional
        The app sets this in place of ``ijk`` for a region on a surface.
    """

    series: Array
    coords: Array
    ijk: Array | None = None
    name: str | None = None
    mesh: Mesh | None = None

    def __post_init__(self) -> None:
        series = np.asarray(self.series)
        if series.dtype not in (np.float32, np.float64):
            series = series.astype(np.float64)
        coords = np.asarray(self.coords, dtype=np.float64)
        if series.ndim != 2 or coords.shape != (len(series), 3) or not np.isfinite(coords).all():
            raise DataError(
                f"A region needs series of voxels × time and finite coords of voxels × 3, "
                f"not {series.shape} and {coords.shape}."
            )
        object.__setattr__(self, "series", series)
        object.__setattr__(self, "coords", coords)
        if self.ijk is not None:
            ijk = np.asarray(self.ijk)
            if ijk.shape != coords.shape or np.any(ijk != np.round(ijk)):
                raise DataError(f"ijk must hold whole numbers, voxels × 3; its shape is {ijk.shape}.")
            object.__setattr__(self, "ijk", ijk.astype(np.int64))

    def subset(self, kept: Array) -> "Region":
        """The region of the voxels that the mask ``kept`` (voxels,) marks."""
        if kept.all():
            return self
        return Region(
            series=self.series[kept],
            coords=self.coords[kept],
            ijk=None if self.ijk is None else self.ijk[kept],
            name=self.name,
            mesh=None if self.mesh is None else self.mesh.subset(kept),
        )


def usable_voxels(series: Array) -> Array:
    """A mask of the rows that are finite and not flat."""
    with np.errstate(invalid="ignore", over="ignore"):
        spread = np.ptp(series, axis=1)
    return np.isfinite(spread) & (spread > 0)


def centred(series: Array) -> Array:
    return series - series.mean(axis=-1, keepdims=True, dtype=np.float64)


def unit_rows(series: Array) -> Array:
    """Centred rows of length one, whose inner products are correlations. A flat row becomes NaN."""
    return normalised(centred(series))


def region_means(regions: list[Region]) -> Array:
    return np.stack([region.series.mean(axis=0, dtype=np.float64) for region in regions])


def mean_intra_correlation(rows: Array) -> float:
    """The mean correlation of two different ``rows``, which are centred, from their sum once they are standardised."""
    count = len(rows)
    if count < 2:
        return float("nan")
    with np.errstate(invalid="ignore", divide="ignore"):
        sum_of_all_correlations = np.sum((np.einsum("ij,ij->i", rows, rows) ** -0.5 @ rows) ** 2)
    return float((sum_of_all_correlations - count) / (count * (count - 1)))


def checked_background(background: object, regions: Sequence[Region]) -> tuple[Region, tuple[str, ...]]:
    """A user's background without unusable voxels and without copies of the regions' own, and a note on those."""
    samples = regions[0].series.shape[1]
    if not isinstance(background, Region) or background.series.shape[1] != samples:
        raise DataError(f"background must be one Region(series, coords), with {samples} samples.")
    background = background.subset(usable_voxels(background.series))
    if not len(background.series):
        raise DataError("background has no voxel that is finite and varies. Give other voxels, or leave it out.")
    is_copy = np.zeros(len(background.series), dtype=bool)
    tree = KDTree(background.coords)
    for region in regions:
        nearest = tree.query(region.coords)[1]
        correlation = np.sum(unit_rows(region.series) * unit_rows(background.series[nearest]), axis=1)
        is_copy[nearest[correlation > COPIED_VOXEL_CORRELATION]] = True
    note = agreeing(
        is_copy.sum(), "voxel[s] of the background [belongs|belong] to the regions, and [was|were] left out."
    )
    return background.subset(~is_copy), (note,) if is_copy.any() else ()


def require_distinct_places(regions: list[Region]) -> None:
    """Refuse regions whose voxels share coordinates, since a spatial model needs each voxel's position."""
    for region in regions:
        in_order = region.coords[np.lexsort(region.coords.T)]
        if 1 + np.count_nonzero(np.diff(in_order, axis=0).any(axis=1)) <= len(region.coords) / 2:
            raise DataError(
                f"The voxels of {region.name} share their coordinates. Give each voxel's own position in mm."
            )
