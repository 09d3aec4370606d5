"""The options of shrinkage towards the cohort's mean."""

from dataclasses import dataclass

from bids_fc.cohorts.options import AnalysisOptions
from bids_fc.options import STUDY


@dataclass(frozen=True)
class ShrinkageOptions(AnalysisOptions):
    shrink: bool = STUDY.switch("write each run's matrix shrunk towards the cohort's, for looking at one person")


OPTIONS = ShrinkageOptions
