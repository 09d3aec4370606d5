"""The check before the long work: every run is matched to its files, and all that is cheap to read is read."""

import hashlib
import os
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from bids_fc._version import __version__
from bids_fc.dataset.atlas import Atlas, load_atlas, network_members
from bids_fc.dataset.atlas_files import AtlasFiles, AtlasSource, locate_atlas, pair_with_run
from bids_fc.dataset.confounds import Cleaning, load_confounds
from bids_fc.dataset.discovery import Acquisition, Query, find_acquisitions, read_filter, space_query
from bids_fc.dataset.formats import plain
from bids_fc.dataset.images import canonical_grid, header_tr, open_image, open_run
from bids_fc.dataset.names import entities_of, join_entities, output_entities, subject_folders
from bids_fc.dataset.results import OutputSet
from bids_fc.dataset.text import require_files
from bids_fc.dataset.timing import Events, Timing, find_events, read_events, read_timing, sidecars_of
from bids_fc.errors import BidsFcError, DataError, MissingInput, RunError, UsageError
from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.limits import MAX_REGION_VOXELS
from bids_fc.pipeline.estimation import check_method
from bids_fc.pipeline.jobs import Job, Method, Problem, Source
from bids_fc.pipeline.resources import memory_estimate
from bids_fc.settings import Settings
from bids_fc.signals.cleaning import MIN_DEGREES_OF_FREEDOM, cleaning_sampling

AtlasLoader = Callable[[AtlasFiles], tuple[Atlas, str]]


@dataclass(frozen=True)
class Plan:
    jobs: list[Job] = field(default_factory=list)
    problems: list[Problem] = field(default_factory=list)
    files: list[tuple[str, dict[str, list[Path]]]] = field(default_factory=list)  # each job's inputs, by role


@dataclass(frozen=True)
class Matched:
    bold: Path
    sidecars: list[Path]
    mask: Path | None
    confounds: Path | None
    events: Path | None
    atlas: AtlasFiles
    notes: list[str]

    def by_role(self, cleaning: Cleaning) -> dict[str, list[Path]]:
        tables = [self.confounds]
        if self.confounds and "compcor" in cleaning.confounds:
            tables.append(self.confounds.with_suffix(".json"))
        roles: dict[str, list[Any]] = {
            "bold": [self.bold],
            "sidecar": self.sidecars,
            "mask": [self.mask],
            "confounds": tables,
        }
        roles |= {"events": [self.events], "atlas": [self.atlas.image, self.atlas.table]}
        return {role: [path for path in paths if path] for role, paths in roles.items()}


def selection_queries(settings: Settings) -> list[Query]:
    labels: Query = {"ses": list(settings.session_label), "task": list(settings.task_id)}
    queries = [{key: values for key, values in labels.items() if values}, space_query(settings.space)]
    return queries + ([read_filter(settings.bids_filter_file)] if settings.bids_filter_file else [])


def _cleaning(settings: Settings) -> Cleaning:
    return Cleaning(
        settings.confounds, settings.high_pass, settings.low_pass, settings.fd_threshold, settings.dummy_scans
    )


def _match(run: Acquisition, source: AtlasSource, settings: Settings) -> Matched:
    root = settings.derivatives
    bold, atlas, notes = pair_with_run(source, run, root, settings.ignore_atlas_space)
    roots = [root, settings.raw_dataset] if settings.raw_dataset else [root]
    events = find_events(bold, roots) if settings.needs("design") else None
    return Matched(bold, sidecars_of(bold, root), run.mask(bold), run.confounds(), events, atlas, notes)


def _references(settings: Settings, atlas: Atlas) -> tuple[Path | int, ...]:
    found: list[Path | int] = []
    for written in settings.reference_regions if settings.needs("reference") else ():
        position, path = atlas.find(written), Path(written).expanduser().absolute()
        if position is None and not os.path.lexists(path):
            raise MissingInput(f"--reference-regions {written}: this is neither a label of the atlas nor a mask image.")
        if position is None:
            open_image(path)
        found.append(path if position is None else position)
    if len(set(found)) < len(found):
        raise UsageError("--reference-regions names one region twice. Give two different ones.")
    return tuple(found)


