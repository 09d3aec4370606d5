"""Regressors and censoring from an fMRIPrep confounds table. The presets are nilearn's and XCP-D's, kept as data."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import BidsFcError, DataError, MissingInput
from bids_fc.inputs.bids.names import natural_order
from bids_fc.inputs.formats.tables import Table, column_key, is_missing
from bids_fc.inputs.formats.text import read_mapping
from bids_fc.inputs.settings import Cleaning
from bids_fc.inputs.timeline.confound_tables import ConfoundTable, read_confounds
from bids_fc.inputs.timeline.motion_filter import DISPLACEMENT, EXPANSIONS, MOTION, aliasing_notes, filtered_columns
from bids_fc.types import Json
from bids_fc.words import first_few

PRESETS_FILE = Path(__file__).parents[2] / "data" / "confound_presets.json"
# fMRIPrep's prefix for the CompCor components of each mask. Before version 21 all were a_comp_cor.
TISSUE_PREFIXES = {"WM": "w_comp_cor", "CSF": "c_comp_cor"}
FMRIPREP_HIGH_PASS = 1 / 128  # In Hz: the cutoff of fMRIPrep's cosine columns.
# A still run has no spikes, a steady one no marked volumes, and a short one no cosines.
FIRST_OF_OPTIONAL_FAMILIES = tuple(
    family + ending for family in ("motion_outlier", "non_steady_state_outlier", "cosine") for ending in ("00", "_00")
)
REMEDY = "Name other --confounds, or use --confounds none."


@dataclass(frozen=True, eq=False)
class Confounds:
    """A run's regressors and censoring.

    Attributes
    ----------
    values : array of shape (volumes, columns)
    keep : boolean array of shape (volumes,)
    displacement : array of shape (volumes,), or None
        Framewise displacement in mm.
    stated_mean_fd : float or None
        Its mean, where a tool gives only that.
    """

    columns: tuple[str, ...]
    values: Array
    keep: Array
    dummy_scans: int
    displacement: Array | None
    stated_mean_fd: float | None = None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True)
class Censoring:
    """A rule that censors the volumes past ``limits`` on confound columns, and shorter stretches between them."""

    limits: dict[str, float]
    shortest_stretch: int


def censoring_of(cleaning: Cleaning) -> Censoring:
    presets = read_mapping(PRESETS_FILE)
    scrubbing = [presets[word] for word in cleaning.confounds if "censor_above" in presets.get(word, {})]
    limits = {name: limit for preset in scrubbing for name, limit in preset["censor_above"].items()}
    if cleaning.fd_threshold:
        limits[DISPLACEMENT] = cleaning.fd_threshold
    return Censoring(limits, shortest_stretch=max((preset["shortest_stretch"] for preset in scrubbing), default=1))


def _column(table: Table, name: str, used: Array, filtered: Mapping[str, Array] | None = None) -> Array:
    """A column's values, which must be there at the ``used`` volumes. Those in ``filtered`` replace the table's."""
    values = filtered[name].copy() if filtered and name in filtered else table.numbers(name)
    if np.isnan(values[0]) and re.search("derivative|displacement|dvars|rmsd", name, re.IGNORECASE):
        # A difference has no first value. As in nilearn it takes the second, but never a cause for censoring.
        values[0] = values[1] if "derivative" in name.lower() else 0
    if len(gaps := np.flatnonzero(np.isnan(values) & used)):
        raise DataError(
            f"{table.path}, line {table.lines[gaps[0]]}: column '{name}' has no value. Fill it in. {REMEDY}"
        )
    return np.nan_to_num(values)


def _matching(table: Table, pattern: str) -> list[str]:
    """The columns that match a ``pattern`` as it is written, or failing that in any letter case and spacing."""
    exact = [name for name in table.header if fnmatchcase(name, pattern)]
    if exact or "*" not in pattern:
        return exact
    return [name for name in table.header if fnmatchcase(column_key(name), pattern.casefold())]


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


def _components_by_tissue(table: Table, count: int) -> list[str]:
    columns = []
    for mask, prefix in TISSUE_PREFIXES.items():
        named = _matching(table, f"{prefix}*")
        if not named and not _matching(table, "a_comp_cor*"):
            raise DataError(f"{table.path}: it has no CompCor components, which acompcor needs. {REMEDY}")
        columns += sorted(named or _compcor(table, mask), key=natural_order)[:count]
    return columns


def _chosen_columns(table: Table, cleaning: Cleaning, presets: Json) -> list[str]:
    columns: list[str] = []
    for word in cleaning.confounds:
        if word in presets:
            preset = presets[word]
            columns += [name + ending for name in preset.get("expanded", []) for ending in EXPANSIONS]
            columns += preset.get("basic", [])
            # The table's cosines must not filter more than was asked, and do not fit a run that is cut short. But
            # CompCor was computed after them.
            cosines_fit = cleaning.high_pass >= FMRIPREP_HIGH_PASS and not cleaning.max_seconds
            if preset.get("cosines") and (cosines_fit or preset.keys() & {"compcor_mask", "components_by_tissue"}):
                columns += _matching(table, "cosine*")
            if "compcor_mask" in preset:
                columns += _compcor(table, preset["compcor_mask"])
            if "components_by_tissue" in preset:
                columns += _components_by_tissue(table, preset["components_by_tissue"])
        elif word != "none":
            matching = _matching(table, word)
            may_be_absent = "*" in word and any(fnmatchcase(first, word) for first in FIRST_OF_OPTIONAL_FAMILIES)
            columns += matching if matching or may_be_absent else [word]
    return list(dict.fromkeys(columns))


def _without_short_stretches(keep: Array, shortest: int) -> Array:
    edges = np.flatnonzero(np.diff(np.r_[False, keep, False])).reshape(-1, 2)
    keep = keep.copy()
    for start, stop in edges[edges[:, 1] - edges[:, 0] < shortest]:
        keep[start:stop] = False
    return keep


def _confounds_without(cleaning: Cleaning, presets: Json, empty: list[str]) -> str:
    """The words for --confounds that give all that was asked for, except the ``empty`` columns."""
    words = []
    for word in cleaning.confounds:
        preset = presets.get(word, {"basic": [word]})
        expanded, basic = preset.get("expanded", []), preset.get("basic", [])
        if set(empty).isdisjoint(expanded + basic):
            words.append(word)
        else:
            words += [f"'{name}*'" if name != "csf" else name for name in expanded if name not in empty]
            words += [name for name in basic if name not in empty]
    return " ".join(words) or "none"


def _require_columns(read: ConfoundTable, needed: list[str], cleaning: Cleaning, presets: Json) -> None:
    table = read.table
    if missing := [name for name in needed if not table.find(name)]:
        remedy = read.remedy or f"{REMEDY} The presets are {', '.join(presets)}."
        raise DataError(f"{table.path}: it lacks the columns {first_few(missing, shown=6)}. {remedy}")
    if empty := [name for name in needed if all(map(is_missing, table.texts(name)))]:
        raise DataError(
            f"{table.path}: the column '{empty[0]}' is n/a throughout, which is what fMRIPrep writes when the mask "
            "behind it was empty; check the run's alignment in fMRIPrep's report. To go on without it, give every "
            f"subject --confounds {_confounds_without(cleaning, presets, empty)}"
        )


def _wanted_volumes(volumes: int, cleaning: Cleaning) -> Array:
    """A mask of the volumes that the user has not left out by number."""
    numbers = np.arange(volumes)
    return (numbers >= (cleaning.dummy_scans or 0)) & ~np.isin(numbers, cleaning.left_out)


def _steady_volumes(table: Table, cleaning: Cleaning) -> Array:
    steady = _wanted_volumes(len(table.rows), cleaning)
    if cleaning.dummy_scans != 0:
        for name in _matching(table, "non_steady_state_outlier*"):
            steady &= _column(table, name, steady) == 0
    return steady


def _filtered_motion(table: Table, band: tuple[float, float], tr: float) -> dict[str, Array]:
    everywhere = np.ones(len(table.rows), dtype=bool)
    return filtered_columns(np.column_stack([_column(table, name, everywhere) for name in MOTION]), band, tr)


def _from_table(path: Path, volumes: int, cleaning: Cleaning, tr: float) -> Confounds:
    read, presets = read_confounds(path), read_mapping(PRESETS_FILE)
    table = read.table
    if len(table.rows) != volumes:
        raise DataError(
            f"{path}: it has {len(table.rows)} rows, but the run has {volumes} volumes. "
            "Give the run's own table, with a row for each volume, or use --confounds none."
        )
    columns = _chosen_columns(table, cleaning, presets)
    censoring = censoring_of(cleaning)
    band = cleaning.motion_filter
    _require_columns(read, list(MOTION) if band else [], cleaning, presets)
    filtered = _filtered_motion(table, band, tr) if band else {}
    _require_columns(read, [name for name in (*columns, *censoring.limits) if name not in filtered], cleaning, presets)
    stated_displacement = table.numbers(DISPLACEMENT) if table.find(DISPLACEMENT) else None

    steady = _steady_volumes(table, cleaning)
    still = np.ones(volumes, dtype=bool)
    for name, limit in censoring.limits.items():
        still &= _column(table, name, steady, filtered) <= limit
    return Confounds(
        columns=tuple(columns),
        values=np.array([_column(table, name, steady, filtered) for name in columns]).reshape(len(columns), volumes).T,
        keep=steady & _without_short_stretches(still, censoring.shortest_stretch),
        dummy_scans=int(np.argmax(steady)),
        displacement=filtered.get(DISPLACEMENT, stated_displacement),
        warnings=(*read.notes, *(aliasing_notes(band, tr) if band else ())),
    )


def load_confounds(path: Path | None, bold: Path, volumes: int, cleaning: Cleaning, tr: float) -> Confounds:
    """A run's confounds. If none are asked for, a readable table still gives the non-steady-state volumes."""
    warnings: tuple[str, ...] = ()
    if path is None and cleaning.needs_table:
        flags = " without --fd-threshold" * bool(cleaning.fd_threshold)
        flags += " without --motion-filter" * bool(cleaning.motion_filter)
        raise MissingInput(
            f"{bold}: there is no confounds table (*_desc-confounds_timeseries.tsv) beside it. "
            f"Add the table, name one under 'confounds' in a table of runs, or use --confounds none{flags}."
        )
    if path is not None:
        try:
            return _from_table(path, volumes, cleaning, tr)
        except BidsFcError:
            if cleaning.needs_table:
                raise
            warnings = (f"{path.name} cannot be used, so non-steady-state volumes were not looked for.",)
    keep = _wanted_volumes(volumes, cleaning)
    return Confounds(
        columns=(),
        values=np.empty((volumes, 0)),
        keep=keep,
        dummy_scans=int(np.argmax(keep)) if keep.any() else volumes,
        displacement=None,
        warnings=warnings,
    )
