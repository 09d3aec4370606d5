"""How far connectivity follows head motion over subjects (QC-FC; Ciric et al. 2017)."""

from dataclasses import dataclass

import numpy as np
from scipy import special, stats
from scipy.spatial.distance import pdist

from bids_fc.core.arrays import Array, correlation_present, mean_present

MIN_SUBJECTS_FOR_QCFC = 4  # The test of a correlation then has two degrees of freedom.
QCFC_EDGES_AT_ONCE = 2000  # More at once take more memory, and fewer take more calls.


@dataclass(frozen=True, eq=False)
class MotionEffect:
    """How far the edges follow head motion over subjects (QC-FC).

    Attributes
    ----------
    correlation : array of shape (edges,)
        Pearson's correlation of each edge with mean framewise displacement.
    share_significant : float
        The share of edges with p < 0.05, which is about 0.05 if motion plays no part.
    distance_dependence : float
        Spearman's correlation of ``correlation`` with the distance between the regions' centres.
    """

    correlation: Array
    subjects: int
    median_absolute: float
    share_significant: float
    distance_dependence: float


def motion_effect(values: Array, mean_fd: Array, centres: Array) -> MotionEffect | None:
    """The QC-FC of ``values`` (subjects × edges) with ``mean_fd``, for regions at ``centres`` (regions × 3, mm)."""
    known = np.isfinite(mean_fd)
    if known.sum() < MIN_SUBJECTS_FOR_QCFC or np.ptp(mean_fd[known]) == 0:
        return None
    chunks = np.array_split(values, -(-values.shape[1] // QCFC_EDGES_AT_ONCE), axis=1)
    correlation = np.concatenate([correlation_present(chunk, mean_fd[:, None]) for chunk in chunks])
    tested = np.isfinite(correlation)
    if not tested.any():
        return None
    counts = np.sum(np.isfinite(values) & known[:, None], axis=0)
    p = special.betainc((counts[tested] - 2) / 2, 0.5, np.clip(1 - correlation[tested] ** 2, 0, 1))

    distances = pdist(centres)
    placed = tested & np.isfinite(distances)
    return MotionEffect(
        correlation=correlation,
        subjects=int(known.sum()),
        median_absolute=float(np.median(np.abs(correlation[tested]))),
        share_significant=float(mean_present(p < 0.05)),
        distance_dependence=float(
            correlation_present(stats.rankdata(correlation[placed]), stats.rankdata(distances[placed]))
        ),
    )
