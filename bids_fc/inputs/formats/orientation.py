"""Whether time runs down a table of series, or along its rows."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_fc.core.arrays import Array

# The letters of headers that count volumes, such as timepoint_0, and of those that could count anything, such as V1.
VOLUME_WORDS = ("t", "tp", "tr", "time", "timepoint", "vol", "volume", "frame", "scan", "sample")
NEUTRAL_WORDS = ("", "v", "x", "c", "var", "col", "column")
FEWEST_VOLUMES = 15  # A shorter run could not be analysed, and would show no smoothness.
# A region's mean over time is zero, or else its baseline. Such means vary less than this share of what chance gives,
# or more than this many times as much as the fluctuations.
CENTRED, BASELINES = 0.1, 100
# Neighbouring regions are correlated too, so time must be smoother by this much, in autocorrelation.
SMOOTHER_BY = 0.1


@dataclass(frozen=True)
class Lines:
    """How much the rows of a table, or its columns, look like series. ``smoothness`` is an autocorrelation."""

    are_centred: bool = False
    have_baselines: bool = False
    smoothness: float = 0.0

    @property
    def have_series_means(self) -> bool:
        return self.are_centred or self.have_baselines


@dataclass(frozen=True)
class Sign:
    """A sign of regions in rows, in ``words``. It is not decisive if the means speak against it."""

    words: str
    is_decisive: bool = True


def _described_rows(values: Array) -> Lines:
    means = values.mean(axis=1)
    fluctuations = values - means[:, None] - values.mean(axis=0) + values.mean()
    variance = np.mean(fluctuations**2)
    if not variance > 0:
        return Lines()
    return Lines(
        are_centred=bool(means.var() < CENTRED * variance / values.shape[1]),
        have_baselines=bool(means.var() > BASELINES * variance),
        # Centring makes short lines look rough.
        smoothness=max(float(np.mean(fluctuations[:, 1:] * fluctuations[:, :-1]) / variance), 0),
    )


def _complete(values: Array) -> Array:
    """Without empty columns, and then without the rows that lack a value."""
    used = values[:, np.isfinite(values).any(axis=0)]
    return used[np.isfinite(used).all(axis=1)]


def counted_word(names: Sequence[str]) -> str | None:
    """The letters that a header's ``names`` share, or None if they differ in more than their numbers.

    The first name does not count, because its column may hold the regions' numbers.
    """
    words = {re.sub(r"[\W\d_]", "", name).casefold() for name in names[1:]} or {""}
    return words.pop() if len(words) == 1 else None


def sign_of_regions_in_rows(word: str, values: Array, has_row_names: bool) -> Sign | None:
    """What suggests that a table has a row for each region, if anything does. ``word`` is its header's."""
    complete = _complete(values)
    if len(complete) < 2 or complete.shape[1] < FEWEST_VOLUMES:
        return None
    rows, columns = _described_rows(complete), _described_rows(complete.T)
    lead, by_chance = rows.smoothness - columns.smoothness, 3 / np.sqrt(complete.size)
    is_smoother = word in NEUTRAL_WORDS and lead > SMOOTHER_BY + by_chance
    smooth = "it is smooth along its rows, as series are in time"

    # A signal that nearly all regions share gives each volume a level of its own too, but leaves no smooth rows.
    if rows.have_baselines and not columns.have_baselines and rows.smoothness > SMOOTHER_BY:
        return Sign("each row has a baseline of its own")
    if columns.have_series_means and not rows.have_series_means:
        return Sign(smooth, is_decisive=False) if is_smoother else None
    if word in VOLUME_WORDS:
        return Sign("its header counts volumes")
    if lead < -SMOOTHER_BY:
        return None
    if has_row_names:
        return Sign("its rows have names")
    if rows.are_centred and not columns.have_series_means:
        return Sign("each row is centred, and the columns are not")
    return Sign(smooth) if is_smoother else None
