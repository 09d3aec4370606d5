"""``gppi``: how much a condition changes the slope of one region on another (McLaren et al. 2012).

The seeds are deconvolved by ridge regression and the two directions are averaged, as in Masharipov et al. (2024,
Comparison of whole-brain task-modulated functional connectivity methods for fMRI task connectomics).
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse, special

from bids_fc.core.arrays import Array, normalised
from bids_fc.core.runtime import Runtime
from bids_fc.errors import TooFewSamples, UsageError
from bids_fc.estimators.gppi.design import Interactions
from bids_fc.estimators.inference import frequency_groups
from bids_fc.estimators.region import Region, region_means
from bids_fc.estimators.result import Connectivity, Extra, plain_status
from bids_fc.signals.cleaning import MIN_DEGREES_OF_FREEDOM
from bids_fc.signals.sampling import Sampling, complement

# The penalty, as a share of the power with which the HRF passes the slowest changes. It is that of Masharipov et al.
RIDGE = 0.08
# A term of which the others leave less than this share of the variance only repeats them.
REPEATED_SHARE = 1e-10
# With less, a condition would be compared with the ends of the run, or with gaps that the HRF cannot resolve.
MIN_REST_SHARE = 0.1
# The densest designs of random events come to about 8.
MAX_INFLATION = 30
TINY = np.finfo(float).tiny


@dataclass(frozen=True, eq=False)
class Model:
    """The task in a ``basis`` (samples × directions) of what cleaning and the evoked responses leave."""

    task: Interactions
    basis: Array
    inverse: Array  # Of the response's penalised cross-products, as directions × directions.

    def terms(self, seeds: Array) -> Array:
        """Seeds × (conditions + 1) × directions: each seed's interactions, and then the seed itself."""
        neural = (seeds @ self.inverse @ self.basis.T) @ self.task.convolution
        interactions = [(neural * boxcar) @ self.task.convolution.T @ self.basis for boxcar in self.task.boxcars]
        return np.stack([*interactions, seeds], axis=1)

    def operator(self, coefficients: Array) -> Array:
        """The matrix that turns a seed into the sum of its ``terms`` with these ``coefficients``."""
        gate = sparse.diags_array(coefficients[:-1] @ self.task.boxcars)
        gated = self.task.convolution @ gate @ self.task.convolution.T
        of_interactions = self.basis.T @ (gated @ self.basis) @ self.inverse
        return np.asarray(of_interactions + coefficients[-1] * np.eye(len(self.inverse)))


class SeedFit(NamedTuple):
    """The effect of one seed on every target, with its variance and that one's degrees of freedom."""

    effect: Array
    variance: Array
    dof: Array


def _remaining_basis(task: Interactions, sampling: Sampling) -> Array:
    """What cleaning, ours and any before it, and the evoked responses leave."""
    cleaned = sampling.informative.free_basis
    evoked = cleaned.T @ task.evoked
    is_left = np.linalg.norm(evoked, axis=0) > 1e-6 * np.linalg.norm(task.evoked, axis=0)
    basis = cleaned @ complement(evoked[:, is_left]) if is_left.any() else cleaned
    dof = basis.shape[1] - len(task.boxcars) - 1
    if dof < MIN_DEGREES_OF_FREEDOM:
        raise TooFewSamples(
            f"cleaning and the model of {len(task.boxcars)} trial types leave gppi {max(dof, 0)} degrees of freedom, "
            f"and {MIN_DEGREES_OF_FREEDOM} are needed. Merge trial types, or regress and filter less."
        )
    return np.asarray(basis)


def _model(task: Interactions, sampling: Sampling) -> Model:
    basis = _remaining_basis(task, sampling)
    products = task.convolution @ task.convolution.T
    slow_power = np.median(products.sum(axis=1))
    penalised = basis.T @ (products @ basis) + RIDGE * slow_power * np.eye(basis.shape[1])
    return Model(task, basis, np.linalg.inv(penalised))


def _inverse_products(terms: Array) -> Array:
    """The pseudo-inverse of each seed's cross-products. The terms are scaled first, since their sizes differ widely."""
    products = terms @ terms.transpose(0, 2, 1)
    sizes = np.sqrt(np.einsum("sii->si", products))
    scale = np.maximum(sizes[:, :, None] * sizes[:, None, :], TINY)
    return np.asarray(np.linalg.pinv(products / scale, REPEATED_SHARE, hermitian=True) / scale)


def _typical_covariance(model: Model, seeds: Array, sampling: Sampling) -> Array:
    """Directions × directions: a covariance with the seeds' mean spectrum, and as much again from the trials' sizes."""
    to_spectral = sampling.informative.to_spectral(model.basis.T)
    power, kept = np.mean((seeds @ to_spectral) ** 2, axis=0), np.sum(to_spectral**2, axis=0)
    spectrum = np.empty(len(power))
    for group in frequency_groups(len(power)):
        spectrum[group] = power[group].sum() / max(kept[group].sum(), 1)
    stationary = (to_spectral * spectrum) @ to_spectral.T
    trials = model.basis.T @ model.task.trials
    return np.asarray(stationary / np.trace(stationary) + trials @ trials.T / max(np.sum(trials**2), TINY))


