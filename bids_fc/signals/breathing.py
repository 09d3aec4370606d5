"""Taking breathing out of the motion parameters, as XCP-D does by default.

The notch filter is that of Fair et al. (2020, Correction of respiratory artifacts in MRI head motion estimates).
"""

import numpy as np

from bids_fc.core.arrays import Array

HEAD_RADIUS = 50.0


def aliased(band: tuple[float, float], tr: float) -> Array:
    """Where the ends of a ``band`` (breaths a minute) appear when sampled every ``tr`` seconds, in Hz."""
    hertz = np.array(band) / 60
    ends = np.abs(hertz - np.floor(hertz * tr + 0.5) / tr)
    if np.ptp(ends) < 1e-6:
        # The band folds onto itself at its middle, where XCP-D's notch would have no width.
        ends[1] = abs(hertz.mean() - np.floor(hertz.mean() * tr + 0.5) / tr)
    return np.asarray(ends)


def notch_filtered(motion: Array, band: tuple[float, float], tr: float) -> Array:
    """``motion`` (volumes × parameters) after one notch filter, forwards and backwards."""
    from scipy import signal

    ends = aliased(band, tr)
    numerator, denominator = signal.iirnotch(ends.mean(), Q=ends.mean() / np.ptp(ends), fs=1 / tr)
    return np.asarray(signal.filtfilt(numerator, denominator, motion, 0, padtype="constant", padlen=len(motion) - 1))


def framewise_displacement(translations: Array, rotations: Array) -> Array:
    """That of Power et al. (2012) in mm, from volumes × 3 in mm and in radians. The first volume has none."""
    steps = np.abs(np.diff(np.hstack([translations, HEAD_RADIUS * rotations]), axis=0))
    return np.r_[np.nan, steps.sum(axis=1)]
