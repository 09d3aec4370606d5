"""The check before the long work: every run is matched to its files, and all that is cheap to read is read."""

import math
import os
import re
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from pathlib import Path

import numpy as np

from bids_fc._version import __version__
from bids_fc.errors import (
    BidsFcError,
    DataError,
    MissingInput,
    RunError,
    SelectionError,
    TooFewSamples,
    UsageError,
)
from bids_fc.estimators.entry import RunSize
from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.estimators.settings import Methods
from bids_fc.inputs.atlases.files import AtlasFiles
from bids_fc.inputs.atlases.labels import Labels
from bids_fc.inputs.atlases.network_tables import read_network_table
from bids_fc.inputs.bids.names import (
    Entities,
    distinct_labels,
    join_entities,
    subject_folders,
    without,
)
from bids_fc.inputs.denoised.xcpd_tables import find_quality_table
from bids_fc.inputs.discovery import Discovery, Found, discover
from bids_fc.inputs.formats.images import open_image
from bids_fc.inputs.formats.text import require_files
from bids_fc.inputs.reader import BRAIN_SHARE_OF_GRID, MAX_BRAIN_SAMPLE, Reader, Reference, RunFiles, match_atlas
from bids_fc.inputs.run_data import Source
from bids_fc.inputs.settings import (
    DEFAULT_ATLAS,
    PREPROCESSED,
    Cleaning,
    CleaningChoice,
    MapChoice,
    RegionChoice,
    Selection,
)
from bids_fc.inputs.timeline.additions import with_task_and_cut
from bids_fc.inputs.timeline.events import find_events
from bids_fc.inputs.timeline.sampling import condition_of
from bids_fc.outputs.digests import digest, input_digests
from bids_fc.outputs.formats import plain
from bids_fc.outputs.participant import Provenance
from bids_fc.outputs.records import RegionsRecord, differences, has_run, read_run
from bids_fc.outputs.sets import OutputSet
from bids_fc.outputs.settings import Destination
from bids_fc.settings import Settings
from bids_fc.signals.cleaning import MIN_DEGREES_OF_FREEDOM
from bids_fc.steps.jobs import Job, Method, Plan, Problem
from bids_fc.steps.map_checks import plan_maps, require_known_seeds
from bids_fc.steps.method_checks import CheckedRun, plan_method, source_uris
from bids_fc.steps.task_checks import sampling_with_task, task_for_cleaning, trial_types_of
from bids_fc.types import Json
from bids_fc.words import agreeing, counted

# Runs that differ only in these are combined by --combine-runs.
COMBINED_OVER = ("run", "dir", "acq")
# What a process holds once it has imported the libraries, and what JAX adds with its kernels.
BASE_MEGABYTES = 450
JAX_MEGABYTES = 550
# With fewer degrees of freedom in a condition, a run cannot be scaled like the others that it is combined with.
MIN_DIMENSIONS_OF_PART = 2


@dataclass(frozen=True)
class Request:
    """The settings that these checks need. A run is read ``for_any_estimator`` if others may be given it later.

    ``trial_types`` are those of all runs, from which the conditions' labels must differ.
    """

    selection: Selection
    regions: RegionChoice
    cleaning: CleaningChoice
    methods: Methods
    destination: Destination
    maps: MapChoice
    for_any_estimator: bool = True
    trial_types: frozenset[str] = frozenset()

    @cached_property
    def condition_labels(self) -> dict[str, str]:
        return distinct_labels({*self.cleaning.conditions, *self.trial_types})

    @property
    def roots(self) -> list[Path]:
        """The datasets in which events are sought."""
        return [root for root in (self.selection.derivatives, self.selection.raw_dataset) if root]

    def outputs(self, entities: Entities, condition: str | None = None) -> OutputSet:
        folder = subject_folders(self.destination.output, entities)[-1]
        label = condition and self.condition_labels[condition]
        return OutputSet(folder, entities, self.destination.desc).adding(cond=label)


