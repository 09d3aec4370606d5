"""Regressors and censoring from an fMRIPrep confounds table. The presets are nilearn's, kept as data."""

import re
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import numpy as np

from bids_fc.arrays import Array
from bids_fc.dataset.tables import Table, read_table
from bids_fc.dataset.text import read_mapping
from bids_fc.errors import BidsFcError, DataError, MissingInput

PRESETS_FILE = Path(__file__).parents[1] / "data" / "confound_presets.json"
EXPANSIONS = ("", "_derivative1", "_power2", "_derivative1_power2")
DISPLACEMENT = "framewise_displacement"
FMRIPREP_HIGH_PASS = 1 / 128
REMEDY = "Name other --confounds, or use --confounds none."


@dataclass(frozen=True)
class Cleaning:
    confounds: tuple[str, ...]
    high_pass: float
    low_pass: float | None
    fd_threshold: float | None
    dummy_scans: int | None

    @property
    def needs_table(self) -> bool:
        return self.confounds != ("none",) or self.fd_threshold is not None


@dataclass(frozen=True, eq=False)
class Confounds:
    columns: tuple[str, ...]
    values: Array  # volumes × columns
    keep: Array
    dummy_scans: int
    displacement: Array | None
    warnings: tuple[str, ...] = ()


def _column(table: Table, name: str, used: Array) -> Array:
    values = table.numbers(name)
    if np.isnan(values[0]) and re.search("derivative|displacement|dvars|rmsd", name, re.IGNORECASE):
        # A difference has no first value. As in nilearn it takes the second, but never a cause for censoring.
        values[0] = values[1] if "derivative" in name.lower() else 0
    if len(gaps := np.flatnonzero(np.isnan(values) & used)):
        raise DataError(
            f"{table.path}, line {table.lines[gaps[0]]}: column '{name}' has no value. Fill it in. {REMEDY}"
        )
    return np.nan_to_num(values)


def _compcor(table: Table, mask: str) -> list[str]:
    sidecar = table.path.with_suffix(".json")
    described = read_mapping(sidecar)
    columns = [
        name
        for name, entry in described.items()
        if name.startswith("a_comp_cor")
        and isinstance(entry, dict)
        and entry.get("Mask") == mask
        and entry.get("Retained", True)
    ]
    if not columns:
        raise DataError(f"{sidecar}: it lists no anatomical CompCor components of the {mask} mask. {REMEDY}")
    return columns


def _chosen_columns(table: Table, cleaning: Cleaning, presets: dict[str, Any]) -> list[str]:
    columns: list[str] = []
    for word in cleaning.confounds:
        if word in presets:
            preset = presets[word]
            columns += [name + ending for name in preset.get("expanded", []) for ending in EXPANSIONS]
            columns += preset.get("basic", [])
            # The table's cosines must not filter more than was asked, except that CompCor was computed after them.
            if preset.get("cosines") and (cleaning.high_pass >= FMRIPREP_HIGH_PASS or "compcor_mask" in preset):
                columns += [name for name in table.header if name.startswith("cosine")]
            if "compcor_mask" in preset:
                columns += _compcor(table, preset["compcor_mask"])
        elif word != "none":
            columns += [name for name in table.header if fnmatchcase(name, word)] or [word]
    return list(dict.fromkeys(columns))


def _without_short_stretches(keep: Array, shortest: int) -> Array:
    edges = np.flatnonzero(np.diff(np.r_[False, keep, False])).reshape(-1, 2)
    keep = keep.copy()
    for start, stop in edges[edges[:, 1] - edges[:, 0] < shortest]:
        keep[start:stop] = False
    return keep


def _from_table(path: Path, volumes: int, cleaning: Cleaning) -> Confounds:
    table, presets = read_table(path), read_mapping(PRESETS_FILE)
    if len(table.rows) != volumes:
        raise DataError(
            f"{path}: it has {len(table.rows)} rows, but the run has {volumes} volumes. "
            "Restore the run's own table, or use --confounds none."
        )
    columns = _chosen_columns(table, cleaning, presets)
    scrubbing = [presets[word] for word in cleaning.confounds if "censor_above" in presets.get(word, {})]
    thresholds = {name: limit for preset in scrubbing for name, limit in preset["censor_above"].items()}
    thresholds |= {DISPLACEMENT: cleaning.fd_threshold} if cleaning.fd_threshold else {}
    if missing := [name for name in [*columns, *thresholds] if not table.find(name)]:
        more = f" and {len(missing) - 6} more" if len(missing) > 6 else ""
        raise DataError(
            f"{path}: it lacks the columns {', '.join(missing[:6])}{more}. "
            f"{REMEDY} The presets are {', '.join(presets)}."
        )
    steady = np.arange(volumes) >= (cleaning.dummy_scans or 0)
    if cleaning.dummy_scans is None:
        for name in table.header:
            if name.startswith("non_steady_state_outlier"):
                steady &= _column(table, name, steady) == 0
    still = np.ones(volumes, dtype=bool)
    for name, limit in thresholds.items():
        still &= _column(table, name, steady) <= limit
    keep = steady & _without_short_stretches(
        still, max((preset["shortest_stretch"] for preset in scrubbing), default=1)
    )
    values = np.array([_column(table, name, steady) for name in columns]).reshape(len(columns), volumes).T
    displacement = table.numbers(DISPLACEMENT) if table.find(DISPLACEMENT) else None
    return Confounds(tuple(columns), values, keep, int(np.argmax(steady)), displacement)


def load_confounds(path: Path | None, bold: Path, volumes: int, cleaning: Cleaning) -> Confounds:
    """With no confounds asked for, a table still gives the non-steady-state volumes if it can be read."""
    warnings: tuple[str, ...] = ()
    if path is None and cleaning.needs_table:
        raise MissingInput(
            f"{bold}: there is no confounds table (*_desc-confounds_timeseries.tsv) beside it. "
            f"Add the table, or use --confounds none{' without --fd-threshold' if cleaning.fd_threshold else ''}."
        )
    if path is not None:
        try:
            return _from_table(path, volumes, cleaning)
        except BidsFcError:
            if cleaning.needs_table:
                raise
            warnings = (f"{path.name} cannot be used, so non-steady-state volumes were not looked for.",)
    dummies = min(cleaning.dummy_scans or 0, volumes)
    return Confounds((), np.empty((volumes, 0)), np.arange(volumes) >= dummies, dummies, None, warnings)
