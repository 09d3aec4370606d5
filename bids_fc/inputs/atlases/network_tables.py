"""The user's table of networks and positions."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bids_fc.core.edges import Nodes
from bids_fc.errors import DataError
from bids_fc.inputs.atlases.label_tables import NAME_COLUMNS, NETWORK_COLUMNS
from bids_fc.inputs.atlases.labels import Labels
from bids_fc.inputs.formats.tables import Table, is_missing, read_table, spelling_key


@dataclass(frozen=True)
class RegionRow:
    """A row of the table. ``region`` is a position among the labels, and ``centre`` is in mm or NaN."""

    region: int
    network: str | None
    centre: tuple[float, ...]


def labels_of(nodes: Nodes) -> Labels:
    return Labels(tuple(nodes.indices.tolist()), nodes.names, (None,) * len(nodes))


def _centres(table: Table) -> list[tuple[float, ...]]:
    if 0 < sum(bool(table.find(axis)) for axis in "xyz") < 3:
        raise DataError(
            f"{table.path}: a position needs the three columns x, y and z. Add the rest, or remove them all."
        )
    if not table.find("x"):
        return [(np.nan,) * 3] * len(table.rows)
    return list(zip(*(table.numbers(axis).tolist() for axis in "xyz")))


def read_network_table(path: Path, labels: Labels) -> list[RegionRow]:
    """The rows of a table of networks, positions or both. Each network keeps its first spelling."""
    table = read_table(path, (*NETWORK_COLUMNS, "x"))
    if not table.rows:
        raise DataError(f"{path}: the table has no rows. Add one for each region of each network.")
    has_positions_alone = all(map(table.find, "xyz")) and not table.find(*NETWORK_COLUMNS)
    networks = [""] * len(table.rows) if has_positions_alone else table.texts(*NETWORK_COLUMNS)
    spellings: dict[str, str] = {}
    rows = []
    for line, name, network, centre in zip(table.lines, table.texts(*NAME_COLUMNS, "index"), networks, _centres(table)):
        region = labels.find(name)
        if region is None:
            raise DataError(f"{path}, line {line}: the atlas has no region '{name}'. Use its names or indices.")
        spelt = None if is_missing(network) else spellings.setdefault(spelling_key(network), network)
        rows.append(RegionRow(region, spelt, centre))
    return rows


def network_members(labels: Labels, path: Path | None) -> dict[str, tuple[str, ...]]:
    """Region names by network, from a user's table or else from the atlas's own network column."""
    listed = [(row.region, row.network) for row in read_network_table(path, labels) if row.network] if path else []
    spellings: dict[str, str] = {}
    members: dict[str, list[str]] = {}
    for region, network in listed or enumerate(labels.networks):
        if network:
            members.setdefault(spellings.setdefault(spelling_key(network), network), []).append(labels.names[region])
    return {network: tuple(dict.fromkeys(names)) for network, names in members.items()}


def with_network_table(path: Path | None, nodes: Nodes) -> Nodes:
    """The nodes with the table's positions and networks, where they have none. A region's first row counts."""
    if path is None:
        return nodes
    networks, centres = nodes.networks.tolist(), nodes.centres.copy()
    has_networks = set(networks) != {"n/a"}
    for row in read_network_table(path, labels_of(nodes)):
        if row.network and networks[row.region] == "n/a" and not has_networks:
            networks[row.region] = row.network
        if np.isnan(centres[row.region]).any() and np.isfinite(row.centre).all():
            centres[row.region] = row.centre
    return replace(nodes, networks=np.array(networks), centres=centres)
