"""A run's seed maps on the subject's page."""

from collections.abc import Iterator, Sequence

from bids_fc.drawing.maps import map_figure
from bids_fc.outputs.maps import read_anatomy, read_map
from bids_fc.outputs.records import EstimateRecord
from bids_fc.reports.map_views import NO_MESH, RUN_NOTE, Viewer, run_overlay
from bids_fc.reports.page import Block, Picture


def _pictures(record: EstimateRecord, viewer: Viewer) -> list[Picture]:
    regions = record.settings["seed_regions"]
    if not (views := viewer.views(viewer.seed_centre(regions))):
        return []
    estimate, p = (read_map(record.outputs, stat, viewer.anatomy) for stat in ("estimate", "p"))
    image = map_figure(views, *run_overlay(estimate, p, viewer.seed_mask(regions)), RUN_NOTE)
    return [Picture(image, f"The correlation with the mean of {record.settings['seed']}", "wide")]


def map_blocks(records: Sequence[EstimateRecord]) -> Iterator[Block]:
    """The ``records`` are those of one run's maps."""
    if not records:
        return
    viewer = Viewer(read_anatomy(records[0].outputs.of_run()))
    for record in records:
        pictures = _pictures(record, viewer)
        yield Block(
            title=f"The seed map of {record.settings['seed']}",
            paragraphs=[] if pictures else [NO_MESH],
            pictures=pictures,
            files=record.outputs.map_paths("estimate"),
        )
