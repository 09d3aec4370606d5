"""Whether a nuisance, such as head motion, is associated with what is tested, given the other terms."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bids_fc.core.arrays import Array, indices_by_group
from bids_fc.group.design import Design
from bids_fc.group.hypotheses import Hypothesis, columns_in
from bids_fc.group.strata import centred_within, span_of


@dataclass(frozen=True, eq=False)
class Regressors:
    """The ``tested`` columns and the ``others``, each with a row for an observation.

    The observations of one of the ``subjects`` are compared if it ``is_within`` them, and otherwise averaged.
    Those that have no part in the test are NaN in ``tested``.
    """

    tested: Array
    others: Array
    subjects: Array
    is_within: bool = False


@dataclass(frozen=True)
class Association:
    """The ``slope`` is NaN for several columns. Both are NaN where there is nothing to test."""

    p: float = np.nan
    slope: float = np.nan


def _contrasted(contrast: Hypothesis, given: Array) -> Array:
    """Each observation's side in a ``contrast``, as a column. It is NaN in cells that the contrast does not name."""
    recoded = np.delete(contrast.matrix, contrast.columns, axis=1)
    given_columns = {column.tobytes() for column in given.T}
    own = span_of(recoded[:, [column.tobytes() not in given_columns for column in recoded.T]])
    tested = contrast.matrix[:, contrast.columns]
    sides = tested - own @ (own.T @ tested)
    return np.where(np.abs(sides) > 1e-9 * np.abs(sides).max(), sides, np.nan)


def regressors_of(hypothesis: Hypothesis, design: Design) -> tuple[Regressors, dict[str, Array]]:
    """A term or a contrast beside the model's other terms, and where each other column of the table stands among those.

    A term's own interactions are left out, as in a test of type II. With them, a group's motion would be compared at an
    age of zero, or not at all once a subject's sessions are averaged.
    """
    about = set(columns_in(hypothesis, design))
    if hypothesis.expression:
        terms = [term for term in design.formula.terms if about.isdisjoint(term.columns)]
    else:
        terms = [term for term in design.formula.terms if not about.issubset(term.columns)]
    owners = {position: term.columns for term in terms for position in design.columns_of[term.name]}
    others = design.matrix[:, list(owners)]
    tested = _contrasted(hypothesis, others) if hypothesis.expression else hypothesis.matrix[:, hypothesis.columns]
    positions = {
        name: np.flatnonzero([name in columns for columns in owners.values()])
        for name in set(design.formula.columns) - about
    }
    return Regressors(tested, others, hypothesis.units(design), is_within=bool(hypothesis.within)), positions


def _independent_rows(values: Array, subjects: Array, is_within: bool) -> tuple[Array, int]:
    """The columns of ``values`` without their means, and the degrees of freedom that they have."""
    subjects = np.unique(subjects, return_inverse=True)[1]
    if is_within:
        return centred_within(values, subjects), len(values) - subjects.max() - 1
    means = np.array([values[rows].mean(axis=0) for rows in indices_by_group(subjects)])
    return means - means.mean(axis=0), len(means) - 1


def associate(measure: Array, regressors: Regressors) -> Association:
    """The F test of the tested columns in a regression of ``measure`` (observations,), which may hold NaN."""
    known = np.isfinite(measure) & np.isfinite(regressors.tested).all(axis=1)
    if not known.any():
        return Association()
    everything = np.column_stack([measure, regressors.tested, regressors.others])[known]
    sizes = np.maximum(np.linalg.norm(everything, axis=0), 1e-300)
    rows, dof = _independent_rows(everything / sizes, regressors.subjects[known], regressors.is_within)
    # What centring leaves of a constant is rounding, which must not count as a direction.
    rows[:, np.linalg.norm(rows, axis=0) < 1e-9] = 0
    asked, others = np.hsplit(rows, [1 + regressors.tested.shape[1]])
    basis = span_of(others)
    residuals = asked - basis @ (basis.T @ asked)
    residuals[:, np.linalg.norm(residuals, axis=0) < 1e-9] = 0
    target, tested = residuals[:, 0], residuals[:, 1:]
    slopes, _, rank, _ = np.linalg.lstsq(tested, target, rcond=1e-7)
    dof -= basis.shape[1] + rank
    if dof < 1 or rank == 0 or not target.any():
        return Association()
    unexplained = np.sum((target - tested @ slopes) ** 2) / (target @ target)
    slope = slopes[0] * sizes[0] / sizes[1] if len(slopes) == 1 else np.nan
    return Association(p=float(special.betainc(dof / 2, rank / 2, min(unexplained, 1))), slope=float(slope))


def associate_levels(levels: Array, regressors: Regressors) -> Association:
    """The same for a factor, whose ``levels`` are empty where unknown. Bonferroni corrects over the tested columns."""
    known = levels != ""
    dummies = (levels[:, None] == np.unique(levels[known])[1:]) * 1.0
    swapped = Regressors(dummies, regressors.others, regressors.subjects, regressors.is_within)
    p = [associate(np.where(known, column, np.nan), swapped).p for column in regressors.tested.T if dummies.size]
    return Association(p=float(np.minimum(np.fmin.reduce(p, initial=np.nan) * len(p), 1)))
