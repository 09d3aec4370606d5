"""Checking that one estimator can run on one run, and gathering what its registry entry asks for."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_fc.errors import BidsFcError, DataError
from bids_fc.estimators.entry import WINDOW, Estimator
from bids_fc.estimators.registry import ESTIMATORS, names_of
from bids_fc.estimators.settings import Methods
from bids_fc.inputs.atlases.network_tables import network_members
from bids_fc.inputs.reader import Header, RunFiles
from bids_fc.inputs.settings import RegionChoice
from bids_fc.inputs.timeline.events import Task, scaling_notes
from bids_fc.inputs.timeline.interactions import interactions_of
from bids_fc.inputs.timeline.timing import Timeline
from bids_fc.limits import MAX_REGION_VOXELS
from bids_fc.options import OptionValues
from bids_fc.outputs.digests import input_digests
from bids_fc.outputs.formats import plain
from bids_fc.outputs.participant import Provenance
from bids_fc.outputs.sets import OutputSet
from bids_fc.outputs.writing import SOURCE_DATASET
from bids_fc.signals.sampling import Sampling, join_samplings
from bids_fc.signals.wavelets import wavelet_operator
from bids_fc.steps.estimation import needs_voxels_error, task_design
from bids_fc.steps.jobs import Contrast, Method, Preparation
from bids_fc.steps.task_checks import events_for_conditions, events_of, missing_events, read_task


@dataclass(frozen=True, eq=False)
class CheckedRun:
    """A run whose header, timing and confounds have been read. The ``sampling`` is of the volumes that are used."""

    files: RunFiles
    header: Header
    timeline: Timeline
    sampling: Sampling
    has_voxels: bool
    task_notes: tuple[str, ...] = ()


def source_uris(root: Path, paths: Iterable[Path | None]) -> tuple[str, ...]:
    """The BIDS URIs of those ``paths`` that lie in the dataset."""
    inside = [path.relative_to(root) for path in paths if path and path.is_relative_to(root)]
    return tuple(dict.fromkeys(f"bids:{SOURCE_DATASET}:{path.as_posix()}" for path in inside))


def _check_needs(entry: Estimator, run: CheckedRun, uses_time: bool) -> None:
    header = run.header
    if "voxels" in entry.needs and not run.has_voxels:
        raise needs_voxels_error(entry)
    if "positions" in entry.needs and header.lacks_positions:
        raise DataError(f"{run.files.main}: {entry.name} needs each vertex's position, but {header.lacks_positions}.")
    if ("time" in entry.needs or uses_time) and run.timeline.lacks_times:
        able = names_of(lambda other: not other.needs)
        raise DataError(
            f"{run.files.main}: {entry.name}{' with windows or wavelets' if uses_time else ''} needs each volume's "
            f"true time, but {run.timeline.lacks_times}. Use {able}, without windows or wavelets."
        )
    if entry.pairs_of_voxels and header.sizes.max() > MAX_REGION_VOXELS:
        raise DataError(
            f"{run.files.atlas.title}: {header.labels.names[header.sizes.argmax()]} has about "
            f"{header.sizes.max():,.0f} voxels in this run, past the limit of {MAX_REGION_VOXELS:,} for {entry.name}. "
            "Use a finer atlas or a coarser grid."
        )


def _tasks(
    entry: Estimator, options: OptionValues, runs: Sequence[CheckedRun], roots: Sequence[Path]
) -> tuple[tuple[Task, ...], list[str]]:
    """Each run's task, and notes on them. Runs at rest have none."""
    asking = [option for option in entry.options if option.needs_events and options[option.name]]
    paths = [events_of(run.files, roots) for run in runs]
    if not any(paths) and not asking:
        return (), [
            f"No events file applies, so {entry.name} treats the run as rest. --raw-dataset names where events are."
        ]
    tasks, notes = [], []
    for run, path in zip(runs, paths):
        if path is None:
            raise missing_events(run.files, str(asking[0].flag) if asking else "combining runs of a task")
        expressions = [expression for option in asking for expression in options[option.name]]
        task, own_notes = read_task(path, run.files, run.timeline, roots, needed=expressions)
        tasks.append(task)
        notes += [*own_notes, *scaling_notes(task.events)]
    return tuple(tasks), notes


