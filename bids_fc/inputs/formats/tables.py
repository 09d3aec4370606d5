"""The one reader of tables, as people and spreadsheets save them."""

import csv
import io
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError
from bids_fc.inputs.formats.memory import content_of
from bids_fc.inputs.formats.text import read_text
from bids_fc.limits import MAX_TABLE_ROWS
from bids_fc.words import counted

DELIMITERS = ("\t", ";", ",", "|", " ")
MISSING = {"", "n/a", "na", "nan", "#n/a", "null"}
NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?", re.ASCII)
LINES_BEFORE_HEADER = 20  # This allows for titles and comments, without searching the data for a header.
Row = tuple[int, list[str]]  # line number, cells


def column_key(name: str) -> str:
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


def spelling_key(cell: str) -> str:
    """A key that ignores a word's letter case, the width of its letters and a final period."""
    return unicodedata.normalize("NFKC", cell).casefold().rstrip(".")


def is_missing(cell: str) -> bool:
    return cell.casefold() in MISSING


@dataclass(frozen=True)
class Table:
    path: Path
    header: list[str]  # empty if the file has none
    rows: list[list[str]]
    lines: list[int]
    delimiter: str

    def find(self, *names: str) -> str | None:
        """The first of ``names`` that is a column, whatever its letter case and spacing."""
        for name in names:
            found = [column for column in self.header if column == name]
            found = found or [column for column in self.header if column_key(column) == column_key(name)]
            if len(found) > 1:
                raise DataError(f"{self.path}: the column '{name}' is there twice. Keep one.")
            if found:
                return found[0]
        return None

    def _position(self, *names: str) -> int:
        column = self.find(*names)
        if column is None:
            raise DataError(f"{self.path}: there is no column '{names[0]}'. It has: {', '.join(self.header[:30])}.")
        return self.header.index(column)

    def texts(self, *names: str) -> list[str]:
        position = self._position(*names)
        return [row[position] for row in self.rows]

    def numbers(self, *names: str) -> Array:
        return self.numbers_at(self._position(*names))

    def numbers_at(self, position: int) -> Array:
        """A column of numbers, with NaN for missing cells. Decimal commas are read where they cannot mean thousands."""
        cells = [row[position].replace("\u2212", "-") for row in self.rows]
        commas = [cell for cell in cells if "," in cell]
        grouped = self.delimiter != ";" and all(re.fullmatch(r"-?[1-9]\d{0,2},\d{3}", cell) for cell in commas)
        ambiguous = bool(commas) and (grouped or any("." in cell for cell in cells))
        values = np.full(len(cells), np.nan)
        for row, cell in enumerate(cells):
            if is_missing(cell):
                continue
            if not NUMBER.fullmatch(cell) or (ambiguous and "," in cell) or np.isinf(float(cell.replace(",", "."))):
                raise DataError(
                    f"{self.path}, line {self.lines[row]}: '{cell}' in column '{self.header[position]}' is not "
                    "clearly a number. Write it like 1234.5, or n/a."
                )
            values[row] = float(cell.replace(",", "."))
        return values


def _tidy(cell: str) -> str:
    if cell.isprintable() and "'" not in cell:
        return cell.strip()
    cell = " ".join("".join(c if c.isprintable() else " " for c in cell.replace("\u200b", "")).split())
    # An apostrophe keeps a spreadsheet from reading text as a formula.
    return cell[1:] if re.match(r"'[-=+@]", cell) else cell


def is_comment(cells: list[str]) -> bool:
    """Whether a row is a comment. A spreadsheet's errors, such as #DIV/0!, #N/A and ####, only start like one."""
    error = re.fullmatch(r"#(#+|[¡¿]?[^\W\d_a-z][^\sa-z]*)", cells[0]) and any(cells[1:])
    return cells[0].startswith("#") and not error


def _split(path: Path, content: str, delimiter: str) -> list[Row]:
    if delimiter == " ":
        content = "\n".join(line.strip() for line in content.replace("\t", " ").split("\n"))
    reader = csv.reader(io.StringIO(content), delimiter=delimiter, skipinitialspace=True)
    rows, line = [], 0
    try:
        for cells in reader:
            if reader.line_num > line + 1 and any(delimiter in cell and "\n" in cell for cell in cells):
                raise csv.Error("a quotation mark is not closed")
            line, cells = reader.line_num, [_tidy(cell) for cell in cells]
            if any(cells):
                rows.append((line, cells))
    except csv.Error as error:
        raise DataError(f"{path}, line {line + 1}: {error}. Correct that line.") from None
    return rows


