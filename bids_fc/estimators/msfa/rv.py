"""The RV coefficient between sets of centred series (each factors × samples), and its tests."""

import numpy as np
from scipy import special

from bids_fc.core.arrays import Array, normalised
from bids_fc.core.edges import upper_pairs


def _squared_cross_products(sets: list[Array]) -> Array:
    """tr(X Yᵀ Y Xᵀ) for each two sets X and Y."""
    stacked = np.vstack(sets)
    first_rows = np.cumsum([0] + [len(rows) for rows in sets[:-1]])
    traces = np.stack([np.add.reduceat(np.sum((rows @ stacked.T) ** 2, axis=0), first_rows) for rows in sets])
    return (traces + traces.T) / 2


def rv_matrix(sets: list[Array]) -> Array:
    """Escoufier's RV between each two sets (Ting, Ombao and Salleh, section 2.4)."""
    traces = _squared_cross_products(sets)
    return traces / np.sqrt(np.outer(np.diag(traces), np.diag(traces)))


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


def _narrow_groups(count: int) -> list[slice]:
    """Groups that start as pairs. A sum over many squared correlations feels even a slight slope within a group."""
    starts = [0]
    while (following := starts[-1] + max(2, starts[-1] // 8)) <= count - 2:
        starts.append(following)
    return [slice(start, stop) for start, stop in zip(starts, [*starts[1:], count])]


def _rotation_features(spectrum: Array) -> tuple[Array, Array, Array]:
    """What the moments of ``rotation_p`` need of one set. Each moment is an inner product of two sets' features."""
    groups = _narrow_groups(spectrum.shape[1])
    sizes = np.array([group.stop - group.start for group in groups])
    scatter = np.array([(spectrum[:, group] @ spectrum[:, group].T).ravel() for group in groups])
    power = np.array([np.sum(spectrum[:, group] ** 2) for group in groups])
    overlaps = scatter @ scatter.T
    within = (np.diag(overlaps) - power**2 / sizes) * np.sqrt(2 / ((sizes - 1) * (sizes + 2)))
    between = upper_pairs(2 * overlaps / np.sqrt(np.outer(sizes, sizes)))
    return power / np.sqrt(sizes), within, between


def rotation_p(spectra: list[Array], free_share: float = 1.0) -> Array:
    """A test of the RV between sets of uncorrelated factors that allows for autocorrelation.

    RV is then proportional to Pillai's trace. Under the null, turning one set's coefficients at random within a group
    of neighbouring frequencies changes nothing. The trace is referred to the Beta distribution that has its exact mean
    and variance over such turns.

    Parameters
    ----------
    spectra : list of arrays of shape (factors, directions)
        Each set's spectral coefficients.
    free_share : float
        As in ``Span``.
    """
    sets = [normalised(rows) for rows in spectra]
    counts = np.array([len(rows) for rows in sets])
    largest_trace = np.minimum.outer(counts, counts)
    power, within, between = (np.array(feature) for feature in zip(*map(_rotation_features, sets)))

    observed = np.clip(_squared_cross_products(sets) / largest_trace, 0, 1)
    mean = power @ power.T / (largest_trace * free_share)
    variance = (within @ within.T + between @ between.T) / (largest_trace * free_share) ** 2
    with np.errstate(invalid="ignore", divide="ignore"):
        concentration = mean * (1 - mean) / variance - 1
        p = special.betaincc(mean * concentration, (1 - mean) * concentration, observed)
    return np.where((mean < 1 - 1e-6) & (concentration > 0), p, np.nan)


def sign_flip_p(first: Array, second: Array) -> float:
    """A test for correlated factors: Pearson's type III fitted to the exact cumulants of RV's numerator when the signs
    of one set's spectral coefficients are flipped at random."""
    terms = (first.T @ first) * (second.T @ second)
    np.fill_diagonal(terms, 0)
    variance, third = 2 * np.sum(terms**2), 8 * np.sum((terms @ terms) * terms)
    score, skewness = terms.sum() / np.sqrt(variance), max(third / variance**1.5, 1e-3)
    shape = 4 / skewness**2
    return float(special.gammaincc(shape, max(shape + score * np.sqrt(shape), 0)))
