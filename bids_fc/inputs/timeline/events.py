"""A run's events, and the regressors that they give."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError
from bids_fc.inputs.bids.names import SPATIAL, entities_of, inherited_files, subject_folders, without
from bids_fc.inputs.formats.tables import Table, is_missing, read_table
from bids_fc.words import counted

# An event that lasts this many times as long as its run was written in milliseconds.
MAX_RUNS_IN_EVENT = 5
ACTIVATION_SCALE = "A long block reaches 1, and so does the peak of the response to one event of zero duration"


@dataclass(frozen=True)
class Events:
    """A run's events, with one entry for each. Onsets and durations are in seconds."""

    path: Path
    onsets: tuple[float, ...]
    durations: tuple[float, ...]
    conditions: tuple[str, ...]
    amplitudes: tuple[float, ...]
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Task:
    """One run's events, and the moment within a volume (in seconds) at which they are modelled."""

    events: Events
    start: float


def find_events(run: Path, roots: Sequence[Path]) -> Path | None:
    """The most specific events file in the first dataset that has one."""
    entities = without(entities_of(run), "desc", "hemi", *SPATIAL)
    for root in roots:
        if found := inherited_files(subject_folders(root, entities), entities, "events.tsv"):
            return found[-1]
    return None


def _is_tested(condition: str, contrasts: Sequence[str]) -> bool:
    named = re.compile(rf"(?<![\w.]){re.escape(condition)}(?![\w.])")
    return not contrasts or any(named.search(expression) for expression in contrasts)


def _left_out(rows: Array, source: str, lacking: str) -> str:
    return f"{counted(int(rows.sum()), 'event')} of {source} had no {lacking}, and could not be used."


def _usable_rows(table: Table, conditions: Array, contrasts: Sequence[str]) -> tuple[Array, list[str]]:
    """A mask of the rows that can be modelled, and notes on the others."""
    name = table.path.name
    typed = np.array([not is_missing(condition) for condition in conditions], dtype=bool)
    timed = np.isfinite(table.numbers("onset"))
    notes = []
    if not typed.all():
        notes.append(_left_out(~typed, name, lacking="trial_type"))
    if np.any(typed & ~timed):
        notes.append(_left_out(typed & ~timed, name, lacking="onset"))

    usable = typed & timed
    endless = usable & np.isnan(table.numbers("duration"))
    for row in np.flatnonzero(endless):
        if _is_tested(conditions[row], contrasts):
            raise DataError(
                f"{table.path}, line {table.lines[row]}: this event of '{conditions[row]}' has no duration. Fill it "
                "in, with 0 for a brief event. Only conditions that are neither regressed nor "
                "named, as in --contrast, may lack one."
            )
    if endless.any():
        listed = ", ".join(sorted(set(conditions[endless])))
        notes.append(_left_out(endless, f"{name} ({listed})", lacking="duration"))
    return usable & ~endless, notes


def read_events(path: Path, run_seconds: float, contrasts: Sequence[str] = ()) -> Events:
    """The events of a run that lasts ``run_seconds``. Only the conditions in ``contrasts`` must be complete."""
    table = read_table(path, ["onset"])
    conditions = np.array(table.texts("trial_type") if table.find("trial_type") else ["task"] * len(table.rows))
    usable, notes = _usable_rows(table, conditions, contrasts)
    if not usable.any():
        raise DataError(
            f"{path}: it lists no events with a trial_type and an onset. Add them, or remove the file if this is rest."
        )
    conditions = conditions[usable]
    onsets = table.numbers("onset")[usable]
    durations = table.numbers("duration")[usable]
    amplitudes = table.numbers("modulation")[usable] if table.find("modulation") else np.ones(len(onsets))
    for line, onset, duration, amplitude in zip(np.array(table.lines)[usable], onsets, durations, amplitudes):
        if duration < 0 or np.isnan(amplitude):
            raise DataError(f"{path}, line {line}: the duration is negative, or the modulation is missing. Mend it.")
        if duration > MAX_RUNS_IN_EVENT * run_seconds:
            raise DataError(
                f"{path}, line {line}: the event lasts {duration:g} s, and the run {run_seconds:g} s. Give durations "
                "in seconds."
            )
        if onset >= run_seconds:
            raise DataError(
                f"{path}, line {line}: the event at {onset:g} s starts past the end of the run ({run_seconds:g} s). "
                "Check that times are in seconds, and that the file and RepetitionTime are this run's."
            )

    distinct = set(conditions.tolist())
    if len({name.casefold() for name in distinct}) < len(distinct):
        notes.append(f"Some trial types of {path.name} differ only in letter case. They are separate conditions.")
    if np.any(onsets + durations > run_seconds + 1e-6):
        notes.append(f"An event of {path.name} lasts past the end of the run.")
    return Events(
        path=path,
        onsets=tuple(onsets.tolist()),
        durations=tuple(durations.tolist()),
        conditions=tuple(conditions.tolist()),
        amplitudes=tuple(amplitudes.tolist()),
        warnings=tuple(notes),
    )


def scaling_notes(events: Events) -> list[str]:
    """What to know of the percent change that these events' regressors give."""
    conditions, durations = np.array(events.conditions), np.array(events.durations)
    notes = []
    if brief := sorted(set(conditions[durations == 0])):
        notes.append(
            f"Events of zero duration ({', '.join(brief)}) were scaled so that the response to one of them peaks at 1."
        )
    if short := sorted(name for name in set(events.conditions) if 0 < np.median(durations[conditions == name]) < 1):
        notes.append(
            f"Events of {', '.join(short)} last under a second, and their percent change is that of a long block. "
            "Give them a duration of 0 to get the response to one event."
        )
    return notes


def convolved(events: Events, hrf_model: str, times: Array) -> dict[str, Array]:
    """Each condition's regressors (volumes × columns) under one of nilearn's HRF models, in the order of the names."""
    # nilearn takes seconds to import, and only task runs need it.
    from nilearn.glm.first_level import compute_regressor

    table, conditions = np.array([events.onsets, events.durations, events.amplitudes]), np.array(events.conditions)
    earliest = min(-24.0, min(events.onsets) - times[0] - 1)
    with warnings.catch_warnings(action="ignore"):
        return {
            name: compute_regressor(table[:, conditions == name], hrf_model, times, min_onset=earliest)[0]
            for name in sorted(set(events.conditions))
        }


def event_regressors(events: Events, times: Array) -> dict[str, Array]:
    """Each condition convolved with SPM's canonical HRF, at the evenly spaced ``times`` (seconds).

    A long block reaches 1, and so does the response to one event of zero duration.
    """
    from nilearn.glm.first_level import spm_hrf

    # nilearn makes such an event one step of its fine grid long, so its response is the HRF on that grid.
    impulse_peak = spm_hrf(times[1] - times[0], oversampling=50).max()
    heights = np.array(events.amplitudes) / np.where(np.array(events.durations) == 0, impulse_peak, 1.0)
    responses = convolved(replace(events, amplitudes=tuple(heights)), "spm", times)
    return {name: columns[:, 0] for name, columns in responses.items()}
