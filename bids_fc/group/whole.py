"""One test of a term on all edges together.

With x the term and r an edge, both weighted and residualized on the other terms, the statistic is the sum over edges of
(xᵀr)², less what each observation adds by itself. That part is all that unequal spread would change. This is the
statistic of Chen and Qin (2010, A two-sample test for high-dimensional data with applications to gene-set testing), for
a linear model. Its null distribution comes from flipping the signs of x by cluster.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from bids_fc.core.arrays import Array
from bids_fc.group.components import p_over_tests, permutation_p, standardised_over_draws
from bids_fc.group.design import Design
from bids_fc.group.hypotheses import Hypothesis
from bids_fc.group.settings import Inference
from bids_fc.group.strata import centred_within
from bids_fc.group.terms import missing_patterns, null_draws, prepare_test, with_subject_variances
from bids_fc.group.weighted import WeightedTest

# A product of flips and edges then takes 8 MB in single precision.
WHOLE_TEST_EDGES_AT_ONCE = 1024
FLIPS_AT_ONCE = 2000


@dataclass(frozen=True, eq=False)
class WholeTest:
    """A term's test on all edges, and on each set of them. ``statistic`` is in SDs of its ``null`` draws."""

    statistic: float
    p: float
    null: Array
    set_statistics: Array
    set_p: Array
    set_p_fwe: Array


def untested(sets: int) -> WholeTest:
    return WholeTest(np.nan, np.nan, np.empty(0), *np.full((3, sets), np.nan))


def _imputed(values: Array, design: Design, term: Hypothesis) -> Array:
    """The ``values`` with each missing one predicted from the other terms and the subject's other observations.

    Such a value says nothing about the term.
    """
    others, units = np.delete(term.matrix, term.columns, axis=1), term.units(design)
    filled = np.nan_to_num(values)
    for rows, edges in missing_patterns(values):
        if rows.all():
            continue
        known, predictors = values[np.ix_(rows, edges)], others[rows]
        slopes = np.linalg.lstsq(centred_within(predictors, units[rows]) if term.within else predictors, known)[0]
        offsets = np.zeros((units.max() + 1, len(edges)))
        np.add.at(offsets, units[rows], known - predictors @ slopes)
        offsets /= np.maximum(np.bincount(units[rows], minlength=len(offsets)), 1)[:, None]
        filled[np.ix_(~rows, edges)] = others[~rows] @ slopes + offsets[units[~rows]]
    return np.asarray(filled)


def _standardised_residuals(values: Array, test: WeightedTest) -> Array:
    """The null model's residuals (rows × edges), each edge of unit length, or zero if it does not vary."""
    rows = test.whitening @ values
    residuals = rows - test.others @ (test.others.T @ rows)
    lengths = np.linalg.norm(residuals, axis=0)
    varies = lengths > 1e-10 * np.linalg.norm(rows, axis=0)
    return np.asarray(residuals / np.where(varies, lengths, np.inf), dtype=np.float32)


def _row_variances(squares: Array, others: Array) -> Array:
    """The rows' variances d that would leave these squared residuals: (H ∘ H) d = squares, for the residual maker H."""
    leverage = np.sum(others**2, axis=1)

    def squares_left(variances: Array) -> Array:
        through_fit = np.sum((others @ (others.T @ (variances[:, None] * others))) * others, axis=1)
        return np.asarray((1 - 2 * leverage) * variances + through_fit)

    operator = LinearOperator((len(others), len(others)), matvec=squares_left, dtype=float)
    return np.column_stack([cg(operator, column, rtol=1e-6, maxiter=100)[0] for column in squares.T])


