"""Atlases on the cortical surface, with or without subcortical voxels: dlabel, dscalar, label.gii and annot files."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel import cifti2

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError
from bids_fc.inputs.atlases.files import AtlasFiles, find_label_table
from bids_fc.inputs.atlases.label_tables import Label
from bids_fc.inputs.atlases.labels import Labels, join_labels, make_labels
from bids_fc.inputs.atlases.surface_labels import StoredLabels, join_hemispheres, named_by, stored_labels
from bids_fc.inputs.formats.annot import read_annot
from bids_fc.inputs.formats.cifti import open_dense, read_columns
from bids_fc.inputs.formats.gifti import data_arrays, require_hemisphere
from bids_fc.inputs.formats.images import NO_GRID, Grid

CORTEX = ("CIFTI_STRUCTURE_CORTEX_LEFT", "CIFTI_STRUCTURE_CORTEX_RIGHT")
PAIRED_STRUCTURES = (
    "thalamus",
    "caudate",
    "putamen",
    "pallidum",
    "accumbens",
    "hippocampus",
    "amygdala",
    "diencephalon_ventral",
)
# The names of regions, by CIFTI's names of their structures.
SUBCORTICAL_STRUCTURES = {
    **{f"{name.upper()}_{side}": f"{side[0]}_{name}" for side in ("LEFT", "RIGHT") for name in PAIRED_STRUCTURES},
    "BRAIN_STEM": "brainstem",
    "CEREBELLUM_LEFT": "L_cerebellum",
    "CEREBELLUM_RIGHT": "R_cerebellum",
    "CEREBELLUM": "cerebellum",
}


@dataclass(frozen=True, eq=False)
class SurfaceAtlas:
    """An atlas on the cortex, with any subcortical voxels. Regions are counted from 1, and 0 is none.

    Attributes
    ----------
    cortex : two arrays of shape (vertices,)
        The region of every vertex of the left and the right mesh. One is empty if the atlas lacks that hemisphere.
    subcortex : array of the shape of ``grid``
    """

    labels: Labels
    cortex: tuple[Array, ...]
    subcortex: Array
    grid: Grid

    @property
    def sizes(self) -> Array:
        everywhere = np.concatenate([*self.cortex, self.subcortex.ravel()])
        return np.bincount(everywhere, minlength=len(self.labels) + 1)[1:]


NO_ATLAS = SurfaceAtlas(Labels((), (), ()), (np.zeros(0, np.int16),) * 2, np.zeros((1, 1, 1), np.int16), NO_GRID)


def _read_hemisphere(path: Path, side: int) -> StoredLabels:
    if path.suffix == ".annot":
        return stored_labels(path, *read_annot(path), zero_can_be_region=True)
    first, *others = data_arrays(path)
    if others or first.values.size != len(first.values):
        raise DataError(f"{path}: it holds several maps. An atlas needs one whole number for each vertex.")
    require_hemisphere(path, first, side)
    return stored_labels(path, first.values.ravel(), first.labels, zero_can_be_region=True)


def _labels(image: Path, rows: dict[int, Label]) -> Labels:
    if not rows:
        raise DataError(f"{image}: it has no region apart from the medial wall. Give an atlas in its place.")
    return join_labels(image, set(rows), image, rows)


def _from_hemispheres(files: AtlasFiles) -> SurfaceAtlas:
    left, right = (_read_hemisphere(path, side) for side, path in enumerate(files.images))
    left, right = join_hemispheres(left, right, tables=(files.table, find_label_table(right.path)))
    labels = _labels(left.path, left.rows | right.rows)
    return SurfaceAtlas(
        labels, (labels.places(left.numbers), labels.places(right.numbers)), NO_ATLAS.subcortex, NO_GRID
    )


def _from_cifti(files: AtlasFiles) -> SurfaceAtlas:
    file = open_dense(files.images[0], DataError)
    if not isinstance(file.rows, cifti2.LabelAxis | cifti2.ScalarAxis) or len(file.rows) != 1:
        raise DataError(
            f"{file.path}: an atlas needs exactly one map of labels. Take one out with wb_command -cifti-merge."
        )
    described = file.rows.label[0] if isinstance(file.rows, cifti2.LabelAxis) else {}
    names = {number: name for number, (name, _) in described.items()}
    slope, intercept = file.scaling
    values = read_columns(file, np.arange(len(file.models)), DataError)[0] * slope + intercept
    stored = named_by(stored_labels(file.path, values, names, zero_can_be_region=False), files.table)
    labels = _labels(file.path, stored.rows)
    places, models = labels.places(stored.numbers), file.models

    cortex = []
    for structure in CORTEX:
        vertices = (models.name == structure) & models.surface_mask
        cortex.append(np.zeros(models.nvertices.get(structure, 0), np.int16))
        cortex[-1][models.vertex[vertices]] = places[vertices]
    if not models.volume_mask.any():
        return SurfaceAtlas(labels, tuple(cortex), NO_ATLAS.subcortex, NO_GRID)
    subcortex = np.zeros(models.volume_shape, np.int16)
    subcortex[tuple(models.voxel[models.volume_mask].T)] = places[models.volume_mask]
    return SurfaceAtlas(labels, tuple(cortex), subcortex, Grid(models.volume_shape, models.affine))


def structures_atlas(run: Path, models: cifti2.BrainModelAxis) -> SurfaceAtlas:
    """A region for each structure of which a CIFTI run has voxels, numbered as in ``SUBCORTICAL_STRUCTURES``."""
    if not models.volume_mask.any():
        raise DataError(f"{run}: it has no subcortical voxels, so it cannot have the atlas Subcortex. Leave that out.")
    numbers, rows = np.zeros(models.volume_shape, np.int16), {}
    for number, (structure, name) in enumerate(SUBCORTICAL_STRUCTURES.items(), start=1):
        voxels = (models.name == f"CIFTI_STRUCTURE_{structure}") & models.volume_mask
        if voxels.any():
            numbers[tuple(models.voxel[voxels].T)] = number
            rows[number] = Label(name, "Cerebellum" if "CEREBELLUM" in structure else "Subcortex")
    labels = make_labels(rows)
    return SurfaceAtlas(labels, NO_ATLAS.cortex, labels.places(numbers), Grid(models.volume_shape, models.affine))


def load_surface_atlas(files: AtlasFiles) -> SurfaceAtlas:
    if not files.images:
        return NO_ATLAS
    return _from_cifti(files) if len(files.images) == 1 else _from_hemispheres(files)
