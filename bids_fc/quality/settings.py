"""The limits that the user set on a run's quality."""

from dataclasses import dataclass

from bids_fc.options import GROUP, Number


@dataclass(frozen=True)
class Limits:
    """The limits past which a run is excluded, or None. The participant level's verdicts follow them too."""

    max_mean_fd: float | None = GROUP.value(
        Number(0, 1000),
        "exclude runs with more mean framewise displacement",
        metavar="MM",
        level="both",
        brief="exclude runs with more mean head motion",
    )
    min_seconds: float | None = GROUP.value(
        Number(0, 1e6), "exclude runs with less time left", metavar="SECONDS", level="both"
    )

    @property
    def in_words(self) -> str:
        """What an excluded run has, or nothing if there is no limit."""
        causes = {
            "a mean framewise displacement over {:g} mm": self.max_mean_fd,
            "less than {:g} s of data": self.min_seconds,
        }
        return " or ".join(cause.format(limit) for cause, limit in causes.items() if limit is not None)
