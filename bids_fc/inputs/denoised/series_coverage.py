"""The share of each region that the other tool had data for."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError
from bids_fc.inputs.bids.names import entities_of, without
from bids_fc.inputs.formats.number_tables import without_hash
from bids_fc.inputs.formats.tables import read_table
from bids_fc.inputs.reader import RunFiles
from bids_fc.inputs.timeline.timing import is_number, merged_metadata

# XCP-D's names from 0.7 on, and before.
ENDINGS = ("_stat-coverage_bold.tsv", "_coverage.tsv")
# A share in single precision may be a little over one.
HIGHEST_SHARE = 1.001


def find_coverage_table(series: Path, neighbours: Sequence[Path]) -> Path | None:
    entities = without(entities_of(series), "stat")
    tables = (path for path in neighbours if path.name.endswith(ENDINGS))
    return next((path for path in tables if without(entities_of(path), "stat") == entities), None)


def _read_shares(path: Path) -> tuple[list[str], Array]:
    """XCP-D writes a row for each region, or from CIFTI in newer versions a column for each."""
    table = read_table(path)
    header = [without_hash(name) for name in table.header]
    if "coverage" in header:
        return [without_hash(row[0]) for row in table.rows], table.numbers_at(header.index("coverage"))
    if len(table.rows) != 1:
        raise DataError(f"{path}: it has no column 'coverage'. Copy it again, or remove it.")
    regions = [position for position, name in enumerate(header) if name not in ("Node", "")]
    return [header[position] for position in regions], np.array([table.numbers_at(position)[0] for position in regions])


def _from_table(path: Path, series: Path, names: Sequence[str], count: int) -> Array:
    listed, shares = _read_shares(path)
    if np.any((shares < 0) | (shares > HIGHEST_SHARE)):
        raise DataError(f"{path}: a coverage must lie between 0 and 1. Copy the table again, or remove it.")
    if listed == list(names) or (not names and len(listed) == count):
        return shares
    by_name = dict(zip(listed, shares))
    if by_name.keys().isdisjoint(names):
        raise DataError(f"{path}: it names none of the regions of {series.name}. Copy both again, or remove this one.")
    return np.array([by_name.get(name, np.nan) for name in names])


def read_coverage(files: RunFiles, names: Sequence[str], count: int) -> Array:
    """The coverage of the ``count`` regions, from XCP-D's table or HALFpipe's sidecar, and NaN where it is unknown."""
    if table := next((path for path in files.tables if path.name.endswith(ENDINGS)), None):
        return np.minimum(_from_table(table, files.main, names, count), 1)
    listed = merged_metadata(files.sidecars).get("Coverage")
    if not isinstance(listed, list) or len(listed) != count:
        return np.full(count, np.nan)
    return np.array([share if is_number(share) and 0 <= share <= 1 else np.nan for share in listed], dtype=float)
