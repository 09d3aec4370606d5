"""Damped Fisher scoring for many small problems at once. It is part of a kernel, so the search stays on the device."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from bids_fc.estimators.batches import first_marked
from bids_fc.estimators.reml.kernels import Operand

Terms = tuple[jax.Array, jax.Array, jax.Array]  # objective, gradient, expected information
# It is given a batch of problems' numbers, and their parameters. A number past the last problem only fills the batch.
Evaluate = Callable[[jax.Array, jax.Array], Terms]

# Keeps steps finite along parameters that the data do not identify. All parameters are of order one.
INFORMATION_RIDGE = 0.05
# The second parameter of both stages is log τ. A long step in it can land on a plateau, and stay there.
LONGEST_STEP = (jnp.inf, 1.0, jnp.inf, jnp.inf, jnp.inf)
MAX_EVALUATIONS = 151  # The start, and 150 steps. Most fits take under ten.
# A success divides the damping by 5, and a failure multiplies it by 8. At the last value no step is left to take.
FIRST_DAMPING, DAMPING_AFTER_FAILURE, MAX_DAMPING = 5e-3, 1e-2, 1e8


class Problems(NamedTuple):
    """What is to be minimised. Every array has a row for each problem.

    Attributes
    ----------
    start, lower, upper : arrays of shape (problems, 5)
    tolerance : array of shape (problems,)
        The search ends once less log-likelihood than this is left to gain.
    evaluations : array of shape (problems,)
        The most that may be spent. Zero leaves a problem out, and one gives the terms at its start.
    """

    start: Operand
    lower: Operand
    upper: Operand
    tolerance: Operand
    evaluations: Operand


class Fits(NamedTuple):
    """The best ``parameters`` of each problem with the terms there, and the ``trial`` that would be evaluated next."""

    parameters: Operand
    objective: Operand
    gradient: Operand
    information: Operand
    converged: Operand
    trial: Operand


class _Search(NamedTuple):
    fit: Fits
    curvature: jax.Array
    damping: jax.Array
    evaluations_left: jax.Array


def is_held(parameters: Operand, gradient: Operand, lower: Operand, upper: Operand) -> Operand:
    """Which parameters lie on a bound, with the gradient pressing them against it."""
    return ((parameters <= lower + 1e-12) & (gradient > 0)) | ((parameters >= upper - 1e-12) & (gradient < 0))


def _solve_free(matrix: jax.Array, right: jax.Array, held: jax.Array) -> jax.Array:
    """The solution in which the ``held`` unknowns are zero.

    It is by Gauss-Jordan elimination, since the matrix is positive definite and too small to be worth a LAPACK call.
    """
    size = len(right)
    system = jnp.where(held[:, None] | held, jnp.eye(size), matrix)

    def eliminate(column: int, rows: jax.Array) -> jax.Array:
        pivot_row = rows[column] / rows[column, column]
        is_pivot = jnp.arange(size)[:, None] == column
        return jnp.where(is_pivot, pivot_row, rows - rows[:, column, None] * pivot_row)

    solved: jax.Array = jax.lax.fori_loop(0, size, eliminate, jnp.column_stack([system, jnp.where(held, 0, right)]))
    return solved[:, -1]


def _product(matrix: jax.Array, vector: jax.Array) -> jax.Array:
    """This fuses with its neighbours, where ``@`` would be a call of its own for every problem."""
    return jnp.sum(matrix * vector, axis=1)


def _bounded_step(
    gradient: jax.Array, curvature: jax.Array, held: jax.Array, down: jax.Array, up: jax.Array
) -> jax.Array:
    """The Newton step from ``down`` to ``up``. A parameter that meets a bound stays there, and the rest go on."""

    def solve(state: tuple[jax.Array, jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array, jax.Array]:
        earlier_step, held, _ = state
        fixed = jnp.where(held, earlier_step, 0)
        step = fixed + _solve_free(curvature, -gradient - _product(curvature, fixed), held)
        allowed = jnp.clip(step, down, up)
        outside = jnp.abs(step - allowed) > 1e-14
        room = jnp.where(outside, allowed / step, jnp.inf)
        meets_bound_first = outside & (room == room.min())
        return allowed, held | meets_bound_first, jnp.any(meets_bound_first & ~held)

    return jax.lax.while_loop(lambda state: state[2], solve, (jnp.zeros_like(gradient), held, jnp.array(True)))[0]


def remaining_gain(gradient: jax.Array, information: jax.Array, held: jax.Array) -> jax.Array:
    """The log-likelihood that the gradient still promises: half the Newton decrement of the free parameters."""
    step = _solve_free(information + INFORMATION_RIDGE * jnp.eye(len(gradient)), gradient, held)
    return 0.5 * jnp.sum(gradient * step)


def _secant_corrected(information: jax.Array, step: jax.Array, change: jax.Array) -> jax.Array:
    """One Powell-damped BFGS update, which mends the direction in which plain scoring crawls or oscillates."""
    expected = _product(information, step)
    along = jnp.maximum(jnp.sum(step * expected), 1e-300)
    ratio = jnp.sum(step * change) / along
    share = jnp.where(ratio < 0.2, 0.8 / (1 - ratio), 1.0)
    change = share * change + (1 - share) * expected
    added = change / jnp.sqrt(jnp.maximum(ratio, 0.2) * along)
    removed = expected / jnp.sqrt(along)
    return information + jnp.outer(added, added) - jnp.outer(removed, removed)


def _advance(search: _Search, problem: Problems, at_trial: Terms) -> _Search:
    """Accept or reject one problem's trial, and choose its next."""
    before = search.fit
    value, slope, expected = at_trial
    is_better = value < before.objective
    parameters, objective, gradient, information = (
        jnp.where(is_better, new, old) for new, old in zip((before.trial, *at_trial), before)
    )
    # Far from the optimum the last step says little about the curvature here.
    is_near = is_better & (before.objective - value < 1e4 * problem.tolerance)
    corrected = _secant_corrected(expected, before.trial - before.parameters, slope - before.gradient)
    curvature = jnp.where(is_near, corrected, information)
    damping = jnp.where(is_better, search.damping / 5, jnp.maximum(search.damping * 8, DAMPING_AFTER_FAILURE))

    identity, longest = jnp.eye(len(parameters)), jnp.array(LONGEST_STEP)
    model = curvature + INFORMATION_RIDGE * identity
    damped = model + damping * (model + 10 * identity) * identity
    held = is_held(parameters, gradient, problem.lower, problem.upper)
    down, up = jnp.maximum(problem.lower - parameters, -longest), jnp.minimum(problem.upper - parameters, longest)
    trial = jnp.clip(parameters + _bounded_step(gradient, damped, held, down, up), problem.lower, problem.upper)

    converged = is_better & (remaining_gain(gradient, information, held) < problem.tolerance)
    goes_on = ~converged & (damping < MAX_DAMPING) & jnp.isfinite(objective)
    return _Search(
        fit=Fits(parameters, objective, gradient, information, converged, trial),
        curvature=curvature,
        damping=damping,
        evaluations_left=(search.evaluations_left - 1) * goes_on,
    )


