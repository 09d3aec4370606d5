"""From the user's groups, covariates or formula to a design over a cohort's runs."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bids_fc.analyses.comparison.analysis import find_groups
from bids_fc.analyses.comparison.options import ComparisonOptions
from bids_fc.analyses.densities.analysis import densities_of
from bids_fc.analyses.entry import Header
from bids_fc.analyses.model.options import ModelOptions
from bids_fc.analyses.model.sites import design_with_site, site_as_written, with_site
from bids_fc.cohorts.caveats import Confounding, Tested, check_confounding
from bids_fc.cohorts.covariates import (
    QUALITY_MEASURES,
    Rows,
    Runs,
    check_nested,
    observation_name,
    observation_rows,
    observed,
    require_table,
    subjects_in,
)
from bids_fc.cohorts.options import GroupOptions, marked_column
from bids_fc.cohorts.plan import CohortPlan, Needs, Question
from bids_fc.cohorts.sites import Harmonization
from bids_fc.core.arrays import Array
from bids_fc.errors import BidsFcError, UsageError
from bids_fc.group.association import regressors_of
from bids_fc.group.design import SUBJECT_COLUMN, Design, build_design
from bids_fc.group.effects import effect_of
from bids_fc.group.formula import Formula, parse_formula, quote_columns
from bids_fc.group.hypotheses import Hypothesis, columns_in, estimation_in_words, find_hypothesis, pair_hypotheses
from bids_fc.group.terms import check_testable
from bids_fc.inputs.bids.names import unique_labels
from bids_fc.inputs.bids.participants import Participants
from bids_fc.outputs.records import EstimateRecord, nodes_of
from bids_fc.words import first_few, listed


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelPlan(Question):
    """A model.

    Attributes
    ----------
    formula : str
        As the user wrote it. The design's lacks a column of subjects or clusters, which it has absorbed.
    observations : tuple of tuples of int
        For each row of the design, the runs that are averaged.
    terms : dict
        The terms and contrasts to test, by their label in file names.
    coding : tuple of str
        How each column was taken, and what each test rests on.
    cluster : str
        The column that the clusters come from.
    left_out : tuple of str
        The observations that lack a value.
    confounding : dict
        For the name of each term, sentences on what else its findings may stem from.
    chosen_regions : tuple of str
        The regions whose edges it tests, or none for all.
    matches_noise : bool
        Whether its graph measures come from matrices that were made equally noisy.
    """

    formula: str
    design: Design
    observations: tuple[tuple[int, ...], ...]
    terms: dict[str, Hypothesis]
    coding: tuple[str, ...]
    cluster: str
    left_out: tuple[str, ...]
    confounding: dict[str, tuple[str, ...]]
    chosen_regions: tuple[str, ...]
    matches_noise: bool

    def for_tests(self, observed: Array, plan: CohortPlan, site_scales: Array | None) -> Array:
        """What the tests take of a measure's ``observed`` values (observations × places), which may be harmonised."""
        harmonization = plan.question(Harmonization)
        if harmonization is None or site_scales is None:
            return observed
        return harmonization.for_tests(observed, self.observations, self.design.matrix, site_scales)


def _formula(options: GroupOptions, header: Header) -> Formula | None:
    """The formula that was asked for, with the site if that is harmonised."""
    formula, site = _asked_formula(options, header), options.cohort.harmonize
    return with_site(formula, site_as_written(formula, site)) if formula and site else formula


def _asked_formula(options: GroupOptions, header: Header) -> Formula | None:
    """The user's formula, or the one that --group-by and --covariates stand for."""
    asked, group_by = options.of(ModelOptions), options.of(ComparisonOptions).group_by
    if asked.model:
        return parse_formula(quote_columns(asked.model, header()))
    parts = [f"`{group_by}`"] if group_by else []
    for name, is_factor in map(marked_column, asked.covariates):
        parts.append(f"C(`{name}`)" if is_factor else f"`{name}`")
    text = re.sub(r"`([A-Za-z_]\w*)`", r"\1", " + ".join(parts), flags=re.ASCII)
    return parse_formula(text) if parts else None


def model_needs(options: GroupOptions, header: Header) -> Needs:
    formula = _formula(options, header)
    if formula is None:
        return Needs()
    columns = (*formula.columns, options.cohort.cluster or SUBJECT_COLUMN)
    return Needs(columns=columns, compares=tuple(formula.columns) if options.of(ModelOptions).model else ())


def _confounding(term: Hypothesis, design: Design, runs: Runs, rows: Rows, table: Participants) -> Confounding:
    if term.is_level:
        return Confounding()
    regressors, adjusted = regressors_of(term, design)
    effect = replace(effect_of(term, design), given="")
    tested = Tested(effect=effect, columns=tuple(columns_in(term, design)), regressors=regressors, adjusted=adjusted)
    return check_confounding(tested, runs, rows, table)


def _hypotheses(asked: ModelOptions, design: Design, site: str | None) -> list[Hypothesis]:
    """``site`` is the column that is harmonised, if any."""
    written_terms = asked.test or [term.name for term in design.formula.terms if term.columns != (site,)]
    terms = [find_hypothesis(written, design) for written in written_terms]
    terms += [pair for factor in asked.pairs for pair in pair_hypotheses(factor, design)]
    by_name: dict[str, Hypothesis] = {}
    for term in terms:
        if site and not term.is_level and set(columns_in(term, design)) == {site}:
            raise UsageError(f"--harmonize {site} removes the differences that '{term.name}' would test. Drop one.")
        if by_name.get(term.name, term).expression != term.expression:
            raise UsageError(f"--test: two tests are called '{term.name}'. Give each its own label.")
        by_name[term.name] = term
    return list(by_name.values())


