"""Whether task regression took anything out of a run. If it did not, the events may not be the run's."""

from dataclasses import replace

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.inputs.settings import Cleaning
from bids_fc.inputs.timeline.additions import frame_times
from bids_fc.inputs.timeline.events import Task, canonical_regressors, fir_regressors, is_sustained
from bids_fc.inputs.timeline.sampling import sampling_of
from bids_fc.inputs.timeline.timing import Timeline
from bids_fc.signals.explained import explained_p

# A higher level would pass more events that miss their run, and a lower one would doubt more weak responses.
EXPLAINED_LEVEL = 0.05
# Each further model that is tried adds to the chance of passing, so it must show more.
OTHER_MODEL_LEVEL = 0.01


def task_fit_notes(means: Array, timeline: Timeline, task: Task | None, cleaning: Cleaning) -> tuple[str, ...]:
    """A warning if the task's regressors explain nothing of the uncleaned ``means`` (regions × kept volumes)."""
    if task is None or timeline.task_regressors is None:
        return ()
    times, keep = frame_times(timeline, task), timeline.confounds.keep
    if is_sustained(np.array(task.events.durations), times).all():
        return ()
    # The frequencies that a low-pass removes help to tell a response from noise.
    sampling = sampling_of(replace(timeline, task_regressors=None), replace(cleaning, low_pass=None))

    def explains(regressors: Array, level: float) -> bool:
        return explained_p(means, regressors[keep], sampling) < level

    if explains(timeline.task_regressors, EXPLAINED_LEVEL):
        return ()
    # A weak response is lost among many regressors, and shows in a few.
    if explains(canonical_regressors(task.events, times), OTHER_MODEL_LEVEL):
        return ()
    nothing = f"The task model of {task.events.path.name} explains no more of any region than chance would"
    if cleaning.task_regression == "hrf" and explains(fir_regressors(task.events, times)[0], OTHER_MODEL_LEVEL):
        return (
            f"{nothing}, but a response of another shape or delay does, and was left in. Use --task-regression fir, "
            "and check that the onsets count from the first volume.",
        )
    return (
        f"{nothing}, so any evoked response is still in the run. Unless the response is weak, check that the events "
        "are this run's, and that their onsets are in seconds from the first volume.",
    )
