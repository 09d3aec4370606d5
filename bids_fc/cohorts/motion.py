"""A run's head motion, where it came without its displacement and a table about the subjects gives the mean."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bids_fc.cohorts.covariates import Runs, visits_of
from bids_fc.core.arrays import Array
from bids_fc.errors import BidsFcError, DataError
from bids_fc.inputs.bids.participants import Participants
from bids_fc.outputs.group_tables import RunEntry

MOTION_NAMES = re.compile(
    r"(.*[^a-z])?((mean|avg)[_ .-]?(fd|motion|framewise.?displacement)|fd[_ .-]?(mean|avg)|head.?motion)([^a-z].*)?"
    r"|fd|motion|(framewise.?)?displacement",
    re.IGNORECASE,
)
# In mm. A mean beyond this, or below zero, is a code for a missing value.
MAX_MEAN_FD = 50
# In mm. Tables often give two decimals.
ROUNDING_OF_FD = 0.01


def motion_columns(table: Participants) -> tuple[str, ...]:
    """Those that are named as head motion is. Framewise displacement comes first, since limits are in its unit."""
    named = filter(MOTION_NAMES.fullmatch, table.columns)
    return tuple(sorted(named, key=lambda name: "motion" in name.lower()))


def _numbers(name: str, runs: Runs, table: Participants) -> Array:
    values = table.column(name, visits_of(runs))
    if values.dtype.kind != "f":
        raise DataError(f"{table.title_of([name])}: '{name}' does not hold numbers.")
    return values


def _stated_motion(name: str, runs: Runs, table: Participants) -> Array:
    try:
        values = _numbers(name, runs, table)
    except BidsFcError:
        # The user did not ask for this column, so a fault in it stops nothing.
        return np.full(len(runs), np.nan)
    return np.where((values >= 0) & (values < MAX_MEAN_FD), values, np.nan)


def unusable_motion_notes(runs: Runs, table: Participants) -> Iterator[str]:
    """What is wrong with the columns that might have given the motion, if some of the ``runs`` are left without."""
    for name in motion_columns(table) if any(np.isnan(run.quality.mean_fd) for run in runs) else ():
        try:
            _numbers(name, runs, table)
        except BidsFcError as error:
            yield f"The column {name} could not be taken as head motion. {error}"


def rival_motion_notes(runs: Runs, table: Participants) -> Iterator[str]:
    """A warning if the user's column mean_fd disagrees with the displacement that the runs came with."""
    if table.has("mean_fd"):
        gaps = np.abs(_stated_motion("mean_fd", runs, table) - [run.quality.mean_fd for run in runs])
        if (gaps > ROUNDING_OF_FD).any():
            yield (
                f"Your column mean_fd differs from the runs' own mean displacement by up to {np.nanmax(gaps):.2g} mm. "
                "Models, --where and load_study take your column, but --max-mean-fd and QC-FC take the runs' own. To "
                "have those everywhere, rename the column."
            )


def _with_motion(run: RunEntry, mean_fd: float, column: str) -> RunEntry:
    if np.isnan(mean_fd):
        return run
    return replace(run, quality=replace(run.quality, mean_fd=mean_fd), motion_column=column)


def with_stated_motion(runs: Runs, table: Participants) -> Runs:
    """The ``runs``, of which those without a displacement have that of the first column that gives any."""
    is_lacking = np.isnan([run.quality.mean_fd for run in runs])
    for name in motion_columns(table) if is_lacking.any() else ():
        stated = np.where(is_lacking, _stated_motion(name, runs, table), np.nan)
        if np.isfinite(stated).any():
            return tuple(_with_motion(run, value, name) for run, value in zip(runs, stated.tolist()))
    return runs


def motion_column_of(runs: Runs) -> str:
    """The column from which any of the ``runs`` has its motion, or nothing."""
    return next(filter(None, (run.motion_column for run in runs)), "")
