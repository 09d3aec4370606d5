"""NIfTI images, always in the voxel order closest to RAS, so that a file's orientation changes no result."""

import gzip
import logging
import math
import zlib
from collections import deque
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import cycle, product
from pathlib import Path
from typing import cast

import nibabel as nib
import numpy as np
from isal import igzip, isal_zlib

from bids_fc.core.arrays import Array
from bids_fc.errors import BidsFcError, DataError, RunError
from bids_fc.inputs.formats.image_pairs import PairedValues, files_of_image, load_pair
from bids_fc.inputs.formats.memory import content_of
from bids_fc.inputs.formats.text import require_files
from bids_fc.limits import MAX_GRID_VOXELS, MAX_RUN_VALUES, MAX_VOLUMES

UNREADABLE: tuple[type[Exception], ...] = (
    OSError,
    EOFError,
    ValueError,
    zlib.error,
    cast(type[Exception], isal_zlib.error),
    gzip.BadGzipFile,
    nib.filebasedimages.ImageFileError,
    nib.spatialimages.HeaderDataError,
    nib.spatialimages.ImageDataError,
)
# Deflate cannot compress further than this.
MAX_COMPRESSION = 1040
# In voxels. Smaller differences between the two transforms are the rounding of a quaternion.
MAX_TRANSFORM_DIFFERENCE = 0.25
VOLUMES_IN_MEAN = 20  # The mean is only for pictures, so a sample will do.
VOLUME_BUFFERS = 4  # With more, inflating can run further ahead, at a volume's memory each.
# So many volumes are turned at once into rows of voxels, which fills whole cache lines.
VOLUMES_IN_BLOCK = 16


@dataclass(frozen=True, eq=False)
class Grid:
    """An image's voxel grid. ``placed`` is False if its header says nothing of where it lies."""

    shape: tuple[int, ...]
    affine: Array
    placed: bool = True

    def same_as(self, other: "Grid") -> bool:
        return self.shape == other.shape and np.allclose(self.affine, other.affine, atol=1e-3)

    def in_mm(self, ijk: Array) -> Array:
        """The positions of ``ijk`` (voxels × 3)."""
        return ijk @ self.affine[:3, :3].T + self.affine[:3, 3]

    def turned_to_ras(self, values: Array) -> tuple["Grid", Array]:
        """The grid and its 3D ``values`` in the voxel order closest to RAS."""
        orientation = nib.io_orientation(self.affine)
        turned = nib.apply_orientation(values, orientation)
        return Grid(turned.shape, self.affine @ nib.orientations.inv_ornt_aff(orientation, self.shape)), turned

    @property
    def is_upright(self) -> bool:
        """Whether its axes are exactly those of the world."""
        return not self.affine[:3, :3][~np.eye(3, dtype=bool)].any()

    @property
    def voxel_volume(self) -> float:
        return float(abs(np.linalg.det(self.affine)))


NO_GRID = Grid((1, 1, 1), np.eye(4))


@contextmanager
def reading(path: Path, kind: type[BidsFcError]) -> Iterator[None]:
    """Turn whatever a damaged image raises into one message."""
    try:
        yield
    except BidsFcError:
        raise
    except UNREADABLE as error:
        cause = " ".join(str(error).split())[:200]
        raise kind(f"{path}: the image is truncated or damaged ({cause}). Copy or download it again.") from None


def check_size(path: Path, frame_size: int, volumes: int) -> None:
    if frame_size > MAX_GRID_VOXELS or volumes > MAX_VOLUMES or frame_size * volumes > MAX_RUN_VALUES:
        raise DataError(
            f"{path}: the header claims {volumes:,} volumes of {frame_size:,} values, past the limits of "
            f"{MAX_GRID_VOXELS:,} voxels, {MAX_VOLUMES:,} volumes or {MAX_RUN_VALUES:,} values. If the header is "
            "right, resample or split the image."
        )


def _most_bytes(path: Path) -> int:
    return path.stat().st_size * (MAX_COMPRESSION if path.suffix == ".gz" else 1)


def open_image(path: Path, kind: type[BidsFcError] = DataError) -> nib.Nifti1Image:
    """Read the header alone, and refuse one that claims more than the limits or the file can hold."""
    files = files_of_image(path)
    require_files(*files)
    logging.getLogger("nibabel.global").setLevel(logging.ERROR)
    with reading(path, kind):
        image = content_of(path) or (load_pair(path) if len(files) > 1 else nib.load(path))
    if not isinstance(image, nib.Nifti1Image) or len(image.shape) < 3 or image.get_data_dtype().kind not in "iuf":
        raise kind(f"{path}: not a NIfTI volume of real numbers. Convert it to .nii or .nii.gz.")
    shape = tuple(map(int, image.shape))
    check_size(path, math.prod(shape[:3]), math.prod(shape[3:]))
    room = math.inf if content_of(path) else max(map(_most_bytes, files))
    # A pair's values are scaled as they are read, and may be stored in single bytes.
    value_bytes = 1 if len(files) > 1 else image.get_data_dtype().itemsize
    if min(shape) < 1 or math.prod(shape) * value_bytes > room:
        raise kind(f"{path}: the file is too small for the shape {shape} in its header. Copy or download it again.")
    if not np.isfinite(image.affine).all() or abs(np.linalg.det(image.affine)) < 1e-18:
        raise kind(f"{path}: the header's affine is not invertible. Repair the qform and sform.")
    return image


