"""What the participants and sessions tables say of each subject."""

import os
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import BidsFcError, DataError, UsageError
from bids_fc.inputs.bids.names import Entities, loose_label, same_label
from bids_fc.inputs.bids.run_tables import ID_COLUMNS, SESSION_COLUMNS, read_run_table, require_no_faults
from bids_fc.inputs.formats.tables import NUMBER, Table, column_key, is_missing, read_table, spelling_key
from bids_fc.inputs.formats.text import read_mapping
from bids_fc.words import first_few

PARTICIPANTS = "participants.tsv"
# The name that a table of runs has among the others, and in the output's copies of them.
LISTED_RUNS = "listed_runs.tsv"
# The entities by which the rows of a table of runs can differ within a session.
OF_RUN = ("task", "acq", "dir", "run")
WHOLE_NUMBER = re.compile(r"(\d+)(?:[.,]0*)?", re.ASCII)


class Visit(NamedTuple):
    """A subject's label, a session's if it is about one, and the labels of ``OF_RUN`` if it is about one run."""

    subject: str
    session: str | None
    run: tuple[tuple[str, str], ...] = ()


def visit_of(entities: Entities) -> Visit:
    return Visit(entities["sub"], entities.get("ses"), tuple((key, entities[key]) for key in OF_RUN if key in entities))


def _without_prefix(cell: str, prefix: str) -> str:
    return cell[len(prefix) :] if cell.lower().startswith(prefix) else cell


def _as_code(cell: str, kept_apart: Collection[str] = ()) -> str:
    """One spelling for 1, 1.0 and 01, except for the codes that must be ``kept_apart``."""
    if (whole := WHOLE_NUMBER.fullmatch(cell)) and whole[1] in kept_apart:
        return whole[1]
    return f"{float(cell.replace(',', '.')):.15g}" if NUMBER.fullmatch(cell) else cell


def _level_key(code: str) -> str:
    """Letter case does not tell levels apart, except in a genotype such as Aa."""
    return code if re.fullmatch(r"([a-z])\1", code, re.IGNORECASE) else code.casefold()


@dataclass(frozen=True)
class SubjectTable:
    """A table with a row for each subject, session or run. ``rows_by_subject`` goes by the loose form of a label."""

    table: Table
    visits: tuple[Visit, ...]
    rows_by_subject: dict[str, list[int]]
    lists_runs: bool = False

    @property
    def covariates(self) -> list[str]:
        """The named columns, apart from those that say whom a row is about."""
        keys = ("", self.table.find(*ID_COLUMNS), self.table.find(*SESSION_COLUMNS))
        return [name for name in self.table.header if name not in keys]

    def rows_of(self, subject: str, session: str | None, run: Sequence[tuple[str, str]] = ()) -> list[int]:
        """The rows about this run or session, or about the subject as a whole if it has none of its own."""
        rows = self._rows_of_session(subject, session)
        for key, label in run:
            rows = [row for row in rows if same_label(key, dict(self.visits[row].run).get(key, label), label)]
        return rows

    def _rows_of_session(self, subject: str, session: str | None) -> list[int]:
        alike = self.rows_by_subject.get(loose_label(subject), [])
        rows = [row for row in alike if self.visits[row][0] == subject]
        if not rows and len({self.visits[row][0] for row in alike}) == 1:
            rows = alike
        if session is None:
            return rows
        exact = [row for row in rows if self.visits[row][1] == session]
        loose = [row for row in rows if loose_label(self.visits[row][1] or "?") == loose_label(session)]
        return exact or loose or [row for row in rows if self.visits[row][1] is None]


