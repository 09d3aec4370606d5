"""The regions of region series: positions and networks from the atlas's image, and coverage from the other tool."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError
from bids_fc.inputs.atlases.files import (
    BUILT_IN,
    BUILT_IN_ATLASES,
    AtlasFiles,
    AtlasSource,
    atlas_files,
    is_surface,
    locate_atlas,
)
from bids_fc.inputs.atlases.labels import Labels
from bids_fc.inputs.bids.names import entities_of, without
from bids_fc.inputs.formats.number_tables import without_hash
from bids_fc.inputs.formats.tables import read_table
from bids_fc.inputs.reader import RunFiles
from bids_fc.inputs.readers.volume import load_atlas
from bids_fc.inputs.timeline.timing import is_number, merged_metadata
from bids_fc.words import first_few

# XCP-D's names from 0.7 on, and before.
COVERAGE_ENDINGS = ("_stat-coverage_bold.tsv", "_coverage.tsv")
# A share in single precision may be a little over one.
HIGHEST_COVERAGE = 1.001


def atlas_image(written: str) -> AtlasSource | None:
    """The volume that a path or a built-in name stands for. None for a label of the series alone."""
    is_built_in = written.casefold() in map(str.casefold, BUILT_IN_ATLASES)
    if not is_built_in and not os.path.isfile(os.path.expanduser(written)):
        return None
    atlas = locate_atlas(written)
    volumes = tuple(image for image in atlas.images if not is_surface(image))
    if not volumes and not is_built_in:
        raise DataError(f"{written}: region series take positions from a volume. Or list them in a --network-table.")
    return replace(atlas, images=volumes[:1]) if volumes else None


def image_files(atlas: AtlasSource) -> AtlasFiles:
    return atlas_files(atlas, atlas.images[0], seeds=None) if atlas.images else AtlasFiles()


def _order_in(atlas: Labels, series: Labels) -> tuple[list[int] | None, tuple[str, ...]]:
    """Each column's region in the atlas, and a note if that was a guess."""
    by_name = [atlas.find(name) for name in series.names]
    if None not in by_name and len(set(by_name)) == len(by_name):
        return [int(region or 0) for region in by_name], ()
    agrees = all(region in (None, column) for column, region in enumerate(by_name))
    if len(atlas) == len(series) and agrees:
        return list(range(len(atlas))), ("The columns' names are not the atlas's, so they were placed in its order.",)
    return None, ()


def placed_by_image(files: AtlasFiles, series: Labels) -> tuple[Labels, Array]:
    """The labels with the atlas's networks, and the regions' centres (regions × 3, in mm or NaN)."""
    unplaced = series, np.full((len(series), 3), np.nan)
    if not files.images:
        return unplaced
    atlas = load_atlas(files)
    order, notes = _order_in(atlas.labels, series)
    # Another tool's atlas may share no more than its name with a built-in one.
    if files.images[0].parent == BUILT_IN and (order is None or notes):
        return unplaced
    if order is None:
        unknown = [name for name in series.names if atlas.labels.find(name) is None]
        raise DataError(
            f"{files.images[0]}: its {len(atlas.labels)} regions are not the {len(series)} of the series, such as "
            f"{first_few(unknown)}. Give the atlas that they were made with, or their positions in a --network-table."
        )
    networks = tuple(network or atlas.labels.networks[region] for network, region in zip(series.networks, order))
    return replace(series, networks=networks, warnings=series.warnings + notes), atlas.geometry(atlas.grid)[0][order]


def find_coverage_table(series: Path, neighbours: Sequence[Path]) -> Path | None:
    entities = without(entities_of(series), "stat")
    tables = (path for path in neighbours if path.name.endswith(COVERAGE_ENDINGS))
    return next((path for path in tables if without(entities_of(path), "stat") == entities), None)


def _read_shares(path: Path) -> tuple[list[str], Array]:
    """The regions' names and coverage. XCP-D writes a row for each, or from CIFTI in newer versions a column."""
    table = read_table(path)
    header = [without_hash(name) for name in table.header]
    if "coverage" in header:
        return [without_hash(row[0]) for row in table.rows], table.numbers_at(header.index("coverage"))
    if len(table.rows) != 1:
        raise DataError(f"{path}: it has no column 'coverage'. Copy it again, or remove it.")
    regions = [position for position, name in enumerate(header) if name not in ("Node", "")]
    return [header[position] for position in regions], np.array([table.numbers_at(position)[0] for position in regions])


def _coverage_from_table(path: Path, series: Path, names: Sequence[str], count: int) -> Array:
    listed, shares = _read_shares(path)
    if np.any((shares < 0) | (shares > HIGHEST_COVERAGE)):
        raise DataError(f"{path}: a coverage must lie between 0 and 1. Copy the table again, or remove it.")
    if listed == list(names) or (not names and len(listed) == count):
        return shares
    by_name = dict(zip(listed, shares))
    if by_name.keys().isdisjoint(names):
        raise DataError(f"{path}: it names none of the regions of {series.name}. Copy both again, or remove this one.")
    return np.array([by_name.get(name, np.nan) for name in names])


def read_coverage(files: RunFiles, names: Sequence[str], count: int) -> Array:
    """The coverage of the ``count`` regions, from XCP-D's table or HALFpipe's sidecar, and NaN where it is unknown."""
    if table := next((path for path in files.tables if path.name.endswith(COVERAGE_ENDINGS)), None):
        return np.minimum(_coverage_from_table(table, files.main, names, count), 1)
    listed = merged_metadata(files.sidecars).get("Coverage")
    if not isinstance(listed, list) or len(listed) != count:
        return np.full(count, np.nan)
    return np.array([share if is_number(share) and 0 <= share <= 1 else np.nan for share in listed], dtype=float)
