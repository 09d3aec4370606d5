"""The check before the long work: every run is matched to its files, and all that is cheap to read is read."""

import math
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_fc._version import __version__
from bids_fc.errors import (
    BidsFcError,
    MissingInput,
    SelectionError,
    UsageError,
)
from bids_fc.estimators.entry import RunSize
from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.inputs.atlases.files import AtlasFiles
from bids_fc.inputs.atlases.labels import Labels
from bids_fc.inputs.atlases.network_tables import read_network_table
from bids_fc.inputs.atlases.seeds import read_seeds
from bids_fc.inputs.bids.names import (
    join_entities,
)
from bids_fc.inputs.denoised.xcpd_tables import find_quality_table
from bids_fc.inputs.discovery import Discovery, Found, discover
from bids_fc.inputs.formats.images import open_image
from bids_fc.inputs.reader import (
    BRAIN_SHARE_OF_GRID,
    MAX_BRAIN_SAMPLE,
    ROLES_OF_RUN,
    Reader,
    Reference,
    RunFiles,
    match_atlas,
)
from bids_fc.inputs.run_data import Source
from bids_fc.inputs.settings import (
    PREPROCESSED,
    Cleaning,
)
from bids_fc.outputs.digests import digest, input_digests, listed_digests
from bids_fc.outputs.formats import plain
from bids_fc.outputs.participant import Provenance
from bids_fc.outputs.records import RegionsRecord, Sphere, differences, has_run, read_run
from bids_fc.outputs.sets import OutputSet
from bids_fc.steps.contrasts import of_condition
from bids_fc.steps.differences import lacking_condition, plan_difference
from bids_fc.steps.jobs import Contrast, Job, Method, Plan, Problem
from bids_fc.steps.map_checks import plan_maps, require_known_seeds
from bids_fc.steps.method_checks import CheckedRun, estimate_outputs, plan_method, source_uris
from bids_fc.steps.request import Request
from bids_fc.steps.run_checks import check_combinable, check_condition_length, check_run
from bids_fc.steps.task_checks import events_of, trial_types_of
from bids_fc.types import Json

# What a process holds once it has imported the libraries, and what JAX adds with its kernels.
BASE_MEGABYTES = 450
JAX_MEGABYTES = 550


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


def _outside_files(parts: Sequence[RunFiles], cleaning: Cleaning, roots: Sequence[Path]) -> list[Path]:
    """The files of listed runs that lie outside the table's folder, apart from those of the atlas."""
    by_role = [files.by_role(cleaning) for files in parts if files.is_listed]
    paths = [path for roles in by_role for role in ROLES_OF_RUN for path in roles[role]]
    return [path for path in paths if not any(map(path.is_relative_to, roots))]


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
        "input_desc": reader.desc != PREPROCESSED and reader.has_voxels and reader.desc,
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


def _regions_record(reader: Reader, atlas: AtlasFiles, labels: Labels) -> RegionsRecord:
    label, seeds = atlas.entities["atlas"], read_seeds(atlas.seeds)
    # The seeds come last among the regions, where repeated names have been told apart.
    names = labels.names[len(labels) - len(seeds.labels) :]
    spheres = {
        name: Sphere(tuple(centre), radius)
        for name, centre, radius in zip(names, seeds.centres.tolist(), seeds.radii.tolist())
    }
    return RegionsRecord(
        atlas=(label.removesuffix("Seeds") or None) if atlas.seeds else label,
        seeds=atlas.seeds is not None,
        placement=reader.placement if reader.has_voxels else None,
        spheres=spheres or None,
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


def _modelled_contrasts(runs: Sequence[CheckedRun], request: Request) -> list[Contrast]:
    """The conditions and their differences. Without --conditions, all of the runs' trial types are taken."""
    conditions = request.cleaning.conditions or sorted(trial_types_of((run.files for run in runs), request.roots))
    return [*(of_condition(name, conditions, request.condition_labels) for name in conditions), *request.differences]


def _plan_methods(
    name: str, runs: Sequence[CheckedRun], of_run: Provenance, request: Request
) -> Iterator[Method | Problem]:
    """An estimator gives one estimate, unless it models the conditions."""
    contrasts: Sequence[Contrast | None] = (
        _modelled_contrasts(runs, request) if ESTIMATORS[name].models_conditions else ()
    )
    for contrast in contrasts or [None]:
        try:
            yield plan_method(name, runs, of_run, request.methods, request.regions, request.roots, contrast)
        except BidsFcError as error:
            outputs = estimate_outputs(of_run.outputs, name, contrast)
            yield Problem(outputs.subject, outputs.name, error, has_earlier_settings=False)


def _plan_job(
    reader: Reader, parts: list[RunFiles], condition: str | None, request: Request
) -> Iterator[Job | Problem]:
    """The job of one run, or of runs that are combined, and the problems of its runs and estimators."""
    outputs = request.outputs(request.job_entities(parts[0]), condition)
    cleaning = request.cleaning.settled(reader.cleaned_already)
    runs, unusable = [], []
    for files in parts:
        try:
            runs.append(check_run(reader, files, cleaning, condition, request))
        except BidsFcError as error:
            unusable.append(f"{files.main.name} could not be used, so it is not among the combined runs.")
            yield _run_problem(request.outputs(files.entities, condition), error, reader, request)
    if not runs:
        return
    check_combinable(runs)
    check_condition_length(runs, condition)
    network_table = None if reader.has_voxels else request.regions.network_table
    if network_table:
        read_network_table(network_table, runs[0].header.labels)
    references = _references(request, runs[0].header.labels)
    # One seed alone has a map, but no matrix.
    estimators = request.estimators(reader.has_voxels, condition) if len(runs[0].header.labels) > 1 else ()
    entries = [ESTIMATORS[name] for name in estimators]
    needs = {need for entry in entries for need in entry.needs}
    used_inputs = {name for entry in entries for name in entry.inputs_under(request.methods.options(entry.name))}
    usable = tuple(
        replace(run.files, needs_positions=request.for_any_estimator or "positions" in needs) for run in runs
    )
    digests = input_digests(_input_files(usable, cleaning), request.roots)
    outside = _outside_files(usable, cleaning, request.roots)
    digests |= listed_digests(outside, [files.repetition_time for files in usable])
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
        sources=source_uris(request.roots[0], inputs) + tuple(path.as_uri() for path in outside),
        warnings=tuple(dict.fromkeys([*_notes(runs, cleaning), *unusable])),
        regions=_regions_record(reader, usable[0].atlas, runs[0].header.labels),
        condition=condition,
        input_digests=digests,
        compact=request.destination.outputs == "compact",
    )
    planned = [outcome for name in estimators for outcome in _plan_methods(name, runs, provenance, request)]
    yield from (outcome for outcome in planned if isinstance(outcome, Problem))
    methods = [outcome for outcome in planned if isinstance(outcome, Method)]
    maps = plan_maps(runs, provenance, request.maps, request.regions) if request.maps.are_made else None
    if methods or maps:
        dimensions = sum(run.sampling.dimensions for run in runs)
        megabytes = _megabytes(runs, methods) + (maps.megabytes if maps else 0)
        yield Job(source, provenance, tuple(methods), dimensions, megabytes, maps)


