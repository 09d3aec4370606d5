"""The traces of a regression that came after a low-pass filter, and put power back into its stop band."""

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.signals.emptied import (
    EMPTY_SHARE,
    ROUNDING,
    STOP_BAND_SHARE,
    WEAK_SHARE,
    peak_of,
    smoothed,
    without_drifts,
)
from bids_fc.signals.sampling import MIN_DIRECTIONS, Sampling

# Without a filter, what faster directions leave unpredicted never falls to this share of its level at slower ones.
FALLEN_SHARE = 0.1
# A stop band only echoes a few regressors if less than this share of its power is its own.
ECHO_SHARE = 0.5
# Regressors lower the peak as they fill the stop band. Without a margin, more of them would widen the pass band.
REFILL_MARGIN = 1.5


def _innovations(covariance: Array) -> Array:
    """The power of each direction that the faster ones do not predict."""
    fastest_first = covariance[::-1, ::-1] + ROUNDING * np.eye(len(covariance))
    return np.diag(np.linalg.cholesky(fastest_first))[::-1] ** 2


def _power_above(frequency: float, covariance: Array, sampling: Sampling) -> float:
    """The mean power of the directions that no slower signal reaches, not even at the run's ends and gaps.

    They are the last of Slepian's sequences for that band, at the true times.
    """
    bandwidth = 2 * frequency * sampling.step
    kernel = bandwidth * np.sinc(bandwidth * (sampling.positions[:, None] - sampling.positions))
    concentration, sequences = np.linalg.eigh(sampling.model_basis.T @ kernel @ sampling.model_basis)
    beyond = sequences[:, concentration < ROUNDING]
    return float(np.mean(np.sum(beyond * (covariance @ beyond), axis=0))) if beyond.size else 0.0


def _refill(covariance: Array, sampling: Sampling, own_power: Array, fallen: Array) -> float:
    """The power that a few regressors give each direction at the bottom of the ``fallen`` band, or else zero."""
    power = smoothed(np.diag(covariance))
    lowest = own_power[fallen].min()
    bottom = int(np.argmax(fallen & (own_power <= max(lowest / ECHO_SHARE, STOP_BAND_SHARE * own_power.max()))))
    # A filter's own ringing can be predicted too, but it stays at the run's ends.
    refill = _power_above(sampling.frequencies[bottom], covariance, sampling)
    # Few or similar voxels make all directions predictable, so the stop band is judged against the pass band.
    usual_own_share = np.max(own_power[:bottom] / np.maximum(power[:bottom], ROUNDING))
    is_echo = lowest < ECHO_SHARE * usual_own_share * refill
    return refill if is_echo and refill > STOP_BAND_SHARE * power.max() else 0.0


def refilled_stop_band(covariance: Array, sampling: Sampling) -> Array:
    """A mask of the fast directions that are weak but for what a regression after the filter has put into them.

    That power comes from a few regressors (Hallquist, Hwang and Luna 2013, The nuisance of nuisance regression). So the
    fastest directions predict the rest of the band, and what they do not predict shows the filter again.

    Parameters
    ----------
    covariance : array of shape (directions, directions)
        That of the voxels' coefficients in the sampling's ``model_basis``, with a mean diagonal of one.
    """
    power, own_power = np.diag(covariance), smoothed(_innovations(covariance))
    places = np.arange(len(power))
    level = np.maximum.accumulate(without_drifts(own_power))
    # With few voxels all slow directions can be predicted, but then no pass band lies below them.
    fall = np.where(level > EMPTY_SHARE, own_power / np.maximum(level, EMPTY_SHARE), 1)
    # The fastest few directions are needed to measure the power above the others.
    fallen = (fall < FALLEN_SHARE) & (places < len(power) - MIN_DIRECTIONS)
    refill = _refill(covariance, sampling, own_power, fallen) if fallen.any() else 0.0
    if not refill:
        return np.full(len(power), False)
    has_become_weak = np.minimum.accumulate(fall) < WEAK_SHARE
    is_strong = (smoothed(power) - REFILL_MARGIN * refill >= WEAK_SHARE * peak_of(power)) & ~has_become_weak
    # Counting the strong directions is steadier than looking for the last of them.
    return places >= max(np.argmax(is_strong) + is_strong.sum(), MIN_DIRECTIONS)
