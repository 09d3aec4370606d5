"""Finding and reading a run's events, for task regression, conditions and the estimators that model a task."""

import math
import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

from bids_fc.errors import BidsFcError, DataError, MissingInput, TooFewSamples
from bids_fc.inputs.bids.names import Acquisition, inherits
from bids_fc.inputs.denoised.xcpd_tables import find_quality_table, read_dummy_volumes
from bids_fc.inputs.reader import RunFiles
from bids_fc.inputs.settings import Cleaning
from bids_fc.inputs.timeline.event_tables import (
    count_events,
    coverage_notes,
    listed_trial_types,
    read_events,
    why_not_trial_types,
)
from bids_fc.inputs.timeline.events import Task, find_events
from bids_fc.inputs.timeline.sampling import sampling_of
from bids_fc.inputs.timeline.timing import Timeline, with_start_for_events
from bids_fc.signals.sampling import Sampling
from bids_fc.words import counted

REST_LABELS = re.compile(r"rest|.*resting|rs(fmri)?$", re.IGNORECASE)
EVOKED_WARNING = (
    "The run has events, and their evoked responses were left in. Regions that respond to the same events will seem "
    "connected. To take the responses out, add --task-regression fir."
)
UNKNOWN_START_WARNING = (
    "The events' times were counted from the first row of the denoised run. If the other tool dropped volumes at the "
    "start, shift the onsets by as much."
)


def missing_events(files: RunFiles, need: str) -> MissingInput:
    return MissingInput(
        f"{files.main}: {need} needs events, and no _events.tsv applies to this run. Put it beside the run or under "
        "'events' in a table of runs, name the raw dataset with --raw-dataset, or select the task runs with --task-id."
    )


def _datasets(run: RunFiles | Acquisition, roots: Sequence[Path]) -> list[Path]:
    """The run's own dataset and the raw one. The runs of a table may each lie in another."""
    return [run.root, *roots[1:]]


def events_of(run: RunFiles | Acquisition, roots: Sequence[Path]) -> Path | None:
    """The events that were given with the run, or else the file that applies to it."""
    given, path = (run.events, run.main) if isinstance(run, RunFiles) else (run.stated.events, run.versions[0])
    return given or (find_events(path, _datasets(run, roots)) if inherits(path, run.is_listed) else None)


def _dropped_at_start(files: RunFiles, timeline: Timeline) -> tuple[int, list[str]]:
    """How many volumes another tool dropped before the run's first, and a note."""
    if not timeline.denoising:
        return 0, []
    quality = find_quality_table(files.main)
    dropped = read_dummy_volumes(quality) if quality else None
    if quality is None or dropped is None:
        return 0, [UNKNOWN_START_WARNING]
    note = (
        f"XCP-D dropped the first {counted(dropped, 'volume')}, as {quality.name} says. The events' times were counted "
        "from before those, so they must not have been shifted already."
    )
    return dropped, [note] if dropped else []


def read_task(
    path: Path, files: RunFiles, timeline: Timeline, roots: Sequence[Path], needed: Sequence[str]
) -> tuple[Task, list[str]]:
    """The task in the events file ``path``, and notes. Only the conditions that ``needed`` names must be complete."""
    timing = with_start_for_events(timeline.timing, files.main, _datasets(files, roots))
    dropped, dropped_notes = _dropped_at_start(files, timeline)
    run_seconds = (dropped + len(timeline.confounds.keep)) * timing.tr
    if needed and (cause := why_not_trial_types(path, needed)):
        raise DataError(f"{path}: {cause}")
    events = read_events(path, run_seconds, needed, timing.tr)
    # Where volumes are missing, the run's length is unknown, and the events are refused for that.
    uncovered = () if timeline.lacks_times else coverage_notes(events, run_seconds, timing.tr)
    events = replace(events, warnings=events.warnings + uncovered)
    notes = [*events.warnings, *(note for note in timing.warnings if note not in timeline.warnings), *dropped_notes]
    return Task(events, start=(timing.start or 0.0) + dropped * timing.tr), notes


def _count_events(files: RunFiles, roots: Sequence[Path]) -> float:
    """Resting runs often come with a file that lists none. One that cannot be read may list any number."""
    try:
        path = events_of(files, roots)
        return count_events(path) if path else 0
    except BidsFcError:
        return math.inf


def _is_rest(files: RunFiles) -> bool:
    return bool(REST_LABELS.match(files.entities.get("task", "")))


def events_for_conditions(files: RunFiles, conditions: Sequence[str], roots: Sequence[Path], need: str) -> Path:
    """The run's events file. ``need`` names the option that asks for the ``conditions``."""
    if _is_rest(files) and not _count_events(files, roots):
        raise TooFewSamples(f"{files.main}: this is a resting run without events, so it has no conditions.")
    path = events_of(files, roots)
    if path is None:
        raise missing_events(files, need)
    if conditions and (cause := why_not_trial_types(path, conditions)):
        # The dataset's other tasks may well have the conditions, so this run is only skipped.
        raise TooFewSamples(f"{path}: {cause}")
    return path


def task_for_cleaning(
    files: RunFiles, timeline: Timeline, cleaning: Cleaning, condition: str | None, roots: Sequence[Path]
) -> tuple[Task | None, list[str]]:
    """The run's task, if its cleaning or the ``condition`` needs one, and notes."""
    regresses = cleaning.task_regression != "none"
    if not regresses and condition is None:
        # The one event of a resting run is the rest itself.
        return None, [EVOKED_WARNING] if _count_events(files, roots) > int(_is_rest(files)) else []
    if condition is None and _is_rest(files) and not _count_events(files, roots):
        return None, ["This is a resting run without events, so no task was regressed."]
    conditions = [condition] if condition else []
    path = events_for_conditions(files, conditions, roots, need="--conditions" if condition else "--task-regression")
    task, notes = read_task(path, files, timeline, roots, needed=() if regresses else conditions)
    return task, notes if regresses else [*notes, EVOKED_WARNING]


def trial_types_of(runs: Iterable[RunFiles | Acquisition], roots: Sequence[Path]) -> set[str]:
    """The trial types of all these ``runs``. An events file that cannot be read is reported with its run."""
    names: set[str] = set()
    for run in runs:
        with suppress(BidsFcError):
            path = events_of(run, roots)
            names |= listed_trial_types(path) if path else set()
    return names


def sampling_with_task(files: RunFiles, timeline: Timeline, cleaning: Cleaning) -> Sampling:
    """What cleaning leaves of the run. If that is too little, the message gives the task model's share of the blame."""
    try:
        return sampling_of(timeline, cleaning)
    except TooFewSamples as error:
        if files.task is None or timeline.task_regressors is None:
            raise
        remedy = "Merge trial types" + " or use --task-regression hrf" * (cleaning.task_regression == "fir")
        raise TooFewSamples(
            f"{error} The events of {files.task.events.path.name} give {timeline.task_regressors.any(axis=0).sum()} of "
            f"the regressors. {remedy} to have fewer."
        ) from None
