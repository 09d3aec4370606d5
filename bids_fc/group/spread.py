"""How much of each edge's spread lies between people, between days, and in the error of one run.

From that follow how far to shrink a run's edges, and what longer runs and more subjects would give.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from bids_fc.core.arrays import Array, indices_by_group, mean_present
from bids_fc.group.summaries import average_rows, by_edge_chunks

# For each subject, the rows of the runs of each session.
Visits = Sequence[Sequence[Sequence[int]]]
# On Fisher's z, an estimate with this variance says nothing. A larger one would only distort the mean of the others.
MAX_VARIANCE = 1.0
MIN_REPEATED_SUBJECTS = 3  # With fewer, the variance between days is mostly chance.

MIN_SUBJECTS = 5  # With fewer, the cohort's mean and spread are too uncertain to shrink towards.
# Single SEs are noisy, so they are smoothed. But one that is this many times its smoothed variance is believed.
OUTLYING_VARIANCE = 4

MIN_SUBJECTS_FOR_POWER = 10  # With fewer, an edge's variance is too uncertain to forecast from.
POWER = 0.8  # The conventional target.


@dataclass(frozen=True, eq=False)
class Spread:
    """For each edge, the mean of ``count`` subjects and three variances, of which the first two may be negative.

    Without repeated sessions, ``days`` is zero, and what changes between days is part of ``people``.
    """

    count: Array
    mean: Array
    people: Array
    days: Array
    error: Array

    @property
    def is_between_days(self) -> bool:
        return bool(np.nan_to_num(self.days).any())


def has_repeated_sessions(visits: Visits) -> bool:
    return sum(len(sessions) > 1 for sessions in visits) >= MIN_REPEATED_SUBJECTS


def _averaged(values: Array, errors: Array, groups: Sequence[Sequence[int]]) -> tuple[Array, Array, Array]:
    """Each group's mean, its error variance, and how many values it has."""
    if len(groups) == len(values):
        order = [rows[0] for rows in groups]
        return values[order], errors[order], np.where(np.isfinite(values[order]), 1.0, np.nan)
    counts = np.array([np.isfinite(values[list(rows)]).sum(axis=0) for rows in groups])
    counts = np.where(counts > 0, counts, np.nan)
    return average_rows(values, groups), average_rows(errors, groups) / counts, counts


def edge_spread(values: Array, variances: Array, visits: Visits) -> Spread:
    """Each edge's variance components by moments, from the runs' ``values`` and squared SEs (both runs × edges)."""
    sessions = [rows for subject in visits for rows in subject]
    subject_of_session = np.repeat(np.arange(len(visits)), [len(subject) for subject in visits])
    sessions_of_subject = [list(indices) for indices in indices_by_group(subject_of_session, len(visits))]

    def of_chunk(chunk: Array, errors: Array) -> Spread:
        chunk, errors = chunk.astype(float), np.minimum(errors.astype(float), MAX_VARIANCE)
        errors = np.where(np.isfinite(chunk), np.where(np.isnan(errors), mean_present(errors), errors), np.nan)
        by_session, session_errors, _ = _averaged(chunk, errors, sessions)
        by_subject, subject_errors, repeats = _averaged(by_session, session_errors, sessions_of_subject)
        days = np.zeros(chunk.shape[1])
        if has_repeated_sessions(visits):
            squares = np.nansum((by_session - by_subject[subject_of_session]) ** 2, axis=0)
            from_error = np.nansum(subject_errors * repeats * (repeats - 1), axis=0)
            dof = np.nansum(repeats - 1, axis=0)
            days = (squares - from_error) / np.where(dof > 0, dof, np.inf)

        count, mean = np.isfinite(by_subject).sum(axis=0), mean_present(by_subject)
        observed = np.nansum((by_subject - mean) ** 2, axis=0) / np.where(count > 1, count - 1, np.nan)
        people = observed - mean_present(subject_errors + days / repeats)
        return Spread(count=count, mean=mean, people=people, days=days, error=mean_present(errors))

    return by_edge_chunks(of_chunk, values, variances)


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


