"""The group's outputs as the page sees them: on disk."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from bids_fc.arrays import Array
from bids_fc.estimators.entry import Estimator
from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.estimators.scales import SCALES, Scale
from bids_fc.inputs.run_data import Nodes
from bids_fc.outputs.formats import read_matrix
from bids_fc.outputs.group_records import AnalysisRecord
from bids_fc.outputs.sets import OutputSet
from bids_fc.reports.page import Picture

if TYPE_CHECKING:
    from bids_fc.reports.brains import Projection


@dataclass(frozen=True, eq=False)
class SavedAnalysis:
    """One estimator on one cohort."""

    record: AnalysisRecord
    nodes: Nodes

    @property
    def outputs(self) -> OutputSet:
        return self.record.outputs

    @property
    def entry(self) -> Estimator:
        return ESTIMATORS[str(self.outputs.measure)]

    @property
    def scale(self) -> Scale:
        return SCALES.get(str(self.record.scale), self.entry.scale)

    def matrix(self, stat: str, **entities: str | None) -> Array:
        return read_matrix(self.outputs.adding(**entities).path("relmat.tsv", stat))[1]

    @cached_property
    def views(self) -> "list[Projection]":
        from bids_fc.reports.brains import projections

        return projections(self.outputs, self.nodes)

    def matrix_picture(self, matrix: Array, scale: Scale, caption: str, marks: Array | None = None) -> Picture:
        from bids_fc.reports.figures import matrix_figure

        return Picture(matrix_figure(matrix, self.nodes.names, self.nodes.networks, scale, marks), caption)

    def brain_picture(self, weights: Array, caption: str) -> Picture:
        """Of the edges whose ``weights`` are not NaN."""
        from bids_fc.reports.brains import network_figure

        image = network_figure(self.views, self.nodes, weights)
        return Picture(image, caption, "wide" if len(self.views) > 1 else "small")


@dataclass(frozen=True, eq=False)
class SavedCohort:
    """All estimators on the same runs. ``stem`` names the files that they share."""

    stem: OutputSet
    estimators: list[SavedAnalysis]

    @property
    def label(self) -> str:
        return self.stem.name.replace("_", " ")
