"""An atlas's labels and names, and the tables that group its regions into networks."""

import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_fc.arrays import Array
from bids_fc.dataset.atlas_files import AtlasFiles
from bids_fc.dataset.images import Grid, nearest_voxels, read_volume
from bids_fc.dataset.tables import NUMBER, Table, is_missing, read_table
from bids_fc.errors import DataError
from bids_fc.limits import MAX_REGIONS

INDEX_COLUMNS = ("index", "id", "label_id", "roi_id", "roi_label", "region_id", "value", "number", "no.", "label")
NAME_COLUMNS = ("name", "roi_name", "region_name", "label_name", "region", "label", "roi", "abbreviation")
NETWORK_COLUMNS = ("network", "network_label", "network_name")


@dataclass(frozen=True, eq=False)
class Atlas:
    places: Array  # each voxel's region, counted from 1; 0 is the background
    grid: Grid
    indices: tuple[int, ...]
    names: tuple[str, ...]
    networks: tuple[str | None, ...]
    warnings: tuple[str, ...]
    sizes: Array  # voxels in each region, on the atlas's own grid

    def find(self, written: str) -> int | None:
        """A region's position, from its name or its index."""
        if written in self.names:
            return self.names.index(written)
        folded = [name.casefold() for name in self.names]
        if folded.count(written.casefold()) == 1:
            return folded.index(written.casefold())
        return self.indices.index(int(written)) if written.isdecimal() and int(written) in self.indices else None

    def geometry(self, run: Grid) -> tuple[Array, Array]:
        """Each region's centre in mm, and the share of it that lies in the run's field of view."""
        ijk = np.array(np.nonzero(self.places))
        regions, count = self.places[tuple(ijk)] - 1, len(self.names)
        with np.errstate(invalid="ignore"):
            sums = [np.bincount(regions, values, count) for values in (*ijk, nearest_voxels(ijk, self.grid, run)[1])]
            *centres, inside = np.array(sums) / np.bincount(regions, minlength=count)
        return (self.grid.affine[:3, :3] @ np.array(centres) + self.grid.affine[:3, 3:]).T, np.nan_to_num(inside)


def _headerless_names(table: Table) -> list[str]:
    """What stands between the index and the trailing numbers (colours, codes) that every row has."""
    rests = [[cell for cell in row[1:] if cell or table.delimiter != " "] for row in table.rows]

    def leading_numbers(cells: list[str]) -> int:
        return next((i for i, cell in enumerate(cells) if not NUMBER.fullmatch(cell)), len(cells))

    start = min(map(leading_numbers, rests))
    if table.delimiter != " ":
        return [rest[start] if start < len(rest) else "" for rest in rests]
    trailing = min(leading_numbers(rest[::-1]) for rest in rests)
    return [" ".join(rest[start : len(rest) - trailing]) for rest in rests]


def read_labels(path: Path) -> dict[int, tuple[str, str | None]]:
    """Name and network by index, from BIDS, CSV, MRIcron, FreeSurfer or ITK-SNAP tables."""
    table = read_table(path, INDEX_COLUMNS + NAME_COLUMNS[:2], headerless=True)
    if table.header:
        indices = table.numbers(*INDEX_COLUMNS)
        name_column = table.find(*(name for name in NAME_COLUMNS if table.find(name) != table.find(*INDEX_COLUMNS)))
        names = table.texts(name_column) if name_column else [""] * len(indices)
    else:
        indices, names = np.array([float(row[0].replace(",", ".")) for row in table.rows]), _headerless_names(table)
    networks = table.texts(*NETWORK_COLUMNS) if table.find(*NETWORK_COLUMNS) else [""] * len(names)
    labels: dict[int, tuple[str, str | None]] = {}
    for line, index, name, network in zip(table.lines, indices, names, networks):
        if not index.is_integer() or int(index) in labels:
            raise DataError(
                f"{path}, line {line}: the index is repeated or not a whole number. Give each label one row."
            )
        schaefer = re.match(r"\d+Networks_[LR]H_([A-Za-z]+)", name)
        implied = schaefer[1] if schaefer else None
        labels[int(index)] = "" if name.lower() == "n/a" else name, implied if is_missing(network) else network
    if not labels:
        raise DataError(f"{path}: the table has no rows. Add one for each label, or remove the file.")
    return labels


