"""The RV coefficient between sets of centred series (each factors × samples), and its tests."""

import numpy as np
from scipy import special

from bids_fc.arrays import Array
from bids_fc.estimators.inference import power_profile


def _offsets(sets: list[Array]) -> Array:
    return np.cumsum([0] + [len(rows) for rows in sets[:-1]])


def rv_matrix(sets: list[Array]) -> Array:
    """Escoufier's RV (Ting, Ombao and Salleh, section 2.4)."""
    stacked, offsets = np.vstack(sets), _offsets(sets)
    traces = np.stack([np.add.reduceat(np.sum((rows @ stacked.T) ** 2, axis=0), offsets) for rows in sets])
    return (traces + traces.T) / 2 / np.sqrt(np.outer(np.diag(traces), np.diag(traces)))


def permutation_moments(sets: list[Array]) -> tuple[Array, Array]:
    """Mean and variance of RV over all orders of the samples (equations 11 and 12)."""
    n = sets[0].shape[1]
    squares = np.array([np.sum((rows @ rows.T) ** 2) for rows in sets])
    beta = np.array([np.sum(rows**2) for rows in sets]) ** 2 / squares
    peaks = np.array([np.sum(np.sum(rows**2, axis=0) ** 2) for rows in sets]) / squares
    room = n - 1 - beta
    # τ is kept multiplied by the room, which is zero for a set that fills all dimensions.
    tau = (n - 1) / (n - 3) * (n * (n + 1) * peaks - (n - 1) * (beta + 2))
    spread = np.outer(room, room) + (n - 3) / (2 * n * (n - 1)) * np.outer(tau, tau)
    return np.sqrt(np.outer(beta, beta)) / (n - 1), 2 * spread / ((n + 1) * (n - 1) ** 2 * (n - 2))


def published_p(sets: list[Array]) -> Array:
    """The paper's test (section 3.3): the standardised RV against both normal tails."""
    mean, variance = permutation_moments(sets)
    with np.errstate(invalid="ignore", divide="ignore"):
        return 2 * special.ndtr(-np.abs(rv_matrix(sets) - mean) / np.sqrt(variance))


def _orthonormal(rows: Array) -> Array:
    """The orthonormal rows nearest to ``rows``, which lose that property when directions are left out."""
    left, _, right = np.linalg.svd(rows / np.linalg.norm(rows, axis=1, keepdims=True), full_matrices=False)
    return left @ right


def pillai_p(spectra: list[Array]) -> Array:
    """A test for orthonormal factors, given by their spectral coefficients, that allows for autocorrelation.

    Their RV is proportional to Pillai's trace. Each squared correlation in it is weighted by its own effective sample
    size, and the sum is referred to the trace's Beta approximation at the mean of those sizes.
    """
    stacked = np.vstack([_orthonormal(rows) for rows in spectra])
    offsets = _offsets(spectra)
    profile, counts = power_profile(stacked), np.array([len(rows) for rows in spectra])
    statistic, variance = np.empty((2, len(spectra), len(spectra)))
    for index, (start, count) in enumerate(zip(offsets, counts)):
        null = np.maximum(profile[start : start + count] @ profile.T, 1e-12)
        statistic[index] = np.add.reduceat(np.sum((stacked[start : start + count] @ stacked.T) ** 2 / null, 0), offsets)
        variance[index] = np.add.reduceat(null.sum(axis=0), offsets)
    entries, fewer, more = np.outer(counts, counts), np.minimum.outer(counts, counts), np.maximum.outer(counts, counts)
    effective = entries / variance
    share = np.clip(statistic / (effective * fewer), 0, 1)
    p = special.betaincc(entries / 2, np.maximum(fewer * (effective - more), 1e-9) / 2, share)
    return np.where(effective > more + 1, (p + p.T) / 2, np.nan)


def sign_flip_p(first: Array, second: Array) -> float:
    """A test for correlated factors: Pearson's type III fitted to the exact cumulants of RV's numerator when the signs
    of one set's spectral coefficients are flipped at random."""
    terms = (first.T @ first) * (second.T @ second)
    np.fill_diagonal(terms, 0)
    variance, third = 2 * np.sum(terms**2), 8 * np.sum((terms @ terms) * terms)
    score, skewness = terms.sum() / np.sqrt(variance), max(third / variance**1.5, 1e-3)
    shape = 4 / skewness**2
    return float(special.gammaincc(shape, max(shape + score * np.sqrt(shape), 0)))
