"""How well held-out scores tell two classes apart: the ROC curve, and the rates at one threshold."""

from dataclasses import dataclass

import numpy as np

from bids_fc.core.arrays import Array


@dataclass(frozen=True, eq=False)
class Classification:
    """The rates at a threshold of zero, and the corners of the ROC curve."""

    sensitivity: float
    specificity: float
    false_positive_rate: Array
    true_positive_rate: Array

    @property
    def balanced_accuracy(self) -> float:
        return (self.sensitivity + self.specificity) / 2


def _heights(false_rate: Array, true_rate: Array, places: Array) -> Array:
    """Where a curve arrives at each of the ``places`` and where it leaves, as places × 2. It may rise there."""
    arrival, departure = np.searchsorted(false_rate, places, "left"), np.searchsorted(false_rate, places, "right") - 1
    between_corners = np.interp(places, false_rate, true_rate)
    is_corner = arrival <= departure
    return np.where(is_corner, [true_rate[arrival], true_rate[departure]], between_corners).T


def assess_classes(is_positive: Array, scores: Array, folds: Array) -> Classification:
    """The rates over all repeats, and the vertical average of the folds' ROC curves (Fawcett 2006, section 8.1).

    Each fold counts with its pairs of two classes, so the area under the curve is the AUC that is reported.

    Parameters
    ----------
    is_positive : boolean array of shape (observations,)
    scores, folds : arrays of shape (repeats, observations)
        A score above zero speaks for the positive class.
    """
    from sklearn.metrics import roc_curve

    curves, weights = [], []
    for of_repeat, fold_of in zip(scores, folds):
        members = [fold_of == fold for fold in np.unique(fold_of)]
        pairs = np.array([is_positive[rows].sum() * (~is_positive[rows]).sum() for rows in members])
        curves += [roc_curve(is_positive[rows], of_repeat[rows])[:2] for rows, count in zip(members, pairs) if count]
        weights += list(pairs[pairs > 0] / max(pairs.sum(), 1))
    places = np.unique(np.concatenate([false_rate for false_rate, _ in curves]))
    heights = np.average([_heights(x, y, places) for x, y in curves], axis=0, weights=weights)
    return Classification(
        sensitivity=float(np.mean(scores[:, is_positive] > 0)),
        specificity=float(np.mean(scores[:, ~is_positive] <= 0)),
        false_positive_rate=np.repeat(places, 2),
        true_positive_rate=heights.ravel(),
    )