def _whole_labels(path: Path, values: Array) -> Array:
    """The labels of the voxels that have one."""
    rounded = np.round(values)
    if not len(values) or np.any(np.abs(values - rounded) > 1e-3) or not 0 <= rounded.min() <= rounded.max() < 2**31:
        raise DataError(
            f"{path}: an atlas needs whole-number labels above 0, and this one has none, "
            "or fractional or negative ones. "
            "If it was interpolated, resample it again with nearest neighbours; if it is probabilistic, threshold it."
        )
    return rounded.astype(np.int32)


def load_atlas(files: AtlasFiles) -> Atlas:
    values, grid = read_volume(files.image, "atlas")
    labelled = np.abs(values) > 1e-3
    labels = _whole_labels(files.image, values[labelled])
    present = set(np.unique(labels).tolist())
    rows = read_labels(files.table) if files.table else {}
    unnamed, absent, warnings = sorted(present - rows.keys()), sorted(rows.keys() - present - {0}), []
    if not files.table:
        warnings.append(f"No label table was found for {files.image.name}, so its regions are numbered.")
    elif rows.keys() == {index - 1 for index in present} or len(unnamed) > len(present) / 2:
        raise DataError(
            f"{files.table}: its indices ({min(rows)} to {max(rows)}) do not fit the image's labels ({min(present)} to "
            f"{max(present)}). Make the index column hold the values that the image has."
        )
    elif unnamed:
        warnings.append(
            f"{files.table.name} has no row for labels {', '.join(map(str, unnamed[:10]))}; they are numbered."
        )
    # A look-up table for many atlases, such as FreeSurfer's, lists far more than this image has.
    indices = sorted(present | (set(absent) if len(absent) < len(present) and min(absent, default=1) > 0 else set()))
    if not 2 <= len(indices) <= MAX_REGIONS:
        raise DataError(f"{files.image}: it has {len(indices)} labels; 2 to {MAX_REGIONS} are allowed. Is it an atlas?")
    names = [rows.get(index, ("", None))[0] or f"region{index}" for index in indices]
    while max((counts := Counter([*names, "Node"])).values()) > 1:
        names = [f"{name}_{index}" if counts[name] > 1 else name for name, index in zip(names, indices)]
    places = np.zeros(values.shape, dtype=np.int16)
    places[labelled] = np.searchsorted(indices, labels) + 1
    networks = tuple(rows.get(index, ("", None))[1] for index in indices)
    sizes = np.bincount(places[labelled], minlength=len(indices) + 1)[1:]
    return Atlas(places, grid, tuple(indices), tuple(names), networks, tuple(warnings), sizes)


def network_members(atlas: Atlas, path: Path | None) -> dict[str, tuple[str, ...]]:
    """Region names by network, from a user's table or else from the atlas's own network column."""
    pairs = list(zip(atlas.names, atlas.networks))
    if path:
        table, pairs = read_table(path, NETWORK_COLUMNS), []
        if not table.rows:
            raise DataError(f"{path}: the table has no rows. Add one for each region of each network.")
        for line, region, network in zip(
            table.lines, table.texts(*NAME_COLUMNS, "index"), table.texts(*NETWORK_COLUMNS)
        ):
            position = atlas.find(region)
            if position is None:
                raise DataError(f"{path}, line {line}: the atlas has no region '{region}'. Use its names or indices.")
            pairs.append((atlas.names[position], None if is_missing(network) else network))
    members: dict[str, dict[str, None]] = {}
    spellings: dict[str, str] = {}
    for name, group in pairs:
        if group:
            members.setdefault(spellings.setdefault(group.casefold(), group), {})[name] = None
    return {network: tuple(names) for network, names in members.items()}
