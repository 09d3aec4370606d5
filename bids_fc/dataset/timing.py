"""A run's timing from its sidecars, and its events."""

import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_fc.arrays import Array
from bids_fc.dataset.names import SPATIAL, entities_of, inherited_files, subject_folders, without
from bids_fc.dataset.tables import is_missing, read_table
from bids_fc.dataset.text import read_mapping
from bids_fc.errors import DataError

MAX_TR = 30.0


@dataclass(frozen=True)
class Timing:
    tr: float
    start: float  # the moment within a volume that its values stand for
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Events:
    path: Path
    onsets: tuple[float, ...]
    durations: tuple[float, ...]
    conditions: tuple[str, ...]
    amplitudes: tuple[float, ...]
    warnings: tuple[str, ...] = ()


def sidecars_of(bold: Path, root: Path) -> list[Path]:
    return inherited_files(subject_folders(root, entities_of(bold)), entities_of(bold), "bold.json")


def _is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and bool(np.isfinite(value))


def read_timing(bold: Path, sidecars: list[Path], header_tr: float) -> Timing:
    metadata: dict[str, Any] = {}
    for path in sidecars:
        metadata |= read_mapping(path)
    tr, notes = metadata.get("RepetitionTime"), []
    if tr is None:
        raise DataError(
            f"{bold}: no sidecar gives a RepetitionTime, and a header's value ({header_tr:g}) is not reliable enough. "
            f'Add {{"RepetitionTime": SECONDS}} to {bold.name.partition(".")[0]}.json.'
        )
    if not _is_number(tr) or not 0 < tr <= MAX_TR:
        raise DataError(
            f"{sidecars[-1]}: RepetitionTime is {tr!r}. It must be a number of seconds, at most {MAX_TR:g}."
        )
    if abs(header_tr - tr) > 1e-3 * tr:
        notes.append(
            f"The header's TR ({header_tr:g} s) disagrees with the sidecar's RepetitionTime; {tr:g} s was used."
        )
    start = metadata.get("StartTime")
    if start is None:
        # Before it wrote StartTime, fMRIPrep corrected to the middle of the volume.
        start = tr / 2 if metadata.get("SliceTimingCorrected") is True else 0.0
    if not _is_number(start) or not 0 <= start <= tr:
        raise DataError(f"{sidecars[-1]}: StartTime is {start!r}. It must be a number of seconds within one TR.")
    return Timing(float(tr), float(start), tuple(notes))


def find_events(bold: Path, roots: list[Path]) -> Path | None:
    """The most specific events file in the first dataset that has one."""
    entities = without(entities_of(bold), "desc", *SPATIAL)
    for root in roots:
        if found := inherited_files(subject_folders(root, entities), entities, "events.tsv"):
            return found[-1]
    return None


def read_events(path: Path, duration: float) -> Events:
    """``duration`` is the run's, in seconds."""
    table = read_table(path, ["onset"])
    names = table.texts("trial_type") if table.find("trial_type") else ["task"] * len(table.rows)
    rows = [row for row, name in enumerate(names) if not is_missing(name)]
    if not rows:
        raise DataError(
            f"{path}: it lists no events with a trial_type. Add them, or remove the file for a run at rest."
        )
    amplitudes = table.numbers("modulation") if table.find("modulation") else np.ones(len(names))
    values = np.array([table.numbers("onset"), table.numbers("duration"), amplitudes])[:, rows]
    for row, (onset, length, amplitude) in zip(rows, values.T):
        where = f"{path}, line {table.lines[row]}"
        if np.isnan(onset + length + amplitude) or length < 0:
            raise DataError(f"{where}: an event needs an onset and a duration of 0 or more, in seconds. Fill them in.")
        if onset >= duration:
            raise DataError(
                f"{where}: the event at {onset:g} s starts past the end of the run ({duration:g} s). "
                "Check that times are in seconds, and that the file and RepetitionTime are this run's."
            )
    notes = [f"{len(names) - len(rows)} events of {path.name} have no trial_type and were left out."] * (
        len(rows) < len(names)
    )
    conditions = {names[row] for row in rows}
    if len({name.casefold() for name in conditions}) < len(conditions):
        notes.append(f"Some trial types of {path.name} differ only in letter case. They are separate conditions.")
    if np.any(values[0] + values[1] > duration + 1e-6):
        notes.append(f"An event of {path.name} lasts past the end of the run.")
    onsets, durations, sizes = (tuple(column.tolist()) for column in values)
    return Events(path, onsets, durations, tuple(names[row] for row in rows), sizes, tuple(notes))


def event_regressors(events: Events, times: Array) -> dict[str, Array]:
    """Each condition convolved with SPM's canonical HRF, at the evenly spaced ``times``. A long block reaches 1."""
    from nilearn.glm.first_level import compute_regressor

    table, conditions = np.array([events.onsets, events.durations, events.amplitudes]), np.array(events.conditions)
    earliest = min(-24.0, min(events.onsets) - times[0] - 1)
    with warnings.catch_warnings(action="ignore"):
        return {
            name: compute_regressor(table[:, conditions == name], "spm", times, min_onset=earliest)[0][:, 0]
            for name in sorted(set(events.conditions))
        }
