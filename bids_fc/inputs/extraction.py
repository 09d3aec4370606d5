"""From a run on disk to each region's cleaned voxels."""

from dataclasses import dataclass, replace

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.core.edges import Nodes
from bids_fc.core.runtime import Runtime
from bids_fc.errors import DataError, TooFewSamples
from bids_fc.estimators.region import Region, mean_intra_correlation, usable_voxels
from bids_fc.estimators.seed_maps import TargetRun
from bids_fc.inputs.anatomy import Anatomy
from bids_fc.inputs.atlases.network_tables import with_network_table
from bids_fc.inputs.discovery import new_reader
from bids_fc.inputs.preview import CARPET_ROWS, Preview, View, carpet, edge_histogram
from bids_fc.inputs.reader import Frames, Layout, Members, Reader, RunFiles
from bids_fc.inputs.run_data import RunData, Source
from bids_fc.inputs.shared_layout import shared_layout
from bids_fc.inputs.timeline.additions import with_task_and_cut
from bids_fc.inputs.timeline.odd_volumes import empty_volumes, odd_volume_notes, spike_volumes, transient_length
from bids_fc.inputs.timeline.sampling import condition_of, sampling_with_span
from bids_fc.inputs.timeline.task_fit import task_fit_notes
from bids_fc.inputs.timeline.timing import Timeline
from bids_fc.signals.cleaning import ConditionSamples, clean
from bids_fc.signals.sampling import MIN_DIRECTIONS, Sampling, join_samplings
from bids_fc.signals.span import row_stride
from bids_fc.signals.span_warnings import span_warnings
from bids_fc.words import agreeing

LISTED_REGIONS = 8  # So many names keep a warning short.
# As a share of the regions' brightness. A lower one lets in more air, and a higher one loses dim tissue.
DIMMEST_BRAIN = 0.25
VOLUMES_IN_SHADE = 4  # The shade is only for pictures, so a few will do.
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

    ``sampling`` is that of the volumes that are used, and ``whole_sampling`` that of all which were cleaned together.
    """

    timeline: Timeline
    sampling: Sampling
    whole_sampling: Sampling
    groups: list[Cleaned]
    raw_rows: Array
    views: tuple[View, ...]
    notes: tuple[str, ...]
    targets: TargetRun | None


def _summarised(usable: Array, series: Array, baseline: Array) -> Cleaned:
    return Cleaned(
        usable=usable,
        series=series.astype(np.float32),
        baseline=baseline,
        mean=series.mean(axis=0, dtype=float) if len(series) else np.full(series.shape[1], np.nan),
        intra_correlation=mean_intra_correlation(series),
    )


def clean_group(raw: Array, sampling: Sampling, condition: ConditionSamples | None = None) -> Cleaned:
    """Clean ``raw`` (voxels × kept volumes), and leave out the voxels that hold nothing."""
    usable, raw, series = _cleaned_rows(raw, sampling, condition)
    return replace(_summarised(usable, series, raw.mean(axis=1)), raw_mean=raw.sum(axis=0) / max(len(raw), 1))


def _projected(raw: Array, sampling: Sampling, condition: ConditionSamples | None) -> Array:
    series = clean(raw, sampling)
    return clean(series[:, condition.chosen], condition.sampling) if condition else series


def _cleaned_rows(raw: Array, sampling: Sampling, condition: ConditionSamples | None) -> tuple[Array, Array, Array]:
    """A mask of the rows that hold something, and those rows before and after cleaning."""
    with np.errstate(invalid="ignore", over="ignore"):
        spread = np.ptp(raw, axis=1)
    usable = np.isfinite(spread) & (spread > 0)
    raw = raw if usable.all() else raw[usable]
    series = _projected(raw, sampling, condition)
    # A voxel that held nothing but drift or confounds is flat now, up to rounding.
    varies = np.ptp(series, axis=1) > 1e-9 * spread[usable]
    usable[usable] = varies
    return (usable, raw, series) if varies.all() else (usable, raw[varies], series[varies])


def _clean_single_rows(raw: Array, sampling: Sampling, condition: ConditionSamples | None) -> list[Cleaned]:
    """As ``clean_group`` on each row by itself, but in one projection."""
    usable, kept, series = _cleaned_rows(raw, sampling, condition)
    nothing = clean_group(np.zeros((1, raw.shape[1])), sampling, condition)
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
    timeline = with_task_and_cut(timeline, files, source.cleaning, source.condition)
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
    condition = condition_of(timeline, sampling)

    def cleaned(stored: Array) -> Cleaned:
        """One group's cleaned voxels. They overwrite the stored ones where they can, so that the run is held once."""
        group = clean_group(_scaled(stored if keep.all() else stored[keep], frames), sampling, condition)
        if stored.dtype != np.float32 or not (stored.flags.f_contiguous and stored.flags.writeable):
            return group
        place = stored.T.ravel()[: group.series.size].reshape(group.series.shape)
        place[:] = group.series
        return replace(group, series=place)

    sample = clean_group(raw_rows[:, keep], sampling).series
    if reader.has_voxels:
        groups = runtime.map(cleaned, stored_groups if source.needs_background else of_regions)
    else:
        groups = _clean_single_rows(_scaled(frames.values[keep], frames), sampling, condition)
    raw_means = np.array([group.raw_mean for group in groups[: len(layout.members)] if len(group.series)])
    targets = None
    if layout.anatomy:
        cleaning = frames.slope * _projected(np.eye(keep.sum()), sampling, condition)
        targets = TargetRun(stored_targets.T, keep, cleaning)
    return Part(
        targets=targets,
        timeline=timeline,
        sampling=condition.sampling if condition else sampling,
        whole_sampling=sampling,
        groups=groups,
        raw_rows=raw_rows,
        views=frames.views,
        notes=_volume_notes(raw_means, sample, keep, empty)
        + task_fit_notes(raw_means, timeline, files.task, source.cleaning),
    )


