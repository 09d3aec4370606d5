"""Dense CIFTI files. They are read as NIfTI-2, because nibabel's own loader refuses many published atlases."""

import math
from dataclasses import dataclass
from pathlib import Path
from xml.parsers.expat import ExpatError

import nibabel as nib
import numpy as np
from nibabel import cifti2

from bids_fc.core.arrays import Array, indices_by_group
from bids_fc.errors import BidsFcError, DataError
from bids_fc.inputs.formats.images import check_size, reading
from bids_fc.inputs.formats.memory import content_of
from bids_fc.inputs.formats.text import require_files
from bids_fc.limits import MAX_GRID_VOXELS, MAX_TEXT_BYTES, MAX_VERTICES

HEADER_BYTES = 540  # The NIfTI-2 standard fixes this.
# A block of this size stays in the cache until its columns are copied out.
BYTES_AT_ONCE = 2**21


@dataclass(frozen=True, eq=False)
class DenseFile:
    """The header of a file whose ``rows`` are time points or maps, and whose columns are the ``models``."""

    path: Path
    header: nib.Nifti2Header
    rows: cifti2.Axis
    models: cifti2.BrainModelAxis

    @property
    def scaling(self) -> tuple[float, float]:
        slope, intercept = self.header.get_slope_inter()
        return float(slope or 1.0), float(intercept or 0.0)


def _check_declared_sizes(path: Path, header: nib.Nifti2Header) -> None:
    shape = tuple(map(int, header.get_data_shape()))
    if len(shape) != 6 or math.prod(shape[:4]) != 1 or min(shape) < 1:
        raise ValueError(f"its shape is {shape}, which is not that of a dense CIFTI-2 file")
    check_size(path, frame_size=shape[5], volumes=shape[4])
    offset = header.get_data_offset()
    if not HEADER_BYTES < offset <= MAX_TEXT_BYTES:
        raise ValueError(f"its data are said to start at byte {offset}")
    if offset + math.prod(shape) * header.get_data_dtype().itemsize > path.stat().st_size:
        raise EOFError(f"it is too small for the {shape[4]} × {shape[5]} values in its header")


def _axes(header: nib.Nifti2Header) -> tuple[cifti2.Axis, cifti2.BrainModelAxis]:
    described = [ext.get_content() for ext in header.extensions if isinstance(ext, cifti2.Cifti2Extension)]
    if not described:
        raise ValueError("it has no CIFTI-2 description")
    rows, columns = header.get_data_shape()[4:]
    mapping = described[0].get_index_map(1)
    if sum(model.index_count for model in mapping.brain_models) != columns:
        raise ValueError("its columns are not the vertices and voxels that it describes")
    sizes = [model.surface_number_of_vertices or 0 for model in mapping.brain_models]
    if max(sizes) > MAX_VERTICES or (mapping.volume and math.prod(mapping.volume.volume_dimensions) > MAX_GRID_VOXELS):
        raise ValueError(f"it claims a mesh or a volume past the limit of {MAX_VERTICES:,} vertices")
    first, models = described[0].get_axis(0), described[0].get_axis(1)
    if len(first) != rows:
        raise ValueError(f"it describes {len(first)} rows and holds {rows}")
    for structure, count in models.nvertices.items():
        if models.vertex[models.name == structure].max() >= count:
            raise ValueError("it lists a vertex that its mesh does not have")
    if models.volume_mask.any() and np.any(models.voxel.max(axis=0) >= models.volume_shape):
        raise ValueError("it lists a voxel that its volume does not have")
    return first, models


def open_dense(path: Path, kind: type[BidsFcError]) -> DenseFile:
    if image := content_of(path):
        rows, models = map(image.header.get_axis, (0, 1))
        if not isinstance(models, cifti2.BrainModelAxis):
            raise kind(f"{path}: its columns are not vertices and voxels. Give a dense CIFTI image.")
        return DenseFile(path, nib.Nifti2Header(), rows, models)
    require_files(path)
    with reading(path, kind), path.open("rb") as stream:
        block = stream.read(HEADER_BYTES)
        if len(block) < HEADER_BYTES or not nib.Nifti2Header.may_contain_header(block):
            raise ValueError("it has no NIfTI-2 header")
        try:
            _check_declared_sizes(path, nib.Nifti2Header(block, check=False))
            stream.seek(0)
            header = nib.Nifti2Header.from_fileobj(stream, check=False)
            return DenseFile(path, header, *_axes(header))
        except (ExpatError, cifti2.Cifti2HeaderError, KeyError, IndexError, TypeError, AttributeError) as error:
            raise ValueError(f"its CIFTI description cannot be read: {error}") from None


def read_single_map(path: Path) -> Array:
    """The values of a file whose columns are known. Its description, which is slow to parse, is passed over."""
    require_files(path)
    with reading(path, DataError), path.open("rb") as stream:
        header = nib.Nifti2Header(stream.read(HEADER_BYTES).ljust(HEADER_BYTES), check=False)
        _check_declared_sizes(path, header)
        return np.asarray(header.data_from_fileobj(stream)).ravel()


def read_columns(file: DenseFile, columns: Array, kind: type[BidsFcError]) -> Array:
    """The stored values of these ``columns``, as rows × columns. The file is read a block at a time."""
    if image := content_of(file.path):
        return np.asanyarray(image.dataobj).T[columns].T
    rows, total = len(file.rows), len(file.models)
    dtype = file.header.get_data_dtype()
    values = np.empty((len(columns), rows), dtype.newbyteorder("="))
    step = max(BYTES_AT_ONCE // (rows * dtype.itemsize), 1)
    buffer = np.empty((step, rows), dtype)
    starts = range(0, total, step)
    with reading(file.path, kind), file.path.open("rb") as stream:
        stream.seek(file.header.get_data_offset())
        # On disk, each column's values follow one another.
        for start, wanted in zip(starts, indices_by_group(columns // step, len(starts))):
            block = buffer[: total - start]
            if stream.readinto(block.view(np.uint8).data) != block.nbytes:
                raise EOFError(f"it ends before column {start + len(block)} of {total}")
            values[wanted] = block[columns[wanted] - start]
    return values.T