def read_subject_table(path: Path, subject: str | None = None) -> SubjectTable:
    """A participants table, or the sessions table of one ``subject``."""
    table = read_table(path, SESSION_COLUMNS + ID_COLUMNS if subject else ID_COLUMNS)
    subjects = [subject] * len(table.rows) if subject else table.texts(*ID_COLUMNS)
    has_sessions = subject or table.find(*SESSION_COLUMNS)
    sessions = table.texts(*SESSION_COLUMNS) if has_sessions else [""] * len(table.rows)
    visits = [
        Visit(_without_prefix(label, "sub-"), None if is_missing(session) else _without_prefix(session, "ses-"))
        for label, session in zip(subjects, sessions)
    ]
    rows_by_subject: dict[str, list[int]] = {}
    for row, visit in enumerate(visits):
        earlier = rows_by_subject.setdefault(loose_label(visit[0]), [])
        if not is_missing(visit[0]) and any(visits[other] == visit for other in earlier):
            raise DataError(
                f"{path}, line {table.lines[row]}: sub-{visit[0]} is listed twice. Keep one row for each subject, "
                "or tell its sessions apart in a column session_id."
            )
        earlier.append(row)
    return SubjectTable(table, tuple(visits), rows_by_subject)


def _only_columns(table: Table, names: Collection[str]) -> Table:
    wanted = set(map(column_key, names))
    kept = [place for place, name in enumerate(table.header) if column_key(name) in wanted]
    header, *rows = ([row[place] for place in kept] for row in (table.header, *table.rows))
    return replace(table, header=header, rows=rows)


def read_run_covariates(path: Path) -> SubjectTable:
    """The covariates in a table of runs. Its files need not be there any more."""
    runs = read_run_table(path)
    require_no_faults(path, runs.faults)
    visits = tuple(visit_of(row.entities) for row in runs.rows)
    rows_by_subject: dict[str, list[int]] = {}
    for row, visit in enumerate(visits):
        rows_by_subject.setdefault(loose_label(visit.subject), []).append(row)
    return SubjectTable(_only_columns(runs.table, runs.covariates), visits, rows_by_subject, lists_runs=True)


