"""A task's contrasts over subjects."""

from dataclasses import dataclass

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.core.multiplicity import adjust
from bids_fc.group.summaries import Mean, one_sample


@dataclass(frozen=True, eq=False)
class GroupActivation:
    """The group's test of each pair of a contrast and a region. ``q`` is adjusted within a contrast."""

    contrasts: Array
    names: Array
    summary: Mean
    t: Array
    p: Array
    q: Array


def group_activation(values: Array, contrasts: Array, names: Array, alternative: str) -> GroupActivation:
    """Student's test of ``values`` (subjects × pairs), against "two-sided", "greater" or "less"."""
    summary = one_sample(values)
    t = summary.mean / summary.se
    p = summary.p
    if alternative != "two-sided":
        on_expected_side = t > 0 if alternative == "greater" else t < 0
        p = np.where(on_expected_side, p / 2, 1 - p / 2)
    q = np.empty(len(t))
    for contrast in set(contrasts):
        q[contrasts == contrast] = adjust(p[contrasts == contrast], "bh")
    return GroupActivation(contrasts=contrasts, names=names, summary=summary, t=t, p=p, q=q)
