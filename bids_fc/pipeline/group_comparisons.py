"""Differences between groups, and the linear model with covariates."""

from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from bids_fc.arrays import Array
from bids_fc.dataset.formats import table_bytes
from bids_fc.dataset.names import as_label, unique_labels
from bids_fc.dataset.participants import Participants
from bids_fc.dataset.results import OutputSet
from bids_fc.errors import DataError
from bids_fc.estimators.multiplicity import adjust
from bids_fc.group.linear_model import term_test
from bids_fc.group.rank_tests import MIN_GROUP, kruskal_wallis, rank_sum
from bids_fc.group.summaries import by_edge_chunks, from_working_scale, mean_present
from bids_fc.pipeline.group_analyses import Record
from bids_fc.reports import figures

MAX_GROUPS = 20
LISTED_EDGES = 10
MODEL_STATS = {
    "f": "F of this term in the linear model",
    "pmodel": "p of this term in the linear model, not adjusted",
    "pfwe": "p of this term, corrected over all edges by permutation",
    "beta": "The coefficient of this term, on Fisher's z scale for correlations",
}


def _contrast(record: Record, label: str) -> OutputSet:
    return replace(record.cohort.outputs, entities=record.cohort.outputs.entities | {"contrast": label})


def _left_out(subjects: list[str], known: Array, reason: str) -> list[str]:
    missing = [f"sub-{subject}" for subject, present in zip(subjects, known) if not present]
    return [f"Left out of {reason}: {', '.join(missing)}."] if missing else []


def split_groups(table: Participants, column: str, subjects: list[str]) -> tuple[dict[str, Array], list[str]]:
    """A mask over ``subjects`` for each group that is large enough, and warnings about the rest."""
    cells = table.column(column, subjects, categorical=True)
    groups = {name: cells == name for name in sorted(set(cells.tolist()) - {""}, key=str.casefold)}
    sizes = ", ".join(f"{name}: {rows.sum()}" for name, rows in list(groups.items())[:MAX_GROUPS]) or "none"
    warnings = _left_out(subjects, cells != "", f"the comparison, for want of a row or a value of '{column}'")
    warnings += [
        f"The group '{name}' has one subject and was left out."
        for name, rows in groups.items()
        if rows.sum() < MIN_GROUP
    ]
    groups = {name: rows for name, rows in groups.items() if rows.sum() >= MIN_GROUP}
    if not 2 <= len(groups) <= MAX_GROUPS:
        raise DataError(
            f"{table.table.path}: comparing by '{column}' needs 2 to {MAX_GROUPS} groups "
            f"of at least {MIN_GROUP} subjects with outputs. Found {sizes}. "
            "Choose another column, or give a continuous one to --covariates."
        )
    return groups, warnings


def _top_edges(record: Record, p: Array, columns: dict[str, Array]) -> list[dict[str, Any]]:
    names = record.cohort.nodes["name"]
    first, second = np.triu_indices(len(names), 1)
    chosen = [edge for edge in np.argsort(p, kind="stable")[:LISTED_EDGES] if np.isfinite(p[edge])]
    return [
        {"Edge": f"{names[first[e]]} – {names[second[e]]}"} | {key: v[e] for key, v in columns.items()} for e in chosen
    ]


