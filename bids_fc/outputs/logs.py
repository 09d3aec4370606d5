"""What commands leave for the pages: which of a subject's runs gave nothing, and what the group level last made."""

from dataclasses import dataclass
from pathlib import Path

from bids_fc.errors import MissingInput
from bids_fc.outputs.sidecars import read_record, to_json
from bids_fc.outputs.writing import Files, sidecar_bytes


@dataclass(frozen=True)
class SubjectLog:
    """``problems`` holds a message for the name of each run or estimate."""

    problems: dict[str, str]
    warnings: tuple[str, ...] = ()


def _subject_log_path(output: Path, subject: str) -> Path:
    return output / f"sub-{subject}" / "log" / f"sub-{subject}_problems.json"


def read_log(output: Path, subject: str) -> SubjectLog:
    path = _subject_log_path(output, subject)
    return read_record(SubjectLog, path) if path.exists() else SubjectLog(problems={})


def log_files(output: Path, subject: str, log: SubjectLog) -> Files:
    return {_subject_log_path(output, subject): sidecar_bytes(to_json(log))}


def logged_subjects(output: Path) -> list[str]:
    return sorted(path.name.removeprefix("sub-") for path in output.glob("sub-*/"))


@dataclass(frozen=True)
class GroupLog:
    """The names of the analyses that the last command made, and its warnings about them all."""

    analyses: tuple[str, ...]
    warnings: tuple[str, ...]


def _group_log_path(output: Path, desc: str | None) -> Path:
    return output / "group" / (f"group_desc-{desc}_log.json" if desc else "group_log.json")


def group_log_files(output: Path, desc: str | None, log: GroupLog) -> Files:
    return {_group_log_path(output, desc): sidecar_bytes(to_json(log))}


def read_group_log(output: Path, desc: str | None) -> GroupLog:
    path = _group_log_path(output, desc)
    if not path.exists():
        raise MissingInput(f"{path}: no such file, so there is nothing to report. Run the group level first.")
    return read_record(GroupLog, path)
