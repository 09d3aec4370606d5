"""Agreement between two occasions, and between estimators (Achard et al. 2023, section 4)."""

import numpy as np
from scipy import stats

from bids_fc.arrays import Array
from bids_fc.group.summaries import VALUES_AT_ONCE, mean_present
from bids_fc.networks.thresholds import DEFAULT_DENSITY, strength_order

MIN_PAIRS = 3


def _paired(occasions: tuple[Array, ...]) -> tuple[Array, Array]:
    """The occasions with NaN wherever any is missing, and the number of complete cases (NaN if too few)."""
    values = np.array(occasions, dtype=float)
    complete = np.isfinite(values).all(axis=0)
    count = complete.sum(axis=0)
    return np.where(complete, values, np.nan), np.where(count >= MIN_PAIRS, count, np.nan)


def icc(*occasions: Array) -> Array:
    """ICC(2,1) of Shrout and Fleiss, absolute agreement, for each column of subjects × edges."""
    (values, n), k = _paired(occasions), len(occasions)
    values = values - mean_present(values.mean(axis=0))
    subjects = k * np.nansum(values.mean(axis=0) ** 2, axis=0)
    times = n * np.sum(mean_present(values, axis=1) ** 2, axis=0)
    error = (np.nansum(values**2, axis=(0, 1)) - subjects - times) / ((n - 1) * (k - 1))
    subjects, times = subjects / (n - 1), times / (k - 1)
    with np.errstate(invalid="ignore", divide="ignore"):
        return (subjects - error) / (subjects + (k - 1) * error + k * (times - error) / n)


def concordance(first: Array, second: Array) -> Array:
    """Lin's concordance correlation coefficient, along the first axis."""
    (x, y), n = _paired((first, second))
    shift = mean_present(x) - mean_present(y)
    x, y = x - mean_present(x), y - mean_present(y)
    with np.errstate(invalid="ignore", divide="ignore"):
        return 2 * np.nansum(x * y, axis=0) / (np.nansum(x**2 + y**2, axis=0) + n * shift**2)


def fingerprint_distances(first: Array, second: Array) -> Array:
    """One minus the correlation of each row of ``first`` with each of ``second``, over the edges that both have."""
    sums = np.zeros((6, len(first), len(second)))
    width = max(VALUES_AT_ONCE // len(first), 1)
    for start in range(0, first.shape[1], width):
        x, y = (table[:, start : start + width].astype(float) for table in (first, second))
        in_x, in_y, x, y = np.isfinite(x) * 1.0, np.isfinite(y) * 1.0, np.nan_to_num(x), np.nan_to_num(y)
        for total, left, right in zip(sums, (in_x, x, in_x, x**2, in_x, x), (in_y, in_y, y, in_y, y**2, y)):
            total += left @ right.T
    n, sum_x, sum_y, xx, yy, xy = sums
    with np.errstate(invalid="ignore", divide="ignore"):
        r = (n * xy - sum_x * sum_y) / np.sqrt((n * xx - sum_x**2) * (n * yy - sum_y**2))
    return np.where(n >= MIN_PAIRS, 1 - r, np.nan)


def fingerprints(first: Array, second: Array) -> dict[str, Array]:
    """For each subject: the distance to their own second occasion, the mean and the least distance to the other
    subjects' first, and whether their own is nearer than all of those."""
    within = 1 - np.array([pearson(*pair) for pair in zip(first, second)])
    between = fingerprint_distances(first, first)
    np.fill_diagonal(between, np.nan)
    nearest = np.fmin.reduce(between, axis=1)
    identified = np.where(np.isfinite(within + nearest), within < nearest, np.nan)
    return {"within": within, "between": mean_present(between), "nearest": nearest, "identified": identified}


def pearson(x: Array, y: Array) -> float:
    (x, y), n = _paired((x, y))
    x, y = x - mean_present(x), y - mean_present(y)
    scale = np.sqrt(np.nansum(x**2) * np.nansum(y**2))
    return float(np.nansum(x * y) / scale) if scale > 0 and np.isfinite(n) else float("nan")


def size_dependence(matrix: Array, sizes: Array) -> float:
    """Spearman's correlation of a region's size with the mean of its edges."""
    means = mean_present(np.where(np.eye(len(matrix), dtype=bool), np.nan, matrix))
    known = np.isfinite(means + sizes)
    return pearson(stats.rankdata(means[known]), stats.rankdata(sizes[known]))


def strongest_edges(values: Array, lower_is_stronger: bool) -> set[int]:
    order = strength_order(values, lower_is_stronger)
    return set(order[: round(DEFAULT_DENSITY * len(order))].tolist())


def wasserstein(first: Array, second: Array) -> float:
    first, second = first[np.isfinite(first)], second[np.isfinite(second)]
    return float(stats.wasserstein_distance(first, second)) if len(first) and len(second) else float("nan")
