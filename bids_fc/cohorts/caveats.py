"""What a finding may stem from instead: head motion, the site, or the length of the runs."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bids_fc.cohorts.covariates import Rows, Runs, observed, run_entity
from bids_fc.core.arrays import Array, mean_present
from bids_fc.errors import BidsFcError
from bids_fc.group.design import association_p
from bids_fc.inputs.bids.participants import Participants
from bids_fc.words import listed

SITE_NAMES = re.compile(r"(?<![a-z])(site|scanner|cent(er|re)|institution|hospital)(id|name)?(?![a-z])", re.IGNORECASE)
MOTION_NAMES = re.compile(
    r"(.*[^a-z])?((mean|avg)[_ .-]?(fd|motion|framewise.?displacement)|fd[_ .-]?(mean|avg)|head.?motion)([^a-z].*)?"
    r"|fd|motion|(framewise.?)?displacement",
    re.IGNORECASE,
)
LENGTH_NAMES = ("seconds", "dof", "censored")
# Runs whose lengths differ by less than this factor are equally long for this purpose.
MIN_LENGTH_RATIO = 1.05
# The usual level of a test. It is not corrected, because a false caveat costs less than a missed one.
CAVEAT_LEVEL = 0.05


@dataclass(frozen=True, eq=False)
class Nuisance:
    """``values`` has a number or a text for each observation. Any of the ``columns`` in a model allows for it."""

    name: str
    columns: tuple[str, ...]
    values: Array


def _if_readable(name: str, runs: Runs, rows: Rows, table: Participants, categorical: bool) -> Array:
    """The column's values, or missing ones if it has a fault, since the user did not ask for it."""
    try:
        return observed(name, runs, rows, table, categorical)
    except BidsFcError:
        return np.full(len(rows), "" if categorical else np.nan)


def _motion_columns(table: Participants) -> tuple[str, ...]:
    return ("mean_fd", *filter(MOTION_NAMES.fullmatch, table.columns))


def nuisance_columns(table: Participants) -> tuple[str, ...]:
    """The columns that caveats look at, unasked."""
    return (*_motion_columns(table), *filter(SITE_NAMES.search, table.columns))


def _known_motion(runs: Runs, rows: Rows, table: Participants) -> Iterator[tuple[str, Array]]:
    for name in dict.fromkeys(_motion_columns(table)):
        values = _if_readable(name, runs, rows, table, categorical=False)
        if values.dtype.kind == "f" and np.isfinite(values).any():
            yield name, values


def observed_motion(runs: Runs, rows: Rows, table: Participants) -> tuple[str, Array]:
    """The runs' mean displacement, or else a column of the tables that is named like one, with that name."""
    return next(_known_motion(runs, rows, table), ("", np.full(len(rows), np.nan)))


def _nuisances(runs: Runs, rows: Rows, table: Participants) -> Iterator[Nuisance]:
    for name, values in _known_motion(runs, rows, table):
        yield Nuisance("head motion" if name == "mean_fd" else f"head motion as {name}", _motion_columns(table), values)
    for name in filter(SITE_NAMES.search, table.columns):
        yield Nuisance(name, (name,), _if_readable(name, runs, rows, table, categorical=True))
    if run_entity("acq", runs):
        yield Nuisance("the acquisition", ("acq", "acquisition"), _if_readable("acq", runs, rows, table, True))
    for measure in ("seconds", "dof"):
        of_runs = np.array([getattr(run.quality, measure) for run in runs], dtype=float)
        # An observation that averages more runs is less noisy, as a longer run is.
        total = np.array([mean_present(of_runs[list(observation)]) * len(observation) for observation in rows])
        if np.fmax.reduce(total) > MIN_LENGTH_RATIO * np.fmin.reduce(total):
            yield Nuisance("the length of the runs", LENGTH_NAMES, total)


def _association(tested: Array, values: Array) -> float:
    if values.dtype.kind == "f":
        return association_p(tested, values)
    known = values != ""
    levels = pd.get_dummies(values[known], drop_first=True).to_numpy(dtype=float)
    if not levels.shape[1]:
        return np.nan
    return float(np.fmin.reduce([association_p(levels, column[known]) for column in tested.T]) * tested.shape[1])


def caveat_of(
    subject: str, tested: Array, runs: Runs, rows: Rows, table: Participants, allowed_for: Collection[str]
) -> str:
    """A clause about ``subject``, whose values are ``tested`` (observations × columns), or nothing if all is well."""
    allowed = {name.casefold() for name in allowed_for}
    associated: dict[str, float] = {}
    for nuisance in _nuisances(runs, rows, table):
        is_allowed_for = any(name.casefold() in allowed for name in nuisance.columns)
        if not is_allowed_for and (p := _association(tested, nuisance.values)) < CAVEAT_LEVEL:
            associated.setdefault(nuisance.name, p)

    doubts = []
    if associated:
        names = listed(
            [f"{name} (p = {p:.2g})" if p >= 0.001 else f"{name} (p < 0.001)" for name, p in associated.items()]
        )
        doubts.append(f"{subject} is associated with {names}, and the analysis does not adjust for that")
    if (unknown := np.isnan(observed_motion(runs, rows, table)[1])).any():
        whose = "" if unknown.all() else f" for {unknown.sum()} of {len(unknown)} observations"
        doubts.append(f"head motion is unknown{whose}")
    return ", and ".join(doubts)
