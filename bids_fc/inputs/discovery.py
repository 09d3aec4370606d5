"""Finding a dataset's runs, and the reader that suits each atlas."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path

from bids_fc.errors import DataError, MissingInput, SelectionError
from bids_fc.inputs.atlases.advice import atlas_advice
from bids_fc.inputs.atlases.files import AtlasSource, locate_atlas
from bids_fc.inputs.bids.acquisition import Acquisition
from bids_fc.inputs.bids.diagnosis import why_no_runs
from bids_fc.inputs.bids.filters import FILTER_KEYS, Query, matches, selection_queries
from bids_fc.inputs.bids.names import (
    Entities,
    entities_of,
    functional_files,
    natural_order,
    parse_name,
    without,
)
from bids_fc.inputs.denoised.reader import DenoisedReader
from bids_fc.inputs.reader import Reader, fitting_versions
from bids_fc.inputs.settings import DEFAULT_ATLAS, INPUT_TYPES, PREPROCESSED, RegionChoice, Selection
from bids_fc.words import listed


@dataclass(frozen=True)
class Found:
    """The runs that one reader takes under one atlas. ``advice`` is for the message if the atlas fits no run."""

    reader: Reader
    atlas: AtlasSource
    runs: tuple[Acquisition, ...]
    advice: str = ""


@dataclass(frozen=True)
class Discovery:
    """``absent`` holds the subjects that were asked for and have no run."""

    found: tuple[Found, ...]
    absent: tuple[str, ...]


def new_reader(kind: str, desc: str) -> Reader:
    reader: Reader = import_module(f"bids_fc.inputs.readers.{kind}").READER(kind, desc)
    return reader if desc == PREPROCESSED or reader.cleaned_already else DenoisedReader(reader)


def subject_labels(root: Path) -> list[str]:
    if not root.is_dir():
        raise MissingInput(f"{root}: no such folder. Check the path, and in a container that it is mounted.")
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


def pair_with_atlas(atlas: AtlasSource, available: dict[Reader, tuple[Acquisition, ...]], root: Path) -> Found:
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


def _located(written: str, available: dict[Reader, tuple[Acquisition, ...]]) -> AtlasSource:
    try:
        return locate_atlas(written)
    except MissingInput as error:
        raise MissingInput(f"{error}{atlas_advice(AtlasSource(written), available)}") from None


def discover(selection: Selection, regions: RegionChoice) -> Discovery:
    """The selected runs under each atlas. Only the selected subjects' folders are listed."""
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
        raise why_no_runs(root, files, selection)

    with_voxels = {reader: runs for reader, runs in available.items() if reader.has_voxels}
    if with_voxels:
        names = regions.atlas or (() if regions.seeds else (DEFAULT_ATLAS,))
        atlases = [_located(written, with_voxels) for written in names] or [AtlasSource(written="")]
        found = [pair_with_atlas(atlas, with_voxels, root) for atlas in atlases]
    else:
        reader, runs = next(iter(available.items()))
        found = [Found(reader, atlas, atlas_runs) for atlas, atlas_runs in reader.by_atlas(runs, regions)]
    covered = {run.entities["sub"] for entry in found for run in entry.runs}
    return Discovery(tuple(found), absent=tuple(s for s in selection.participant_label if s not in covered))
