"""Tables that give an atlas's labels their names and networks."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bids_fc.core.edges import implied_network
from bids_fc.errors import DataError
from bids_fc.inputs.formats.tables import NUMBER, Table, is_missing, read_table
from bids_fc.inputs.formats.text import read_text

INDEX_COLUMNS = ("index", "id", "label_id", "roi_id", "roi_label", "region_id", "value", "number", "no.", "label")
NAME_COLUMNS = ("name", "roi_name", "region_name", "label_name", "region", "label", "roi", "abbreviation")
NETWORK_COLUMNS = ("network", "network_label", "network_name")
NOT_NAMES = (*NETWORK_COLUMNS, "color", "colour", "hemisphere", "hemi")


class Label(NamedTuple):
    name: str
    network: str | None


def label_named(name: str, network: str = "") -> Label:
    return Label(name, implied_network(name) if is_missing(network) else network)


def _headerless_names(table: Table) -> list[str]:
    """What stands between the index and the trailing numbers (colours, codes) that every row has."""
    rests = [[cell for cell in row[1:] if cell or table.delimiter != " "] for row in table.rows]

    def leading_numbers(cells: list[str]) -> int:
        return next((i for i, cell in enumerate(cells) if not NUMBER.fullmatch(cell)), len(cells))

    start = min(map(leading_numbers, rests))
    if table.delimiter != " ":
        return [rest[start] if start < len(rest) else "" for rest in rests]
    trailing = min(leading_numbers(rest[::-1]) for rest in rests)
    return [" ".join(rest[start : len(rest) - trailing]) for rest in rests]


def _names(table: Table) -> list[str]:
    """The column with a usual header for names, or else the only other one that holds text."""
    index_column = table.find(*INDEX_COLUMNS)
    if usual := table.find(*(name for name in NAME_COLUMNS if table.find(name) != index_column)):
        return table.texts(usual)
    excluded = {index_column, *map(table.find, NOT_NAMES)}
    with_text = [
        column
        for column in table.header
        if column not in excluded and any(not (NUMBER.fullmatch(c) or is_missing(c)) for c in table.texts(column))
    ]
    if len(with_text) > 1:
        raise DataError(
            f"{table.path}: there is no column 'name', and {', '.join(with_text)} could all hold the names. "
            "Rename the right one to 'name'."
        )
    return table.texts(with_text[0]) if with_text else [""] * len(table.rows)


def _workbench_rows(path: Path) -> list[tuple[int, float, str]] | None:
    """Line, index and name, if the file has Workbench's form: a name, and then a line of index and RGBA."""
    lines = [(number, line.strip()) for number, line in enumerate(read_text(path).split("\n"), 1) if line.strip()]
    has_colour = [bool(re.fullmatch(r"\d+(\s+[\d.]+){4}", line)) for _, line in lines]
    if not any(has_colour[1:2]) or has_colour[0] or (len(lines) > 2 and has_colour[2]):
        return None
    for position, (number, _) in enumerate(lines):
        if has_colour[position] != (position % 2 == 1) or (position == len(lines) - 1 and not has_colour[position]):
            raise DataError(f"{path}, line {number}: each name must be followed by a line of its index and colour.")
    return [(number, float(keys.split()[0]), name) for (_, name), (number, keys) in zip(lines[::2], lines[1::2])]


def read_labels(path: Path) -> dict[int, Label]:
    """Name and network by index, from BIDS, CSV, MRIcron, FreeSurfer, ITK-SNAP or Workbench tables."""
    rows = _workbench_rows(path)
    networks = [""] * len(rows or ())
    if rows is None:
        table = read_table(path, INDEX_COLUMNS + NAME_COLUMNS[:2], headerless=True)
        if table.header:
            indices, names = table.numbers(*INDEX_COLUMNS), _names(table)
        else:
            indices = np.array([float(row[0].replace(",", ".")) for row in table.rows])
            names = _headerless_names(table)
        rows = list(zip(table.lines, indices, names))
        networks = table.texts(*NETWORK_COLUMNS) if table.find(*NETWORK_COLUMNS) else [""] * len(rows)

    labels: dict[int, Label] = {}
    for (line, index, name), network in zip(rows, networks):
        if not index.is_integer() or int(index) in labels:
            raise DataError(
                f"{path}, line {line}: the index is repeated or not a whole number. Give each label one row."
            )
        labels[int(index)] = label_named("" if name.lower() == "n/a" else name, network)
    if not labels:
        raise DataError(f"{path}: the table has no rows. Add one for each label, or remove the file.")
    return labels