def _one_region_error(atlas: AtlasFiles, name: str) -> DataError:
    as_map = f"For its correlation with every voxel, add --seed-maps {shlex.quote(name)}."
    if atlas.seeds:
        return DataError(
            f"{atlas.seeds}: it has one seed, and a connection needs a second region. Add another seed, or "
            f"add --atlas {DEFAULT_ATLAS} to connect this one with every region of that atlas. {as_map}"
        )
    return DataError(f"{atlas.all_images[0]}: it has one label, and a matrix needs two. Is it an atlas? {as_map}")


def _check_run(
    reader: Reader, files: RunFiles, cleaning: Cleaning, condition: str | None, request: Request
) -> CheckedRun:
    roles = files.by_role(cleaning)
    if not cleaning.needs_table:
        roles["confounds"] = list(files.tables)
    require_files(*(path for paths in roles.values() for path in paths))
    files = replace(files, needs_targets=request.maps.are_made)
    header = reader.inspect(files)
    if len(header.labels) < 2 and not request.maps.are_made:
        raise _one_region_error(files.atlas, header.labels.names[0])
    if header.volumes <= MIN_DEGREES_OF_FREEDOM:
        raise RunError(
            f"{files.main}: {header.volumes} volumes are too few; more than {MIN_DEGREES_OF_FREEDOM} are needed."
        )
    timeline = reader.timeline(files, header, cleaning, request.selection.repetition_time)
    task, task_notes = task_for_cleaning(files, timeline, cleaning, condition, request.roots)
    files = replace(files, task=task)
    timeline = with_task_and_cut(timeline, files, cleaning, condition)
    sampling = sampling_with_task(files, timeline, cleaning)
    if samples := condition_of(timeline, sampling):
        sampling = samples.sampling
    run = CheckedRun(files, header, timeline, sampling, reader.has_voxels, tuple(task_notes))
    if request.selection.combine_runs:
        _check_condition_length([run], condition, fewest=MIN_DIMENSIONS_OF_PART)
    return run


def _check_condition_length(runs: Sequence[CheckedRun], condition: str | None, fewest: int) -> None:
    dimensions = sum(run.sampling.dimensions for run in runs)
    if condition and dimensions < fewest:
        volumes = sum(len(run.sampling.times) for run in runs)
        remedy = "Regress and filter less"
        remedy += ", or pool several runs with --combine-runs" * (len(runs) == 1 and fewest == MIN_DEGREES_OF_FREEDOM)
        raise TooFewSamples(
            f"the condition '{condition}' is too short: {agreeing(volumes, 'volume[s] [shows|show]')} mostly its "
            f"response, cleaning leaves {counted(dimensions, 'degree')} of freedom, and {fewest} are needed. {remedy}."
        )


def _check_combinable(runs: Sequence[CheckedRun]) -> None:
    first, *others = runs
    for run in others:
        for what, its, theirs in (
            ("TR", f"{run.timeline.timing.tr:.4g} s", f"{first.timeline.timing.tr:.4g} s"),
            ("grid", run.header.grid, first.header.grid),
            ("atlas", run.header.atlas_identity, first.header.atlas_identity),
        ):
            if its != theirs:
                raise DataError(
                    f"{first.files.main} and {run.files.main.name} cannot be combined, because they differ in their "
                    f"{what}: {theirs[:150]} against {its[:150]}. Leave out --combine-runs, and the group level will "
                    "average their estimates; or select runs that are alike with --bids-filter-file."
                )


def _references(request: Request, labels: Labels) -> tuple[Reference, ...]:
    found: list[Reference] = []
    for written in request.regions.reference_regions if request.methods.take("reference") else ():
        position, path = labels.find(written), Path(written).expanduser().absolute()
        if position is None and not os.path.lexists(path):
            raise MissingInput(f"--reference-regions {written}: this is neither a label of the atlas nor a mask image.")
        if position is None:
            open_image(path)
        found.append(path if position is None else position)
    if len(set(found)) < len(found):
        raise UsageError("--reference-regions names one region twice. Give two different ones.")
    return tuple(found)


def _input_files(parts: Sequence[RunFiles], cleaning: Cleaning) -> list[Path]:
    return [path for files in parts for paths in files.by_role(cleaning).values() for path in paths]


