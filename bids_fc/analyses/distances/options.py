"""The options of the distances between runs."""

from dataclasses import dataclass

from bids_fc.cohorts.options import AnalysisOptions
from bids_fc.options import GROUP, label


@dataclass(frozen=True)
class DistanceOptions(AnalysisOptions):
    reference_subject: str | None = GROUP.value(
        label("sub"), "measure each run's distance to this one (default: the mean)", metavar="LABEL"
    )


OPTIONS = DistanceOptions