def _events(matched: Matched, duration: float, settings: Settings) -> Events | None:
    if matched.events:
        return read_events(matched.events, duration)
    if settings.estimator_options("ss")["contrast"]:
        raise MissingInput(
            f"{matched.bold}: --contrast needs events, and no _events.tsv applies to this run. Put it beside the run, "
            "name the raw dataset with --raw-dataset, or select the task runs with --task-id."
        )
    return None


def _method(
    name: str, matched: Matched, atlas: Atlas, duration: float, settings: Settings
) -> tuple[Method, dict[str, Any]]:
    """The method, and its settings as a sidecar records them."""
    entry, options = ESTIMATORS[name], settings.estimator_options(name)
    recorded = {option.key: options[option.name] for option in entry.options}
    wavelet = None
    if settings.wavelet_level and entry.takes_wavelets:
        wavelet = settings.wavelet_level, settings.wavelet_transform, settings.wavelet
        recorded |= dict(zip(("wavelet_level", "wavelet_transform", "wavelet"), wavelet))
    if "reference" in entry.inputs:
        recorded["reference_regions"] = [Path(written).name for written in settings.reference_regions]
    if "networks" in entry.inputs:
        options["networks"] = network_members(atlas, settings.network_table)
        recorded["network_table"] = options["networks"] if settings.network_table else None
    events = _events(matched, duration, settings) if "design" in entry.inputs else None
    return Method(name, options, wavelet, events, settings.split_half), plain(recorded)


def _atlas_identity(files: AtlasFiles, atlas: Atlas) -> str:
    """Tells apart atlases that share a name. Subjects' own segmentations differ, and are told by name alone."""
    if files.own:
        return join_entities(files.entities)
    content = hashlib.sha256(repr((atlas.indices, atlas.names)).encode() + np.ascontiguousarray(atlas.places).tobytes())
    return f"{join_entities(files.entities)} {content.hexdigest()[:12]}"


def _notes(matched: Matched, timing: Timing, settings: Settings) -> list[str]:
    notes = [*matched.notes, *timing.warnings]
    if matched.mask is None:
        notes.append("The run has no brain mask; all voxels that vary were used.")
    if settings.low_pass and settings.low_pass >= 0.5 / timing.tr:
        notes.append(
            f"--low-pass lies above this run's Nyquist frequency ({0.5 / timing.tr:.3g} Hz) and removes nothing."
        )
    if settings.wavelet_level and (plain_input := [n for n in settings.estimators if not ESTIMATORS[n].takes_wavelets]):
        notes.append(f"Wavelet coefficients are no input for {', '.join(plain_input)}, which used the cleaned series.")
    if settings.needs("design") and not matched.events:
        notes.append(
            "No events file applies to this run, so ss treats it as rest. --raw-dataset names where events are."
        )
    return notes


