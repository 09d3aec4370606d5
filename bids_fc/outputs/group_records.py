"""Group outputs, read back for the report; and what becomes of earlier ones."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_fc.errors import MissingInput
from bids_fc.inputs.names import entities_of
from bids_fc.inputs.text import read_mapping
from bids_fc.outputs.formats import json_bytes
from bids_fc.outputs.group_models import LEVELS
from bids_fc.outputs.group_plan import CohortPlan
from bids_fc.outputs.sets import OutputSet, set_of
from bids_fc.outputs.writing import PROVENANCE, Files, write_files


@dataclass(frozen=True)
class GroupLog:
    """The analyses that the last command made, and its warnings about them all."""

    analyses: tuple[OutputSet, ...]
    warnings: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class AnalysisRecord:
    """One estimator on one cohort. ``example`` is one of the estimates that went into it."""

    outputs: OutputSet
    example: str
    subjects: int
    runs: int
    network: str
    alpha: float
    correction: str
    group_by: str | None
    warnings: tuple[str, ...]


@dataclass(frozen=True, kw_only=True)
class ModelRecord:
    """One model. ``terms`` holds each tested term's name by its label."""

    outputs: OutputSet
    formula: str
    terms: dict[str, str]
    coding: tuple[str, ...]
    quantity: str
    subjects: int
    observations: int
    cluster: str
    left_out: tuple[str, ...]
    draws: int
    nbs_threshold: float
    alpha: float
    correction: str
    warnings: tuple[str, ...]


def _log_path(output: Path, desc: str | None) -> Path:
    return output / "group" / (f"group_desc-{desc}_log.json" if desc else "group_log.json")


def group_log_files(output: Path, desc: str | None, analyses: Sequence[OutputSet], warnings: Sequence[str]) -> Files:
    content = {"Analyses": [outputs.name for outputs in analyses], "Warnings": warnings}
    return {_log_path(output, desc): json_bytes(content | PROVENANCE)}


def read_group_log(output: Path, desc: str | None) -> GroupLog:
    path = _log_path(output, desc)
    if not path.exists():
        raise MissingInput(f"{path}: no such file, so there is nothing to report. Run the group level first.")
    content = read_mapping(path)
    analyses = [set_of(path.with_name(f"{name}_analysis.json")) for name in content["Analyses"]]
    return GroupLog(tuple(analyses), tuple(content["Warnings"]))


def read_analysis(outputs: OutputSet) -> AnalysisRecord:
    content = read_mapping(outputs.path("analysis.json"))
    return AnalysisRecord(
        outputs=outputs,
        example=content["Example"],
        subjects=len(content["Subjects"]),
        runs=content["Runs"],
        network=content["Network"],
        alpha=content["Alpha"],
        correction=content["Correction"],
        group_by=content["GroupBy"],
        warnings=tuple(content["Warnings"]),
    )


def _read_model(path: Path) -> ModelRecord:
    content = read_mapping(path)
    return ModelRecord(
        outputs=set_of(path),
        formula=content["Formula"],
        terms=content["Terms"],
        coding=tuple(content["Coding"]),
        quantity=content["Quantity"],
        subjects=len(content["Subjects"]),
        observations=content["Observations"],
        cluster=content["Cluster"],
        left_out=tuple(content["LeftOut"]),
        draws=content["Permutations"],
        nbs_threshold=content["NbsThreshold"],
        alpha=content["Alpha"],
        correction=content["Correction"],
        warnings=tuple(content["Warnings"]),
    )


def read_models(outputs: OutputSet) -> list[ModelRecord]:
    """Every model that was fitted to this cohort: the one without a label, and then the others."""
    paths = [path for path in outputs.existing("model") if path.name.endswith("_model.json")]
    return [_read_model(path) for path in sorted(paths, key=lambda path: entities_of(path).get("model", ""))]


def replace_cohort_files(plan: CohortPlan, files: Files) -> None:
    """Write a cohort's files, and remove those that they outdate.

    Models under other labels stay unless the participant level's settings have changed. Tests of other columns stay
    only if the subjects are the same too.
    """
    earlier = plan.outputs.path("relmat.json", stat="mean")
    before = read_mapping(earlier) if earlier.exists() else {}
    same = {key: before.get(key, value) == value for key, value in plan.metadata.items()}
    same_inputs = bool(before) and all(same.values())
    label = plan.model.label if plan.model else None
    of_the_model = {plan.outputs.path(ending) for ending in ("model.json", *(f"{level}.tsv" for level in LEVELS))}
    if plan.model is None and same_inputs and plan.outputs.path("model.json").exists():
        # Tables of means would replace those of the model that is there.
        files = {path: content for path, content in files.items() if path not in of_the_model}
    rewritten = {entities_of(path).get("contrast") for path in files if "model" not in entities_of(path)}

    def is_outdated(path: Path) -> bool:
        entities = entities_of(path)
        if "model" in entities:
            return entities["model"] == label or not same["Settings"]
        return not same_inputs or (entities.get("contrast") in rewritten and path not in of_the_model)

    existing = [*plan.outputs.existing("model", "contrast"), *plan.outputs.figures.existing("model", "contrast")]
    outdated = [path for path in existing if path not in files and is_outdated(path)]
    if label and plan.outputs.path("model.json").exists():
        # A comparison of groups does not outdate the unlabelled model's test of the same column.
        outdated = [path for path in outdated if not same_inputs or "model" in entities_of(path)]
    write_files(files)
    for path in outdated:
        path.unlink(missing_ok=True)
