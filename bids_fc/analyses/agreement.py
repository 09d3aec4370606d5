"""How the estimators of one cohort differ, by the criteria of Achard et al. (2023, section 4)."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations

import numpy as np

from bids_fc.analyses.comparison import analysis as comparison
from bids_fc.analyses.entry import Analysed, Analysis, Header, Row
from bids_fc.analyses.model import analysis as model
from bids_fc.cohorts.options import GroupOptions
from bids_fc.cohorts.plan import Needs
from bids_fc.cohorts.values import Cohort, edge_axis
from bids_fc.core.arrays import Array, mean_present
from bids_fc.core.scales import SIGNED
from bids_fc.group import agreement
from bids_fc.group.agreement import Estimates, PairAgreement
from bids_fc.group.summaries import by_edge_chunks
from bids_fc.outputs.axes import EdgeAxis
from bids_fc.outputs.formats import Columns, columns_bytes, read_columns
from bids_fc.outputs.sets import OutputSet
from bids_fc.outputs.writing import Files
from bids_fc.reports.page import Block, Listing, Picture, columns_table
from bids_fc.reports.saved import SavedCohort

CRITERIA = {
    "size_spearman": "Dependence on region size",
    "mean_edge_icc": "Mean edge ICC",
    "split_half_concordance": "Split-half concordance",
    "qcfc_median_absolute": "QC-FC: median |r|",
    "qcfc_share_significant": "QC-FC: share of edges with p < 0.05",
    "qcfc_distance_dependence": "QC-FC: dependence on distance",
}


def _needs(options: GroupOptions, header: Header) -> Needs:
    """The columns of the comparison and the model, which both add to the tables of estimators and of runs."""
    return Needs(
        columns=tuple(name for part in (comparison, model) for name in part.ANALYSIS.needs(options, header).columns)
    )


def _compute(cohort: Cohort) -> Estimates:
    scale, by_subject = cohort.plan.entry.scale, cohort.by_subject(cohort.working)
    return Estimates(
        subjects=tuple(cohort.plan.subjects),
        by_subject=cohort.estimates
        if by_subject is cohort.working
        else scale.from_working(by_subject.astype(np.float32)),
        mean=scale.from_working(by_edge_chunks(mean_present, by_subject)),
        sizes=cohort.by_subject(cohort.sizes),
        lower_is_stronger=scale.lower_is_stronger,
    )


def _columns(analysed: Analysed, estimates: Estimates) -> Row:
    row = {"size_spearman": agreement.size_dependence(estimates.mean, analysed.nodes.voxels)}
    groups = analysed.result_of(comparison.ANALYSIS)
    means = groups.means if groups else {}
    for first, second in combinations(means, 2):
        row[f"wasserstein_{first}_{second}"] = agreement.wasserstein(means[first], means[second])
    return row


def shared_columns(analysed: Analysed, everyone: Sequence[Analysed]) -> Row:
    """The share of its strongest edges that each estimator has too."""
    row = {}
    for other in (other for other in everyone if other.nodes.names == analysed.nodes.names):
        first, second = analysed.results[ANALYSIS.name], other.results[ANALYSIS.name]
        orientations = first.lower_is_stronger, second.lower_is_stronger
        row[f"shared_with_{other.plan.entry.name}"] = agreement.shared_edges(first.mean, second.mean, orientations)
    return row


def _pair_files(stem: OutputSet, pairs: Sequence[PairAgreement], axis: EdgeAxis) -> Files:
    files: Files = {}
    for pair in pairs:
        description = (
            f"The median over subjects of an edge's rank under {pair.first} less its rank under {pair.second}; "
            "rank 1 is the strongest, whatever its sign"
        )
        stats = {f"rankdifference{pair.second}": (pair.rank_difference, description)}
        files |= axis.files(stem.with_estimator(pair.first), stats, {"Subjects": list(pair.shared)})
    columns: Columns = {
        "first": [pair.first for pair in pairs],
        "second": [pair.second for pair in pairs],
        "subjects": [len(pair.shared) for pair in pairs],
        "mean_shared": [np.mean(list(pair.shared.values())) for pair in pairs],
        "size_difference": [pair.size_difference for pair in pairs],
        "size_p": [pair.size_p for pair in pairs],
    }
    return files | {stem.path("pairs.tsv"): columns_bytes(columns)}


def _subjects_bytes(sizes: Mapping[str, Mapping[str, float]], pairs: Sequence[PairAgreement]) -> bytes:
    """A row for each subject, from each estimator's dependence on region size and the edges that pairs share."""
    subjects = list(dict.fromkeys(subject for by_subject in sizes.values() for subject in by_subject))
    by_column = {f"size_spearman_{name}": by_subject for name, by_subject in sizes.items()}
    by_column |= {f"shared_{pair.first}_{pair.second}": pair.shared for pair in pairs}
    columns = {name: [by_subject.get(subject) for subject in subjects] for name, by_subject in by_column.items()}
    return columns_bytes({"participant_id": [f"sub-{subject}" for subject in subjects], **columns})


