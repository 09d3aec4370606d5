"""The optimisers: damped Fisher scoring for many small problems at once, and a slower polish for a single one."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize

from bids_fc.core.arrays import Array

# (which problems, their parameters) -> objective, gradient, expected information
Evaluate = Callable[[Array, Array], tuple[Array, Array, Array]]

# Keeps steps finite along parameters that the data do not identify. All parameters are of order one.
INFORMATION_RIDGE = 0.05
# The second parameter of both stages is log τ. A long step in it can land on a plateau, and stay there.
LONGEST_STEP = np.array([np.inf, 1.0, np.inf, np.inf, np.inf])
Objective = Callable[[Array], tuple[Array, Array]]

# A thousandth of a log-likelihood unit moves no parameter by more than 0.05 of its SE.
POLISH_TOLERANCE = 1e-3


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
    step = _solve_free(information + INFORMATION_RIDGE * np.eye(parameters.shape[1]), gradient, held)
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
        model = curvature[active] + INFORMATION_RIDGE * identity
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
        step = bounded_step(here, gradient[last], curvature[last] + INFORMATION_RIDGE * identity, low, high)
        parameters[last] = np.clip(here + step.clip(-LONGEST_STEP, LONGEST_STEP), low, high)
        objective[last] += 0.5 * np.sum(gradient[last] * step, axis=1)
    return Fits(parameters, objective, information, converged)


def one_problem(evaluate: Evaluate, index: int) -> Objective:
    def objective(parameters: Array) -> tuple[Array, Array]:
        value, gradient, _ = evaluate(np.array([index]), parameters[None])
        return value[0], gradient[0]

    return objective


def polish(
    objective: Objective,
    start: Array,
    information: Array,
    lower: Array,
    upper: Array,
    tolerance: float = POLISH_TOLERANCE,
) -> tuple[Array, float, bool]:
    """The minimum, its value, and whether the gradient there confirms it.

    It runs L-BFGS, and then a derivative-free trust region (Zhang et al., section 2.3.2).
    ``information`` need only be rough: it scales the parameters to about one SE a unit.
    """
    scale = 1 / np.sqrt(np.diag(information) + INFORMATION_RIDGE)
    bounds = optimize.Bounds((lower - start) / scale, (upper - start) / scale)

    def place(shift: Array) -> Array:
        return np.clip(start + shift * scale, lower, upper)

    def scaled(shift: Array) -> tuple[float, Array]:
        value, gradient = objective(place(shift))
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return 1e30, np.zeros_like(shift)
        return float(value), gradient * scale

    def settled(shift: Array, value: float, gradient: Array) -> bool:
        gain = remaining_gain(place(shift)[None], (gradient / scale)[None], information[None], lower, upper)
        return bool(value < 1e30 and gain[0] < tolerance)

    limits = {"ftol": 0, "gtol": 0.1 * np.sqrt(tolerance), "maxiter": 300}
    fit = optimize.minimize(scaled, np.zeros_like(start), jac=True, method="L-BFGS-B", bounds=bounds, options=limits)
    if settled(fit.x, fit.fun, fit.jac):
        return place(fit.x), float(fit.fun), True
    radii = {"initial_tr_radius": 0.5, "final_tr_radius": 1e-5, "maxfev": 600}
    fallback = optimize.minimize(lambda shift: scaled(shift)[0], fit.x, method="COBYQA", bounds=bounds, options=radii)
    best = fallback.x if fallback.fun < fit.fun else fit.x
    value, gradient = scaled(best)
    return place(best), value, settled(best, value, gradient)
