"""Stage 2 of the joint fit: the correlation of all regions' signals at once, with its SEs and intervals."""

import numpy as np
from scipy import optimize

from bids_fc.core.arrays import Array
from bids_fc.estimators.inference import BOUNDARY, WEAK_SE, fisher_interval
from bids_fc.estimators.joint.reliability import MIN_RELIABILITY, Reliability
from bids_fc.estimators.result import STATUS_DTYPE, Connectivity

# No limit of an interval lies further from its estimate. This is twice the usual distance, so it binds only near ±1.
MAX_INTERVAL_SES = 4.0
# In units of the error variance. It keeps the matrix positive definite, and so every edge off ±1.
MIN_EIGENVALUE = 0.02


def signal_correlation(observed: Array, reliability: Array) -> Array:
    """The correlation matrix Σ under which signal plus independent error best explains the ``observed`` one.

    Scaled so that the errors have unit variance, the likelihood is greatest at the observed eigenvectors with one
    taken off each eigenvalue, and none left negative. Raising the small eigenvalues adds variance, which would pull
    every edge towards zero. So a little more than one is taken off, and the total stays right.

    Parameters
    ----------
    observed : array of shape (regions, regions)
        The correlation of the regions' weighted means.
    reliability : array of shape (regions,)
        The share of signal in each, above zero and below one.
    """
    error_sd = np.sqrt(1 - reliability)
    eigenvalues, eigenvectors = np.linalg.eigh(observed / np.outer(error_sd, error_sd))
    total_signal = np.sum(eigenvalues - 1)

    def reduced(amount: float) -> Array:
        return np.maximum(eigenvalues - amount, MIN_EIGENVALUE)

    amount = 1.0
    if eigenvalues.min() - 1 < MIN_EIGENVALUE:
        amount = optimize.brentq(lambda x: reduced(x).sum() - total_signal, 0.5, eigenvalues.max(), xtol=1e-13)
    covariance = (eigenvectors * reduced(amount)) @ eigenvectors.T
    sd = np.sqrt(np.diag(covariance))
    return covariance / np.outer(sd, sd)


def _either(of_regions: Array) -> Array:
    return of_regions[:, None] | of_regions


def _rescaling(reliability: Reliability, other: Array) -> Array:
    """The factor by which each edge would change if the regions had the ``other`` reliabilities."""
    return np.sqrt(np.outer(reliability.value / other, reliability.value / other))


def _status(estimate: Array, sampling_se: Array, reliability: Reliability) -> Array:
    status = np.full(estimate.shape, "ok", dtype=STATUS_DTYPE)
    status[np.abs(estimate) >= BOUNDARY] = "boundary"
    status[(sampling_se > WEAK_SE) | _either(reliability.value <= MIN_RELIABILITY)] = "weak_signal"
    status[_either(~reliability.identified)] = "unidentified"
    np.fill_diagonal(status, "ok")
    return status


def edge_inference(estimate: Array, sampling_se: Array, reliability: Reliability) -> Connectivity:
    """The edges with their SE, status and 95% interval, which spans those of the least and the greatest reliabilities.

    Parameters
    ----------
    estimate, sampling_se : arrays of shape (regions, regions)
        The SE is the one that would hold if the reliabilities were known.
    """
    factors = np.array([_rescaling(reliability, reliability.greatest), _rescaling(reliability, reliability.least)])
    extremes = np.clip(estimate * factors, -1, 1)
    lower, upper = fisher_interval(extremes, sampling_se * factors)
    # A corrected correlation keeps its SE near ±1, where Fisher's z would blow that up to the whole range.
    reach = MAX_INTERVAL_SES * sampling_se * factors
    lower, upper = np.maximum(lower, extremes - reach), np.minimum(upper, extremes + reach)

    # This is the mean square error if the truth is equally likely to lie anywhere between the two extremes.
    reliability_variance = np.ptp(extremes, axis=0) ** 2 / 12 + (extremes.mean(axis=0) - estimate) ** 2
    status = _status(estimate, sampling_se, reliability)
    uninformative = np.isin(status, ["boundary", "weak_signal"])
    return Connectivity(
        estimate=estimate,
        se=np.sqrt(sampling_se**2 + reliability_variance),
        ci_lower=np.where(uninformative, -1.0, lower.min(axis=0)),
        ci_upper=np.where(uninformative, 1.0, upper.max(axis=0)),
        status=status,
    )
