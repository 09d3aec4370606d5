"""A run's events, the regressors that they give, and the volumes that belong to each condition."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.inputs.bids.names import SPATIAL, entities_of, inherited_files, subject_folders, without
from bids_fc.signals.hrf import event_responses, hrf_basis

UNTYPED = ""  # The trial type of events that have none, in a table where others do.
SHARED_ENDING = "_unmodulated"
COLUMNS_OF_RESPONSE = 3  # The canonical shape and its two derivatives.
SPANNED_SHARE = 0.01  # A regressor of which others leave less differs from their sum only by rounding of the onsets.
ACTIVATION_SCALE = "A long block reaches 1, and so does the peak of the response to one event of zero duration"

# A response, with most of its undershoot, is over this many seconds after its event.
RESPONSE_SECONDS = 24.0
# With more FIR regressors than this share of the volumes, the conditions share one set.
MAX_FIR_SHARE = 2 / 3
# The same for beta series and gppi. With more regressors, they could hardly tell a trial from its neighbours.
SPARING_FIR_SHARE = 1 / 4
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
    """One run's events, and the time on their clock (in seconds) that the run's first volume stands for."""

    events: Events
    start: float


def find_events(run: Path, roots: Sequence[Path]) -> Path | None:
    """The most specific events file in the first dataset that has one."""
    entities = without(entities_of(run), "desc", "hemi", *SPATIAL)
    for root in roots:
        if found := inherited_files(subject_folders(root, entities), entities, "events.tsv"):
            return found[-1]
    return None


def _by_type(events: Events) -> dict[str, Array]:
    """Each trial type's onsets, durations and amplitudes (3 × events), in the order of the names."""
    table = np.array([events.onsets, events.durations, events.amplitudes])
    names, type_of = np.unique(np.array(events.conditions, dtype=object), return_inverse=True)
    return {name: table[:, type_of == index] for index, name in enumerate(names)}


def _is_modulated(trials: Array) -> bool:
    return bool(np.ptp(trials[2]) > 0)


def _unmodulated(trials: Array) -> Array:
    return np.vstack([trials[:2], np.ones(trials.shape[1])])


def _shared(events: Events) -> list[Array]:
    """Each trial type without its modulation. Trials that are listed again for a modulator count once."""
    distinct = {trials[:2].tobytes(): _unmodulated(trials) for trials in _by_type(events).values()}
    return list(distinct.values())


def modulated_types(events: Events) -> list[Array]:
    return list(filter(_is_modulated, _by_type(events).values()))


def distinct_types(events: Events, first: str | None = None) -> dict[str, Array]:
    """Each trial type without its modulation, apart from those that only list others' trials again for a modulator."""
    by_type = _by_type(events)
    distinct, listed = {}, set[tuple[float, float]]()
    for name in sorted(by_type, key=lambda name: (name != first, _is_modulated(by_type[name]), -by_type[name].size)):
        trials = by_type[name]
        timings = set(zip(trials[0], trials[1]))
        if not (timings <= listed and _is_modulated(trials)):
            distinct[name] = _unmodulated(trials)
        listed |= timings
    return distinct


def median_duration(events: Events, condition: str) -> float:
    return float(np.median(_by_type(events)[condition][1]))


def count_responses(events: Events) -> int:
    """How many responses task regression tells apart. Each takes at least ``COLUMNS_OF_RESPONSE`` regressors."""
    return len(_shared(events)) + len(modulated_types(events))


def scaling_notes(events: Events) -> list[str]:
    """What to know of the percent change that these events' regressors give."""
    typed = {name: trials for name, trials in _by_type(events).items() if name != UNTYPED}
    notes = []
    if brief := [name for name, trials in typed.items() if np.any(trials[1] == 0)]:
        notes.append(
            f"Events of zero duration ({', '.join(brief)}) were scaled so that the response to one of them peaks at 1."
        )
    if short := [name for name, trials in typed.items() if 0 < np.median(trials[1]) < 1]:
        notes.append(
            f"Events of {', '.join(short)} last under a second, and their percent change is that of a long block. "
            "Give them a duration of 0 to get the response to one event."
        )
    if modulated := [name for name, trials in typed.items() if _is_modulated(trials)]:
        notes.append(
            f"The effect of {', '.join(modulated)} is the change for each unit of modulation. The response that the "
            f"trials share is modelled too, as {modulated[0]}{SHARED_ENDING} unless other trial types hold it."
        )
    return notes


def single_responses(trials: Array, times: Array) -> Array:
    """Volumes × trials: SPM's canonical response to each.

    A long block reaches its amplitude, and so does the peak of the response to an event of zero duration.
    """
    hrf = hrf_basis(times[1] - times[0])[0]
    onsets, durations, amplitudes = trials
    heights = amplitudes / np.where(durations == 0, hrf.max(), 1.0)
    return np.asarray(event_responses(onsets, durations, times, hrf) * heights)


def canonical_response(trials: Array, times: Array) -> Array:
    return np.asarray(single_responses(trials, times).sum(axis=1))


def _with_derivatives(trials: Array, times: Array) -> Array:
    """Volumes × 3: the canonical response, and what its derivatives in time and in dispersion add to it."""
    onsets, durations, amplitudes = trials
    responses = [event_responses(onsets, durations, times, kernel) for kernel in hrf_basis(times[1] - times[0])]
    directions, triangle = np.linalg.qr((np.array(responses) @ amplitudes).T)
    return np.asarray(directions * np.diag(triangle))


