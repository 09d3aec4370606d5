"""A run's timeline with what its task and --max-seconds add: regressors, a condition's volumes, and an early end."""

from dataclasses import replace

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError, TooFewSamples
from bids_fc.inputs.reader import RunFiles
from bids_fc.inputs.settings import Cleaning
from bids_fc.inputs.timeline.events import (
    COLUMNS_OF_RESPONSE,
    UNTYPED,
    Task,
    condition_volumes,
    count_responses,
    fir_regressors,
    hrf_regressors,
)
from bids_fc.inputs.timeline.timing import Timeline
from bids_fc.signals.cleaning import MIN_DEGREES_OF_FREEDOM
from bids_fc.words import counted, first_few


def _with_notes(timeline: Timeline, notes: tuple[str, ...]) -> Timeline:
    return replace(timeline, confounds=replace(timeline.confounds, warnings=timeline.confounds.warnings + notes))


def _with_motion_of(timeline: Timeline, volumes: Array) -> Timeline:
    """The timeline with the displacement of these ``volumes`` alone, since motion may follow the task."""
    known = timeline.confounds.displacement
    displacement = None if known is None else np.where(volumes, known, np.nan)
    return replace(timeline, confounds=replace(timeline.confounds, displacement=displacement))


def frame_times(timeline: Timeline, task: Task) -> Array:
    """The time of each volume on the clock of the events, in seconds."""
    if timeline.lacks_times:
        raise DataError(f"{task.events.path}: its times cannot be matched to the run, because {timeline.lacks_times}.")
    return task.start + timeline.timing.tr * np.arange(len(timeline.confounds.keep))


def _with_task_regressors(timeline: Timeline, task: Task, model: str) -> Timeline:
    times, responses = frame_times(timeline, task), count_responses(task.events)
    if COLUMNS_OF_RESPONSE * responses > len(times):
        raise TooFewSamples(
            f"{task.events.path}: its trial types have {responses} responses of at least {COLUMNS_OF_RESPONSE} "
            f"regressors each, and the run has {len(times)} volumes. In trial_type, name the kind of each trial, and "
            "not its stimulus."
        )
    regressors, notes = (
        fir_regressors(task.events, times) if model == "fir" else (hrf_regressors(task.events, times), ())
    )
    return _with_notes(replace(timeline, task_regressors=regressors), notes)


def _with_condition(timeline: Timeline, task: Task, condition: str) -> Timeline:
    if condition not in task.events.conditions:
        known = first_few(sorted(set(task.events.conditions) - {UNTYPED}), shown=12)
        raise TooFewSamples(f"{task.events.path}: the run has no event of '{condition}'. Its trial types are {known}.")
    volumes = condition_volumes(task.events, condition, frame_times(timeline, task))
    if not volumes.any():
        raise TooFewSamples(
            f"{task.events.path}: no volume shows mostly the response to '{condition}', since other trial types "
            "overlap it. If one of those only marks the blocks, remove its rows."
        )
    return replace(_with_motion_of(timeline, volumes), of_condition=volumes)


def _cut(timeline: Timeline, seconds: float) -> Timeline:
    """The timeline cut at ``seconds``. A condition is cut after cleaning, and a run is cleaned as if it ended there."""
    wanted, used = max(int(seconds / timeline.timing.tr + 1e-6), 1), np.flatnonzero(timeline.used)
    if len(used) < wanted:
        short = f"Only {len(used) * timeline.timing.tr:g} s are left, which is under --max-seconds."
        return _with_notes(timeline, (f"{short} To leave such runs out, give the group level --min-seconds.",))
    end = int(used[wanted - 1]) + 1
    is_before = np.arange(len(timeline.used)) < end
    timeline = _with_motion_of(timeline, is_before)
    if timeline.of_condition is not None:
        return replace(timeline, of_condition=timeline.of_condition & is_before)
    if wanted <= MIN_DEGREES_OF_FREEDOM:
        raise TooFewSamples(
            f"--max-seconds {seconds:g} leaves {counted(wanted, 'volume')}, which is too few. Raise it."
        )
    return replace(timeline, confounds=replace(timeline.confounds, keep=timeline.used & is_before), end=end)


def with_task_and_cut(timeline: Timeline, files: RunFiles, cleaning: Cleaning, condition: str | None) -> Timeline:
    """The ``timeline`` that the run's reader gave, with these additions."""
    if files.task and cleaning.task_regression != "none":
        timeline = _with_task_regressors(timeline, files.task, cleaning.task_regression)
    if files.task and condition:
        timeline = _with_condition(timeline, files.task, condition)
    return _cut(timeline, cleaning.max_seconds) if cleaning.max_seconds else timeline
