"""The site in a harmonised model. It stays in, because ComBat that keeps a term also keeps its share of the site."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bids_fc.cohorts.sites import require_enough_subjects
from bids_fc.errors import DataError, UsageError
from bids_fc.group.design import SUBJECT_COLUMN, Design, build_design
from bids_fc.group.formula import Formula, parse_formula
from bids_fc.group.strata import centred_within, span_of
from bids_fc.inputs.formats.tables import column_key


def site_as_written(formula: Formula, site: str) -> str:
    """The column of sites as the formula spells it. Letter case does not tell columns apart."""
    return next((name for name in formula.columns if column_key(name) == column_key(site)), site)


def with_site(formula: Formula, site: str) -> Formula:
    """The ``formula`` with a main effect of the ``site``."""
    if all(term.columns == (site,) for term in formula.terms):
        raise UsageError(f"--harmonize {site} removes the differences that the model '{formula.text}' would test.")
    if any(term.columns == (site,) for term in formula.terms):
        return formula
    return parse_formula(f"{formula.text} + C({site if site.isidentifier() else f'`{site}`'})")


def _confounded_term(formula: Formula, frame: pd.DataFrame, cluster: str, site: str) -> str | None:
    """The first term of the ``formula`` that the site can stand in for, wholly or in part."""
    of_others = [term for term in formula.terms if site not in term.columns]
    if not of_others:
        return None
    others = formula
    for term in (term for term in formula.terms if site in term.columns):
        others = others.without(term)
    design = build_design(replace(others, as_factors=formula.as_factors), frame, cluster)
    sites = pd.factorize(frame[site][design.kept])[0]
    for term in design.formula.terms:
        basis = span_of(design.matrix[:, design.columns_of[term.name]])
        if np.linalg.svd(centred_within(basis, sites), compute_uv=False).min() < 1e-8:
            return term.name
    return None


def design_with_site(formula: Formula, frame: pd.DataFrame, cluster: str, site: str) -> Design:
    """The design of a ``formula`` that holds the ``site``, with messages of its own for what ComBat cannot do."""
    complete = frame[~(frame.isna() | (frame == "")).any(axis=1)]
    if len(complete):
        who = " with all of the model's values"
        require_enough_subjects(site, tuple(complete[site]), list(complete[SUBJECT_COLUMN]), who)
    if term := _confounded_term(formula, frame, cluster, site):
        raise DataError(
            f"--harmonize {site}: {term} is confounded with {site}, because it does not vary enough within any site. "
            "No harmonisation can separate the two. Drop that term if the site stands in for it, or else test it where "
            "the same sites have all of its levels."
        )
    return build_design(formula, frame, cluster)
