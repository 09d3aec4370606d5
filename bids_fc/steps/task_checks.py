"""Finding and reading a run's events, for task regression, conditions and the estimators that model a task."""

import re
from collections.abc import Sequence
from pathlib import Path

from bids_fc.errors import BidsFcError, MissingInput, TooFewSamples
from bids_fc.inputs.reader import RunFiles
from bids_fc.inputs.settings import Cleaning
from bids_fc.inputs.timeline.events import Task, find_events, read_events
from bids_fc.inputs.timeline.timing import Timeline, with_start_for_events

REST_LABELS = re.compile(r"rest|.*resting|rs(fmri)?$", re.IGNORECASE)
EVOKED_WARNING = (
    "The run has events, and their evoked responses were left in. Regions that respond to the same events will seem "
    "connected. To take the responses out, add --task-regression fir."
)


def missing_events(files: RunFiles, need: str) -> MissingInput:
    return MissingInput(
        f"{files.main}: {need} needs events, and no _events.tsv applies to this run. Put it beside the run, name the "
        "raw dataset with --raw-dataset, or select the task runs with --task-id."
    )


def read_task(
    path: Path, files: RunFiles, timeline: Timeline, roots: Sequence[Path], needed: Sequence[str]
) -> tuple[Task, list[str]]:
    """The task in the events file ``path``, and notes. Only the conditions that ``needed`` names must be complete."""
    timing = with_start_for_events(timeline.timing, files.main, roots)
    events = read_events(path, len(timeline.confounds.keep) * timing.tr, needed)
    notes = [*events.warnings, *(note for note in timing.warnings if note not in timeline.warnings)]
    if timeline.denoising:
        notes.append(
            "The events' times were counted from the first row of the denoised run. If the other tool dropped volumes "
            "at the start, shift the onsets by as much."
        )
    return Task(events, start=timing.start or 0.0), notes


def _has_events(files: RunFiles, roots: Sequence[Path]) -> bool:
    """Resting runs often come with a file that lists none. One that has not been fetched counts."""
    try:
        path = find_events(files.main, roots)
        return path is not None and (not path.exists() or bool(read_events(path, run_seconds=1e9, contrasts=[""])))
    except BidsFcError:
        return False


def task_for_cleaning(
    files: RunFiles, timeline: Timeline, cleaning: Cleaning, condition: str | None, roots: Sequence[Path]
) -> tuple[Task | None, list[str]]:
    """The run's task, if its cleaning or the ``condition`` needs one, and notes."""
    regresses = cleaning.task_regression != "none"
    if not regresses and condition is None:
        return None, [EVOKED_WARNING] if _has_events(files, roots) else []
    if REST_LABELS.match(files.entities.get("task", "")) and not _has_events(files, roots):
        if condition:
            raise TooFewSamples(f"{files.main}: this is a resting run without events, so it has no conditions.")
        return None, ["This is a resting run without events, so no task was regressed."]
    path = find_events(files.main, roots)
    if path is None:
        raise missing_events(files, "--conditions" if condition else "--task-regression")
    task, notes = read_task(path, files, timeline, roots, needed=() if regresses else [str(condition)])
    return task, notes if regresses else [*notes, EVOKED_WARNING]
