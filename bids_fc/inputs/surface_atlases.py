"""Atlases on the cortical surface, with or without subcortical voxels: dlabel, label.gii and annot files."""

import struct
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel import cifti2

from bids_fc.arrays import Array
from bids_fc.errors import DataError
from bids_fc.inputs.atlas_files import AtlasFiles
from bids_fc.inputs.cifti_files import open_dense, read_columns
from bids_fc.inputs.gifti_files import data_arrays, require_hemisphere
from bids_fc.inputs.images import Grid, reading
from bids_fc.inputs.label_tables import Label, label_named, read_labels
from bids_fc.inputs.labels import MEDIAL_WALL, Labels, join_labels, whole_labels
from bids_fc.inputs.text import require_files
from bids_fc.limits import MAX_VERTICES

CORTEX = ("CIFTI_STRUCTURE_CORTEX_LEFT", "CIFTI_STRUCTURE_CORTEX_RIGHT")
MAX_COLOUR_TABLE = 100_000
Hemisphere = tuple[Array, dict[int, str]]  # each vertex's label, and the labels' names


@dataclass(frozen=True, eq=False)
class SurfaceAtlas:
    """Regions are counted from 1, and 0 is none.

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


NO_GRID = Grid((1, 1, 1), np.eye(4))
NO_ATLAS = SurfaceAtlas(Labels((), (), ()), (np.zeros(0, np.int16),) * 2, np.zeros((1, 1, 1), np.int16), NO_GRID)


def _read_annot(path: Path) -> Hemisphere:
    require_files(path)
    with reading(path, DataError), path.open("rb") as stream:
        try:
            (vertices,) = struct.unpack(">i", stream.read(4))
            if not 0 < vertices <= min(MAX_VERTICES, path.stat().st_size // 8):
                raise ValueError(f"it claims {vertices} vertices")
            stream.seek(4 + 8 * vertices)
            _, entries, largest = struct.unpack(">3i", stream.read(12))
            if (entries if entries > 0 else largest) > MAX_COLOUR_TABLE:
                raise ValueError("it claims an enormous colour table")
            values, _, names = nib.freesurfer.read_annot(path)
        except Exception as error:
            # nibabel raises a bare Exception for a missing colour table.
            raise ValueError(str(error)) from None
    return np.maximum(values, 0), {index: bytes(name).decode(errors="replace") for index, name in enumerate(names)}


def _read_label_gifti(path: Path, side: int) -> Hemisphere:
    first, *others = data_arrays(path)
    if others or first.values.size != len(first.values):
        raise DataError(f"{path}: it holds several maps. An atlas needs one whole number for each vertex.")
    require_hemisphere(path, first, side)
    return first.values.ravel(), first.labels


def _without_walls(path: Path, values: Array, names: dict[int, str]) -> Array:
    """The labels as integers, with zero for the medial wall and for what has none."""
    labels = np.zeros(len(values), dtype=np.int32)
    labels[values > 0] = whole_labels(path, values[values > 0])
    walls = [index for index, name in names.items() if MEDIAL_WALL.fullmatch(name)]
    return np.where(np.isin(labels, walls), 0, labels)


def _named(files: AtlasFiles, present: set[int], names: dict[int, str]) -> Labels:
    """The file's own names come first. A table beside it adds the networks, and any names that are missing."""
    table = read_labels(files.table) if files.table else {}
    rows = {}
    for index in present:
        listed = table.get(index, Label("", None))
        name = " ".join(names.get(index, "").split()) or listed.name
        rows[index] = label_named(name, listed.network or "")
    return join_labels(files.images[0], present, files.images[0], rows)


def _from_hemispheres(files: AtlasFiles) -> SurfaceAtlas:
    values, names = [], []
    for side, path in enumerate(files.images):
        stored, own = _read_annot(path) if path.suffix == ".annot" else _read_label_gifti(path, side)
        values.append(_without_walls(path, stored, own))
        names.append({int(index): own.get(index, "") for index in np.unique(values[-1]) if index})

    left, right = names
    if left.keys() & right.keys():
        # Both hemispheres count from 1, and each has regions of its own. So the right is numbered on from the left.
        offset = max(left)
        values[1] = np.where(values[1] > 0, values[1] + offset, 0)
        right = {index + offset: name for index, name in right.items()}
    twice = (set(left.values()) & set(right.values())) - {""}
    named = {index: f"L_{name}" if twice else name for index, name in left.items() if name}
    named |= {index: f"R_{name}" if twice else name for index, name in right.items() if name}
    labels = _named(files, {*left, *right}, named)
    return SurfaceAtlas(labels, tuple(map(labels.places, values)), NO_ATLAS.subcortex, NO_GRID)


def _from_dlabel(files: AtlasFiles) -> SurfaceAtlas:
    file = open_dense(files.images[0], DataError)
    if not isinstance(file.rows, cifti2.LabelAxis) or len(file.rows) != 1:
        raise DataError(
            f"{file.path}: an atlas needs exactly one map of labels. Take one out with wb_command -cifti-merge."
        )
    names = {index: entry[0] for index, entry in file.rows.label[0].items()}
    slope, intercept = file.scaling
    stored = read_columns(file, np.arange(len(file.models)), DataError)[0] * slope + intercept
    values = _without_walls(file.path, stored, names)
    labels = _named(files, set(np.unique(values).tolist()) - {0}, names)
    places, models = labels.places(values), file.models

    cortex = []
    for structure in CORTEX:
        own = (models.name == structure) & models.surface_mask
        cortex.append(np.zeros(models.nvertices.get(structure, 0), np.int16))
        cortex[-1][models.vertex[own]] = places[own]
    if not models.volume_mask.any():
        return SurfaceAtlas(labels, tuple(cortex), NO_ATLAS.subcortex, NO_GRID)
    subcortex = np.zeros(models.volume_shape, np.int16)
    subcortex[tuple(models.voxel[models.volume_mask].T)] = places[models.volume_mask]
    return SurfaceAtlas(labels, tuple(cortex), subcortex, Grid(models.volume_shape, models.affine))


def load_surface_atlas(files: AtlasFiles) -> SurfaceAtlas:
    if not files.images:
        return NO_ATLAS
    return _from_dlabel(files) if len(files.images) == 1 else _from_hemispheres(files)