@dataclass(frozen=True)
class Participants:
    """The tables of participants, phenotypes, sessions and runs. Where two have a column, the later one wins."""

    tables: tuple[SubjectTable, ...]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(name for source in self.tables for name in source.table.header))

    @property
    def title(self) -> str:
        """The file that messages name."""
        return str(self.tables[0].table.path)

    def title_of(self, names: Sequence[str]) -> str:
        """The files that hold these columns, for a message. One subject's sessions table stands for all."""
        holders = [next((source for source in self.tables[::-1] if source.table.find(name)), None) for name in names]
        return " and ".join(dict.fromkeys(str(source.table.path) for source in holders if source))

    def has(self, name: str) -> bool:
        return any(source.table.find(name) for source in self.tables)

    def unit_of(self, name: str) -> str:
        """The ``Units`` that the sidecar of the column's table states, or nothing."""
        for table in (source.table for source in self.tables[::-1] if source.table.find(name)):
            with suppress(BidsFcError, OSError, KeyError, TypeError):
                return str(read_mapping(table.path.with_suffix(".json"))[str(table.find(name))]["Units"])
        return ""

    def _filled_cells(self, name: str) -> list[str]:
        cells = (cell for source in self.tables if source.table.find(name) for cell in source.table.texts(name))
        return [cell for cell in cells if not is_missing(cell)]

    def codes_of_one_number(self, name: str) -> list[str]:
        """The codes that only their digits tell apart, such as 01 and 1 if the column has both."""
        codes = {whole[1] for whole in map(WHOLE_NUMBER.fullmatch, self._filled_cells(name)) if whole}
        counts = Counter(map(_as_code, codes))
        return sorted((code for code in codes if counts[_as_code(code)] > 1), key=lambda code: (float(code), code))

    def _is_numeric(self, name: str) -> bool:
        filled = [spelling_key(cell).replace("\u2212", "-") for cell in self._filled_cells(name)]
        # One stray word among numbers is a mistake to be named, not a reason to make categories of them.
        return 2 * sum(bool(NUMBER.fullmatch(cell)) for cell in filled) > len(filled)

    def _check_distinct(self, visits: Sequence[Visit]) -> None:
        owners: dict[int, str] = {}
        for subject, session, *_ in visits:
            for row in self.tables[0].rows_of(subject, session):
                if owners.setdefault(row, subject) != subject:
                    raise DataError(
                        f"{self.title}: one row fits two subjects. Write each participant_id as its folder has it."
                    )

    def column(self, name: str, visits: Sequence[Visit], categorical: bool = False) -> Array:
        """For each visit, a number or NaN; or else text or "". Letter case does not matter."""
        if not self.has(name):
            raise UsageError(f"{self.title}: there is no column '{name}'. It has: {', '.join(self.columns)}.")
        self._check_distinct(visits)
        numeric = not categorical and self._is_numeric(name)
        found: list[float | str] = [np.nan if numeric else ""] * len(visits)
        kept_apart = set() if numeric else set(self.codes_of_one_number(name))
        spellings: dict[str, str] = {}
        positions: dict[str, list[int]] = {}
        for position, (subject, *_) in enumerate(visits):
            positions.setdefault(loose_label(subject), []).append(position)

        for source in (source for source in self.tables if source.table.find(name)):
            texts = source.table.texts(name)
            codes = [_as_code(text, kept_apart) for text in texts]
            codes = [spellings.setdefault(_level_key(code), code) for code in codes]
            cells = source.table.numbers(name).tolist() if numeric else codes
            for position in (p for subject in source.rows_by_subject for p in positions.get(subject, [])):
                rows = source.rows_of(*visits[position])
                values = {cells[row] for row in rows if not is_missing(texts[row])}
                if len(values) > 1:
                    raise DataError(
                        f"{source.table.path}: sub-{visits[position][0]} has several values of '{name}', one for each "
                        "session or run, but its outputs do not tell those apart. Keep one value."
                    )
                if values:
                    found[position] = values.pop()
                elif visits[position][1] and any(source.visits[row][1] for row in rows):
                    found[position] = np.nan if numeric else ""
        return np.array(found)

    def merged_spellings(self, name: str) -> list[list[str]]:
        """The spellings of each level that has several."""
        by_level: dict[str, set[str]] = {}
        for cell in self._filled_cells(name):
            by_level.setdefault(_level_key(cell), set()).add(cell)
        return [sorted(spellings) for spellings in by_level.values() if len(spellings) > 1]

    def rival_of_runs(self, name: str) -> tuple[Path, Path] | None:
        """Another table with this column, and the table of runs that wins over it, if there are both."""
        holders = [source for source in self.tables if source.table.find(name)]
        return (holders[0].table.path, holders[-1].table.path) if len(holders) > 1 and holders[-1].lists_runs else None

    def unlisted(self, visits: Sequence[Visit]) -> list[str]:
        """The subjects of those ``visits`` that a table of runs has no row for."""
        of_runs = [source for source in self.tables if source.lists_runs]
        return list(
            dict.fromkeys(visit.subject for source in of_runs for visit in visits if not source.rows_of(*visit))
        )

    def without_outputs(self, subjects: Sequence[str]) -> list[str]:
        """The subjects of the first table that are not among ``subjects``."""
        first = self.tables[0]
        used = {row for subject in subjects for row in first.rows_of(subject, None)}
        return list(dict.fromkeys(visit[0] for row, visit in enumerate(first.visits) if row not in used))


def tables_in(folder: Path, subjects: Sequence[str]) -> dict[str, Path]:
    """The tables about these ``subjects`` that a dataset has, by their paths within it. It may be a table of runs."""
    if folder.is_file():
        beside = {name: path for name, path in tables_in(folder.parent, subjects).items() if path != folder}
        return beside | {LISTED_RUNS: folder}
    names = [
        PARTICIPANTS,
        LISTED_RUNS,
        "sessions.tsv",
        *(f"sub-{label}/sub-{label}_sessions.tsv" for label in subjects),
    ]
    names += sorted(f"phenotype/{path.name}" for path in folder.glob("phenotype/[!.]*.tsv"))
    return {name: folder / name for name in names if os.path.lexists(folder / name)}


