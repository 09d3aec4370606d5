"""Measures, and the axes that they lie on. An axis knows which of its places are neighbours, and its file format."""

import gzip
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property

import nibabel as nib
import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from bids_fc.core.arrays import Array
from bids_fc.core.edges import from_pairs
from bids_fc.core.scales import Scale
from bids_fc.group.components import Adjacent, Neighbours, SharedRegion
from bids_fc.outputs.formats import cifti_bytes, columns_bytes
from bids_fc.outputs.matrices import matrix_files
from bids_fc.outputs.sets import OutputSet
from bids_fc.outputs.writing import Files, sidecar_bytes
from bids_fc.types import Json

# A value for each place of an axis, and their description, by ``stat``.
Stats = dict[str, tuple[Array, str]]


class Axis(ABC):
    """What a measure has values for. Its ``name`` heads columns and ends file names, and ``place`` names one."""

    name: str
    place = "row"

    @property
    @abstractmethod
    def labels(self) -> dict[str, Array]:
        """What each place is, as the columns of a table."""

    @property
    def neighbours(self) -> Neighbours | None:
        """None where places do not touch, so that there are no components."""
        return None

    def regions_at(self, places: Array) -> list[str]:
        """The names of the regions that these places lie in or join."""
        return []

    @abstractmethod
    def files(self, outputs: OutputSet, stats: Stats, metadata: Json) -> Files:
        """The ``stats`` in the axis's format. Any sidecar gets the ``metadata``."""


@dataclass(frozen=True, eq=False)
class EdgeAxis(Axis):
    """The pairs of these ``regions``, which lie in these ``networks``. They are written as matrices."""

    regions: tuple[str, ...]
    networks: Array
    name = "edges"
    place = "edge"

    @cached_property
    def labels(self) -> dict[str, Array]:
        names, (first, second) = np.array(self.regions), np.triu_indices(len(self.regions), 1)
        regions = {"region_a": names[first], "region_b": names[second]}
        return regions | {"network_a": self.networks[first], "network_b": self.networks[second]}

    @property
    def neighbours(self) -> Neighbours:
        return SharedRegion(len(self.regions))

    def regions_at(self, places: Array) -> list[str]:
        ends = [side[places] for side in np.triu_indices(len(self.regions), 1)]
        return [self.regions[region] for region in np.unique(ends)]

    def files(self, outputs: OutputSet, stats: Stats, metadata: Json) -> Files:
        files: Files = {}
        for stat, (edges, description) in stats.items():
            matrix = from_pairs(edges.astype(float), len(self.regions))
            files |= matrix_files(outputs, stat, self.regions, matrix, description, metadata)
        return files


@dataclass(frozen=True, eq=False)
class TableAxis(Axis):
    """Regions, pairs of networks or measures of a graph. They are written as the rows of one table."""

    name: str
    columns: dict[str, Array]

    @property
    def labels(self) -> dict[str, Array]:
        return self.columns

    def files(self, outputs: OutputSet, stats: Stats, metadata: Json) -> Files:
        columns = self.columns | {stat: values for stat, (values, _) in stats.items()}
        return {outputs.path(f"{self.name}.tsv"): columns_bytes(columns)}


class MapAxis(Axis):
    """Places in the brain. Each ``stat`` is written as an image with this ``extension``."""

    extension: str

    @abstractmethod
    def image_bytes(self, values: Array, stat: str) -> bytes: ...

    def files(self, outputs: OutputSet, stats: Stats, metadata: Json) -> Files:
        files: Files = {}
        for stat, (values, description) in stats.items():
            files[outputs.path("boldmap.json", stat)] = sidecar_bytes({"Description": description} | metadata)
            files[outputs.path(f"boldmap{self.extension}", stat)] = self.image_bytes(values, stat)
        return files


@dataclass(frozen=True, eq=False)
class VoxelAxis(MapAxis):
    """The voxels of a 3D ``mask``, in C order. They are neighbours where they share a face."""

    mask: Array
    affine: Array
    name = "voxels"
    place = "voxel"
    extension = ".nii.gz"

    @cached_property
    def labels(self) -> dict[str, Array]:
        return dict(zip("xyz", nib.affines.apply_affine(self.affine, np.argwhere(self.mask)).T))

    @cached_property
    def neighbours(self) -> Neighbours:
        voxels = np.argwhere(self.mask)
        first, second = KDTree(voxels).query_pairs(1, output_type="ndarray").T
        return Adjacent(sparse.csr_array((np.ones(len(first)), (first, second)), shape=(len(voxels), len(voxels))))

    def image_bytes(self, values: Array, stat: str) -> bytes:
        volume = np.full(self.mask.shape, np.nan, dtype=np.float32)
        volume[self.mask] = values
        return gzip.compress(nib.Nifti1Image(volume, self.affine).to_bytes(), mtime=0)


@dataclass(frozen=True, eq=False)
class VertexAxis(MapAxis):
    """The columns of a dense CIFTI file, with their ``adjacency`` along the mesh."""

    models: nib.cifti2.BrainModelAxis
    adjacency: sparse.csr_array
    name = "vertices"
    place = "grayordinate"
    extension = ".dscalar.nii"

    @property
    def labels(self) -> dict[str, Array]:
        return {"structure": self.models.name, "vertex": self.models.vertex}

    @property
    def neighbours(self) -> Neighbours:
        return Adjacent(self.adjacency)

    def image_bytes(self, values: Array, stat: str) -> bytes:
        return cifti_bytes(values[None], (nib.cifti2.ScalarAxis([stat]), self.models), "ConnDenseScalar")


@dataclass(frozen=True, eq=False)
class Measure:
    """One quantity in many runs.

    Attributes
    ----------
    name : str
        Its ``stat``, such as "estimate".
    values : array of shape (runs, places of the axis)
        NaN marks what a run lacks.
    se, p : arrays of the same shape, or None where there are none or they were not asked for
    is_working : bool
        Whether the values lie on the working scale of ``scale`` already, such as Fisher's z.
    """

    name: str
    axis: Axis
    scale: Scale
    values: Array
    se: Array | None = None
    p: Array | None = None
    is_working: bool = False

    @property
    def working(self) -> Array:
        """The values on the scale on which they are averaged and modelled."""
        return self.values if self.is_working else self.scale.to_working(self.values)

    def summarised(self, axis: Axis, working: Array) -> "Measure":
        """The same quantity on a coarser axis, from its values there on the working scale."""
        return replace(self, axis=axis, values=working, se=None, p=None, is_working=True)
