"""The slower optimiser, for the exact likelihoods and for a fit that Fisher scoring has left unfinished."""

from collections.abc import Callable

import numpy as np
from scipy import optimize

from bids_fc.core.arrays import Array
from bids_fc.estimators.reml.scoring import INFORMATION_RIDGE, is_held

# parameters -> objective, gradient
Objective = Callable[[Array], tuple[Array, Array]]

# A thousandth of a log-likelihood unit moves no parameter by more than 0.05 of its SE.
POLISH_TOLERANCE = 1e-3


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
    curvature = information + INFORMATION_RIDGE * np.eye(len(start))
    scale = 1 / np.sqrt(np.diag(curvature))
    bounds = optimize.Bounds((lower - start) / scale, (upper - start) / scale)

    def place(shift: Array) -> Array:
        return np.clip(start + shift * scale, lower, upper)

    def scaled(shift: Array) -> tuple[float, Array]:
        value, gradient = objective(place(shift))
        if not (np.isfinite(value) and np.isfinite(gradient).all()):
            return 1e30, np.zeros_like(shift)
        return float(value), gradient * scale

    def settled(shift: Array, value: float, gradient: Array) -> bool:
        slope = gradient / scale
        free = ~is_held(place(shift), slope, lower, upper)
        gain = 0.5 * slope[free] @ np.linalg.solve(curvature[np.ix_(free, free)], slope[free])
        return bool(value < 1e30 and gain < tolerance)

    limits = {"ftol": 0, "gtol": 0.1 * np.sqrt(tolerance), "maxiter": 300}
    fit = optimize.minimize(scaled, np.zeros_like(start), jac=True, method="L-BFGS-B", bounds=bounds, options=limits)
    if settled(fit.x, fit.fun, fit.jac):
        return place(fit.x), float(fit.fun), True
    radii = {"initial_tr_radius": 0.5, "final_tr_radius": 1e-5, "maxfev": 600}
    fallback = optimize.minimize(lambda shift: scaled(shift)[0], fit.x, method="COBYQA", bounds=bounds, options=radii)
    best = fallback.x if fallback.fun < fit.fun else fit.x
    value, gradient = scaled(best)
    return place(best), value, settled(best, value, gradient)