def compare_groups(record: Record, column: str, groups: dict[str, Array]) -> int:
    """Returns the number of edges that differ."""
    cohort, settings, target = record.cohort, record.settings, _contrast(record, as_label(column))
    noted = {"Column": column, "Correction": settings.correction}
    noted_groups = {"Groups": {name: np.array(list(cohort.members))[rows] for name, rows in groups.items()}}
    found = by_edge_chunks(lambda values: kruskal_wallis([values[rows] for rows in groups.values()]), cohort.values)
    q = adjust(found["p"], settings.correction)
    for stat, values, text in (("h", found["h"], "H"), ("p", found["p"], "p"), ("q", q, "p, adjusted over edges")):
        record.add_matrix(stat, values, f"Kruskal-Wallis test: {text}", target, **noted, **noted_groups)

    means = {name: from_working_scale(mean_present(cohort.values[rows]), cohort.scale) for name, rows in groups.items()}
    labels, pairs = dict(zip(groups, unique_labels(groups))), list(combinations(groups, 2))
    pairwise = np.array(
        [by_edge_chunks(lambda v, a=a, b=b: rank_sum(v[groups[a]], v[groups[b]]), cohort.values)["p"] for a, b in pairs]
    )
    adjusted = adjust(pairwise.ravel(), settings.correction).reshape(pairwise.shape)
    shown, marks = dict[str, tuple[Array, str]](), {}
    for name, mean in means.items():
        record.add_matrix(f"mean{labels[name]}", mean, f"The mean of the group {name}", target, **noted, **noted_groups)
    for (a, b), p, pair_q in zip(pairs, pairwise, adjusted):
        stats = {"difference": (means[a] - means[b], "the difference of the means"), "p": (p, "p of the rank-sum test")}
        stats["q"] = pair_q, "p of the rank-sum test, adjusted over edges and pairs of groups"
        for stat, (values, text) in stats.items():
            record.add_matrix(
                f"{stat}{labels[a]}Vs{labels[b]}", values, f"{a} against {b}: {text}", target, **noted, **noted_groups
            )
        if len(shown) < 6:
            shown[f"{a} − {b}"] = record.square(means[a] - means[b]), "signed"
            marks[f"{a} − {b}"] = record.square(pair_q) <= settings.alpha

    sizes = np.array([mean_present(np.abs(from_working_scale(row, cohort.scale))) for row in cohort.values])[:, None]
    overall = kruskal_wallis([sizes[rows] for rows in groups.values()])["p"][0]
    size_p = np.array([rank_sum(sizes[groups[a]], sizes[groups[b]])["p"][0] for a, b in pairs])
    tests = [{"test": "Kruskal-Wallis", "groups": "all", "p": overall, "p_bonferroni": overall}] + [
        {"test": "rank-sum", "groups": f"{a} against {b}", "p": p, "p_bonferroni": corrected}
        for (a, b), p, corrected in zip(pairs, size_p, adjust(size_p, "bonferroni"))
    ]
    record.files[target.path("meanabsolute.tsv")] = table_bytes(tests)

    shown = {name: (record.square(mean), cohort.scale) for name, mean in means.items() if len(means) == 2} | shown
    chart = (
        f"Mean absolute connectivity (p = {overall:.2g})",
        "",
        {name: sizes[rows, 0] for name, rows in groups.items()},
    )
    images = record.gallery.add(
        target, "difference", figures.matrices_figure(shown, cohort.nodes, marks), "Group differences"
    )
    images |= record.gallery.add(target, "meanabsolute", figures.strips_figure([chart]), "Mean absolute connectivity")
    differing = int(np.sum(q <= settings.alpha))
    facts = {f"n, {name}": int(rows.sum()) for name, rows in groups.items()} | {"Edges that differ": differing}
    listed = _top_edges(
        record, found["p"], {f"Mean, {name}": mean for name, mean in means.items()} | {"p": found["p"], "q": q}
    )
    text = f"Dots mark edges with q ≤ {settings.alpha:g}. The table lists the edges with the smallest Kruskal-Wallis p."
    record.add_block(f"by {column}", text, facts, images, [listed])
    record.methods.append(
        f"Groups by {column} were compared by Kruskal-Wallis and pairwise rank-sum tests, with "
        f"{settings.correction.upper() if len(settings.correction) == 2 else 'Bonferroni'} correction at "
        f"{settings.alpha:g}."
    )
    return differing


def model_terms(
    table: Participants, group_by: str | None, covariates: tuple[str, ...], subjects: list[str]
) -> tuple[dict[str, Array], Array, list[str]]:
    """Each term's columns for the subjects that have all values, a mask of those, and warnings. Text is coded against
    its alphabetically first value."""
    columns = {name: table.column(name, subjects, name == group_by) for name in filter(None, (group_by, *covariates))}
    known = np.all(
        [np.isfinite(cells) if cells.dtype.kind == "f" else cells != "" for cells in columns.values()], axis=0
    )
    terms = {}
    for name, cells in ((name, cells[known]) for name, cells in columns.items()):
        levels = np.array(sorted(set(cells.tolist()), key=lambda level: str(level).casefold())[1:], dtype=cells.dtype)
        terms[name] = cells[:, None] if cells.dtype.kind == "f" else (cells[:, None] == levels) * 1.0
    design = np.hstack([np.ones((known.sum(), 1)), *terms.values()])
    scaled = design / np.maximum(np.linalg.norm(design, axis=0), 1e-300)
    if (
        len(design) <= design.shape[1]
        or min(t.shape[1] for t in terms.values()) == 0
        or np.linalg.matrix_rank(scaled, 1e-9) < design.shape[1]
    ):
        raise DataError(
            f"{table.table.path}: a linear model of {', '.join(terms)} cannot be fitted "
            f"to the {len(design)} subjects that have all values: "
            "a column is constant, columns repeat each other, or there are too few subjects. Drop a covariate."
        )
    return terms, known, _left_out(subjects, known, "the linear model, for want of a row or a value")


def fit_linear_model(record: Record, terms: dict[str, Array], known: Array) -> None:
    cohort, settings, rows = record.cohort, record.settings, []
    values = cohort.values if known.all() else cohort.values[known]
    noted = {"Model": list(terms), "Permutations": settings.permutations, "Seed": settings.seed}
    for (name, term), label in zip(terms.items(), unique_labels(terms)):
        others = np.hstack(
            [np.ones((len(term), 1)), *((t - t.mean(0)) / t.std(0) for key, t in terms.items() if key != name)]
        )
        found = term_test(values, term - term.mean(axis=0), others, settings.permutations, settings.seed)
        for stat, edges in found.items():
            subjects = np.array(list(cohort.members))[known]
            record.add_matrix(
                stat, edges, MODEL_STATS[stat], _contrast(record, label), Column=name, Subjects=subjects, **noted
            )
        best = _top_edges(record, found["pmodel"], {"Its F": found["f"], "Its corrected p": found["pfwe"]})[:1]
        rows += [
            {"Term": name, "Significant edges": int(np.sum(found["pfwe"] <= settings.alpha))} | row for row in best
        ]
    text = f"Each term given the others, in {len(values)} subjects; the edge shown is the term's strongest."
    record.add_block("linear model", text, tables=[rows])
    record.methods.append(
        f"Each edge was regressed on {', '.join(terms)}, with family-wise error controlled by {settings.permutations} "
        "Freedman-Lane permutations."
    )
