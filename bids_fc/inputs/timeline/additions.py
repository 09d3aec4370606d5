"""A run's timeline with what its task and --max-seconds add: regressors, a condition's volumes, and an early end."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError, TooFewSamples
from bids_fc.inputs.reader import RunFiles
from bids_fc.inputs.settings import Cleaning
from bids_fc.inputs.timeline.events import (
    COLUMNS_OF_RESPONSE,
    MAX_FIR_SHARE,
    SPARING_FIR_SHARE,
    UNTYPED,
    Task,
    condition_volumes,
    count_responses,
    fir_regressors,
    hrf_regressors,
    median_duration,
)
from bids_fc.inputs.timeline.timing import Timeline
from bids_fc.inputs.timeline.trials import trials_of
from bids_fc.signals.cleaning import MIN_DEGREES_OF_FREEDOM
from bids_fc.words import counted, first_few

BRIEF_SECONDS = 6.0  # The response to a shorter event ends before it has reached a plateau.
FOR_BRIEF_EVENTS = "For brief events, add --beta-series, or use --estimators gppi."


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


def _with_task_regressors(timeline: Timeline, task: Task, cleaning: Cleaning) -> Timeline:
    times, responses = frame_times(timeline, task), count_responses(task.events)
    if COLUMNS_OF_RESPONSE * responses > len(times):
        raise TooFewSamples(
            f"{task.events.path}: its trial types have {responses} responses of at least {COLUMNS_OF_RESPONSE} "
            f"regressors each, and the run has {len(times)} volumes. In trial_type, name the kind of each trial, and "
            "not its stimulus."
        )
    if cleaning.task_regression == "hrf":
        return replace(timeline, task_regressors=hrf_regressors(task.events, times))
    regressors, notes = fir_regressors(task.events, times, SPARING_FIR_SHARE if cleaning.beta_series else MAX_FIR_SHARE)
    return _with_notes(replace(timeline, task_regressors=regressors), notes)


def require_condition(tasks: Sequence[Task], condition: str) -> None:
    """Skip a run, or runs that are combined, without an event of the ``condition``."""
    types = {name for task in tasks for name in task.events.conditions}
    if condition not in types:
        known = first_few(sorted(types - {UNTYPED}), shown=12)
        raise TooFewSamples(
            f"{tasks[0].events.path}: the run has no event of '{condition}'. Its trial types are {known}."
        )


def _with_volumes(timeline: Timeline, task: Task, condition: str) -> Timeline:
    volumes = condition_volumes(task.events, condition, frame_times(timeline, task))
    if not volumes.any():
        raise TooFewSamples(
            f"{task.events.path}: no volume shows mostly the response to '{condition}', since other trial types "
            f"overlap it. If one of those only marks the blocks, remove its rows. {FOR_BRIEF_EVENTS}"
        )
    if (duration := median_duration(task.events, condition)) < BRIEF_SECONDS:
        brief = (
            f"The events of '{condition}' last {duration:.2g} s, which is too brief for any volume to show them alone."
        )
        timeline = _with_notes(timeline, (f"{brief} {FOR_BRIEF_EVENTS}",))
    return replace(_with_motion_of(timeline, volumes), of_condition=volumes)


def _with_trials(timeline: Timeline, task: Task, condition: str) -> Timeline:
    trials = trials_of(task.events, condition, frame_times(timeline, task))
    if (indistinct := int(trials.indistinct.sum())) > len(trials.onsets) / 2:
        raise TooFewSamples(
            f"{task.events.path}: {indistinct} of the {len(trials.onsets)} trials of '{condition}' cannot be told from "
            "another event, because their responses nearly coincide. If they are the stimuli of a block, use "
            "--estimators gppi or --conditions without --beta-series. If they are parts of one trial, or are listed "
            "twice, give each trial one row."
        )
    return replace(timeline, trials=trials)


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


def with_task_and_cut(timeline: Timeline, files: RunFiles, cleaning: Cleaning, for_conditions: bool) -> Timeline:
    """The ``timeline`` that the run's reader gave, as it is cleaned. All of a run's conditions share that."""
    if files.task and cleaning.task_regression != "none":
        timeline = _with_task_regressors(timeline, files.task, cleaning)
    is_cut_later = for_conditions and not cleaning.beta_series
    return _cut(timeline, cleaning.max_seconds) if cleaning.max_seconds and not is_cut_later else timeline


def with_condition(timeline: Timeline, task: Task, cleaning: Cleaning, condition: str) -> Timeline:
    """The ``timeline`` with the volumes or the trials of the ``condition``."""
    require_condition([task], condition)
    if cleaning.beta_series:
        return _with_trials(timeline, task, condition)
    timeline = _with_volumes(timeline, task, condition)
    return _cut(timeline, cleaning.max_seconds) if cleaning.max_seconds else timeline
