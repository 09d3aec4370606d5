"""What the group level did, as the records that write and read its sidecars."""

from dataclasses import dataclass
from pathlib import Path

from bids_fc.errors import MissingInput
from bids_fc.outputs.sets import OutputSet, set_of
from bids_fc.outputs.sidecars import read_record, to_json, unwritten
from bids_fc.outputs.writing import Files, sidecar_bytes
from bids_fc.quality.settings import Limits
from bids_fc.types import Json


@dataclass(frozen=True)
class GroupLog:
    """The names of the analyses that the last command made, and its warnings about them all."""

    analyses: tuple[str, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class AnalysisRecord:
    """One estimator on one cohort.

    Attributes
    ----------
    runs, excluded_runs : int
        How many went into it, and how many were past the ``limits``.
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
    runs_without_motion: int = 0
    limits: Limits = Limits()
    where: tuple[str, ...] = ()
    example: str
    scale: str | None = None
    network: str
    alpha: float
    correction: str
    warnings: tuple[str, ...]


def _log_path(output: Path, desc: str | None) -> Path:
    return output / "group" / (f"group_desc-{desc}_log.json" if desc else "group_log.json")


def captions_path(output: Path, desc: str | None) -> Path:
    return output / "group" / "figures" / (f"desc-{desc}_captions.tsv" if desc else "captions.tsv")


def group_log_files(output: Path, desc: str | None, log: GroupLog) -> Files:
    return {_log_path(output, desc): sidecar_bytes(to_json(log))}


def read_group_log(output: Path, desc: str | None) -> GroupLog:
    path = _log_path(output, desc)
    if not path.exists():
        raise MissingInput(f"{path}: no such file, so there is nothing to report. Run the group level first.")
    return read_record(GroupLog, path)


def read_analysis(output: Path, name: str) -> AnalysisRecord:
    path = output / "group" / f"{name}_analysis.json"
    return read_record(AnalysisRecord, path, outputs=set_of(path))
