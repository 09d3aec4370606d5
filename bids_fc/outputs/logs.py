"""Which of a subject's runs gave nothing, and why."""

from dataclasses import dataclass
from pathlib import Path

from bids_fc.outputs.sidecars import read_record, to_json
from bids_fc.outputs.writing import Files, sidecar_bytes


@dataclass(frozen=True)
class SubjectLog:
    """``problems`` holds a message for the name of each run or estimate."""

    problems: dict[str, str]
    warnings: tuple[str, ...] = ()


def _path(output: Path, subject: str) -> Path:
    return output / f"sub-{subject}" / "log" / f"sub-{subject}_problems.json"


def read_log(output: Path, subject: str) -> SubjectLog:
    path = _path(output, subject)
    return read_record(SubjectLog, path) if path.exists() else SubjectLog(problems={})


def log_files(output: Path, subject: str, log: SubjectLog) -> Files:
    return {_path(output, subject): sidecar_bytes(to_json(log))}


def logged_subjects(output: Path) -> list[str]:
    return sorted(path.name.removeprefix("sub-") for path in output.glob("sub-*/"))
