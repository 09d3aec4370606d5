"""The columns of a confounds table that --motion-filter replaces."""

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError
from bids_fc.signals.breathing import aliased, framewise_displacement, notch_filtered

MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
DISPLACEMENT = "framewise_displacement"
# Real head motion, and the signal that it disturbs, lie mostly below this, in Hz.
SLOW_MOTION = 0.08


def filtered_columns(motion: Array, band: tuple[float, float], tr: float) -> dict[str, Array]:
    """The six parameters (volumes × 6) without breathing, and all that fMRIPrep derives from them, by its names."""
    if band[1] - band[0] >= 60 / tr:
        raise DataError(
            f"--motion-filter {band[0]:g}-{band[1]:g}: at a TR of {tr:g} s, this band covers every frequency. "
            "Narrow it, or leave the filter out."
        )
    filtered = notch_filtered(motion, band, tr)
    columns = {DISPLACEMENT: framewise_displacement(filtered[:, :3], filtered[:, 3:])}
    for name, values in zip(MOTION, filtered.T):
        steps = np.diff(values, prepend=np.nan)
        columns |= {name: values, f"{name}_power2": values**2}
        columns |= {f"{name}_derivative1": steps, f"{name}_derivative1_power2": steps**2}
    return columns


def aliasing_notes(band: tuple[float, float], tr: float) -> tuple[str, ...]:
    if band[1] <= 30 / tr:
        return ()
    low, high = np.sort(aliased(band, tr))
    stopped = f"{60 * low:.3g} to {60 * high:.3g} cycles a minute"
    note = f"At a TR of {tr:g} s breathing is aliased, so the motion filter stopped {stopped}."
    if np.floor(band[0] * tr / 30) != np.ceil(band[1] * tr / 30) - 1:
        note += " As in XCP-D, that may be only a part of where your band appears."
    return (note + " Slow head motion is removed too." * bool(low < SLOW_MOTION),)
