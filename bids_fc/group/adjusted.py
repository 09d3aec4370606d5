"""The adjusted mean of each level of the model's factors, and of each cell of their interactions."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.group.contrasts import adjusted_mean, levels_of
from bids_fc.group.design import Design
from bids_fc.group.hypotheses import Hypothesis, find_hypothesis, from_weights
from bids_fc.group.terms import estimate_with_interval

# A factor with more levels is a nuisance, such as the site.
MAX_DESIGN_CELLS = 24


@dataclass(frozen=True, eq=False)
class CellMean:
    """The ``mean`` of one ``cell`` with its 95% limits, on the working scale, for the outcome's ``columns``."""

    cell: str
    columns: Array
    mean: Array
    lower: Array
    upper: Array


def _factor_combinations(design: Design) -> list[list[str]]:
    """The factors of each term that holds nothing else. A model without such a term has the grand mean."""
    levels = levels_of(design)
    of_factors = [list(term.columns) for term in design.formula.terms if set(term.columns) <= set(levels)]
    return [
        factors for factors in of_factors if np.prod([len(levels[name]) for name in factors]) <= MAX_DESIGN_CELLS
    ] or [[]]


def adjusted_means(values: Array, columns: Array, design: Design) -> tuple[CellMean, ...]:
    """The cells' means in these ``columns`` of ``values`` (kept rows × outcomes), with sandwich intervals.

    The means of a term that is estimated within subjects come from the subjects that it rests on.
    """
    if not len(columns):
        return ()
    levels, means = levels_of(design), []
    for factors in _factor_combinations(design):
        chosen = values[:, columns]
        if compared := _within_subjects(design, factors):
            chosen = np.where(compared.informative(design)[:, None], chosen, np.nan)
        for cell in product(*(levels[name] for name in factors)):
            name = ":".join(f"{factor}[{level}]" for factor, level in zip(factors, cell)) or "1"
            level = from_weights(design, adjusted_mean(design, dict(zip(factors, cell))), name, name, name)
            means.append(CellMean(name, columns, *estimate_with_interval(chosen, design, level)))
    return tuple(means)


def _within_subjects(design: Design, factors: list[str]) -> Hypothesis | None:
    terms = [term for term in design.formula.terms if list(term.columns) == factors and not design.absorbed]
    found = find_hypothesis(terms[0].name, design) if terms else None
    return found if found and found.within else None