def _typical_sd(part: Part, regions: int) -> float:
    return float(np.median(np.concatenate([group.series.std(axis=1) for group in part.groups[:regions]])))


def _gains(sds: Array) -> Array:
    """Each run is scaled as a whole to a common SD, so that a scanner's gain does not weight it."""
    return np.asarray(np.exp(np.log(sds).mean()) / sds)


def _joined_groups(parts: list[Part], gains: Array) -> list[Cleaned]:
    """Each region over all runs, with the voxels that are usable in every one."""
    if len(parts) == 1:
        return parts[0].groups
    joined = []
    for runs in zip(*(part.groups for part in parts)):
        usable = np.all([run.usable for run in runs], axis=0)
        series = np.hstack([gain * run.series[usable[run.usable]] for run, gain in zip(runs, gains)])
        baseline = np.mean([gain * run.baseline[usable[run.usable]] for run, gain in zip(runs, gains)], axis=0)
        joined.append(_summarised(usable, series, baseline))
    return joined


def _region(members: Members, cleaned: Cleaned, name: str) -> Region:
    placeholder = np.empty((len(members.columns), 0))
    whole = Region(placeholder, members.coords, ijk=members.ijk, name=name, mesh=members.mesh)
    return replace(whole.subset(cleaned.usable), series=cleaned.series)


