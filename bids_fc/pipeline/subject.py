"""What is written for a subject once its runs are done: pooled activation, the log and the report."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_fc.dataset.formats import json_bytes
from bids_fc.dataset.names import join_entities, without
from bids_fc.dataset.results import OutputSet, find_results
from bids_fc.dataset.text import read_mapping
from bids_fc.dataset.writing import write_files
from bids_fc.pipeline.matrix_files import PROVENANCE, Files
from bids_fc.pipeline.run_outputs import activation_table, differences


@dataclass(frozen=True)
class SubjectTask:
    output: Path
    subject: str
    attempted: tuple[str, ...]  # the names of the runs and estimators that this command took up
    problems: tuple[tuple[str, str], ...]  # name and message


def _pooled_files(output: Path, results: list[OutputSet]) -> tuple[Files, list[str]]:
    groups: dict[Path, tuple[OutputSet, list[OutputSet]]] = {}
    for result in results:
        if "run" in result.entities and result.path("activation.tsv").exists():
            pooled = OutputSet(result.folder, without(result.entities, "run"), result.desc, result.measure)
            groups.setdefault(pooled.path("activation.tsv"), (pooled, []))[1].append(result)
    files, warnings = {}, []
    for path, (pooled, runs) in groups.items():
        from bids_fc.estimators.ss.activation import pooled_activation

        settings = [run.sidecar()["Settings"] for run in runs]
        change = next(filter(None, (differences(settings[0], other) for other in settings)), "")
        if pooled.has("estimate"):
            warnings.append(f"{path.name} belongs to a run without a run label, so the numbered runs were not pooled.")
        elif change:
            warnings.append(
                f"The runs of {join_entities(pooled.entities)} were not pooled: their settings differ ({change})."
            )
            path.unlink(missing_ok=True)
            pooled.path("activation.json").unlink(missing_ok=True)
        else:
            rows = pooled_activation([dict(np.load(run.path("arrays.npz"))) for run in runs], settings[0])
            sidecar = {
                "Description": "Contrasts in percent signal change, pooled over runs",
                "Sources": [f"bids::{run.path('activation.tsv').relative_to(output).as_posix()}" for run in runs],
                "Settings": settings[0],
            }
            files[pooled.path("activation.json")] = json_bytes(sidecar | PROVENANCE)
            files[path] = activation_table(rows, runs[0].nodes()["name"].tolist())
    return files, warnings


def problems_file(output: Path, subject: str) -> Path:
    return output / f"sub-{subject}" / "log" / f"sub-{subject}_problems.json"


def recorded_problems(output: Path, subject: str) -> dict[str, Any]:
    path = problems_file(output, subject)
    return read_mapping(path).get("Problems", {}) if path.exists() else {}


def finish_subject(task: SubjectTask) -> None:
    """The report covers all of the subject's outputs on disk, and the problems that no later command has solved."""
    from bids_fc.reports.subject_page import subject_page

    results = find_results(task.output, task.subject)
    files, warnings = _pooled_files(task.output, results)
    earlier = recorded_problems(task.output, task.subject)
    problems = {name: text for name, text in earlier.items() if name not in task.attempted} | dict(task.problems)
    write_files(files | {problems_file(task.output, task.subject): json_bytes({"Problems": problems} | PROVENANCE)})
    write_files(subject_page(task.output, task.subject, results, problems, warnings))