def _tasks_of_conditions(
    entry: Estimator, contrast: Contrast | None, runs: Sequence[CheckedRun], roots: Sequence[Path]
) -> tuple[tuple[Task, ...], list[str]]:
    """Each run's task for a model of its conditions, and notes. The ``contrast`` is None if it has no condition."""
    conditions = list(contrast.weights) if contrast else []
    paths = [events_for_conditions(run.files, conditions, roots, need=entry.name) for run in runs]
    read = [read_task(path, run.files, run.timeline, roots, conditions) for path, run in zip(paths, runs)]
    if contrast is None:
        raise DataError(f"{paths[0]}: {entry.name} found no trial type in it. Name some with --conditions.")
    return tuple(task for task, _ in read), [note for _, notes in read for note in notes]


def _check_on_run(
    entry: Estimator, options: OptionValues, preparation: Preparation, runs: Sequence[CheckedRun]
) -> None:
    """Raise now what would otherwise be raised after the run has been read."""
    sampling = join_samplings([run.sampling for run in runs], runs[0].timeline.timing.tr)
    if preparation.wavelet:
        sampling = wavelet_operator(sampling, *preparation.wavelet)[1]
    if entry.check_run is None:
        return
    timelines = [run.timeline for run in runs]
    if preparation.contrast:
        options = {
            **options,
            "interactions": interactions_of(preparation.tasks, timelines, preparation.contrast.weights),
        }
    else:
        options = {**options, "design": task_design(preparation.tasks, timelines)}
    try:
        entry.check_run(sampling, options)
    except BidsFcError as error:
        where = f"{preparation.tasks[0].events.path}: " if preparation.tasks else ""
        raise type(error)(f"{where}{error}") from None


def estimate_outputs(of_run: OutputSet, name: str, contrast: Contrast | None) -> OutputSet:
    return of_run.adding(**(contrast.entities if contrast else {})).with_estimator(name)


def plan_method(
    name: str,
    runs: Sequence[CheckedRun],
    of_run: Provenance,
    methods: Methods,
    regions: RegionChoice,
    roots: Sequence[Path],
    contrast: Contrast | None = None,
) -> Method:
    """One estimator on a run, or on ``runs`` that are combined. Events are sought in the datasets ``roots``.

    One that models the conditions estimates the ``contrast``.
    """
    entry, options = ESTIMATORS[name], dict(methods.options(name))
    wavelet = methods.wavelet if entry.takes_wavelets else None
    for run in runs:
        _check_needs(entry, run, uses_time=bool(wavelet or options.get(WINDOW.name)))

    recorded = {option.key: options[option.name] for option in entry.options}
    if entry.models_conditions:
        tasks, notes = _tasks_of_conditions(entry, contrast, runs, roots)
    elif "design" in entry.inputs:
        tasks, notes = _tasks(entry, options, runs, roots)
    else:
        tasks, notes = (), [note for run in runs for note in run.task_notes]
    if wavelet:
        recorded |= {"wavelet_level": wavelet.level, "wavelet_transform": wavelet.transform, "wavelet": wavelet.filter}
    elif methods.wavelet:
        notes.append(f"Wavelet coefficients are no input for {name}, which used the cleaned series.")
    if "reference" in entry.inputs:
        recorded["reference_regions"] = [Path(written).name for written in regions.reference_regions]
    if "networks" in entry.inputs:
        options["networks"] = network_members(runs[0].header.labels, regions.network_table)
        recorded["network_table"] = options["networks"] if regions.network_table else None

    preparation = Preparation(wavelet=wavelet, tasks=tasks, split_half=methods.split_half, contrast=contrast)
    _check_on_run(entry, options, preparation, runs)
    events = [task.events.path for task in tasks]
    provenance = Provenance(
        outputs=estimate_outputs(of_run.outputs, name, contrast),
        settings=of_run.settings | plain(recorded),
        sources=of_run.sources + source_uris(roots[0], events),
        warnings=tuple(dict.fromkeys(notes)),
        input_digests=(of_run.input_digests or {}) | input_digests(events, roots),
        compact=of_run.compact,
    )
    return Method(name=name, options=options, preparation=preparation, provenance=provenance)
