"""Saying why a folder holds no run that can be read."""

import re
from pathlib import Path

from bids_fc.errors import BidsFcError, DatasetError, SelectionError
from bids_fc.inputs.bids.names import entities_of, parse_name
from bids_fc.inputs.settings import PREPROCESSED, Selection

RUN_PATTERNS = (
    "*_desc-preproc_bold.nii*",
    "*_bold.dtseries.nii",
    "*_bold.func.gii",
    "*_atlas-*_timeseries.tsv",
    "*_seg-*_timeseries.tsv",
)


def _holds_runs(folder: Path) -> bool:
    places = ("sub-*/func", "sub-*/ses-*/func", "sub-*/func/task-*")
    return any(next(folder.glob(f"{place}/{pattern}"), None) for place in places for pattern in RUN_PATTERNS)


def _nearby_dataset(root: Path) -> Path | None:
    below = [path for depth in ("*", "*/*") for path in sorted(root.glob(depth))]
    candidates = [path for path in below if not path.relative_to(root).parts[0].startswith("sub-")]
    return next((path for path in [*candidates, root.parent] if path.is_dir() and _holds_runs(path)), None)


def _descs_of_runs(files: list[Path]) -> set[str]:
    descs = set()
    for entities, suffix, extension in (parse_name(path.name) for path in files):
        is_image = suffix == "bold" and extension.endswith((".nii", ".nii.gz", ".gii"))
        is_series = (suffix, extension) == ("timeseries", ".tsv") and ("atlas" in entities or "seg" in entities)
        if "desc" in entities and (is_image or is_series):
            descs.add(entities["desc"])
    return descs


def why_no_runs(root: Path, files: list[Path], selection: Selection) -> BidsFcError:
    """The error for a dataset whose functional ``files`` include no run."""
    names = [path.name for path in files]
    descs = sorted(_descs_of_runs(files))
    if descs and selection.input_desc not in descs:
        return SelectionError(
            f"{root}: no run is named desc-{selection.input_desc}, but there are runs of desc-"
            f"{', desc-'.join(descs)}. To read those, give --input-desc {descs[0]}."
        )
    if selection.input_desc != PREPROCESSED and not descs and _holds_runs(root):
        return SelectionError(f"{root}: no run is named desc-{selection.input_desc}. Leave --input-desc out.")
    if selection.input_type != "auto" and _holds_runs(root):
        return SelectionError(
            f"{root}: the selected subjects have no runs of the --input-type {selection.input_type}. "
            "Choose another type, or leave the option out."
        )
    if any(re.search(r"_bold_space-[^_]+_preproc\.nii", name) for name in names):
        return DatasetError(
            f"{root}: these are outputs of fMRIPrep before 1.2, whose names and confounds are not read. "
            "Run a current version: fmriprep RAW OUTPUT participant --output-spaces MNI152NLin2009cAsym."
        )
    resampled = any(parse_name(name)[1] == "bold" for name in names)
    if not resampled and any(re.search(r"_desc-(hmc|coreg)_boldref|_from-boldref_.*_xfm", name) for name in names):
        return DatasetError(
            f"{root}: fMRIPrep was run with --level minimal or resampling, which writes transforms and no "
            f"preprocessed runs. Finish it: fmriprep RAW OUTPUT participant --level full --derivatives minimal={root}"
        )
    if selection.participant_label and _holds_runs(root):
        return SelectionError(f"{root}: sub-{', sub-'.join(selection.participant_label)} has no preprocessed run.")
    raw = any(parse_name(path.name)[1] == "bold" and "desc" not in entities_of(path) for path in files)
    cause = "no preprocessed run or region series lies under sub-*/func"
    nearby = _nearby_dataset(root)
    remedy = f"Did you mean {nearby}?" if nearby else "Give the output folder of fMRIPrep, XCP-D or a tool like them."
    return DatasetError(f"{root}: {'this is a raw dataset, not preprocessed' if raw else cause}. {remedy}")
