"""What is known about each run and observation: its entities, its columns in the tables, and its quality."""

from collections.abc import Iterator, Sequence
from dataclasses import fields

import numpy as np
import pandas as pd

from bids_fc.core.arrays import Array, mean_present
from bids_fc.errors import DataError, MissingInput, UsageError
from bids_fc.group.design import SUBJECT_COLUMN
from bids_fc.inputs.bids.filters import FILTER_KEYS, LONG_NAMES
from bids_fc.inputs.bids.participants import Participants, Visit, visit_of
from bids_fc.outputs.group_tables import RunEntry
from bids_fc.quality.measures import Quality
from bids_fc.words import first_few, listed

QUALITY_MEASURES = tuple(field.name for field in fields(Quality))
Runs = tuple[RunEntry, ...]
# For each observation, the runs that are averaged.
Rows = Sequence[Sequence[int]]


def visits_of(runs: Sequence[RunEntry]) -> list[Visit]:
    return [visit_of(run.outputs.entities) for run in runs]


def run_entity(name: str, runs: Runs) -> str | None:
    key = "sub" if name == SUBJECT_COLUMN else LONG_NAMES.get(name, name)
    return key if any(key in run.outputs.entities for run in runs) else None


def run_values(name: str, runs: Runs, table: Participants, categorical: bool) -> Array:
    """One of the runs' entities, a column of the tables, or a measure of quality: numbers with NaN, or text with ""."""
    if key := run_entity(name, runs):
        return np.array([run.outputs.entities.get(key, "") for run in runs])
    if table.has(name):
        return table.column(name, visits_of(runs), categorical)
    if name in QUALITY_MEASURES:
        values = np.array([getattr(run.quality, name) for run in runs], dtype=float)
        if np.isnan(values).all():
            raise DataError(
                f"The analysis needs {name}, which is n/a in all participant outputs. Run the participant level on "
                f"runs that have a confounds table, add a column {name} to participants.tsv, or drop the term."
            )
        return values
    entities = [long for long in ("session", "task", "run", "condition") if run_entity(long, runs)]
    where = f"{table.title}: there" if table.tables else "No participants.tsv was found, so there"
    known = ", ".join([*table.columns, *entities, *QUALITY_MEASURES])
    raise UsageError(f"{where} is no column '{name}'. These can be used: {known}.")


def subjects_in(runs: Runs, rows: Rows) -> tuple[str, ...]:
    return tuple(sorted({runs[observation[0]].outputs.subject for observation in rows}))


def averaged(values: Sequence[float] | Array, rows: Rows) -> Array:
    """Each observation's mean of the ``values`` that its runs have."""
    of_runs = np.asarray(values, dtype=float)
    return np.array([mean_present(of_runs[list(observation)]) for observation in rows])


def observed(name: str, runs: Runs, rows: Rows, table: Participants, categorical: bool) -> Array:
    """A value for each observation. Numbers are averaged over its runs, and text must be the same in all."""
    values = run_values(name, runs, table, categorical)
    if values.dtype.kind == "f":
        return averaged(values, rows)
    distinct = [sorted(set(values[list(observation)].tolist()) - {""}) for observation in rows]
    for observation, levels in zip(rows, distinct):
        if len(levels) > 1:
            subject = runs[observation[0]].outputs.subject
            raise DataError(
                f"sub-{subject} has both '{levels[0]}' and '{levels[1]}' as its {name}, so the "
                f"groups are not independent. Test that with --model {name}, which allows for repeated measures."
            )
    return np.array([levels[0] if levels else "" for levels in distinct])


def observation_rows(columns: Sequence[str], runs: Runs, by_session: bool) -> list[list[int]]:
    """A subject's runs are averaged, apart from those that differ in session or in an entity among the ``columns``."""
    keys = ["sub", *(["ses"] if by_session else []), *filter(None, (run_entity(n, runs) for n in columns))]
    rows: dict[tuple[str | None, ...], list[int]] = {}
    for row, run in enumerate(runs):
        rows.setdefault(tuple(map(run.outputs.entities.get, keys)), []).append(row)
    return list(rows.values())


def check_nested(frame: pd.DataFrame, cluster: str) -> None:
    counts = frame[frame[cluster] != ""].groupby(SUBJECT_COLUMN)[cluster].nunique()
    if (counts > 1).any():
        raise DataError(
            f"--cluster {cluster}: {counts.idxmax()} lies in several clusters. A cluster must hold whole subjects, "
            "as a family does."
        )


def observation_name(run: RunEntry, by_session: bool) -> str:
    session = run.outputs.entities.get("ses")
    return f"sub-{run.outputs.subject}" + (f" ses-{session}" if by_session and session else "")


def table_columns(*names: str | None) -> tuple[str, ...]:
    """Those of the ``names`` that the user's tables may hold, and that are not known of the runs themselves."""
    # Many studies have a column "condition" of their own.
    of_runs = {*QUALITY_MEASURES, SUBJECT_COLUMN, *LONG_NAMES, *FILTER_KEYS} - {"condition", "cond"}
    return tuple(dict.fromkeys(name for name in names if name and name not in of_runs))


def spelling_warnings(columns: Sequence[str], table: Participants) -> Iterator[str]:
    for name in table_columns(*columns):
        if rivals := table.rival_of_runs(name):
            yield f"Both {rivals[0].name} and {rivals[1].name} have a column '{name}', and the second was taken."
        for spellings in table.merged_spellings(name):
            yield f"In '{name}', {listed(spellings)} were taken as one level. If they differ, rename them."
        if codes := table.codes_of_one_number(name):
            yield (
                f"In '{name}', some codes are different levels but the same number: {first_few(codes)}. If they mean "
                "the same, write them alike."
            )


def require_table(table: Participants) -> None:
    if not table.tables:
        raise MissingInput("There is no participants.tsv in the dataset. Name the table with --participants-file.")
