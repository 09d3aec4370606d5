"""Whether time runs down a table of series, or along its rows."""

import re
from collections.abc import Sequence

import numpy as np

from bids_fc.core.arrays import Array

# Headers such as timepoint_0, vol1 or t1; and headers such as 0, V1 or col_1, which could count anything.
VOLUME_NAME = re.compile(r"(t|tp|tr|time|time.?point|vol|volume|frame|scan|sample)[ _.-]?\d+([.,]\d+)?", re.IGNORECASE)
NEUTRAL_NAME = re.compile(r"(v|x|c|var|col|column)?[ _.-]?\d*([.,]\d+)?", re.IGNORECASE)
FEWEST_VOLUMES = 15  # A shorter run could not be analysed, and would show no smoothness.
# A region's mean over time is either zero or its baseline, which is far above its fluctuations. These are the
# variances of such means, in units of the fluctuations' variance.
CENTRED, BASELINES = 1e-3, 100
# Neighbouring regions are correlated too, so time must be smoother by this much, in autocorrelation.
SMOOTHER_BY = 0.1


def _shown_by_values(values: Array) -> str | None:
    """What in the ``values`` (rows × columns) shows that each row is a series, if anything does."""
    is_known = np.isfinite(values)
    whole = values[np.ix_(is_known.any(axis=1), is_known.any(axis=0))]
    whole = whole[np.isfinite(whole).all(axis=1)]
    if len(whole) < 2 or whole.shape[1] < FEWEST_VOLUMES:
        return None
    row_means, column_means = whole.mean(axis=1), whole.mean(axis=0)
    fluctuations = whole - row_means[:, None] - column_means + whole.mean()
    variance = np.mean(fluctuations**2)
    if not variance > 0:
        return None
    of_rows, of_columns = row_means.var() / variance, column_means.var() / variance
    smoothness_down = np.mean(fluctuations[1:] * fluctuations[:-1]) / variance
    smoothness_across = np.mean(fluctuations[:, 1:] * fluctuations[:, :-1]) / variance

    if of_rows > BASELINES > of_columns and smoothness_across > SMOOTHER_BY:
        return "each row has a baseline of its own"
    rows_fit, columns_fit = (not CENTRED < spread < BASELINES for spread in (of_rows, of_columns))
    if columns_fit and not rows_fit:
        return None
    # Centring makes few rows look rough, and few values look smooth by chance.
    lead = smoothness_across - max(smoothness_down, 0) - 3 / np.sqrt(whole.size)
    needed = -SMOOTHER_BY if rows_fit and not columns_fit else SMOOTHER_BY
    is_smooth = smoothness_across > SMOOTHER_BY and lead > needed
    return "it is smooth along its rows, as series are in time" if is_smooth else None


def sign_of_regions_in_rows(names: Sequence[str], values: Array, has_row_names: bool) -> str | None:
    """Why a table with this header has a row for each region, in words. None if it has one for each volume."""
    # The first column may hold the regions' numbers.
    later_names = names[1:]
    if later_names and all(map(VOLUME_NAME.fullmatch, later_names)):
        return "its header counts volumes"
    if not all(map(NEUTRAL_NAME.fullmatch, later_names)):
        return None
    return "its rows have names" if has_row_names else _shown_by_values(values)
