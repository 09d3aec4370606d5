"""The rank tests of the groups in one column."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np

from bids_fc.analyses.comparison.options import ComparisonOptions
from bids_fc.analyses.entry import Analysed, Analysis, Header, Row
from bids_fc.cohorts.covariates import observed, require_table
from bids_fc.cohorts.options import GroupOptions
from bids_fc.cohorts.plan import CohortPlan, Needs, Question
from bids_fc.cohorts.sites import Harmonization
from bids_fc.cohorts.values import Cohort
from bids_fc.core.arrays import Array
from bids_fc.core.edges import upper_pairs
from bids_fc.core.scales import SIGNED
from bids_fc.errors import DataError
from bids_fc.group.comparisons import MIN_GROUP, Comparison, compare_groups
from bids_fc.inputs.bids.names import as_label, unique_labels
from bids_fc.inputs.bids.participants import Participants
from bids_fc.networks.settings import CORRECTION_NAMES
from bids_fc.outputs.axes import Stats
from bids_fc.outputs.formats import read_columns, table_bytes
from bids_fc.outputs.sets import OutputSet
from bids_fc.outputs.sidecars import read_record, read_sidecar, to_json
from bids_fc.outputs.writing import Files
from bids_fc.reports.page import Block, Statistic
from bids_fc.reports.saved import SavedAnalysis, SavedCohort
from bids_fc.words import p_in_words

# More levels than this are the values of a number, and not groups.
MAX_GROUPS = 20
# These are all pairs of four groups.
MAX_SHOWN_PAIRS = 6


@dataclass(frozen=True)
class ComparisonRecord:
    """What every sidecar of a comparison says. ``groups`` holds the subjects of each."""

    column: str
    correction: str
    groups: dict[str, list[str]]
    quantity: str
    alpha: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Groups(Question):
    """The ``column`` that groups are compared by, and for each group a mask over the cohort's subjects."""

    column: str
    masks: dict[str, Array]


def _needs(options: GroupOptions, header: Header) -> Needs:
    column = options.of(ComparisonOptions).group_by
    return Needs(columns=(column,) if column else ())


def find_groups(plan: CohortPlan, table: Participants) -> Groups | None:
    """The groups that are large enough, with warnings about the rest."""
    column = plan.options.of(ComparisonOptions).group_by
    if column is None:
        return None
    require_table(table)
    cells = observed(column, plan.runs, list(plan.subjects.values()), table, categorical=True).astype(str)
    found = {name: cells == name for name in sorted(set(cells.tolist()) - {""}, key=str.casefold)}
    masks = {name: rows for name, rows in found.items() if rows.sum() >= MIN_GROUP}
    if not 2 <= len(masks) <= MAX_GROUPS:
        sizes = ", ".join(f"{name}: {rows.sum()}" for name, rows in list(found.items())[:MAX_GROUPS]) or "none"
        raise DataError(
            f"{table.title}: comparing by '{column}' needs 2 to {MAX_GROUPS} groups of at least {MIN_GROUP} subjects "
            f"with outputs. Found {sizes}. Choose another column, or give a continuous one to --covariates."
        )
    longest_pair = "Vs".join(sorted(unique_labels(masks), key=len)[-2:])
    plan.outputs.adding(contrast=as_label(column)).check_names(f"difference{longest_pair}")
    warnings = [f"The group '{name}' has one subject and was left out." for name in found if name not in masks]
    if missing := [f"sub-{subject}" for subject, cell in zip(plan.subjects, cells) if not cell]:
        warnings.append(
            f"Left out of the comparison, because they have no row or no value of '{column}': {', '.join(missing)}."
        )
    title = f"the comparison by {column}"
    return Groups(title=title, label=as_label(column), warnings=tuple(warnings), column=column, masks=masks)


def _compute(cohort: Cohort) -> Comparison | None:
    plan, groups = cohort.plan, cohort.plan.question(Groups)
    if groups is None:
        return None
    compared, harmonization = cohort.compared, plan.question(Harmonization)
    if harmonization:
        # Rank tests cannot adjust for the site, so ComBat must not keep the groups' share of it.
        compared = harmonization.blind()(cohort.compared_before_transform())
    by_subject = cohort.by_subject(compared.values)
    return compare_groups(by_subject, groups.masks, plan.entry.scale, plan.rule.correction)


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
    plan, groups = analysed.plan, analysed.plan.question(Groups)
    assert groups is not None
    outputs = plan.outputs.adding(contrast=groups.label)
    subjects = np.array(list(plan.subjects))
    members = {name: subjects[rows].tolist() for name, rows in groups.masks.items()}
    record = ComparisonRecord(groups.column, plan.rule.correction, members, analysed.quantity, plan.rule.alpha)
    overall = comparison.absolute_p
    tests = [{"test": "Kruskal-Wallis", "groups": "all", "p": overall, "p_bonferroni": overall}]
    for pair in comparison.pairs:
        words = f"{pair.first} against {pair.second}"
        tests.append(
            {"test": "rank-sum", "groups": words, "p": pair.absolute_p, "p_bonferroni": pair.absolute_p_adjusted}
        )
    files = analysed.edge_files(_comparison_stats(comparison), outputs, **to_json(record))
    return files | {outputs.path("meanabsolute.tsv"): table_bytes(tests)}


