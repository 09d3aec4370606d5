"""Estimators on region means: ``ca`` and ``partial``."""

import numpy as np

from bids_fc.core.arrays import Array, normalised
from bids_fc.core.runtime import Runtime
from bids_fc.estimators.inference import correlation_se, effective_dof, fisher_interval, independence_p
from bids_fc.estimators.region import Region, centred, region_means, unit_rows
from bids_fc.estimators.result import Connectivity, plain_status, with_unit_diagonal
from bids_fc.estimators.windows import sliding_pearson, with_windows
from bids_fc.signals.sampling import Sampling


def correlation_with_inference(coefficients: Array, informative: Array, free_share: float) -> Connectivity:
    """Correlations, with SE, interval and p.

    Parameters
    ----------
    coefficients, informative : arrays of shape (regions, directions)
        The series' spectral coefficients: all of them, and those of the directions that hold data.
    free_share : float
        As in ``Span``.
    """
    unit = normalised(coefficients)
    r = with_unit_diagonal(np.clip(unit @ unit.T, -1, 1))
    se = correlation_se(informative, free_share)
    lower, upper = fisher_interval(r, se)
    p = independence_p(informative, free_share)
    return Connectivity(
        estimate=r,
        status=plain_status(r),
        se=se,
        ci_lower=lower,
        ci_upper=upper,
        p=p,
        effective_dof=effective_dof(informative, free_share),
    )


def ca(regions: list[Region], sampling: Sampling, runtime: Runtime, window: int | None) -> Connectivity:
    """The correlation of averages (Achard et al. 2023, equation 4)."""
    means = centred(region_means(regions))
    informative = sampling.informative.to_spectral(means)
    # A correlation is the same in any basis of what cleaning left.
    coefficients = means if sampling.basis is None else means @ sampling.basis
    result = correlation_with_inference(coefficients, informative, sampling.free_share)
    return with_windows(result, *sliding_pearson(means, sampling, window)) if window else result


def partial(regions: list[Region], sampling: Sampling, runtime: Runtime) -> Connectivity:
    """Partial correlation of the standardised region means, from their Ledoit-Wolf covariance."""
    from sklearn.covariance import ledoit_wolf

    means = unit_rows(region_means(regions))
    varying = np.flatnonzero(np.isfinite(means[:, 0]))
    covariance, shrinkage = ledoit_wolf(means[varying].T, assume_centered=True)
    precision = np.linalg.inv(covariance)
    scale = np.sqrt(np.diag(precision))
    r = np.full((len(means), len(means)), np.nan)
    r[np.ix_(varying, varying)] = with_unit_diagonal(-precision / np.outer(scale, scale))
    return Connectivity(r, plain_status(r), details={"LedoitWolfShrinkage": float(shrinkage)})
