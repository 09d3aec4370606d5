"""What the group level did, as the records that write and read its sidecars; and what becomes of earlier outputs."""

from dataclasses import dataclass
from pathlib import Path

from bids_fc.errors import MissingInput
from bids_fc.inputs.bids.names import entities_of
from bids_fc.inputs.formats.text import read_mapping
from bids_fc.outputs.formats import read_columns
from bids_fc.outputs.group_plan import CohortPlan
from bids_fc.outputs.sets import OutputSet, set_of
from bids_fc.outputs.sidecars import read_record, to_json, unwritten
from bids_fc.outputs.writing import Files, sidecar_bytes, write_files
from bids_fc.quality.settings import Limits
from bids_fc.types import Json

LONG_TABLES = ("edges", "networks", "measures", "nodes")
MODEL_TABLES = (
    "_nodes.tsv",
    "_components.tsv",
    "_adjustedmeans.tsv",
    "_weights.tsv",
    "_findingvalues.tsv",
    "_connectome.tsv",
    "_connectomenetworks.tsv",
)
SHRUNK_FOLDER = "shrunk"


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
    group_by: str | None
    warnings: tuple[str, ...]


def _log_path(output: Path, desc: str | None) -> Path:
    return output / "group" / (f"group_desc-{desc}_log.json" if desc else "group_log.json")


def captions_path(output: Path, desc: str | None) -> Path:
    return output / "group" / "figures" / (f"desc-{desc}_captions.tsv" if desc else "captions.tsv")


def replace_page_files(output: Path, desc: str | None, files: Files) -> None:
    """Write the group's page and its figures, and remove the figures that only the earlier page had."""
    listing = captions_path(output, desc)
    earlier = read_columns(listing, ("file",))["file"] if listing.exists() else ()
    write_files(files)
    for path in (listing.with_name(Path(name).name) for name in earlier):
        if path not in files and path.suffix == ".svg":
            path.unlink(missing_ok=True)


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


def earlier_model(outputs: OutputSet) -> tuple[str, tuple[str, ...]] | None:
    """The formula and the conditions of the model whose files have these names."""
    path = outputs.path("model.json")
    content = read_mapping(path) if path.exists() else None
    return (str(content.get("Formula")), tuple(content.get("Where", ()))) if content else None


def earlier_targets(outputs: OutputSet) -> list[str]:
    path = outputs.path("prediction.json")
    return list(read_mapping(path).get("Targets", {}).values()) if path.exists() else []


def earlier_subjects(outputs: OutputSet) -> list[str]:
    path = outputs.path("analysis.json")
    return list(read_mapping(path).get("Subjects", [])) if path.exists() else []


def _belongs_to_a_model(path: Path) -> bool:
    """A model's matrices share their names' entities with the rank tests of a column."""
    sidecar = path.with_suffix(".json")
    return path.name.endswith(MODEL_TABLES) or (sidecar.exists() and "Formula" in read_mapping(sidecar))


def replace_shared_files(plan: CohortPlan, files: Files) -> None:
    """Write the files that a cohort's estimators share, and remove their comparisons for terms that the model lost."""
    write_files(files)
    if plan.model is None:
        return
    for path in plan.outputs.without_estimator().existing("model", "contrast"):
        of_this_model = entities_of(path).get("model") == plan.model.label and path not in files
        if of_this_model and path.name.endswith(("_findings.tsv", "_agreement.tsv")):
            path.unlink(missing_ok=True)


def _shrunk_files(outputs: OutputSet) -> list[Path]:
    """Those that an earlier command wrote for this cohort."""
    listing = outputs.path("shrinkage.tsv")
    names = read_columns(listing, ("file",))["file"] if listing.exists() else ()
    matrices = [outputs.folder / SHRUNK_FOLDER / Path(name).name for name in names]
    return [path for matrix in matrices for path in (matrix, matrix.with_suffix(".json"))]


def replace_cohort_files(plan: CohortPlan, files: Files) -> None:
    """Write a cohort's files, and remove those that they outdate.

    Models under other labels stay unless the participant level's settings have changed. Rank tests of other columns,
    predictions and shrunk matrices stay only if the subjects are the same too. A model removes all files of the one
    that had its label.
    """
    earlier = plan.outputs.path("relmat.json", stat="mean")
    before = read_mapping(earlier) if earlier.exists() else {}
    same = {key: before.get(key, value) == value for key, value in plan.metadata.items()}
    same_inputs = bool(before) and all(same.values())
    label = plan.model.label if plan.model else None
    endings = ("model.json", *(ending[1:] for ending in MODEL_TABLES), *(f"{level}.tsv" for level in LONG_TABLES))
    of_the_model = {plan.outputs.path(ending) for ending in endings}
    if plan.model is None and same_inputs and plan.outputs.path("model.json").exists():
        # Tables of means would replace those of the model that is there.
        files = {path: content for path, content in files.items() if path not in of_the_model}
    rewritten = {entities_of(path).get("contrast") for path in files if "model" not in entities_of(path)}

    def is_outdated(path: Path) -> bool:
        entities = entities_of(path)
        if "target" in entities:
            return bool(plan.predictions) or not same_inputs
        if "model" in entities:
            return entities["model"] == label or not same["Settings"]
        if plan.model and label is None and _belongs_to_a_model(path):
            return True
        is_rewritten = entities.get("contrast") in rewritten and path not in of_the_model
        return not same_inputs or is_rewritten

    existing = [
        path for own in (plan.outputs, plan.outputs.figures) for path in own.existing("model", "contrast", "target")
    ]
    outdated = [path for path in existing if path not in files and is_outdated(path)]
    if label and plan.outputs.path("model.json").exists():
        # A comparison of groups does not outdate the unlabelled model's test of the same column.
        outdated = [path for path in outdated if not same_inputs or {"model", "target"} & set(entities_of(path))]
    if plan.spec.shrink or not same_inputs:
        outdated += [path for path in _shrunk_files(plan.outputs) if path not in files]
    write_files(files)
    for path in outdated:
        path.unlink(missing_ok=True)
