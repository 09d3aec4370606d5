"""What longer runs and more subjects would give, from a study's own SEs and spread."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bids_fc.core.arrays import mean_present
from bids_fc.group.spread import Spread

MIN_SUBJECTS_FOR_POWER = 10  # With fewer, an edge's variance is too uncertain to forecast from.
POWER = 0.8  # The conventional target.


@dataclass(frozen=True)
class VarianceShares:
    """The mean over ``edges`` of the shares of one run's variance that are error, and change between days."""

    error: float
    days: float
    edges: int

    def reliability(self, lengthening: float = 1) -> float:
        """The ICC of runs that are so many times as long. Only the error falls (Spearman 1910, Brown 1910)."""
        people = max(1 - self.error - self.days, 0)
        return people / (people + self.days + self.error / lengthening)


def variance_shares(spread: Spread) -> VarianceShares | None:
    """The shares of error and of days in one run's variance, or None if no edge has enough subjects."""
    total = spread.people + spread.days + spread.error
    known = (spread.count >= MIN_SUBJECTS_FOR_POWER) & (total > 0)
    if not known.any():
        return None
    # The mean of one over a sample variance is too large by (n − 1) / (n − 3).
    inverse = (spread.count[known] - 3) / (spread.count[known] - 1) / total[known]
    error = float(mean_present(spread.error[known] * inverse))
    within = float(mean_present((spread.error + spread.days)[known] * inverse))
    return VarianceShares(error=error, days=max(within - error, 0), edges=int(known.sum()))


def subjects_needed(effect: float, reliability: float, alpha: float) -> float:
    """The subjects that two equal groups need in all, for a two-sided t test with 80% power (Guenther 1981).

    The ``effect`` is in SDs of the true differences between people, so noise shrinks it by the root of the reliability.
    """
    if reliability <= 0:
        return np.nan
    threshold = special.ndtri(1 - alpha / 2)
    in_each_group = 2 * (threshold + special.ndtri(POWER)) ** 2 / (effect**2 * reliability) + threshold**2 / 4
    return float(2 * np.ceil(in_each_group))
