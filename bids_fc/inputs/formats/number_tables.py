"""Tables that hold only numbers, under a header or without one."""

import csv
import re
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.core.number_text import parsed_numbers
from bids_fc.errors import DataError
from bids_fc.inputs.formats.tables import DELIMITERS, NUMBER, Table, is_comment, is_missing, table_below
from bids_fc.inputs.formats.text import read_text
from bids_fc.limits import MAX_REGIONS, MAX_VOLUMES

# XCP-D's layout "multiverse" ends the name of every column with this.
HASH_ENDING = re.compile(r"_hash-[0-9A-Za-z+]+$")
# A value this many SDs from its column's mean does not belong to the column.
OUTLIER_SDS = 5
FIRST_ROWS = 10  # So many rows show the delimiter, even if a few of them are empty.
# What AFNI's 3dROIstats writes before the regions.
AFNI_COLUMNS = ("File", "Sub-brick")


@dataclass(frozen=True, eq=False)
class NumberTable:
    """A table of ``values`` (rows × columns, with NaN for what is missing).

    Without a header, ``names`` is empty. So is ``row_names``, unless a first column of text names the rows.
    """

    names: tuple[str, ...]
    values: Array
    notes: tuple[str, ...] = ()
    row_names: tuple[str, ...] = ()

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


def with_first_row(first: list[str], below: Array) -> NumberTable:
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


def _cells(line: str, delimiter: str) -> list[str]:
    return [cell.strip() for cell in next(csv.reader([line.strip(" ")], delimiter=delimiter, skipinitialspace=True))]


def _delimiter_of(rows: list[str]) -> str:
    """What separates the numbers. Names may hold any mark, so the header counts only if nothing else tells."""
    samples = ("".join(row.strip() for row in rows[1:FIRST_ROWS]), rows[0].strip())
    return next((delimiter for sample in samples for delimiter in DELIMITERS if delimiter in sample), "\t")


def _is_preamble(line: str) -> bool:
    """Whether the line is a comment, MATLAB's included, or Excel's hint at the delimiter."""
    return is_comment(line.strip('" ').split("\t")) or line.startswith(("%", "sep="))


def _from_header(lines: list[str]) -> tuple[list[str], str]:
    """The ``lines`` with the comments above the table blanked, and the delimiter.

    AFNI and NumPy write the header as the last of those comments.
    """
    filled = [number for number, line in enumerate(lines) if line.strip(" ")]
    comments = list(takewhile(lambda number: _is_preamble(lines[number]), filled))
    rows = [lines[number] for number in filled[len(comments) :][:FIRST_ROWS]]
    if not rows:
        return [], "\t"
    delimiter = _delimiter_of(rows)
    kept = ["" if number in comments else line for number, line in enumerate(lines)]
    # R leaves out the cell above its row names, which it quotes.
    if rows[-1].startswith('"') and len(_cells(rows[0], delimiter)) == len(_cells(rows[-1], delimiter)) - 1:
        kept[filled[len(comments)]] = f'""{delimiter}{rows[0]}'
    if comments and not lines[comments[-1]].startswith("sep="):
        header, first_row = lines[comments[-1]].lstrip("#% "), _cells(rows[0], delimiter)
        is_data = NUMBER.fullmatch(first_row[-1]) or is_missing(first_row[-1])
        if is_data and len(_cells(header, delimiter)) == len(first_row):
            kept[comments[-1]] = header
    return kept, delimiter


def _read_plain(lines: list[str], delimiter: str) -> NumberTable:
    """A table as programs write it, with decimal points. Anything else raises ValueError."""
    first = [cell.lstrip("#") for cell in _cells(lines[0], delimiter)]
    rows = ["\t".join(line.split()) if delimiter == " " else line.replace(delimiter, "\t") for line in lines[1:]]
    is_tidy = all(cell.isprintable() and not cell.startswith(("'", "\u2212")) for cell in first)
    if not is_tidy or lines[0].count('"') % 2 or any(row.count("\t") != len(first) - 1 for row in rows):
        raise ValueError
    below = parsed_numbers(list(map(_with_missing_marked, rows)))
    return with_first_row(first, below.reshape(-1, len(first)))


def _with_empty_rows(values: Array, table: Table, lines: list[str]) -> Array:
    """The ``values`` with NaN for each inner row of mere separators, which pandas writes for a censored volume."""
    inner = range(table.lines[0], table.lines[-1]) if table.lines and table.delimiter != " " else ()
    empty = [number for number in inner if set(lines[number - 1].strip(" ")) == {table.delimiter}]
    return np.insert(values, np.searchsorted(table.lines, empty), np.nan, axis=0)


def _has_row_names(table: Table) -> bool:
    cells = [row[0] for row in table.rows]
    return len(set(cells)) == len(cells) > 1 and not any(NUMBER.fullmatch(cell) or is_missing(cell) for cell in cells)


def _read_edited(path: Path, lines: list[str], delimiter: str, with_row_names: bool) -> NumberTable:
    """A table that a spreadsheet has saved, one with columns of text, or one with a mistake to be named."""
    header_line = next(number for number, line in enumerate(lines, start=1) if line.replace(delimiter, "").strip())
    table = table_below(path, lines, header_line, delimiter, whole_rows=True)
    is_afnis = tuple(table.header[: len(AFNI_COLUMNS)]) == AFNI_COLUMNS
    is_named = with_row_names and not is_afnis and _has_row_names(table)
    numeric = range(len(AFNI_COLUMNS) if is_afnis else int(is_named), len(table.header))
    if not numeric:
        raise DataError(f"{path}: it has no column of numbers. Put tabs between the columns.")
    below = np.column_stack([table.numbers_at(position) for position in numeric])
    first = [table.header[position].replace("\u2212", "-") for position in numeric]
    if not is_named:
        return with_first_row(first, _with_empty_rows(below, table, lines))
    numbers = with_first_row(first, below)
    first_column = [table.header[0], *(row[0] for row in table.rows)]
    return replace(numbers, row_names=tuple(first_column[-len(numbers.values) :]))


def read_numbers(path: Path, with_row_names: bool = False) -> NumberTable:
    try:
        all_lines, delimiter = _from_header(read_text(path).split("\n"))
        lines = [line for line in all_lines if line.strip(" ")]
        width = len(_cells(lines[0], delimiter)) if lines else 0
    except csv.Error as error:
        raise DataError(f"{path}: it is no table of numbers ({error}). Is it the right file?") from None
    if len(lines) > MAX_VOLUMES + 1 or width > MAX_REGIONS + 1:
        raise DataError(
            f"{path}: it is past the limits of {MAX_VOLUMES:,} volumes or {MAX_REGIONS:,} regions. "
            "It must have a row for each volume and a column for each region."
        )
    if len(lines) < 2 or not any(line.replace(delimiter, "").strip() for line in lines):
        raise DataError(f"{path}: it holds no series. Copy or download it again.")
    try:
        return _read_plain(lines, delimiter)
    except ValueError:
        return _read_edited(path, all_lines, delimiter, with_row_names)
