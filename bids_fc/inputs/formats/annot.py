"""FreeSurfer's annot files. A vertex holds a colour, and the row of the table with that colour says what it is."""

import struct
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError
from bids_fc.inputs.formats.images import reading
from bids_fc.inputs.formats.text import require_files
from bids_fc.limits import MAX_VERTICES

# These lie far above real tables, and keep a damaged file from claiming much memory.
MAX_COLOUR_TABLE = 100_000
MAX_NAME_BYTES = 10_000
NO_LABEL = -1


@dataclass(frozen=True)
class ColourRow:
    number: int
    name: str
    colour: int


def _integer(stream: BinaryIO, least: int = -(2**31), most: int = 2**31) -> int:
    (value,) = struct.unpack(">i", stream.read(4))
    if not least <= value <= most:
        raise ValueError(f"it holds {value} where a number from {least} to {most} belongs")
    return int(value)


def _text(stream: BinaryIO) -> str:
    return stream.read(_integer(stream, 0, MAX_NAME_BYTES)).partition(b"\0")[0].decode(errors="replace")


def _row(stream: BinaryIO, number: int) -> ColourRow:
    name = _text(stream)
    red, green, blue, _ = struct.unpack(">4i", stream.read(16))
    return ColourRow(number, name, red + (green << 8) + (blue << 16))


def _colour_table(stream: BinaryIO) -> list[ColourRow]:
    """The colour table's rows. Its first version lists all in turn, and its second those in use, with numbers."""
    count_or_version = _integer(stream, -2, MAX_COLOUR_TABLE)
    if count_or_version > 0:
        _text(stream)
        return [_row(stream, number) for number in range(count_or_version)]
    _integer(stream)
    _text(stream)
    return [_row(stream, _integer(stream, 0)) for _ in range(_integer(stream, 0, MAX_COLOUR_TABLE))]


def _check_colours(path: Path, rows: list[ColourRow], used: set[int]) -> None:
    names: dict[int, str] = {}
    for row in rows:
        # Black also stands for no label, and tables give it to rows that are not in use.
        if row.colour and row.colour in used and names.setdefault(row.colour, row.name) != row.name:
            raise DataError(
                f"{path}: '{names[row.colour]}' and '{row.name}' have the same colour, so their vertices cannot be "
                "told apart. Write the file again with a colour for each, or use a .label.gii."
            )


def read_annot(path: Path) -> tuple[Array, dict[int, str]]:
    """Each vertex's row number, or ``NO_LABEL``; and the names by row number."""
    require_files(path)
    with reading(path, DataError), path.open("rb") as stream:
        try:
            count = _integer(stream, 1, min(MAX_VERTICES, path.stat().st_size // 8))
            vertices, colours = np.frombuffer(stream.read(8 * count), ">i4").reshape(count, 2).T
            if not any(stream.read(4)):
                raise DataError(f"{path}: it has no colour table, which names its regions. Write it again with one.")
            rows = _colour_table(stream)
        except struct.error:
            raise EOFError("it ends in its colour table") from None
        if vertices.min() < 0 or vertices.max() >= count:
            raise ValueError("it lists a vertex that its mesh does not have")
    used, which = np.unique(colours & 0xFFFFFF, return_inverse=True)
    _check_colours(path, rows, set(used.tolist()))
    number_of = {row.colour: row.number for row in reversed(rows)}
    numbers = np.full(count, NO_LABEL)
    numbers[vertices] = np.array([number_of.get(colour, NO_LABEL) for colour in used.tolist()])[which]
    return numbers, {row.number: row.name for row in rows}
