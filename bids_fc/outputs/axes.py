"""Measures, and the axes that they lie on. An axis knows which of its places are neighbours, and its file format."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import nibabel as nib
import numpy as np
from isal import igzip
from scipy import sparse

from bids_fc.core.arrays import Array
from bids_fc.core.edges import from_pairs
from bids_fc.core.scales import Scale
from bids_fc.group.components import Adjacent, Neighbours, SharedRegion
from bids_fc.inputs.anatomy import faces_shared
from bids_fc.inputs.atlases.surface_atlases import CORTEX
from bids_fc.outputs.formats import cifti_image, columns_bytes
from bids_fc.outputs.matrices import matrix_files
from bids_fc.outputs.sets import OutputSet
from bids_fc.outputs.writing import Files, sidecar_bytes
from bids_fc.types import Json

# A value for each place of an axis, and their description, by ``stat``.
Stats = dict[str, tuple[Array, str]]
Image = nib.Nifti1Image | nib.Cifti2Image | nib.GiftiImage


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
    def images(self, values: Array, stat: str) -> tuple[Image, ...]:
        """One image, or one for each hemisphere. What lies outside the axis is NaN."""

    def files(self, outputs: OutputSet, stats: Stats, metadata: Json) -> Files:
        files: Files = {}
        for stat, (values, description) in stats.items():
            images = self.images(values, stat)
            names = [outputs] if len(images) == 1 else map(outputs.of_hemisphere, "LR")
            for named, image in zip(names, images):
                content = image.to_bytes()
                if self.extension.endswith(".gz"):
                    content = bytes(igzip.compress(content, compresslevel=1, mtime=0))
                files[named.path(f"boldmap{self.extension}", stat)] = content
            files[outputs.path("boldmap.json", stat)] = sidecar_bytes({"Description": description} | metadata)
        return files


@dataclass(frozen=True, eq=False)
class VoxelAxis(MapAxis):
    """The voxels of a 3D ``mask``, in C order. They are neighbours where they share a face.

    Images are stored in the ``orientation`` that is given, as nibabel describes one, and get NIfTI's ``space_code``.
    """

    mask: Array
    affine: Array
    orientation: Array | None = None
    space_code: int = 2
    name = "voxels"
    place = "voxel"
    extension = ".nii.gz"

    @cached_property
    def labels(self) -> dict[str, Array]:
        return dict(zip("xyz", nib.affines.apply_affine(self.affine, np.argwhere(self.mask)).T))

    @cached_property
    def neighbours(self) -> Neighbours:
        voxels = np.argwhere(self.mask)
        first, second = faces_shared(voxels)
        return Adjacent(sparse.csr_array((np.ones(len(first)), (first, second)), shape=(len(voxels), len(voxels))))

    def images(self, values: Array, stat: str) -> tuple[Image, ...]:
        volume = np.full(self.mask.shape, np.nan, dtype=np.float32)
        volume[self.mask] = values
        image = nib.Nifti1Image(volume, self.affine)
        if self.orientation is not None:
            turn = nib.orientations.ornt_transform(nib.io_orientation(self.affine), self.orientation)
            image = image.as_reoriented(turn)
        image.set_sform(image.affine, self.space_code)
        image.set_qform(image.affine, self.space_code)
        image.header.set_xyzt_units("mm")
        return (image,)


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

    def images(self, values: Array, stat: str) -> tuple[Image, ...]:
        return (cifti_image(values[None], (nib.cifti2.ScalarAxis([stat]), self.models), "ConnDenseScalar"),)


class HemispheresAxis(VertexAxis):
    """All vertices of the left mesh and then of the right, which are written as two GIFTI files."""

    place = "vertex"
    extension = ".func.gii"

    def images(self, values: Array, stat: str) -> tuple[Image, ...]:
        halves = np.split(values.astype(np.float32), [self.models.nvertices[CORTEX[0]]])
        return tuple(
            nib.GiftiImage(
                meta=nib.gifti.GiftiMetaData(AnatomicalStructurePrimary=structure),
                darrays=[nib.gifti.GiftiDataArray(half, meta={"Name": stat})],
            )
            for structure, half in zip(("CortexLeft", "CortexRight"), halves)
        )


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
    site_scales : array of shape (sites, places or 1), optional
        If the values are harmonised, what each site's residuals were divided by.
    """

    name: str
    axis: Axis
    scale: Scale
    values: Array
    se: Array | None = None
    p: Array | None = None
    is_working: bool = False
    site_scales: Array | None = None

    @property
    def mean_site_scales(self) -> Array | None:
        """The ``site_scales`` of what is computed from many of its places."""
        return None if self.site_scales is None else self.site_scales.mean(axis=1, keepdims=True)

    @property
    def working(self) -> Array:
        """The values on the scale on which they are averaged and modelled."""
        return self.values if self.is_working else self.scale.to_working(self.values)

    def summarised(self, axis: Axis, working: Array) -> "Measure":
        """The same quantity on a coarser axis, from its values there on the working scale."""
        return Measure(self.name, axis, self.scale, working, is_working=True, site_scales=self.mean_site_scales)