def _build_job(matched: Matched, outputs: OutputSet, load: AtlasLoader, settings: Settings, plan: Plan) -> Job:
    cleaning = _cleaning(settings)
    roles = matched.by_role(cleaning)
    require_files(
        *(path for role, paths in roles.items() if role != "confounds" or cleaning.needs_table for path in paths)
    )
    image = open_run(matched.bold)
    volumes, grid = int(image.shape[3]), canonical_grid(image)
    if volumes <= MIN_DEGREES_OF_FREEDOM:
        raise RunError(f"{matched.bold}: {volumes} volumes are too few; more than {MIN_DEGREES_OF_FREEDOM} are needed.")
    timing = read_timing(matched.bold, matched.sidecars, header_tr(image))
    atlas, identity = load(matched.atlas)
    if matched.mask:
        open_image(matched.mask)
    sizes = atlas.sizes * abs(np.linalg.det(atlas.grid.affine) / np.linalg.det(grid.affine))
    if sizes.max() > MAX_REGION_VOXELS and any(ESTIMATORS[name].pairs_of_voxels for name in settings.estimators):
        raise DataError(
            f"{matched.atlas.image}: {atlas.names[sizes.argmax()]} has about {sizes.max():,.0f} voxels in this run, "
            f"past the limit of {MAX_REGION_VOXELS:,} for the chosen estimators. Use a finer atlas or a coarser grid."
        )
    megabytes = memory_estimate(np.minimum(sizes, np.prod(grid.shape)), int(np.prod(grid.shape)), volumes, settings)
    if settings.mem and megabytes > settings.mem:
        raise UsageError(
            f"{matched.bold}: this run needs about {megabytes} MB of memory, and --mem allows {settings.mem}. Raise it."
        )
    confounds = load_confounds(matched.confounds, matched.bold, volumes, cleaning)
    filters = cleaning.high_pass, cleaning.low_pass, confounds.dummy_scans
    sampling = cleaning_sampling(confounds.keep, timing.tr, confounds.values, *filters)
    references = _references(settings, atlas)
    inputs = [path for role in ("bold", "mask", "confounds", "atlas") for path in roles[role] if path.exists()]
    stamps = [
        (s.st_size, s.st_mtime_ns) for path in [*inputs, *references] if isinstance(path, Path) for s in [path.stat()]
    ]
    source = Source(
        *(matched.bold, matched.mask, matched.confounds, matched.atlas, timing, cleaning, settings.min_coverage),
        *(references, f"{__version__} {stamps}"),
    )
    methods, recorded = [], {}
    for name in settings.estimators:
        try:
            method, recorded[name] = _method(name, matched, atlas, volumes * timing.tr, settings)
            check_method(method, sampling, timing, confounds.keep)
            methods.append(method)
        except BidsFcError as error:
            plan.problems.append(Problem(outputs.entities["sub"], outputs.of(name).name, error))
    shared = plain(asdict(cleaning) | {"atlas": identity, "min_coverage": settings.min_coverage})
    notes = (*_notes(matched, timing, settings), *atlas.warnings, *confounds.warnings)
    return Job(source, tuple(methods), outputs, settings.derivatives, shared, recorded, notes, megabytes)


def plan_jobs(settings: Settings) -> Plan:
    runs = find_acquisitions(settings.derivatives, settings.participant_label, selection_queries(settings))
    sources = [locate_atlas(written) for written in settings.atlas]
    if settings.raw_dataset and not settings.raw_dataset.is_dir():
        raise MissingInput(f"{settings.raw_dataset}: no such folder. Check --raw-dataset.")

    @lru_cache(maxsize=4)
    def cached(image: Path, table: Path | None, entities: tuple[tuple[str, str], ...], own: bool) -> tuple[Atlas, str]:
        files = AtlasFiles(image, table, dict(entities), own)
        atlas = load_atlas(files)
        return atlas, _atlas_identity(files, atlas)

    def load(files: AtlasFiles) -> tuple[Atlas, str]:
        return cached(files.image, files.table, tuple(files.entities.items()), files.own)

    plan, taken = Plan(), dict[str, str]()
    for source, run in ((source, run) for source in sources for run in runs):
        name = join_entities(run.entities)
        try:
            matched = _match(run, source, settings)
            entities = output_entities(entities_of(matched.bold), matched.atlas.entities)
            outputs = OutputSet(subject_folders(settings.output, entities)[-1], entities, settings.desc)
            name = outputs.name
            if name in taken:
                raise UsageError(
                    f"the atlases {taken[name]} and {source.written} would share output names. Rename one."
                )
            taken[name] = source.written
            plan.files.append((name, matched.by_role(_cleaning(settings))))
            if not settings.list_files and (job := _build_job(matched, outputs, load, settings, plan)).methods:
                plan.jobs.append(job)
        except BidsFcError as error:
            plan.problems.append(Problem(run.entities["sub"], name, error))
    return plan
