"""Many runs' outputs, read into arrays with a row for each run and the same regions in each."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_fc.core.arrays import Array, mean_present
from bids_fc.core.edges import Nodes, upper_pairs
from bids_fc.errors import DataError
from bids_fc.outputs.formats import read_columns
from bids_fc.outputs.records import EstimateRecord, nodes_of

GRAPH_MEASURES = ("density", "transitivity", "global_efficiency", "local_efficiency", "betweenness", "modularity")
# A larger cohort is held in single precision, which keeps seven of the files' nine digits.
MAX_DOUBLE_VALUES = 2**24


@dataclass(frozen=True, eq=False)
class Activations:
    """``values`` is runs × pairs of a contrast and a region."""

    contrasts: Array
    names: Array
    values: Array


def _in_order(values: Array, own: Sequence[str], names: Sequence[str]) -> Array:
    """``values``, whose rows belong to the regions ``own``, in the order of ``names`` and with NaN for the others."""
    if own == names:
        return values
    position = {name: row for row, name in enumerate(own)}
    padded = np.concatenate([values, np.full((1, *values.shape[1:]), np.nan)])
    return padded[[position.get(name, -1) for name in names]]


def read_cohort_nodes(runs: Sequence[EstimateRecord]) -> tuple[Nodes, Array]:
    """All regions that any run has, with their mean size and place; and each run's voxels, as runs × regions.

    Subjects' own segmentations may differ in their regions.
    """
    tables = [nodes_of(run) for run in runs]
    described: dict[str, tuple[int, str]] = {}
    for table in tables:
        for name, index, network in zip(table.names, table.indices, table.networks):
            described.setdefault(name, (index, network))
    names = tuple(sorted(described, key=lambda name: described[name][0]))

    def stacked(field: str) -> Array:
        return np.array([_in_order(getattr(table, field), table.names, names) for table in tables])

    nodes = Nodes(
        indices=np.array([described[name][0] for name in names]),
        names=names,
        networks=np.array([described[name][1] for name in names]),
        voxels=mean_present(stacked("voxels")),
        coverage=mean_present(stacked("coverage")),
        centres=mean_present(stacked("centres")),
        intra_correlation=mean_present(stacked("intra_correlation")),
    )
    return nodes, stacked("voxels")


def read_edges(runs: Sequence[EstimateRecord], stat: str, names: tuple[str, ...]) -> Array:
    """Runs × edges: the upper triangle of each run's matrix, in the order of ``names``."""
    shape = len(runs), len(names) * (len(names) - 1) // 2
    edges = np.empty(shape, float if shape[0] * shape[1] <= MAX_DOUBLE_VALUES else np.float32)
    for row, run in enumerate(runs):
        own, matrix = run.matrix(stat)
        if not set(own) <= set(names):
            raise DataError(
                f"{run.outputs.path('relmat.tsv', stat=stat)}: its regions are not those of the other subjects. "
                "Run it again with their atlas."
            )
        edges[row] = upper_pairs(_in_order(_in_order(matrix, own, names).T, own, names))
    return edges


def extra_names(record: EstimateRecord, stat: str, nodes: Nodes) -> tuple[str, ...]:
    """The axes of a further matrix: the cohort's regions, unless it has its own."""
    own = record.matrix(stat)[0]
    return nodes.names if set(own) <= set(nodes.names) else own


def read_graph_measures(runs: Sequence[EstimateRecord]) -> dict[str, Array]:
    """Each measure of the whole graph, with a value for each run."""
    paths = [run.outputs.path("graphmetrics.tsv") for run in runs]
    tables = [read_columns(path) if path.exists() else {} for path in paths]
    return {name: np.array([table.get(name, [np.nan])[0] for table in tables]) for name in GRAPH_MEASURES}


def read_node_measure(runs: Sequence[EstimateRecord], measure: str, names: tuple[str, ...]) -> Array:
    """Runs × regions."""
    rows = []
    for run in runs:
        table = read_columns(run.outputs.path("nodemetrics.tsv"))
        rows.append(_in_order(table[measure], run.new_names or tuple(table["name"].tolist()), names))
    return np.array(rows)


def read_activations(runs: Sequence[EstimateRecord]) -> Activations | None:
    """None if no run has a task."""
    found: list[dict[tuple[str, str], float]] = []
    for run in runs:
        path = run.outputs.path("activation.tsv")
        table = read_columns(path) if path.exists() else dict.fromkeys(("contrast", "name", "estimate"), np.empty(0))
        names = np.resize(run.new_names, len(table["name"])) if run.new_names else table["name"]
        own_pairs = [(str(contrast), str(name)) for contrast, name in zip(table["contrast"], names)]
        found.append(dict(zip(own_pairs, table["estimate"])))
    pairs = list(dict.fromkeys(pair for own in found for pair in own))
    if not pairs:
        return None
    contrasts, regions = np.array(pairs).T
    return Activations(contrasts, regions, np.array([[own.get(pair, np.nan) for pair in pairs] for own in found]))
