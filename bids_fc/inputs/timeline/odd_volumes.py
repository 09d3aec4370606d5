"""Single volumes that would dominate every region, and so connect them all."""

import numpy as np

from bids_fc.core.arrays import Array, mean_present
from bids_fc.words import agreeing, counted, first_few

# A volume without excitation has a few hundredths of the signal, and no artefact takes away half.
COLLAPSED_SHARE = 0.5
# In robust SDs of a voxel. Head motion moves the whole brain's mean by one or two.
SPIKE_SDS = 5.0
# In robust SDs of the mean signal. Steady real runs start within three, and a start that is 3% brighter has ten.
TRANSIENT_SDS = 4.0
SETTLED_SDS = 3.0
MAX_TRANSIENT_VOLUMES = 20  # Magnetisation settles within some seconds, even at a short TR.
SD_PER_MAD = 1.4826  # This holds for a normal distribution.


def _robust_sd(series: Array) -> float:
    deviations = np.abs(series - np.median(series, axis=1, keepdims=True))
    return SD_PER_MAD * float(np.median(deviations))


def empty_volumes(series: Array) -> Array:
    """A mask of the volumes of ``series`` (voxels × volumes) that hold one value, none, or hardly any signal."""
    series = np.where(np.isfinite(series), series, np.nan)
    blank = ~(np.fmax.reduce(series, initial=-np.inf) > np.fmin.reduce(series, initial=np.inf))
    if blank.all():
        return ~blank
    brightness = mean_present(series)
    usual = np.median(brightness[~blank])
    # A demeaned run has no brightness to lose.
    is_bright = COLLAPSED_SHARE * usual > 2 * SPIKE_SDS * _robust_sd(brightness[None, ~blank])
    return blank | (is_bright & (brightness < COLLAPSED_SHARE * usual))


def outlier_volumes(series: Array) -> Array:
    """A mask of the volumes in which the typical voxel of ``series`` (voxels × volumes) is far off, or has no value."""
    deviations = np.abs(series - np.median(np.nan_to_num(series), axis=1, keepdims=True))
    typical = np.median(np.nan_to_num(deviations, nan=np.inf), axis=0)
    return typical > 2 * SPIKE_SDS * SD_PER_MAD * np.median(typical)


def spike_volumes(cleaned: Array) -> Array:
    """A mask of the volumes in which the mean of the ``cleaned`` voxels (voxels × volumes) is far from all others."""
    mean = cleaned.mean(axis=0)
    return np.abs(mean - np.median(mean)) > SPIKE_SDS * _robust_sd(cleaned)


def transient_length(mean: Array) -> int:
    """How many of the first values of an uncleaned run's ``mean`` signal stand apart from the rest."""
    start = min(MAX_TRANSIENT_VOLUMES, len(mean) // 5)
    positions = np.arange(len(mean))
    drift = np.polynomial.Polynomial.fit(positions[start:], mean[start:], deg=2)(positions)
    sd = _robust_sd((mean - drift)[None, start:])
    # A steady start may lie off the level that follows it, or off the drift, but hardly off both.
    off_level, off_drift = mean[:start] - np.median(mean[start : 2 * start]), (mean - drift)[:start]
    deviations = np.minimum(np.abs(off_level), np.abs(off_drift))
    length = int(np.argmin(np.r_[deviations > SETTLED_SDS * sd, False]))
    return length if sd > 0 and np.any(deviations[:length] > TRANSIENT_SDS * sd) else 0


def _listed(volumes: Array) -> str:
    return first_few([str(volume) for volume in volumes], shown=6) + ", counted from 0"


def odd_volume_notes(empty: Array, transient: Array, spikes: Array) -> tuple[str, ...]:
    """Warnings about the ``empty`` volumes, the ``transient`` and the ``spikes``, all given by their numbers."""
    notes = []
    if len(empty):
        censored = agreeing(len(empty), "volume[s] [has|have] little or no signal, and [was|were] censored")
        notes.append(f"{censored}: {_listed(empty)}.")
    if len(transient):
        notes.append(
            f"The mean signal is not steady in the first {counted(transient[-1] + 1, 'volume')}, which can connect "
            f"every region with every other. Drop the start with --dummy-scans {transient[-1] + 1}."
        )
    if len(spikes):
        notes.append(
            f"The mean signal spikes in {counted(len(spikes), 'volume')} ({_listed(spikes)}), which can connect every "
            "region with every other. Drop such volumes with --dummy-scans, or regress them with "
            "--confounds 'motion_outlier*'."
        )
    return tuple(notes)
