"""Neighbourhoods and replicates (Achard et al. 2023, sections 2.4.3 and 2.6), on a lattice or on a mesh."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError
from bids_fc.estimators.region import Mesh, Region, centred

# Inferred indices past this show that the spacing was rounding error, not a lattice's.
MAX_LATTICE_INDEX = 1000


@dataclass(frozen=True, eq=False)
class Neighbourhoods:
    """A region's neighbourhoods, and the pairs of them that are replicates.

    Attributes
    ----------
    averaging : sparse array of shape (neighbourhoods, voxels)
        A product with it takes each neighbourhood's mean.
    centres : array of shape (neighbourhoods, 3)
        Lattice indices, or positions in whole mm on a mesh.
    replicates : array of shape (pairs, 2), or None if none were asked for
    clipped : bool
        Whether the neighbourhoods were cut off at the region's border.
    """

    region: Region
    averaging: sparse.csr_array
    centres: Array
    replicates: Array | None
    clipped: bool

    def series(self, which: Array | slice = slice(None)) -> Array:
        return centred(self.averaging[which] @ self.region.series)


@dataclass(frozen=True, eq=False)
class _Candidates:
    """A neighbourhood around every voxel. ``pairs_at(chosen, steps)`` finds the centres that lie this far apart."""

    averaging: sparse.csr_array
    centres: Array
    whole: Array
    pairs_at: Callable[[Array, int], Array]


def lattice_indices(regions: list[Region]) -> list[Array | None]:
    """Each region's own ``ijk``, or indices inferred from a lattice parallel to the axes. None stands for a mesh."""
    spacing = np.full(3, np.inf)
    for region, axis in product((region for region in regions if region.mesh is None), range(3)):
        steps = np.diff(np.unique(region.coords[:, axis].round(4)))
        spacing[axis] = min(spacing[axis], steps.min(initial=np.inf))

    def indices(region: Region) -> Array | None:
        if region.ijk is not None or region.mesh is not None:
            return region.ijk
        ijk = (region.coords - region.coords.min(axis=0)) / spacing
        if not np.allclose(ijk, np.round(ijk), atol=0.02) or ijk.max() > MAX_LATTICE_INDEX:
            raise DataError(f"The voxels of {region.name} are not on a lattice parallel to the axes. Pass their ijk.")
        return np.round(ijk).astype(int)

    return [indices(region) for region in regions]


def _cubes(ijk: Array, radius: int) -> _Candidates:
    centres = ijk[np.lexsort(ijk.T)]
    near = KDTree(centres).sparse_distance_matrix(KDTree(ijk), radius + 0.5, p=np.inf, output_type="ndarray")
    sizes = np.bincount(near["i"])
    axes_with_extent = np.count_nonzero(np.ptp(ijk, axis=0))

    def pairs_at(chosen: Array, steps: int) -> Array:
        places = centres[chosen]
        pairs = KDTree(places).query_pairs(steps + 0.5, p=np.inf, output_type="ndarray")
        apart = np.abs(places[pairs[:, 0]] - places[pairs[:, 1]]).max(axis=1, initial=0)
        return pairs[apart == steps]

    return _Candidates(
        averaging=sparse.csr_array((1 / sizes[near["i"]], (near["i"], near["j"])), shape=(len(ijk), len(ijk))),
        centres=centres,
        whole=sizes == (2 * radius + 1) ** axes_with_extent,
        pairs_at=pairs_at,
    )


def _within(mesh: Mesh, steps: int) -> sparse.csr_array:
    """One where two vertices are at most ``steps`` edges apart."""
    reached = sparse.eye_array(len(mesh.on_border), format="csr")
    for _ in range(steps):
        reached = (reached + reached @ mesh.adjacency).sign()
    return reached


def _rings(mesh: Mesh, coords: Array, radius: int) -> _Candidates:
    rings = _within(mesh, radius)
    # A ring is whole unless a vertex inside its rim has a neighbour outside the region.
    whole = _within(mesh, radius - 1) @ mesh.on_border == 0 if radius else np.ones(len(coords), dtype=bool)

    def pairs_at(chosen: Array, steps: int) -> Array:
        exactly = (_within(mesh, steps) - _within(mesh, steps - 1))[chosen][:, chosen]
        return np.column_stack(sparse.triu(exactly).nonzero()).astype(np.int64)

    return _Candidates(
        averaging=sparse.csr_array(rings / rings.sum(axis=1)[:, None]),
        centres=np.round(coords).astype(int),
        whole=whole,
        pairs_at=pairs_at,
    )


def find_patches(region: Region, ijk: Array | None, radius: int, distance: int | None = None) -> Neighbourhoods:
    """Whole neighbourhoods where the region has them, and replicates of them; else clipped ones.

    Parameters
    ----------
    ijk : array of shape (voxels, 3), or None on a mesh
    radius : int
        Of a cube in voxels, or of a ring in edges.
    distance : int, optional
        Between the nearest voxels of two replicates: in the uniform norm, or in edges.
    """
    found = _cubes(np.asarray(ijk), radius) if region.mesh is None else _rings(region.mesh, region.coords, radius)

    def patches(chosen: Array, clipped: bool) -> Neighbourhoods:
        replicates = None
        if distance is not None:
            pairs = found.pairs_at(chosen, 2 * radius + distance)
            replicates = pairs[np.lexsort(pairs.T[::-1])]
        return Neighbourhoods(region, found.averaging[chosen], found.centres[chosen], replicates, clipped)

    if found.whole.any():
        whole = patches(np.flatnonzero(found.whole), clipped=False)
        if whole.replicates is None or len(whole.replicates):
            return whole
    return patches(np.arange(len(found.whole)), clipped=not found.whole.all())
