"""The positions and networks of region series, from the image of the atlas that they were averaged under."""

import os
from dataclasses import replace

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError
from bids_fc.inputs.atlases.files import (
    BUILT_IN,
    BUILT_IN_ATLASES,
    AtlasFiles,
    AtlasSource,
    atlas_files,
    is_surface,
    locate_atlas,
)
from bids_fc.inputs.atlases.labels import Labels
from bids_fc.inputs.readers.volume import load_atlas
from bids_fc.words import first_few


def atlas_image(written: str) -> AtlasSource | None:
    """The volume that a path or a built-in name stands for. None for a label of the series alone."""
    is_built_in = written.casefold() in map(str.casefold, BUILT_IN_ATLASES)
    if not is_built_in and not os.path.isfile(os.path.expanduser(written)):
        return None
    atlas = locate_atlas(written)
    volumes = tuple(image for image in atlas.images if not is_surface(image))
    if not volumes and not is_built_in:
        raise DataError(f"{written}: region series take positions from a volume. Or list them in a --network-table.")
    return replace(atlas, images=volumes[:1]) if volumes else None


def image_files(atlas: AtlasSource) -> AtlasFiles:
    return atlas_files(atlas, atlas.images[0], seeds=None) if atlas.images else AtlasFiles()


def image_label(atlas: AtlasSource) -> str:
    return image_files(atlas).entities["atlas"]


def _order_in(atlas: Labels, series: Labels) -> tuple[list[int] | None, tuple[str, ...]]:
    """Each column's region in the atlas, and a note if that was a guess."""
    by_name = [atlas.find(name) for name in series.names]
    if None not in by_name and len(set(by_name)) == len(by_name):
        return [int(region or 0) for region in by_name], ()
    agrees = all(region in (None, column) for column, region in enumerate(by_name))
    if len(atlas) == len(series) and agrees:
        return list(range(len(atlas))), ("The columns' names are not the atlas's, so they were placed in its order.",)
    return None, ()


def placed_by_image(files: AtlasFiles, series: Labels) -> tuple[Labels, Array]:
    """The labels with the atlas's networks, and the regions' centres (regions × 3, in mm or NaN)."""
    unplaced = series, np.full((len(series), 3), np.nan)
    if not files.images:
        return unplaced
    atlas = load_atlas(files)
    order, notes = _order_in(atlas.labels, series)
    # Another tool's atlas may share no more than its name with a built-in one.
    if files.images[0].parent == BUILT_IN and (order is None or notes):
        return unplaced
    if order is None:
        unknown = [name for name in series.names if atlas.labels.find(name) is None]
        raise DataError(
            f"{files.images[0]}: its {len(atlas.labels)} regions are not the {len(series)} of the series, such as "
            f"{first_few(unknown)}. Give the atlas that they were made with, or their positions in a --network-table."
        )
    networks = tuple(network or atlas.labels.networks[region] for network, region in zip(series.networks, order))
    return replace(series, networks=networks, warnings=series.warnings + notes), atlas.geometry(atlas.grid)[0][order]