def _background(layout: Layout, groups: list[Cleaned], is_masked: bool) -> Region | None:
    """The rest of the brain. Without a mask, air is told from it by its darkness, unless the run was demeaned."""
    if not layout.background:
        return None
    regions, pieces = groups[: len(layout.members)], groups[-len(layout.background) :]
    brightness = np.median(np.concatenate([region.baseline for region in regions]))
    fluctuation = np.abs(max(regions, key=lambda region: len(region.series)).series).mean()
    dimmest = -np.inf if is_masked or DIMMEST_BRAIN * brightness < fluctuation else DIMMEST_BRAIN * brightness
    in_brain = [piece.baseline > dimmest for piece in pieces]
    # It is as large as all regions together, so it is copied only once.
    series = np.empty((sum(map(np.count_nonzero, in_brain)), pieces[0].series.shape[1]), dtype=np.float32)
    coords, start = [], 0
    for members, piece, kept in zip(layout.background, pieces, in_brain):
        coords.append(members.coords[piece.usable][kept])
        series[start : start + len(coords[-1])] = piece.series[kept]
        start += len(coords[-1])
    return Region(series=series, coords=np.vstack(coords))


def _with_shade(anatomy: Anatomy, run: TargetRun) -> Anatomy:
    """With the brightness of a few volumes, over which pages draw the maps."""
    sampled = np.flatnonzero(run.keep)[:: max(run.keep.sum() // VOLUMES_IN_SHADE, 1)]
    with np.errstate(invalid="ignore", over="ignore"):
        mean = np.nan_to_num(run.values[:, sampled].mean(axis=1, dtype=float), posinf=0, neginf=0)
    brightest = max(float(np.quantile(mean, 0.995)), 1e-12)
    shade = (255 * np.clip(mean / brightest, 0, 1)).astype(np.uint8)
    return replace(anatomy, shade=anatomy.on_all_columns(shade, elsewhere=0))


def _preview(parts: list[Part]) -> Preview:
    before, after = [], []
    for part in parts:
        keep = part.timeline.confounds.keep
        rows = np.where(usable_voxels(part.raw_rows[:, keep])[:, None], part.raw_rows, 0.0)
        cleaned = np.zeros_like(rows)
        cleaned[:, keep] = clean(rows[:, keep], part.whole_sampling)
        before.append(carpet(rows, keep))
        after.append(carpet(cleaned, keep))
    return Preview(before=np.hstack(before), after=np.hstack(after), views=parts[0].views)


def _edge_counts(parts: list[Part], covered: Array) -> Array:
    by_part = [[part.groups[region] for region in np.flatnonzero(covered)] for part in parts]
    before = [edge_histogram(np.array([group.raw_mean for group in groups])) for groups in by_part]
    after = [edge_histogram(np.array([group.mean for group in groups])) for groups in by_part]
    return np.asarray(np.sum([before, after], axis=1))


def _nodes(layout: Layout, groups: list[Cleaned], coverage: Array, has_voxels: bool, covered: Array) -> Nodes:
    voxels = np.array([len(group.series) for group in groups])
    return Nodes(
        indices=np.array(layout.labels.indices),
        names=layout.labels.names,
        networks=np.array([network or "n/a" for network in layout.labels.networks]),
        voxels=voxels if has_voxels else np.full(len(groups), np.nan),
        coverage=coverage,
        centres=layout.centres.round(3),
        intra_correlation=np.where(covered, [group.intra_correlation for group in groups], np.nan),
    )


def _coverage_warnings(source: Source, names: tuple[str, ...], covered: Array, has_voxels: bool) -> tuple[str, ...]:
    files = source.parts[0]
    if len(names) == 1 and not covered.any():
        raise DataError(
            f"{files.main}: too little of the seed ({names[0]}) holds usable data. Check that it lies within the brain "
            "in the run's space and is larger than a voxel, or lower --min-coverage."
        )
    if len(names) > 1 and covered.sum() < 2:
        of_voxels = "voxels. Check that the atlas is in the run's space, or lower --min-coverage."
        of_series = "values. Each column must vary, have no gap of its own, and reach --min-coverage."
        raise DataError(
            f"{files.main}: {covered.sum()} of the {len(names)} regions of {files.atlas.title} have enough usable "
            f"{of_voxels if has_voxels else of_series}"
        )
    lost = [name for name, is_covered in zip(names, covered) if not is_covered]
    listed = ", ".join(lost[:LISTED_REGIONS]) + (", ..." if len(lost) > LISTED_REGIONS else "")
    cause = f"with a coverage under {source.min_coverage:g}" + ("" if has_voxels else ", or flat or incomplete")
    how_many = agreeing(len(lost), "region[s] [is|are]")
    return (f"{how_many} n/a, {cause}: {listed}.",) if lost else ()


def extract_run(source: Source, threads: int = 1) -> RunData:
    """Read and clean each part of ``source`` by itself, and join them."""
    reader = new_reader(source.kind, source.desc)
    layouts = [reader.layout(files, source.references) for files in source.parts]
    layout = shared_layout(layouts, [files.main.name for files in source.parts])
    count = len(layout.labels)
    in_regions = sum(len(members.columns) for members in layout.members)
    carpet_rows = np.linspace(0, in_regions - 1, min(CARPET_ROWS, in_regions)).astype(int)
    parts = [_read_part(reader, files, source, layout, carpet_rows, Runtime(threads=threads)) for files in source.parts]
    sds = np.array([_typical_sd(part, count) for part in parts]) if len(parts) > 1 else np.ones(1)
    gains = _gains(sds)
    joined = _joined_groups(parts, gains)
    targets = [replace(run, cleaning=gain * run.cleaning) for part, gain in zip(parts, gains) if (run := part.targets)]
    groups, reference_groups = joined[:count], joined[count : count + len(layout.references)]

    voxels = np.array([len(group.series) for group in groups])
    coverage = np.where(voxels > 0, voxels / np.array([members.full_size for members in layout.members]), 0.0)
    covered = (voxels > 0) & ~(coverage < source.min_coverage)
    warnings = layout.notes + _coverage_warnings(source, layout.labels.names, covered, reader.has_voxels)
    regions = [_region(*entry) for entry in zip(layout.members, groups, layout.labels.names)]
    means = np.where(covered[:, None], [group.mean for group in groups], np.nan)

    sampling = join_samplings(
        [part.sampling for part in parts], parts[0].timeline.timing.tr, ranks=sds.argsort().argsort()
    )
    if source.condition and sampling.informative_dof < MIN_DIRECTIONS // 2:
        raise TooFewSamples(
            f"{source.parts[0].main}: it was cleaned before it came, which leaves '{source.condition}' "
            f"{sampling.informative_dof} degrees of freedom. Add --combine-runs, or give the run as it was before."
        )
    doubts = tuple(note for part in parts for note in part.notes)
    warnings += doubts
    came_denoised = any(part.timeline.denoising for part in parts)
    has_confounds = any(part.timeline.confounds.columns for part in parts)
    warnings += span_warnings(sampling, came_denoised=came_denoised, has_confounds=has_confounds)
    is_masked = any(files.mask for files in source.parts)
    return RunData(
        source=source,
        regions=tuple(region.subset(np.full(len(region.series), kept)) for region, kept in zip(regions, covered)),
        references=tuple(_region(*entry, "reference") for entry in zip(layout.references, reference_groups)),
        background=_background(layout, joined, is_masked) if source.needs_background else None,
        baselines=tuple(group.baseline if kept else np.empty(0) for group, kept in zip(groups, covered)),
        means=means,
        sampling=sampling,
        timelines=tuple(part.timeline for part in parts),
        nodes=with_network_table(source.network_table, _nodes(layout, groups, coverage, reader.has_voxels, covered)),
        preview=replace(_preview(parts), edge_counts=_edge_counts(parts, covered)),
        has_positions=layout.has_positions,
        parcels=layout.parcels,
        surfaces=layout.surfaces,
        warnings=warnings,
        doubts=doubts,
        anatomy=_with_shade(layout.anatomy, targets[0]) if layout.anatomy else None,
        targets=tuple(targets),
    )