def model_frame(
    columns: Sequence[str], as_text: Collection[str | None], runs: Runs, rows: Rows, table: Participants
) -> pd.DataFrame:
    """Each observation's subject and ``columns``."""
    names = dict.fromkeys([SUBJECT_COLUMN, *columns])
    frame = pd.DataFrame({name: observed(name, runs, rows, table, name in as_text) for name in names})
    frame[SUBJECT_COLUMN] = "sub-" + frame[SUBJECT_COLUMN]
    return frame


def check_model(plan: CohortPlan, table: Participants) -> ModelPlan | None:
    formula = _formula(plan.options, lambda: table.columns)
    if formula is None:
        return None
    asked, runs, groups = plan.options.of(ModelOptions), plan.runs, find_groups(plan, table)
    # A formula may do with the runs' own entities, but covariates come from a table.
    if set(asked.covariates) - set(QUALITY_MEASURES):
        require_table(table)
    by_session = bool(asked.model)
    rows = observation_rows(formula.columns, runs, by_session)
    cluster = plan.options.cohort.cluster or SUBJECT_COLUMN
    site = plan.options.cohort.harmonize and site_as_written(formula, plan.options.cohort.harmonize)
    as_text = {*formula.as_factors, cluster, groups.column if groups else None, site}
    frame = model_frame([*formula.columns, cluster], as_text, runs, rows, table)
    if groups and not asked.model:
        frame.loc[~frame[groups.column].isin(list(groups.masks)), groups.column] = ""
    check_nested(frame, cluster)
    try:
        design = design_with_site(formula, frame, cluster, site) if site else build_design(formula, frame, cluster)
    except BidsFcError as error:
        title = table.title_of(formula.columns)
        raise type(error)(f"{title}: {error}" if title else str(error)) from None

    terms = _hypotheses(asked, design, site)
    labels = unique_labels(term.label for term in terms)
    plan.outputs.adding(model=asked.model_label, contrast=max(labels, key=len)).check_names()
    observations = [observation for observation, kept in zip(rows, design.kept) if kept]
    left_out = [
        observation_name(runs[observation[0]], by_session) for observation, kept in zip(rows, design.kept) if not kept
    ]
    confounding = {term.name: _confounding(term, design, runs, observations, table) for term in terms}
    varies_with_length = any(found.varies_with_length for found in confounding.values())
    warnings = [*design.warnings, *(note for found in confounding.values() for note in found.warnings)]
    if varies_with_length and plan.entry.moves_with_length and not plan.entry.length_free_extra:
        warnings.append(f"The edges of {plan.entry.name} move with the length of a run, so its findings may be false.")
    warnings += [note for term in terms for note in check_testable(design, term, plan.inference)]
    if left_out:
        lacking = " or ".join(name for name in frame if (frame[name].isna() | (frame[name] == "")).any())
        whom = ", ".join(dict.fromkeys(left_out))
        warnings.append(f"Left out of the model, because they have no row or no value of {lacking}: {whom}.")
    coding = (*design.coding, *(estimation_in_words(term, design) for term in terms))
    subgroup = f" where {listed(plan.options.cohort.where)}" if plan.options.cohort.where else ""
    harmonized = " on harmonised values" if site else ""
    can_match_noise = bool(densities_of(plan)) and plan.entry.has_se and plan.entry.scale.bound == 1
    return ModelPlan(
        title=f"the model '{formula.text}'{harmonized}{subgroup}"
        + (f" ({asked.model_label})" if asked.model_label else ""),
        label=asked.model_label,
        analysed=subjects_in(runs, observations),
        has_own_runs=bool(asked.model_label),
        summary=(f"Model: {formula.text}", *(f"  {line}" for line in coding)),
        warnings=tuple(warnings),
        to_keep_both="To keep both, give each a --model-label of its own.",
        formula=formula.text,
        design=design,
        observations=tuple(map(tuple, observations)),
        terms=dict(zip(labels, terms)),
        coding=coding,
        cluster=cluster,
        left_out=tuple(dict.fromkeys(left_out)),
        confounding={name: found.sentences for name, found in confounding.items()},
        chosen_regions=_chosen_regions(asked.edges_of, plan.records[0], plan.networks),
        matches_noise=can_match_noise and varies_with_length,
    )


def _chosen_regions(
    names: Sequence[str], record: EstimateRecord, networks: dict[str, tuple[str, ...]]
) -> tuple[str, ...]:
    """The regions that --edges-of names, by themselves or by their network."""
    if not names:
        return ()
    nodes = nodes_of(record)
    of_atlas = {name: tuple(np.array(nodes.names)[nodes.networks == name]) for name in set(nodes.networks) - {"n/a"}}
    known = of_atlas | networks | {name: (name,) for name in nodes.names}
    chosen: list[str] = []
    for name in names:
        alike = (
            [name] if name in known else [candidate for candidate in known if candidate.casefold() == name.casefold()]
        )
        if len(alike) != 1:
            raise UsageError(
                f"--edges-of {name}: there is no such region or network. The networks are "
                f"{first_few(sorted(networks or of_atlas), 20) or 'none'}, and the regions {first_few(nodes.names)}."
            )
        chosen += known[alike[0]]
    return tuple(dict.fromkeys(map(str, chosen)))
