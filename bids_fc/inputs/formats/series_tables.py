"""Tables with a column for each region and a row for each volume."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError
from bids_fc.inputs.formats.arrays import ARRAY_EXTENSIONS, read_array
from bids_fc.inputs.formats.number_tables import OUTLIER_SDS, NumberTable, has_fractions, read_numbers, with_first_row
from bids_fc.inputs.formats.orientation import counted_word, sign_of_regions_in_rows
from bids_fc.inputs.formats.tables import NUMBER
from bids_fc.limits import MAX_REGIONS, MAX_VOLUMES
from bids_fc.words import agreeing, first_few

# If a run's table is there in several forms, the earliest of these is read.
SERIES_EXTENSIONS = (".tsv", ".csv", ".1D", ".1d", ".txt")
# In fewer rows, a region's signal could rise throughout by chance.
FEWEST_ROWS = 10
# The share of its steps that a counter takes one way. It falls back where it starts anew for another run.
STEADY_SHARE = 0.9
# How far a rounded time may lie from a whole number of steps.
STEP_TOLERANCE = 0.25
# A volume that a spike regressor removed is zero only up to rounding, which is this share of the column's range.
ZERO_TOLERANCE = 1e-7
MAX_HEADER_ROWS = 3  # fslmeants --showall writes as many.
WHOLE_BY_CHANCE = 1e-6  # A row of whole numbers is no volume if it is less likely than this.
# No region is named like this, and nearly every value of a series is.
MEASURED_VALUE = re.compile(r"[-+]?\d*[.,]\d+[1-9]\d*([eE][-+]?\d+)?")
# What fMRIPrep, HALFpipe, CONN and others call their confounds, once all but letters and digits have been dropped.
CONFOUND_NAMES = re.compile(
    r"(mean)?(glob(al)?(sig(nal)?|mean)?|gsr?|wholebrain|csf(wm)?|wm|whitematter|gr[ae]ymatter)(mean|signal)?"
    r"|(trans|rot)[xyz]|(framewise)?displacement|fd|(std)?dvars|rmsd|total|sum|mean|average|motion|realignment\d*"
    r"|([atwc]?compcor|cosine|motionoutlier|nonsteadystateoutlier|aromamotion)\d*"
)


@dataclass(frozen=True, eq=False, kw_only=True)
class SeriesTable:
    """The regions of a table, without the columns that only count.

    Attributes
    ----------
    names : tuple of str
        Empty if there is no header.
    values : array of shape (rows, regions)
        With NaN for what is missing.
    blank : boolean array of shape (rows,)
        The rows that only stand in for a censored volume.
    volumes : integer array of shape (rows,), or None
        The volume of each row, if a counting column shows that some are absent.
    notes : tuple of str
        What was guessed.
    """

    names: tuple[str, ...]
    values: Array
    blank: Array
    volumes: Array | None
    notes: tuple[str, ...]


def _is_counter(column: Array) -> bool:
    """Whether the column holds times, or the numbers of volumes or of runs."""
    present = column[np.isfinite(column)]
    if len(present) < FEWEST_ROWS:
        return False
    steps = np.diff(present)
    usual = np.median(steps)
    is_regular = usual != 0 and np.mean(np.isclose(steps, usual, rtol=STEP_TOLERANCE)) >= STEADY_SHARE
    numbers_runs = np.all(steps >= 0) and not has_fractions(present)
    return bool(is_regular or numbers_runs or np.all(steps > 0))


def _counting_columns(values: Array) -> list[int]:
    with np.errstate(invalid="ignore"):
        steps = np.diff(values, axis=0)
    rises, falls = (steps > 0).sum(axis=0), (steps < 0).sum(axis=0)
    go_one_way = np.maximum(rises, falls) > STEADY_SHARE * (rises + falls)
    return [int(position) for position in np.flatnonzero(go_one_way) if _is_counter(values[:, position])]


def _counted_volumes(counter: Array) -> Array | None:
    """The volume of each row, if the counter skips whole steps."""
    steps = np.diff(counter)
    if not np.all(np.isfinite(steps) & (steps > 0)):
        return None
    single = steps[steps < 1.5 * steps.min()].mean()
    strides = np.rint(steps / single)
    if strides.max() == 1 or strides.sum() >= MAX_VOLUMES or np.any(abs(steps / single - strides) > STEP_TOLERANCE):
        return None
    return np.r_[0, np.cumsum(strides)].astype(int)


def _censoring_note(rows: Array, content: str) -> str:
    return agreeing(int(rows.sum()), f"row[s] of the table [holds|hold] {content}, and [was|were] taken as censored.")


def _marked_rows(values: Array) -> Array:
    """The rows with zero, or with another mark such as -999, in every column that varies."""
    lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
    varies = highest > lowest
    if varies.sum() < 2:
        return np.zeros(len(values), dtype=bool)
    varying = values[:, varies]
    is_zero = np.all(abs(varying) <= ZERO_TOLERANCE * (highest - lowest)[varies], axis=1)
    is_uniform = np.all(varying == varying[:, :1], axis=1) & (np.floor(varying[:, 0]) == varying[:, 0])
    # Whole numbers, or only a few columns, agree by chance too.
    can_mark = varies.sum() > 3 and has_fractions(varying[~is_uniform])
    return is_zero | (is_uniform & can_mark)


def _used_width(table: NumberTable) -> int:
    """The number of columns, without the empty ones that spreadsheets leave at the end of each row."""
    width = table.values.shape[1]
    while table.names and width > 1 and not table.names[width - 1] and np.isnan(table.values[:, width - 1]).all():
        width -= 1
    return width


def _counter_note(table: NumberTable, position: int) -> str:
    named = f" ('{table.names[position]}')" if table.names and table.names[position] else ""
    return f"Column {position + 1}{named} counts time, volumes or runs, and was not taken as a region."


def _confound_notes(names: Sequence[str]) -> list[str]:
    bare = [re.sub(r"[^a-z0-9]|derivative1|power2", "", name.lower()) for name in names]
    suspects = [name for name, letters in zip(names, bare) if CONFOUND_NAMES.fullmatch(letters)]
    who = agreeing(len(suspects), "column[s] [is|are] named like a confound, and [was|were] still taken as a region")
    return [f"{who}: {first_few(suspects)}. Remove from the table what is no region."] if suspects else []


def _with_sound_header(table: NumberTable, path: Path) -> NumberTable:
    """The table without a title that passed for its header. A first volume with a bad cell passes for one too."""
    is_mostly_values = 2 * sum(bool(MEASURED_VALUE.fullmatch(name)) for name in table.names) > len(table.names)
    bad = next((name for name in table.names if name and not NUMBER.fullmatch(name)), None)
    if is_mostly_values and bad:
        raise DataError(f"{path}: '{bad}' in its first row is not clearly a number. Write it like 1234.5, or n/a.")
    if len(table.names) > 2 and table.names[0] and not any(table.names[1:]) and np.isfinite(table.values[:, 2:]).any():
        return replace(table, names=(), notes=(f"The first row ('{table.names[0]}') was taken as a title.",))
    return table


def _without_further_headers(table: NumberTable) -> NumberTable:
    """Without first rows of whole numbers above measured values, such as labels or the coordinates of fslmeants."""
    top, below = table.values[:MAX_HEADER_ROWS], table.values[MAX_HEADER_ROWS:]
    # A row with one value throughout marks a censored volume.
    with np.errstate(invalid="ignore"):
        could_be_header = np.all(top % 1 == 0, axis=1) & (np.ptp(top, axis=1) > 0)
    if table.row_names or not could_be_header[:1].any():
        return table
    measured = below[np.isfinite(below)]
    if not measured.size or np.mean(measured % 1 == 0) ** top.shape[1] > WHOLE_BY_CHANCE:
        return table
    columns = np.ma.masked_invalid(below)
    stands_apart = (abs(top - columns.mean(axis=0)) > OUTLIER_SDS * columns.std(axis=0)).filled(False).any(axis=1)
    count = int(np.argmin(np.r_[could_be_header & stands_apart, False]))
    note = agreeing(count, "row[s] of whole numbers above the series [was|were] taken as part of the header.")
    return replace(table, values=table.values[count:], notes=(*table.notes, note)) if count else table


def _without_counters(values: Array) -> Array:
    """Without the rows and columns that count, whose steady rise would outweigh all else."""
    return np.delete(np.delete(values, _counting_columns(values), axis=1), _counting_columns(values.T), axis=0)


def _transposed(table: NumberTable) -> NumberTable:
    columns = table.values[:, : _used_width(table)].T
    if table.row_names:
        return NumberTable(table.row_names, columns)
    # The first column may number the regions, just as a first row may.
    return with_first_row([f"{value:.17g}" for value in columns[0]], columns[1:])


def _with_volumes_in_rows(table: NumberTable, path: Path) -> NumberTable:
    word = counted_word(table.names)
    sign = (
        None if word is None else sign_of_regions_in_rows(word, _without_counters(table.values), bool(table.row_names))
    )
    if table.row_names and not (sign and sign.is_decisive):
        raise DataError(
            f"{path}: its first column holds text, such as '{table.row_names[0]}'. Remove that column, or if the rows "
            "are regions, transpose the table so that it has a row for each volume."
        )
    if sign is None:
        return table
    if not sign.is_decisive:
        doubt = f"The rows were taken as volumes, although {sign.words}. Transpose the table if they are regions."
        return replace(table, notes=(*table.notes, doubt))
    if len(table.values) > MAX_REGIONS:
        raise DataError(f"{path}: its rows seem to be regions, since {sign.words}, and over {MAX_REGIONS:,}.")
    turned = _transposed(table)
    note = (
        f"The table was transposed, because {sign.words}. So it has {turned.values.shape[1]} regions and "
        f"{len(turned.values)} volumes. If its columns are the regions, put their names in its header."
    )
    return replace(turned, notes=(note, *turned.notes))


def _from_text(path: Path) -> NumberTable:
    as_written = _with_sound_header(read_numbers(path, with_row_names=True), path)
    return _with_volumes_in_rows(_without_further_headers(as_written), path)


def _from_array(path: Path) -> NumberTable:
    """An array has no header that could tell its axes apart, so a note always says how they were taken."""
    table = _with_volumes_in_rows(NumberTable((), read_array(path)), path)
    rows, columns = table.values.shape
    if columns > MAX_REGIONS:
        raise DataError(f"{path}: it has {columns:,} columns, past the limit of {MAX_REGIONS:,} regions. Transpose it.")
    taken = f"The array's {rows} rows were taken as volumes, and its {columns} columns as regions."
    return replace(table, notes=table.notes or (taken,))


def read_series(path: Path) -> SeriesTable:
    table = _from_array(path) if path.suffix.lower() in ARRAY_EXTENSIONS else _from_text(path)
    counters = _counting_columns(table.values)
    regions = [position for position in range(_used_width(table)) if position not in counters]
    values = table.values[:, regions]
    values[np.isinf(values)] = np.nan
    notes = [*table.notes, *(_counter_note(table, position) for position in counters)]

    marked = _marked_rows(values) if len(values) else np.zeros(0, dtype=bool)
    if marked.any():
        notes.append(_censoring_note(marked, "zero or another mark in every column"))
    empty = np.asarray(np.isnan(values).all(axis=1))
    if empty.any():
        notes.append(_censoring_note(empty, "no values"))
    counted = (_counted_volumes(table.values[:, position]) for position in counters)
    names = tuple(table.names[position] for position in regions) if table.names else ()
    return SeriesTable(
        names=names,
        values=values,
        blank=marked | empty,
        volumes=next((volumes for volumes in counted if volumes is not None), None),
        notes=(*notes, *_confound_notes(names)),
    )
