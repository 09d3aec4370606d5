"""From the user's groups, covariates or formula to a design over a cohort's runs."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from bids_fc.core.arrays import Array, mean_present
from bids_fc.errors import BidsFcError, DataError, MissingInput, UsageError
from bids_fc.estimators.registry import names_of
from bids_fc.group.codes import missing_code_warnings
from bids_fc.group.design import SUBJECT_COLUMN, Design, association_p, build_design
from bids_fc.group.filters import parse_condition
from bids_fc.group.formula import Formula, parse_formula
from bids_fc.group.hypotheses import Hypothesis, account_of, find_hypothesis, pair_hypotheses
from bids_fc.group.rank_tests import MIN_GROUP
from bids_fc.group.settings import Inference, ModelSpec, marked_column
from bids_fc.group.terms import check_testable
from bids_fc.inputs.bids.filters import FILTER_KEYS, LONG_NAMES
from bids_fc.inputs.bids.names import unique_labels
from bids_fc.inputs.bids.participants import Participants
from bids_fc.outputs.group_plan import Groups, ModelPlan, rows_by_subject
from bids_fc.steps.caveats import caveat_of
from bids_fc.steps.covariates import (
    QUALITY_MEASURES,
    Rows,
    Runs,
    check_nested,
    observation_name,
    observation_rows,
    observed,
    run_values,
)
from bids_fc.words import listed

MAX_GROUPS = 20


def require_table(spec: ModelSpec, table: Participants, derivatives: Path) -> None:
    """A formula may do with the runs' own entities, but groups and covariates come from a table."""
    from_table = spec.group_by or any(name not in QUALITY_MEASURES for name in spec.covariates)
    if from_table and not table.tables:
        raise MissingInput(f"{derivatives}: there is no participants.tsv. Name the table with --participants-file.")


def columns_needed(spec: ModelSpec) -> list[str]:
    formula = _formula(spec)
    named = [*(formula.columns if formula else ()), *(parse_condition(own).column for own in spec.where), spec.cluster]
    named += [*spec.predict, *spec.adjusted_columns, spec.hold_out]
    # Many studies have a column "condition" of their own.
    of_runs = {*QUALITY_MEASURES, SUBJECT_COLUMN, *LONG_NAMES, *FILTER_KEYS} - {"condition", "cond"}
    return [name for name in named if name and name not in of_runs]


def in_subgroup(spec: ModelSpec, runs: Runs, table: Participants) -> Runs:
    """The runs, with those that do not meet --where marked as outside."""
    reasons = [""] * len(runs)
    for condition in map(parse_condition, spec.where):
        values = run_values(condition.column, runs, table, categorical=False)
        for row in np.flatnonzero(~condition.holds_for(values)):
            is_missing = values[row] == "" or values[row] != values[row]
            reasons[row] = reasons[row] or f"{'it lacks a value for' if is_missing else 'it fails'} --where {condition}"
    return tuple(replace(run, excluded=reason, outside=True) if reason else run for run, reason in zip(runs, reasons))


def table_warnings(spec: ModelSpec, runs: Runs, table: Participants) -> Iterator[str]:
    """What was guessed about the columns that choose and describe the runs."""
    for name in dict.fromkeys(columns_needed(spec)):
        for spellings in table.merged_spellings(name):
            yield f"In '{name}', {listed(spellings)} were taken as one level. If they differ, rename them."
    subjects = pd.Series([f"sub-{run.outputs.subject}" for run in runs])
    for name in (parse_condition(written).column for written in spec.where):
        values = pd.Series(run_values(name, runs, table, categorical=False))
        yield from missing_code_warnings(
            name, values if values.dtype.kind == "f" else values.astype("category"), subjects
        )


def plan_groups(column: str | None, runs: Runs, table: Participants) -> tuple[Groups | None, list[str]]:
    """The groups that are large enough, and warnings about the rest."""
    if column is None:
        return None, []
    subjects = rows_by_subject(runs)
    cells = observed(column, runs, list(subjects.values()), table, categorical=True).astype(str)
    found = {name: cells == name for name in sorted(set(cells.tolist()) - {""}, key=str.casefold)}
    masks = {name: rows for name, rows in found.items() if rows.sum() >= MIN_GROUP}
    if not 2 <= len(masks) <= MAX_GROUPS:
        sizes = ", ".join(f"{name}: {rows.sum()}" for name, rows in list(found.items())[:MAX_GROUPS]) or "none"
        raise DataError(
            f"{table.title}: comparing by '{column}' needs 2 to {MAX_GROUPS} groups of at least {MIN_GROUP} subjects "
            f"with outputs. Found {sizes}. Choose another column, or give a continuous one to --covariates."
        )
    warnings = [f"The group '{name}' has one subject and was left out." for name in found if name not in masks]
    if missing := [f"sub-{subject}" for subject, cell in zip(subjects, cells) if not cell]:
        warnings.append(
            f"Left out of the comparison, for want of a row or a value of '{column}': {', '.join(missing)}."
        )
    return Groups(column, masks), warnings


def _formula(spec: ModelSpec) -> Formula | None:
    """The user's formula, or the one that --group-by and --covariates stand for."""
    if spec.model:
        return parse_formula(spec.model)
    parts = [f"`{spec.group_by}`"] if spec.group_by else []
    for name, is_factor in map(marked_column, spec.covariates):
        parts.append(f"C(`{name}`)" if is_factor else f"`{name}`")
    text = re.sub(r"`([A-Za-z_]\w*)`", r"\1", " + ".join(parts), flags=re.ASCII)
    return parse_formula(text) if parts else None


