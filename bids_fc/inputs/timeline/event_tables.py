"""Reading an events table, and checking that its times fit the run."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import BidsFcError, DataError
from bids_fc.inputs.formats.memory import content_of
from bids_fc.inputs.formats.tables import NUMBER, Table, is_missing, read_table
from bids_fc.inputs.formats.text import read_text
from bids_fc.inputs.timeline.events import UNTYPED, Events
from bids_fc.signals.hrf import KERNEL_SECONDS
from bids_fc.words import agreeing, counted, first_few

ONLY_TYPE = "task"  # The one trial type of a table that names none.
# A run with a type for each trial has about a hundred. Each type costs a convolution.
MAX_TRIAL_TYPES = 500
MAX_EVENTS = 20_000  # That is ten a second for half an hour.
# Events that last this many runs, or start so much later, are in another unit. No scan was stopped that early.
MAX_RUNS = 5
# The BIDS validator doubts events that cover less of their run.
MIN_COVERED_SHARE = 0.5
# An ordinary design ends after this share of its run.
USUAL_COVERED_SHARE = 0.75


def _count_rows(path: Path) -> int:
    """The rows below the header, which are counted much faster than they are parsed."""
    held = content_of(path)
    return len(held.rows) if held else len(re.findall(r"\n[^\w\n]*\w", read_text(path).strip()))


def _read(path: Path) -> Table:
    if (rows := _count_rows(path)) > MAX_EVENTS:
        raise DataError(f"{path}: it has {rows:,} rows, past the limit of {MAX_EVENTS:,} events. List only the trials.")
    return read_table(path, ["onset"])


def _is_named(condition: str, expressions: Sequence[str]) -> bool:
    pattern = rf"(?<![\w.]){re.escape(condition)}(?![\w.])"
    return any(condition in expression and re.search(pattern, expression) for expression in expressions)


def _has_types(table: Table) -> bool:
    return bool(table.find("trial_type")) and not all(map(is_missing, table.texts("trial_type")))


def _trial_types(table: Table) -> Array:
    if not _has_types(table):
        return np.full(len(table.rows), ONLY_TYPE, dtype=object)
    return np.array([UNTYPED if is_missing(cell) else cell for cell in table.texts("trial_type")], dtype=object)


def _other_columns(table: Table) -> dict[str, set[str]]:
    """The distinct cells of each column that is not modelled."""
    modelled = {table.find(name) for name in ("onset", "duration", "trial_type", "modulation")}
    return {
        name: {cell for cell in cells if not is_missing(cell)}
        for name, cells in zip(table.header, zip(*table.rows))
        if name not in modelled
    }


def count_events(path: Path) -> int:
    """How many events a file lists, whether or not they can be modelled."""
    try:
        return sum(not is_missing(cell) for cell in _read(path).texts("onset"))
    except BidsFcError:
        return _count_rows(path)


def listed_trial_types(path: Path) -> set[str]:
    return set(_trial_types(_read(path))) - {UNTYPED}


def why_not_trial_types(path: Path, expressions: Sequence[str]) -> str:
    """Why the table cannot give what the ``expressions`` name, if the fault lies with its columns. Otherwise ""."""
    table = _read(path)
    if any(_is_named(name, expressions) for name in set(_trial_types(table)) - {UNTYPED}):
        return ""
    for column, cells in _other_columns(table).items():
        words = (cell for cell in sorted(cells) if cell in expressions or not NUMBER.fullmatch(cell))
        if found := next((cell for cell in words if _is_named(cell, expressions)), None):
            return f"'{found}' is in the column '{column}', but conditions come from trial_type. Copy it there."
    return "" if _has_types(table) else "it names no trial_type, so it has no conditions. Fill in that column."


def _type_notes(table: Table, conditions: Array) -> list[str]:
    """What to know of the ``conditions`` that were read from the ``table``."""
    name, distinct = table.path.name, set(conditions)
    notes = []
    if UNTYPED in distinct:
        untyped = counted(int(np.sum(conditions == UNTYPED)), "event")
        notes.append(f"{untyped} of {name} had no trial_type. Only --task-regression models those, as one more type.")
    if len({condition.casefold() for condition in distinct}) < len(distinct):
        notes.append(f"Some trial types of {name} differ only in letter case. They are separate conditions.")
    others = {} if _has_types(table) else _other_columns(table)
    if worded := [column for column, cells in others.items() if not all(map(NUMBER.fullmatch, cells))]:
        notes.append(
            f"{name} names no trial_type, so all its events were modelled alike. If another column tells them apart "
            f"({first_few(worded)}), copy it to trial_type."
        )
    return notes


def _complete_rows(table: Table, conditions: Array, timed: Array, contrasts: Sequence[str]) -> tuple[Array, list[str]]:
    """A mask of the ``timed`` rows that have a duration, and a note on the others."""
    endless = timed & np.isnan(table.numbers("duration"))
    if not endless.any():
        return timed, []
    for row in np.flatnonzero(endless & (conditions != UNTYPED)):
        if not contrasts or _is_named(conditions[row], contrasts):
            raise DataError(
                f"{table.path}, line {table.lines[row]}: this event of '{conditions[row]}' has no duration. Fill it "
                "in, with 0 for a brief event. Only conditions that are neither regressed nor "
                "named, as in --contrast, may lack one."
            )
    listed = first_few(sorted({name or "n/a" for name in conditions[endless]}))
    lacking = f"{counted(int(endless.sum()), 'event')} of {table.path.name} ({listed}) had no duration"
    return timed & ~endless, [f"{lacking}, and could not be used."]


def _amplitudes(table: Table, conditions: Array, used: Array) -> Array:
    """The modulation of the ``used`` rows. It is 1 for a trial type that has none at all."""
    values = table.numbers("modulation") if table.find("modulation") else np.ones(len(used))
    modulated = set(conditions[used & ~np.isnan(values)])
    for row in np.flatnonzero(used & np.isnan(values)):
        if conditions[row] in modulated:
            raise DataError(
                f"{table.path}, line {table.lines[row]}: for this event the modulation is missing, though others of "
                "its type have one. Fill it in, or give the event a trial_type of its own."
            )
    return np.nan_to_num(values[used], nan=1.0)


def _likely_unit(onsets: Array, ends: Array, run_seconds: float, tr: float) -> str:
    """The unit other than seconds in which these events would fill the run, or ""."""
    # A factor of a thousand shows even in a design that is much shorter or longer than its run.
    if MAX_RUNS * run_seconds < np.median(onsets) and 1 / MAX_RUNS < np.ptp(onsets) / 1000 / run_seconds < MAX_RUNS:
        return "milliseconds"
    for unit, seconds in (("volumes", tr), ("minutes", 60.0)):
        fills = ends.max() * seconds > USUAL_COVERED_SHARE * run_seconds and onsets.max() * seconds <= run_seconds
        if fills and seconds != 1:
            return unit
    return ""


def _time_advice(unit: str) -> str:
    likely = f"They would fill the run if they were in {unit}. " if unit else ""
    return f"{likely}Times must be in seconds from the first volume, and the file and the TR must be this run's."


def _rows_in_run(table: Table, timed: Array, run_seconds: float, tr: float) -> tuple[Array, list[str]]:
    """A mask of the ``timed`` rows whose response falls into the run, and notes on how the events miss it."""
    onsets = table.numbers("onset")
    ends = onsets + np.nan_to_num(table.numbers("duration")).clip(0)
    inside = timed & (ends > -KERNEL_SECONDS) & (onsets < run_seconds)
    unit = _likely_unit(onsets[timed], ends[timed], run_seconds, tr)
    is_far_past = np.median(onsets[timed]) > MAX_RUNS * run_seconds
    if is_far_past or not inside.any():
        raise DataError(
            f"{table.path}, line {table.lines[np.argmax(timed & ~inside)]}: the events miss the run. Their onsets go "
            f"from {onsets[timed].min():g} to {onsets[timed].max():g} s, and the run lasts {run_seconds:g} s. "
            f"{_time_advice(unit)}"
        )

    notes = []
    for missed, where in ((ends <= -KERNEL_SECONDS, "long before"), (onsets >= run_seconds, "past the end of")):
        if len(rows := np.flatnonzero(timed & missed)):
            how_many = agreeing(len(rows), "event[s] [lies|lie]")
            notes.append(
                f"In {table.path.name}, {how_many} {where} the run of {run_seconds:g} s, first in line "
                f"{table.lines[rows[0]]}. Such events were left out. {_time_advice(unit)}"
            )
    if not notes and np.any(ends[inside] > run_seconds + 1e-6):
        notes.append(f"An event of {table.path.name} lasts past the end of the run.")
    return inside, notes


def _check_durations(table: Table, conditions: Array, used: Array, run_seconds: float) -> None:
    rows = np.flatnonzero(used)
    durations = table.numbers("duration")[rows]
    if durations.min() < 0:
        raise DataError(
            f"{table.path}, line {table.lines[rows[durations.argmin()]]}: the duration is negative. Correct it."
        )
    type_of = np.unique(conditions[rows], return_inverse=True)[1]
    totals = np.bincount(type_of, durations)[type_of]
    if totals.max() > MAX_RUNS * run_seconds:
        longest = np.argmax(durations * (totals == totals.max()))
        raise DataError(
            f"{table.path}, line {table.lines[rows[longest]]}: the event lasts {durations[longest]:g} s, all of its "
            f"type {totals.max():g} s, and the run {run_seconds:g} s. Give durations in seconds, not milliseconds."
        )


def read_events(path: Path, run_seconds: float, contrasts: Sequence[str] = (), tr: float = 1.0) -> Events:
    """The events of a run that lasts ``run_seconds``. Only the conditions in ``contrasts`` must be complete.

    The ``tr``, in seconds, only serves to recognise times that count volumes.
    """
    table = _read(path)
    conditions, timed = _trial_types(table), np.isfinite(table.numbers("onset"))
    if not timed.any():
        raise DataError(f"{path}: it lists no events with an onset. Add them, or remove the file if this is rest.")
    inside, notes = _rows_in_run(table, timed, run_seconds, tr)
    if (count := len(set(conditions[inside]))) > MAX_TRIAL_TYPES:
        raise DataError(
            f"{path}: it has {count:,} trial types, past the limit of {MAX_TRIAL_TYPES}. In trial_type, name the kind "
            "of each trial, and not its stimulus."
        )
    if not timed.all():
        notes.append(f"{counted(int(np.sum(~timed)), 'event')} of {path.name} had no onset, and could not be used.")
    used, duration_notes = _complete_rows(table, conditions, inside, contrasts)
    if not used.any():
        raise DataError(f"{path}: none of its events has a duration. Fill them in, with 0 for a brief event.")
    _check_durations(table, conditions, used, run_seconds)
    return Events(
        path=path,
        onsets=tuple(table.numbers("onset")[used].tolist()),
        durations=tuple(table.numbers("duration")[used].tolist()),
        conditions=tuple(conditions[used]),
        amplitudes=tuple(_amplitudes(table, conditions, used).tolist()),
        warnings=(*notes, *duration_notes, *_type_notes(table, conditions[used])),
    )


def coverage_notes(events: Events, run_seconds: float, tr: float) -> tuple[str, ...]:
    """A warning if the events leave much of the run empty."""
    onsets = np.array(events.onsets)
    ends = onsets + events.durations
    first, last = max(onsets.min(), 0), min(ends.max(), run_seconds)
    unit = _likely_unit(onsets, ends, run_seconds, tr) if last < USUAL_COVERED_SHARE * run_seconds else ""
    if last - first >= MIN_COVERED_SHARE * run_seconds and not unit:
        return ()
    covered = f"The events of {events.path.name} cover only {first:.4g} to {last:.4g} s of a run of {run_seconds:g} s."
    return (f"{covered} {_time_advice(unit)}",)