def _flipped_sums(
    values: Array, design: Design, term: Hypothesis, test: WeightedTest, flips: Array, sets: Array
) -> Array:
    """The statistic for each of the ``flips`` (draws × rows) and each of the ``sets`` (sets × edges)."""
    sums, squares = np.zeros((len(flips), len(sets))), np.zeros((flips.shape[1], len(sets)))
    columns = test.tested.T.astype(np.float32)
    for start in range(0, values.shape[1], WHOLE_TEST_EDGES_AT_ONCE):
        chunk = slice(start, start + WHOLE_TEST_EDGES_AT_ONCE)
        residuals = _standardised_residuals(_imputed(values[:, chunk].astype(float), design, term), test)
        in_sets = sets[:, chunk].T.astype(np.float32)
        squares += residuals**2 @ in_sets
        for column in columns:
            sums += (flips @ (column[:, None] * residuals)) ** 2 @ in_sets

    variances = _row_variances(squares, test.others)
    for column in columns:
        flipped = flips * column
        sums -= (flipped - (flipped @ test.others) @ test.others.T) ** 2 @ variances
    return sums


def _deviations(values: Array, design: Design, term: Hypothesis, test: WeightedTest, sets: Array) -> Array:
    """Each row's summed squares in each set, for one person against controls."""
    residuals = _standardised_residuals(_imputed(values.astype(float), design, term), test)
    remaining = np.maximum(1 - np.sum(test.others**2, axis=1, keepdims=True), 1e-8)
    return np.asarray(residuals**2 @ sets.T.astype(np.float32) / remaining)


def _summarised(observed: Array, null: Array, repeats: Array) -> WholeTest:
    """The test of each set, of which the first holds all edges. ``repeats`` marks draws that stand for the data."""
    scores = standardised_over_draws(np.vstack([observed, null]))
    statistics, null = scores[0], np.where(repeats[:, None], np.inf, scores[1:])
    p = np.array([permutation_p(statistic, draws) for statistic, draws in zip(statistics, null.T)])
    return WholeTest(
        statistic=float(statistics[0]),
        p=float(p[0]),
        null=null[:, 0],
        set_statistics=statistics[1:],
        set_p=p[1:],
        set_p_fwe=p_over_tests(statistics[1:], null[:, 1:]),
    )


def p_over_spaces(tests: Sequence[WholeTest]) -> Array:
    """The p of each of one term's ``tests``, corrected over them all. They must come from the same draws."""
    nulls = [test.null for test in tests if np.isfinite(test.statistic)]
    statistics = np.array([test.statistic for test in tests])
    return p_over_tests(statistics, np.column_stack(nulls)) if nulls else statistics


def assess_whole(
    values: Array, design: Design, term: Hypothesis, inference: Inference, sets: Array | None = None
) -> WholeTest:
    """Test a term on all columns of ``values``, and on each set of them. The test has no direction.

    Parameters
    ----------
    values : array of shape (the design's kept rows, edges)
        NaN marks a missing value.
    sets : boolean array of shape (sets, edges), optional
        Such as the edges between two networks.
    """
    inference = replace(inference, engine="weighted", tail="two-sided")
    all_edges = np.ones((1, values.shape[1]), dtype=bool)
    sets = all_edges if sets is None else np.vstack([all_edges, sets])
    term = with_subject_variances(values, design, term, inference)
    test = prepare_test(design, term, np.ones(len(values), dtype=bool))
    if not isinstance(test, WeightedTest):
        return untested(len(sets) - 1)

    signs, repeats = null_draws(design, term, inference)
    if term.of_single_case:
        deviations = _deviations(values, design, term, test, sets)
        case = np.argmax(np.abs(test.tested[:, 0]))
        return _summarised(deviations[case], signs[:, test.clusters] @ deviations, repeats)
    signs = np.vstack([np.ones_like(signs[:1]), signs])
    batches = np.split(signs, range(FLIPS_AT_ONCE, len(signs), FLIPS_AT_ONCE))
    sums = np.vstack([_flipped_sums(values, design, term, test, batch[:, test.clusters], sets) for batch in batches])
    return _summarised(sums[0], sums[1:], repeats)
