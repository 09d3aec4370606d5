"""A table of runs, which gives any files the labels that a BIDS folder would. No file is opened but the table."""

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from bids_fc.errors import BidsFcError, DataError, MissingInput
from bids_fc.inputs.bids.names import Entities, Stated, in_bids_order, is_bids_name, loose_label, own_entities, without
from bids_fc.inputs.formats.tables import Table, is_missing, read_table
from bids_fc.limits import MAX_LABEL_LENGTH, MAX_TR
from bids_fc.words import counted

ID_COLUMNS = ("participant_id", "participant", "subject_id", "subject")
SESSION_COLUMNS = ("session_id", "session", "ses")
LABEL_COLUMNS = {"sub": ID_COLUMNS, "ses": SESSION_COLUMNS, "task": ("task",), "run": ("run",), "space": ("space",)}
FILE_COLUMNS = ("mask", "confounds", "events")
OTHER_COLUMNS = ("path", "atlas", "repetition_time", *FILE_COLUMNS)
# The first ending that fits counts.
KINDS = {
    "cifti": (".dtseries.nii",),
    "gifti": (".func.gii",),
    "volume": (".nii", ".nii.gz", ".hdr", ".img", ".head", ".brik", ".brik.gz"),
    "timeseries": (".tsv", ".csv", ".txt", ".1d", ".netts", ".npy", ".mat"),
}
# A longer list would scroll the first faults off the screen.
SHOWN_FAULTS = 40


@dataclass(frozen=True)
class Fault:
    line: int
    text: str
    error: type[BidsFcError] = DataError


@dataclass(frozen=True)
class RunRow:
    """One row. For voxels, ``atlas`` stands in for --atlas; that of region series is a label in ``stated``."""

    line: int
    path: Path
    stated: Stated
    atlas: str = ""

    @property
    def kind(self) -> str | None:
        return kind_of(self.path)

    @property
    def entities(self) -> Entities:
        """Those that the table states, and the others of a BIDS name."""
        return in_bids_order(own_entities(self.path) | self.stated.entities)


@dataclass(frozen=True)
class RunTable:
    """``rows`` has one for each of the ``table``'s, and ``faults`` holds what is wrong with them."""

    table: Table
    rows: tuple[RunRow, ...]
    faults: tuple[Fault, ...]

    @property
    def covariates(self) -> list[str]:
        own = [self.table.find(*names) for names in LABEL_COLUMNS.values()]
        own += [self.table.find(name) for name in OTHER_COLUMNS]
        return [name for name in self.table.header if name and name not in own]


def kind_of(path: Path) -> str | None:
    """The kind of run that a file's extension stands for."""
    return next((kind for kind, endings in KINDS.items() if path.name.lower().endswith(endings)), None)


def _cells(table: Table, *names: str) -> list[str]:
    """A column's cells, with nothing for those that are missing, or for all if there is no such column."""
    cells = table.texts(*names) if table.find(*names) else [""] * len(table.rows)
    return ["" if is_missing(cell) else cell for cell in cells]


def _path(cell: str, folder: Path) -> Path:
    """A table that was made on Windows has backslashes."""
    return folder / os.path.expanduser(cell.replace("\\", "/"))


def _label(key: str, cell: str, of_file: Entities) -> str:
    """The cell without its prefix, and without what a spreadsheet may have done to a number."""
    label = re.sub(rf"^{key}-", "", cell, flags=re.IGNORECASE)
    label = re.sub(r"^(\d+)[.,]0$", r"\1", label)
    return of_file[key] if label and key in of_file and loose_label(of_file[key]) == loose_label(label) else label


def _row(line: int, cells: dict[str, str], folder: Path) -> RunRow:
    path = _path(cells["path"], folder)
    is_series = kind_of(path) == "timeseries"
    keys = [*LABEL_COLUMNS, *["atlas"] * is_series]
    labels = {key: _label(key, cells[key], own_entities(path)) for key in keys if cells[key]}
    files = {role: _path(cells[role], folder) if cells[role] else None for role in FILE_COLUMNS}
    stated = Stated(labels, mask=files["mask"], confounds=files["confounds"], events=files["events"])
    atlas = "" if is_series else cells["atlas"]
    is_file = atlas and ("/" in atlas or os.path.lexists(_path(atlas, folder)))
    return RunRow(line, path, stated, atlas=str(_path(atlas, folder)) if is_file else atlas)


def _row_faults(row: RunRow, cells: dict[str, str]) -> Iterator[str]:
    if not cells["sub"]:
        yield "participant_id is empty. Fill it in on every row."
    if not cells["path"]:
        yield "path is empty. Fill it in, or remove the row."
    elif row.kind is None:
        endings = "NIfTI, AFNI, CIFTI or GIFTI, or series as .tsv, .csv, .txt, .1D, .netts, .npy or .mat"
        yield f"'{cells['path']}' is not a kind of file that is read. A run is one file of {endings}."
    elif row.stated.mask and row.kind != "volume":
        yield "a mask is only for volumes. Leave the cell empty."
    for key, label in row.stated.entities.items():
        if key == "run" and not re.fullmatch(r"[0-9]+", label):
            yield f"the run '{cells[key]}' is no whole number. Count the runs 1, 2, 3."
        elif not re.fullmatch(rf"[A-Za-z0-9+]{{1,{MAX_LABEL_LENGTH}}}", label):
            column = {"sub": "participant_id", "ses": "session"}.get(key, key)
            yield f"the {column} '{cells[key]}' is no BIDS label. Keep to letters and digits."


