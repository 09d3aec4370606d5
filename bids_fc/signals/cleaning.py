"""Confounds, filters and censoring as one regression, at the true frame times."""

import numpy as np

from bids_fc.arrays import Array
from bids_fc.errors import TooFewSamples
from bids_fc.signals.sampling import Sampling, complement, cosines

MIN_DEGREES_OF_FREEDOM = 15


def nuisance_design(
    keep: Array, tr: float, confounds: Array, high_pass: float, low_pass: float | None, first: int = 0
) -> Array:
    """The constant, the confounds and the cosines of both stop bands, at the kept volumes.

    The cosines span the volumes from ``first`` on, as fMRIPrep's do after non-steady-state volumes.
    """
    length = len(keep) - first
    orders = np.arange(1, max(length, 1))
    hertz = orders / (2 * length * tr)
    stopped = hertz <= high_pass * (1 + 1e-9)
    if low_pass:
        stopped |= hertz > low_pass * (1 + 1e-9)
    kept = confounds[keep]
    varying = kept[:, np.ptp(kept, axis=0) > 0]
    drifts = cosines(np.flatnonzero(keep) - first, length, orders[stopped])
    return np.column_stack([np.ones(len(kept)), varying - varying.mean(axis=0), drifts])


def cleaning_sampling(
    keep: Array, tr: float, confounds: Array, high_pass: float, low_pass: float | None, first: int = 0
) -> Sampling:
    """The kept frame times, with a basis of what the joint regression leaves."""
    count = int(keep.sum())
    basis = np.empty((count, 0))
    if count:
        basis = complement(nuisance_design(keep, tr, confounds, high_pass, low_pass, first))
    if basis.shape[1] < MIN_DEGREES_OF_FREEDOM:
        raise TooFewSamples(
            f"cleaning leaves {basis.shape[1]} degrees of freedom ({len(keep)} volumes, {len(keep) - count} censored, "
            f"{count - basis.shape[1]} regressors) and {MIN_DEGREES_OF_FREEDOM} are needed. "
            "Use fewer confounds, a wider pass band or a higher --fd-threshold."
        )
    return Sampling(np.flatnonzero(keep) * tr, basis, pass_band=(high_pass, low_pass or np.inf))


def clean(series: Array, sampling: Sampling) -> Array:
    """Residuals of the joint regression, for series (rows) that hold the kept volumes only."""
    centred = series - series.mean(axis=1, keepdims=True, dtype=np.float64)
    centred -= centred @ sampling.removed @ sampling.removed.T
    return centred


def band_pass(series: Array, sampling: Sampling, low: float, high: float) -> Array:
    """The least-squares fit of the pass band's cosines at the true times. Gaps are never closed up."""
    length = sampling.positions[-1] + 1
    orders = np.arange(1, int(round(length)))
    hertz = orders / (2 * length * sampling.step)
    orders = orders[(hertz >= low) & (hertz <= high)]
    if len(orders) < 4:
        raise TooFewSamples(f"the band {low:g} to {high:g} Hz holds {len(orders)} cosines and 4 are needed. Widen it.")
    left, singular, _ = np.linalg.svd(cosines(sampling.positions, length, orders), full_matrices=False)
    # Directions that lie almost wholly inside gaps would only amplify the gaps' edges.
    left = left[:, singular**2 > 0.1 * length / 2]
    return (series - series.mean(axis=1, keepdims=True)) @ left @ left.T
