"""``connectivity``: the participant level for one run, without a BIDS folder."""

import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from bids_fc.api.given import (
    GIVEN,
    confounds_files,
    confounds_path,
    events_path,
    image_path,
    is_confounds_table,
    left_out_volumes,
)
from bids_fc.core.runtime import Runtime, available_cores
from bids_fc.errors import BidsFcError, DataError, MissingInput, UsageError, WrongKind
from bids_fc.estimators.result import Connectivity
from bids_fc.inputs.atlases.files import AtlasSource, is_surface, locate_atlas, same_template, template_of
from bids_fc.inputs.bids.names import Stated, entities_of
from bids_fc.inputs.bids.run_tables import kind_of
from bids_fc.inputs.discovery import new_reader, pair_with_atlas
from bids_fc.inputs.extraction import run_data
from bids_fc.inputs.formats.memory import content_of
from bids_fc.inputs.listed_runs import acquisition_at
from bids_fc.inputs.parts import read_source
from bids_fc.inputs.reader import Reader, RunFiles, match_atlas
from bids_fc.inputs.run_data import RunData
from bids_fc.inputs.settings import DEFAULT_ATLAS, PREPROCESSED
from bids_fc.inputs.timeline.timing import merged_metadata
from bids_fc.options import CLEANING, MAPS, METHODS, REGIONS, TASK
from bids_fc.settings import OPTIONS, Settings, checked_values, make_settings
from bids_fc.steps.differences import estimate_difference
from bids_fc.steps.estimation import estimate_run
from bids_fc.steps.jobs import Job, Problem
from bids_fc.steps.preflight import plan_run
from bids_fc.steps.request import preflight_request
from bids_fc.words import first_few

SECTIONS = tuple(heading.title for heading in (REGIONS, CLEANING, TASK, METHODS))
OTHER_CALLS = {MAPS.title: "seed_map", METHODS.title: "connectivity"}
FURTHER_OPTIONS = ("space", "raw_dataset", "input_desc", "device", "nprocs")
# What to do in place of the arguments of nilearn's maskers and models.
FOR_NILEARNS_ARGUMENTS = {
    ("mask_img",): "Give it as mask.",
    ("labels_img", "atlas_img"): "Give it as atlas.",
    ("maps_img",): "Regions must not overlap, so give an image of labels as atlas.",
    ("labels", "lut"): "The regions' names come from the label table beside the atlas's file.",
    ("t_r", "tr"): "Give it as repetition_time.",
    ("kind", "cov_estimator"): "Choose an estimator, such as 'ca' for the correlation or 'partial'.",
    ("standardize", "standardize_confounds"): "Leave it out: the series are scaled as each estimator needs.",
    ("detrend", "drift_model"): "high_pass removes the drifts.",
    ("smoothing_fwhm",): "Leave it out: smoothing would mix the signals of neighbouring regions.",
    ("high_variance_confounds",): "Give the result of nilearn.image.high_variance_confounds as confounds.",
    ("hrf_model",): "Give task_regression='hrf' or 'fir'.",
    ("sample_masks",): "Give it as sample_mask.",
    ("n_jobs",): "Give it as nprocs.",
    ("resampling_target", "target_affine", "target_shape"): "Leave it out: the atlas is resampled to the run.",
    ("memory", "memory_level"): "Leave it out: nothing is cached.",
}


@dataclass(frozen=True)
class GivenRun:
    """The run of a call in Python, with what had to be guessed about it."""

    reader: Reader
    files: RunFiles
    settings: Settings
    guesses: tuple[str, ...]


