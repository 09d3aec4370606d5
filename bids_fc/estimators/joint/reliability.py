"""The weight of each band, and the share of each region's weighted mean that is signal.

A region's own voxels cannot tell its signal from a local field of long range. The other regions can, because only
the signal is shared with them.
"""

from dataclasses import dataclass

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.estimators.joint.stage1 import Directions
from bids_fc.signals.emptied import fullness

MIN_RELIABILITY = 0.1  # The correction then raises a correlation tenfold at most.
# Stage 2 divides by the share of error, so that may not be zero.
MAX_RELIABILITY = 0.999
RELIABILITY_FOLDS = 5  # Each fold costs an SVD, and fewer would train on less of the run.
# In units of a region's own sum of squares.
RIDGE_PENALTIES = np.geomspace(0.01, 100, 13)
MIN_SIGNAL_SHARE = 0.05  # It keeps a band's weight above zero where the error seems to be all of its power.
# Beyond this, most of a mean's error was not seen in any contrast, and follows only from the shape of the kernel.
MAX_EXTRAPOLATION = 3.0
# Between reliabilities that are this far apart, an edge of 0.6 could as well be one of 0.4.
MAX_RELIABILITY_RATIO = 1.5


@dataclass(frozen=True, eq=False)
class Reliability:
    """Three figures for each region's share of signal.

    Attributes
    ----------
    within_region : array of shape (regions,)
        What is left after stage 1's error. It is negative where that error exceeds the whole variance.
    predicted : array of shape (regions,)
        What the other regions predict. The signal cannot be less.
    ceiling : array of shape (regions,)
        What is left after the error that the smoothest contrasts show. The signal cannot be more.
    """

    within_region: Array
    predicted: Array
    ceiling: Array

    @property
    def value(self) -> Array:
        return _bounded(np.maximum(self.within_region, self.predicted))

    @property
    def _is_extrapolated(self) -> Array:
        """Whether ``within_region`` is not to be trusted, as in a region that is smaller than the smoothing."""
        return 1 - self.within_region > MAX_EXTRAPOLATION * np.maximum(1 - self.ceiling, 1 - MAX_RELIABILITY)

    @property
    def least(self) -> Array:
        return np.where(self._is_extrapolated, _bounded(self.predicted), self.value)

    @property
    def greatest(self) -> Array:
        return np.where(self._is_extrapolated, _bounded(np.maximum(self.ceiling, self.value)), self.value)

    @property
    def identified(self) -> Array:
        return self.greatest <= MAX_RELIABILITY_RATIO * self.least

    def of_first(self, count: int) -> "Reliability":
        return Reliability(
            within_region=self.within_region[:count], predicted=self.predicted[:count], ceiling=self.ceiling[:count]
        )


def _bounded(reliability: Array) -> Array:
    return np.clip(reliability, MIN_RELIABILITY, MAX_RELIABILITY)


def predicted_share(signals: Array) -> Array:
    """The share of each row of ``signals`` that ridge regression on the other rows predicts out of sample.

    With P the inverse of the penalised cross-products, row j's residual is (P y)_j / P_jj. So one decomposition of a
    fold serves every region and every penalty.
    """
    unit = signals / np.linalg.norm(signals, axis=1, keepdims=True)
    fold_of = np.arange(unit.shape[1]) % RELIABILITY_FOLDS
    unexplained = np.zeros((len(RIDGE_PENALTIES), len(unit)))
    for fold in range(RELIABILITY_FOLDS):
        held_out = unit[:, fold_of == fold]
        components, singular_values, _ = np.linalg.svd(unit[:, fold_of != fold], full_matrices=False)
        scores = components.T @ held_out
        for row, penalty in enumerate(RIDGE_PENALTIES):
            shrinkage = singular_values**2 / (singular_values**2 + penalty)
            leverage = components**2 @ shrinkage
            residuals = (held_out - (components * shrinkage) @ scores) / (1 - leverage[:, None])
            unexplained[row] += np.sum(residuals**2, axis=1)
    return 1 - unexplained[np.argmin(unexplained.sum(axis=1))]


def measure_reliability(signals: Array, errors: Array, seen_errors: Array, weights: Array) -> Reliability:
    """The reliability of ``signals`` under these ``weights``, from the two error variances of ``RegionSignal``.

    The three arrays are regions × directions.
    """
    total = signals**2 @ weights
    return Reliability(
        within_region=1 - errors @ weights / total,
        predicted=predicted_share(signals * np.sqrt(weights)),
        ceiling=1 - seen_errors @ weights / total,
    )


def direction_weights(signals: Array, errors: Array, directions: Directions, shares: Array) -> Array:
    """One weight for each direction, common to all regions: the signal's power over the square of the total.

    These are the weights of the score for ρ at ρ = 0. Being common, they leave a correlation matrix one. They would
    lift the weakest band to the level of the strongest, so they fall where the voxels' ``shares`` of the peak are weak.
    """
    unweighted = measure_reliability(signals, errors, errors, np.ones(signals.shape[1]))
    # Where the other regions show that stage 1 overstated an error, it is scaled down to agree with them.
    stated_error = np.maximum(1 - unweighted.within_region, 1 - MAX_RELIABILITY)
    corrected = errors * np.minimum((1 - unweighted.value) / stated_error, 1)[:, None]

    total_power = directions.band_means(np.mean(signals**2, axis=0))
    error_power = np.median(directions.band_means(corrected), axis=0)
    signal_power = np.maximum(total_power - error_power, MIN_SIGNAL_SHARE * total_power)
    strength = directions.band_means(fullness(shares))
    return (strength * signal_power / total_power**2)[directions.band_of]
