"""The limits that the user set on a run's quality."""

from dataclasses import dataclass

from bids_fc.options import GROUP, Number


@dataclass(frozen=True)
class Limits:
    """None is no limit. The participant level's verdicts follow them too."""

    max_mean_fd: float | None = GROUP.value(
        Number(0, 1000), "exclude runs with more mean framewise displacement", metavar="MM", level="both"
    )
    min_seconds: float | None = GROUP.value(
        Number(0, 1e6), "exclude runs with less time left", metavar="SECONDS", level="both"
    )