def plan_run(reader: Reader, parts: list[RunFiles], request: Request) -> Iterator[Job | Problem]:
    """The jobs of one run, or of runs that are combined: of the whole, of each condition, and of their differences."""
    entities = request.job_entities(parts[0])
    wanted = [name for name in (None, *request.cleaning.conditions) if request.estimators(reader.has_voxels, name)]
    of_conditions: dict[str, Job] = {}
    for condition in wanted:
        try:
            for outcome in _plan_job(reader, parts, condition, request):
                if condition and isinstance(outcome, Job):
                    of_conditions[condition] = outcome
                yield outcome
        except BidsFcError as error:
            yield _run_problem(request.outputs(entities, condition), error, reader, request)
    for contrast in request.differences if any(wanted) else ():
        outputs = request.outputs(entities).adding(**contrast.entities)
        if lacking := [name for name in contrast.weights if name not in of_conditions]:
            yield _run_problem(outputs, lacking_condition(lacking[0]), reader, request)
        else:
            yield from plan_difference(contrast, of_conditions, outputs)


def _matched(found: Found, request: Request) -> Iterator[RunFiles | Problem]:
    for run in found.runs:
        try:
            yield match_atlas(found.reader, run, found.atlas, request.regions)
        except BidsFcError as error:
            yield Problem(run.labels["sub"], join_entities(run.labels), type(error)(f"{error}{found.advice}"))


def _with_events(files: RunFiles, cleaning: Cleaning, request: Request) -> dict[str, list[Path]]:
    needs_events = request.methods.take("design") or cleaning.task_regression != "none" or request.has_conditions
    events = events_of(files, request.roots) if needs_events else files.events
    quality = find_quality_table(files.main) if events else None
    return files.by_role(cleaning) | {"events": [path for path in (events, quality) if path]}


def _trial_types(discovery: Discovery, request: Request) -> frozenset[str]:
    runs = {run.versions[0]: run for found in discovery.found for run in found.runs}
    return frozenset(trial_types_of(runs.values(), request.roots))


def _rival_trial_types(request: Request, discovery: Discovery) -> frozenset[str]:
    """The trial types from which the conditions' labels must differ, whichever subjects this command is for."""
    types = _trial_types(discovery, request)
    has_lossy_label = not all(re.fullmatch(r"[A-Za-z0-9_ ]+", name) for name in request.cleaning.conditions or types)
    if has_lossy_label and request.selection.participant_label:
        return _trial_types(discover(replace(request.selection, participant_label=()), request.regions), request)
    return types


def plan_jobs(request: Request, list_only: bool = False) -> Plan:
    """Find and check every run. With ``list_only``, the files are only named, and no run is opened."""
    raw = request.selection.raw_dataset
    if raw and not raw.is_dir():
        raise MissingInput(f"{raw}: no such folder. Check --raw-dataset.")
    discovery = discover(request.selection, request.regions)
    if request.has_conditions and not list_only:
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
            together.setdefault(join_entities(request.job_entities(files)), []).append(files)
        for parts in () if list_only else together.values():
            outcomes.extend(plan_run(found.reader, parts, request))
    jobs = [outcome for outcome in outcomes if isinstance(outcome, Job)]
    require_known_seeds(jobs)
    return Plan(
        jobs=tuple(jobs),
        problems=tuple(outcome for outcome in outcomes if isinstance(outcome, Problem)),
        files=tuple(listed.items()),
    )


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
