"""The group's outputs as the page sees them: on disk."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.core.edges import Nodes
from bids_fc.core.scales import SCALES, Scale
from bids_fc.estimators.entry import Estimator
from bids_fc.outputs.cohort import in_order
from bids_fc.outputs.formats import read_matrix
from bids_fc.outputs.group_tables import AnalysisRecord
from bids_fc.outputs.sets import OutputSet
from bids_fc.reports.page import Picture

if TYPE_CHECKING:
    from bids_fc.drawing.brains import Projection
    from bids_fc.drawing.canvas import ColourBar, Drawing


@dataclass(frozen=True, eq=False)
class SavedAnalysis:
    """One estimator on one cohort. ``label`` is that of the result which is being shown."""

    record: AnalysisRecord
    nodes: Nodes
    label: str | None = None

    @property
    def outputs(self) -> OutputSet:
        return self.record.outputs

    @property
    def entry(self) -> Estimator:
        return self.outputs.estimator

    @property
    def scale(self) -> Scale:
        return SCALES.get(str(self.record.scale), self.entry.scale)

    def matrix(self, stat: str, **entities: str | None) -> Array:
        """A matrix on the cohort's regions. A result of an earlier command may have had more or fewer."""
        names, values = read_matrix(self.outputs.adding(**entities).path("relmat.tsv", stat))
        if len(names) == len(self.nodes):
            return values
        return in_order(in_order(values, names, self.nodes.names).T, names, self.nodes.names)

    @property
    def has_positions(self) -> bool:
        return bool(np.isfinite(self.nodes.centres).all(axis=1).sum() > 1)

    @cached_property
    def views(self) -> "list[Projection]":
        from bids_fc.drawing.brains import projections

        return projections(self.outputs.entities.get("space", ""), self.nodes)

    def picture(
        self, name: str, image: "Drawing", caption: str, size: str = "small", **entities: str | None
    ) -> Picture:
        """``name`` ends the name of its file. The caption gets what a reader of the figure alone would lack."""
        whose = f"The estimator is the {self.entry.title} ({self.entry.name})."
        return Picture(image, f"{caption}. {whose}", size, self.outputs.adding(**entities).figures.path(f"{name}.svg"))

    def matrix_drawing(self, matrix: Array, bar: "ColourBar", marks: Array | None = None, note: str = "") -> "Drawing":
        from bids_fc.drawing.matrices import matrix_figure

        return matrix_figure(matrix, self.nodes.names, self.nodes.networks, bar, marks, note)

    def edge_pictures(self, weights: Array, bar: "ColourBar", which: str, **entities: str | None) -> Iterator[Picture]:
        """A ring and perhaps a brain, of the edges whose ``weights`` are not NaN. ``which`` says what those are."""
        from bids_fc.drawing.brains import MAX_DRAWN_EDGES, network_figure
        from bids_fc.drawing.ring import MAX_RING_EDGES, ring_figure

        def stated(most: int) -> str:
            count = int(np.isfinite(weights).sum())
            return f"The strongest {most} of the {count:,} {which}" if count > most else f"All {which} ({count})"

        image = ring_figure(self.nodes, weights, bar, stated(MAX_RING_EDGES))
        yield self.picture("ring", image, f"{stated(MAX_RING_EDGES)}, on a ring of the regions", "medium", **entities)
        if self.has_positions:
            image = network_figure(self.views, self.nodes, weights, bar, stated(MAX_DRAWN_EDGES))
            caption = f"{stated(MAX_DRAWN_EDGES)}. A region is drawn the larger, the more of them it has"
            yield self.picture("brain", image, caption, self.brain_size, **entities)

    @property
    def brain_size(self) -> str:
        return "wide" if len(self.views) > 1 else "medium"


@dataclass(frozen=True, eq=False)
class SavedCohort:
    """All estimators and seed ``maps`` on the same runs. ``stem`` names the files that they share."""

    stem: OutputSet
    estimators: list[SavedAnalysis]
    maps: list[AnalysisRecord] = field(default_factory=list)

    @property
    def records(self) -> list[AnalysisRecord]:
        return [saved.record for saved in self.estimators] + self.maps

    @property
    def label(self) -> str:
        return self.stem.name.replace("_", " ")

    def picture(self, name: str, image: "Drawing", caption: str, size: str = "small") -> Picture:
        """One of several estimators together."""
        return Picture(image, f"{caption}.", size, self.stem.figures.path(f"{name}.svg"))