def _fit_seed(terms: Array, inverse_products: Array, weights: Array, targets: Array) -> SeedFit:
    """Least squares. The residuals' power is estimated in groups of directions, within which it is taken as flat."""
    to_coefficients = inverse_products @ terms
    coefficients = targets @ to_coefficients.T
    residuals = targets - coefficients @ terms
    starts = [group.start for group in frequency_groups(terms.shape[1])]
    leverages = np.sum(terms * to_coefficients, axis=0)
    group_dof = np.add.reduceat(1 - leverages, starts)
    gains = np.add.reduceat((weights @ to_coefficients) ** 2, starts)
    parts = np.add.reduceat(residuals**2, starts, axis=1) * gains / group_dof
    variance = parts.sum(axis=1)
    satterthwaite_dof = variance**2 / np.maximum(parts**2 @ (1 / group_dof), TINY)
    return SeedFit(coefficients @ weights, variance, satterthwaite_dof)


def _variance_of_mean(variances: Array, correlations: Array, operator: Array, covariance: Array) -> Array:
    """The variance of the mean of both directions, whose errors agree the less, the more their regions correlate."""
    product = operator @ covariance
    if_independent = np.sum(product * product.T) / np.sum((covariance @ product) * operator)
    agreement = if_independent * (1 - correlations**2) - correlations**2
    return np.asarray((variances + variances.T + 2 * agreement * np.sqrt(variances * variances.T)) / 4)


def _with_inference(directed: Array, variance: Array, dof: Array) -> Connectivity:
    estimate = (directed + directed.T) / 2
    # Two regions that are copies of each other leave no residual to judge an effect by.
    se = np.sqrt(np.where(np.isfinite(estimate) & (variance > REPEATED_SHARE**2), variance, np.nan))
    half_width = special.stdtrit(dof, 0.975) * se
    status = plain_status(se, bounded=False)
    np.fill_diagonal(status, "ok")
    description = "The effect with the row's region as the seed, and the column's as the target"
    return Connectivity(
        estimate=np.where(np.isfinite(se), estimate, np.nan),
        status=status,
        se=se,
        ci_lower=estimate - half_width,
        ci_upper=estimate + half_width,
        p=2 * special.stdtr(dof, -np.abs(estimate / se)),
        extras={"directed": Extra(directed, description, diagnostic=True, directed=True)},
    )


def _variance_inflation(task: Interactions) -> float:
    """How much less precise the effect is than it would be if its conditions were far from all else."""
    uncentred = task.convolution @ (task.boxcars - task.boxcars.min(axis=1, keepdims=True)).T
    sizes = np.maximum(np.linalg.norm(uncentred, axis=0), np.sqrt(REPEATED_SHARE))
    regressors, weights = task.convolution @ task.boxcars.T / sizes, task.weights / sizes
    products = regressors.T @ regressors + REPEATED_SHARE * np.eye(len(sizes))
    return float(weights @ np.linalg.solve(products, weights) / (weights @ weights))


def _rest_share(task: Interactions) -> float:
    """The share of the run with no event, apart from any block within which all of the condition lies."""
    shown = (task.convolution**2).sum(axis=0)
    # A centred boxcar is positive only during its events.
    is_on, is_own = task.boxcars > 0, task.weights != 0
    surrounds = is_on[:, is_on[is_own].any(axis=0)].all(axis=1) & ~is_own
    return float(np.average(~is_on[~surrounds].any(axis=0), weights=shown))


def check(sampling: Sampling, options: Mapping[str, Any]) -> None:
    """Raise what ``gppi`` would raise, before any voxel is read."""
    task = options["interactions"]
    _remaining_basis(task, sampling)
    is_difference = np.isclose(task.weights.sum(), 0)
    if not is_difference and (rest := _rest_share(task)) < MIN_REST_SHARE:
        raise TooFewSamples(
            f"gppi compares a condition with the time between events, and that is {rest:.0%} of the run, under the "
            f"{MIN_REST_SHARE:.0%} that it needs. Without rest, only a --contrast can be estimated, or blocks by "
            "another estimator. If a trial type is the rest, remove its rows."
        )
    if _variance_inflation(task) > MAX_INFLATION:
        raise TooFewSamples(
            "gppi cannot tell these events from those of other trial types, with which they coincide. If a trial type "
            "only lists the others' events again, remove its rows."
        )


def gppi(
    regions: list[Region], sampling: Sampling, runtime: Runtime, interactions: Interactions | None
) -> Connectivity:
    """The change in the standardised slope, with an SE that allows for autocorrelation and for trials that vary.

    An estimate is nearly a weighted sum of its target's samples. The SE takes the residuals' power in the directions
    in which those weights typically lie, so it needs no stationary noise.
    """
    if interactions is None:
        raise UsageError("gppi needs a run's events. Use connectivity(image, estimator='gppi', conditions=...).")
    model = _model(interactions, sampling)
    # A region whose voxels cancel each other is zero, and gets no estimate.
    series = np.nan_to_num(normalised(region_means(regions) @ model.basis))
    terms = model.terms(series)
    inverse_products, weights = _inverse_products(terms), np.r_[interactions.weights, 0]

    typical_operator = model.operator(np.median(inverse_products @ weights, axis=0))
    covariance = _typical_covariance(model, series, sampling)
    rotation = np.linalg.eigh(typical_operator @ covariance @ typical_operator.T)[1]
    targets = series @ rotation

    def fit(seed: int) -> SeedFit:
        return _fit_seed(terms[seed] @ rotation, inverse_products[seed], weights, targets)

    fits = runtime.map(fit, range(len(series)))
    directed, variances, dof = np.array(fits).transpose(1, 0, 2)
    np.fill_diagonal(directed, np.nan)
    variance = _variance_of_mean(variances, series @ series.T, typical_operator, covariance) / sampling.free_share
    result = _with_inference(directed, variance, dof + dof.T)
    return result.with_notes({"DirectionsUsed": model.basis.shape[1], "Interactions": len(interactions.boxcars)})
