"""Whether regressors explain more of some series than they would by chance."""

import numpy as np
from scipy import fft, ndimage, special

from bids_fc.core.arrays import Array
from bids_fc.signals.cleaning import clean
from bids_fc.signals.sampling import MIN_DIRECTIONS, Sampling

# The spectrum is smoothed over this share of its frequencies, as an SD. Less would follow the noise, and more its fall.
SMOOTHING_SHARE = 1 / 25
# Frequencies with less than this share of the peak's power were filtered out, and get no further weight.
WEAKEST_POWER = 0.05


def _spectra(power: Array, shares: Array) -> Array:
    """Smooth spectra from the ``power`` (series × frequencies) of series that kept these ``shares`` of each."""
    width = max(SMOOTHING_SHARE * len(shares), 2)
    smooth_shares = np.maximum(ndimage.gaussian_filter1d(shares, width), 1e-3)
    return np.asarray(ndimage.gaussian_filter1d(power, width) / smooth_shares + np.finfo(float).tiny)


def _orthonormal(columns: Array, smallest: float) -> Array:
    left, singular, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, singular > smallest]


def explained_p(series: Array, regressors: Array, sampling: Sampling) -> float:
    """The p value that the ``regressors`` (samples × columns) explain anything of any of the ``series`` (rows).

    Both are first cleaned by the ``sampling``. Each series is judged by its own smooth spectrum, since slow regressors
    explain much of slow noise. The smallest p is corrected for the number of series.

    It is a rough p: a level of 5% passes about 10% of slow noise.
    """
    norms = np.linalg.norm(regressors, axis=0)
    design = _orthonormal(clean(regressors.T[norms > 0] / norms[norms > 0, None], sampling).T, smallest=1e-3)
    columns = design.shape[1]
    if not 0 < columns < sampling.dimensions - MIN_DIRECTIONS or not series.size:
        return 1.0
    values = fft.dct(clean(series, sampling), norm="ortho")
    design, removed = (fft.dct(columns, norm="ortho", axis=0) for columns in (design, sampling.removed))
    residuals = values - values @ design @ design.T
    spectra = _spectra(residuals**2, 1 - np.sum(np.hstack([removed, design]) ** 2, axis=1))

    # Weights that flatten the typical spectrum make the columns' shares about equal, as an F test needs.
    typical = np.mean(spectra / spectra.max(axis=1, keepdims=True), axis=0)
    typical = np.maximum(typical, WEAKEST_POWER * typical.max())
    weights = 1 / np.sqrt(typical[:, None])
    directions = weights * _orthonormal(weights * design, smallest=0)
    directions -= removed @ (removed.T @ directions)
    ratios = np.sum((values @ directions) ** 2, axis=1) / (spectra @ np.sum(directions**2, axis=1))
    # A spectrum that is estimated piece by piece is less certain than one variance.
    p = special.fdtrc(columns, (sampling.dimensions - columns) / 2, ratios.max())
    return float(min(p * len(series), 1))
