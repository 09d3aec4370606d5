"""Sizes past which an input is refused before anything is allocated. All lie well above real studies."""

MAX_VOLUMES = 10_000
MAX_GRID_VOXELS = 200_000_000
MAX_RUN_VALUES = 50_000_000_000
MAX_REGIONS = 2_000
MAX_REGION_VOXELS = 30_000
MAX_TEXT_BYTES = 200 * 2**20
MAX_TABLE_ROWS = 500_000
MAX_VERTICES = 2_000_000
MAX_TR = 30  # In seconds. A larger value was most likely written in milliseconds.
