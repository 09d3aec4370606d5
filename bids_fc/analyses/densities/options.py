"""The options of graph measures at common densities."""

from dataclasses import dataclass

from bids_fc.cohorts.options import AnalysisOptions
from bids_fc.options import STUDY, Number


@dataclass(frozen=True)
class DensityOptions(AnalysisOptions):
    densities: tuple[float, ...] = STUDY.values(
        "SHARE", "measure and test graphs at these densities, such as 0.05 0.1 0.2", Number(0, 1, above=True)
    )

    @property
    def rising(self) -> tuple[float, ...]:
        return tuple(sorted(self.densities))


OPTIONS = DensityOptions
