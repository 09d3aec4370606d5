"""The rank tests of the groups in one column."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from bids_fc.analyses.entry import Analysed, Analysis, Cohort, Row
from bids_fc.core.arrays import Array
from bids_fc.core.edges import upper_pairs
from bids_fc.core.scales import SIGNED
from bids_fc.group.comparisons import Comparison, compare_groups
from bids_fc.inputs.bids.names import as_label, unique_labels
from bids_fc.networks.settings import CORRECTION_NAMES
from bids_fc.outputs.formats import read_columns, read_matrix, table_bytes
from bids_fc.outputs.group_tables import Stats, edge_files
from bids_fc.outputs.sets import OutputSet
from bids_fc.outputs.sidecars import read_record, to_json
from bids_fc.outputs.writing import Files
from bids_fc.reports.page import Block, Statistic
from bids_fc.reports.saved import SavedAnalysis, SavedCohort

MAX_SHOWN_PAIRS = 6


@dataclass(frozen=True)
class ComparisonRecord:
    """What every sidecar of a comparison says. ``groups`` holds the subjects of each."""

    column: str
    correction: str
    groups: dict[str, list[str]]
    quantity: str


def _compute(cohort: Cohort) -> Comparison | None:
    plan = cohort.plan
    if plan.groups is None:
        return None
    return compare_groups(cohort.by_subject(cohort.compared), plan.groups.masks, plan.entry.scale, plan.rule.correction)


def _comparison_stats(comparison: Comparison) -> Stats:
    labels = dict(zip(comparison.means, unique_labels(comparison.means)))
    stats = {
        "h": (comparison.h, "Kruskal-Wallis test: H"),
        "p": (comparison.p, "Kruskal-Wallis test: p"),
        "q": (comparison.q, "Kruskal-Wallis test: p, adjusted over edges"),
    }
    for name, mean in comparison.means.items():
        stats[f"mean{labels[name]}"] = (mean, f"The mean of the group {name}")
    for pair in comparison.pairs:
        label, words = f"{labels[pair.first]}Vs{labels[pair.second]}", f"{pair.first} against {pair.second}"
        stats[f"difference{label}"] = (pair.difference, f"{words}: the difference of the means")
        stats[f"p{label}"] = (pair.p, f"{words}: p of the rank-sum test")
        stats[f"q{label}"] = (pair.q, f"{words}: p of the rank-sum test, adjusted over edges and pairs of groups")
    return stats


def _files(analysed: Analysed, comparison: Comparison) -> Files:
    plan, groups = analysed.plan, analysed.plan.groups
    assert groups is not None
    outputs = plan.outputs.adding(contrast=as_label(groups.column))
    subjects = np.array(list(plan.subjects))
    members = {name: subjects[rows].tolist() for name, rows in groups.masks.items()}
    record = ComparisonRecord(groups.column, plan.rule.correction, members, analysed.quantity)
    overall = comparison.absolute_p
    tests = [{"test": "Kruskal-Wallis", "groups": "all", "p": overall, "p_bonferroni": overall}]
    for pair in comparison.pairs:
        words = f"{pair.first} against {pair.second}"
        tests.append(
            {"test": "rank-sum", "groups": words, "p": pair.absolute_p, "p_bonferroni": pair.absolute_p_adjusted}
        )
    files = edge_files(outputs, analysed.nodes.names, _comparison_stats(comparison), plan.metadata | to_json(record))
    return files | {outputs.path("meanabsolute.tsv"): table_bytes(tests)}


def _columns(analysed: Analysed, comparison: Comparison) -> Row:
    return {"edges_that_differ": int(np.sum(comparison.q <= analysed.plan.rule.alpha))}


def _outputs(saved: SavedAnalysis) -> OutputSet:
    return saved.outputs.adding(contrast=as_label(str(saved.record.group_by)))


def _differences(saved: SavedAnalysis) -> Iterator[tuple[str, Array, Array]]:
    """For some pairs of groups: what is subtracted from what, the difference of their means, and its q."""
    if saved.record.group_by is None:
        return
    outputs = _outputs(saved)
    groups = read_record(ComparisonRecord, outputs.path("relmat.json", "q")).groups
    labels = dict(zip(groups, unique_labels(groups)))
    for first, second in list(combinations(groups, 2))[:MAX_SHOWN_PAIRS]:
        stats = (f"{stat}{labels[first]}Vs{labels[second]}" for stat in ("difference", "q"))
        difference, q = (read_matrix(outputs.path("relmat.tsv", stat))[1] for stat in stats)
        yield f"{first} − {second}", difference, q


def _in_words(saved: SavedAnalysis) -> str:
    q = upper_pairs(read_matrix(_outputs(saved).path("relmat.tsv", "q"))[1])
    differing = int(np.sum(q <= saved.record.alpha))
    overall = read_columns(_outputs(saved).path("meanabsolute.tsv"))["p"][0]
    return (
        f"{saved.entry.name}: {differing or 'no'} {'edge differs' if differing == 1 else 'edges differ'} at "
        f"q ≤ {saved.record.alpha:g}. The test of mean absolute connectivity has p = {overall:.2g}."
    )


def _findings(cohort: SavedCohort) -> Iterator[Block]:
    if compared := [saved for saved in cohort.estimators if saved.record.group_by]:
        title = f"Rank tests of the groups by {compared[0].record.group_by}"
        yield Block(title=title, items=list(map(_in_words, compared)))


def _figures(cohort: SavedCohort) -> Iterator[Block]:
    from bids_fc.drawing.canvas import colour_bar

    for saved in (saved for saved in cohort.estimators if saved.record.group_by):
        alpha, differences = saved.record.alpha, list(_differences(saved))
        shared = colour_bar(np.array([difference for _, difference, _ in differences]), SIGNED, "")
        note, pictures = f"Dots: rank-sum tests with q ≤ {alpha:g}", []
        for number, (words, difference, q) in enumerate(differences, start=1):
            bar = replace(shared, label=f"{words} ({saved.scale.unit})")
            image = saved.matrix_drawing(difference, bar, q <= alpha, note)
            pictures.append(saved.picture(f"groups{number}", image, f"The difference of the means, {words}. {note}"))
        files = [_outputs(saved).path("relmat.tsv", "q"), _outputs(saved).path("meanabsolute.tsv")]
        yield Block(title=f"{saved.entry.name}: the groups by {saved.record.group_by}", pictures=pictures, files=files)


def _statistics(saved: SavedAnalysis) -> Iterator[Statistic]:
    for words, difference, q in _differences(saved):
        yield Statistic(words, difference, SIGNED, tests={"q": q}, unit=saved.scale.unit)


def _methods(cohort: SavedCohort) -> Iterator[str]:
    record = cohort.estimators[0].record
    if record.group_by:
        yield (
            f"The groups by {record.group_by} were compared by Kruskal-Wallis and pairwise rank-sum tests, with "
            f"{CORRECTION_NAMES[record.correction]} correction at {record.alpha:g}."
        )


ANALYSIS = Analysis(
    name="comparison",
    rank=40,
    compute=_compute,
    files=_files,
    columns=_columns,
    findings=_findings,
    answers_question=True,
    figures=_figures,
    statistics=_statistics,
    methods=_methods,
)
