"""Each run's edges, moved towards the cohort's mean by as much as they are in doubt.

This follows Mejia et al. (2015, Improving reliability of subject-level resting-state fMRI parcellation with shrinkage
estimators), with the run's own SEs in place of a second scan.
"""

from dataclasses import dataclass

import numpy as np

from bids_fc.arrays import Array, mean_present
from bids_fc.errors import DataError
from bids_fc.estimators.result import from_pairs
from bids_fc.estimators.scales import CORRELATION
from bids_fc.group.matrix_stacks import edges_of_correlations, edges_of_stack
from bids_fc.group.spread import MAX_VARIANCE, Visits, edge_spread

MIN_SUBJECTS = 5
# Single SEs are noisy, so they are smoothed. But one that is this many times its smoothed variance is believed.
OUTLYING_VARIANCE = 4


@dataclass(frozen=True, eq=False)
class Shrunk:
    """``values`` is runs × edges. ``own_weight`` is the mean weight of each run's own edges against the cohort's."""

    values: Array
    own_weight: Array


def _steadied(variances: Array) -> Array:
    """Halfway to the mean over edges, since a few subjects say little about any one edge."""
    floored = np.maximum(variances, 0)
    overall = mean_present(floored)
    return np.where(np.isnan(floored), overall, (floored + overall) / 2)


def shrink_edges(values: Array, variances: Array, visits: Visits) -> Shrunk:
    """``values`` and their squared SEs are runs × edges, on the scale on which they are averaged."""
    spread = edge_spread(values, variances, visits)
    people, days = _steadied(spread.people), _steadied(spread.days)
    typical_error = np.where(spread.error > 0, spread.error, np.nan)
    shrunk, own_weight = np.empty_like(values), np.empty(len(values))
    for run, own in enumerate(values):
        own_error = np.minimum(variances[run], MAX_VARIANCE)
        smoothed = spread.error * np.nan_to_num(mean_present(own_error / typical_error), nan=1.0)
        total = people + days + np.fmax(smoothed, own_error / OUTLYING_VARIANCE)
        weights = np.divide(people, total, out=np.ones_like(total), where=total != 0)
        shrunk[run] = spread.mean + weights * (own - spread.mean)
        own_weight[run] = mean_present(weights[np.isfinite(own)])
    return Shrunk(values=shrunk, own_weight=own_weight)


def shrink(matrices: Array, se: Array) -> Array:
    """Move each correlation matrix towards the mean of all, by its own SEs.

    The result lies nearer to the person's true matrix, and is for looking at one person. Do not test groups on it:
    every matrix then holds a part of the others, and differences between groups shrink too.

    Parameters
    ----------
    matrices : array of shape (subjects, regions, regions)
        Correlations, one matrix for each of five or more people. NaN marks a missing edge, which stays missing.
    se : array of the same shape
        Their standard errors, in the unit of a correlation.

    Returns
    -------
    array of shape (subjects, regions, regions)
        Correlations, with the diagonal that ``matrices`` had.
    """
    edges, errors = edges_of_correlations(matrices), edges_of_stack(se, "se")
    matrices = np.asarray(matrices, dtype=float)
    if np.shape(se) != matrices.shape:
        raise DataError(f"se must have the shape of the matrices, {matrices.shape}, not {np.shape(se)}.")
    if len(edges) < MIN_SUBJECTS:
        raise DataError(f"Shrinkage needs {MIN_SUBJECTS} matrices or more to learn their spread, not {len(edges)}.")
    if (errors < 0).any() or np.isnan(errors).all():
        raise DataError("se must hold standard errors, which are numbers from zero upwards.")

    one_run_each = [[[row]] for row in range(len(edges))]
    found = shrink_edges(CORRELATION.to_working(edges), CORRELATION.working_variance(edges, errors), one_run_each)
    regions = matrices.shape[1]
    shrunk = np.array([from_pairs(row, regions) for row in CORRELATION.from_working(found.values)])
    return np.where(np.eye(regions, dtype=bool), matrices, shrunk)