def _head(path: Path, lines: list[str], delimiter: str) -> list[Row]:
    """The first rows, each line read by itself so that a wrong guess at the delimiter cannot fail."""
    filled = [(number, line) for number, line in enumerate(lines[:500], start=1) if line.strip()]
    return [(number, row[1]) for number, line in filled[:LINES_BEFORE_HEADER] for row in _split(path, line, delimiter)]


def _find_header(path: Path, lines: list[str], keys: set[str], headerless: bool) -> tuple[int, str] | None:
    """The line and delimiter of the header: the widest early row that holds one of ``keys``, or else the first row."""

    def could_be_header(cells: list[str], delimiter: str) -> bool:
        named = keys & {column_key(cell.lstrip("#")) for cell in cells}
        if keys and (not named or NUMBER.fullmatch(cells[0])):
            return False
        # Split at spaces, any comment or title may hold one of the words by chance.
        return delimiter != " " or not (cells[0].startswith("#") or (headerless and len(named) < 2))

    widths = {}
    for delimiter in DELIMITERS:
        rows = _head(path, lines, delimiter)
        for line, cells in rows if keys else rows[:1]:
            if could_be_header(cells, delimiter):
                widths[line, delimiter] = sum(map(bool, cells))

    def merit(candidate: tuple[int, str]) -> tuple[int, ...]:
        line, delimiter = candidate
        return delimiter != " ", widths[candidate], -line, -DELIMITERS.index(delimiter)

    return max(widths, key=merit, default=None)


def read_table(path: Path, key_columns: Sequence[str] = (), headerless: bool = False) -> Table:
    """Read a table whose header holds one of ``key_columns``, or is its first row if none are given.

    With ``headerless``, a file without such a row is read from its first row that starts with a number.
    """
    if isinstance(held := content_of(path), Table):
        return replace(held, path=path)
    lines = read_text(path).split("\n")
    if len(lines) > MAX_TABLE_ROWS:
        raise DataError(f"{path}: more than the limit of {MAX_TABLE_ROWS} rows. Is it the right file?")
    found = _find_header(path, lines, {column_key(name) for name in key_columns}, headerless)
    if found is None and headerless:
        return _without_header(path, lines)
    if found is None:
        wanted = f"a header with the column '{key_columns[0]}'" if key_columns else "a header"
        raise DataError(f"{path}: the table lacks {wanted}. Add it, or rename the column that you have.")

    return table_below(path, lines, *found, whole_rows=False)


def table_below(path: Path, lines: list[str], header_line: int, delimiter: str, whole_rows: bool) -> Table:
    """The table whose header is in this line of the file, counted from one.

    With ``whole_rows``, a row that ends early is refused instead of being filled with empty cells.
    """
    # Earlier lines are blanked and not cut, so that the others keep their numbers.
    from_header = [""] * (header_line - 1) + lines[header_line - 1 :]
    (_, header), *rows = _split(path, "\n".join(from_header), delimiter)
    header = [name.lstrip("# ") for name in header]
    width = max((index for index, name in enumerate(header) if name), default=0) + 1
    # Joined files repeat their header. But a first row of numbers may be data, and so may its repeats.
    repeated = None if all(map(NUMBER.fullmatch, header)) else header
    rows = [(line, cells) for line, cells in rows if not is_comment(cells) and cells != repeated]
    for line, cells in rows:
        ends_early = len(cells) < width and (whole_rows or delimiter == " " or len(cells) == 1)
        if any(cells[width:]) or ends_early:
            cell_count = counted(len(cells), "cell")
            raise DataError(f"{path}, line {line}: {cell_count} under a header of {width}. Correct that line.")
    return Table(
        path=path,
        header=header[:width],
        rows=[(cells + [""] * width)[:width] for _, cells in rows],
        lines=[line for line, _ in rows],
        delimiter=delimiter,
    )


def _without_header(path: Path, lines: list[str]) -> Table:
    numbered = [bool(re.match(r'\s*"?\d+([.,]0+)?"?(\s|[;,|]|$)', line)) for line in lines]
    first = numbered.index(True) if any(numbered) else len(lines)
    body = [line if index >= first and not line.lstrip().startswith("#") else "" for index, line in enumerate(lines)]
    for delimiter in DELIMITERS:
        rows = _split(path, "\n".join(body), delimiter)
        if rows and all(NUMBER.fullmatch(cells[0]) and (len(cells) > 1 or delimiter == " ") for _, cells in rows):
            return Table(path, [], [cells for _, cells in rows], [line for line, _ in rows], delimiter)
    raise DataError(f"{path}: expected the columns 'index' and 'name', or rows that each start with a label's number.")
