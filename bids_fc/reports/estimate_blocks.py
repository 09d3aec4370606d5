"""What a subject's page shows of one estimate."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.core.edges import Nodes, upper_pairs
from bids_fc.core.scales import SHARE
from bids_fc.drawing import charts
from bids_fc.drawing.canvas import colour_bar
from bids_fc.drawing.matrices import matrix_figure
from bids_fc.estimators.entry import Chart
from bids_fc.networks.thresholds import is_uninformative
from bids_fc.outputs.formats import read_columns
from bids_fc.outputs.records import EstimateRecord
from bids_fc.outputs.sets import OutputSet
from bids_fc.reports.page import Block, Picture, Statistic

SHOWN_STATS = ("estimate", "se", "cilower", "ciupper", "q", "status")
# Each is a wide figure, so further ones are only in the table.
MAX_CONTRASTS = 12


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate's sidecar, its matrices by ``stat``, and its values for each region by column."""

    record: EstimateRecord
    matrices: dict[str, Array]
    columns: dict[str, Array]

    @property
    def name(self) -> str:
        """The estimator's, with the condition or the difference if the run has several estimates of it."""
        entry, details = self.record.entry, self.record.details
        return (
            f"{entry.name}, {details.get('Condition') or details['Contrast']}"
            if entry.models_conditions
            else entry.name
        )


def load_estimate(record: EstimateRecord, nodes: Nodes) -> Estimate:
    matrices = {stat: record.matrix(stat)[1] for stat in SHOWN_STATS if record.has(stat)}
    return Estimate(record, matrices, read_columns(record.outputs.path("nodemetrics.tsv")) | {"voxels": nodes.voxels})


def statistics_of(estimate: Estimate) -> Iterator[Statistic]:
    matrices = estimate.matrices
    tests = {"q": matrices["q"]} if "q" in matrices else {}
    interval = [matrices[stat] for stat in ("cilower", "ciupper") if stat in matrices]
    scale = estimate.record.entry.scale
    statuses = matrices.get("status")
    yield Statistic("Estimate", matrices["estimate"], scale, interval, tests, scale.unit, statuses=statuses)
    if "se" in matrices:
        # An edge that is not identified has an SE without bound, which would take all the colours.
        yield Statistic("Standard error", matrices["se"], SHARE, unit=scale.unit, statuses=statuses, highest_colour=1)


def graph_facts(outputs: OutputSet) -> dict[str, object]:
    """A network's size, and its measures if they say anything."""
    summary = read_columns(outputs.path("graphmetrics.tsv"))
    measures = () if is_uninformative(summary["density"])[0] else ("global_efficiency", "transitivity", "modularity")
    keys = ("edges", "density", *measures)
    return {key.replace("_", " ").capitalize(): summary[key][0] for key in keys}


def activation_pictures(outputs: OutputSet, alpha: float = 0.05) -> Iterator[Picture]:
    path = outputs.path("activation.tsv")
    if path.exists():
        table = read_columns(path)
        for contrast in list(dict.fromkeys(table["contrast"].tolist()))[:MAX_CONTRASTS]:
            caption = f"{contrast}: estimates and 95% intervals, in red where q ≤ {alpha:g}"
            yield Picture(charts.activation_figure(table, contrast, alpha), caption, "detailed")


def _chart(chart: Chart, estimate: Estimate) -> Picture:
    if chart.of_edges:
        x, y = (np.minimum(upper_pairs(estimate.matrices[stat]), 1) for stat in (chart.x, chart.y))
    else:
        x, y = estimate.columns[chart.x], estimate.columns[chart.y]
    return Picture(charts.scatter_figure(x, y, chart.x_label, chart.y_label), chart.title)


def _pictures(estimate: Estimate, nodes: Nodes, others: Mapping[str, Estimate]) -> Iterator[Picture]:
    record, matrix = estimate.record, estimate.matrices["estimate"]
    entry = record.entry
    bar = colour_bar(upper_pairs(matrix), entry.scale, f"{entry.name} ({entry.scale.unit})")
    yield Picture(matrix_figure(matrix, nodes.names, nodes.networks, bar), "The estimate")
    if "reliability" in estimate.columns:
        image = charts.regions_figure(estimate.columns["reliability"], nodes, "Reliability")
        yield Picture(image, "The share of each region's mean that is signal")
    if entry.baseline and entry.baseline in others:
        baseline = upper_pairs(others[entry.baseline].matrices["estimate"])
        image = charts.scatter_figure(baseline, upper_pairs(matrix), entry.baseline, entry.name, line="identity")
        yield Picture(image, f"{entry.name} against {entry.baseline}")
    yield from (_chart(chart, estimate) for chart in entry.charts)
    for stat, title in record.extras.items():
        # The real and imaginary parts of a band are for specialists, who have the files.
        if not stat.endswith(("real", "imag")):
            names, values = record.matrix(stat)
            networks = nodes.networks if names == nodes.names else np.full(len(names), "n/a")
            scale = record.scale_of(stat) or (SHARE if stat == "windowsd" else entry.scale)
            yield Picture(
                matrix_figure(
                    values, names, networks, colour_bar(upper_pairs(values), scale, f"{stat} ({scale.unit})")
                ),
                title,
            )
    yield from activation_pictures(record.outputs)


def estimate_block(estimate: Estimate, nodes: Nodes, others: Mapping[str, Estimate]) -> Block:
    """``others`` holds the run's estimates by name."""
    record = estimate.record
    statuses = {f"Status {status}": count for status, count in record.statuses.items()}
    return Block(
        title=f"{estimate.name}: {record.entry.title}",
        paragraphs=[f"The network holds {record.network}."],
        facts=graph_facts(record.outputs) | statuses,
        pictures=list(_pictures(estimate, nodes, others)),
        files=[record.path_of(stat) for stat in ("estimate", "se")],
    )