def _before_any_step(problems: Problems) -> _Search:
    count, size = problems.start.shape
    start, matrices = jnp.clip(problems.start, problems.lower, problems.upper), jnp.zeros((count, size, size))
    fit = Fits(
        parameters=start,
        objective=jnp.full(count, jnp.inf),
        gradient=jnp.zeros_like(start),
        information=matrices,
        converged=jnp.zeros(count, dtype=bool),
        trial=start,
    )
    return _Search(fit, matrices, jnp.full(count, FIRST_DAMPING), problems.evaluations)


def fisher_scoring(evaluate: Evaluate, problems: Problems, width: int) -> Fits:
    """Minimise each problem. Every round takes a step in ``width`` unfinished ones, so finished ones cost nothing."""

    def one_round(searches: _Search) -> _Search:
        which = first_marked(searches.evaluations_left > 0, width)
        chosen, their_problems = jax.tree.map(lambda array: array.at[which].get(mode="clip"), (searches, problems))
        advanced = jax.vmap(_advance)(chosen, their_problems, evaluate(which, chosen.fit.trial))
        updated: _Search = jax.tree.map(lambda array, rows: array.at[which].set(rows, mode="drop"), searches, advanced)
        return updated

    def any_unfinished(searches: _Search) -> jax.Array:
        return jnp.any(searches.evaluations_left > 0)

    return jax.lax.while_loop(any_unfinished, one_round, _before_any_step(problems)).fit
