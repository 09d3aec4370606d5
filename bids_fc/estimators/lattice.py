"""Neighbourhoods and replicates on the voxel lattice (Achard et al. 2023, sections 2.4.3 and 2.6)."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bids_fc.arrays import Array
from bids_fc.errors import DataError
from bids_fc.estimators.region import Region, centred


@dataclass(frozen=True, eq=False)
class Patches:
    """A region's neighbourhoods in lattice order, and the pairs of them that are replicates."""

    region: Region
    averaging: sparse.csr_array  # neighbourhoods × voxels
    centres: Array
    replicates: Array | None  # pairs × 2
    clipped: bool

    def series(self, which: Array | slice = slice(None)) -> Array:
        return centred(self.averaging[which] @ self.region.series)


def lattice_indices(regions: list[Region]) -> list[Array]:
    """Each region's own ``ijk``, or else indices inferred from coordinates on a lattice parallel to the axes."""
    spacing = np.full(3, np.inf)
    for region, axis in product(regions, range(3)):
        steps = np.diff(np.unique(region.coords[:, axis].round(4)))
        spacing[axis] = min(spacing[axis], steps.min(initial=np.inf))
    indices = []
    for region in regions:
        ijk = (region.coords - region.coords.min(axis=0)) / spacing if region.ijk is None else region.ijk
        if not np.allclose(ijk, np.round(ijk), atol=0.02) or (region.ijk is None and ijk.max() > 1000):
            raise DataError(f"The voxels of {region.name} are not on a lattice parallel to the axes. Pass their ijk.")
        indices.append(np.round(ijk).astype(int))
    return indices


def _pairs_at(centres: Array, distance: int) -> Array:
    pairs = KDTree(centres).query_pairs(distance + 0.5, p=np.inf, output_type="ndarray")
    pairs = pairs[np.abs(centres[pairs[:, 0]] - centres[pairs[:, 1]]).max(axis=1, initial=0) == distance]
    return pairs[np.argsort(pairs[:, 0] * len(centres) + pairs[:, 1])]


def find_patches(region: Region, ijk: Array, radius: int, distance: int | None = None) -> Patches:
    """Whole cubes where the region has them (and, with ``distance``, replicates of them); else clipped ones.

    Replicates are cubes whose nearest voxels lie ``distance`` apart in the uniform norm.
    """
    centres = ijk[np.lexsort(ijk.T)]
    near = KDTree(centres).sparse_distance_matrix(KDTree(ijk), radius + 0.5, p=np.inf, output_type="ndarray")
    sizes = np.bincount(near["i"])
    averaging = sparse.csr_array((1 / sizes[near["i"]], (near["i"], near["j"])), shape=(len(ijk), len(ijk)))
    whole = np.flatnonzero(sizes == (2 * radius + 1) ** np.count_nonzero(np.ptp(ijk, axis=0)))

    def patches(chosen: Array, clipped: bool) -> Patches:
        replicates = None if distance is None else _pairs_at(centres[chosen], 2 * radius + distance)
        return Patches(region, averaging[chosen], centres[chosen], replicates, clipped)

    if len(whole):
        found = patches(whole, False)
        if found.replicates is None or len(found.replicates):
            return found
    return patches(np.arange(len(ijk)), len(whole) < len(ijk))
