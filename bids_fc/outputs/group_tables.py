"""What the group level's analyses write alike: matrices from edges, and the columns that name runs."""

from collections.abc import Mapping, Sequence

from bids_fc.core.arrays import Array
from bids_fc.core.edges import from_pairs
from bids_fc.outputs.formats import Columns, columns_bytes
from bids_fc.outputs.group_plan import RunEntry
from bids_fc.outputs.matrices import matrix_files
from bids_fc.outputs.sets import OutputSet
from bids_fc.outputs.writing import Files
from bids_fc.types import Json

# The edges of a matrix, and its description, by its ``stat``.
Stats = dict[str, tuple[Array, str]]
RUN_COLUMNS = {"ses": "session", "cond": "condition"}


def edge_files(outputs: OutputSet, names: Sequence[str], stats: Stats, metadata: Json) -> Files:
    files: Files = {}
    for stat, (edges, description) in stats.items():
        files |= matrix_files(outputs, stat, names, from_pairs(edges.astype(float), len(names)), description, metadata)
    return files


def run_columns(runs: Sequence[RunEntry]) -> dict[str, list[str]]:
    """The entities of each run, as columns."""
    keys = dict.fromkeys(key for run in runs for key in run.outputs.entities if key != "sub")
    entities = {RUN_COLUMNS.get(key, key): [run.outputs.entities.get(key, "") for run in runs] for key in keys}
    return {"participant_id": [f"sub-{run.outputs.subject}" for run in runs]} | entities


def runs_bytes(runs: Sequence[RunEntry], further: Mapping[str, Mapping[str, float]]) -> bytes:
    """``further`` columns hold their values by the names of the runs."""
    measures = {
        name: [getattr(run.quality, name) for run in runs]
        for name in ("mean_fd", "censored", "seconds", "dof", "coverage")
    }
    added = {column: [values.get(run.outputs.name) for run in runs] for column, values in further.items()}
    decision: Columns = {"included": [not run.excluded for run in runs], "reason": [run.excluded for run in runs]}
    return columns_bytes({**run_columns(runs), **measures, **decision, **added})
