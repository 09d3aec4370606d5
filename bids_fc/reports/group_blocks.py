"""What the group's page shows of one analysis, apart from its models."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import pdist

from bids_fc.arrays import Array
from bids_fc.estimators.entry import Estimator
from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.estimators.result import upper_pairs
from bids_fc.inputs.names import as_label, entities_of
from bids_fc.inputs.run_data import Nodes
from bids_fc.inputs.text import read_mapping
from bids_fc.outputs.formats import read_columns, read_matrix
from bids_fc.outputs.group_records import AnalysisRecord
from bids_fc.outputs.sets import OutputSet
from bids_fc.reports import brains, figures
from bids_fc.reports.estimate_blocks import activation_pictures, graph_facts
from bids_fc.reports.explorer import Statistic
from bids_fc.reports.page import Block, Picture, Table, columns_table

MAX_SHOWN_PAIRS = 6
HEADINGS = {
    "size_spearman": "Dependence on region size",
    "mean_edge_icc": "Mean edge ICC",
    "split_half_concordance": "Split-half concordance",
    "qcfc_median_absolute": "QC-FC: median |r|",
    "qcfc_share_significant": "QC-FC: share of edges with p < 0.05",
    "qcfc_distance_dependence": "QC-FC: dependence on distance",
    "rank_sum_w": "Within against between: W",
    "harmonic_mean_p": "Its harmonic mean p",
    "n": "Subjects",
}


@dataclass(frozen=True, eq=False)
class Analysis:
    record: AnalysisRecord
    nodes: Nodes

    @property
    def outputs(self) -> OutputSet:
        return self.record.outputs

    @property
    def entry(self) -> Estimator:
        return ESTIMATORS[str(self.outputs.measure)]

    @property
    def compared(self) -> OutputSet:
        """The files of the comparison of groups."""
        return self.outputs.adding(contrast=as_label(self.record.group_by or ""))

    def picture(self, matrix: Array, scale: str, caption: str, marks: Array | None = None) -> Picture:
        return Picture(figures.matrix_figure(matrix, self.nodes.names, self.nodes.networks, scale, marks), caption)


def _matrix(outputs: OutputSet, stat: str) -> Array:
    return read_matrix(outputs.path("relmat.tsv", stat))[1]


def _heading(column: str) -> str:
    return HEADINGS.get(column, column[0].upper() + column[1:].replace("_", " "))


def _differences(analysis: Analysis) -> Iterator[tuple[str, Array, Array]]:
    """For some pairs of groups: what is subtracted from what, the difference of their means, and its q."""
    outputs = analysis.compared
    stats = (
        sorted({entities_of(path).get("stat", "") for path in outputs.existing()}) if analysis.record.group_by else []
    )
    for stat in [stat for stat in stats if stat.startswith("difference")][:MAX_SHOWN_PAIRS]:
        words = read_mapping(outputs.path("relmat.json", stat))["Description"].rpartition(":")[0]
        yield (
            words.replace(" against ", " − "),
            _matrix(outputs, stat),
            _matrix(outputs, stat.replace("difference", "q", 1)),
        )


def comparison_in_words(analysis: Analysis) -> str:
    differing = int(np.sum(upper_pairs(_matrix(analysis.compared, "q")) <= analysis.record.alpha))
    overall = read_columns(analysis.compared.path("meanabsolute.tsv"))["p"][0]
    return (
        f"{analysis.entry.name}: {differing or 'no'} edges differ at q ≤ {analysis.record.alpha:g}. "
        f"The test of mean absolute connectivity has p = {overall:.2g}."
    )


def statistics_of(analysis: Analysis) -> Iterator[Statistic]:
    outputs = analysis.outputs
    interval = [_matrix(outputs, "cilower"), _matrix(outputs, "ciupper")]
    tests = {"q": _matrix(outputs, "q")} if outputs.has("q") else {}
    yield Statistic("Mean", _matrix(outputs, "mean"), analysis.entry.scale, interval, tests)
    yield Statistic("SD over subjects", _matrix(outputs, "sd"), "share")
    for words, difference, q in _differences(analysis):
        yield Statistic(words, difference, "signed", tests={"q": q})
    for stat, label in (("qcfc", "Correlation with motion"), ("icc", "ICC between occasions")):
        if outputs.has(stat):
            yield Statistic(label, _matrix(outputs, stat), "correlation")


def _motion_pictures(analysis: Analysis) -> Iterator[Picture]:
    if not analysis.outputs.has("qcfc"):
        return
    correlation, distances = upper_pairs(_matrix(analysis.outputs, "qcfc")), pdist(analysis.nodes.centres)
    caption = "Each edge's correlation with head motion over subjects (QC-FC)"
    if np.isfinite(distances).any():
        yield Picture(figures.scatter_figure(distances, correlation, "Distance, mm", "QC-FC", line="zero"), caption)
    else:
        yield Picture(figures.strips_figure({"Edges": correlation}, "QC-FC"), caption)


def summary_block(analysis: Analysis, views: list[brains.Projection]) -> Block:
    outputs, entry, alpha = analysis.outputs, analysis.entry, analysis.record.alpha
    mean = _matrix(outputs, "mean")
    # The lowest counts are the strongest, and the brain shows the largest weights.
    weights = 1 / (1 + mean) if entry.scale == "count" else mean
    network = brains.network_figure(
        views, analysis.nodes, upper_pairs(np.where(_matrix(outputs, "adjacency") == 1, weights, np.nan))
    )
    pictures = [
        analysis.picture(mean, entry.scale, "The mean over subjects"),
        Picture(
            network,
            f"The network's strongest edges, up to {brains.MAX_DRAWN_EDGES}",
            "wide" if len(views) > 1 else "small",
        ),
        *(
            analysis.picture(difference, "signed", f"{words}. Dots mark rank-sum tests with q ≤ {alpha:g}", q <= alpha)
            for words, difference, q in _differences(analysis)
        ),
        *_motion_pictures(analysis),
        *activation_pictures(outputs, alpha),
    ]
    lacking = int(np.sum(upper_pairs(_matrix(outputs, "n")) < analysis.record.subjects))
    return Block(
        title=f"{entry.name}: the mean {entry.title}",
        paragraphs=[f"The network holds {analysis.record.network}."],
        facts=graph_facts(outputs) | {"Edges that some subjects lack": lacking},
        pictures=pictures,
    )


def reliability_blocks(analysis: Analysis) -> Iterator[Block]:
    outputs = analysis.outputs
    if not outputs.path("reliability.tsv").exists():
        return
    summary = read_columns(outputs.path("reliability.tsv"))
    prints = read_columns(outputs.path("fingerprints.tsv"))
    edges = {"ICC": upper_pairs(_matrix(outputs, "icc")), "Concordance": upper_pairs(_matrix(outputs, "ccc"))}
    distances = {"Oneself": prints["within"], "The nearest": prints["nearest"], "Others": prints["between"]}
    shown = ("n", "mean_edge_icc", "edge_concordance", "identification_rate", "harmonic_mean_p")
    yield Block(
        title=f"{outputs.measure}: reliability between the first two sessions or runs",
        facts={_heading(name).replace("Its h", "Self against others: h"): summary[name][0] for name in shown},
        pictures=[
            Picture(figures.strips_figure(edges, "Agreement"), "Each edge's agreement between the two occasions"),
            Picture(
                figures.strips_figure(distances, "1 − r"), "Each subject's distance to their own repeat and to others"
            ),
        ],
    )


def _rank_pictures(analyses: list[Analysis]) -> Iterator[Picture]:
    first, *others = analyses
    for other in others:
        stat = f"rankdifference{other.entry.name}"
        if first.outputs.has(stat):
            caption = f"The median difference in rank: blue where {first.entry.name} is above {other.entry.name}"
            yield first.picture(_matrix(first.outputs, stat), "signed", caption)


def estimators_block(analyses: list[Analysis]) -> Block:
    stem = analyses[0].outputs.of(None)
    if not stem.path("estimators.tsv").exists():
        return Block()
    columns = read_columns(stem.path("estimators.tsv"))
    names = columns.pop("estimator").tolist()
    rows = [[_heading(name), *values] for name, values in columns.items() if np.isfinite(values).any()]
    pairs = read_columns(stem.path("pairs.tsv"))
    by_pair: dict[str, list[str] | Array] = {
        "Estimators": [f"{a} and {b}" for a, b in zip(pairs["first"], pairs["second"])],
        "Shared edges in a subject": pairs["mean_shared"],
        "Difference in dependence on size": pairs["size_difference"],
        "Its paired p": pairs["size_p"],
    }
    return Block(
        title="The estimators compared",
        paragraphs=[
            "Shared edges are a share of the strongest fifth. Dependence on size is Spearman's correlation of a "
            "region's mean connectivity with its number of voxels. It is best near zero, and so is QC-FC."
        ],
        pictures=list(_rank_pictures(analyses)),
        tables=[Table(["", *names], rows), columns_table(by_pair)],
    )
