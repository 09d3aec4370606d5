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
MAX_JOINED_ATLASES = 50
MAX_SEED_MAPS = 50
MAX_MODEL_TERMS = 1_000
MAX_MODEL_COLUMNS = 2_000
MAX_HELD_OUT_LEVELS = 500
# In characters: any value of an option, and a label such as that of --desc.
MAX_OPTION_LENGTH = 10_000
MAX_LABEL_LENGTH = 100
# In bytes. File systems allow 255, and a file's name has 15 more while it is being written.
MAX_FILE_NAME = 240
# The values in an option's list, and the options that have a limit of their own.
MAX_LIST_LENGTH = 200
MAX_LIST_LENGTHS = {
    "participant_label": 200_000,
    "session_label": 2_000,
    "confounds": 2_000,
    "predict": 2_000,
    "edges_of": MAX_REGIONS,
    "densities": 100,
    "seed_maps": MAX_SEED_MAPS,
}
