"""A run's quality in numbers, the user's limits that exclude it, and advice that excludes nothing."""

from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from bids_fc.core.arrays import Array, mean_present
from bids_fc.quality.settings import Limits

# The strict and the lenient criterion of Parkes, Fulcher, Yücel and Fornito (2018), and their four minutes.
DOUBTFUL_FD, BAD_FD = 0.25, 0.55
DOUBTFUL_SECONDS, BAD_SECONDS = 240, 120
DOUBTFUL_SHARE, BAD_SHARE = 0.05, 0.5  # Of regions or edges. A few losses are usual, and half spoil a run.
# Below this, most of a typical region's mean is not signal.
DOUBTFUL_RELIABILITY = 0.5


@dataclass(frozen=True)
class Quality:
    """A run's quality measures. NaN stands for what is unknown.

    Attributes
    ----------
    mean_fd : float
        The mean framewise displacement over all volumes, in mm.
    censored : float
        The number of volumes that were censored or dropped at the start.
    seconds : float
        The time that is left.
    dof : float
        The degrees of freedom that cleaning and any earlier filter have left.
    coverage : float
        The mean over regions of the share that has usable voxels.
    """

    mean_fd: float = np.nan
    censored: float = np.nan
    seconds: float = np.nan
    dof: float = np.nan
    coverage: float = np.nan


def mean_coverage(shares: Array) -> Array:
    """The mean along the first axis. Region series may show only where coverage is zero, which gives no mean."""
    shows_only_zeros = np.isnan(shares).any(axis=0) & ~(shares > 0).any(axis=0)
    return np.where(shows_only_zeros, np.nan, mean_present(shares))


def exclusion_reason(quality: Quality, limits: Limits) -> str:
    """Why the user's limits exclude a run, or an empty text. A measure that is unknown excludes nothing."""
    reasons = []
    if limits.max_mean_fd is not None and quality.mean_fd > limits.max_mean_fd:
        reasons.append(f"mean FD of {quality.mean_fd:.3g} mm is over --max-mean-fd {limits.max_mean_fd:g}")
    if limits.min_seconds is not None and quality.seconds < limits.min_seconds:
        reasons.append(f"{quality.seconds:g} seconds left are under --min-seconds {limits.min_seconds:g}")
    return "; ".join(reasons)


class Advice(IntEnum):
    KEEP = 0
    CHECK = 1
    DROP = 2


@dataclass(frozen=True)
class Reason:
    advice: Advice
    text: str


@dataclass(frozen=True)
class Verdict:
    reasons: tuple[Reason, ...]

    @property
    def advice(self) -> Advice:
        return max((reason.advice for reason in self.reasons), default=Advice.KEEP)


def _graded(value: float, doubtful: float, bad: float) -> Advice:
    """The advice on a ``value`` that is the worse the higher it is."""
    return Advice.DROP if value > bad else Advice.CHECK if value > doubtful else Advice.KEEP


def _motion(mean_fd: float) -> Reason:
    if np.isnan(mean_fd):
        return Reason(Advice.CHECK, "Motion is unknown, because the run has no framewise displacement.")
    advice = _graded(mean_fd, DOUBTFUL_FD, BAD_FD)
    limit = ("within", "over", "over")[advice], (DOUBTFUL_FD, DOUBTFUL_FD, BAD_FD)[advice]
    return Reason(advice, f"The mean framewise displacement is {mean_fd:.2f} mm, {limit[0]} the usual {limit[1]} mm.")


def _time_left(quality: Quality) -> Reason:
    advice = _graded(-quality.seconds, -DOUBTFUL_SECONDS, -BAD_SECONDS)
    short = ", which is under the usual four minutes" if advice else ""
    return Reason(advice, f"{quality.seconds:.0f} s are left{short}, with {quality.dof:.0f} degrees of freedom.")


def judge_run(
    quality: Quality,
    limits: Limits,
    has_data: Array,
    reliability: float,
    failed_shares: Mapping[str, float],
) -> Verdict:
    """The advice on one run.

    Parameters
    ----------
    has_data : boolean array of shape (regions,)
    reliability : float
        The median over regions, or NaN.
    failed_shares : mapping
        For each estimator, leading one first, the share of its edges between regions with data that are not "ok".
    """
    lost = int(np.sum(~has_data))
    reasons = [
        _motion(quality.mean_fd),
        _time_left(quality),
        Reason(
            _graded(lost / len(has_data), DOUBTFUL_SHARE, BAD_SHARE),
            f"{len(has_data) - lost} of {len(has_data)} regions have data.",
        ),
    ]
    if np.isfinite(reliability):
        advice = Advice.CHECK if reliability < DOUBTFUL_RELIABILITY else Advice.KEEP
        reasons.append(Reason(advice, f"The median reliability of the regions is {reliability:.2f}."))
    for position, (name, share) in enumerate(failed_shares.items()):
        # The run can still serve the leading estimator if another one fails on it.
        advice = min(_graded(share, DOUBTFUL_SHARE, BAD_SHARE), Advice.CHECK if position else Advice.DROP)
        if share:
            reasons.append(Reason(advice, f"{share:.1%} of the edges of {name} failed or are flagged."))
    if excluded := exclusion_reason(quality, limits):
        reasons.append(Reason(Advice.DROP, f"The group level will exclude it: {excluded}."))
    return Verdict(tuple(sorted(reasons, key=lambda reason: -reason.advice)))
