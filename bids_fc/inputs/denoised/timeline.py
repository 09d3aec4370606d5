"""The timeline of a run that another tool has denoised, as an image or as region series."""

from dataclasses import replace

import numpy as np

from bids_fc.core.arrays import Array, mean_present
from bids_fc.errors import BidsFcError, DataError
from bids_fc.inputs.bids.names import entities_of
from bids_fc.inputs.denoised.stated import denoising_notes, stated_denoising
from bids_fc.inputs.denoised.xcpd_tables import Motion, StoredVolumes, read_motion
from bids_fc.inputs.reader import RunFiles
from bids_fc.inputs.settings import Cleaning
from bids_fc.inputs.timeline.confound_tables import read_confounds
from bids_fc.inputs.timeline.confounds import Confounds, load_confounds
from bids_fc.inputs.timeline.motion_filter import DISPLACEMENT
from bids_fc.inputs.timeline.timing import Timeline, is_number, merged_metadata, timing_from
from bids_fc.limits import MAX_TR
from bids_fc.types import Json
from bids_fc.words import counted


def _with_tr(files: RunFiles, metadata: Json) -> tuple[Json, tuple[str, ...]]:
    """The metadata with a RepetitionTime where SamplingFrequency gives one, and a note on how it was read."""
    frequency = metadata.get("SamplingFrequency")
    if "RepetitionTime" in metadata or not isinstance(frequency, int | float) or not frequency > 0:
        return metadata, ()
    if "feature" in entities_of(files.main):
        tr, how = frequency, "SamplingFrequency, in which HALFpipe writes the TR itself"
    else:
        tr, how = round(1 / frequency, 6), "one over SamplingFrequency"
    return metadata | {"RepetitionTime": tr}, (f"The TR of {tr:g} s was taken as {how}.",)


def _why_times_are_unknown(files: RunFiles, metadata: Json, motion: Motion | None, rows: int) -> str:
    if motion and len(motion.displacement) > rows:
        absent = len(motion.displacement) - rows
        return f"it lacks {counted(absent, 'volume')} of {motion.path.name}, and no table of outliers says which"
    dropped = metadata.get("NumberOfVolumesDiscardedByMotionScrubbing")
    if dropped == 0:
        return ""
    if is_number(dropped):
        return f"{dropped} scrubbed volumes were dropped from the table, and their times are unknown"
    if "scrub" in entities_of(files.main).get("desc", "").lower():
        return "scrubbed volumes may have been dropped from the table, and their times are unknown"
    return ""


def _displacement(motion: Motion | None, metadata: Json, volumes: int) -> Array | None:
    """The displacement of each volume, from XCP-D's table or from our own sidecar."""
    if motion:
        return motion.displacement if len(motion.displacement) == volumes else None
    listed = metadata.get("FramewiseDisplacement")
    if isinstance(listed, list) and len(listed) == volumes and all(v is None or is_number(v) for v in listed):
        return np.array(listed, dtype=float)
    return None


def _motion_notes(motion: Motion | None, volumes: int) -> tuple[str, ...]:
    if motion and len(motion.displacement) != volumes:
        return (f"{motion.path.name} has {len(motion.displacement)} rows for {volumes} volumes, and was not used.",)
    if motion and motion.is_filtered:
        return (f"The framewise displacement is the filtered one of {motion.path.name}, by which XCP-D censors.",)
    return ()


def _fmriprep_table(files: RunFiles) -> tuple[int, Array]:
    """The number of rows and the displacement of the confounds table, as far as there is one that can be read."""
    try:
        table = read_confounds(files.confounds).table if files.confounds else None
        displacement = table.numbers(DISPLACEMENT) if table and table.find(DISPLACEMENT) else np.empty(0)
    except BidsFcError:
        return 0, np.empty(0)
    return len(table.rows) if table else 0, displacement


def _load_confounds(files: RunFiles, cleaning: Cleaning, volumes: int, tr: float) -> Confounds:
    """Even if no option asks for it, fMRIPrep's table marks unsteady volumes, unless the other tool dropped some."""
    is_used = cleaning.needs_table or _fmriprep_table(files)[0] == volumes
    return load_confounds(files.confounds if is_used else None, files.main, volumes, cleaning, tr)


def _confounds_without_motion(
    files: RunFiles, metadata: Json, cleaning: Cleaning, volumes: int, tr: float
) -> Confounds:
    """The confounds where only their table can give each volume's displacement. Some tools state its mean."""
    if cleaning.fd_threshold and files.confounds is None:
        raise DataError(
            f"{files.main}: --fd-threshold needs the displacement of each of its {volumes} volumes, and no motion "
            "or confounds table beside it gives that. Add the table, or leave the option out."
        )
    confounds = _load_confounds(files, cleaning, volumes, tr)
    if confounds.displacement is not None:
        return confounds
    stated, listed = metadata.get("MeanFramewiseDisplacement", metadata.get("FDMean")), _fmriprep_table(files)[1]
    # The mean is over all volumes, so it holds even if the other tool has dropped some.
    of_table = float(mean_present(listed)) if np.isfinite(listed).any() else None
    return replace(confounds, stated_mean_fd=stated if is_number(stated) else of_table)


def _confounds_with_motion(files: RunFiles, displacement: Array, cleaning: Cleaning, tr: float) -> Confounds:
    # The preset "scrubbing" would fall back on a threshold of its own.
    of_table = cleaning if "scrubbing" in cleaning.confounds else replace(cleaning, fd_threshold=None)
    confounds = _load_confounds(files, of_table, len(displacement), tr)
    moved = displacement > (cleaning.fd_threshold or np.inf)
    return replace(confounds, keep=confounds.keep & ~moved, displacement=displacement)


def denoised_timeline(
    files: RunFiles, stored: StoredVolumes, cleaning: Cleaning, tr: float | None, header_tr: float | None = None
) -> Timeline:
    """The timeline at the volumes' true times. ``tr`` is the user's own, and ``header_tr`` an image's, in seconds."""
    metadata, tr_notes = _with_tr(files, merged_metadata(files.sidecars))
    timing = timing_from(files.main, metadata, header_tr, given_tr=tr, listed_tr=files.repetition_time)
    volumes, motion = len(stored.kept), read_motion(files)
    notes = (
        *(() if tr or files.repetition_time else tr_notes),
        *_motion_notes(motion, volumes),
        *denoising_notes(metadata),
    )

    lacks_times = "" if stored.is_listed else _why_times_are_unknown(files, metadata, motion, volumes)
    if lacks_times and (cleaning.high_pass or cleaning.low_pass):
        raise DataError(f"{files.main}: it cannot be filtered, because {lacks_times}. Leave the filters out.")
    if lacks_times:
        notes += (f"The rows were taken as consecutive, although {lacks_times}.",)

    displacement = _displacement(motion, metadata, volumes)
    if displacement is None or cleaning.motion_filter:
        confounds = _confounds_without_motion(files, metadata, cleaning, volumes, timing.tr)
    else:
        confounds = _confounds_with_motion(files, displacement, cleaning, timing.tr)
    # The other tool filtered by the TR that it knew, even if the user corrects it.
    stated_tr = metadata.get("RepetitionTime", timing.tr)
    its_tr = stated_tr if is_number(stated_tr) and 0 < stated_tr <= MAX_TR else timing.tr
    return Timeline(
        timing=replace(timing, warnings=timing.warnings + notes),
        confounds=replace(confounds, keep=confounds.keep & stored.kept),
        lacks_times=lacks_times,
        denoising=stated_denoising(files, metadata, stored.kept, its_tr),
    )
