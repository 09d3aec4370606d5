"""Making all runs as noisy as the shortest, so that their graphs can be compared.

Noise makes a thresholded graph more random, and lifts the weights of its strongest edges. One density mends neither.
"""

import numpy as np

from bids_fc.core.arrays import Array, mean_present
from bids_fc.core.edges import from_pairs, region_count, upper_pairs
from bids_fc.core.scales import CORRELATION
from bids_fc.group.spread import MAX_VARIANCE

# All are brought to this quantile of the runs' noise, so that one bad run does not drown the others.
TARGET_QUANTILE = 0.95
# Noise that so many samples or more would leave is too little to matter.
MAX_SAMPLES = 5000


def noise_to_add(variances: Array) -> Array:
    """The variance of Fisher's z to add to each run, given the squared SEs of runs × edges."""
    noise = np.array([mean_present(np.minimum(row, MAX_VARIANCE)) for row in variances])
    return np.nan_to_num(np.maximum(np.nanquantile(noise, TARGET_QUANTILE) - noise, 0))


def with_noise(edges: Array, variance: float, rng: np.random.Generator) -> Array:
    """The correlations ``edges`` with the error of a finite sample from them, whose edges covary as real errors do."""
    if variance < 1 / MAX_SAMPLES:
        return edges
    matrix = from_pairs(np.nan_to_num(edges), region_count(len(edges)), diagonal=1.0)
    eigenvalues, vectors = np.linalg.eigh(matrix)
    factors = vectors * np.sqrt(np.maximum(eigenvalues, 0))
    factors /= np.linalg.norm(factors, axis=1, keepdims=True)
    sample = np.corrcoef(factors @ rng.standard_normal((len(matrix), round(1 / variance) + 3)))
    error = CORRELATION.to_working(upper_pairs(sample)) - CORRELATION.to_working(upper_pairs(factors @ factors.T))
    return CORRELATION.from_working(CORRELATION.to_working(edges) + error)
