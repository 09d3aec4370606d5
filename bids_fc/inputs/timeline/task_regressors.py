"""What a task evokes in a run: regressors that take it out, and the volumes that belong to each condition."""

from dataclasses import replace

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.inputs.timeline.events import Events, convolved, event_regressors

# A response, with most of its undershoot, is over this many seconds after its event.
RESPONSE_SECONDS = 24.0
# With more FIR regressors than this share of the volumes, the conditions share one set.
MAX_FIR_SHARE = 2 / 3
# A volume is a condition's once the response has this share of its usual peak, and so many times that of all others.
MIN_SHARE_OF_PEAK = 2 / 3
MIN_DOMINANCE = 3
PEAK_SECONDS = 8.0  # The canonical response has peaked this long after an event's end.


def hrf_regressors(events: Events, times: Array) -> Array:
    """Volumes × regressors: each condition's canonical response, with its derivatives in time and dispersion."""
    return np.hstack(list(convolved(events, "spm + derivative + dispersion", times).values()))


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
