"""The one door to many runs' saved results: each measure as an array, with a row for each run."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bids_fc.core.arrays import Array, mean_present
from bids_fc.core.edges import Nodes, upper_pairs
from bids_fc.core.scales import SHARE, SIGNED
from bids_fc.errors import DataError
from bids_fc.outputs.axes import EdgeAxis, Measure, TableAxis
from bids_fc.outputs.formats import read_columns
from bids_fc.outputs.records import EstimateRecord, nodes_of
from bids_fc.quality.measures import mean_coverage

GRAPH_MEASURES = ("density", "transitivity", "global_efficiency", "local_efficiency", "betweenness", "modularity")
# A larger cohort is held in single precision, which keeps seven of the files' nine digits.
MAX_DOUBLE_VALUES = 2**24
Transform = Callable[[Measure], Measure]


def in_order(values: Array, rows: Sequence[str], names: Sequence[str]) -> Array:
    """``values``, which belong to the regions ``rows``, in the order of ``names`` and with NaN for the others."""
    if rows == names:
        return values
    position = {name: row for row, name in enumerate(rows)}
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
        return np.array([in_order(getattr(table, field), table.names, names) for table in tables])

    nodes = Nodes(
        indices=np.array([described[name][0] for name in names]),
        names=names,
        networks=np.array([described[name][1] for name in names]),
        voxels=mean_present(stacked("voxels")),
        coverage=mean_coverage(stacked("coverage")),
        centres=mean_present(stacked("centres")),
        intra_correlation=mean_present(stacked("intra_correlation")),
    )
    return nodes, stacked("voxels")


@dataclass(frozen=True, eq=False, kw_only=True)
class SavedRuns:
    """One estimator's results in these ``records``, on the same ``nodes``.

    A ``stat`` is "estimate" or a further matrix on the edges, "betweenness" on the regions, "graph" for the measures
    of the whole graph, or "activation". Every one passes through the ``transform``.
    """

    records: Sequence[EstimateRecord]
    nodes: Nodes
    transform: Transform | None = None

    def measure(self, stat: str = "estimate", with_tests: bool = False) -> Measure:
        """``with_tests`` adds the SEs and p values that there are."""
        stored = self.stored(stat)
        measure = self.transform(stored) if self.transform else stored
        if not with_tests or not isinstance(stored.axis, EdgeAxis):
            return measure
        regions, prefix = stored.axis.regions, "" if stat == "estimate" else stat
        se, p = (self._edges(prefix + test, regions) if self.has(prefix + test) else None for test in ("se", "p"))
        return replace(measure, se=se, p=p)

    def values(self, stat: str = "estimate") -> Array:
        """Runs × the places of its axis, on its own scale."""
        return self.measure(stat).values

    def has(self, stat: str) -> bool:
        """Whether every run has this matrix."""
        return all(record.has(stat) for record in self.records)

    def rows(self, stat: str, regions: tuple[str, ...] = ()) -> Iterator[Array]:
        """Each run's edges of a matrix in turn, as they were saved, where all at once would take too much memory."""
        regions = regions or self.nodes.names
        for record in self.records:
            names, matrix = record.matrix(stat)
            if not set(names) <= set(regions):
                raise DataError(
                    f"{record.path_of(stat)}: its regions are not those of the other subjects. Run it again with "
                    "their atlas."
                )
            yield upper_pairs(in_order(in_order(matrix, names, regions).T, names, regions))

    def stored(self, stat: str) -> Measure:
        """The measure before the transform, for those who must learn their own within a fold."""
        of_tables = {"graph": self._graph, "betweenness": self._betweenness, "activation": self._activation}
        if stat in of_tables:
            axis, values = of_tables[stat]()
            return Measure(stat, axis, SIGNED, values)
        return self._estimates if stat == "estimate" else self._matrices(stat)

    @cached_property
    def _estimates(self) -> Measure:
        return self._matrices("estimate")

    def _matrices(self, stat: str) -> Measure:
        """Their axes are the cohort's regions, unless they have others."""
        first = self.records[0]
        names = first.matrix(stat)[0]
        axis = EdgeAxis(self.nodes.names, self.nodes.networks)
        if stat != "estimate" and not set(names) <= set(self.nodes.names):
            axis = EdgeAxis(names, np.array(names))
        return Measure(stat, axis, first.scale_of(stat) or SHARE, self._edges(stat, axis.regions))

    def _edges(self, stat: str, regions: tuple[str, ...]) -> Array:
        shape = len(self.records), len(regions) * (len(regions) - 1) // 2
        edges = np.empty(shape, float if shape[0] * shape[1] <= MAX_DOUBLE_VALUES else np.float32)
        for row, values in enumerate(self.rows(stat, regions)):
            edges[row] = values
        return edges

    def _tables(self, ending: str) -> list[dict[str, Array]]:
        paths = [record.outputs.path(ending) for record in self.records]
        return [read_columns(path) if path.exists() else {} for path in paths]

    def _graph(self) -> tuple[TableAxis, Array]:
        tables = self._tables("graphmetrics.tsv")
        values = [[table.get(name, [np.nan])[0] for name in GRAPH_MEASURES] for table in tables]
        return TableAxis("measures", {"measure": np.array(GRAPH_MEASURES)}), np.array(values)

    def _betweenness(self) -> tuple[TableAxis, Array]:
        rows = []
        for record in self.records:
            table = read_columns(record.outputs.path("nodemetrics.tsv"))
            names = record.new_names or tuple(table["name"].tolist())
            rows.append(in_order(table["betweenness"], names, self.nodes.names))
        return TableAxis("nodes", {"region": np.array(self.nodes.names)}), np.array(rows)

    def _activation(self) -> tuple[TableAxis, Array]:
        """Its places are the pairs of a region and a contrast, and there are none if no run has a task."""
        by_run: list[dict[tuple[str, str], float]] = []
        for record, table in zip(self.records, self._tables("activation.tsv")):
            regions, contrasts, estimates = (table.get(key, np.empty(0)) for key in ("name", "contrast", "estimate"))
            regions = np.resize(record.new_names, len(regions)) if record.new_names else regions
            by_run.append(dict(zip(zip(regions.tolist(), contrasts.tolist()), estimates)))
        pairs = list(dict.fromkeys(pair for run in by_run for pair in run))
        axis = TableAxis("activation", dict(zip(("name", "contrast"), np.reshape(pairs, (-1, 2)).T)))
        return axis, np.array([[run.get(pair, np.nan) for pair in pairs] for run in by_run])