def open_run(path: Path) -> nib.Nifti1Image:
    image = open_image(path, RunError)
    if len(image.shape) < 4 or image.shape[3] < 2 or math.prod(image.shape[4:]) != 1:
        raise RunError(
            f"{path}: its shape is {image.shape}, but a run must be a 4D series of volumes. If it has a file for each "
            "volume, join them with spm_file_merge or fslmerge -t. Otherwise preprocess it again."
        )
    return image


def space_code(image: nib.Nifti1Image) -> int:
    """NIfTI's code for the kind of coordinates that the affine gives, which is zero if there is no transform."""
    return int(image.header["sform_code"] or image.header["qform_code"])


def transform_notes(path: Path, image: nib.Nifti1Image) -> tuple[str, ...]:
    """A warning if the header's two transforms put the image in different places."""
    if not (image.header["sform_code"] and image.header["qform_code"]):
        return ()
    try:
        qform = image.header.get_qform()
    except UNREADABLE:
        return (f"The qform of {path.name} is not valid. Its sform was used.",)
    corners = np.array([[*corner, 1] for corner in product(*((0, extent - 1) for extent in image.shape[:3]))])
    apart = np.linalg.norm(corners @ (image.affine - qform).T, axis=1).max()
    if apart < MAX_TRANSFORM_DIFFERENCE * min(nib.affines.voxel_sizes(image.affine)):
        return ()
    mirrored = ", and mirror each other" if np.linalg.det(image.affine) * np.linalg.det(qform) < 0 else ""
    return (
        f"The sform and qform of {path.name} differ by up to {apart:.1f} mm{mirrored}. The sform was used; "
        "check the picture of the atlas in the report.",
    )


def canonical_grid(image: nib.Nifti1Image) -> Grid:
    orientation = nib.io_orientation(image.affine)
    return Grid(
        shape=tuple(int(image.shape[axis]) for axis in np.argsort(orientation[:, 0])),
        affine=image.affine @ nib.orientations.inv_ornt_aff(orientation, image.shape[:3]),
        placed=bool(space_code(image)),
    )


def require_common_space(run: Path, run_grid: Grid, other: Path, other_grid: Grid) -> None:
    """Refuse an image without a transform, unless the other lacks one too and they share a grid."""
    if run_grid.placed and other_grid.placed:
        return
    if run_grid.placed == other_grid.placed and run_grid.same_as(other_grid):
        return
    unplaced, partner = (other, run) if run_grid.placed else (run, other)
    raise DataError(
        f"{unplaced}: its header has neither an sform nor a qform, so left cannot be told from right, and it cannot "
        f"be aligned with {partner.name}. Set its sform, for example with fslorient or nibabel."
    )


def _data_offset(image: nib.Nifti1Image) -> int:
    """The byte at which the data start. That is never within the header, whatever vox_offset says."""
    extensions = int(image.header.extensions.get_sizeondisk())
    return max(int(image.dataobj.offset), image.header.single_vox_offset + extensions)  # type: ignore[attr-defined]


def _stored_volumes(path: Path, image: nib.Nifti1Image, kind: type[BidsFcError]) -> Iterator[Array]:
    """Each volume in turn, flat and in one of ``VOLUME_BUFFERS`` buffers that are used in turn."""
    count = math.prod(image.shape[3:])
    if content_of(path):
        volumes = np.asanyarray(image.dataobj).reshape(*image.shape[:3], count)
        yield from (volumes[..., index].ravel(order="F") for index in range(count))
        return
    if isinstance(image.dataobj, PairedValues):
        with reading(path, kind):
            yield from map(image.dataobj.volume, range(count))
        return
    buffers = np.empty((min(VOLUME_BUFFERS, count), math.prod(image.shape[:3])), image.get_data_dtype())
    with reading(path, kind), igzip.open(path) if path.suffix == ".gz" else path.open("rb") as stream:
        stream.read(_data_offset(image))
        for index, volume in zip(range(count), cycle(buffers)):
            if stream.readinto(volume.view(np.uint8).data) != volume.nbytes:
                raise EOFError(f"it ends in volume {index + 1} of {count}")
            yield volume
        # Reading to the end makes gzip verify its checksum.
        while stream.read(2**20):
            pass


def scaling(image: nib.Nifti1Image) -> tuple[float, float]:
    """The slope and intercept that turn stored values into true ones. Values in memory are true already."""
    return float(getattr(image.dataobj, "slope", 1)), float(getattr(image.dataobj, "inter", 0))


def _canonical(image: nib.Nifti1Image, flat: Array) -> Array:
    return nib.apply_orientation(flat.reshape(image.shape[:3], order="F"), nib.io_orientation(image.affine))


