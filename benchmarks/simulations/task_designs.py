"""Regions that share their evoked responses, under an HRF that is not the canonical one."""

import json
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage, signal, stats
from scipy.spatial.distance import cdist

from bids_fc.core.arrays import box
from bids_fc.estimators.reml.kernels import spatial_kernel
from bids_fc.simulate.mixed_model import matrix_root

STEP = 0.1  # In seconds.
CUBE = (6, 6, 6)
LEAD = 40.0  # The brain is active for this long before the first volume.


@dataclass(frozen=True)
class Design:
    """The ``events`` of each run, and the two conditions that are compared."""

    events: tuple[pd.DataFrame, ...]
    tr: float
    volumes: int
    conditions: tuple[str, str] = ("a", "b")


@dataclass(frozen=True)
class Brain:
    """How the regions behave. Sizes are in units of the SD of a region's ongoing signal.

    Attributes
    ----------
    constant, in_first : float
        The correlation of the regions' activity at all times, and during the first condition.
    evoked : float
        The SD of the mean response that all regions share.
    variability : float
        The SD of what trials add by differing from each other.
    noise : float
        The SD of the scanner's noise.
    """

    constant: float = 0.0
    in_first: float | None = None
    evoked: float = 2.0
    variability: float = 1.0
    noise: float = 0.7


def _frame(onsets: np.ndarray, duration: float, types: np.ndarray) -> pd.DataFrame:
    return pd.DataFrame({"onset": onsets, "duration": duration, "trial_type": types})


def blocks() -> Design:
    """Twelve blocks of 20 s for each condition, with 12 s of rest between them."""
    onsets = 10.0 + 32 * np.arange(24)
    return Design((_frame(onsets, 20.0, np.resize(["a", "b", "b", "a"], 24)),), tr=2.0, volumes=400)


def rapid(rng: np.random.Generator, trials: int = 120, gaps: tuple[float, float] = (5, 9)) -> Design:
    """Events of one second in a random order."""
    onsets = 4 + np.cumsum(rng.uniform(*gaps, trials))
    types = rng.permutation(np.resize(["a", "b"], trials))
    return Design((_frame(onsets, 1.0, types),), tr=2.0, volumes=int(onsets[-1] / 2) + 10)


def _late_hrf() -> np.ndarray:
    """It peaks at 6.5 s and not at 5 s, and is wider, with a weaker undershoot."""
    times = np.arange(0, 36, STEP)
    return stats.gamma.pdf(times, 6, scale=1.3) - 0.08 * stats.gamma.pdf(times, 14, scale=1.3)


def _correlated(rng: np.random.Generator, regions: int, correlations: np.ndarray) -> np.ndarray:
    own, shared = rng.standard_normal((regions, len(correlations))), rng.standard_normal(len(correlations))
    return np.sqrt(1 - correlations) * own + np.sqrt(correlations) * shared


def draw_run(rng: np.random.Generator, design: Design, events: pd.DataFrame, brain: Brain, regions: int) -> np.ndarray:
    """Regions × volumes. The ongoing activity and the trials' sizes are both coupled as the ``brain`` says."""
    times = np.arange(-LEAD, design.tr * design.volumes, STEP)
    onsets, durations = events.onset.to_numpy()[:, None], np.maximum(events.duration.to_numpy()[:, None], 0.5)
    during = ((times >= onsets) & (times < onsets + durations)).astype(float)
    is_first = events.trial_type.eq(design.conditions[0]).to_numpy()
    in_first = brain.constant if brain.in_first is None else brain.in_first
    volumes = np.round((LEAD + design.tr * np.arange(design.volumes)) / STEP).astype(int)

    def as_bold(activity: np.ndarray, sd: float) -> np.ndarray:
        bold = signal.fftconvolve(np.atleast_2d(activity), _late_hrf()[None], axes=1)[:, volumes]
        return sd * bold / bold.std()

    ongoing = _correlated(rng, regions, np.where(during[is_first].any(axis=0), in_first, brain.constant))
    sizes = _correlated(rng, regions, np.where(is_first, in_first, brain.constant))
    evoked = rng.uniform(0.7, 1.3, (regions, 1)) * as_bold(np.where(is_first, 1, 0.6) @ during, brain.evoked)
    noise = brain.noise * rng.standard_normal((regions, design.volumes))
    return as_bold(ongoing, 1.0) + as_bold(sizes @ during, brain.variability) + evoked + noise


def as_cubes(
    rng: np.random.Generator, signals: np.ndarray, field: str, noise: float
) -> tuple[nib.Nifti1Image, nib.Nifti1Image]:
    """A run and its atlas. Each voxel has its region's signal, and white noise and a local field of this SD each.

    The ``field`` is "Matérn", which is that of the mixed model, "Gaussian" or "None".
    """
    shape, places = (len(signals), *CUBE, signals.shape[1]), box(CUBE)
    fields = ndimage.gaussian_filter1d(rng.standard_normal(shape), 0.6)
    if field == "Gaussian":
        fields = ndimage.gaussian_filter(fields, 0.8, axes=(1, 2, 3))
    else:
        root = matrix_root(spatial_kernel(cdist(places, places), 0.7))
        fields = (root @ fields.reshape(len(signals), len(places), -1)).reshape(shape)
    errors = rng.standard_normal(shape) + (field != "None") * fields / fields.std()
    values = np.concatenate(100 + signals[:, None, None, None] + noise * errors)
    labels = np.concatenate([np.full(CUBE, label, dtype=np.int16) for label in range(1, len(signals) + 1)])
    affine = np.diag([3.0, 3, 3, 1])
    return nib.Nifti1Image(values.astype(np.float32), affine), nib.Nifti1Image(labels, affine)


def write_series_run(root: Path, stem: str, series: np.ndarray, events: pd.DataFrame, tr: float) -> None:
    """The ``series`` (regions × volumes) and their ``events``, as a run of the dataset at ``root``."""
    folder = root / stem.split("_")[0] / "func"
    folder.mkdir(parents=True, exist_ok=True)
    table = pd.DataFrame(series.T).add_prefix("region")
    table.to_csv(folder / f"{stem}_atlas-Made_timeseries.tsv", sep="\t", index=False)
    (folder / f"{stem}_atlas-Made_timeseries.json").write_text(json.dumps({"RepetitionTime": tr}))
    events.to_csv(folder / f"{stem}_events.tsv", sep="\t", index=False)