def _compare(everyone: Sequence[Analysed]) -> Files:
    stem, names = everyone[0].plan.outputs.without_estimator(), everyone[0].nodes.names
    estimates = {
        analysed.plan.entry.name: analysed.results[ANALYSIS.name]
        for analysed in everyone
        if analysed.nodes.names == names
    }
    sizes = {name: agreement.subjects_size_dependence(of_estimator) for name, of_estimator in estimates.items()}
    pairs = agreement.compare_estimators(estimates, sizes)
    return _pair_files(stem, pairs, edge_axis(everyone[0].nodes)) | {
        stem.path("subjects.tsv"): _subjects_bytes(sizes, pairs)
    }


def _rank_pictures(cohort: SavedCohort) -> Iterator[Picture]:
    from bids_fc.drawing.canvas import colour_bar

    first, *others = cohort.estimators
    for other in others:
        stat = f"rankdifference{other.entry.name}"
        if first.outputs.has(stat):
            caption = f"The median difference in rank: blue where {first.entry.name} is above {other.entry.name}"
            bar = colour_bar(first.matrix(stat), SIGNED, f"{first.entry.name} less {other.entry.name} (ranks)")
            yield cohort.picture(stat, first.matrix_drawing(first.matrix(stat), bar), caption)


def _heading(column: str) -> str:
    return CRITERIA.get(column, column[0].upper() + column[1:].replace("_", " "))


def _figures(cohort: SavedCohort) -> Iterator[Block]:
    stem = cohort.stem
    pairs = read_columns(stem.path("pairs.tsv")) if stem.path("pairs.tsv").exists() else {}
    if not len(pairs.get("first", ())):
        return
    columns = read_columns(stem.path("estimators.tsv"))
    names = columns.pop("estimator").tolist()
    rows = [[_heading(name), *values] for name, values in columns.items() if np.isfinite(values).any()]
    by_pair: dict[str, list[str] | Array] = {
        "Estimators": [f"{a} and {b}" for a, b in zip(pairs["first"], pairs["second"])],
        "Shared edges in a subject": pairs["mean_shared"],
        "Difference in dependence on size": pairs["size_difference"],
        "Its paired p": pairs["size_p"],
    }
    yield Block(
        title="The estimators compared",
        paragraphs=[
            "Shared edges are a share of the strongest fifth. Dependence on size is Spearman's correlation of a "
            "region's mean connectivity with its number of voxels. Both it and QC-FC should be near zero."
        ],
        pictures=list(_rank_pictures(cohort)),
        tables=[Listing(["", *names], rows), columns_table(by_pair)],
        files=[stem.path("estimators.tsv"), stem.path("subjects.tsv")],
    )


ANALYSIS = Analysis(
    name="agreement", rank=200, needs=_needs, compute=_compute, columns=_columns, compare=_compare, figures=_figures
)
