"""Confounds, filters and censoring as one projection, at the true frame times, and what it leaves of a condition."""

from dataclasses import dataclass, replace

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import TooFewSamples
from bids_fc.signals.sampling import Sampling, complement, cosines
from bids_fc.signals.span import after_cleaning

# These floors weigh losing a short run against an estimate that rests on almost no data.
MIN_DEGREES_OF_FREEDOM = 15
MIN_BAND_COSINES = 4
# A direction with less than this share of its power at the kept volumes would only amplify the edges of the gaps.
MIN_SHARE_OUTSIDE_GAPS = 0.1
# Cleaning mixes the run's samples. A direction is kept if this share of it still comes from the condition's own.
MIN_CONDITION_SHARE = 0.8
# Where that would cost over half of the directions, as with many regressors and a brief condition, this will do.
LENIENT_CONDITION_SHARE = 2 / 3


def _span_outside_gaps(positions: Array, length: float, orders: Array) -> Array:
    """An orthonormal basis of the cosines of these ``orders`` at ``positions``."""
    left, singular, _ = np.linalg.svd(cosines(positions, length, orders), full_matrices=False)
    return left[:, singular**2 > MIN_SHARE_OUTSIDE_GAPS * length / 2]


def _remaining_basis(keep: Array, tr: float, confounds: Array, pass_band: tuple[float, float], first: int) -> Array:
    length = len(keep) - first
    positions = np.flatnonzero(keep) - first
    orders = np.arange(1, max(length, 1))
    hertz = orders / (2 * length * tr) * (1 - 1e-9)
    high_pass, low_pass = pass_band

    kept = confounds[keep]
    varying = kept[:, np.ptp(kept, axis=0) > 0]
    drifts = cosines(positions, length, orders[hertz <= high_pass])
    nuisance = np.column_stack([np.ones(len(kept)), varying - varying.mean(axis=0), drifts])
    if np.all(hertz <= low_pass):
        return complement(nuisance)

    # Regressing out the fast cosines would cost a dimension for each censored volume. Fitting the slow ones costs none.
    slow = _span_outside_gaps(positions, length, np.r_[0, orders[hertz <= low_pass]])
    slow_nuisance = slow.T @ nuisance
    matters = np.linalg.norm(slow_nuisance, axis=0) > 1e-6 * np.linalg.norm(nuisance, axis=0)
    return slow @ complement(slow_nuisance[:, matters])


def cleaning_sampling(
    keep: Array, tr: float, confounds: Array, high_pass: float, low_pass: float | None, first: int = 0
) -> Sampling:
    """The kept frame times, with a basis of what lies in the pass band and is orthogonal to the confounds.

    Parameters
    ----------
    keep : boolean array of shape (volumes,)
        False for censored volumes.
    tr : float
        In seconds.
    confounds : array of shape (volumes, columns)
    high_pass, low_pass : float
        In Hz. Zero or None turns a filter off.
    first : int
        The cosines span the volumes from this one on, as fMRIPrep's do after non-steady-state volumes.
    """
    count = int(keep.sum())
    pass_band = (high_pass, low_pass or np.inf)
    basis = _remaining_basis(keep, tr, confounds, pass_band, first) if count else np.empty((0, 0))
    if basis.shape[1] < MIN_DEGREES_OF_FREEDOM:
        raise TooFewSamples(
            f"cleaning leaves {basis.shape[1]} degrees of freedom ({len(keep)} volumes, {len(keep) - count} censored, "
            f"{count - basis.shape[1]} regressors) and {MIN_DEGREES_OF_FREEDOM} are needed. "
            "Use fewer confounds, a wider pass band or a higher --fd-threshold."
        )
    return Sampling(times=np.flatnonzero(keep) * tr, basis=basis, pass_band=pass_band)


def clean(series: Array, sampling: Sampling) -> Array:
    """The projection of ``series`` (rows × kept volumes) on the sampling's basis."""
    centred = series - series.mean(axis=1, keepdims=True, dtype=np.float64)
    if sampling.dimensions < len(sampling.times) / 2:
        return centred @ sampling.free_basis @ sampling.free_basis.T
    centred -= centred @ sampling.removed @ sampling.removed.T
    return centred


def band_pass(series: Array, sampling: Sampling, low: float, high: float) -> Array:
    """The least-squares fit to ``series`` (rows × samples) of the cosines from ``low`` to ``high`` Hz.

    The cosines are taken at the true times, so gaps are never closed up, and each of several runs is fitted alone.
    """
    fitted = []
    for run in sampling.runs:
        positions = sampling.positions[run] - sampling.positions[run][0]
        length = positions[-1] + 1
        orders = np.arange(1, int(round(length)))
        hertz = orders / (2 * length * sampling.step)
        orders = orders[(hertz >= low) & (hertz <= high)]
        if len(orders) < MIN_BAND_COSINES:
            raise TooFewSamples(
                f"the band {low:g} to {high:g} Hz is too narrow for a run of this length: it leaves {len(orders)} "
                f"degrees of freedom, and {MIN_BAND_COSINES} are needed. Widen it."
            )
        band = _span_outside_gaps(positions, length, orders)
        centred = series[:, run] - series[:, run].mean(axis=1, keepdims=True)
        fitted.append(centred @ band @ band.T)
    return np.hstack(fitted)


@dataclass(frozen=True, eq=False)
class ConditionSamples:
    """One condition's samples. A product with the ``operator`` (the run's samples × these) gives them."""

    operator: Array
    sampling: Sampling


def condition_samples(run: Sampling, chosen: Array) -> ConditionSamples:
    """The ``chosen`` samples of a ``run`` that was cleaned as a whole, with the basis that is left to them.

    Cleaning a condition's samples alone would be exact, but a short one has fewer of them than regressors.
    For a long condition the two come to the same, since every direction that a regressor touches is then dropped.
    """
    rows = run.free_basis[chosen]
    left, singular, _ = np.linalg.svd(rows - rows.sum(axis=0) / max(len(rows), 1), full_matrices=False)
    strict, lenient = singular**2 > MIN_CONDITION_SHARE, singular**2 > LENIENT_CONDITION_SHARE
    kept = strict if 2 * strict.sum() >= lenient.sum() else lenient
    sampling = Sampling(times=run.times[chosen], basis=left[:, kept], pass_band=run.pass_band)
    span = after_cleaning(run.span, chosen, sampling) if run.span and sampling.dimensions else None
    operator = np.zeros((len(chosen), len(sampling.times)))
    operator[chosen] = sampling.free_basis @ sampling.free_basis.T
    return ConditionSamples(operator, replace(sampling, span=span))
