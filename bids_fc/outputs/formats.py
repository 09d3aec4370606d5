"""The bytes of our own files, and reading them back."""

import csv
import io
import json
import zipfile
import zlib
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.cifti2 import Axis, Cifti2Image

from bids_fc.core.arrays import Array
from bids_fc.core.number_text import number_lines, parsed_numbers
from bids_fc.errors import DataError
from bids_fc.inputs.formats.text import read_text

FORMULA_STARTS = ("=", "+", "-", "@")
Rows = Sequence[Mapping[str, object]]
Columns = dict[str, Iterable[object]]


def _cell(value: Any) -> str:
    if isinstance(value, str):
        # An apostrophe keeps a spreadsheet from running a name as a formula.
        text = "'" + value if value.startswith(FORMULA_STARTS) else value
        return '"' + text.replace('"', '""') + '"' if '"' in text else text or "n/a"
    if isinstance(value, bool | np.bool_):
        return "true" if value else "false"
    return "n/a" if value is None or np.isnan(value) else f"{value:.9g}"


def _text(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and cell[1:].startswith(FORMULA_STARTS) else cell


def _lines(lines: Iterable[str]) -> bytes:
    return ("\n".join(lines) + "\n").encode()


def table_bytes(rows: Rows) -> bytes:
    header = list(dict.fromkeys(key for row in rows for key in row))
    body = ("\t".join(_cell(row.get(key)) for key in header) for row in rows)
    return _lines(["\t".join(map(_cell, header)), *body])


def _column_cells(values: Iterable[object]) -> list[str]:
    if isinstance(values, np.ndarray) and values.dtype.kind == "f":
        return number_lines(values[None])[0].split("\t") if len(values) else []
    cells = values.tolist() if isinstance(values, np.ndarray) else list(values)
    # Long tables repeat a few names many times.
    texts = {cell: _cell(cell) for cell in set(cells) if isinstance(cell, str)}
    return [texts.get(cell) or _cell(cell) for cell in cells]  # type: ignore[arg-type]


def columns_bytes(*parts: Mapping[str, Iterable[object]]) -> bytes:
    """A table given by its columns. Further ``parts`` with the same columns add their rows."""
    rows = ("\t".join(row) for part in parts for row in zip(*map(_column_cells, part.values()), strict=True))
    return _lines(["\t".join(map(_cell, parts[0])), *rows])


def series_bytes(names: Sequence[str], values: Array) -> bytes:
    return _lines(["\t".join(map(_cell, names)), *number_lines(values)])


def matrix_bytes(names: Sequence[str], values: Array) -> bytes:
    """XCP-D's layout: a first column ``Node``, and the names on both axes."""
    cells = [_cell(name) for name in names]
    return _lines(["\t".join(["Node", *cells]), *(f"{name}\t{row}" for name, row in zip(cells, number_lines(values)))])


def plain(value: Any) -> Any:
    """``value`` as JSON would give it back."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(item) for item in value]
    if isinstance(value, float | np.floating):
        return float(value) if np.isfinite(value) else None
    return value.item() if isinstance(value, np.generic) else str(value) if isinstance(value, Path) else value


def json_bytes(content: Mapping[str, Any]) -> bytes:
    return _lines([json.dumps(plain(content), indent=2, ensure_ascii=False)])


def npz_bytes(arrays: Mapping[str, Array], compressed: bool = False) -> bytes:
    """As ``numpy.savez``, but without dates, so that equal arrays give equal files."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, values in arrays.items():
            entry = zipfile.ZipInfo(f"{name}.npy")
            entry.compress_type = zipfile.ZIP_DEFLATED if compressed else zipfile.ZIP_STORED
            with archive.open(entry, "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(values), allow_pickle=False)
    return buffer.getvalue()


def _damaged(path: Path) -> DataError:
    return DataError(f"{path}: this is not a file as bids_fc wrote it. Run the participant level for it again.")


def read_npz(path: Path) -> dict[str, Array]:
    try:
        with np.load(path) as archive:
            return dict(archive)
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error):
        raise _damaged(path) from None


def _names_in(header: str) -> tuple[str, ...]:
    return tuple(map(_text, next(csv.reader([header], delimiter="\t"), [""])[1:]))


def read_names(path: Path) -> tuple[str, ...]:
    """Those on the axes of a matrix."""
    return _names_in(read_text(path).partition("\n")[0])


def read_matrix(path: Path) -> tuple[tuple[str, ...], Array]:
    header, *lines = read_text(path).rstrip("\n").split("\n")
    names = _names_in(header)
    try:
        if not names or len(lines) != len(names) or any(line.count("\t") != len(names) for line in lines):
            raise ValueError
        return names, parsed_numbers([line.partition("\t")[2] for line in lines]).reshape(len(names), len(names))
    except ValueError:
        raise _damaged(path) from None


def _as_numbers(cells: Sequence[str]) -> Array | None:
    try:
        return np.array(["nan" if cell == "n/a" else cell for cell in cells], dtype=float)
    except ValueError:
        return None


def read_columns(path: Path, texts: Sequence[str] = ("name", "network", "contrast")) -> dict[str, Array]:
    """One of our tables by column: numbers where all cells are, and text in ``texts`` and elsewhere."""
    header, *rows = list(csv.reader(io.StringIO(read_text(path)), delimiter="\t")) or [[]]
    if not header or any(len(row) != len(header) for row in rows):
        raise _damaged(path)
    columns = {}
    for name, cells in zip(header, zip(*rows) if rows else [()] * len(header)):
        numbers = None if name in texts else _as_numbers(cells)
        columns[name] = np.array([_text(cell) for cell in cells], dtype=str) if numbers is None else numbers
    return columns


def cifti_image(values: Array, axes: tuple[Axis, Axis], intent: str) -> Cifti2Image:
    image = Cifti2Image(values.astype(np.float32), axes)
    image.nifti_header.set_intent(intent, name=intent)
    return image


def cifti_bytes(values: Array, axes: tuple[Axis, Axis], intent: str) -> bytes:
    return cifti_image(values, axes, intent).to_bytes()
