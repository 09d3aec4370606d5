"""A run's events, the regressors that they give, and the volumes that belong to each condition."""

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

# A response, with most of its undershoot, is over this many seconds after its event.
RESPONSE_SECONDS = 24.0
# With more FIR regressors than this share of the volumes, the conditions share one set.
MAX_FIR_SHARE = 2 / 3
# A volume is a condition's once the response has this share of its usual peak, and so many times that of all others.
MIN_SHARE_OF_PEAK = 2 / 3
MIN_DOMINANCE = 3
PEAK_SECONDS = 8.0  # The canonical response has peaked this long after an event's end.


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


def _convolved(events: Events, hrf_model: str, times: Array) -> dict[str, Array]:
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
    responses = _convolved(replace(events, amplitudes=tuple(heights)), "spm", times)
    return {name: columns[:, 0] for name, columns in responses.items()}


def hrf_regressors(events: Events, times: Array) -> Array:
    """Volumes × regressors: each condition's canonical response, with its derivatives in time and dispersion."""
    return np.hstack(list(_convolved(events, "spm + derivative + dispersion", times).values()))


def _finite_impulse_response(onsets: Array, durations: Array, times: Array) -> Array:
    """One regressor for each volume after an onset. An onset between two volumes is shared between them."""
    tr = times[1] - times[0]
    since_onset = (times[:, None] - onsets) / tr
    lags = range(int(np.ceil((durations.min() + RESPONSE_SECONDS) / tr)) + 1)
    columns = [np.maximum(1 - np.abs(since_onset - lag), 0).sum(axis=1) for lag in lags]
    if np.ptp(durations) > tr / 2:
        # Where events differ in length, what is locked to their onset misses their end. So their extent is shifted too.
        for lag in range(int(np.ceil(RESPONSE_SECONDS / tr)) + 1):
            covered = np.minimum(since_onset - lag + 0.5, durations / tr) - np.maximum(since_onset - lag - 0.5, 0)
            columns.append(np.maximum(covered, 0).sum(axis=1))
    return np.column_stack(columns).round(9)


def fir_regressors(events: Events, times: Array) -> tuple[Array, tuple[str, ...]]:
    """Volumes × regressors that fit a response of any shape, and notes.

    This follows Cole et al. (2019, Task activations produce spurious but systematic inflation of task functional
    connectivity estimates).
    """
    onsets, durations, conditions = map(np.array, (events.onsets, events.durations, events.conditions))
    members = [conditions == name for name in np.unique(conditions)]
    apart = np.hstack([_finite_impulse_response(onsets[trials], durations[trials], times) for trials in members])
    if apart.any(axis=0).sum() <= MAX_FIR_SHARE * len(times) or len(members) == 1:
        return np.column_stack([apart, *event_regressors(events, times).values()]), ()
    note = (
        "The run is too short for a FIR of each condition, so they share one, and each has the canonical response with "
        "its derivatives too. Other differences between their responses are left in."
    )
    return np.hstack([_finite_impulse_response(onsets, durations, times), hrf_regressors(events, times)]), (note,)


def condition_volumes(events: Events, condition: str, times: Array) -> Array:
    """A mask of the volumes at these ``times`` (seconds) that mostly show the response to this condition."""
    responses = event_regressors(replace(events, amplitudes=(1.0,) * len(events.onsets)), times)
    evoked = responses.pop(condition)
    others = np.sum([np.maximum(response, 0) for response in responses.values()], axis=0)
    peaks = [
        evoked[(times >= onset) & (times <= onset + duration + PEAK_SECONDS)].max(initial=0)
        for onset, duration, name in zip(events.onsets, events.durations, events.conditions)
        if name == condition
    ]
    return np.asarray((evoked > MIN_SHARE_OF_PEAK * np.median(peaks)) & (evoked > MIN_DOMINANCE * others))
