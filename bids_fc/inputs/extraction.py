"""From a source's cleaned runs to what estimators get: one condition or all volumes, with the runs joined."""

from dataclasses import replace

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.core.edges import Nodes
from bids_fc.core.runtime import Runtime
from bids_fc.errors import DataError, TooFewSamples
from bids_fc.estimators.region import Region, usable_voxels
from bids_fc.estimators.seed_maps import TargetRun
from bids_fc.inputs.anatomy import Anatomy
from bids_fc.inputs.atlases.network_tables import with_network_table
from bids_fc.inputs.conditions import part_of_condition
from bids_fc.inputs.discovery import new_reader
from bids_fc.inputs.parts import Cleaned, Part, ReadSource, read_source, summarised
from bids_fc.inputs.preview import Preview, carpet, edge_histogram
from bids_fc.inputs.reader import Layout, Members
from bids_fc.inputs.run_data import RunData, Source
from bids_fc.signals.cleaning import clean
from bids_fc.signals.sampling import MIN_DIRECTIONS, join_samplings
from bids_fc.signals.span_warnings import span_warnings
from bids_fc.words import agreeing

LISTED_REGIONS = 8  # So many names keep a warning short.
# As a share of the regions' brightness. A lower one lets in more air, and a higher one loses dim tissue.
DIMMEST_BRAIN = 0.25
VOLUMES_IN_SHADE = 4  # The shade is only for pictures, so a few will do.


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
        joined.append(summarised(usable, series, baseline))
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
    return run_data(read_source(source, threads), source, threads)


def run_data(read: ReadSource, source: Source, threads: int = 1) -> RunData:
    """Take the condition of ``source``, if it has one, from each of the parts that were ``read``, and join them."""
    reader, layout, parts = new_reader(source.kind, source.desc), read.layout, list(read.parts)
    count = len(layout.labels)
    if source.condition:
        runtime = Runtime(threads=threads)
        parts = [part_of_condition(part, files, source, count, runtime) for part, files in zip(parts, source.parts)]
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
            f"{source.parts[0].main}: another tool has cleaned it, which leaves '{source.condition}' "
            f"{sampling.informative_dof} degrees of freedom. Add --combine-runs, or give the uncleaned run."
        )
    doubts = tuple(note for part in parts for note in part.notes)
    warnings += doubts
    came_denoised = any(part.timeline.denoising for part in parts)
    has_confounds = any(part.timeline.confounds.columns for part in parts)
    # What was done to the run before it came shows in its volumes, and not in a beta series.
    in_time = (
        join_samplings([part.whole_sampling for part in parts], sampling.step) if sampling.is_derived else sampling
    )
    warnings += span_warnings(in_time, came_denoised=came_denoised, has_confounds=has_confounds)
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
        condition_parts=tuple(part.condition for part in parts if part.condition),
    )
