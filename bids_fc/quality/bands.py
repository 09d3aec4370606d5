"""Whether the runs of a cohort hold data at the same frequencies."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil, floor

import numpy as np

# Degrees of freedom that differ by this factor give SEs that differ by about a seventh.
MAX_WIDTH_RATIO = 1.3


@dataclass(frozen=True)
class Band:
    """In Hz: the frequencies that a run's TR and our ``own`` filters allow, and that ``earlier`` cleaning left."""

    own: tuple[float, float]
    earlier: tuple[float, float] = (0.0, np.inf)


@dataclass(frozen=True)
class UnlikeBands:
    """The names of the runs with the ``narrowest`` and the ``widest`` band, and the ``ratio`` of those widths.

    ``high_pass`` and ``low_pass`` (Hz) would leave all runs the same band. The second is None if none is needed.
    """

    narrowest: str
    widest: str
    ratio: float
    high_pass: float
    low_pass: float | None


def unlike_bands(bands: Mapping[str, Band], max_frequency: float = np.inf) -> UnlikeBands | None:
    """How the runs' ``bands`` differ below ``max_frequency`` (Hz), or None if they hardly do.

    They are compared where every run's TR reaches, because a shorter TR is no fault of cleaning.
    """
    if not bands:
        return None
    own = np.array([band.own for band in bands.values()])
    earlier = np.array([band.earlier for band in bands.values()])
    lows = np.maximum(earlier[:, 0], own[:, 0].max())
    highest = min(own[:, 1].min(), max_frequency)
    highs = np.minimum(earlier[:, 1], highest)
    widths = highs - lows
    if widths.min() <= 0 or widths.max() <= MAX_WIDTH_RATIO * widths.min():
        return None
    return UnlikeBands(
        narrowest=list(bands)[np.argmin(widths)],
        widest=list(bands)[np.argmax(widths)],
        ratio=float(widths.max() / widths.min()),
        # Rounding inwards keeps the cut-offs within every run's band.
        high_pass=ceil(1000 * lows.max()) / 1000,
        low_pass=floor(1000 * highs.min()) / 1000 if highs.min() < highest else None,
    )