def _is_spanned(column: Array, others: Array) -> bool:
    residual = column - others @ np.linalg.lstsq(others, column, rcond=None)[0]
    return bool(np.linalg.norm(residual) <= SPANNED_SHARE * np.linalg.norm(column))


def event_regressors(events: Events, times: Array) -> dict[str, Array]:
    """Each condition's canonical response at the evenly spaced ``times`` (seconds), scaled by its modulation.

    A modulated condition has a second regressor for the response that its trials share, unless others hold that.
    """
    typed = {name: trials for name, trials in _by_type(events).items() if name != UNTYPED}
    regressors = {name: canonical_response(trials, times) for name, trials in typed.items()}
    for name in [name for name, trials in typed.items() if _is_modulated(trials)]:
        shared = canonical_response(_unmodulated(typed[name]), times)
        if not _is_spanned(shared, np.column_stack(list(regressors.values()))):
            regressors.setdefault(name + SHARED_ENDING, shared)
    return regressors


def canonical_regressors(events: Events, times: Array) -> Array:
    """Volumes × regressors: each trial type's canonical response, without its modulation."""
    return np.column_stack([canonical_response(trials, times) for trials in _shared(events)])


def hrf_regressors(events: Events, times: Array) -> Array:
    """Volumes × regressors: each shared and each modulated response, with its derivatives in time and dispersion."""
    return np.hstack([_with_derivatives(trials, times) for trials in _shared(events) + modulated_types(events)])


def _impulses(positions: Array, length: int) -> Array:
    """A series with a unit at each of the ``positions``. One that lies between two samples is shared between them."""
    before = np.floor(positions).astype(int)
    share = positions - before
    return np.bincount(np.r_[before, before + 1], np.r_[1 - share, share], minlength=length)[:length]


def _finite_impulse_response(trials: Array, times: Array) -> Array:
    """One regressor for each volume after an onset."""
    tr = times[1] - times[0]
    starts, lengths = (trials[0] - times[0]) / tr, trials[1] / tr
    # The series begins this many volumes before the run, so that it holds every event at every lag.
    lags = int(np.ceil(lengths.min() + RESPONSE_SECONDS / tr)) + 1
    lead = lags + int(np.ceil(max(-starts.min(), 0))) + 1
    starts, length = starts + lead, lead + len(times)

    def lagged(series: Array, count: int) -> list[Array]:
        return [series[lead - lag : length - lag] for lag in range(count)]

    columns = lagged(_impulses(starts, length), lags)
    if np.ptp(lengths) > 0.5:
        # Where events differ in length, what is locked to their onset misses their end. So their extent is shifted too.
        extent = np.cumsum(_impulses(starts + 0.5, length) - _impulses(starts + lengths + 0.5, length))
        columns += lagged(extent, int(np.ceil(RESPONSE_SECONDS / tr)) + 1)
    return np.column_stack(columns).round(9)


def is_sustained(durations: Array, times: Array) -> Array:
    """A mask of the events that last over half of the run, and so cannot come twice."""
    return np.asarray(durations > len(times) * (times[1] - times[0]) / 2)


def fir_regressors(events: Events, times: Array, max_share: float = MAX_FIR_SHARE) -> tuple[Array, tuple[str, ...]]:
    """Volumes × regressors that fit a response of any shape, and notes.

    This follows Cole et al. (2019, Task activations produce spurious but systematic inflation of task functional
    connectivity estimates).
    """
    notes = []
    if is_sustained(np.array(events.durations), times).any():
        notes.append(
            "An event lasts over half of the run, and a FIR would use up its volumes. Only its canonical response was "
            "regressed."
        )
    repeatable = [trials[:, ~is_sustained(trials[1], times)] for trials in _shared(events)]
    repeatable = [trials for trials in repeatable if trials.size]
    apart = [_finite_impulse_response(trials, times) for trials in repeatable]
    if len(apart) < 2 or sum(columns.any(axis=0).sum() for columns in apart) <= max_share * len(times):
        modulated = [_with_derivatives(trials, times) for trials in modulated_types(events)]
        return np.hstack([*apart, canonical_regressors(events, times), *modulated]), tuple(notes)
    notes.append(
        "The run is too short for a FIR of each condition, so they share one, and each has the canonical response with "
        "its derivatives too. Other differences between their responses are left in."
    )
    together = _finite_impulse_response(np.hstack(repeatable), times)
    return np.hstack([together, hrf_regressors(events, times)]), tuple(notes)


def condition_volumes(events: Events, condition: str, times: Array) -> Array:
    """A mask of the volumes at these ``times`` (seconds) that mostly show the response to this condition."""
    responses = event_regressors(replace(events, amplitudes=(1.0,) * len(events.onsets)), times)
    evoked = responses.pop(condition)
    others = np.sum([np.maximum(response, 0) for response in responses.values()], axis=0)
    onsets, durations, _ = _by_type(events)[condition]
    starts, stops = np.searchsorted(times, onsets), np.searchsorted(times, onsets + durations + PEAK_SECONDS, "right")
    peaks = [evoked[start:stop].max(initial=0) for start, stop in zip(starts, stops)]
    return np.asarray((evoked > MIN_SHARE_OF_PEAK * np.median(peaks)) & (evoked > MIN_DOMINANCE * others))
