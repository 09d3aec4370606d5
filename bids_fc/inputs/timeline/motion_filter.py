"""--motion-filter, which takes breathing out of a confounds table's motion parameters, as XCP-D does by default.

The notch filter is that of Fair et al. (2020, Correction of respiratory artifacts in MRI head motion estimates).
"""

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError

MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
TISSUES = ("white_matter", "csf", "global_signal")
EXPANSIONS = ("", "_derivative1", "_power2", "_derivative1_power2")
DISPLACEMENT = "framewise_displacement"
# Real head motion, and the signal that it disturbs, lie mostly below this, in Hz.
SLOW_MOTION = 0.08
# XCP-D's band for adults stops 60% of the frequencies at a TR of 3 s. A wider notch leaves little of a jerk.
MAX_STOPPED_SHARE = 0.65
HEAD_RADIUS = 50.0  # In mm, as in Power et al. (2012). It turns a rotation into a distance.


def aliased(band: tuple[float, float], tr: float) -> Array:
    """Where the ends of a ``band`` (breaths a minute) appear when sampled every ``tr`` seconds, in Hz."""
    hertz = np.array(band) / 60
    ends = np.abs(hertz - np.floor(hertz * tr + 0.5) / tr)
    if np.ptp(ends) < 1e-6:
        # The band folds onto itself at its middle, where XCP-D's notch would have no width.
        ends[1] = abs(hertz.mean() - np.floor(hertz.mean() * tr + 0.5) / tr)
    return np.asarray(ends)


def _folded_share(band: tuple[float, float], tr: float) -> float:
    """The share of the frequencies up to Nyquist's in which some part of the ``band`` (breaths a minute) appears."""
    in_nyquists = np.array(band) * tr / 30
    # The band turns back at each multiple of the Nyquist frequency. Two turns reach both ends.
    turns = np.ceil(in_nyquists[0]) + np.arange(2)
    points = np.r_[in_nyquists, turns[turns <= in_nyquists[1]]]
    return round(float(np.ptp(np.abs((points + 1) % 2 - 1))), 6)


def notch_filtered(motion: Array, band: tuple[float, float], tr: float) -> Array:
    """``motion`` (volumes × parameters) after one notch filter, forwards and backwards."""
    from scipy import signal

    ends = aliased(band, tr)
    numerator, denominator = signal.iirnotch(ends.mean(), Q=ends.mean() / np.ptp(ends), fs=1 / tr)
    return np.asarray(signal.filtfilt(numerator, denominator, motion, 0, padtype="constant", padlen=len(motion) - 1))


def framewise_displacement(translations: Array, rotations: Array) -> Array:
    """Power et al.'s (2012) displacement in mm, from volumes × 3 in mm and radians. The first volume has none."""
    steps = np.abs(np.diff(np.hstack([translations, HEAD_RADIUS * rotations]), axis=0))
    return np.r_[np.nan, steps.sum(axis=1)]


def expanded_columns(name: str, values: Array) -> dict[str, Array]:
    """A confound, its derivative and the squares of both, by fMRIPrep's names."""
    steps = np.diff(values, prepend=np.nan)
    return {name + ending: column for ending, column in zip(EXPANSIONS, (values, steps, values**2, steps**2))}


def motion_columns(motion: Array) -> dict[str, Array]:
    """The six parameters (volumes × 6, in mm and radians) and all that fMRIPrep derives from them, by its names."""
    columns = {DISPLACEMENT: framewise_displacement(motion[:, :3], motion[:, 3:])}
    for name, values in zip(MOTION, motion.T):
        columns |= expanded_columns(name, values)
    return columns


def filtered_columns(motion: Array, band: tuple[float, float], tr: float) -> dict[str, Array]:
    """The ``motion_columns`` without breathing."""
    if (share := _folded_share(band, tr)) >= MAX_STOPPED_SHARE:
        covered = "every frequency" if share == 1 else f"{share:.0%} of the frequencies"
        raise DataError(
            f"--motion-filter {band[0]:g}-{band[1]:g}: at a TR of {tr:g} s, this band covers {covered}, so real "
            "head motion would go too. Narrow it, or leave the filter out."
        )
    return motion_columns(notch_filtered(motion, band, tr))


def aliasing_notes(band: tuple[float, float], tr: float) -> tuple[str, ...]:
    if band[1] <= 30 / tr:
        return ()
    low, high = np.sort(aliased(band, tr))
    stopped = f"{60 * low:.3g} to {60 * high:.3g} cycles a minute"
    note = f"At a TR of {tr:g} s breathing is aliased, so the motion filter stopped {stopped}."
    if np.floor(band[0] * tr / 30) != np.ceil(band[1] * tr / 30) - 1:
        note += " As in XCP-D, that may be only a part of where your band appears."
    return (note + " Slow head motion is removed too." * bool(low < SLOW_MOTION),)
