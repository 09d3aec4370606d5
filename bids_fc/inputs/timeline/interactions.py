"""A run's events as ``gppi`` takes them: on a fine grid, with the HRF that leads from there to the volumes."""

from collections.abc import Mapping, Sequence

import numpy as np
from scipy import sparse

from bids_fc.core.arrays import Array
from bids_fc.errors import TooFewSamples
from bids_fc.estimators.gppi.design import Interactions, join_interactions
from bids_fc.inputs.timeline.additions import BRIEF_SECONDS, frame_times, require_condition
from bids_fc.inputs.timeline.events import SPARING_FIR_SHARE, Task, distinct_types, fir_regressors, single_responses
from bids_fc.inputs.timeline.timing import Timeline
from bids_fc.signals.hrf import canonical_hrf
from bids_fc.words import counted

STEPS_IN_VOLUME = 16  # As in SPM.
# The HRF cannot resolve a briefer event, whose duration would only divide its effect.
SHORTEST_SECONDS = 1.0
# A brief event's effect falls as its duration rises, so this ratio of durations passes for as large a difference.
MAX_DURATION_RATIO = 1.1
# With less of both, a condition fills no more than one response does.
MIN_EVENTS, MIN_SECONDS = 5, 15.0


def _convolution(tr: float, volumes: int) -> sparse.csr_array:
    """Volumes × steps. The steps begin early enough to reach the first volume, and the last is that of the last."""
    kernel = canonical_hrf(tr / STEPS_IN_VOLUME)[::-1]
    steps = STEPS_IN_VOLUME * np.arange(volumes)[:, None] + np.arange(len(kernel))
    return sparse.csr_array((np.tile(kernel, volumes), steps.ravel(), len(kernel) * np.arange(volumes + 1)))


def _boxcar(trials: Array, starts: Array, step: float) -> Array:
    """The share of each step that the ``trials`` fill. Trials of one type that overlap count once."""
    filled = np.zeros(len(starts))
    for onset, duration in np.unique(trials[:2].T, axis=0):
        overlap = np.minimum(starts + step, onset + max(duration, SHORTEST_SECONDS)) - np.maximum(starts, onset)
        filled += np.maximum(overlap, 0) / step
    return np.minimum(filled, 1)


def evoked_regressors(task: Task, timeline: Timeline) -> Array:
    """Volumes × regressors: those of --task-regression, or else a model of a response of any shape."""
    if timeline.task_regressors is not None:
        return timeline.task_regressors
    return fir_regressors(task.events, frame_times(timeline, task), SPARING_FIR_SHARE)[0]


def _of_run(task: Task, timeline: Timeline, types: Sequence[str], weights: Array) -> Interactions:
    keep, times, tr = timeline.confounds.keep, frame_times(timeline, task), timeline.timing.tr
    step = tr / STEPS_IN_VOLUME
    convolution = _convolution(tr, len(keep))[np.flatnonzero(keep)]
    centres = times[-1] - step * np.arange(convolution.shape[1])[::-1]
    trials = distinct_types(task.events)
    boxcars = np.array([_boxcar(trials.get(name, np.empty((3, 0))), centres - step / 2, step) for name in types])
    # The mean is over the steps that the kept volumes show, or else a constant coupling would pass for an effect.
    shown = (convolution**2).sum(axis=0)
    return Interactions(
        convolution=convolution,
        boxcars=boxcars - np.average(boxcars, axis=1, weights=shown)[:, None],
        weights=weights,
        evoked=evoked_regressors(task, timeline)[keep],
        trials=single_responses(np.hstack(list(trials.values())), times)[keep],
    )


def _require_enough(tasks: Sequence[Task], condition: str) -> None:
    require_condition(tasks, condition)
    in_runs = [types[condition] for task in tasks if condition in (types := distinct_types(task.events))]
    if not in_runs:
        raise TooFewSamples(
            f"{tasks[0].events.path}: '{condition}' only lists other trials again, with a modulation, and gppi has no "
            "term for that. Name the trial types of those trials."
        )
    durations = np.hstack(in_runs)[1]
    if len(durations) < MIN_EVENTS and durations.sum() < MIN_SECONDS:
        raise TooFewSamples(
            f"{tasks[0].events.path}: '{condition}' has {counted(len(durations), 'event')}, of {durations.sum():.3g} s "
            f"in all, and gppi needs {MIN_EVENTS} events or {MIN_SECONDS:g} s. Pool runs with --combine-runs, or "
            "merge trial types."
        )


def duration_notes(tasks: Sequence[Task], compared: Sequence[str]) -> tuple[str, ...]:
    """A warning if some of the ``compared`` conditions are brief, and differ in their mean duration."""
    names = np.concatenate([task.events.conditions for task in tasks])
    durations = np.maximum(np.concatenate([task.events.durations for task in tasks]), SHORTEST_SECONDS)
    means = {name: float(durations[names == name].mean()) for name in compared if name in names}
    shortest, longest = min(means, key=means.__getitem__), max(means, key=means.__getitem__)
    if means[shortest] >= BRIEF_SECONDS or means[longest] <= MAX_DURATION_RATIO * means[shortest]:
        return ()
    return (
        f"The events of '{shortest}' last {means[shortest]:.2g} s on average, and those of '{longest}' "
        f"{means[longest]:.2g} s. The effects of gppi are per second of an event, so the same coupling in each trial "
        "gives a false difference. To compare trials, give them one duration, or use --beta-series.",
    )


def interactions_of(tasks: Sequence[Task], timelines: Sequence[Timeline], effect: Mapping[str, float]) -> Interactions:
    """For runs that are combined. Every trial type has a term, and the ``effect`` gives the weights of some."""
    types = sorted({name for task in tasks for name in distinct_types(task.events)})
    for name in effect:
        _require_enough(tasks, name)
    weights = np.array([effect.get(name, 0.0) for name in types])
    return join_interactions([_of_run(task, timeline, types, weights) for task, timeline in zip(tasks, timelines)])
