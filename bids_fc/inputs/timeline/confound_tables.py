"""The files of confounds that other tools write, as a table with fMRIPrep's names.

The order and the units of each tool's motion parameters are those of Nipype's ``normalize_mc_params``.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError
from bids_fc.inputs.formats.memory import content_of
from bids_fc.inputs.formats.number_tables import read_numbers
from bids_fc.inputs.formats.tables import Table, read_table
from bids_fc.inputs.timeline.motion_filter import motion_columns
from bids_fc.words import counted, first_few

BIDS_ENDINGS = ("_desc-confounds_timeseries.tsv", "_desc-confounds_regressors.tsv")
# In radians, which is 29°. No head turns so far in a coil, so larger rotations are in degrees, or are translations.
MAX_ROTATION = 0.5


@dataclass(frozen=True)
class MotionFormat:
    """A tool's file of six parameters. ``order`` gives the columns of x, y and z, and of the rotations about them."""

    names: str
    order: tuple[int, ...]
    in_degrees: bool
    words: str


AFNI_HEADER = ("roll", "pitch", "yaw", "ds", "dl", "dp")
AFNI = MotionFormat(
    names=r".*\.1D|.*movementParameters.*|motion_params\.tsv",
    order=(4, 5, 3, 1, 2, 0),
    in_degrees=True,
    words="AFNI's or C-PAC's: rotations in degrees, and then translations in mm",
)
MOTION_FORMATS = (
    MotionFormat(r"rp_.*\.txt", (0, 1, 2, 3, 4, 5), False, "SPM's: translations in mm, and then rotations in radians"),
    MotionFormat(r".*\.par", (3, 4, 5, 0, 1, 2), False, "FSL's: rotations in radians, and then translations in mm"),
    AFNI,
)


@dataclass(frozen=True)
class ConfoundTable:
    """``notes`` say what was taken, and ``remedy`` what to ask for if the table lacks a preset's columns."""

    table: Table
    notes: tuple[str, ...] = ()
    remedy: str = ""


def _as_table(path: Path, columns: dict[str, Array], first_line: int = 1) -> Table:
    rows = [list(map(repr, row)) for row in np.column_stack(list(columns.values())).tolist()]
    return Table(path, list(columns), rows, lines=list(range(first_line, first_line + len(rows))), delimiter="\t")


def _motion_table(path: Path, values: Array, written: MotionFormat) -> ConfoundTable:
    motion = values[:, written.order]
    if written.in_degrees:
        motion[:, 3:] = np.deg2rad(motion[:, 3:])
    if (largest := np.abs(np.nan_to_num(motion[:, 3:])).max()) > MAX_ROTATION:
        raise DataError(
            f"{path}: by its name it is {written.words}. But then the head turns by {np.rad2deg(largest):.0f}°. Name "
            "the file as the tool that wrote it does: rp_*.txt for SPM, *.par for FSL, and *.1D for AFNI."
        )
    return ConfoundTable(
        table=_as_table(path, motion_columns(motion)),
        notes=(f"The motion parameters were taken as {written.words}.",),
        remedy="It holds only motion parameters, so give --confounds 24p or --confounds motion.",
    )


def _without_dfile_columns(values: Array) -> Array:
    """3dvolreg's -dfile has the volume's number before the parameters, and two residuals after them."""
    is_dfile = values.shape[1] == 9 and np.array_equal(values[:, 0], np.arange(len(values)))
    return values[:, 1:7] if is_dfile else values


def read_confounds(path: Path) -> ConfoundTable:
    """A table with a header keeps its names. Without one, it holds motion parameters or numbered columns."""
    if content_of(path) or path.name.endswith(BIDS_ENDINGS):
        return ConfoundTable(read_table(path))
    numbers = read_numbers(path)
    if tuple(name.lower() for name in numbers.names) == AFNI_HEADER:
        return _motion_table(path, numbers.values, AFNI)
    if numbers.names and len(set(numbers.names)) == len(numbers.names):
        remedy = f"Its header is {first_few(numbers.names, 6)}. Name some of those in --confounds, or give '*' for all."
        return ConfoundTable(_as_table(path, dict(zip(numbers.names, numbers.values.T)), first_line=2), remedy=remedy)
    written = next((form for form in MOTION_FORMATS if re.fullmatch(form.names, path.name, re.IGNORECASE)), None)
    motion = _without_dfile_columns(numbers.values) if written is AFNI else numbers.values
    if written and motion.shape[1] == len(written.order):
        return _motion_table(path, motion, written)
    numbered = {f"column_{number}": column for number, column in enumerate(numbers.values.T, start=1)}
    remedy = (
        f"It has {counted(len(numbered), 'column')} and no header. To regress them all, give --confounds '*'. Six "
        "motion parameters are known by their file's name: rp_*.txt for SPM, *.par for FSL, and *.1D for AFNI."
    )
    return ConfoundTable(_as_table(path, numbered), remedy=remedy)
