"""The traces of a regression: directions in time in which every series is nearly zero."""

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.signals.emptied import EMPTY_SHARE, ROUNDING, WEAK_SHARE
from bids_fc.signals.sampling import complement

# Rows are split into folds, of which a few are held out in turn. Each of those costs an eigendecomposition.
SPAN_FOLDS = 10
HELD_OUT_FOLDS = 3
# Taking out a linear and a quadratic trend costs the tests nothing that could be measured.
TRENDS = 2
# A design fits the series if it explains less than this share of what as many random columns would.
MAX_EXPLAINED_BY_DESIGN = 0.1


def was_regressed_out(design: Array, rows: Array) -> bool:
    """Whether the ``design`` was really removed from the ``rows``."""
    regressors = complement(complement(design - design.mean(axis=0)))
    centred = rows - rows.mean(axis=1, keepdims=True)
    explained = np.sum((centred @ regressors) ** 2, axis=1) / np.sum(centred**2, axis=1)
    return bool(np.median(explained) < MAX_EXPLAINED_BY_DESIGN * regressors.shape[1] / len(design))


def _too_few_rows_to_show_rank(coefficients: Array) -> bool:
    """Whether the rows are too few to show what is empty, since each lies well outside the span of the others."""
    rows, directions = coefficients.shape
    if rows >= directions:
        return False
    eigenvalues, vectors = np.linalg.eigh(coefficients @ coefficients.T)
    squared_distances = 1 / (vectors**2 @ (1 / np.maximum(eigenvalues, ROUNDING)))
    return bool(np.median(squared_distances) > WEAK_SHARE * (directions - rows + 1))


def empty_combinations(coefficients: Array, fold_of: Array, floor: float = 0.0) -> Array:
    """The combinations of the columns of ``coefficients`` that are nearly zero in every row, as orthonormal columns.

    Few rows leave combinations empty by chance. So one counts only if rows that had no part in finding it agree.
    ``floor`` is the share of variance that even an empty one has, from the rounding of the values.
    """
    if _too_few_rows_to_show_rank(coefficients):
        return np.empty((coefficients.shape[1], 0))
    empty_share = EMPTY_SHARE + floor
    products = coefficients.T @ coefficients
    variances = np.linalg.eigvalsh(products) / len(coefficients)
    # A few spikes can hold nearly all the variance, so the upper quartile stands for a filled direction.
    usual = min(np.quantile(variances, 0.75), 1)
    folds = np.unique(fold_of)
    if variances[0] >= empty_share * usual or len(folds) < 2:
        return np.empty((len(products), 0))
    candidates = int(np.sum(variances < (WEAK_SHARE + floor) * usual))
    scores = []
    for fold in folds[:HELD_OUT_FOLDS]:
        held_out = coefficients[fold_of == fold]
        weakest = np.linalg.eigh(products - held_out.T @ held_out)[1][:, :candidates]
        scores.append(held_out @ weakest)
    shares = np.r_[np.mean(np.vstack(scores) ** 2, axis=0) / usual, np.inf]
    # Where cleaning has clearly emptied some combinations, it has also nearly emptied others.
    is_cleaned = np.argmin(shares < empty_share) > TRENDS
    count = int(np.argmin(shares < (WEAK_SHARE + floor if is_cleaned else empty_share)))
    return np.linalg.eigh(products)[1][:, :count]
