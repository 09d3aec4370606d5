"""The rest of the brain, cut into tiles that are fitted along with the regions and then dropped.

A region's reliability rests on what the others predict of it. With the rest of the brain for company, that no longer
depends on which regions were asked for.
"""

import numpy as np

from bids_fc.core.arrays import indices_by_group
from bids_fc.estimators.region import Region

# In mm. This is about the size of an atlas's regions, and well beyond the reach of smoothing.
TILE_SIDE = 24.0
# An animal's brain, or one in other units, gets other cubes, so that there are neither too few nor too many.
TILES_ACROSS = (3, 10)
MIN_TILE_VOXELS = 15


def background_tiles(background: Region, regions: list[Region]) -> list[Region]:
    """The ``background`` in cubes. The cubes are laid over the whole brain, so they lie alike for any ``regions``."""
    if len(background.coords) < MIN_TILE_VOXELS:
        return []
    brain = np.vstack([background.coords, *(region.coords for region in regions)])
    extent = np.ptp(brain, axis=0).max()
    fewest, most = TILES_ACROSS
    side = np.clip(TILE_SIDE, extent / most, extent / fewest)
    places = ((background.coords - brain.min(axis=0)) / side * (1 - 1e-9)).astype(int)
    tile_of = np.ravel_multi_index(tuple(places.T), (most + 1,) * 3)
    by_tile = indices_by_group(tile_of)
    return [
        Region(background.series[tile], background.coords[tile]) for tile in by_tile if len(tile) >= MIN_TILE_VOXELS
    ]
