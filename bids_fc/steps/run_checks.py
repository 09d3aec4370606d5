"""Checking one run or one of its conditions, and that several runs can be combined."""

import shlex
from collections.abc import Sequence
from dataclasses import replace

from bids_fc.errors import (
    DataError,
    RunError,
    TooFewSamples,
)
from bids_fc.inputs.atlases.files import AtlasFiles
from bids_fc.inputs.conditions import condition_of
from bids_fc.inputs.formats.text import require_files
from bids_fc.inputs.reader import Reader, RunFiles
from bids_fc.inputs.settings import (
    DEFAULT_ATLAS,
    Cleaning,
)
from bids_fc.inputs.timeline.additions import FOR_BRIEF_EVENTS, with_task_and_cut
from bids_fc.signals.cleaning import MIN_DEGREES_OF_FREEDOM
from bids_fc.steps.method_checks import CheckedRun
from bids_fc.steps.request import Request
from bids_fc.steps.task_checks import sampling_with_task, task_for_cleaning
from bids_fc.words import agreeing, counted

# With fewer degrees of freedom in a condition, a run cannot be scaled like the others that it is combined with.
MIN_DIMENSIONS_OF_PART = 2
# Tests keep their level down to this. Trials are nearly independent, so they need fewer than volumes do.
MIN_DIMENSIONS_OF_TRIALS = 10


def _one_region_error(atlas: AtlasFiles, name: str) -> DataError:
    as_map = f"For its correlation with every voxel, add --seed-maps {shlex.quote(name)}."
    if atlas.seeds:
        return DataError(
            f"{atlas.seeds}: it has one seed, and a connection needs a second region. Add another seed, or "
            f"add --atlas {DEFAULT_ATLAS} to connect this one with every region of that atlas. {as_map}"
        )
    return DataError(f"{atlas.all_images[0]}: it has one label, and a matrix needs two. Is it an atlas? {as_map}")


def check_run(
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
    timeline = with_task_and_cut(timeline, files, cleaning, for_conditions=condition is not None)
    sampling = sampling_with_task(files, timeline, cleaning)
    if condition:
        taken = condition_of(timeline, sampling, files, cleaning, condition)
        timeline, sampling = taken.timeline, taken.samples.sampling
    run = CheckedRun(files, header, timeline, sampling, reader.has_voxels, tuple(task_notes))
    if request.selection.combine_runs:
        check_condition_length([run], condition, fewest=MIN_DIMENSIONS_OF_PART)
    return run


def check_condition_length(runs: Sequence[CheckedRun], condition: str | None, fewest: int | None = None) -> None:
    """Skip a condition that has too little for an estimate, or fewer degrees of freedom than ``fewest``."""
    dimensions, samples = sum(run.sampling.dimensions for run in runs), sum(len(run.sampling.times) for run in runs)
    trials = [run.timeline.trials for run in runs if run.timeline.trials]
    needed = fewest or (MIN_DIMENSIONS_OF_TRIALS if trials else MIN_DEGREES_OF_FREEDOM)
    if not condition or dimensions >= needed:
        return
    left = f"{counted(dimensions, 'degree')} of freedom, and {needed} are needed"
    can_pool = len(runs) == 1 and fewest is None
    if trials:
        raise TooFewSamples(
            f"the condition '{condition}' has too few trials: {samples} usable ones of "
            f"{sum(len(of_run.onsets) for of_run in trials)} leave {left}. Use --estimators gppi without --beta-series"
            f"{', or pool several runs with --combine-runs' * can_pool}."
        )
    raise TooFewSamples(
        f"the condition '{condition}' is too short: {agreeing(samples, 'volume[s] [shows|show]')} mostly its response, "
        f"cleaning leaves {left}. Regress and filter less{', or pool several runs with --combine-runs' * can_pool}. "
        f"{FOR_BRIEF_EVENTS}"
    )


def check_combinable(runs: Sequence[CheckedRun]) -> None:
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
