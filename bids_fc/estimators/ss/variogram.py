"""The spatial covariance of the voxels' own effects, and the GLS mean under it (Kang et al., section 3.1)."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, optimize
from scipy.spatial.distance import pdist, squareform

from bids_fc.arrays import Array

MAX_LAGS = 12


@dataclass(frozen=True, eq=False)
class SpatialMean:
    weights: Array  # sum to one
    variance: float  # of the weighted mean, wᵀΣw
    freedom: float  # degrees of freedom of that variance


def fit_variogram(distances: Array, values: Array) -> tuple[float, float, float]:
    """Nugget, sill and range of an exponential model, which unlike the empirical variogram is always valid.

    ``distances`` are condensed, as from ``pdist``. Lags up to about 0.6 of the largest distance are binned, and
    weighted by their number of pairs over the squared lag.
    """
    nearest = distances.min()
    reach = max(0.6 * distances.max(), 2.1 * nearest)
    close = distances <= reach
    lag_of = (distances[close] / max(0.2937 * nearest, reach / (MAX_LAGS + 0.0371))).astype(int)
    counts = np.bincount(lag_of)
    lags = np.bincount(lag_of, distances[close])[counts > 0] / counts[counts > 0]
    semivariance = np.bincount(lag_of, pdist(values[:, None], "sqeuclidean")[close])[counts > 0] / (
        2 * counts[counts > 0]
    )
    if len(lags) < 3:
        return float(values.var(ddof=1)), 0.0, float(nearest)
    weights = np.sqrt(counts[counts > 0]) / lags
    fits = []
    for extent in np.geomspace(nearest / 2, reach, 25):
        model = np.column_stack([np.ones_like(lags), 1 - np.exp(-lags / extent)])
        (nugget, sill), misfit = optimize.nnls(model * weights[:, None], semivariance * weights)
        fits.append((misfit, nugget, sill, extent))
    return min(fits)[1:]


def spatial_means(coords: Array, maps: Array) -> list[SpatialMean]:
    """Steps 1 to 4 for each row of ``maps``. A variogram does not depend on the mean that is taken off, so the
    paper's iteration has converged after one update."""
    distances, means = pdist(coords), []
    for values in maps:
        nugget, sill, extent = fit_variogram(distances, values)
        total = nugget + sill
        if total <= 0:
            means.append(SpatialMean(np.full(len(coords), 1 / len(coords)), 0.0, np.inf))
            continue
        correlation = squareform(sill / total * np.exp(-distances / extent))
        np.fill_diagonal(correlation, 1)
        freedom = max(len(coords) ** 2 / np.sum(correlation**2) - 1, 1)
        solved = linalg.cho_solve(linalg.cho_factor(correlation.T, overwrite_a=True), np.ones(len(coords)))
        means.append(SpatialMean(solved / solved.sum(), total / solved.sum(), freedom))
    return means
