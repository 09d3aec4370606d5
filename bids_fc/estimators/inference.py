"""Tests and standard errors for correlations of autocorrelated series.

These are the variances of Afyouni, Smith and Nichols (2019, Effective degrees of freedom of the Pearson's
correlation coefficient under autocorrelation), written as sums over frequency. In a spectral basis they also hold
after regression, filtering and censoring.
"""

import math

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
    return np.array([np.sum(unit[:, g] ** 2, axis=1) / math.sqrt(g.stop - g.start) for g in groups]).T


def _students_dof(null_variance: Array, free_share: float) -> Array:
    return np.asarray(np.maximum(free_share / np.maximum(null_variance, 1e-12) - 1, 1))


def effective_dof(coefficients: Array, free_share: float) -> Array:
    """The degrees of freedom of ``independence_p``, for each two rows."""
    profile = power_profile(normalised(coefficients))
    return _students_dof(profile @ profile.T, free_share)


def _students_p(r: Array, null_variance: Array, free_share: float) -> Array:
    unexplained = np.clip(1 - np.square(r, dtype=float), 0, 1)
    return np.asarray(special.betainc(_students_dof(null_variance, free_share) / 2, 0.5, unexplained))


def independence_p(coefficients: Array, free_share: float = 1.0) -> Array:
    """Two-sided p for the inner product of each two rows: Student's test at their effective sample size.

    ``free_share`` is that of ``Span``.
    """
    unit = normalised(coefficients)
    profile = power_profile(unit)
    p = _students_p(upper_pairs(unit @ unit.T), upper_pairs(profile @ profile.T), free_share)
    return from_pairs(p, len(unit))


def independence_p_between(first: Array, second: Array, free_share: float) -> Array:
    """``independence_p`` for each row of ``first`` with each of ``second``. All rows have a length of one."""
    return _students_p(first @ second.T, power_profile(first) @ power_profile(second).T, free_share)


def series_independence_p(series: Array, sampling: Sampling) -> Array:
    """``independence_p`` for the rows of ``series`` (regions × samples), in the directions that hold data."""
    return independence_p(sampling.informative.to_spectral(series), sampling.free_share)


def correlation_se_between(first: Array, second: Array, free_share: float) -> Array:
    """The delta-method SE of each correlation of a row of ``first`` with one of ``second``.

    All rows have a length of one. The variance comes from unbiased Wishart moments within frequency groups.
    """
    r = first @ second.T
    half_r, half_unexplained = r / 2, (1 - r**2) / 2
    first_profile, second_profile = power_profile(first), power_profile(second)
    variance = np.zeros_like(r)
    for number, group in enumerate(frequency_groups(first.shape[1])):
        width = int(group.stop - group.start)
        cross = first[:, group] @ second[:, group].T
        first_power = first_profile[:, [number]] * math.sqrt(width)
        second_power = second_profile[:, number] * math.sqrt(width)
        influence = cross - half_r * (first_power + second_power)
        moments = influence**2 * (1 - 1 / width) + half_unexplained * (first_power * second_power - cross**2)
        variance += moments * (2 * width / ((width - 1) * (width + 2)))
    # The plug-in variance is (1 − r²)²/n at n effective samples; Fisher's correction for small n takes three off.
    null_variance = first_profile @ second_profile.T
    return np.asarray(np.sqrt(np.maximum(variance, 0) / np.maximum(free_share - 3 * null_variance, 0.25 * free_share)))


def correlation_se(coefficients: Array, free_share: float = 1.0) -> Array:
    """The SE of the correlation of each two rows."""
    unit = normalised(coefficients)
    return from_pairs(upper_pairs(correlation_se_between(unit, unit, free_share)), len(unit))


def fisher_interval(r: Array, se: Array) -> tuple[Array, Array]:
    """The 95% interval on Fisher's z scale (Zhang et al., equation 3.3)."""
    inside = np.clip(r, -1 + 1e-12, 1 - 1e-12)
    z, half = np.arctanh(inside), Z_95 * se / (1 - inside**2)
    return np.tanh(z - half), np.tanh(z + half)
