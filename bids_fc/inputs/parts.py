"""Reading and cleaning each run of a source by itself, which all of its conditions share."""

from dataclasses import dataclass, replace

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.core.runtime import Runtime
from bids_fc.estimators.region import mean_intra_correlation, usable_voxels
from bids_fc.estimators.seed_maps import TargetRun
from bids_fc.inputs.discovery import new_reader
from bids_fc.inputs.preview import CARPET_ROWS, View
from bids_fc.inputs.reader import Frames, Layout, Reader, RunFiles
from bids_fc.inputs.run_data import ConditionPart, Source
from bids_fc.inputs.shared_layout import shared_layout
from bids_fc.inputs.timeline.additions import with_task_and_cut
from bids_fc.inputs.timeline.odd_volumes import empty_volumes, odd_volume_notes, spike_volumes, transient_length
from bids_fc.inputs.timeline.sampling import sampling_with_span
from bids_fc.inputs.timeline.task_fit import task_fit_notes
from bids_fc.inputs.timeline.timing import Timeline
from bids_fc.signals.cleaning import clean
from bids_fc.signals.sampling import Sampling
from bids_fc.signals.span import row_stride

LIVENESS_STEP = 7  # Every so many volumes show whether a voxel varies, at a part of the cost of all.


@dataclass(frozen=True, eq=False)
class Cleaned:
    """One region in one run.

    Attributes
    ----------
    usable : boolean array of shape (members,)
    series : array of shape (usable members, kept volumes)
    baseline : array of shape (usable members,)
    mean : array of shape (kept volumes,)
        Taken before the series are rounded to single precision.
    raw_mean : array of shape (volumes that were cleaned,), optional
    """

    usable: Array
    series: Array
    baseline: Array
    mean: Array
    intra_correlation: float
    raw_mean: Array | None = None


@dataclass(frozen=True, eq=False)
class Part:
    """One run of a source. ``raw_rows`` (rows × volumes) are the voxels of the carpet before cleaning.

    ``sampling`` is that of the samples that are used, and ``whole_sampling`` that of all the volumes that were cleaned.
    ``condition`` is set once the samples are those of one condition.
    """

    timeline: Timeline
    sampling: Sampling
    whole_sampling: Sampling
    groups: list[Cleaned]
    raw_rows: Array
    views: tuple[View, ...]
    notes: tuple[str, ...]
    targets: TargetRun | None
    condition: ConditionPart | None = None


def summarised(usable: Array, series: Array, baseline: Array) -> Cleaned:
    return Cleaned(
        usable=usable,
        series=series.astype(np.float32),
        baseline=baseline,
        mean=series.mean(axis=0, dtype=float) if len(series) else np.full(series.shape[1], np.nan),
        intra_correlation=mean_intra_correlation(series),
    )


def clean_group(raw: Array, sampling: Sampling) -> Cleaned:
    """Clean ``raw`` (voxels × kept volumes), and leave out the voxels that hold nothing."""
    usable, raw, series = _cleaned_rows(raw, sampling)
    return replace(summarised(usable, series, raw.mean(axis=1)), raw_mean=raw.sum(axis=0) / max(len(raw), 1))


def _cleaned_rows(raw: Array, sampling: Sampling) -> tuple[Array, Array, Array]:
    """A mask of the rows that hold something, and those rows before and after cleaning."""
    with np.errstate(invalid="ignore", over="ignore"):
        spread = np.ptp(raw, axis=1)
    usable = np.isfinite(spread) & (spread > 0)
    raw = raw if usable.all() else raw[usable]
    series = clean(raw, sampling)
    # A voxel that held nothing but drift or confounds is flat now, up to rounding.
    varies = np.ptp(series, axis=1) > 1e-9 * spread[usable]
    usable[usable] = varies
    return (usable, raw, series) if varies.all() else (usable, raw[varies], series[varies])


def _clean_single_rows(raw: Array, sampling: Sampling) -> list[Cleaned]:
    """As ``clean_group`` on each row by itself, but in one projection."""
    usable, kept, series = _cleaned_rows(raw, sampling)
    nothing = clean_group(np.zeros((1, raw.shape[1])), sampling)
    found = zip(series, kept, kept.mean(axis=1, keepdims=True), series.astype(np.float32)[:, None])
    cleaned = (
        Cleaned(np.ones(1, dtype=bool), single, baseline, mean, np.nan, row) for mean, row, baseline, single in found
    )
    return [next(cleaned) if is_usable else nothing for is_usable in usable]


def _scaled(stored: Array, frames: Frames) -> Array:
    """``stored`` values (volumes × voxels) as true ones, voxels × volumes."""
    values = stored.T.astype(np.float64, order="C")
    with np.errstate(invalid="ignore", over="ignore"):
        values *= frames.slope
        values += frames.intercept
    return values


