"""Finding a dataset's runs and the reader that suits each atlas, or saying why there are none."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path

from bids_fc.errors import BidsFcError, DataError, DatasetError, MissingInput, SelectionError
from bids_fc.inputs.atlases.files import BUILT_IN_ATLASES, AtlasSource, download_advice, locate_atlas, template_of
from bids_fc.inputs.bids.filters import FILTER_KEYS, Query, matches, selection_queries
from bids_fc.inputs.bids.names import (
    VOLUMES,
    Acquisition,
    Entities,
    entities_of,
    functional_files,
    natural_order,
    parse_name,
    without,
)
from bids_fc.inputs.bids.run_tables import RunRow, read_run_table
from bids_fc.inputs.denoised.reader import DenoisedReader
from bids_fc.inputs.listed_runs import acquisitions_of, desc_of, example_table, selected_rows
from bids_fc.inputs.reader import Reader, fitting_versions
from bids_fc.inputs.settings import DEFAULT_ATLAS, INPUT_TYPES, PREPROCESSED, RegionChoice, Selection
from bids_fc.words import listed

Available = Mapping[Reader, tuple[Acquisition, ...]]

RUN_PATTERNS = (
    "*_desc-preproc_bold.nii*",
    "*_bold.dtseries.nii",
    "*_bold.func.gii",
    "*_atlas-*_timeseries.tsv",
    "*_seg-*_timeseries.tsv",
)


@dataclass(frozen=True)
class Found:
    """The runs that one reader takes under one atlas. ``advice`` is for the message if the atlas fits no run."""

    reader: Reader
    atlas: AtlasSource
    runs: tuple[Acquisition, ...]
    advice: str = ""


@dataclass(frozen=True)
class Discovery:
    """The runs that were ``found``, and the subjects that were asked for but are ``absent``."""

    found: tuple[Found, ...]
    absent: tuple[str, ...]


def new_reader(kind: str, desc: str) -> Reader:
    reader: Reader = import_module(f"bids_fc.inputs.readers.{kind}").READER(kind, desc)
    return reader if desc == PREPROCESSED or reader.cleaned_already else DenoisedReader(reader)


def subject_labels(root: Path) -> list[str]:
    """The subjects of a dataset, or of a table of runs."""
    if root.is_file():
        return list(dict.fromkeys(row.entities["sub"] for row in read_run_table(root).rows))
    if not root.is_dir():
        raise MissingInput(
            f"{root}: no such folder or table of runs. Check the path, and in a container that it is mounted."
        )
    return sorted((path.name[4:] for path in root.glob("sub-*") if path.is_dir()), key=natural_order)


def _is_selected(path: Path, queries: list[Query]) -> bool:
    entities, suffix, extension = parse_name(path.name)
    described = entities | {"suffix": suffix, "datatype": "func", "extension": extension[1:]}
    return all(matches(described, query) for query in queries)


def _acquisitions(root: Path, reader: Reader, files: Sequence[Path], queries: list[Query]) -> tuple[Acquisition, ...]:
    by_folder: dict[Path, list[Path]] = {}
    versions: dict[frozenset[tuple[str, str]], list[Path]] = {}
    for path in files:
        by_folder.setdefault(path.parent, []).append(path)
        if reader.is_run(path) and _is_selected(path, queries):
            versions.setdefault(frozenset(reader.run_entities(path).items()), []).append(path)

    def has_combined_echoes(entities: Entities) -> bool:
        return "echo" in entities and frozenset(without(entities, "echo").items()) in versions

    runs = [
        Acquisition(root, reader.run_entities(paths[0]), tuple(paths), tuple(by_folder[paths[0].parent]))
        for paths in versions.values()
    ]
    return tuple(run for run in runs if not has_combined_echoes(run.entities) and not reader.repeats_others(run))


def _nothing_selected(root: Path, runs: list[Path], queries: list[Query]) -> SelectionError:
    keys = dict.fromkeys(key for query in queries for key in query if key in FILTER_KEYS)
    labels = {key: sorted({entities_of(path).get(key, "(none)") for path in runs}) for key in keys}
    present = "; ".join(f"{key}: {', '.join(seen[:12])}" for key, seen in labels.items())
    return SelectionError(
        f"{root}: no run matches the filters. " + (f"The runs have {present}." if keys else "Relax them.")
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


def _why_no_runs(root: Path, files: list[Path], selection: Selection) -> BidsFcError:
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
    cause = "this is a raw dataset, not preprocessed" if raw else cause
    return DatasetError(f"{root}: {cause}. {remedy}" + ("" if nearby else f" {example_table(root)}"))


def _built_in_fits(name: str, available: Available) -> bool:
    atlas = locate_atlas(name)
    return any(reader.takes(atlas) and fitting_versions(reader, atlas, runs[0]) for reader, runs in available.items())


def atlas_advice(atlas: AtlasSource, available: Available) -> str:
    """Sentences to add to a message. ``available`` holds the runs of each reader."""
    fitting = [name for name in BUILT_IN_ATLASES if _built_in_fits(name, available)]
    advice = f"Of the built-in atlases, {listed(fitting) if fitting else 'none'} would fit these runs."
    versions = [path for runs in available.values() for path in runs[0].versions]
    spaces = {template_of(path) for path in versions if parse_name(path.name).extension in VOLUMES}
    downloads = [download_advice(part.written, spaces) for part in atlas.parts if part.name not in fitting]
    return f" {advice}" + "".join(downloads)


def pair_with_atlas(atlas: AtlasSource, available: Available, root: Path) -> Found:
    """The first reader whose runs the atlas fits. Failing that, one that takes its kind, and will name the mismatch."""
    able = [reader for reader in available if all(map(reader.takes, atlas.parts))]
    if not able:
        kinds = " and ".join(reader.title for reader in available)
        what = listed(
            [f"{part.written if atlas.joined else 'it'} is an atlas for {part.kinds}" for part in atlas.parts]
        )
        raise DataError(
            f"--atlas {atlas.written}: {what}, and {root} holds {kinds}. Name an atlas for "
            "those, or run fMRIPrep with --cifti-output or the --output-spaces that the atlas needs."
            + atlas_advice(atlas, available)
        )
    for reader in able:
        if any(fitting_versions(reader, atlas, run) for run in available[reader]):
            return Found(reader, atlas, available[reader])
    return Found(able[0], atlas, available[able[0]], advice=atlas_advice(atlas, available))


def _located(written: str, available: Available) -> AtlasSource:
    try:
        return locate_atlas(written)
    except MissingInput as error:
        raise MissingInput(f"{error}{atlas_advice(AtlasSource(written), available)}") from None


def _under_atlases(available: Available, regions: RegionChoice, root: Path) -> list[Found]:
    with_voxels = {reader: runs for reader, runs in available.items() if reader.has_voxels}
    if not with_voxels:
        reader, runs = next(iter(available.items()))
        return [Found(reader, atlas, atlas_runs) for atlas, atlas_runs in reader.by_atlas(runs, regions)]
    names = regions.atlas or (() if regions.seeds else (DEFAULT_ATLAS,))
    atlases = [_located(written, with_voxels) for written in names] or [AtlasSource(written="")]
    return [pair_with_atlas(atlas, with_voxels, root) for atlas in atlases]


def _in_table(selection: Selection, regions: RegionChoice) -> list[Found]:
    """Every row is a run of its own, so rows of several kinds are all read."""
    alike: dict[tuple[str, str, tuple[str, ...]], list[RunRow]] = {}
    for row in selected_rows(selection):
        atlas = regions.atlas or tuple(filter(None, [row.atlas]))
        alike.setdefault((str(row.kind), desc_of(row, selection), atlas), []).append(row)
    found = []
    for (kind, desc, atlas), rows in alike.items():
        reader = new_reader(kind, desc)
        available = {reader: acquisitions_of(rows, reader)}
        found += _under_atlases(available, replace(regions, atlas=atlas), selection.derivatives)
    return found


def _in_folder(selection: Selection, regions: RegionChoice) -> list[Found]:
    """Only the selected subjects' folders are listed."""
    root = selection.derivatives
    known = subject_labels(root)
    wanted = [label for label in selection.participant_label or known if label in known]
    if known and not wanted:
        asked = ", sub-".join(selection.participant_label)
        raise SelectionError(f"{root}: there is no sub-{asked}. It has: {', '.join(known[:20])}.")

    files = [path for subject in wanted for path in functional_files(root / f"sub-{subject}")]
    kinds = INPUT_TYPES if selection.input_type == "auto" else (selection.input_type,)
    readers = sorted((new_reader(kind, selection.input_desc) for kind in kinds), key=lambda reader: reader.rank)
    queries = selection_queries(selection)
    available = {reader: runs for reader in readers if (runs := _acquisitions(root, reader, files, queries))}
    if not available:
        unfiltered = [path for path in files if any(reader.is_run(path) for reader in readers)]
        if unfiltered:
            raise _nothing_selected(root, unfiltered, queries)
        raise _why_no_runs(root, files, selection)
    return _under_atlases(available, regions, root)


def discover(selection: Selection, regions: RegionChoice) -> Discovery:
    """The selected runs under each atlas."""
    found = (_in_table if selection.is_table else _in_folder)(selection, regions)
    covered = {run.labels["sub"] for entry in found for run in entry.runs}
    return Discovery(tuple(found), absent=tuple(s for s in selection.participant_label if s not in covered))