def _fingerprint(parts: Sequence[RunFiles], cleaning: Cleaning, references: Sequence[Reference]) -> str:
    inputs = _input_files(parts, cleaning) + [place for place in references if isinstance(place, Path)]
    stamps = [(path.stat().st_size, path.stat().st_mtime_ns) for path in inputs if path.exists()]
    return f"{__version__} {stamps}"


def _recorded_settings(request: Request, reader: Reader, atlas_identity: str) -> Json:
    """What sidecars record for all estimators. What is off is left out, since older outputs lack it too."""
    cleaning = request.cleaning.settled(reader.cleaned_already)
    settings = cleaning.recorded | {"atlas": atlas_identity, "min_coverage": request.regions.min_coverage}
    censors = cleaning.fd_threshold or "scrubbing" in cleaning.confounds
    optional = {
        "combine_runs": request.selection.combine_runs,
        "repetition_time": request.selection.repetition_time,
        "input_desc": request.selection.input_desc != PREPROCESSED
        and reader.has_voxels
        and request.selection.input_desc,
        "surfaces": [path.name for path in request.regions.surfaces],
        # Without censoring, fitting the slow cosines is the same as regressing out the fast ones.
        "low_pass_form": "fit" if cleaning.low_pass and censors else None,
    }
    recorded: Json = plain(settings | {key: value for key, value in optional.items() if value})
    return recorded


def _run_problem(outputs: OutputSet, error: BidsFcError, reader: Reader, request: Request) -> Problem:
    earlier = read_run(outputs).settings if has_run(outputs) else None
    is_same = earlier is None or not differences(earlier, _recorded_settings(request, reader, earlier["atlas"]))
    return Problem(outputs.subject, outputs.name, error, has_earlier_settings=is_same)


def _regions_record(reader: Reader, atlas: AtlasFiles) -> RegionsRecord:
    label = atlas.entities["atlas"]
    return RegionsRecord(
        atlas=(label.removesuffix("Seeds") or None) if atlas.seeds else label,
        seeds=atlas.seeds is not None,
        placement=reader.placement if reader.has_voxels else None,
    )


def _megabytes(runs: Sequence[CheckedRun], methods: Sequence[Method]) -> int:
    """The peak for one run on two threads."""
    header = runs[0].header
    sizes = np.minimum(header.sizes, header.frame_size)
    size = RunSize(len(sizes), largest_region=sizes.max(), volumes=sum(run.header.volumes for run in runs))
    sampled = MAX_BRAIN_SAMPLE if runs[0].files.mask else MAX_BRAIN_SAMPLE / BRAIN_SHARE_OF_GRID
    background = np.clip(header.frame_size - sizes.sum(), 0, sampled)
    series = 8 * (sizes.sum() + background) * size.volumes + 64 * size.largest_region * size.volumes
    bases_and_matrices = 48 * size.volumes**2 + 400 * size.regions**2
    of_methods = [memory(size, method.options) for method in methods if (memory := ESTIMATORS[method.name].memory)]
    total = series + 30 * header.frame_size + bases_and_matrices + max(of_methods, default=0)
    uses_jax = any(ESTIMATORS[method.name].uses_jax for method in methods)
    return math.ceil(BASE_MEGABYTES + JAX_MEGABYTES * uses_jax + total / 2**20)


def _notes(runs: Sequence[CheckedRun], cleaning: Cleaning) -> Iterator[str]:
    for run in runs:
        yield from (note.text for note in run.files.notes)
        yield from (*run.header.notes, *run.header.labels.warnings, *run.timeline.warnings)
    if runs[0].has_voxels and runs[0].timeline.denoising and cleaning.confounds == ("none",) and not cleaning.high_pass:
        yield "The run was taken as denoised, so nothing was removed. If it still has drifts, add --high-pass 0.01."
    if (part := runs[0].files.entities.get("part", "mag")) != "mag":
        yield f"This run holds part-{part}, and not the magnitude. To leave it out, use --bids-filter-file."
    nyquist = 0.5 / runs[0].timeline.timing.tr
    if cleaning.low_pass and cleaning.low_pass >= nyquist:
        yield f"--low-pass lies above this run's Nyquist frequency ({nyquist:.3g} Hz) and removes nothing."


