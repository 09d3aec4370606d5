"""Each edge's SE, interval and status, with the doubt about its two regions' reliabilities."""

from dataclasses import dataclass

import numpy as np

from bids_fc.arrays import Array
from bids_fc.estimators.inference import BOUNDARY, WEAK_SE, fisher_interval
from bids_fc.estimators.joint.reliability import MIN_RELIABILITY, Reliability
from bids_fc.estimators.result import STATUS_DTYPE

# In SEs.
MAX_REACH = 4.0


@dataclass(frozen=True, eq=False)
class EdgeInference:
    """All have the shape (regions, regions)."""

    se: Array
    lower: Array
    upper: Array
    status: Array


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


def edge_inference(estimate: Array, sampling_se: Array, reliability: Reliability) -> EdgeInference:
    """The interval spans those that the least and the greatest reliabilities would give.

    Parameters
    ----------
    estimate, sampling_se : arrays of shape (regions, regions)
        The SE is the one that would hold if the reliabilities were known.
    """
    factors = np.array([_rescaling(reliability, reliability.greatest), _rescaling(reliability, reliability.least)])
    extremes = np.clip(estimate * factors, -1, 1)
    lower, upper = fisher_interval(extremes, sampling_se * factors)
    # A corrected correlation keeps its SE near ±1, where Fisher's z would blow that up to the whole range.
    reach = MAX_REACH * sampling_se * factors
    lower, upper = np.maximum(lower, extremes - reach), np.minimum(upper, extremes + reach)

    # This is the mean square error if the truth is equally likely to lie anywhere between the two extremes.
    doubt = np.ptp(extremes, axis=0) ** 2 / 12 + (extremes.mean(axis=0) - estimate) ** 2
    status = _status(estimate, sampling_se, reliability)
    says_nothing = np.isin(status, ["boundary", "weak_signal"])
    return EdgeInference(
        se=np.sqrt(sampling_se**2 + doubt),
        lower=np.where(says_nothing, -1.0, lower.min(axis=0)),
        upper=np.where(says_nothing, 1.0, upper.max(axis=0)),
        status=status,
    )
