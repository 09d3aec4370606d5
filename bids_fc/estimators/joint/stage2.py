"""Stage 2 of the joint fit: the correlation of all regions' signals at once."""

import numpy as np
from scipy import optimize

from bids_fc.arrays import Array

# In units of the error variance. It keeps the matrix positive definite, and so every edge off ±1.
MIN_EIGENVALUE = 0.02


def signal_correlation(observed: Array, reliability: Array) -> Array:
    """The correlation matrix Σ under which signal plus independent error best explains the ``observed`` one.

    Scaled so that the errors have unit variance, the likelihood is greatest at the observed eigenvectors with one
    taken off each eigenvalue, and none left negative. Raising the small eigenvalues adds variance, which would pull
    every edge towards zero. So a little more than one is taken off, and the total stays right.

    Parameters
    ----------
    observed : array of shape (regions, regions)
        The correlation of the regions' weighted means.
    reliability : array of shape (regions,)
        The share of signal in each, above zero and below one.
    """
    error_sd = np.sqrt(1 - reliability)
    eigenvalues, eigenvectors = np.linalg.eigh(observed / np.outer(error_sd, error_sd))
    total_signal = np.sum(eigenvalues - 1)

    def reduced(amount: float) -> Array:
        return np.maximum(eigenvalues - amount, MIN_EIGENVALUE)

    amount = 1.0
    if eigenvalues.min() - 1 < MIN_EIGENVALUE:
        amount = optimize.brentq(lambda x: reduced(x).sum() - total_signal, 0.5, eigenvalues.max(), xtol=1e-13)
    covariance = (eigenvectors * reduced(amount)) @ eigenvectors.T
    sd = np.sqrt(np.diag(covariance))
    return covariance / np.outer(sd, sd)
