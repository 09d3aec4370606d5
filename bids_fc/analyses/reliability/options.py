"""The options of reliability between sessions or runs."""

from dataclasses import dataclass

from bids_fc.cohorts.options import AnalysisOptions, GroupOptions
from bids_fc.errors import UsageError
from bids_fc.options import STUDY, label


@dataclass(frozen=True)
class ReliabilityOptions(AnalysisOptions):
    retest: tuple[str, ...] = STUDY.values(
        "SESSION", "the two sessions between which reliability is measured (default: the first two)", label("ses")
    )

    def check(self, options: GroupOptions) -> None:
        if len(self.retest) not in (0, 2):
            raise UsageError("--retest takes two different sessions.")


OPTIONS = ReliabilityOptions
