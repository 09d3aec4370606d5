"""The images and tables that ``connectivity`` is given, in the form that the readers take."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel as nib
import numpy as np
import pandas as pd

from bids_fc.core.arrays import Array
from bids_fc.errors import BidsFcError, DataError, WrongKind
from bids_fc.inputs.formats.memory import in_memory
from bids_fc.inputs.formats.tables import NUMBER, Table, column_key, read_table
from bids_fc.inputs.formats.text import read_text, require_files
from bids_fc.inputs.timeline.motion_filter import DISPLACEMENT

# The start of the names of the columns that were given, and are regressed.
GIVEN = "given_"
TABLE_ENDINGS = (".tsv", ".csv", ".txt", ".par", ".1d")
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


def _is_file(value: Any) -> bool:
    return isinstance(value, os.PathLike) or (isinstance(value, str) and value.lower().endswith(TABLE_ENDINGS))


def is_confounds_table(confounds: Any) -> bool:
    """Whether it is tables or their paths, and not presets or column names."""
    return any(_is_file(part) or not isinstance(part, str) for part in _parts(confounds))


def _parts(confounds: Any) -> list[Any]:
    return list(confounds) if isinstance(confounds, list | tuple) else [confounds]


def confounds_files(confounds: Any) -> list[Path]:
    return [Path(part).expanduser().absolute() for part in _parts(confounds) if _is_file(part)]


def _read_frame(path: Path) -> pd.DataFrame:
    """A table of numbers, with or without a header. SPM, FSL and AFNI write none, and put spaces between columns."""
    table = read_table(path)
    if len(table.header) == 1 and any(" " in cell for (cell,) in table.rows):
        table = _split_at_spaces(path)
    # pandas writes its index under no name, and numbers the columns that have none.
    numbered = [str(number) for number in range(len(table.header))]
    is_header = table.header == numbered != ["0"] or not all(map(NUMBER.fullmatch, filter(None, table.header)))
    if not is_header and all(table.header):
        table = replace(table, header=numbered, rows=[table.header, *table.rows], lines=[1, *table.lines])
    named = [position for position, name in enumerate(table.header) if name or position]
    values = np.column_stack([table.numbers_at(position) for position in named])
    return pd.DataFrame(values, columns=[table.header[position] for position in named])


def _split_at_spaces(path: Path) -> Table:
    lines = enumerate(read_text(path).split("\n"), start=1)
    rows = {number: line.split() for number, line in lines if line.strip() and not line.lstrip().startswith("#")}
    if len({len(cells) for cells in rows.values()}) != 1:
        raise DataError(f"{path}: its rows differ in length. Put tabs between the columns, with one header above them.")
    header, *below = rows.values()
    return Table(path, header, below, list(rows)[1:], delimiter=" ")


def _as_frame(table: Any) -> pd.DataFrame:
    frame = _read_frame(*confounds_files(table)) if _is_file(table) else pd.DataFrame(table)
    frame = frame.rename(columns=str).reset_index(drop=True)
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


def _is_sample_mask(value: Any) -> bool:
    return value is None or (isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind in "iu")


def _given_frame(confounds: Any) -> pd.DataFrame:
    """All columns of one table, or of a list of tables side by side, as nilearn takes them."""
    parts = _parts(confounds)
    if not any(_is_file(part) or isinstance(part, pd.DataFrame | pd.Series) or np.ndim(part) == 2 for part in parts):
        return _as_frame(confounds)
    if isinstance(confounds, tuple) and len(parts) == 2 and _is_sample_mask(parts[1]):
        raise WrongKind(
            "confounds takes one frame, so of nilearn's load_confounds give only the first result. Give the second "
            "as sample_mask."
        )
    if names := [part for part in parts if isinstance(part, str) and not _is_file(part)]:
        raise WrongKind(f"confounds takes either tables or names such as '{names[0]}', and not a list of both.")
    frames = list(map(_as_frame, parts))
    if len(lengths := {len(frame) for frame in frames}) > 1:
        raise DataError(f"The tables in confounds have {min(lengths)} to {max(lengths)} rows. Give only this run's.")
    joined = pd.concat(frames, axis=1)
    repeated = joined.columns.duplicated()
    return joined.set_axis([f"{name}_{at}" if repeated[at] else name for at, name in enumerate(joined)], axis=1)


def _censoring_columns(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.rename(columns=column_key).filter(regex=f"^({DISPLACEMENT}$|non_steady_state_outlier)")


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
    return held_table("confounds.tsv", frame)


def held_table(name: str, frame: pd.DataFrame) -> Path:
    """A path that holds the ``frame``. Its rows are counted as the lines of a file would be."""
    cells = frame.astype(object).where(frame.notna(), "n/a").to_numpy().tolist()
    rows = [[str(cell).strip() for cell in row] for row in cells]
    return in_memory(name, Table(Path(), list(map(str, frame.columns)), rows, list(range(2, len(rows) + 2)), "\t"))


def events_path(events: Any) -> Path:
    """A path that holds the events of a frame or a file, or of a list of one, as nilearn's models take them."""
    if isinstance(events, list | tuple) and len(events) == 1:
        (events,) = events
    if isinstance(events, str | os.PathLike):
        return in_memory("events.tsv", read_table(Path(events).expanduser().absolute(), ["onset"]))
    path = held_table("events.tsv", events) if isinstance(events, pd.DataFrame) else None
    if path is None or not read_table(path).find("onset"):
        raise WrongKind("events takes one frame or path, with the columns onset, duration and trial_type.")
    return path


def left_out_volumes(sample_mask: Any, volumes: int) -> tuple[int, ...]:
    """The volumes that a ``sample_mask`` does not keep. It holds numbers of volumes, or a boolean for each."""
    mask = np.asarray(sample_mask[0] if isinstance(sample_mask, list) and len(sample_mask) == 1 else sample_mask)
    if mask.ndim != 1 or not mask.size or mask.dtype.kind not in "biu":
        raise WrongKind("sample_mask takes the numbers of the volumes to keep, as integers, or a boolean for each.")
    if mask.dtype == bool and len(mask) != volumes:
        raise DataError(f"sample_mask has {len(mask)} booleans, and the run {volumes} volumes. Give one for each.")
    kept = np.flatnonzero(mask) if mask.dtype == bool else mask
    if len(set(kept)) < len(kept):
        raise DataError("sample_mask names a volume twice. If it has 1 for each volume to keep, give it as booleans.")
    if np.any((kept < 0) | (kept >= volumes)):
        raise DataError(
            f"sample_mask holds {kept.min()} to {kept.max()}, but the volumes count from 0 to {volumes - 1}."
        )
    return tuple(np.setdiff1d(np.arange(volumes), kept).tolist())
