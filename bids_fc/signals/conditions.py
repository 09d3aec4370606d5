"""One condition's samples, out of a run that was cleaned as a whole."""

from dataclasses import dataclass, replace

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.signals.sampling import Sampling
from bids_fc.signals.span import after_cleaning

# Cleaning mixes the run's samples. A direction is kept if this share of it still comes from the condition's own.
MIN_CONDITION_SHARE = 0.8
# Where that would cost over half of the directions, as with many regressors and a brief condition, this will do.
LENIENT_CONDITION_SHARE = 2 / 3


@dataclass(frozen=True, eq=False)
class ConditionSamples:
    """``chosen`` is a mask of the run's kept samples, and ``sampling`` is theirs."""

    chosen: Array
    sampling: Sampling


def condition_samples(run: Sampling, chosen: Array) -> ConditionSamples:
    """Cleaning a condition's samples alone would be exact, but a short one has fewer of them than regressors.

    For a long condition the two come to the same, since every direction that a regressor touches is then dropped.
    """
    rows = run.free_basis[chosen]
    left, singular, _ = np.linalg.svd(rows - rows.sum(axis=0) / max(len(rows), 1), full_matrices=False)
    strict, lenient = singular**2 > MIN_CONDITION_SHARE, singular**2 > LENIENT_CONDITION_SHARE
    kept = strict if 2 * strict.sum() >= lenient.sum() else lenient
    sampling = Sampling(times=run.times[chosen], basis=left[:, kept], pass_band=run.pass_band)
    span = after_cleaning(run.span, chosen, sampling) if run.span and sampling.dimensions else None
    return ConditionSamples(chosen, replace(sampling, span=span))
