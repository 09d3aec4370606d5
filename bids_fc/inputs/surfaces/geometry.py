"""Where the vertices and voxels of a surface run lie, and which of them make up each region."""

import zlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from nibabel.cifti2 import BrainModelAxis, ParcelsAxis
from scipy import sparse
from scipy.spatial import KDTree

from bids_fc.core.arrays import Array, indices_by_group
from bids_fc.estimators.region import Mesh
from bids_fc.inputs.atlases.labels import Labels
from bids_fc.inputs.atlases.surface_atlases import CORTEX, SurfaceAtlas
from bids_fc.inputs.formats.images import Grid, nearest_voxels
from bids_fc.inputs.reader import Members
from bids_fc.inputs.surfaces import meshes
from bids_fc.inputs.surfaces.meshes import Surface


@dataclass(frozen=True, eq=False)
class SurfaceHeader:
    """A surface run's header. ``models`` says which vertex or voxel each column is, and ``tr`` is in seconds."""

    models: BrainModelAxis
    volumes: int
    tr: float | None

    @property
    def vertices(self) -> tuple[int, ...]:
        """The size of the left and the right mesh; zero for a hemisphere that the run lacks."""
        return tuple(self.models.nvertices.get(structure, 0) for structure in CORTEX)

    @property
    def fingerprint(self) -> str:
        """A text that two runs share only if they have the same columns in the same order."""
        affine = np.zeros(0) if self.models.affine is None else self.models.affine.round(2) + 0.0
        checksum = zlib.crc32(self.models.vertex.tobytes() + self.models.voxel.tobytes() + affine.tobytes())
        return f"{len(self.models):,} vertices and voxels (checksum {checksum:08x})"

    @cached_property
    def cortex(self) -> list[Array]:
        """The columns of the left and of the right hemisphere."""
        return [np.flatnonzero((self.models.name == name) & (self.models.vertex >= 0)) for name in CORTEX]


@dataclass(frozen=True, eq=False)
class Placement:
    """Where a run's columns lie, and whose they are.

    Attributes
    ----------
    places : array of shape (columns,)
        Each one's region, counted from 1.
    coords : array of shape (columns, 3)
        In mm on the mesh that distances are measured along, or NaN for vertices without one.
    standard_coords : array of shape (columns, 3)
        The same in the coordinates that seeds and centres are given in.
    full_sizes : array of shape (regions,)
    surfaces : tuple of Surface
        Left and right, or none.
    """

    header: SurfaceHeader
    labels: Labels
    places: Array
    coords: Array
    standard_coords: Array
    full_sizes: Array
    surfaces: tuple[Surface, ...]
    notes: tuple[str, ...]

    @cached_property
    def columns(self) -> list[Array]:
        """The columns of each region."""
        return indices_by_group(self.places, len(self.labels) + 1)[1:]


def atlas_places(atlas: SurfaceAtlas, header: SurfaceHeader) -> Array:
    """Each column's region, by structure and vertex, or by the voxel's position in mm."""
    models = header.models
    places = np.zeros(len(models), dtype=np.int16)
    for side, by_vertex in enumerate(atlas.cortex):
        if len(by_vertex):
            places[header.cortex[side]] = by_vertex[models.vertex[header.cortex[side]]]
    voxels = np.flatnonzero(models.vertex < 0)
    if len(voxels):
        found, inside = nearest_voxels(models.voxel[voxels].T, Grid(models.volume_shape, models.affine), atlas.grid)
        places[voxels[inside]] = atlas.subcortex[tuple(found[:, inside])]
    return places


def column_positions(header: SurfaceHeader, surfaces: tuple[Surface, ...]) -> Array:
    models = header.models
    coords = np.full((len(models), 3), np.nan)
    for side, surface in enumerate(surfaces):
        coords[header.cortex[side]] = surface.coords[models.vertex[header.cortex[side]]]
    if (is_voxel := models.vertex < 0).any():
        coords[is_voxel] = Grid(models.volume_shape, models.affine).in_mm(models.voxel[is_voxel])
    return coords


def _region_mesh(header: SurfaceHeader, columns: Array, adjacencies: list[sparse.csr_array]) -> tuple[Array, Mesh]:
    """The region's columns, left cortex first and voxels last, and which of them are neighbours."""
    models = header.models
    ordered, blocks, on_border = [], [], []
    for structure, adjacency in zip(CORTEX, adjacencies):
        on_cortex = columns[(models.name[columns] == structure) & (models.vertex[columns] >= 0)]
        rows = adjacency[models.vertex[on_cortex]]
        inside = rows[:, models.vertex[on_cortex]]
        ordered.append(on_cortex)
        blocks.append(inside)
        on_border.append(rows.sum(axis=1) > inside.sum(axis=1))
    voxels = columns[models.vertex[columns] < 0]
    if len(voxels):
        tree = KDTree(models.voxel[voxels])
        touching = sparse.csr_array(tree.sparse_distance_matrix(tree, 1.5, p=np.inf)).sign()
        ordered.append(voxels)
        blocks.append(touching)
        on_border.append(touching.sum(axis=1) < 26)
    return np.concatenate(ordered), Mesh(sparse.csr_array(sparse.block_diag(blocks)), np.concatenate(on_border))


def region_members(placed: Placement, region: int, adjacencies: list[sparse.csr_array]) -> Members:
    models = placed.header.models
    columns = placed.columns[region]
    full_size = float(placed.full_sizes[region])
    if np.all(models.vertex[columns] < 0):
        return Members(columns, placed.coords[columns], full_size, ijk=models.voxel[columns])
    if not adjacencies:
        return Members(columns, np.zeros((len(columns), 3)), full_size)
    columns, mesh = _region_mesh(placed.header, columns, adjacencies)
    return Members(columns, meshes.unfolded(placed.coords[columns], mesh.adjacency), full_size, mesh=mesh)


def parcels_axis(placed: Placement) -> ParcelsAxis:
    models = placed.header.models
    voxels, vertices = [], []
    for columns in placed.columns:
        on_cortex = columns[models.vertex[columns] >= 0]
        voxels.append(models.voxel[columns[models.vertex[columns] < 0]])
        names = models.name[on_cortex]
        vertices.append({name: models.vertex[on_cortex[names == name]] for name in sorted(set(names.tolist()))})
    return ParcelsAxis(placed.labels.names, voxels, vertices, models.affine, models.volume_shape, models.nvertices)
