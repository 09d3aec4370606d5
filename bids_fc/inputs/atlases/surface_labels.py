"""The regions of a surface atlas, named by the file itself and by any table beside it."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError
from bids_fc.inputs.atlases.label_tables import INDEX_COLUMNS, Label, label_named, read_labels
from bids_fc.inputs.atlases.labels import BACKGROUND, MEDIAL_WALL, whole_labels
from bids_fc.inputs.formats.annot import NO_LABEL
from bids_fc.inputs.formats.tables import read_table
from bids_fc.inputs.formats.text import read_text

# XCP-D's tables give each region's name within the CIFTI file in this column.
NAME_IN_FILE = "cifti_label"
SIDES = {"l": "left", "lh": "left", "left": "left", "r": "right", "rh": "right", "right": "right"}


@dataclass(frozen=True, eq=False)
class StoredLabels:
    """A file's labels. ``numbers`` holds each vertex's or voxel's number as it is stored, or ``NO_LABEL``."""

    path: Path
    numbers: Array
    rows: dict[int, Label]

    def renumbered(self, offset: int) -> "StoredLabels":
        numbers = np.where(self.numbers == NO_LABEL, NO_LABEL, self.numbers + offset)
        return StoredLabels(self.path, numbers, {number + offset: label for number, label in self.rows.items()})


def stored_labels(path: Path, values: Array, names: Mapping[int, str], zero_can_be_region: bool) -> StoredLabels:
    """The regions that occur in ``values``, without the medial wall."""
    numbers = np.full(len(values), NO_LABEL)
    labelled = values > 0
    if labelled.any():
        numbers[labelled] = whole_labels(path, values[labelled])
    if zero_can_be_region and not BACKGROUND.fullmatch(names.get(0, "")):
        numbers[values == 0] = 0
    walls = [number for number, name in names.items() if MEDIAL_WALL.fullmatch(name)]
    numbers[np.isin(numbers, walls)] = NO_LABEL
    present = np.unique(numbers[numbers != NO_LABEL]).tolist()
    return StoredLabels(
        path, numbers, {number: label_named(" ".join(names.get(number, "").split())) for number in present}
    )


def _rows_by_stored_number(stored: StoredLabels, table: Path) -> dict[int, Label]:
    rows = read_labels(table)
    if NAME_IN_FILE not in read_text(table):
        return rows
    listed = read_table(table, [NAME_IN_FILE])
    index_of = dict(zip(listed.texts(NAME_IN_FILE), listed.numbers(*INDEX_COLUMNS).astype(int).tolist()))
    by_name = {number: rows[index_of[label.name]] for number, label in stored.rows.items() if label.name in index_of}
    return by_name or rows


def _words(name: str) -> tuple[str, ...]:
    """What stays of a name however a table spells it."""
    return tuple(word for word in re.findall(r"[a-z0-9]+", name.lower()) if not re.fullmatch(r"\d+networks", word))


def _sides(name: str) -> set[str]:
    return {SIDES[word] for word in _words(name) if word in SIDES}


def _check_agreement(stored: StoredLabels, table: Path, listed: Mapping[int, Label]) -> None:
    number_of = {_words(label.name): number for number, label in stored.rows.items() if label.name}
    for number, label in stored.rows.items():
        name = listed[number].name if number in listed else label.name
        if _words(name) != _words(label.name) and _words(name) in number_of:
            raise DataError(
                f"{table}: it gives '{name}' the index {number}, but in {stored.path.name} that region has the number "
                f"{number_of[_words(name)]}. Make the index column hold the file's numbers, or remove the table."
            )
        if _sides(name) and _sides(label.name) and _sides(name).isdisjoint(_sides(label.name)):
            raise DataError(
                f"{table}: it gives '{name}' the index {number}, but in {stored.path.name} that is '{label.name}', in "
                "the other hemisphere. Make the index column hold the file's numbers, or remove the table."
            )
    if len(stored.rows.keys() - listed.keys()) > len(stored.rows) / 2:
        raise DataError(
            f"{table}: its indices ({min(listed)} to {max(listed)}) do not fit the labels of {stored.path.name} "
            f"({min(stored.rows)} to {max(stored.rows)}). Make the index column hold the file's numbers."
        )
    if 0 not in stored.rows and 0 in listed and not BACKGROUND.fullmatch(listed[0].name):
        raise DataError(
            f"{table}: it calls index 0 '{listed[0].name}', but that is no region in {stored.path.name}, so the table "
            "seems to count from 0. Add 1 to every index, or remove that row."
        )


def named_by(stored: StoredLabels, table: Path | None) -> StoredLabels:
    """The labels with the names and networks of the ``table``, where it has a row for their stored number."""
    if table is None or not stored.rows:
        return stored
    listed = _rows_by_stored_number(stored, table)
    _check_agreement(stored, table, listed)
    rows = {}
    for number, in_file in stored.rows.items():
        row = listed.get(number, in_file)
        rows[number] = label_named(row.name or in_file.name, row.network or in_file.network or "")
    return StoredLabels(stored.path, stored.numbers, rows)


def _numbers_both_hemispheres(table: Path | None, left: StoredLabels, right: StoredLabels) -> bool:
    """Whether one table has exactly a row for each left region, and then one for each right one."""
    listed = read_labels(table) if table else {}
    indices = {index for index, label in listed.items() if index or not BACKGROUND.fullmatch(label.name)}
    return indices == left.rows.keys() | right.rows.keys()


def join_hemispheres(
    left: StoredLabels, right: StoredLabels, tables: tuple[Path | None, Path | None]
) -> tuple[StoredLabels, StoredLabels]:
    """Both hemispheres, named by their ``tables``, and with numbers from 1 on that no two regions share."""
    first = int(0 in left.rows or 0 in right.rows)
    offset = max(left.rows) + first if left.rows.keys() & right.rows.keys() else 0
    left = named_by(left, tables[0])
    if tables[1] in (tables[0], None) and _numbers_both_hemispheres(tables[0], left, right.renumbered(offset)):
        right = named_by(right.renumbered(offset), tables[0])
    else:
        right = named_by(right, tables[1]).renumbered(offset)

    names = [{label.name for label in side.rows.values()} for side in (left, right)]
    is_ambiguous = bool((names[0] & names[1]) - {""})

    def finished(side: StoredLabels, mark: str) -> StoredLabels:
        prefix = mark if is_ambiguous else ""
        rows = {number: Label(row.name and prefix + row.name, row.network) for number, row in side.rows.items()}
        return StoredLabels(side.path, side.numbers, rows).renumbered(first)

    return finished(left, "L_"), finished(right, "R_")
