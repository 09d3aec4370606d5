"""The option of the model of seed maps."""

from dataclasses import dataclass

from bids_fc.cohorts.options import AnalysisOptions
from bids_fc.options import MAPS, Number


@dataclass(frozen=True)
class MapOptions(AnalysisOptions):
    map_threshold: float = MAPS.value(
        Number(0, 0.05, above=True),
        "the cluster-forming p for a voxel or vertex in the group's model",
        default=0.001,
        metavar="P",
        level="group",
    )


OPTIONS = MapOptions
