"""Which of a subject's runs gave nothing, and why."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_fc.inputs.text import read_mapping
from bids_fc.outputs.formats import json_bytes
from bids_fc.outputs.writing import PROVENANCE, Files


@dataclass(frozen=True)
class SubjectLog:
    """``problems`` holds a message for the name of each run or estimate."""

    problems: dict[str, str]
    warnings: tuple[str, ...] = ()


def _path(output: Path, subject: str) -> Path:
    return output / f"sub-{subject}" / "log" / f"sub-{subject}_problems.json"


def read_log(output: Path, subject: str) -> SubjectLog:
    content = read_mapping(_path(output, subject)) if _path(output, subject).exists() else {}
    return SubjectLog(problems=content.get("Problems", {}), warnings=tuple(content.get("Warnings", ())))


def log_files(output: Path, subject: str, problems: Mapping[str, str], warnings: Sequence[str]) -> Files:
    return {_path(output, subject): json_bytes({"Problems": problems, "Warnings": warnings} | PROVENANCE)}


def logged_subjects(output: Path) -> list[str]:
    return sorted(path.name.removeprefix("sub-") for path in output.glob("sub-*/"))