def _phenotypes(tables: Mapping[str, Path]) -> list[Path]:
    return [path for name, path in tables.items() if name.startswith("phenotype/")]


def with_phenotypes(participants: Participants, tables: Mapping[str, Path], needed: Sequence[str]) -> Participants:
    """The ``participants``, with the phenotype tables that hold those ``needed`` columns which the others lack."""
    lacking = [name for name in needed if not participants.has(name)]
    paths = _phenotypes(tables) if lacking else []
    holders: dict[str, list[Path]] = {name: [] for name in lacking}
    for path in paths:
        try:
            table = read_table(path, ID_COLUMNS)
        except BidsFcError:
            # A fault in another instrument's table must not stop the analysis.
            if any(name.casefold() in path.read_text(errors="replace").casefold() for name in lacking if path.exists()):
                raise
            continue
        for name in filter(table.find, lacking):
            holders[name].append(path)
    for name, found in holders.items():
        if len(found) > 1:
            raise DataError(f"{found[0]} and {found[1].name} both have a column '{name}'. Rename one of them.")
    chosen = dict.fromkeys(found[0] for found in holders.values() if found)
    return _extended(participants, [read_subject_table(path) for path in chosen], lacking)


def with_all_phenotypes(participants: Participants, tables: Mapping[str, Path]) -> tuple[Participants, list[str]]:
    """The ``participants`` with every column that ``with_phenotypes`` could add, and why others were left out."""
    sources, faults = [], []
    for path in _phenotypes(tables):
        try:
            source = read_subject_table(path)
            sources.append((source, source.covariates))
        except BidsFcError as error:
            faults.append(f"The columns of {path.name} were left out. {error}")
    taken = set(map(column_key, participants.columns))
    lacking = [name for _, names in sources for name in names if column_key(name) not in taken]
    counts = Counter(map(column_key, lacking))
    if repeated := list(dict.fromkeys(name for name in lacking if counts[column_key(name)] > 1)):
        faults.append(
            f"These columns stand twice in phenotype/, and were left out: {first_few(repeated)}. Rename them."
        )
    single = [name for name in lacking if counts[column_key(name)] == 1]
    return _extended(participants, [source for source, _ in sources], single), faults


def _extended(participants: Participants, phenotypes: Sequence[SubjectTable], names: Sequence[str]) -> Participants:
    """Only these columns are added, so that an instrument's own age does not replace the subject's."""
    added = [replace(source, table=_only_columns(source.table, names)) for source in phenotypes]
    return Participants((*participants.tables[:1], *added, *participants.tables[1:]))


def phenotype_columns(tables: Mapping[str, Path]) -> list[str]:
    """The first line of each phenotype table, so that a formula's names can be matched before any is read."""
    paths = filter(Path.exists, _phenotypes(tables))
    return [name.strip() for path in paths for name in path.read_text(errors="replace").partition("\n")[0].split("\t")]


def read_participants(tables: Mapping[str, Path]) -> Participants:
    """The tables of participants, sessions and runs, among those that ``tables_in`` names."""
    of_runs = [read_run_covariates(tables[LISTED_RUNS])] if LISTED_RUNS in tables else []
    paths = [tables[name] for name in (PARTICIPANTS, "sessions.tsv") if name in tables]
    shared = [read_subject_table(path) for path in paths if path != tables.get(LISTED_RUNS)]
    of_subjects = [
        read_subject_table(path, subject=name.partition("/")[0].removeprefix("sub-"))
        for name, path in tables.items()
        if name.startswith("sub-")
    ]
    return Participants((*shared, *of_subjects, *of_runs))
