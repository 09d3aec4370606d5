"""Each run's edges, moved towards the cohort's mean by as much as they are in doubt.

This follows Mejia et al. (2015, Improving reliability of subject-level resting-state fMRI parcellation with shrinkage
estimators), with the run's own SEs in place of a second scan.
"""

from dataclasses import dataclass

import numpy as np

from bids_fc.core.arrays import Array, mean_present
from bids_fc.group.spread import MAX_VARIANCE, Visits, edge_spread

MIN_SUBJECTS = 5  # With fewer, the cohort's mean and spread are too uncertain to shrink towards.
# Single SEs are noisy, so they are smoothed. But one that is this many times its smoothed variance is believed.
OUTLYING_VARIANCE = 4


@dataclass(frozen=True, eq=False)
class Shrunk:
    """The shrunk ``values`` (runs × edges), and each run's mean ``own_weight`` against the cohort's mean."""

    values: Array
    own_weight: Array


def _shrunk_to_mean(variances: Array) -> Array:
    """The ``variances`` moved halfway to their mean over edges, since a few subjects say little about one edge."""
    floored = np.maximum(variances, 0)
    overall = mean_present(floored)
    return np.where(np.isnan(floored), overall, (floored + overall) / 2)


def shrink_edges(values: Array, variances: Array, visits: Visits) -> Shrunk:
    """The runs' shrunk edges, from their ``values`` and squared SEs (runs × edges, on the working scale)."""
    spread = edge_spread(values, variances, visits)
    people, days = _shrunk_to_mean(spread.people), _shrunk_to_mean(spread.days)
    typical_error = np.where(spread.error > 0, spread.error, np.nan)
    shrunk, own_weight = np.empty_like(values), np.empty(len(values))
    for run, edges in enumerate(values):
        run_error = np.minimum(variances[run], MAX_VARIANCE)
        smoothed = spread.error * np.nan_to_num(mean_present(run_error / typical_error), nan=1.0)
        total = people + days + np.fmax(smoothed, run_error / OUTLYING_VARIANCE)
        weights = np.divide(people, total, out=np.ones_like(total), where=total != 0)
        shrunk[run] = spread.mean + weights * (edges - spread.mean)
        own_weight[run] = mean_present(weights[np.isfinite(edges)])
    return Shrunk(values=shrunk, own_weight=own_weight)
