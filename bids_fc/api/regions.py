"""``estimate``: any estimator, on regions' voxels in memory."""

from collections.abc import Iterable, Sequence, Sized
from typing import Any

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.core.runtime import Runtime, available_cores
from bids_fc.errors import DataError, UsageError, WrongKind
from bids_fc.estimators.region import Region, checked_background
from bids_fc.estimators.result import Connectivity
from bids_fc.estimators.running import run_estimator
from bids_fc.signals.sampling import Sampling

# Fisher's interval needs more than three degrees of freedom, and the mean takes one more.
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
        If the input or an option is not valid.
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
    if options.get("background") is None and np.any(result.status == "unidentified"):
        notes = ("The rest of the brain may identify the reliabilities. Give its voxels as background.",)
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
