"""The images and tables that ``connectivity`` is given, in the form that the readers take."""

import os
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

from bids_fc.core.arrays import Array
from bids_fc.errors import BidsFcError, DataError, WrongKind
from bids_fc.inputs.formats.memory import in_memory
from bids_fc.inputs.formats.tables import Table, read_table
from bids_fc.inputs.formats.text import require_files
from bids_fc.inputs.timeline.motion_filter import DISPLACEMENT

# The start of the names of the columns that were given, and are regressed.
GIVEN = "given_"
IMAGES = nib.Nifti1Image | nib.Cifti2Image
# Other calls, by the name of the kind of argument that they take.
OTHER_CALLS = {
    "list": "For regions' voxels, use estimate(regions, method); for several runs, call connectivity on each.",
    "Region": "For regions' voxels, use estimate(regions, method).",
    "ndarray": "An array has no affine, so wrap it in nibabel.Nifti1Image, or use estimate(regions, method).",
    "DataFrame": "For region series, use estimate(regions, 'ca') with a Region for each column.",
}


def _edited_values(image: Any) -> Array | None:
    """The values of an image where they are not its file's. nibabel and nilearn each keep a copy that can be edited."""
    if not nib.is_proxy(image.dataobj):
        return np.asanyarray(image.dataobj)
    for cache in ("_data_cache", "_fdata_cache"):
        kept = getattr(image, cache, None)
        if kept is not None and not np.allclose(kept, image.dataobj, rtol=1e-7, atol=0, equal_nan=True):
            return np.asarray(kept)
    return None


def _own_file(image: Any) -> Path | None:
    """The file of an image that was loaded, unless its affine has been changed since."""
    name = image.get_filename()
    if not name or not os.path.exists(name):
        return None
    is_moved = isinstance(image, nib.Nifti1Image) and not np.array_equal(nib.load(name).affine, image.affine)  # type: ignore[attr-defined]
    return None if is_moved else Path(name).absolute()


def image_path(image: Any, role: str) -> Path:
    """The path of a file, or one that holds an image in memory. ``role`` is its argument's name."""
    if isinstance(image, str | os.PathLike):
        path = Path(image).expanduser().absolute()
        if path.is_dir():
            raise WrongKind(f"{path} is a folder, and {role} is one image. To read the app's outputs, use load_study.")
        require_files(path)
        return path
    if isinstance(image, nib.GiftiImage):
        raise WrongKind(f"For GIFTI, {role} must be the path of one hemisphere's file, so that the other can be found.")
    if not isinstance(image, IMAGES):
        advice = OTHER_CALLS.get(type(image).__name__, "") if role == "image" else ""
        kind = type(image).__name__
        raise WrongKind(f"{role} must be a path, or nibabel's NIfTI or CIFTI image, not a {kind}. {advice}".strip())
    edited = _edited_values(image)
    if edited is None and (own_file := _own_file(image)):
        return own_file
    # The header's data type would round what has been computed since it was read.
    values = np.asanyarray(image.dataobj) if edited is None else edited
    values = values.astype(np.uint8) if values.dtype == bool else values
    if isinstance(image, nib.Cifti2Image):
        ending = ".dtseries.nii" if role == "image" else ".dlabel.nii"
        return in_memory(role + ending, nib.Cifti2Image(values, image.header, dtype=values.dtype))
    held = type(image)(values, image.affine, image.header, dtype=values.dtype)
    # The header has the affine as a file would, also where the image was made without one.
    return in_memory(f"{role}.nii", type(image)(values, held.header.get_best_affine(), held.header))


def is_confounds_table(confounds: Any) -> bool:
    """Whether it is a table or the path of one, and not presets or column names."""
    if isinstance(confounds, str):
        return confounds.endswith((".tsv", ".csv", ".txt"))
    return not isinstance(confounds, list | tuple) or not all(isinstance(word, str) for word in confounds)


def _read_frame(path: Path) -> pd.DataFrame:
    table = read_table(path)
    return pd.DataFrame({name: table.numbers_at(position) for position, name in enumerate(table.header)})


def _given_frame(confounds: Any) -> pd.DataFrame:
    if isinstance(confounds, str | os.PathLike):
        return _read_frame(Path(confounds).expanduser().absolute())
    if isinstance(confounds, list | tuple) and any(isinstance(part, pd.DataFrame) for part in confounds):
        raise WrongKind(
            "confounds takes one frame, so join several with pandas.concat. Of nilearn's load_confounds, give only "
            "the first result, and censor by fd_threshold."
        )
    frame = pd.DataFrame(confounds).rename(columns=str).reset_index(drop=True)
    if frame.empty:
        raise DataError("confounds holds no values. To regress nothing, give confounds='none'.")
    if frame.columns.has_duplicates:
        raise DataError(f"confounds has two columns '{frame.columns[frame.columns.duplicated()][0]}'. Rename one.")
    for name, column in frame.items():
        try:
            frame[name] = column.astype(float)
        except (ValueError, TypeError):
            raise DataError(f"confounds: the column '{name}' does not hold numbers. Leave it out.") from None
    return frame


def _censoring_columns(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.filter(regex=f"^({DISPLACEMENT}$|non_steady_state_outlier)")


def confounds_path(confounds: Any, own_table: Path | None) -> Path:
    """A table in memory with the given columns, and with what the run's ``own_table`` says about censoring."""
    given = _given_frame(confounds)
    censoring = _censoring_columns(given)
    if own_table is not None:
        of_run = _censoring_columns(_read_frame(own_table))
        if len(of_run) != len(given):
            raise BidsFcError(
                f"confounds has {len(given)} rows, but {own_table} has {len(of_run)}. Give every volume's."
            )
        censoring = censoring.join(of_run.drop(columns=censoring.columns, errors="ignore"))
    frame = pd.concat([given.add_prefix(GIVEN), censoring], axis=1)
    rows = [list(map(repr, row)) for row in frame.to_numpy().tolist()]
    lines = list(range(2, len(rows) + 2))
    return in_memory("confounds.tsv", Table(Path(), list(frame.columns), rows, lines, delimiter="\t"))