def _columns(analysed: Analysed, comparison: Comparison) -> Row:
    return {"edges_that_differ": int(np.sum(comparison.q <= analysed.plan.rule.alpha))}


def _outputs(saved: SavedAnalysis) -> OutputSet:
    return saved.outputs.adding(contrast=saved.label)


def _record(saved: SavedAnalysis) -> ComparisonRecord:
    """The comparison's record. Earlier releases recorded the level of the tests only for the whole cohort."""
    path = _outputs(saved).path("relmat.json", "q")
    content = {"Alpha": saved.record.alpha, "Quantity": "estimate"} | read_sidecar(path)
    return read_record(ComparisonRecord, path, content)


def _differences(saved: SavedAnalysis) -> Iterator[tuple[str, Array, Array]]:
    """For some pairs of groups: what is subtracted from what, the difference of their means, and its q."""
    groups = _record(saved).groups
    labels = dict(zip(groups, unique_labels(groups)))
    for first, second in list(combinations(groups, 2))[:MAX_SHOWN_PAIRS]:
        stats = (f"{stat}{labels[first]}Vs{labels[second]}" for stat in ("difference", "q"))
        difference, q = (saved.matrix(stat, contrast=saved.label) for stat in stats)
        yield f"{first} − {second}", difference, q


def _in_words(saved: SavedAnalysis) -> str:
    q, alpha = upper_pairs(saved.matrix("q", contrast=saved.label)), _record(saved).alpha
    differing = int(np.sum(q <= alpha))
    overall = read_columns(_outputs(saved).path("meanabsolute.tsv"))["p"][0]
    return (
        f"{saved.entry.name}: {differing or 'no'} {'edge differs' if differing == 1 else 'edges differ'} at "
        f"q ≤ {alpha:g}. The test of mean absolute connectivity has {p_in_words(overall, alpha)}."
    )


def _findings(cohort: SavedCohort) -> Iterator[Block]:
    title = f"Rank tests of the groups by {_record(cohort.estimators[0]).column}"
    files = [_outputs(saved).path("relmat.tsv", "q") for saved in cohort.estimators]
    yield Block(title=title, items=list(map(_in_words, cohort.estimators)), files=files)


def _figures(cohort: SavedCohort) -> Iterator[Block]:
    from bids_fc.drawing.canvas import colour_bar

    for saved in cohort.estimators:
        alpha, differences = _record(saved).alpha, list(_differences(saved))
        shared = colour_bar(np.array([difference for _, difference, _ in differences]), SIGNED, "")
        note, pictures = f"Dots: rank-sum tests with q ≤ {alpha:g}", []
        for number, (words, difference, q) in enumerate(differences, start=1):
            bar = replace(shared, label=f"{words} ({saved.scale.unit})")
            image = saved.matrix_drawing(difference, bar, q <= alpha, note)
            caption = f"The difference of the means, {words}. {note}"
            pictures.append(saved.picture(f"groups{number}", image, caption, contrast=saved.label))
        files = [_outputs(saved).path("relmat.tsv", "q"), _outputs(saved).path("meanabsolute.tsv")]
        title = f"{saved.entry.name}: the groups by {_record(saved).column}"
        yield Block(title=title, pictures=pictures, files=files, is_folded=True)


def _statistics(saved: SavedAnalysis) -> Iterator[Statistic]:
    for words, difference, q in _differences(saved):
        yield Statistic(words, difference, SIGNED, tests={"q": q}, unit=saved.scale.unit)


def _methods(cohort: SavedCohort) -> Iterator[str]:
    record = _record(cohort.estimators[0])
    yield (
        f"The groups by {record.column} were compared by Kruskal-Wallis and pairwise rank-sum tests, with "
        f"{CORRECTION_NAMES[record.correction]} correction at {record.alpha:g}."
    )


ANALYSIS = Analysis(
    name="comparison",
    rank=40,
    needs=_needs,
    check=find_groups,
    compute=_compute,
    files=_files,
    columns=_columns,
    findings=_findings,
    answers_question=True,
    figures=_figures,
    statistics=_statistics,
    methods=_methods,
)
