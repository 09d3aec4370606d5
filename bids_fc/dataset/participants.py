"""The participants table."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_fc.arrays import Array
from bids_fc.dataset.tables import NUMBER, Table, is_missing, read_table
from bids_fc.errors import DataError, UsageError

ID_COLUMNS = ("participant_id", "participant", "subject_id", "subject")


@dataclass(frozen=True)
class Participants:
    table: Table
    labels: tuple[str, ...]

    def row_of(self, subject: str) -> int | None:
        """A spreadsheet may have changed a label's case or dropped its leading zeros; that is undone if unambiguous."""
        if subject in self.labels:
            return self.labels.index(subject)
        alike = [i for i, label in enumerate(self.labels) if label.lstrip("0").lower() == subject.lstrip("0").lower()]
        return alike[0] if len(alike) == 1 else None

    def column(self, name: str, subjects: Sequence[str], categorical: bool = False) -> Array:
        """Numbers with NaN, or else text with "", for each subject."""
        if not self.table.find(name):
            raise UsageError(f"{self.table.path}: there is no column '{name}'. It has: {', '.join(self.table.header)}.")
        cells = self.table.texts(name)
        filled = [cell for cell in cells if not is_missing(cell)]
        rows = [-1 if row is None else row for row in map(self.row_of, subjects)]
        taken = [row for row in rows if row >= 0]
        if len(set(taken)) < len(taken):
            raise DataError(
                f"{self.table.path}: one row fits two subjects. Write each participant_id as its folder has it."
            )
        # One stray word among numbers is a mistake to be named, not a reason to make categories of them.
        if not categorical and 2 * sum(bool(NUMBER.fullmatch(cell)) for cell in filled) > len(filled):
            return np.append(self.table.numbers(name), np.nan)[rows]
        spellings = {cell.casefold(): cell for cell in reversed(filled)}
        return np.array([spellings.get(cell.casefold(), "") for cell in cells] + [""])[rows]


def read_participants(path: Path) -> Participants:
    table = read_table(path, ID_COLUMNS)
    labels = [cell[4:] if cell.lower().startswith("sub-") else cell for cell in table.texts(*ID_COLUMNS)]
    seen = set()
    for line, label in zip(table.lines, labels):
        if label in seen and not is_missing(label):
            raise DataError(f"{path}, line {line}: sub-{label} is listed twice. Keep one row for each subject.")
        seen.add(label)
    return Participants(table, tuple(labels))
