"""Damped Fisher scoring within bounds, for many small problems at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bids_fc.core.arrays import Array

# (which problems, their parameters) -> objective, gradient, expected information
Evaluate = Callable[[Array, Array], tuple[Array, Array, Array]]

# Keeps steps finite along parameters that the data do not identify. All parameters are of order one.
RIDGE = 0.05
# The second parameter of both stages is log τ. A long step in it can land on a plateau, and stay there.
LONGEST_STEP = np.array([np.inf, 1.0, np.inf, np.inf, np.inf])


@dataclass(frozen=True, eq=False)
class Fits:
    parameters: Array
    objective: Array
    information: Array
    converged: Array


def _solve_free(matrix: Array, right: Array, held: Array) -> Array:
    free = ~held
    system = matrix * (free[:, :, None] & free[:, None, :])
    np.einsum("nii->ni", system)[...] += held
    return np.linalg.solve(system, (right * free)[..., None])[..., 0]


def bounded_step(parameters: Array, gradient: Array, curvature: Array, lower: Array, upper: Array) -> Array:
    """The Newton step, with parameters that meet a bound held there and the others solved again."""
    held = ((parameters <= lower) & (gradient > 0)) | ((parameters >= upper) & (gradient < 0))
    down, up = lower - parameters, upper - parameters
    step = _solve_free(curvature, -gradient, held)
    for _ in range(parameters.shape[1]):
        outside = (step < down - 1e-14) | (step > up + 1e-14)
        rows = np.flatnonzero(outside.any(axis=1))
        if not len(rows):
            break
        with np.errstate(divide="ignore", invalid="ignore"):
            room = np.where(outside[rows], np.clip(step[rows], down[rows], up[rows]) / step[rows], np.inf)
        held[rows, room.argmin(axis=1)] = True
        fixed = np.clip(step[rows], down[rows], up[rows]) * held[rows]
        pull = gradient[rows] + np.einsum("nij,nj->ni", curvature[rows], fixed)
        step[rows] = fixed + _solve_free(curvature[rows], -pull, held[rows])
    return np.clip(step, down, up)


def remaining_gain(parameters: Array, gradient: Array, information: Array, lower: Array, upper: Array) -> Array:
    """The log-likelihood that the gradient still promises: half the Newton decrement of the free parameters."""
    held = ((parameters <= lower + 1e-12) & (gradient > 0)) | ((parameters >= upper - 1e-12) & (gradient < 0))
    step = _solve_free(information + RIDGE * np.eye(parameters.shape[1]), gradient, held)
    return 0.5 * np.sum(gradient * step, axis=1)


def _secant_corrected(information: Array, step: Array, change: Array) -> Array:
    """One Powell-damped BFGS update, which mends the direction in which plain scoring crawls or oscillates."""
    expected = np.einsum("nij,nj->ni", information, step)
    along = np.maximum(np.sum(step * expected, axis=1), 1e-300)[:, None]
    ratio = np.sum(step * change, axis=1)[:, None] / along
    share = np.where(ratio < 0.2, 0.8 / (1 - np.minimum(ratio, 0.2)), 1.0)
    change = share * change + (1 - share) * expected
    added = change / np.sqrt(np.maximum(ratio, 0.2) * along)
    removed = expected / np.sqrt(along)
    return information + added[:, :, None] * added[:, None, :] - removed[:, :, None] * removed[:, None, :]


def fisher_scoring(
    evaluate: Evaluate,
    start: Array,
    lower: Array,
    upper: Array,
    tolerance: Array | float,
    steps: int = 150,
    trusted_gain: Array | float = 0.0,
) -> Fits:
    """Minimise each problem until less than ``tolerance`` is left to gain. Finished problems cost nothing more.

    A step that promises less than ``trusted_gain`` is taken as the last, without evaluating where it leads.
    """
    count, size = start.shape
    lower, upper = np.broadcast_to(lower, start.shape), np.broadcast_to(upper, start.shape)
    tolerance = np.maximum(np.broadcast_to(tolerance, count), trusted_gain)
    parameters = np.clip(start, lower, upper)
    active = np.arange(count)
    objective, gradient, information = (np.array(part) for part in evaluate(active, parameters))
    curvature, damping, identity = information.copy(), np.full(count, 1e-3), np.eye(size)
    converged = remaining_gain(parameters, gradient, information, lower, upper) < tolerance
    for _ in range(steps):
        active = np.flatnonzero(~converged & (damping < 1e8) & np.isfinite(objective))
        if not len(active):
            break
        here = parameters[active]
        low, high = np.maximum(lower[active], here - LONGEST_STEP), np.minimum(upper[active], here + LONGEST_STEP)
        model = curvature[active] + RIDGE * identity
        damped = model + damping[active, None, None] * (model + 10 * identity) * identity
        trial = np.clip(here + bounded_step(here, gradient[active], damped, low, high), low, high)
        value, slope, expected = evaluate(active, trial)
        better = value < objective[active]
        damping[active] = np.where(better, damping[active] / 5, np.maximum(damping[active] * 8, 1e-2))
        worse = active[~better]
        curvature[worse] = information[worse]
        moved, trial, slope, expected = active[better], trial[better], slope[better], expected[better]
        gain = remaining_gain(trial, slope, expected, lower[moved], upper[moved])
        # Far from the optimum the last step says little about the curvature here.
        near = (objective[moved] - value[better] < 1e4 * tolerance[moved])[:, None, None]
        corrected = _secant_corrected(expected, trial - here[better], slope - gradient[moved])
        curvature[moved] = np.where(near, corrected, expected)
        parameters[moved], objective[moved], gradient[moved], information[moved] = trial, value[better], slope, expected
        converged[moved] = gain < tolerance[moved]
    last = np.flatnonzero(converged & (np.asarray(trusted_gain) > 0))
    if len(last):
        here, low, high = parameters[last], lower[last], upper[last]
        step = bounded_step(here, gradient[last], curvature[last] + RIDGE * identity, low, high)
        parameters[last] = np.clip(here + step.clip(-LONGEST_STEP, LONGEST_STEP), low, high)
        objective[last] += 0.5 * np.sum(gradient[last] * step, axis=1)
    return Fits(parameters, objective, information, converged)


def one_problem(evaluate: Evaluate, index: int) -> Callable[[Array], tuple[Array, Array]]:
    def objective(parameters: Array) -> tuple[Array, Array]:
        value, gradient, _ = evaluate(np.array([index]), parameters[None])
        return value[0], gradient[0]

    return objective
