"""XCP-D's tables of outliers, motion and quality, which go with its denoised images and its region series alike."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError
from bids_fc.inputs.bids.names import SPATIAL, Acquisition, Entities, entities_of, without
from bids_fc.inputs.formats.number_tables import read_numbers, without_hash
from bids_fc.inputs.formats.tables import read_table
from bids_fc.inputs.reader import RunFiles
from bids_fc.inputs.timeline.motion_filter import DISPLACEMENT
from bids_fc.limits import MAX_VOLUMES


@dataclass(frozen=True, eq=False)
class StoredVolumes:
    """Where the rows of a file lie in the run.

    Attributes
    ----------
    of_rows : integer array of shape (rows,)
        The volume that each row holds.
    kept : boolean array of shape (volumes,)
        False for the volumes that the other tool censored, whether it dropped them or not.
    is_listed : bool
        Whether a table says so. Otherwise the rows are only taken as consecutive.
    """

    of_rows: Array
    kept: Array
    is_listed: bool

    def at_true_times(self, values: Array) -> Array:
        """The stored ``values`` (rows × columns) with a row for each volume, and NaN in those that were censored."""
        full = np.full((len(self.kept), values.shape[1]), np.nan, dtype=np.result_type(values, np.float32))
        full[self.of_rows] = values
        full[~self.kept] = np.nan
        return full


@dataclass(frozen=True, eq=False)
class Motion:
    """XCP-D's motion table. ``displacement`` is the framewise displacement in mm that it censors by."""

    path: Path
    displacement: Array
    is_filtered: bool


def find_xcpd_tables(run: Acquisition) -> tuple[Path, ...]:
    """The run's tables of outliers, motion and design, as far as they are there."""
    outliers = run.table(None, "outliers")
    # Older versions name the motion table after its filter.
    motion = run.table(None, "motion") or run.table("filtered", "motion")
    # The design keeps the desc of a NIfTI input.
    design = run.table(None, "design") or run.table("preproc", "design")
    return tuple(filter(None, (outliers, motion, design)))


def table_of(files: RunFiles, suffix: str) -> Path | None:
    return next((path for path in files.tables if f"_{path.name}".endswith(f"_{suffix}.tsv")), None)


def find_quality_table(run: Path) -> Path | None:
    """XCP-D's table of quality for a denoised image or series. Up to 0.6 it has commas."""

    def of_scan(path: Path) -> Entities:
        return without(entities_of(path), "desc", "hemi", "atlas", "seg", "stat", *SPATIAL)

    tables = [path for path in sorted(run.parent.glob("sub-*_desc-linc_qc.[tc]sv")) if of_scan(path) == of_scan(run)]
    in_same_space = [path for path in tables if entities_of(path).get("space") == entities_of(run).get("space")]
    return next(iter(in_same_space or tables), None)


def read_dummy_volumes(path: Path) -> int | None:
    """How many volumes XCP-D dropped at the start, or None if its table of quality does not say."""
    table = read_table(path)
    column = next((name for name in table.header if without_hash(name) == "num_dummy_volumes"), None)
    if column is None:
        return None
    counts = table.numbers(column)
    if len(counts) != 1 or not 0 <= counts[0] <= MAX_VOLUMES or counts[0] % 1:
        raise DataError(f"{path}: num_dummy_volumes must be one whole number. Copy the file again.")
    return int(counts[0])


def _read_kept(path: Path) -> Array:
    table = read_numbers(path)
    # Further columns mark the volumes that were left out at random, of XCP-D's own matrices alone.
    named = [name for name in ("denoising", DISPLACEMENT) if name in table.names]
    outliers = table.values[:, table.names.index(named[0]) if named else 0]
    if not np.isin(outliers, (0, 1)).all():
        raise DataError(f"{path}: it must hold 1 for each censored volume and 0 for the others. Copy it again.")
    return outliers == 0


def stored_volumes(files: RunFiles, rows: int) -> StoredVolumes:
    """Where the ``rows`` of the run's file lie. XCP-D drops or interpolates what it censors, depending on its mode."""
    path = table_of(files, "outliers")
    if path is None:
        return StoredVolumes(np.arange(rows), np.ones(rows, dtype=bool), is_listed=False)
    kept = _read_kept(path)
    if rows not in (len(kept), kept.sum()):
        raise DataError(
            f"{files.main}: it has {rows} rows, but {path.name} lists {len(kept)} volumes, of which "
            f"{kept.sum()} are kept. Copy both files again."
        )
    return StoredVolumes(np.arange(rows) if rows == len(kept) else np.flatnonzero(kept), kept, is_listed=True)


def read_motion(files: RunFiles) -> Motion | None:
    path = table_of(files, "motion")
    if path is None:
        return None
    table = read_numbers(path)
    if (filtered := table.column(f"{DISPLACEMENT}_filtered")) is not None:
        return Motion(path, filtered, is_filtered=True)
    plain = table.column(DISPLACEMENT)
    return None if plain is None else Motion(path, plain, is_filtered=entities_of(path).get("desc") == "filtered")