def _repetition_time(table: Table, position: int) -> float | None:
    """The TR in one row, in seconds."""
    if not table.find("repetition_time"):
        return None
    alone = replace(table, rows=[table.rows[position]], lines=[table.lines[position]])
    (cell,) = _cells(alone, "repetition_time")
    try:
        seconds = float(alone.numbers("repetition_time")[0])
    except DataError:
        seconds = 0.0
    if cell and not 0 < seconds <= MAX_TR:
        raise DataError(f"the repetition_time '{cell}' is not a number of seconds up to {MAX_TR:g}. Write it like 2.5.")
    return seconds if cell else None


def _run_key(row: RunRow) -> tuple[tuple[str, str], ...]:
    """It is the same for rows whose outputs could not be told apart."""
    entities = without(row.entities, "hemi")
    return (*sorted((key, loose_label(label)) for key, label in entities.items()), ("atlas", row.atlas))


def _repeats(rows: Sequence[RunRow]) -> Iterator[Fault]:
    of_run: dict[object, RunRow] = {}
    of_file: dict[tuple[str, str], RunRow] = {}
    of_label: dict[tuple[str, str], RunRow] = {}
    for row in (row for row in rows if row.kind and "sub" in row.stated.entities):
        same_run = of_run.setdefault(_run_key(row), row)
        same_file = of_file.setdefault((os.path.normpath(row.path), row.atlas), row)
        subject = row.entities["sub"]
        namesake = of_label.setdefault(("sub", loose_label(subject)), row)
        if namesake.entities["sub"] != subject:
            other = f"'{namesake.entities['sub']}' in line {namesake.line}"
            yield Fault(row.line, f"'{subject}' may be {other}. Spell one person alike, and two people differently.")
        elif same_run is not row:
            remedy = "Remove one, or tell them apart in a column session, task or run"
            remedy = "List only one hemisphere" if row.kind == "gifti" and same_file is row else remedy
            yield Fault(row.line, f"it repeats the run of sub-{subject} in line {same_run.line}. {remedy}.")
        elif same_file is not row:
            yield Fault(row.line, f"its path is also that of line {same_file.line}. Give each run its own file.")


def read_run_table(path: Path) -> RunTable:
    if path.suffix.lower() in (".xlsx", ".xls", ".ods", ".numbers"):
        raise DataError(f"{path}: a table of runs must be text. Save the sheet as CSV, and give that file.")
    if kind_of(path) not in (None, "timeseries"):
        raise DataError(f"{path}: this is one run. Give its dataset's folder, or a table that lists it under 'path'.")
    table = read_table(path, ID_COLUMNS)
    if not table.find("path"):
        raise DataError(
            f"{path}: a table of runs needs a column 'path' with each run's file. It has: {', '.join(table.header)}."
        )
    if not table.rows:
        raise DataError(f"{path}: it lists no runs. Add a row for each run below the header.")
    columns = {key: _cells(table, *names) for key, names in LABEL_COLUMNS.items()}
    columns |= {name: _cells(table, name) for name in OTHER_COLUMNS}
    rows, faults = [], []
    for position, line in enumerate(table.lines):
        cells = {name: column[position] for name, column in columns.items()}
        row = _row(line, cells, path.parent)
        faults += [Fault(line, text) for text in _row_faults(row, cells)]
        try:
            row = replace(row, stated=replace(row.stated, repetition_time=_repetition_time(table, position)))
        except DataError as error:
            faults.append(Fault(line, str(error)))
        rows.append(row)
    return RunTable(table, tuple(rows), (*faults, *_repeats(rows)))


def missing_files(rows: Iterable[RunRow]) -> Iterator[Fault]:
    """A link counts as there, since DataLad can fetch its content."""
    for row in rows:
        for path in filter(None, (row.kind and row.path, row.stated.mask, row.stated.confounds, row.stated.events)):
            if not os.path.lexists(path) or os.path.isdir(path):
                yield Fault(row.line, f"there is no file {path}.", MissingInput)


def require_no_faults(path: Path, faults: Iterable[Fault]) -> None:
    """Name them all at once, so that the table needs only one round of mending."""
    in_order = sorted(faults, key=lambda fault: fault.line)
    if not in_order:
        return
    # Hundreds of missing files must not hide a fault of another kind.
    shown = sorted(in_order, key=lambda fault: fault.error is MissingInput)[:SHOWN_FAULTS]
    lines = [f"  line {fault.line}: {fault.text}" for fault in sorted(shown, key=lambda fault: fault.line)]
    if len(in_order) > len(shown):
        lines.append(f"  and {len(in_order) - len(shown)} more")
    kinds = {fault.error for fault in in_order}
    if MissingInput in kinds:
        lines.append("Paths start at the table's folder. In a container, the files must be mounted too.")
    heading = (
        f"{path}: this table of runs has {counted(len(in_order), 'fault')}. Correct it, and run the command again."
    )
    raise (MissingInput if kinds == {MissingInput} else DataError)("\n".join([heading, *lines]))


def renaming_note(row: RunRow) -> str:
    """A doubt if the file is named after another subject, as it is when only one column has been sorted."""
    subject, of_file = row.entities["sub"], own_entities(row.path).get("sub", "")
    if not is_bids_name(row.path) or of_file in subject:
        return ""
    return f"The table lists {row.path.name} under sub-{subject}. Check that its rows have not been shifted."
