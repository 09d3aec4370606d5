"""The one entry to all estimators."""

from collections.abc import Iterable, Sequence, Sized
from dataclasses import replace
from typing import Any

import numpy as np

from bids_fc.arrays import Array
from bids_fc.errors import DataError, UsageError, WrongKind
from bids_fc.estimators.region import Region, checked_background, usable_voxels
from bids_fc.estimators.registry import find_estimator
from bids_fc.estimators.result import STATUS_DTYPE, Connectivity, on_more_regions
from bids_fc.estimators.runtime import Runtime, available_cores, blas_limited_to
from bids_fc.options import OptionValues
from bids_fc.signals.sampling import Sampling
from bids_fc.signals.span import FOLDS, find_span
from bids_fc.signals.span_notes import span_warnings
from bids_fc.words import agreeing

MIN_SAMPLES = 6


def estimate(
    regions: Sequence[Region],
    method: str,
    *,
    times: Array | None = None,
    basis: Array | None = None,
    device: str = "auto",
    threads: int | None = None,
    **options: Any,
) -> Connectivity:
    """Estimate the connectivity of every pair of regions.

    Parameters
    ----------
    regions : sequence of Region
        All with the same samples. The series are taken as given, but flat and non-finite voxels are left out.
    method : str
        The estimator's name, such as "joint".
    times : array of shape (samples,), optional
        The sample times, in seconds where an option is in Hz. The default is 0, 1, 2 and so on.
    basis : array of shape (samples, dimensions), optional
        If the series have been cleaned: orthonormal columns that span what the cleaning left.
    device : {"auto", "cpu", "gpu"}
        Where JAX computes.
    threads : int, optional
        The default is all cores. The result does not depend on it.
    **options
        The method's own. "joint" also takes ``background``, a Region of the brain's voxels that lie in no region.

    Returns
    -------
    Connectivity

    Raises
    ------
    ValueError
        If the input or an option will not do.
    """
    is_list = isinstance(regions, Sized) and isinstance(regions, Iterable) and len(regions) > 0
    if not is_list or not all(isinstance(region, Region) for region in regions):
        raise WrongKind(
            "regions must be a list of Region(series, coords). For an image or its path, use connectivity(image), and "
            "for the app's output folder, load_study(folder)."
        )
    lengths = {region.series.shape[1] for region in regions}
    if len(lengths) > 1 or min(lengths) < MIN_SAMPLES:
        raise DataError(f"All regions need the same number of samples, at least {MIN_SAMPLES}: {sorted(lengths)}.")
    if device not in ("auto", "cpu", "gpu"):
        raise UsageError(f"device must be auto, cpu or gpu, not {device!r}.")
    sampling = _checked_sampling(lengths.pop(), times, basis)
    notes: tuple[str, ...] = ()
    if options.get("background") is not None:
        options["background"], notes = checked_background(options["background"], regions)
    result = run_estimator(regions, method, sampling, Runtime(device, threads or available_cores()), options)
    return result.with_notes({}, notes)


def _checked_sampling(count: int, times: Array | None, basis: Array | None) -> Sampling:
    times = np.arange(count, dtype=float) if times is None else np.asarray(times, dtype=float)
    if times.shape != (count,) or not np.isfinite(times).all() or np.any(np.diff(times) <= 0):
        raise DataError(f"times must hold {count} increasing values, one for each sample.")
    if basis is not None:
        basis = np.asarray(basis, dtype=float)
        if basis.ndim != 2 or len(basis) != count or basis.shape[1] < MIN_SAMPLES - 1:
            raise DataError(f"basis must have {count} rows and at least {MIN_SAMPLES - 1} columns.")
        if not np.allclose(basis.T @ basis, np.eye(basis.shape[1]), atol=1e-6) or np.abs(basis.sum(0)).max() > 1e-5:
            raise DataError("basis must have orthonormal columns that are orthogonal to the constant.")
    return Sampling(times, basis)


def run_estimator(
    regions: Sequence[Region], method: str, sampling: Sampling, runtime: Runtime, options: OptionValues
) -> Connectivity:
    """Run a method on the regions that it can take, and give the others NaN with a reason."""
    entry = find_estimator(method)
    arguments = entry.arguments(options)
    names = tuple(f"region{i + 1}" if region.name is None else region.name for i, region in enumerate(regions))
    usable = [without_unusable_voxels(region, name) for region, name in zip(regions, names)]
    sizes = np.array([len(region.series) for region in usable])
    present = np.flatnonzero(sizes >= entry.min_voxels)
    if len(present):
        # One BLAS thread makes sums, and so results, the same for any number of threads.
        with blas_limited_to(1):
            examined = _examined(sampling, usable, arguments.get("background"))
            result = entry.function([usable[i] for i in present], examined, runtime, **arguments)
        if examined is not sampling:
            result = result.with_notes({}, span_warnings(examined))
    else:
        result = Connectivity(np.empty((0, 0)), np.empty((0, 0), dtype=STATUS_DTYPE))
    dropped = sum(len(region.series) for region in regions) - sizes.sum()
    if dropped:
        result = result.with_notes({}, (agreeing(dropped, "flat or non-finite voxel[s] [was|were] left out."),))
    return replace(_on_all_regions(result, present, sizes, names), estimator=entry.name)


def _examined(sampling: Sampling, regions: list[Region], background: Region | None) -> Sampling:
    """The sampling with its span. The app has found that already, before its own cleaning blurred the traces."""
    if sampling.span is not None:
        return sampling
    elsewhere = np.array_split(background.series, FOLDS) if background else []
    return replace(sampling, span=find_span([*(region.series for region in regions), *elsewhere], sampling))


def without_unusable_voxels(region: Region, name: str) -> Region:
    return replace(region.subset(usable_voxels(region.series)), name=name)


def _on_all_regions(result: Connectivity, present: Array, sizes: Array, names: tuple[str, ...]) -> Connectivity:
    full = on_more_regions(result, present, len(names), "too_small")
    empty = sizes == 0
    status = np.where(empty[:, None] | empty, "no_data", full.status)
    arrays = result.arrays | {"regions": np.array(names)[present]} if result.arrays else {}
    return replace(full, status=status, names=names, arrays=arrays)
