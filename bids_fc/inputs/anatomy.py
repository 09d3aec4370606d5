"""Where the voxels or vertices of a seed map lie, which regions they belong to, and how they are smoothed."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from operator import matmul

import numpy as np
from nibabel.affines import voxel_sizes
from nibabel.cifti2 import BrainModelAxis
from scipy import sparse
from scipy.spatial import KDTree

from bids_fc.core.arrays import Array
from bids_fc.inputs.atlases.surface_atlases import CORTEX
from bids_fc.inputs.formats.images import Grid
from bids_fc.inputs.surfaces.meshes import Surface
from bids_fc.signals.smoothing import VolumeKernel, mesh_kernel, volume_kernel

# It takes and gives an array of targets × volumes.
Smoother = Callable[[Array], Array]
# Some of the targets, and the kernel that smooths them among themselves.
Piece = tuple[Array, VolumeKernel | sparse.csr_array]


def _smooth_pieces(pieces: Sequence[Piece], values: Array) -> Array:
    smoothed = np.zeros_like(values)
    for targets, kernel in pieces:
        smoothed[targets] = kernel @ values[targets]
    return smoothed


def faces_shared(voxels: Array) -> tuple[Array, Array]:
    """The two sides of each pair of ``voxels`` (voxels × 3 indices) that share a face."""
    first, second = KDTree(voxels).query_pairs(1, output_type="ndarray").T
    return first, second


@dataclass(frozen=True, eq=False, kw_only=True)
class Anatomy(ABC):
    """The places of a run that get a value in its maps. Those are called its targets.

    Attributes
    ----------
    columns : array of shape (targets,)
        Where each lies in a volume, as the reader's ``read`` counts, in rising order.
    places : array with an entry for every column of a volume
        Its region among the ``names``, counted from 1, or else 0.
    shade : array of uint8 of the same shape, or None
        The brightness of the mean image, once the run has been read.
    """

    columns: Array
    places: Array
    names: tuple[str, ...]
    shade: Array | None = None

    def in_regions(self, names: Sequence[str]) -> Array:
        """A mask of the targets that lie in one of these regions."""
        is_named = np.r_[False, np.isin(self.names, names)]
        return np.asarray(is_named[self.places[self.columns]])

    def on_all_columns(self, values: Array, elsewhere: float = np.nan) -> Array:
        """The targets' ``values``, spread over a whole volume."""
        spread = np.full(len(self.places), elsewhere, dtype=values.dtype)
        spread[self.columns] = values
        return spread

    @abstractmethod
    def smoother(self, fwhm: float) -> Smoother:
        """``fwhm`` is in mm."""

    @property
    @abstractmethod
    def positions(self) -> Array:
        """Targets × 3 in mm, with NaN for vertices without a template's mesh."""


@dataclass(frozen=True, eq=False, kw_only=True)
class VolumeAnatomy(Anatomy):
    """``grid`` is in RAS order. ``orientation`` and ``space_code`` are those of the run's file, which its maps keep."""

    grid: Grid
    orientation: Array
    space_code: int

    @cached_property
    def mask(self) -> Array:
        return self.on_all_columns(np.ones(len(self.columns), dtype=bool), elsewhere=False).reshape(self.grid.shape)

    @cached_property
    def positions(self) -> Array:
        return self.grid.in_mm(np.argwhere(self.mask))

    def smoother(self, fwhm: float) -> Smoother:
        return partial(matmul, volume_kernel(self.mask, voxel_sizes(self.grid.affine), fwhm))


@dataclass(frozen=True, eq=False, kw_only=True)
class SurfaceAnatomy(Anatomy):
    """Every column of the ``models`` is a target.

    Attributes
    ----------
    surfaces : tuple of Surface
        The left and the right mesh, or none. They are a template's wherever one is known.
    in_template : bool
        Whether they are, so that their coordinates mean the same in every subject.
    own_surfaces : tuple of Surface
        The subject's own, along which the maps are smoothed, if there are any.
    """

    models: BrainModelAxis
    surfaces: tuple[Surface, ...]
    is_cifti: bool
    in_template: bool
    own_surfaces: tuple[Surface, ...] = ()

    @cached_property
    def hemispheres(self) -> list[tuple[Array, Array, Surface]]:
        """For each mesh, the targets on it and their vertices."""
        on_sides = [np.flatnonzero((self.models.name == name) & (self.models.vertex >= 0)) for name in CORTEX]
        return [(targets, self.models.vertex[targets], mesh) for targets, mesh in zip(on_sides, self.surfaces)]

    @cached_property
    def voxel_targets(self) -> Array:
        return np.flatnonzero(self.models.vertex < 0)

    @property
    def grid(self) -> Grid:
        """That of the voxels, if there are any."""
        return Grid(self.models.volume_shape, self.models.affine)

    @cached_property
    def positions(self) -> Array:
        coords = np.full((len(self.models), 3), np.nan)
        for targets, vertices, mesh in self.hemispheres if self.in_template else ():
            coords[targets] = mesh.coords[vertices]
        if len(self.voxel_targets):
            coords[self.voxel_targets] = self.grid.in_mm(self.models.voxel[self.voxel_targets])
        return coords

    def adjacency(self) -> sparse.csr_array:
        """An entry for the vertices that share an edge, and for the voxels that share a face."""
        voxels = self.voxel_targets
        pairs = [voxels[np.array(faces_shared(self.models.voxel[voxels]))]]
        for targets, vertices, mesh in self.hemispheres:
            pairs.append(targets[np.array(mesh.adjacency()[vertices][:, vertices].nonzero())])
        first, second = np.hstack(pairs)
        return sparse.csr_array((np.ones(len(first)), (first, second)), shape=(len(self.models),) * 2)

    def smoother(self, fwhm: float) -> Smoother:
        """Each hemisphere and each subcortical structure is smoothed by itself, as in Connectome Workbench."""
        pieces: list[Piece] = []
        for (targets, vertices, _), mesh in zip(self.hemispheres, self.own_surfaces or self.surfaces):
            kernel = mesh_kernel(mesh.coords, mesh.adjacency(), mesh.vertex_areas(), fwhm)
            pieces.append((targets, kernel[vertices][:, vertices]))
        structures = self.models.name[self.voxel_targets]
        for structure in np.unique(structures):
            targets = self.voxel_targets[structures == structure]
            mask = np.zeros(self.grid.shape, dtype=bool)
            mask[tuple(self.models.voxel[targets].T)] = True
            in_c_order = targets[np.lexsort(self.models.voxel[targets].T[::-1])]
            pieces.append((in_c_order, volume_kernel(mask, voxel_sizes(self.grid.affine), fwhm)))
        return partial(_smooth_pieces, pieces)
