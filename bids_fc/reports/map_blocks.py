"""A run's seed maps on the subject's page."""

from collections.abc import Iterator, Sequence
from functools import partial

from bids_fc.core.arrays import Array
from bids_fc.core.runtime import Runtime
from bids_fc.drawing.maps import bar_figure, map_png
from bids_fc.outputs.maps import read_anatomy, read_map
from bids_fc.outputs.records import EstimateRecord
from bids_fc.reports.map_views import NO_MESH, RUN_BAR, RUN_NOTE, Viewer, run_overlay
from bids_fc.reports.page import Block, Picture


def _pictures(record: EstimateRecord, viewer: Viewer, bar_pixels: Array) -> list[Picture]:
    regions = record.settings["seed_regions"]
    if not (views := viewer.views(viewer.seed_centre(regions))):
        return []
    estimate, p = (read_map(record.outputs, stat, viewer.anatomy) for stat in ("estimate", "p"))
    image = map_png(views, run_overlay(estimate, p, viewer.seed_mask(regions)), RUN_BAR, bar_pixels)
    return [Picture(image, f"The correlation with the mean of {record.settings['seed']}. {RUN_NOTE}.", "wide")]


def map_blocks(records: Sequence[EstimateRecord]) -> Iterator[Block]:
    """The ``records`` are those of one run's maps."""
    if not records:
        return
    viewer = Viewer(read_anatomy(records[0].outputs.of_run()))
    bar_pixels = bar_figure(RUN_BAR).pixels()
    # Most of the time goes to unpacking maps and packing pictures, which threads can do side by side.
    by_map = Runtime(threads=2).map(partial(_pictures, viewer=viewer, bar_pixels=bar_pixels), records)
    for record, pictures in zip(records, by_map):
        yield Block(
            title=f"The seed map of {record.settings['seed']}",
            paragraphs=[] if pictures else [NO_MESH],
            pictures=pictures,
            files=record.outputs.map_paths("estimate"),
        )