def _probes(stored_groups: list[Array], frames: Frames, keep: Array) -> list[Array]:
    """Enough of each group's voxels to find the run's span. A few volumes tell which of them are alive."""
    looked_at = np.flatnonzero(keep)[::LIVENESS_STEP]
    alive = [usable_voxels(stored[looked_at].T) for stored in stored_groups]
    stride = row_stride(sum(map(np.count_nonzero, alive)), len(keep))
    return [
        _scaled(stored[:, np.flatnonzero(is_alive)[::stride]], frames) for stored, is_alive in zip(stored_groups, alive)
    ]


def _volume_notes(raw_means: Array, sample: Array, keep: Array, empty: Array) -> tuple[str, ...]:
    """Warnings of odd volumes, from the regions' uncleaned means and a cleaned ``sample`` of their voxels."""
    kept = np.flatnonzero(keep)
    transient = kept[: transient_length(raw_means.mean(axis=0)) if len(raw_means) else 0]
    spikes = kept[spike_volumes(sample)] if len(sample) else kept[:0]
    return odd_volume_notes(np.flatnonzero(empty), transient, spikes)


def _read_part(
    reader: Reader, files: RunFiles, source: Source, layout: Layout, carpet_rows: Array, runtime: Runtime
) -> Part:
    timeline = reader.timeline(files, reader.inspect(files), source.cleaning, source.repetition_time)
    timeline = with_task_and_cut(timeline, files, source.cleaning, for_conditions=source.condition is not None)
    in_regions = [group.columns for group in (*layout.members, *layout.references)]
    elsewhere = [piece.columns for piece in layout.background]
    # A few voxels from elsewhere help to show the span, and they are the same whether or not the others are needed.
    stride = row_stride(sum(map(len, elsewhere)), len(timeline.used))
    columns = in_regions + (elsewhere if source.needs_background else [piece[::stride] for piece in elsewhere])
    of_maps = [layout.anatomy.columns] if layout.anatomy else []
    frames = reader.read(files, np.concatenate(columns + of_maps))
    *stored_groups, stored_targets = np.split(frames.values, np.cumsum(list(map(len, columns))), axis=1)
    of_regions, of_background = stored_groups[: len(in_regions)], stored_groups[len(in_regions) :]
    probed = of_regions + [piece[:, :: stride if source.needs_background else 1] for piece in of_background]
    raw_rows = _scaled(frames.values[:, carpet_rows], frames)

    empty = empty_volumes(raw_rows) & timeline.confounds.keep & reader.has_voxels
    timeline = timeline.without(empty)
    keep = timeline.confounds.keep
    sampling = sampling_with_span(_probes(probed, frames, keep), timeline, source.cleaning, files.main)

    def cleaned(stored: Array) -> Cleaned:
        """One group's cleaned voxels. They overwrite the stored ones where they can, so that the run is held once."""
        group = clean_group(_scaled(stored if keep.all() else stored[keep], frames), sampling)
        if stored.dtype != np.float32 or not (stored.flags.f_contiguous and stored.flags.writeable):
            return group
        place = stored.T.ravel()[: group.series.size].reshape(group.series.shape)
        place[:] = group.series
        return replace(group, series=place)

    sample = clean_group(raw_rows[:, keep], sampling).series
    if reader.has_voxels:
        groups = runtime.map(cleaned, stored_groups if source.needs_background else of_regions)
    else:
        groups = _clean_single_rows(_scaled(frames.values[keep], frames), sampling)
    raw_means = np.array([group.raw_mean for group in groups[: len(layout.members)] if len(group.series)])
    targets = None
    if layout.anatomy:
        cleaning = frames.slope * clean(np.eye(keep.sum()), sampling)
        targets = TargetRun(stored_targets.T, keep, cleaning)
    return Part(
        targets=targets,
        timeline=timeline,
        sampling=sampling,
        whole_sampling=sampling,
        groups=groups,
        raw_rows=raw_rows,
        views=frames.views,
        notes=_volume_notes(raw_means, sample, keep, empty)
        + task_fit_notes(raw_means, timeline, files.task, source.cleaning),
    )


@dataclass(frozen=True, eq=False)
class ReadSource:
    layout: Layout
    parts: tuple[Part, ...]


def read_source(source: Source, threads: int = 1) -> ReadSource:
    """Read and clean each part of ``source`` by itself. The result is the same for each of its conditions."""
    reader = new_reader(source.kind, source.desc)
    layouts = [reader.layout(files, source.references) for files in source.parts]
    layout = shared_layout(layouts, [files.main.name for files in source.parts])
    in_regions = sum(len(members.columns) for members in layout.members)
    carpet_rows = np.linspace(0, in_regions - 1, min(CARPET_ROWS, in_regions)).astype(int)
    runtime = Runtime(threads=threads)
    parts = tuple(_read_part(reader, files, source, layout, carpet_rows, runtime) for files in source.parts)
    return ReadSource(layout, parts)
