"""NIfTI images, always in the voxel order closest to RAS, so that a file's orientation changes no result."""

import gzip
import logging
import math
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib

from bids_fc.arrays import Array
from bids_fc.dataset.text import require_files
from bids_fc.errors import BidsFcError, DataError, RunError
from bids_fc.limits import MAX_GRID_VOXELS, MAX_RUN_VALUES, MAX_VOLUMES

UNREADABLE: tuple[Any, ...] = (
    *(OSError, EOFError, ValueError, zlib.error, isal_zlib.error, gzip.BadGzipFile),
    *(nib.filebasedimages.ImageFileError, nib.spatialimages.HeaderDataError),
)
# Deflate cannot compress further than this.
MAX_COMPRESSION = 1040


@dataclass(frozen=True, eq=False)
class Grid:
    shape: tuple[int, ...]
    affine: Array

    def same_as(self, other: "Grid") -> bool:
        return self.shape == other.shape and np.allclose(self.affine, other.affine, atol=1e-3)


@contextmanager
def _reading(path: Path, kind: type[BidsFcError]) -> Iterator[None]:
    try:
        yield
    except BidsFcError:
        raise
    except UNREADABLE as error:
        cause = " ".join(str(error).split())
        raise kind(f"{path}: the image is truncated or damaged ({cause}). Copy or download it again.") from None


def open_image(path: Path, kind: type[BidsFcError] = DataError) -> Any:
    """Read the header alone, and refuse one that claims more than the limits or the file can hold."""
    require_files(path)
    logging.getLogger("nibabel.global").setLevel(logging.ERROR)
    with _reading(path, kind):
        image: Any = nib.load(path)
    if not isinstance(image, nib.Nifti1Image) or len(image.shape) < 3 or image.get_data_dtype().kind not in "iuf":
        raise kind(f"{path}: not a NIfTI volume of real numbers. Convert it to .nii or .nii.gz.")
    shape = tuple(map(int, image.shape))
    if (
        math.prod(shape[:3]) > MAX_GRID_VOXELS
        or math.prod(shape[3:]) > MAX_VOLUMES
        or math.prod(shape) > MAX_RUN_VALUES
    ):
        raise DataError(
            f"{path}: the header claims a shape of {shape}, past the limits of {MAX_GRID_VOXELS:,} voxels, "
            f"{MAX_VOLUMES:,} volumes or {MAX_RUN_VALUES:,} values. If the header is right, "
            "resample or split the image."
        )
    room = path.stat().st_size * (MAX_COMPRESSION if path.suffix == ".gz" else 1)
    if min(shape) < 1 or math.prod(shape) * image.get_data_dtype().itemsize > room:
        raise kind(f"{path}: the file is too small for the shape {shape} in its header. Copy or download it again.")
    if not np.isfinite(image.affine).all() or abs(np.linalg.det(image.affine)) < 1e-18:
        raise kind(f"{path}: the header's affine is not invertible. Repair the qform and sform.")
    return image


def canonical_grid(image: Any) -> Grid:
    orientation = nib.io_orientation(image.affine)
    affine = image.affine @ nib.orientations.inv_ornt_aff(orientation, image.shape[:3])
    return Grid(tuple(int(image.shape[axis]) for axis in np.argsort(orientation[:, 0])), affine)


def read_volume(path: Path, what: str) -> tuple[Array, Grid]:
    image = open_image(path)
    if math.prod(image.shape[3:]) != 1:
        raise DataError(
            f"{path}: the {what} is 4D, with {math.prod(image.shape[3:])} maps. "
            "A 3D image with one whole number in each voxel is needed; "
            "from probabilistic maps, take the most probable region."
        )
    with _reading(path, DataError):
        values = np.asanyarray(image.dataobj).reshape(image.shape[:3])
    return nib.apply_orientation(values, nib.io_orientation(image.affine)), canonical_grid(image)


def nearest_voxels(ijk: Array, source: Grid, target: Grid) -> tuple[Array, Array]:
    """The target's voxels nearest to the source's ``ijk`` (3 × n), and which of them exist."""
    transform = np.linalg.inv(target.affine) @ source.affine
    # Parallel grids, such as 1 mm and 2 mm, have exact ties. A nudge settles them the same way despite rounding.
    parallel = np.count_nonzero(np.abs(transform[:3, :3]) > 1e-5) == 3
    found = np.floor(transform[:3, :3] @ ijk + transform[:3, 3:] + 0.5 + 1e-4 * parallel).astype(np.int32)
    return found, np.all((found >= 0) & (found < np.array(target.shape)[:, None]), axis=0)


def resample(values: Array, source: Grid, target: Grid) -> Array:
    """Nearest neighbour through the affines; zero outside the source."""
    if source.same_as(target):
        return values
    result = np.zeros(target.shape, dtype=values.dtype)
    plane = np.indices((1, *target.shape[1:])).reshape(3, -1)
    for index in range(target.shape[0]):
        plane[0] = index
        found, inside = nearest_voxels(plane, target, source)
        result[index].reshape(-1)[inside] = values[tuple(found[:, inside])]
    return result


def read_mask(path: Path, target: Grid) -> Array:
    values, grid = read_volume(path, "mask")
    return resample(values > 0, grid, target)


def open_run(path: Path) -> Any:
    image = open_image(path, RunError)
    if len(image.shape) < 4 or image.shape[3] < 2 or math.prod(image.shape[4:]) != 1:
        raise RunError(
            f"{path}: its shape is {image.shape}, but a run must be a 4D series of volumes. Preprocess it again."
        )
    return image


def header_tr(image: Any) -> float:
    unit = {"msec": 1e-3, "usec": 1e-6}.get(image.header.get_xyzt_units()[1], 1.0)
    return float(image.header.get_zooms()[3]) * unit


def read_voxels(path: Path, ijk: Array, keep: Array) -> tuple[Array, tuple[float, float], Array]:
    """Stream a run, holding one volume at a time.

    Returns the stored values at ``ijk`` (kept volumes × voxels), the slope and intercept that scale them, and the
    mean of a sample of the volumes.
    """
    image = open_run(path)
    orientation, shape, dtype = nib.io_orientation(image.affine), image.shape[:3], image.get_data_dtype()
    stored_at = np.arange(math.prod(shape), dtype=np.int32).reshape(shape, order="F")
    wanted = nib.apply_orientation(stored_at, orientation)[tuple(ijk.T)].astype(np.intp)
    volume, total = np.empty(math.prod(shape), dtype), np.zeros(math.prod(shape), np.float32)
    values = np.empty((int(keep.sum()), len(wanted)), dtype.newbyteorder("="))
    sampled, row = np.flatnonzero(keep)[:: max(len(values) // 20, 1)], 0
    with _reading(path, RunError), igzip.open(path) if path.suffix == ".gz" else path.open("rb") as stream:
        stream.read(image.dataobj.offset)
        for index, kept in enumerate(keep):
            if stream.readinto(volume.view(np.uint8).data) != volume.nbytes:
                raise EOFError(f"it ends in volume {index + 1} of {len(keep)}")
            if kept:
                values[row], row = volume[wanted], row + 1
            if index in sampled:
                with np.errstate(invalid="ignore", over="ignore"):
                    total += volume
        # Reading to the end makes gzip verify its checksum.
        while stream.read(2**20):
            pass
    slope, intercept = float(image.dataobj.slope), float(image.dataobj.inter)
    mean = np.nan_to_num(total / len(sampled), posinf=0, neginf=0).reshape(shape, order="F") * slope + intercept
    return values, (slope, intercept), nib.apply_orientation(mean, orientation)
