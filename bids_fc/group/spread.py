"""How much of each edge's spread lies between people, between days, and in the error of one run."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_fc.core.arrays import Array, indices_by_group, mean_present
from bids_fc.group.summaries import average_rows, by_edge_chunks

# For each subject, the rows of the runs of each session.
Visits = Sequence[Sequence[Sequence[int]]]
# On Fisher's z, an estimate with this variance says nothing. A larger one would only distort the mean of the others.
MAX_VARIANCE = 1.0
MIN_REPEATED_SUBJECTS = 3  # With fewer, the variance between days is mostly chance.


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