def checked_options(options: Mapping[str, Any], call: str, sections: tuple[str, ...]) -> dict[str, Any]:
    """The ``options`` of the function named ``call``, which takes those that stand under these headings."""
    if options.get("seeds") is not None and not isinstance(options["seeds"], str | os.PathLike):
        raise WrongKind("seeds is the path of a table with the columns name, x, y and z, so save yours to a file.")
    if options.get("high_pass", 0) is None:
        raise UsageError("high_pass=None could mean the default or no filter. Leave it out, or give 0 for no filter.")
    given = {key: value for key, value in options.items() if value is not None}
    for names, advice in FOR_NILEARNS_ARGUMENTS.items():
        if used := [name for name in names if name in given]:
            raise UsageError(f"{call} does not take nilearn's '{used[0]}'. {advice}")
    checked = dict(checked_values(given))
    for key in checked:
        section = OPTIONS[key].section
        if section in OTHER_CALLS and section not in sections:
            raise UsageError(f"{call} does not take '{key}', which is for {OTHER_CALLS[section]}.")
        if (section not in sections or OPTIONS[key].level == "group") and key not in FURTHER_OPTIONS:
            raise UsageError(f"{call} does not take '{key}', which is about a whole dataset. Use the command line.")
    conditions, contrasts = checked.get("conditions", ()), checked.get("contrast", ())
    if contrasts and call != "connectivity":
        raise UsageError(f"{call} does not take 'contrast', which is for connectivity.")
    if conditions and len(contrasts or conditions) > 1:
        raise UsageError(
            f"{call} gives one result, so call it once for each of the {'contrasts' if contrasts else 'conditions'}."
        )
    return checked


def _check_arguments(atlas: Any, has_table: bool, options: Mapping[str, Any]) -> None:
    if atlas is None and not options.get("seeds"):
        raise UsageError("The call needs an atlas, or seeds.")
    if has_table and options.get("motion_filter") is not None:
        raise UsageError("motion_filter works on fMRIPrep's table beside the image, so give confounds by name.")


def _reader(path: Path, desc: str) -> Reader:
    kind = kind_of(path)
    if kind is None or kind == "timeseries":
        raise DataError(f"{path}: a run is a .nii, .nii.gz, .dtseries.nii or .func.gii file.")
    return new_reader(kind, desc)


def _atlas_source(atlas: Any) -> AtlasSource:
    if atlas is None:
        return AtlasSource(written="")
    if isinstance(atlas, Path) and content_of(atlas):
        return AtlasSource(atlas.name, (atlas,))
    if isinstance(atlas, str | os.PathLike):
        return locate_atlas(os.fspath(atlas).strip())
    path = image_path(atlas, "atlas")
    return AtlasSource(path.name, (path,)) if content_of(path) else locate_atlas(str(path))


def _with_mask(files: RunFiles, mask: Any, reader: Reader) -> RunFiles:
    if reader.kind != "volume":
        raise UsageError("mask is for volumes. A surface run holds only the brain already.")
    notes = tuple(note for note in files.notes if note.code != "no_mask")
    return replace(files, mask=image_path(mask, "mask"), notes=notes)


def _in_template(atlas: AtlasSource, template: str) -> AtlasSource:
    """With only its images in this template, if it has any."""
    images = tuple(image for image in atlas.images if is_surface(image) or same_template(template_of(image), template))
    volumes_left = not all(map(is_surface, images))
    return replace(
        atlas,
        images=images if volumes_left else atlas.images,
        joined=tuple(_in_template(part, template) for part in atlas.joined),
    )


def _matched(path: Path, reader: Reader, atlas: AtlasSource, settings: Settings) -> tuple[RunFiles, list[str]]:
    """The run's files, and what was guessed. A volume that names no space is taken to be in the atlas's."""
    run, regions, space = acquisition_at(path, reader, Stated()), settings.regions, settings.selection.space
    is_unnamed = reader.kind == "volume" and template_of(path) is None
    named_space = entities_of(path).get("space")
    if space and named_space and space != named_space:
        raise UsageError(f"{path}: its name says that it is in {named_space}, and not in {space}. Leave space out.")
    if is_unnamed:
        atlas, regions = _in_template(atlas, space or "MNI152NLin2009cAsym"), replace(regions, ignore_atlas_space=True)
    found = pair_with_atlas(atlas, {reader: (run,)}, path.parent)
    try:
        files = match_atlas(reader, run, atlas, regions)
    except BidsFcError as error:
        raise type(error)(f"{error}{found.advice}") from None
    template = next(filter(None, map(template_of, files.atlas.all_images)), None) if is_unnamed else None
    if template and space and not same_template(template, space) and not settings.regions.ignore_atlas_space:
        raise DataError(f"{path}: the run is in {space}, but the atlas {atlas.written} is in {template}. Use another.")
    guess = f"The image names no space, and was taken to be in the atlas's {template}. To name it, give space."
    notes = tuple(note for note in files.notes if not (is_unnamed and note.code == "space_unchecked"))
    entities = {"sub": run.entities["sub"]} | files.entities | ({"space": template} if template else {})
    return replace(files, entities=entities, notes=notes), [guess] if template and not space else []


