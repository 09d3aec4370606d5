"""The options of the distances between runs."""

from dataclasses import dataclass

from bids_fc.cohorts.options import AnalysisOptions
from bids_fc.options import GROUP, label


@dataclass(frozen=True)
class DistanceOptions(AnalysisOptions):
    reference_subject: str | None = GROUP.value(
        label("sub"),
        "the subject from whose edges each run's Wasserstein distance is taken (default: the mean)",
        metavar="LABEL",
    )


OPTIONS = DistanceOptions
