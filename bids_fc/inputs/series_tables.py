"""Tables with a column for each region and a row for each volume."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_fc.arrays import Array
from bids_fc.errors import DataError
from bids_fc.inputs.tables import NUMBER, is_missing, read_table
from bids_fc.inputs.text import read_text
from bids_fc.limits import MAX_REGIONS, MAX_VOLUMES

NOT_REGIONS = ("time", "times", "volume", "frame", "tr", "index", "onset", "timepoint", "")


@dataclass(frozen=True, eq=False)
class SeriesTable:
    """``values`` is volumes × regions, with NaN for what is missing. ``names`` is empty if there is no header."""

    names: tuple[str, ...]
    values: Array


def _is_header(cells: list[str]) -> bool:
    """Names, or the rising whole numbers by which some tools count their regions."""
    if not all(NUMBER.fullmatch(cell) or is_missing(cell) for cell in cells):
        return True
    numbered = cells[1:] if cells[0] == "" else cells
    if not all(re.fullmatch(r"\d+(\.0)?", cell) for cell in numbered):
        return False
    return bool(np.all(np.diff([float(cell) for cell in numbered]) > 0))


def _with_nan(row: str) -> str:
    """A missing cell is written as n/a, or is empty."""
    if "n/a" not in row and "\t\t" not in f"\t{row}\t":
        return row
    return "\t".join("nan" if cell in ("n/a", "") else cell for cell in row.split("\t"))


def _read_plain(lines: list[str]) -> SeriesTable:
    """A table as programs write it, with tabs and decimal points. Anything else raises ValueError."""
    first = lines[0].split("\t")
    if len(first) < 2 or any(mark in lines[0] for mark in "\"'") or first != [cell.strip() for cell in first]:
        raise ValueError
    has_header = _is_header(first)
    values = np.loadtxt(list(map(_with_nan, lines[has_header:])), delimiter="\t", ndmin=2, comments=None)
    if values.shape[1] != len(first):
        raise ValueError
    return SeriesTable(names=tuple(first) if has_header else (), values=values)


def _read_edited(path: Path) -> SeriesTable:
    """A table that a spreadsheet has saved, or one with a mistake to be named."""
    table = read_table(path, whole_rows=True)
    values = np.column_stack([table.numbers_at(position) for position in range(len(table.header))])
    if _is_header(table.header):
        return SeriesTable(names=tuple(table.header), values=values)
    first_row = [np.nan if is_missing(cell) else float(cell.replace(",", ".")) for cell in table.header]
    return SeriesTable(names=(), values=np.vstack([first_row, values]))


def read_series(path: Path) -> SeriesTable:
    content = read_text(path)
    lines = [line for line in content.split("\n") if line.strip(" ")]
    width = lines[0].count("\t") + 1 if lines else 0
    if len(lines) > MAX_VOLUMES + 1 or width > MAX_REGIONS + 1:
        raise DataError(
            f"{path}: it is past the limits of {MAX_VOLUMES:,} volumes or {MAX_REGIONS:,} regions. "
            "It must have a row for each volume and a column for each region."
        )
    if len(lines) < 2:
        raise DataError(f"{path}: it holds no series. Copy or download it again.")
    try:
        table = _read_plain(lines)
    except ValueError:
        table = _read_edited(path)
    # Spreadsheets leave separators at the end of each row.
    while table.names and not table.names[-1] and np.isnan(table.values[:, -1]).all():
        table = SeriesTable(names=table.names[:-1], values=table.values[:, :-1])
    if table.names and table.names[0].casefold() in NOT_REGIONS and np.all(np.diff(table.values[:, 0]) > 0):
        return SeriesTable(names=table.names[1:], values=table.values[:, 1:])
    return table
