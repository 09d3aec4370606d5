"""From a run on disk to each region's cleaned voxels."""

from dataclasses import dataclass, replace

import numpy as np

from bids_fc.arrays import Array
from bids_fc.errors import DataError
from bids_fc.estimators.region import Region, mean_intra_correlation, usable_voxels
from bids_fc.estimators.runtime import Runtime
from bids_fc.inputs.discovery import new_reader
from bids_fc.inputs.preview import CARPET_ROWS, Preview, View, carpet
from bids_fc.inputs.reader import Layout, Members, Reader, RunFiles
from bids_fc.inputs.run_data import Nodes, RunData, Source
from bids_fc.inputs.settings import Cleaning
from bids_fc.inputs.timing import Timeline
from bids_fc.signals.cleaning import clean, cleaning_sampling
from bids_fc.signals.emptied import sampling_for_tests
from bids_fc.signals.sampling import Sampling, join_samplings

LISTED_REGIONS = 8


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
    intra_correlation : float
    """

    usable: Array
    series: Array
    baseline: Array
    mean: Array
    intra_correlation: float


@dataclass(frozen=True, eq=False)
class Part:
    """One run of a source. ``raw_rows`` (rows × volumes) are the voxels of the carpet before cleaning."""

    timeline: Timeline
    sampling: Sampling
    groups: list[Cleaned]
    raw_rows: Array
    views: tuple[View, ...]


def sampling_of(timeline: Timeline, cleaning: Cleaning) -> Sampling:
    """What this cleaning leaves of a run."""
    return cleaning_sampling(
        keep=timeline.confounds.keep,
        tr=timeline.timing.tr,
        confounds=timeline.confounds.values,
        high_pass=cleaning.high_pass,
        low_pass=cleaning.low_pass,
        first=timeline.confounds.dummy_scans,
    )


def _summarised(usable: Array, series: Array, baseline: Array) -> Cleaned:
    return Cleaned(
        usable=usable,
        series=series.astype(np.float32),
        baseline=baseline,
        mean=series.mean(axis=0, dtype=float) if len(series) else np.full(series.shape[1], np.nan),
        intra_correlation=mean_intra_correlation(series),
    )


def clean_group(raw: Array, sampling: Sampling) -> Cleaned:
    """Clean ``raw`` (voxels × kept volumes), and leave out the voxels that hold nothing."""
    usable = usable_voxels(raw)
    raw = raw if usable.all() else raw[usable]
    series = clean(raw, sampling)
    baseline = raw.mean(axis=1)
    # A voxel that held nothing but drift or confounds is flat now, up to rounding.
    varies = np.ptp(series, axis=1) > 1e-9 * np.ptp(raw, axis=1)
    usable[usable] = varies
    return _summarised(usable, series if varies.all() else series[varies], baseline[varies])


def _read_part(
    reader: Reader, files: RunFiles, source: Source, groups: list[Members], carpet_rows: Array, runtime: Runtime
) -> Part:
    timeline = reader.timeline(files, reader.inspect(files), source.cleaning, source.repetition_time)
    sampling = sampling_of(timeline, source.cleaning)
    frames = reader.read(files, np.concatenate([group.columns for group in groups]))
    ends = np.cumsum([len(group.columns) for group in groups])
    keep = timeline.confounds.keep

    def scaled(stored: Array) -> Array:
        values = stored.T.astype(np.float64, order="C")
        with np.errstate(invalid="ignore", over="ignore"):
            values *= frames.slope
            values += frames.intercept
        return values

    def cleaned(index: int) -> Cleaned:
        stored = frames.values[:, ends[index] - len(groups[index].columns) : ends[index]]
        return clean_group(scaled(stored if keep.all() else stored[keep]), sampling)

    return Part(
        timeline=timeline,
        sampling=sampling,
        groups=runtime.map(cleaned, range(len(groups))),
        raw_rows=scaled(frames.values[:, carpet_rows]),
        views=frames.views,
    )


def _typical_sd(part: Part) -> float:
    return float(np.median(np.concatenate([group.series.std(axis=1) for group in part.groups])))


def _joined_groups(parts: list[Part]) -> list[Cleaned]:
    """Each region over all runs, with the voxels that are usable in every one.

    Each run is scaled as a whole to the first one's typical SD, so that a scanner's gain does not weight it.
    """
    if len(parts) == 1:
        return parts[0].groups
    sds = np.array([_typical_sd(part) for part in parts])
    gains = sds[0] / sds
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


def _preview(parts: list[Part]) -> Preview:
    before, after = [], []
    for part in parts:
        keep = part.timeline.confounds.keep
        rows = np.where(usable_voxels(part.raw_rows[:, keep])[:, None], part.raw_rows, 0.0)
        cleaned = np.zeros_like(rows)
        cleaned[:, keep] = clean(rows[:, keep], part.sampling)
        before.append(carpet(rows, keep))
        after.append(carpet(cleaned, keep))
    return Preview(before=np.hstack(before), after=np.hstack(after), views=parts[0].views)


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
    if covered.sum() < 2:
        remedy = "Check that the atlas is in the run's space, or lower --min-coverage."
        raise DataError(
            f"{files.main}: {covered.sum()} of the {len(names)} regions of {files.atlas.title} have enough usable "
            f"{'voxels. ' + remedy if has_voxels else 'values. Each column must vary, and have no gap of its own.'}"
        )
    lost = [name for name, is_covered in zip(names, covered) if not is_covered]
    listed = ", ".join(lost[:LISTED_REGIONS]) + (", ..." if len(lost) > LISTED_REGIONS else "")
    cause = f"with a coverage under {source.min_coverage:g}" if has_voxels else "being flat or incomplete in the table"
    return (f"{len(lost)} regions are n/a, {cause}: {listed}.",) if lost else ()


def extract_run(source: Source, threads: int = 1) -> RunData:
    """Read and clean each part of ``source`` by itself, and join them."""
    reader = new_reader(source.kind)
    layout = reader.layout(source.parts[0], source.references)
    count = len(layout.labels)
    in_regions = sum(len(members.columns) for members in layout.members)
    carpet_rows = np.linspace(0, in_regions - 1, min(CARPET_ROWS, in_regions)).astype(int)
    everything = [*layout.members, *layout.references]
    parts = [
        _read_part(reader, files, source, everything, carpet_rows, Runtime(threads=threads)) for files in source.parts
    ]
    joined = _joined_groups(parts)
    groups, reference_groups = joined[:count], joined[count:]

    voxels = np.array([len(group.series) for group in groups])
    coverage = voxels / np.array([members.full_size for members in layout.members])
    covered = (voxels > 0) & (coverage >= source.min_coverage)
    warnings = layout.notes + _coverage_warnings(source, layout.labels.names, covered, reader.has_voxels)
    regions = [_region(*entry) for entry in zip(layout.members, groups, layout.labels.names)]
    means = np.where(covered[:, None], [group.mean for group in groups], np.nan)

    sampling = join_samplings([part.sampling for part in parts], parts[0].timeline.timing.tr)
    informative = sampling_for_tests(means, sampling).dimensions
    if informative < sampling.dimensions:
        warnings += ("The run was filtered before it came. The tests leave out the frequencies that are empty.",)
    return RunData(
        source=source,
        regions=tuple(region.subset(np.full(len(region.series), kept)) for region, kept in zip(regions, covered)),
        references=tuple(_region(*entry, "reference") for entry in zip(layout.references, reference_groups)),
        baselines=tuple(group.baseline if kept else np.empty(0) for group, kept in zip(groups, covered)),
        means=means,
        sampling=sampling,
        timelines=tuple(part.timeline for part in parts),
        informative_dimensions=informative,
        nodes=_nodes(layout, groups, coverage, reader.has_voxels, covered),
        preview=_preview(parts),
        parcels=layout.parcels,
        surfaces=layout.surfaces,
        warnings=warnings,
    )