def plan_job(reader: Reader, parts: list[RunFiles], condition: str | None, request: Request) -> Iterator[Job | Problem]:
    """The job of one run, or of runs that are combined, and the problems of its runs and estimators."""
    outputs = request.outputs(_job_entities(parts[0], request), condition)
    cleaning = request.cleaning.settled(reader.cleaned_already)
    runs, unusable = [], []
    for files in parts:
        try:
            runs.append(_check_run(reader, files, cleaning, condition, request))
        except BidsFcError as error:
            unusable.append(f"{files.main.name} could not be used, so it is not among the combined runs.")
            yield _run_problem(request.outputs(files.entities, condition), error, reader, request)
    if not runs:
        return
    _check_combinable(runs)
    _check_condition_length(runs, condition, fewest=MIN_DEGREES_OF_FREEDOM)
    network_table = None if reader.has_voxels else request.regions.network_table
    if network_table:
        read_network_table(network_table, runs[0].header.labels)
    references = _references(request, runs[0].header.labels)
    # One seed alone has a map, but no matrix.
    estimators = request.methods.names(reader.has_voxels) if len(runs[0].header.labels) > 1 else ()
    entries = [ESTIMATORS[name] for name in estimators]
    needs = {need for entry in entries for need in entry.needs}
    used_inputs = {name for entry in entries for name in entry.inputs_under(request.methods.options(entry.name))}
    usable = tuple(
        replace(run.files, needs_positions=request.for_any_estimator or "positions" in needs) for run in runs
    )
    digests = input_digests(_input_files(usable, cleaning), request.roots)
    source = Source(
        kind=reader.kind,
        desc=reader.desc,
        parts=usable,
        cleaning=cleaning,
        min_coverage=request.regions.min_coverage,
        references=references,
        repetition_time=request.selection.repetition_time,
        fingerprint=_fingerprint(usable, cleaning, [*references, *filter(None, [network_table])]) + digest(digests),
        condition=condition,
        network_table=network_table,
        needs_background=request.for_any_estimator or "background" in used_inputs,
    )
    inputs = [
        path for f in usable for path in (*f.data, f.mask, f.confounds, *f.tables, *f.surfaces, *f.atlas.all_images)
    ]
    inputs += [files.task.events.path for files in usable if files.task]
    provenance = Provenance(
        outputs=outputs,
        settings=_recorded_settings(request, reader, runs[0].header.atlas_identity),
        sources=source_uris(request.selection.derivatives, inputs),
        warnings=tuple(dict.fromkeys([*_notes(runs, cleaning), *unusable])),
        regions=_regions_record(reader, usable[0].atlas),
        condition=condition,
        input_digests=digests,
        compact=request.destination.outputs == "compact",
    )
    methods = []
    for name in estimators:
        try:
            methods.append(plan_method(name, runs, provenance, request.methods, request.regions, request.roots))
        except BidsFcError as error:
            yield Problem(outputs.subject, outputs.with_estimator(name).name, error, has_earlier_settings=False)
    maps = plan_maps(runs, provenance, request.maps, request.regions) if request.maps.are_made else None
    if methods or maps:
        dimensions = sum(run.sampling.dimensions for run in runs)
        megabytes = _megabytes(runs, methods) + (maps.megabytes if maps else 0)
        yield Job(source, provenance, tuple(methods), dimensions, megabytes, maps)


def _matched(found: Found, request: Request) -> Iterator[RunFiles | Problem]:
    for run in found.runs:
        try:
            yield match_atlas(found.reader, run, found.atlas, request.regions)
        except BidsFcError as error:
            yield Problem(run.entities["sub"], join_entities(run.entities), type(error)(f"{error}{found.advice}"))


def _with_events(files: RunFiles, cleaning: Cleaning, request: Request) -> dict[str, list[Path]]:
    needs_events = request.methods.take("design") or cleaning.task_regression != "none" or request.cleaning.conditions
    events = find_events(files.main, request.roots) if needs_events else None
    quality = find_quality_table(files.main) if events else None
    return files.by_role(cleaning) | {"events": [path for path in (events, quality) if path]}


