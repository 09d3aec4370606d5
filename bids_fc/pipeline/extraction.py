"""From a run on disk to each region's cleaned voxels, and keeping these between nodes."""

import io
import pickle
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO

import numpy as np

from bids_fc.arrays import Array
from bids_fc.dataset.atlas import load_atlas
from bids_fc.dataset.confounds import Confounds, load_confounds
from bids_fc.dataset.images import Grid, canonical_grid, open_run, read_mask, read_voxels, resample
from bids_fc.errors import DataError
from bids_fc.estimators.region import Region, mean_intra_correlation, usable_voxels
from bids_fc.pipeline.jobs import Source
from bids_fc.signals.cleaning import clean, cleaning_sampling
from bids_fc.signals.sampling import Sampling


@dataclass(frozen=True, eq=False)
class Extracted:
    """The voxels of all regions, and then of the reference regions, in consecutive rows."""

    source: Source
    series: Array  # voxels × kept volumes, in single precision like the images
    baseline: Array  # each voxel's mean before cleaning
    ijk: Array
    offsets: Array
    grid: Grid
    sampling: Sampling
    confounds: Confounds
    nodes: dict[str, Array]
    means: Array  # regions × kept volumes
    mean_image: Array
    places: Array  # the atlas on the run's grid
    warnings: tuple[str, ...]

    def _region(self, index: int, name: str) -> Region:
        rows = slice(*self.offsets[index : index + 2])
        coords = self.ijk[rows] @ self.grid.affine[:3, :3].T + self.grid.affine[:3, 3]
        return Region(self.series[rows], coords, self.ijk[rows], name)

    def regions(self) -> list[Region]:
        return [self._region(index, name) for index, name in enumerate(self.nodes["name"].tolist())]

    def references(self) -> list[Region]:
        return [self._region(index, "reference") for index in range(len(self.means), len(self.offsets) - 1)]


def _cleaned_groups(
    stored: Array, scaling: tuple[float, float], counts: list[int], sampling: Sampling
) -> Iterator[tuple[Array, Array, Array]]:
    """For each run of ``counts`` columns: which voxels are usable, their cleaned series and their baselines."""
    for stop, count in zip(np.cumsum(counts), counts):
        with np.errstate(invalid="ignore", over="ignore"):
            raw = stored[:, stop - count : stop].T.astype(np.float64, order="C") * scaling[0] + scaling[1]
        good = usable_voxels(raw)
        raw = raw if good.all() else raw[good]
        cleaned = clean(raw, sampling)
        # A voxel that held nothing but drift or confounds is flat now, up to rounding.
        left = np.ptp(cleaned, axis=1) > 1e-9 * np.ptp(raw, axis=1)
        good[good] = left
        yield good, cleaned if left.all() else cleaned[left], raw.mean(axis=1)[left]


def extract_run(source: Source, sink: BinaryIO | None = None) -> Extracted:
    """Read and clean. With a ``sink`` the series are written there, region by region, instead of being kept."""
    image, atlas, cleaning = open_run(source.bold), load_atlas(source.atlas), source.cleaning
    grid, count = canonical_grid(image), len(atlas.names)
    confounds = load_confounds(source.confounds, source.bold, image.shape[3], cleaning)
    filters = cleaning.high_pass, cleaning.low_pass, confounds.dummy_scans
    sampling = cleaning_sampling(confounds.keep, source.timing.tr, confounds.values, *filters)
    places = resample(atlas.places, atlas.grid, grid)
    centres, in_view = atlas.geometry(grid)
    on_grid = np.bincount(places.ravel(), minlength=count + 1)[1:]
    ijk = np.argwhere((places > 0) & (read_mask(source.mask, grid) if source.mask else True))
    owner = places[tuple(ijk.T)]
    groups = np.split(ijk[np.argsort(owner, kind="stable")], np.cumsum(np.bincount(owner, minlength=count + 1)[1:-1]))
    # References may lie outside the brain mask.
    groups += [np.argwhere(read_mask(r, grid) if isinstance(r, Path) else places == r + 1) for r in source.references]
    stored, scaling, mean_image = read_voxels(source.bold, np.vstack(groups), confounds.keep)

    stream = sink or io.BytesIO()
    voxels, coverage, intra = np.zeros(count, dtype=int), np.zeros(count), np.full(count, np.nan)
    means, kept, baselines = np.full((count, len(stored)), np.nan), [], []
    for index, (good, series, baseline) in enumerate(
        _cleaned_groups(stored, scaling, list(map(len, groups)), sampling)
    ):
        if index < count:
            voxels[index], coverage[index] = len(series), in_view[index] * len(series) / max(on_grid[index], 1)
        if index < count and (not len(series) or coverage[index] < source.min_coverage):
            good[:], series, baseline = False, series[:0], baseline[:0]
        elif index < count:
            means[index], intra[index] = series.mean(axis=0), mean_intra_correlation(series)
        stream.write(series.astype(np.float32).tobytes())
        kept.append(groups[index][good])
        baselines.append(baseline)

    lost = [name for name, rows in zip(atlas.names, kept) if not len(rows)]
    if count - len(lost) < 2:
        raise DataError(
            f"{source.bold}: {count - len(lost)} of the {count} regions of {source.atlas.image.name} "
            "have enough usable voxels. Check that the atlas is in the run's space, or lower --min-coverage."
        )
    listed = ", ".join(lost[:8]) + (", ..." if len(lost) > 8 else "")
    warnings = (
        (f"{len(lost)} regions are n/a, with a coverage under {source.min_coverage:g}: {listed}.",) if lost else ()
    )
    nodes = {
        "index": np.array(atlas.indices),
        "name": np.array(atlas.names),
        "network": np.array([network or "n/a" for network in atlas.networks]),
        "voxels": voxels,
        "coverage": coverage,
        **dict(zip("xyz", centres.T.round(3))),
        "intra_correlation": intra,
    }
    held = np.frombuffer(stream.getbuffer() if isinstance(stream, io.BytesIO) else b"", dtype=np.float32)
    offsets = np.cumsum([0, *map(len, kept)])
    return Extracted(
        *(source, held.reshape(-1, len(stored)), np.concatenate(baselines), np.vstack(kept), offsets, grid, sampling),
        *(confounds, nodes, means, mean_image, places, warnings),
    )


def extract_to_file(source: Source, path: Path) -> None:
    """The voxels, then all else pickled, then where that begins. One file, since Nipype deletes unconnected ones."""
    with path.open("wb") as sink:
        extracted = extract_run(source, sink)
        start = sink.tell()
        sink.write(pickle.dumps(extracted) + start.to_bytes(8))


def load_extracted(path: Path) -> Extracted:
    """The voxels are mapped, not read: an estimator touches one region at a time."""
    content = np.memmap(path, mode="r")
    start = int.from_bytes(content[-8:].tobytes())
    extracted: Extracted = pickle.loads(content[start:-8].tobytes())
    return replace(extracted, series=content[:start].view(np.float32).reshape(len(extracted.ijk), -1))
