"""Preprocessed runs as GIFTI, with one file for each hemisphere."""

from pathlib import Path

import numpy as np
from nibabel.cifti2 import BrainModelAxis

from bids_fc.core.arrays import Array
from bids_fc.errors import RunError
from bids_fc.inputs.atlases.files import hemisphere_pair
from bids_fc.inputs.atlases.surface_atlases import CORTEX
from bids_fc.inputs.bids.names import parse_name
from bids_fc.inputs.formats.gifti import data_arrays, require_hemisphere
from bids_fc.inputs.formats.images import check_size
from bids_fc.inputs.reader import Frames, RunFiles
from bids_fc.inputs.settings import PREPROCESSED
from bids_fc.inputs.surfaces.geometry import SurfaceHeader
from bids_fc.inputs.surfaces.reader import SurfaceReader


def _shape(path: Path, side: int) -> tuple[int, int]:
    """The numbers of vertices and volumes. A file has an array for each volume, or one of vertices × volumes."""
    first = next(data_arrays(path, RunError))
    require_hemisphere(path, first, side)
    vertices = len(first.values)
    volumes = first.declared * (first.values.size // vertices)
    check_size(path, vertices, volumes)
    return vertices, volumes


def _read_hemisphere(path: Path, side: int, vertices: Array) -> Array:
    count, volumes = _shape(path, side)
    values = np.empty((volumes, len(vertices)), np.float32)
    row = 0
    for array in data_arrays(path, RunError):
        if array.values.size * array.declared != count * volumes or len(array.values) != count:
            raise RunError(f"{path}: its volumes differ in their number of vertices. Preprocess it again.")
        block = array.values.reshape(count, -1)[vertices].T
        values[row : row + len(block)] = block
        row += len(block)
    return values


class GiftiReader(SurfaceReader):
    title = "GIFTI runs"
    rank = 2

    def is_run(self, path: Path) -> bool:
        entities, suffix, extension = parse_name(path.name)
        is_wanted = entities.get("desc", PREPROCESSED) == self.desc
        return suffix == "bold" and extension == ".func.gii" and "hemi" in entities and is_wanted

    def data_files(self, version: Path) -> tuple[Path, ...]:
        return hemisphere_pair(version)

    def open(self, data: tuple[Path, ...]) -> SurfaceHeader:
        (left, volumes), (right, right_volumes) = (_shape(path, side) for side, path in enumerate(data))
        if volumes != right_volumes:
            raise RunError(
                f"{data[0]}: it has {volumes} volumes, and {data[1].name} has {right_volumes}. "
                "Preprocess the run again."
            )
        halves = [BrainModelAxis.from_surface(np.arange(n), n, name) for n, name in zip((left, right), CORTEX)]
        return SurfaceHeader(models=halves[0] + halves[1], volumes=volumes, tr=None)

    def read(self, files: RunFiles, columns: Array) -> Frames:
        header = self.open(files.data)
        values = np.empty((header.volumes, len(columns)), np.float32)
        on_right = columns >= header.vertices[0]
        for side, path in enumerate(files.data):
            on_side = on_right == side
            values[:, on_side] = _read_hemisphere(path, side, header.models.vertex[columns[on_side]])
        return Frames(values, views=self.views(files))


READER = GiftiReader
