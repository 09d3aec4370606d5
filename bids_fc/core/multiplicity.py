"""Corrections for many tests."""

import numpy as np

from bids_fc.core.arrays import Array


def adjust(p: Array, method: str) -> Array:
    """Adjusted p-values by "by", "bh" or "bonferroni". NaN stays NaN and does not count as a test.

    This equals ``scipy.stats.false_discovery_control``, whose import would cost each run half a second.
    """
    tested = np.flatnonzero(np.isfinite(p))
    order = tested[np.argsort(p[tested], kind="stable")]
    ranks, q = np.arange(1, len(order) + 1), np.full(len(p), np.nan)
    if method == "bonferroni":
        q[order] = p[order] * len(order)
    else:
        factor = len(order) * (np.sum(1 / ranks) if method == "by" else 1)
        q[order] = np.minimum.accumulate((p[order] * factor / ranks)[::-1])[::-1]
    return np.minimum(q, 1)