def _header_tr(files: RunFiles, reader: Reader) -> float | None:
    """Where no sidecar has one. A NIfTI header that was never set says one second."""
    if merged_metadata(files.sidecars).keys() & {"RepetitionTime", "VolumeTiming"}:
        return None
    tr = reader.inspect(files).tr
    if not tr or (tr == 1 and reader.kind == "volume") or tr > 30:
        raise UsageError(
            f"{files.main}: neither a sidecar nor its header gives the TR. Give repetition_time, in seconds."
        )
    return tr


def _with_sample_mask(settings: Settings, sample_mask: Any, files: RunFiles, reader: Reader) -> Settings:
    volumes = reader.inspect(files).volumes
    if reader.cleaned_already and volumes != new_reader(reader.kind, PREPROCESSED).inspect(files).volumes:
        raise UsageError(f"{files.main}: XCP-D has dropped volumes, so sample_mask is ambiguous. Use fd_threshold.")
    return replace(settings, cleaning=replace(settings.cleaning, left_out=left_out_volumes(sample_mask, volumes)))


def event_doubts(job: Job, is_given: bool) -> list[str]:
    """What was found amiss with the events."""
    tasks = [
        *filter(None, [job.source.parts[0].task]),
        *(task for method in job.methods for task in method.preparation.tasks),
    ]
    if is_given and not tasks:
        return ["The events were not used. To take their responses out, add task_regression='fir'."]
    return [note for task in tasks for note in task.events.warnings]


def prepared_run(
    image: Any,
    atlas: Any,
    confounds: Any,
    repetition_time: float | None,
    mask: Any,
    events: Any,
    sample_mask: Any,
    options: Mapping[str, Any],
    sphere: Path | None = None,
) -> GivenRun:
    """From the arguments of ``connectivity``, with its checked ``options``. A ``sphere`` is a table of one seed."""
    has_table = confounds is not None and is_confounds_table(confounds)
    _check_arguments(sphere or atlas, has_table, options)
    path = image_path(image, "image")
    reader = _reader(path, options.get("input_desc", PREPROCESSED))
    given = {
        "confounds": f"{GIVEN}*" if has_table else confounds or "none",
        "repetition_time": repetition_time,
    }
    root = acquisition_at(path, reader, Stated()).root
    settings = make_settings(root, root / "unused", "participant", given | dict(options))
    if sphere:
        settings = replace(settings, regions=replace(settings.regions, seeds=sphere))
    files, guesses = _matched(path, reader, _atlas_source(atlas), settings)
    if confounds is None:
        remedy = "confounds='simple' for the app's default" if files.confounds else "them as a frame"
        guesses.append(f"No confounds were regressed. Give {remedy}, or confounds='none' if the run is clean.")
    if names := [file.name for file in confounds_files(confounds)]:
        guesses.append(f"Every column of {first_few(names)} was regressed. To choose, give a frame, or their names.")
    if has_table:
        files = replace(files, confounds=confounds_path(confounds, files.confounds))
    if mask is not None:
        files = _with_mask(files, mask, reader)
    if events is not None:
        files = replace(files, events=events_path(events))
    if sample_mask is not None:
        settings = _with_sample_mask(settings, sample_mask, files, reader)
    if repetition_time is None and (tr := _header_tr(files, reader)):
        settings = replace(settings, selection=replace(settings.selection, repetition_time=tr))
        guesses.append(f"The TR of {tr:g} s was taken from the image's header. If it is wrong, give repetition_time.")
    return GivenRun(reader, files, settings, tuple(guesses))


def planned_jobs(given: GivenRun) -> list[Job]:
    """The last job gives the result. If that is a difference, those of its conditions come before it."""
    outcomes = list(plan_run(given.reader, [given.files], preflight_request(given.settings)))
    jobs = [outcome for outcome in outcomes if isinstance(outcome, Job)]
    problems = [outcome for outcome in outcomes if isinstance(outcome, Problem)]
    # A difference can do without the conditions that it does not name.
    has_difference = any("diff" in made.outputs.entities for job in jobs for made in job.provenances)
    if problems and not has_difference:
        error = problems[0].error
        if isinstance(error, MissingInput) and content_of(given.files.main):
            raise MissingInput(f"{error} Files beside an image are found only if you give its path.")
        raise error
    by_name = {job.name: job for job in jobs}
    return [*(by_name[name] for name in jobs[-1].compared), jobs[-1]]


