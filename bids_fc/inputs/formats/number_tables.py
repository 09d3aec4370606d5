"""Tables that hold only numbers, under a header or without one."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.core.number_text import parsed_numbers
from bids_fc.errors import DataError
from bids_fc.inputs.formats.tables import NUMBER, Table, is_missing, read_table
from bids_fc.inputs.formats.text import read_text
from bids_fc.limits import MAX_REGIONS, MAX_VOLUMES

# XCP-D's layout "multiverse" ends the name of every column with this.
HASH_ENDING = re.compile(r"_hash-[0-9A-Za-z+]+$")
# A value this many SDs from its column's mean does not belong to the column.
OUTLIER_SDS = 5


@dataclass(frozen=True, eq=False)
class NumberTable:
    """A table of ``values`` (rows × columns, with NaN for what is missing). Without a header, ``names`` is empty."""

    names: tuple[str, ...]
    values: Array
    notes: tuple[str, ...] = ()

    def column(self, name: str) -> Array | None:
        return self.values[:, self.names.index(name)] if name in self.names else None


def without_hash(name: str) -> str:
    return HASH_ENDING.sub("", name)


def has_fractions(values: Array) -> bool:
    return bool(np.any(values[np.isfinite(values)] % 1))


def _as_numbers(cells: list[str]) -> Array:
    return np.array([np.nan if is_missing(cell) else float(cell.replace(",", ".")) for cell in cells])


def _could_be_labels(row: Array) -> bool:
    return len(row) > 1 and bool(np.all(row >= 0)) and not has_fractions(row) and np.ptp(row) > 0


def _counts_columns(row: Array) -> bool:
    return row[0] in (0, 1) and bool(np.all(np.diff(row) == 1))


def _are_labels(cells: list[str], below: Array) -> bool:
    """Whether a first row of whole numbers names the columns, judged by how it goes with the rows ``below``."""
    row = _as_numbers(cells)
    distinct = len(set(row)) == len(row)
    columns = np.ma.masked_invalid(below)
    centre, reach = columns.mean(axis=0), OUTLIER_SDS * columns.std(axis=0)
    if np.any((abs(row - centre) > reach).filled(False)):
        return distinct or has_fractions(below)
    # Labels would hardly fall on the baselines of all columns by chance.
    on_baselines = np.all((abs(centre) > reach).filled(True))
    return distinct and all(map(str.isdecimal, cells)) and has_fractions(below) and not on_baselines


def _with_first_row(first: list[str], below: Array) -> NumberTable:
    """The table, with its ``first`` row as the header or as values."""
    names = tuple(map(without_hash, first))
    if not all(NUMBER.fullmatch(cell) or is_missing(cell) for cell in first):
        return NumberTable(names, below)
    values = np.vstack([_as_numbers(first), below])
    # pandas leaves the cell above its index empty, and spreadsheets leave empty cells at the end.
    filled = [position for position, cell in enumerate(first) if cell]
    row = values[0, filled]
    if not _could_be_labels(row):
        return NumberTable((), values)
    if _counts_columns(row):
        return NumberTable(names, below)
    shown = f"The first row ({', '.join(first[:4])}{', ...' * (len(first) > 4)}) holds whole numbers"
    if _are_labels([first[position] for position in filled], below[:, filled]):
        return NumberTable(names, below, (f"{shown}, and was taken as the header.",))
    return NumberTable((), values, (f"{shown} like the values below, and was taken as a volume, not as a header.",))


def _with_missing_marked(row: str) -> str:
    """The ``row`` with n/a in each empty cell."""
    return "\t".join(cell or "n/a" for cell in row.split("\t")) if "\t\t" in f"\t{row}\t" else row


def _read_plain(lines: list[str]) -> NumberTable:
    """A table as programs write it, with tabs and decimal points. Anything else raises ValueError."""
    first = lines[0].split("\t")
    if any(mark in lines[0] for mark in "\"'") or first != [cell.strip().lstrip("#") for cell in first]:
        raise ValueError
    if any(line.count("\t") != len(first) - 1 for line in lines):
        raise ValueError
    below = parsed_numbers(list(map(_with_missing_marked, lines[1:])))
    return _with_first_row(first, below.reshape(-1, len(first)))


def _with_empty_rows(values: Array, table: Table, lines: list[str]) -> Array:
    """The ``values`` with NaN for each inner row of mere separators, which pandas writes for a censored volume."""
    inner = range(table.lines[0], table.lines[-1]) if table.lines and table.delimiter != " " else ()
    empty = [number for number in inner if set(lines[number - 1].strip(" ")) == {table.delimiter}]
    return np.insert(values, np.searchsorted(table.lines, empty), np.nan, axis=0)


def _read_edited(path: Path, lines: list[str]) -> NumberTable:
    """A table that a spreadsheet has saved, or one with a mistake to be named."""
    table = read_table(path, whole_rows=True)
    below = np.column_stack([table.numbers_at(position) for position in range(len(table.header))])
    first = [cell.replace("\u2212", "-") for cell in table.header]
    return _with_first_row(first, _with_empty_rows(below, table, lines))


def read_numbers(path: Path) -> NumberTable:
    all_lines = read_text(path).split("\n")
    lines = [line for line in all_lines if line.strip(" ")]
    width = lines[0].count("\t") + 1 if lines else 0
    if len(lines) > MAX_VOLUMES + 1 or width > MAX_REGIONS + 1:
        raise DataError(
            f"{path}: it is past the limits of {MAX_VOLUMES:,} volumes or {MAX_REGIONS:,} regions. "
            "It must have a row for each volume and a column for each region."
        )
    if len(lines) < 2:
        raise DataError(f"{path}: it holds no series. Copy or download it again.")
    try:
        return _read_plain(lines)
    except ValueError:
        return _read_edited(path, all_lines)
