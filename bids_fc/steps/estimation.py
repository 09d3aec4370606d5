"""Giving an estimator the input that its registry entry asks for."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.core.runtime import Runtime, pick_device
from bids_fc.errors import DataError, UsageError
from bids_fc.estimators.entry import Estimator
from bids_fc.estimators.region import Region
from bids_fc.estimators.registry import find_estimator, names_of
from bids_fc.estimators.result import Connectivity
from bids_fc.estimators.running import run_estimator, with_halves
from bids_fc.inputs.run_data import RunData
from bids_fc.inputs.timeline.events import ACTIVATION_SCALE, Task, event_regressors
from bids_fc.inputs.timeline.interactions import duration_notes, evoked_regressors, interactions_of
from bids_fc.inputs.timeline.task_fit import task_fit_notes
from bids_fc.inputs.timeline.timing import Timeline
from bids_fc.options import OptionValues
from bids_fc.signals.wavelets import level_band, wavelet_operator
from bids_fc.steps.jobs import Preparation
from bids_fc.types import Json
from bids_fc.words import agreeing


def needs_voxels_error(entry: Estimator) -> UsageError:
    return UsageError(
        f"{entry.name} needs each region's voxels, and region series hold only their mean. "
        f"These estimators can run on them: {names_of(lambda other: 'voxels' not in other.needs)}. "
        "If denoised voxels lie beside the series, --input-desc denoised reads those."
    )


def task_design(tasks: Sequence[Task], timelines: Sequence[Timeline]) -> dict[str, Array]:
    """Each condition's regressor at the kept volumes of all runs. It is zero in a run that lacks the condition."""
    by_run = []
    for task, timeline in zip(tasks, timelines):
        keep = timeline.confounds.keep
        regressors = event_regressors(task.events, task.start + timeline.timing.tr * np.arange(len(keep)))
        by_run.append(({name: column[keep] for name, column in regressors.items()}, np.zeros(keep.sum())))
    conditions = sorted({name for regressors, _ in by_run for name in regressors})
    return {name: np.concatenate([regressors.get(name, zeros) for regressors, zeros in by_run]) for name in conditions}


def _unexplained_task_notes(run: RunData, tasks: Sequence[Task]) -> tuple[str, ...]:
    """The warnings that --task-regression would give about the events, unless it has given them."""
    means = run.means[np.isfinite(run.means[:, 0])]
    notes: list[str] = []
    for task, timeline, samples in zip(tasks, run.timelines, run.sampling.runs):
        if timeline.task_regressors is None:
            modelled = replace(timeline, task_regressors=evoked_regressors(task, timeline))
            notes += task_fit_notes(means[:, samples], modelled, task, run.source.cleaning)
    return tuple(notes)


def _check_needs(entry: Estimator, run: RunData) -> None:
    if "voxels" in entry.needs and np.isnan(run.nodes.voxels).all():
        raise needs_voxels_error(entry)
    if "positions" in entry.needs and not run.has_positions:
        raise DataError(f"{entry.name} needs each vertex's position. Give the run's midthickness surfaces.")


def _as_percent_change(run: RunData, regions: list[Region]) -> tuple[list[Region], tuple[str, ...]]:
    """Each voxel over its own mean. A voxel whose mean is lost in its noise has no percent change, and is left out."""
    scaled = []
    for region, baseline in zip(regions, run.baselines):
        good = baseline > 2 * region.series.std(axis=1)
        factors = (100 / baseline[good, None]).astype(np.float32)
        scaled.append(replace(region.subset(good), series=region.series[good] * factors))
    total = sum(len(region.series) for region in regions)
    dropped = total - sum(len(region.series) for region in scaled)
    if dropped > total / 2:
        raise DataError(
            f"{run.source.parts[0].main}: most voxels have a mean near zero, so percent signal change is undefined. "
            "Use a run that has not been demeaned."
        )
    note = agreeing(dropped, "voxel[s] [has|have] a mean near zero, so no percent change, and [was|were] left out.")
    return scaled, (note,) if dropped else ()


def _without_references(run: RunData) -> list[Region]:
    """The regions, without the voxels of those that serve as a reference."""
    for place, region in zip(run.source.references, run.references):
        if not len(region.series):
            name = run.nodes.names[place] if isinstance(place, int) else place
            raise DataError(
                f"{run.source.parts[0].main}: the reference region {name} holds no signal: "
                "the image is masked there, or the region is outside the field of view. "
                "Use a run that is not skull-stripped, or other --reference-regions."
            )
    return [
        region.subset(np.zeros(len(region.series), dtype=bool)) if position in run.source.references else region
        for position, region in enumerate(run.regions)
    ]


def estimate_run(
    run: RunData, name: str, given: OptionValues, preparation: Preparation, runtime: Runtime
) -> Connectivity:
    """Run the estimator ``name``, with the options ``given`` over the app's defaults."""
    entry = find_estimator(name)
    _check_needs(entry, run)
    regions, sampling = list(run.regions), run.sampling
    options = {**entry.in_app, **given}
    details: Json = {}
    warnings: tuple[str, ...] = ()
    if "reference" in entry.inputs:
        regions = _without_references(run)
        options["reference"] = list(run.references)
    if "background" in entry.inputs:
        options["background"] = run.background
    if "design" in entry.inputs:
        options["design"] = task_design(preparation.tasks, run.timelines)
    if preparation.contrast:
        options["interactions"] = interactions_of(preparation.tasks, run.timelines, preparation.contrast.weights)
        details = preparation.contrast.details
        warnings = duration_notes(preparation.tasks, preparation.contrast.compared)
        warnings += _unexplained_task_notes(run, preparation.tasks)
    if entry.percent_change and preparation.tasks:
        regions, warnings = _as_percent_change(run, regions)
        details["ActivationScale"] = ACTIVATION_SCALE
    if preparation.wavelet:
        operator, sampling = wavelet_operator(run.sampling, *preparation.wavelet)
        details["WaveletBand"] = level_band(preparation.wavelet.level, run.sampling.step)
        details["WaveletCoefficients"] = len(sampling.times)
        regions = [replace(region, series=(region.series @ operator).astype(np.float32)) for region in regions]
        if options.get("background"):
            options["background"] = replace(options["background"], series=options["background"].series @ operator)
        if "reference" in options:
            options["reference"] = [replace(region, series=region.series @ operator) for region in run.references]
    if entry.uses_jax:
        details["Device"] = pick_device(runtime.device).platform

    result = run_estimator(regions, name, sampling, runtime, options)
    if preparation.split_half:
        result = with_halves(result, regions, name, sampling, runtime, options)
    return result.with_notes(details, warnings)