def _estimated(job: Job, run: RunData, runtime: Runtime) -> Connectivity:
    # A model of the conditions has their difference as its last estimate.
    method = job.methods[-1]
    result = estimate_run(run, method.name, method.options, method.preparation, runtime)
    return replace(
        result,
        networks=tuple(run.nodes.networks.tolist()),
        centres=run.nodes.centres,
        space=job.provenance.outputs.entities.get("space", ""),
        warnings=(*job.provenance.warnings, *run.warnings, *method.provenance.warnings, *result.warnings),
    )


def _result(jobs: list[Job], runtime: Runtime) -> tuple[Connectivity, list[str]]:
    """The estimate of the last job, and the doubts that the run's values gave."""
    read, last = read_source(jobs[0].source, runtime.threads), jobs[-1]
    estimated = jobs[:-1] or jobs
    runs = [run_data(read, job.source, runtime.threads) for job in estimated]
    results = [_estimated(job, run, runtime) for job, run in zip(estimated, runs)]
    result = results[0]
    if last.contrast:
        notes = tuple(dict.fromkeys(note for one in results for note in one.warnings))
        placed = {name: getattr(result, name) for name in ("networks", "centres", "space")}
        result = replace(estimate_difference(last.contrast, runs, results), warnings=notes, **placed)
    return result, list(dict.fromkeys(doubt for run in runs for doubt in run.doubts))


def connectivity(
    image: Any,
    atlas: Any = DEFAULT_ATLAS,
    estimator: str = "joint",
    confounds: Any = None,
    repetition_time: float | None = None,
    mask: Any = None,
    *,
    events: Any = None,
    sample_mask: Any = None,
    **options: Any,
) -> Connectivity:
    """Clean one run and estimate its connectivity, as the app does.

    Parameters
    ----------
    image : path or nibabel image
        A 4D volume or a CIFTI series, or the path of one GIFTI hemisphere. The sidecar, mask and events beside a BIDS
        file are found.
    atlas : str, path or nibabel image
        Whatever ``--atlas`` takes. With ``seeds``, it may be None.
    estimator : str
    confounds : frame or array of shape (volumes, columns), or str or list of str, optional
        All columns of a frame, an array or a file are regressed, or of a list of those. Presets such as "simple" and
        column names are looked up in fMRIPrep's table beside the image, which in any case marks the volumes to drop.
        The default is none.
    repetition_time : float, optional
        In seconds. The default is the sidecar's, or else the header's.
    mask : path or nibabel image, optional
        The brain, for a volume.
    events : frame or path, optional
        With ``onset``, ``duration`` and ``trial_type``, in place of the file beside the image. They serve
        ``task_regression``, ``conditions`` and the estimators "gppi" and "ss".
    sample_mask : array of int or bool, optional
        The volumes to keep, as in nilearn. The others are censored, and the confounds still have a row for each.
    **options
        The app's options for regions, cleaning, tasks and methods, with its defaults and units, such as
        ``low_pass=0.1``. Also ``space``, ``raw_dataset``, ``input_desc``, ``device`` and ``nprocs``. With several
        ``conditions`` and one ``contrast``, the result is that difference.

    Returns
    -------
    Connectivity
        Its ``warnings`` hold all that the app would print.

    Raises
    ------
    ValueError
        If the input or an option is not valid.
    """
    if not isinstance(estimator, str):
        raise UsageError("connectivity takes the name of one estimator, so call it once for each.")
    checked = {"estimators": estimator} | checked_options(options, "connectivity", SECTIONS)
    given = prepared_run(image, atlas, confounds, repetition_time, mask, events, sample_mask, checked)
    if given.settings.methods.take("interactions") and not given.settings.cleaning.conditions:
        raise UsageError(f"connectivity gives one result, so {estimator} needs conditions, and for two a contrast too.")
    jobs, resources = planned_jobs(given), given.settings.resources
    runtime = Runtime(resources.device, resources.nprocs or available_cores())
    result, doubts = _result(jobs, runtime)
    for note in (*given.guesses, *event_doubts(jobs[0], is_given=events is not None), *doubts):
        warnings.warn(note, stacklevel=2)
    return result.with_notes({}, given.guesses)
