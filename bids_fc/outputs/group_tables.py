"""The runs of a cohort, and the columns that name them in the group's tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from bids_fc.outputs.formats import Columns, columns_bytes
from bids_fc.outputs.sets import OutputSet
from bids_fc.quality.measures import Quality

RUN_COLUMNS = {"ses": "session", "cond": "condition"}


@dataclass(frozen=True, eq=False)
class RunEntry:
    """One run. ``excluded`` says why it is left out, or is empty. ``outside`` is for a run of another subgroup."""

    outputs: OutputSet
    quality: Quality
    volumes: float
    excluded: str
    outside: bool = False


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
