"""The correlation of a few seeds with every voxel or vertex, with the SE and the test that ``ca`` has for an edge."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bids_fc.citations import cite
from bids_fc.core.arrays import Array, normalised
from bids_fc.core.runtime import Runtime
from bids_fc.estimators.entry import Estimator
from bids_fc.estimators.inference import correlation_se_between, independence_p_between
from bids_fc.estimators.region import usable_voxels
from bids_fc.signals.sampling import Sampling

# With smaller blocks the threads wait for each other, and larger ones only take more memory.
TARGETS_AT_ONCE = 8192
VOLUMES_AT_ONCE = 16
# In single precision, cleaning leaves about 1e-6 of a series that held nothing but drifts and confounds.
MIN_SHARE_LEFT = 1e-5


@dataclass(frozen=True, eq=False)
class TargetRun:
    """The voxels or vertices of one run before cleaning.

    Attributes
    ----------
    values : array of shape (targets, volumes)
    keep : boolean array of shape (volumes,)
    cleaning : array of shape (kept volumes, samples)
        Cleaning is linear, so a product with this matrix does all of it.
    """

    values: Array
    keep: Array
    cleaning: Array


@dataclass(frozen=True, eq=False)
class Maps:
    """Each array is seeds × targets, with NaN where a seed or a target holds no data."""

    estimate: Array
    se: Array
    p: Array


def _blocks(count: int, size: int) -> list[slice]:
    return [slice(start, start + size) for start in range(0, count, size)]


def _means(run: TargetRun, runtime: Runtime) -> Array:
    """Each target's mean over the kept volumes, or NaN if it is flat or has a gap."""

    def of_block(targets: slice) -> Array:
        kept = run.values[targets] if run.keep.all() else run.values[targets][:, run.keep]
        # The range of integers could overflow.
        kept = kept.astype(np.result_type(kept, np.float32), copy=False)
        with np.errstate(invalid="ignore", over="ignore"):
            return np.where(usable_voxels(kept), kept.mean(axis=1), np.nan)

    return np.concatenate(runtime.map(of_block, _blocks(len(run.values), TARGETS_AT_ONCE)))


def centred_targets(runs: Sequence[TargetRun], smooth: Callable[[Array], Array] | None, runtime: Runtime) -> Array:
    """Targets × the kept volumes of all runs. One that is unusable in any run is zero, and lends nothing to others."""
    means = [_means(run, runtime) for run in runs]
    unusable = np.flatnonzero(~np.isfinite(means).all(axis=0))
    starts = np.cumsum([0, *(run.keep.sum() for run in runs)])
    series = np.empty((len(runs[0].values), starts[-1]), dtype=np.float32)

    def fill(task: tuple[int, slice]) -> None:
        number, block = task
        kept = np.flatnonzero(runs[number].keep)[block]
        stretch = runs[number].values[:, kept[0] : kept[-1] + 1]
        values = stretch if stretch.shape[1] == len(kept) else stretch[:, kept - kept[0]]
        with np.errstate(invalid="ignore", over="ignore"):
            centred = (values - means[number][:, None]).astype(np.float32, copy=False)
        centred[unusable] = 0
        first = starts[number] + block.start
        series[:, first : first + len(kept)] = smooth(centred) if smooth else centred

    tasks = [(number, block) for number, run in enumerate(runs) for block in _blocks(run.keep.sum(), VOLUMES_AT_ONCE)]
    runtime.map(fill, tasks)
    series[unusable] = 0
    return series


def correlate_with_seeds(
    seeds: Array,
    runs: Sequence[TargetRun],
    smooth: Callable[[Array], Array] | None,
    sampling: Sampling,
    runtime: Runtime,
) -> Maps:
    """Pearson's r, with the variance of Afyouni, Smith and Nichols (2019) at each target's own spectrum.

    Parameters
    ----------
    seeds : array of shape (seeds, samples)
        The cleaned series of all ``runs``, end to end.
    smooth : callable or None
        It takes and gives an array of targets × volumes.
    """
    series = centred_targets(runs, smooth, runtime)
    cleaning = linalg.block_diag(*(run.cleaning for run in runs))
    to_informative = sampling.informative.to_spectral(cleaning).astype(np.float32)
    informative_seeds = normalised(sampling.informative.to_spectral(seeds)).astype(np.float32)
    # As in ca, the estimate rests on all that cleaning left, and its SE and p on the part of it that holds data.
    fills_all = sampling.informative is sampling
    unit_seeds = informative_seeds if fills_all else normalised(seeds).astype(np.float32)
    single_cleaning, gain = cleaning.astype(np.float32), np.abs(cleaning).max()

    def of_block(targets: slice) -> Array:
        raw = series[targets]
        # In this order each direction's values lie together, which makes sums over a few directions fast.
        informative = (to_informative.T @ raw.T).T
        cleaned = informative if fills_all else raw @ single_cleaning
        has_data = np.linalg.norm(cleaned, axis=1) > MIN_SHARE_LEFT * gain * np.linalg.norm(raw, axis=1)
        unit = normalised(informative)
        r = np.clip(unit_seeds @ (unit if fills_all else normalised(cleaned)).T, -1, 1)
        se = correlation_se_between(informative_seeds, unit, sampling.free_share)
        p = independence_p_between(informative_seeds, unit, sampling.free_share)
        return np.where(has_data, np.array([r, se, p], dtype=np.float32), np.nan)

    return Maps(*np.concatenate(runtime.map(of_block, _blocks(len(series), TARGETS_AT_ONCE)), axis=2))


# The group level asks a map what it asks an estimator, but no map is among the estimators that users choose.
SEED_MAP = Estimator(
    name="map",
    title="correlation with a seed's mean",
    function=correlate_with_seeds,
    citation=cite("afyouni2019"),
    has_se=True,
    has_p=True,
)