def read_volume(path: Path, what: str) -> tuple[Array, Grid]:
    """The values and grid of a 3D image. ``what`` names its role in messages."""
    image = open_image(path)
    if math.prod(image.shape[3:]) != 1:
        raise DataError(
            f"{path}: the {what} is 4D, with {math.prod(image.shape[3:])} maps. "
            "A 3D image with one whole number in each voxel is needed; "
            "from probabilistic maps, take the most probable region."
        )
    (stored,) = _stored_volumes(path, image, DataError)
    slope, intercept = scaling(image)
    values = stored if (slope, intercept) == (1, 0) else stored * slope + intercept
    return _canonical(image, values), canonical_grid(image)


def nearest_voxels(ijk: Array, source: Grid, target: Grid) -> tuple[Array, Array]:
    """The target's voxels nearest to the source's ``ijk`` (3 × n), and which of them exist."""
    transform = np.linalg.inv(target.affine) @ source.affine
    # Parallel grids, such as 1 mm and 2 mm, have exact ties. A nudge settles them the same way despite rounding.
    parallel = np.count_nonzero(np.abs(transform[:3, :3]) > 1e-5) == 3
    found = np.floor(transform[:3, :3] @ ijk + transform[:3, 3:] + 0.5 + 1e-4 * parallel).astype(np.int32)
    return found, np.all((found >= 0) & (found < np.array(target.shape)[:, None]), axis=0)


def _resample_along_axes(values: Array, source: Grid, target: Grid) -> Array:
    """Resample between grids without rotation, where each axis has its own nearest neighbours."""
    diagonal = np.tile(np.arange(max(target.shape)), (3, 1))
    for axis, nearest in enumerate(nearest_voxels(diagonal, target, source)[0]):
        nearest = nearest[: target.shape[axis]]
        values = values.take(nearest, axis=axis, mode="clip")
        np.moveaxis(values, axis, 0)[(nearest < 0) | (nearest >= source.shape[axis])] = 0
    return values


def resample(values: Array, source: Grid, target: Grid) -> Array:
    """The ``values`` on the ``target`` grid by nearest neighbour, with zero outside the source."""
    if source.same_as(target):
        return values
    if source.is_upright and target.is_upright:
        return _resample_along_axes(values, source, target)
    result = np.zeros(target.shape, dtype=values.dtype)
    plane = np.indices((1, *target.shape[1:])).reshape(3, -1)
    for index in range(target.shape[0]):
        plane[0] = index
        found, inside = nearest_voxels(plane, target, source)
        result[index].reshape(-1)[inside] = values[tuple(found[:, inside])]
    return result


def read_mask(path: Path, run: Path, target: Grid) -> Array:
    """A mask on the grid of a ``run``."""
    values, grid = read_volume(path, "mask")
    require_common_space(run, target, path, grid)
    return resample(values > 0, grid, target)


def header_tr(image: nib.Nifti1Image) -> float:
    unit = {"msec": 1e-3, "usec": 1e-6}.get(image.header.get_xyzt_units()[1], 1.0)
    return float(image.header.get_zooms()[3]) * unit


def read_voxels(path: Path, image: nib.Nifti1Image, voxels: Array) -> tuple[Array, Array]:
    """Stream a run, holding a few volumes at a time.

    Parameters
    ----------
    voxels : array of shape (voxels,)
        Flat indices into the canonical grid.

    Returns
    -------
    values : array of shape (volumes, voxels)
        As they are stored, before ``scaling``.
    mean : array of the canonical grid's shape
        The mean of a sample of the volumes, for pictures.
    """
    frame_size, volumes = math.prod(image.shape[:3]), image.shape[3]
    stored_at = _canonical(image, np.arange(frame_size, dtype=np.int32)).ravel()[voxels].astype(np.intp)
    values = np.empty((len(voxels), volumes), image.get_data_dtype().newbyteorder("="))
    total = np.zeros(frame_size, np.float32)
    sampled = range(0, volumes, max(volumes // VOLUMES_IN_MEAN, 1))
    block = np.empty((VOLUMES_IN_BLOCK, len(voxels)), values.dtype)

    def take(index: int, volume: Array) -> None:
        row = index % VOLUMES_IN_BLOCK
        block[row] = volume[stored_at]
        if row == VOLUMES_IN_BLOCK - 1 or index == volumes - 1:
            values[:, index - row : index + 1] = block[: row + 1].T
        if index in sampled:
            with np.errstate(invalid="ignore", over="ignore"):
                total[:] += volume

    # One thread inflates the next volume while another takes the voxels out of the last.
    with ThreadPoolExecutor(1) as helper:
        taking: deque[Future[None]] = deque()
        for index, volume in enumerate(_stored_volumes(path, image, RunError)):
            taking.append(helper.submit(take, index, volume))
            if len(taking) == VOLUME_BUFFERS:
                taking.popleft().result()
        for unfinished in taking:
            unfinished.result()
    slope, intercept = scaling(image)
    mean = np.nan_to_num(total / len(sampled), posinf=0, neginf=0) * slope + intercept
    return values.T, _canonical(image, mean)
