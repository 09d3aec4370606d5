"""One array of numbers in a NumPy or MATLAB file. Nothing in such a file is ever run."""

import zlib
from pathlib import Path

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError
from bids_fc.inputs.formats.text import require_files
from bids_fc.limits import MAX_REGIONS, MAX_VOLUMES
from bids_fc.words import first_few

ARRAY_EXTENSIONS = (".npy", ".mat")
MATLAB_NUMBERS = ("double", "single", "int", "uint")


def _require_series(path: Path, shape: tuple[int, ...]) -> None:
    extents = sorted(extent for extent in shape if extent != 1)
    if len(extents) != 2 or not extents[0]:
        raise DataError(f"{path}: its array has the shape {shape}. Save one run in a file, as volumes × regions.")
    if extents[0] > MAX_REGIONS or extents[1] > MAX_VOLUMES:
        raise DataError(
            f"{path}: its shape {shape} is past the limits of {MAX_VOLUMES:,} volumes and {MAX_REGIONS:,} regions."
        )


def _from_matlab(path: Path) -> Array:
    from scipy import io

    try:
        variables = io.whosmat(path)
    except NotImplementedError:
        raise DataError(f"{path}: MATLAB's format 7.3 is not read. Save the file again with the flag '-v7'.") from None
    matrices = {
        name: shape
        for name, shape, kind in variables
        if kind.startswith(MATLAB_NUMBERS) and sum(extent > 1 for extent in shape) > 1
    }
    if len(matrices) != 1:
        held = first_few([f"{name} ({' × '.join(map(str, shape))} {kind})" for name, shape, kind in variables], 6)
        raise DataError(
            f"{path}: it must hold one matrix of numbers, as volumes × regions, and it holds {held or 'nothing'}. "
            "Save the series alone."
        )
    ((name, shape),) = matrices.items()
    _require_series(path, shape)
    return np.asarray(io.loadmat(path, variable_names=[name])[name])


def read_array(path: Path) -> Array:
    """The file's one matrix, in double precision."""
    from scipy.io.matlab import MatReadError

    require_files(path)
    try:
        stored = _from_matlab(path) if path.suffix.lower() == ".mat" else np.lib.format.open_memmap(path, mode="r")
    except DataError:
        raise
    except (ValueError, OSError, EOFError, TypeError, IndexError, zlib.error, MatReadError) as error:
        cause = " ".join(str(error).split())[:200]
        raise DataError(f"{path}: it holds no array of numbers that can be read ({cause}). Save it again.") from None
    _require_series(path, stored.shape)
    if stored.dtype.kind not in "iuf":
        raise DataError(f"{path}: its array holds {stored.dtype}, and not real numbers. Save the series as numbers.")
    return np.array(stored.squeeze(), dtype=float, order="C")
