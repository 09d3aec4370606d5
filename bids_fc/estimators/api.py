"""The one entry to all estimators."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from bids_fc.arrays import Array
from bids_fc.errors import DataError, UsageError
from bids_fc.estimators.region import Region, usable_voxels
from bids_fc.estimators.registry import find_estimator
from bids_fc.estimators.result import STATUS_DTYPE, Connectivity, on_more_regions
from bids_fc.estimators.runtime import Runtime, available_cores
from bids_fc.signals.sampling import Sampling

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
    """Estimate the connectivity of every pair of ``regions`` with ``method``.

    The series are taken as given; flat and non-finite voxels are left out. ``times`` are the sample times, in
    seconds where an option is in Hz (default: 0, 1, 2, ...). If the series have been cleaned, pass ``basis``:
    orthonormal columns (samples × dimensions) that span what the cleaning left. ``options`` are the method's own.
    """
    if len(regions) < 1 or not all(isinstance(region, Region) for region in regions):
        raise UsageError("regions must be a list of Region(series, coords).")
    lengths = {region.series.shape[1] for region in regions}
    if len(lengths) > 1 or min(lengths) < MIN_SAMPLES:
        raise DataError(f"All regions need the same number of samples, at least {MIN_SAMPLES}: {sorted(lengths)}.")
    if device not in ("auto", "cpu", "gpu"):
        raise UsageError(f"device must be auto, cpu or gpu, not {device!r}.")
    sampling = _checked_sampling(lengths.pop(), times, basis)
    return run_estimator(regions, method, sampling, Runtime(device, threads or available_cores()), options)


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
    regions: Sequence[Region], method: str, sampling: Sampling, runtime: Runtime, options: dict[str, Any]
) -> Connectivity:
    """Run a method on the regions that it can take, and give the others NaN with a reason."""
    entry = find_estimator(method)
    arguments = entry.arguments(options)
    names = tuple(f"region{i + 1}" if region.name is None else region.name for i, region in enumerate(regions))
    usable = [without_unusable_voxels(region, name) for region, name in zip(regions, names)]
    sizes = np.array([len(region.series) for region in usable])
    present = np.flatnonzero(sizes >= entry.min_voxels)
    function: Callable[..., Connectivity] = getattr(import_module(entry.module), entry.function.partition(":")[2])
    if len(present):
        # One BLAS thread makes sums, and so results, the same for any number of threads.
        with threadpool_limits(1):
            result = function([usable[i] for i in present], sampling, runtime, **arguments)
    else:
        result = Connectivity(np.empty((0, 0)), np.empty((0, 0), dtype=STATUS_DTYPE))
    dropped = sum(len(region.series) for region in regions) - sizes.sum()
    if dropped:
        result = replace(result, warnings=(*result.warnings, f"{dropped} flat or non-finite voxels were left out."))
    return _on_all_regions(result, present, sizes, names)


def without_unusable_voxels(region: Region, name: str) -> Region:
    good = usable_voxels(region.series)
    if good.all():
        return replace(region, name=name)
    return Region(region.series[good], region.coords[good], None if region.ijk is None else region.ijk[good], name)


def _on_all_regions(result: Connectivity, present: Array, sizes: Array, names: tuple[str, ...]) -> Connectivity:
    full = on_more_regions(result, present, len(names), "too_small")
    empty = sizes == 0
    status = np.where(empty[:, None] | empty, "no_data", full.status)
    arrays = result.arrays | {"regions": np.array(names)[present]} if result.arrays else {}
    return replace(full, status=status, names=names, arrays=arrays)
