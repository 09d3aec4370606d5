"""Tests and standard errors for correlations of autocorrelated series.

These are the variances of Afyouni, Smith and Nichols (2019, Effective degrees of freedom of the Pearson's
correlation coefficient under autocorrelation), written as sums over frequency. In a spectral basis they also hold
after regression, filtering and censoring.
"""

import numpy as np
from scipy import special

from bids_fc.core.arrays import Array, normalised
from bids_fc.core.edges import from_pairs, upper_pairs
from bids_fc.signals.sampling import Sampling

Z_95 = float(special.ndtri(0.975))
BOUNDARY = 0.99  # Closer to ±1, an estimate is taken to have hit the boundary, where its SE means little.
# With an SE above this, two SEs either way cover all of [−1, 1].
WEAK_SE = 0.5


def frequency_groups(count: int) -> list[slice]:
    """Runs of neighbouring spectral coefficients, over which the spectrum is taken as flat."""
    width = max(3, round(np.sqrt(count) / 3))
    edges = np.linspace(0, count, max(count // width, 1) + 1).round().astype(int)
    return [slice(start, stop) for start, stop in zip(edges[:-1], edges[1:])]


def power_profile(unit: Array) -> Array:
    """Rows whose inner products are the null variances of the correlations between the rows of ``unit``."""
    groups = frequency_groups(unit.shape[1])
    return np.column_stack([np.sum(unit[:, g] ** 2, axis=1) / np.sqrt(g.stop - g.start) for g in groups])


def independence_p(coefficients: Array, free_share: float = 1.0) -> Array:
    """Two-sided p for the inner product of each two rows: Student's test at their effective sample size.

    ``free_share`` is that of ``Span``.
    """
    unit = normalised(coefficients)
    profile = power_profile(unit)
    effective = free_share / np.maximum(upper_pairs(profile @ profile.T), 1e-12)
    unexplained = np.clip(1 - upper_pairs(unit @ unit.T) ** 2, 0, 1)
    return from_pairs(special.betainc(np.maximum(effective - 1, 1) / 2, 0.5, unexplained), len(unit))


def series_independence_p(series: Array, sampling: Sampling) -> Array:
    """``independence_p`` for the rows of ``series`` (regions × samples), in the directions that hold data."""
    return independence_p(sampling.informative.to_spectral(series), sampling.free_share)


def correlation_se(coefficients: Array, free_share: float = 1.0) -> Array:
    """The delta-method SE of each correlation, from unbiased Wishart moments within frequency groups."""
    unit = normalised(coefficients)
    r = unit @ unit.T
    variance = np.zeros_like(r)
    for group in frequency_groups(unit.shape[1]):
        width = group.stop - group.start
        cross = unit[:, group] @ unit[:, group].T
        power = np.diag(cross)
        influence = cross - r * (power[:, None] + power) / 2
        square = influence**2 + (1 - r**2) * (np.outer(power, power) - cross**2) / 2
        variance += 2 * width * (square - influence**2 / width) / ((width - 1) * (width + 2))
    # The plug-in variance is (1 − r²)²/n at n effective samples; Fisher's correction for small n takes three off.
    profile = power_profile(unit)
    se = np.sqrt(np.maximum(variance, 0) / np.maximum(free_share - 3 * profile @ profile.T, 0.25 * free_share))
    np.fill_diagonal(se, np.nan)
    return se


def fisher_interval(r: Array, se: Array) -> tuple[Array, Array]:
    """The 95% interval on Fisher's z scale (Zhang et al., equation 3.3)."""
    inside = np.clip(r, -1 + 1e-12, 1 - 1e-12)
    z, half = np.arctanh(inside), Z_95 * se / (1 - inside**2)
    return np.tanh(z - half), np.tanh(z + half)