def _rival_trial_types(request: Request, discovery: Discovery) -> frozenset[str]:
    """The trial types from which the conditions' labels must differ, whichever subjects this command is for."""
    has_lossy_label = not all(re.fullmatch(r"[A-Za-z0-9_ ]+", name) for name in request.cleaning.conditions)
    if has_lossy_label and request.selection.participant_label:
        discovery = discover(replace(request.selection, participant_label=()), request.regions)
    runs = {run.versions[0] for found in discovery.found for run in found.runs}
    return frozenset(trial_types_of(runs, request.roots))


def plan_jobs(request: Request, list_only: bool = False) -> Plan:
    """Find and check every run. With ``list_only``, the files are only named, and no run is opened."""
    raw = request.selection.raw_dataset
    if raw and not raw.is_dir():
        raise MissingInput(f"{raw}: no such folder. Check --raw-dataset.")
    discovery = discover(request.selection, request.regions)
    if request.cleaning.conditions and not list_only:
        request = replace(request, trial_types=_rival_trial_types(request, discovery))
    outcomes: list[Job | Problem] = []
    for subject in discovery.absent:
        cause = f"{request.selection.derivatives}: sub-{subject} has no preprocessed run that matches the filters."
        outcomes.append(Problem(subject, f"sub-{subject}", SelectionError(f"{cause} Check its label and its folder.")))

    listed: dict[str, dict[str, list[Path]]] = {}
    for found in discovery.found:
        cleaning = request.cleaning.settled(found.reader.cleaned_already)
        together: dict[str, list[RunFiles]] = {}
        for files in _matched(found, request):
            if isinstance(files, Problem):
                outcomes.append(files)
                continue
            name = request.outputs(files.entities).name
            try:
                if name in listed:
                    raise UsageError(
                        f"{found.atlas.written} would share its output names with another atlas. Rename one."
                    )
                listed[name] = _with_events(files, cleaning, request)
            except BidsFcError as error:
                outcomes.append(Problem(files.entities["sub"], name, error))
                continue
            together.setdefault(join_entities(_job_entities(files, request)), []).append(files)
        for parts, condition in () if list_only else product(together.values(), request.cleaning.conditions or [None]):
            try:
                outcomes.extend(plan_job(found.reader, parts, condition, request))
            except BidsFcError as error:
                outputs = request.outputs(_job_entities(parts[0], request), condition)
                outcomes.append(_run_problem(outputs, error, found.reader, request))
    jobs = [outcome for outcome in outcomes if isinstance(outcome, Job)]
    require_known_seeds(jobs)
    return Plan(
        jobs=tuple(jobs),
        problems=tuple(outcome for outcome in outcomes if isinstance(outcome, Problem)),
        files=tuple(listed.items()),
    )


def _job_entities(files: RunFiles, request: Request) -> Entities:
    return without(files.entities, *COMBINED_OVER) if request.selection.combine_runs else files.entities


def within_memory(plan: Plan, megabytes: int | None) -> Plan:
    """The plan, with each job that needs more than ``megabytes`` turned into a problem."""
    too_large = [job for job in plan.jobs if megabytes and job.megabytes > megabytes]
    problems = [
        Problem(
            job.subject,
            job.name,
            UsageError(
                f"{job.source.parts[0].main}: this run needs about {job.megabytes} MB of memory, and --mem allows "
                f"{megabytes}. Raise it."
            ),
        )
        for job in too_large
    ]
    fitting = tuple(job for job in plan.jobs if not megabytes or job.megabytes <= megabytes)
    return replace(plan, jobs=fitting, problems=plan.problems + tuple(problems))


def preflight_request(settings: Settings, for_any_estimator: bool = False) -> Request:
    """The request of these settings. With a work folder, runs are read for the estimators of later commands too."""
    groups = settings.selection, settings.regions, settings.cleaning, settings.methods, settings.destination
    return Request(
        *groups, settings.maps, for_any_estimator=for_any_estimator or settings.resources.work_dir is not None
    )
