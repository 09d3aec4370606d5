"""A run's quality in numbers, and the rule that excludes it."""

from dataclasses import dataclass

import numpy as np

from bids_fc.quality.settings import Limits


@dataclass(frozen=True)
class Quality:
    """NaN stands for what is unknown.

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


def exclusion_reason(quality: Quality, limits: Limits) -> str:
    """Why the user's limits exclude a run, or an empty text. A measure that is unknown excludes nothing."""
    reasons = []
    if limits.max_mean_fd is not None and quality.mean_fd > limits.max_mean_fd:
        reasons.append(f"mean FD of {quality.mean_fd:.3g} mm is over --max-mean-fd {limits.max_mean_fd:g}")
    if limits.min_seconds is not None and quality.seconds < limits.min_seconds:
        reasons.append(f"{quality.seconds:g} seconds left are under --min-seconds {limits.min_seconds:g}")
    return "; ".join(reasons)
