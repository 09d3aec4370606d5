"""The difference between the estimates of a run's conditions."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from bids_fc.core.arrays import Array
from bids_fc.core.scales import Scale
from bids_fc.estimators.inference import Z_95
from bids_fc.estimators.result import Connectivity

# An estimate with one of these statuses could be anything, so its SE says nothing of a difference.
UNINFORMATIVE = ("boundary", "weak_signal")
# Two values that are closer on the working scale are moved this far apart, to find the slope between them.
LEAST_STEP = 1e-4


def _status(results: Sequence[Connectivity]) -> Array:
    """The first status that is not "ok". One of an edge without an estimate comes before any other."""
    statuses = np.array([result.status for result in results])
    severity = (statuses != "ok") * 1 + np.isin(statuses, UNINFORMATIVE) + 2 * np.isnan([r.estimate for r in results])
    return np.asarray(np.take_along_axis(statuses, severity.argmax(axis=0)[None], axis=0)[0])


def _working_variance(result: Connectivity, scale: Scale) -> Array:
    assert result.se is not None
    variance = scale.working_variance(result.estimate, result.se)
    if result.effective_dof is None:
        return variance
    # Where a few slow directions dominate, as in blocks of varying size, the SE is often too small for a test.
    fishers_variance = 1 / np.maximum(result.effective_dof - 1, 1)
    return np.asarray(np.maximum(variance, fishers_variance))


def _slope(working: Array, weights: Array, scale: Scale) -> Array:
    """The slope of the estimates' scale on the working scale, between the two sides of the difference."""
    added, subtracted = (np.average(working, axis=0, weights=np.maximum(sign * weights, 0)) for sign in (1, -1))
    step = np.where(np.abs(added - subtracted) < LEAST_STEP, LEAST_STEP, added - subtracted)
    return np.asarray((scale.from_working(subtracted + step) - scale.from_working(subtracted)) / step)


def difference(results: Sequence[Connectivity], weights: Array, overlap: Array, scale: Scale) -> Connectivity:
    """The weighted sum of the estimates. For two correlations, its test is that of their difference on Fisher's z.

    Parameters
    ----------
    weights : array of shape (conditions,)
        They add up to zero.
    overlap : array of shape (conditions, conditions)
        The correlation of the estimates' errors.
    """
    estimates, status = np.array([result.estimate for result in results]), _status(results)
    estimate = np.tensordot(weights, estimates, axes=1)
    np.fill_diagonal(estimate, np.nan)
    names, estimator = results[0].names, results[0].estimator
    if any(result.se is None for result in results):
        return Connectivity(estimate=estimate, status=status, names=names, estimator=estimator)

    working_sds = np.sqrt([_working_variance(result, scale) for result in results])
    weighted_sds = weights[:, None, None] * working_sds
    working_variance = np.einsum("aij,ab,bij->ij", weighted_sds, overlap, weighted_sds)
    se = _slope(scale.to_working(estimates), weights, scale) * np.sqrt(working_variance)
    se[np.isin(status, UNINFORMATIVE) | np.isnan(estimate) | (se == 0)] = np.nan
    return Connectivity(
        estimate=estimate,
        status=status,
        se=se,
        ci_lower=estimate - Z_95 * se,
        ci_upper=estimate + Z_95 * se,
        p=2 * special.ndtr(-np.abs(estimate / se)),
        names=names,
        estimator=estimator,
    )


def error_overlap(loadings: Sequence[Sequence[Array | None]]) -> Array:
    """The correlation of the conditions' errors, which comes from the volumes that their samples share.

    Each condition has, for each run, the ``loadings`` (frequencies × samples) of its samples, or None if it is not in
    that run. Two sums of products covary by the summed squares of their samples' covariances (Isserlis's theorem).
    """
    covariance = np.zeros((len(loadings), len(loadings)))
    for row, column in np.ndindex(covariance.shape):
        for first, second in zip(loadings[row], loadings[column]):
            covariance[row, column] += 0 if first is None or second is None else np.sum((first.T @ second) ** 2)
    sds = np.sqrt(np.diag(covariance))
    return np.asarray(covariance / np.outer(sds, sds))