def _believed_share(spread: Spread) -> float:
    """The share of the squared SEs that can be error, since that is no more than the variance between sessions."""
    if not spread.is_between_days:
        return 1.0
    return float(np.clip(1 + mean_present(spread.days) / mean_present(spread.error), 0, 1))


def shrink_edges(values: Array, variances: Array, visits: Visits) -> Shrunk:
    """The runs' shrunk edges, from their ``values`` and squared SEs (runs × edges, on the working scale).

    Each edge moves towards the cohort's mean by as much as it is in doubt. This follows Mejia et al. (2015, Improving
    reliability of subject-level resting-state fMRI parcellation with shrinkage estimators), with the run's own SEs in
    place of a second scan.
    """
    spread = edge_spread(values, variances, visits)
    believed = _believed_share(spread)
    spread = replace(spread, error=believed * spread.error, days=spread.days + (1 - believed) * spread.error)
    people, days = _shrunk_to_mean(spread.people), _shrunk_to_mean(spread.days)
    typical_error = np.where(spread.error > 0, spread.error, np.nan)
    shrunk, own_weight = np.empty_like(values), np.empty(len(values))
    for run, edges in enumerate(values):
        run_error = believed * np.minimum(variances[run], MAX_VARIANCE)
        smoothed = spread.error * np.nan_to_num(mean_present(run_error / typical_error), nan=1.0)
        total = people + days + np.fmax(smoothed, run_error / OUTLYING_VARIANCE)
        weights = np.divide(people, total, out=np.ones_like(total), where=total != 0)
        shrunk[run] = spread.mean + weights * (edges - spread.mean)
        own_weight[run] = mean_present(weights[np.isfinite(edges)])
    return Shrunk(values=shrunk, own_weight=own_weight)


@dataclass(frozen=True)
class VarianceShares:
    """The mean over ``edges`` of the shares of one run's variance that are error, and change between days."""

    error: float
    days: float
    edges: int

    def reliability(self, lengthening: float = 1) -> float:
        """The ICC of runs that are so many times as long. Only the error falls (Spearman 1910, Brown 1910)."""
        people = max(1 - self.error - self.days, 0)
        return people / (people + self.days + self.error / lengthening)


def variance_shares(spread: Spread) -> VarianceShares | None:
    """The shares of error and of days in one run's variance, or None if no edge has enough subjects.

    With repeated sessions, the two together are what those show. SEs then only divide that share, because they may be
    too large: an estimator that fits all edges together is more precise than each edge's own SE says.
    """
    total = spread.people + spread.days + spread.error
    known = (spread.count >= MIN_SUBJECTS_FOR_POWER) & (total > 0)
    if not known.any():
        return None
    # The mean of one over a sample variance is too large by (n − 1) / (n − 3).
    inverse = (spread.count[known] - 3) / (spread.count[known] - 1) / total[known]
    error = float(mean_present(spread.error[known] * inverse))
    of_sessions = float(mean_present((spread.error + spread.days)[known] / total[known]))
    within = of_sessions if spread.is_between_days else error
    return VarianceShares(error=min(error, within), days=max(within - error, 0), edges=int(known.sum()))


def subjects_needed(effect: float, reliability: float, alpha: float) -> float:
    """The subjects that two equal groups need in all, for a two-sided t test with 80% power (Guenther 1981).

    The ``effect`` is in SDs of the true differences between people, so noise shrinks it by the root of the reliability.
    """
    if reliability <= 0:
        return np.nan
    threshold = special.ndtri(1 - alpha / 2)
    in_each_group = 2 * (threshold + special.ndtri(POWER)) ** 2 / (effect**2 * reliability) + threshold**2 / 4
    return float(2 * np.ceil(in_each_group))