def _averaged(values: Sequence[float], rows: Rows) -> Array:
    return np.array([mean_present(np.array([values[row] for row in own])) for own in rows])


def _lengths(runs: Runs, rows: Rows) -> tuple[Array, Array]:
    """Each observation's volumes, and its degrees of freedom."""
    return _averaged([run.volumes for run in runs], rows), _averaged([run.quality.dof for run in runs], rows)


def _goes_with_length(term: Hypothesis, runs: Runs, rows: Rows) -> bool:
    lengths = _lengths(runs, rows)
    tested = term.matrix[:, term.columns]
    return not term.is_level and any(
        association_p(tested, length) < 0.05 and np.nanmax(length) > 1.05 * np.nanmin(length) for length in lengths
    )


def _confounding(design: Design, term: Hypothesis, runs: Runs, rows: Rows) -> Iterator[str]:
    """Warnings where a term goes with motion or with the length of the runs."""
    if term.is_level:
        return
    tested = term.matrix[:, term.columns]
    motion_p = association_p(tested, _averaged([run.quality.mean_fd for run in runs], rows))
    if motion_p < 0.05 and "mean_fd" not in term.name:
        remedy = "The model holds mean_fd" if "mean_fd" in design.formula.columns else "Add mean_fd to the model"
        yield (
            f"The term {term.name} is itself correlated with head motion (p = {motion_p:.2g}), so its findings may "
            f"be motion's. {remedy}, but no model removes all of motion's effect."
        )
    if _goes_with_length(term, runs, rows):
        volumes, dof = _lengths(runs, rows)
        affected = names_of(lambda entry: entry.moves_with_length and not entry.length_free_extra)
        yield (
            f"The term {term.name} goes with the length of the runs ({np.nanmin(volumes):.0f} to "
            f"{np.nanmax(volumes):.0f} volumes, with {np.nanmin(dof):.0f} to {np.nanmax(dof):.0f} degrees of freedom). "
            "Length alone moves graph measures, mean absolute connectivity and the "
            f"edges of {affected}, so their findings may be false. Cut the runs to one length with "
            "--max-seconds, or add dof to the model."
        )


def _hypotheses(spec: ModelSpec, design: Design) -> list[Hypothesis]:
    asked = [find_hypothesis(written, design) for written in spec.test or [own.name for own in design.formula.terms]]
    asked += [pair for factor in spec.pairs for pair in pair_hypotheses(factor, design)]
    by_name: dict[str, Hypothesis] = {}
    for term in asked:
        if by_name.get(term.name, term).expression != term.expression:
            raise UsageError(f"--test: two tests are called '{term.name}'. Give each its own label.")
        by_name[term.name] = term
    return list(by_name.values())


def plan_model(
    spec: ModelSpec, inference: Inference, runs: Runs, table: Participants, groups: Groups | None
) -> ModelPlan | None:
    formula = _formula(spec)
    if formula is None:
        return None
    by_session = bool(spec.model)
    rows = observation_rows(formula.columns, runs, by_session)
    cluster = spec.cluster or SUBJECT_COLUMN
    as_text = {*formula.as_factors, cluster, spec.group_by}
    names = dict.fromkeys([SUBJECT_COLUMN, *formula.columns, cluster])
    frame = pd.DataFrame({name: observed(name, runs, rows, table, name in as_text) for name in names})
    frame[SUBJECT_COLUMN] = "sub-" + frame[SUBJECT_COLUMN]
    if groups and not spec.model:
        frame.loc[~frame[groups.column].isin(list(groups.masks)), groups.column] = ""
    check_nested(frame, cluster)
    try:
        design = build_design(formula, frame, cluster)
    except BidsFcError as error:
        title = table.title_of(formula.columns)
        raise type(error)(f"{title}: {error}" if title else str(error)) from None

    terms = _hypotheses(spec, design)
    observations = [own for own, kept in zip(rows, design.kept) if kept]
    left_out = [observation_name(runs[own[0]], by_session) for own, kept in zip(rows, design.kept) if not kept]
    warnings = [*design.warnings, *(note for term in terms for note in _confounding(design, term, runs, observations))]
    warnings += [note for term in terms for note in check_testable(design, term, inference)]
    if left_out:
        lacking = " or ".join(name for name in frame if (frame[name].isna() | (frame[name] == "")).any())
        whom = ", ".join(dict.fromkeys(left_out))
        warnings.append(f"Left out of the model, for want of a row or a value of {lacking}: {whom}.")
    caveats = {
        term.name: caveat_of(
            term.name, term.matrix[:, term.columns], runs, observations, table, allowed_for=formula.columns
        )
        for term in terms
        if not term.is_level
    }
    return ModelPlan(
        label=spec.model_label,
        formula=formula.text,
        design=design,
        observations=tuple(map(tuple, observations)),
        terms=dict(zip(unique_labels(term.label for term in terms), terms)),
        coding=(*design.coding, *(account_of(term, design) for term in terms)),
        cluster=cluster,
        left_out=tuple(dict.fromkeys(left_out)),
        caveats=caveats,
        goes_with_length=any(_goes_with_length(term, runs, observations) for term in terms),
        warnings=tuple(warnings),
    )
