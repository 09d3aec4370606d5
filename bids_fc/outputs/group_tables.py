"""The runs of a cohort, the columns that name them in the group's tables, and the record of what was analysed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_fc.outputs.formats import Columns, columns_bytes
from bids_fc.outputs.sets import OutputSet, set_of
from bids_fc.outputs.sidecars import read_record, unwritten
from bids_fc.quality.bands import Band
from bids_fc.quality.measures import Quality
from bids_fc.quality.settings import Limits
from bids_fc.types import Json

RUN_COLUMNS = {"ses": "session", "cond": "condition"}


@dataclass(frozen=True, eq=False)
class RunEntry:
    """One run. ``excluded`` says why it is left out, or is empty. ``outside`` is for a run of another subgroup.

    ``motion_column`` names the column of the user's tables from which it has its motion, if it has none of its own.
    """

    outputs: OutputSet
    quality: Quality
    volumes: float
    excluded: str
    outside: bool = False
    motion_column: str = ""
    band: Band | None = None
    condition: str | None = None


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


@dataclass(frozen=True, kw_only=True)
class AnalysisRecord:
    """One estimator on one cohort.

    Attributes
    ----------
    runs, excluded_runs : int
        How many went into it, and how many were past the ``limits``.
    unit : str
        What those numbers count, as in ``CohortPlan``.
    motion_column : str
        The column of the user's tables that gave the motion of runs without a displacement, if any.
    repetition_times : tuple of float
        Those that its runs have, in seconds.
    harmonized : str
        The column of the sites, if the estimates were harmonised. ComBat kept the terms in ``kept_terms``.
    excluded_subjects : tuple of str
        Those of whom every run was past the limits.
    dof, lost_dof : float
        The degrees of freedom that a run has on average, and those that cleaning has taken from it.
    example : str
        The name of one of the estimates that went into it.
    scale : str or None
        The name of the scale on which it was averaged. Earlier releases did not record it.
    """

    outputs: OutputSet = unwritten()
    description: str = "What this group analysis was made from"
    settings: Json
    subjects: tuple[str, ...]
    runs: int
    excluded_runs: int = 0
    unit: str = "run"
    runs_without_motion: int = 0
    motion_column: str = ""
    repetition_times: tuple[float, ...] = ()
    limits: Limits = Limits()
    where: tuple[str, ...] = ()
    harmonized: str = ""
    kept_terms: tuple[str, ...] = ()
    excluded_subjects: tuple[str, ...] = ()
    dof: float | None = None
    lost_dof: float | None = None
    example: str
    scale: str | None = None
    network: str
    alpha: float
    correction: str
    warnings: tuple[str, ...]


def read_analysis(output: Path, name: str) -> AnalysisRecord:
    path = output / "group" / f"{name}_analysis.json"
    return read_record(AnalysisRecord, path, outputs=set_of(path))
