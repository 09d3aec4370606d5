"""The limits that the user set on a run's quality."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Limits:
    """``max_mean_fd`` is in mm. None is no limit."""

    max_mean_fd: float | None = None
    min_seconds: float | None = None
