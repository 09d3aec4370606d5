"""The data behind a page's explorer. ``templates/explorer.js`` draws them."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache

import matplotlib as mpl
import numpy as np
from matplotlib.colors import to_hex

from bids_fc.core.arrays import Array
from bids_fc.core.edges import Nodes, upper_pairs
from bids_fc.drawing.brains import Projection, projections
from bids_fc.drawing.canvas import colour_range, network_colours, network_order
from bids_fc.estimators.result import STATUSES
from bids_fc.outputs.sets import OutputSet
from bids_fc.reports.page import Statistic
from bids_fc.types import Json

# A value takes two bytes, which keeps a page with 400 regions small. They hold its sign and its rung on a ladder that
# rises by half a unit of the third digit, so each threshold of three digits is a rung. The lowest code means n/a.
MISSING_CODE = -(2**15)
DECADES, LOWEST_EXPONENT, LOWEST_EXPONENT_OF_P = 18, -12, -17


@dataclass(frozen=True, eq=False)
class Explored:
    """A run or a cohort, with the statistics of each estimator."""

    label: str
    outputs: OutputSet
    nodes: Nodes
    estimators: Mapping[str, Sequence[Statistic]]


@cache
def _ladder(lowest: int) -> Array:
    """Zero, and then 1.000, 1.005 … 9.995 times each power of ten from the ``lowest``."""
    exponents = range(lowest - 3, lowest - 3 + DECADES)
    return np.array([0, *(float(f"{digits}e{exponent}") for exponent in exponents for digits in range(1000, 10000, 5))])


def _packed(matrix: Array, is_p: bool = False) -> Json:
    """A size is rounded down and a p up, so each passes a threshold only if the table's own number does."""
    values, lowest = upper_pairs(matrix), LOWEST_EXPONENT_OF_P if is_p else LOWEST_EXPONENT
    sizes, ladder = np.abs(np.nan_to_num(values)), _ladder(lowest)
    rungs = np.searchsorted(ladder, sizes, "left") if is_p else np.searchsorted(ladder, sizes, "right") - 1
    codes = np.where(np.isnan(values), MISSING_CODE, np.where(values < 0, -rungs, rungs)).astype("<i2")
    return {"lowest": lowest, "codes": base64.b64encode(codes.tobytes()).decode()}


def _statistic(statistic: Statistic) -> Json:
    coloured = np.minimum(upper_pairs(statistic.values), statistic.highest_colour)
    colours, low, high = colour_range(coloured, statistic.scale)
    has_doubts = statistic.statuses is not None and np.nan_to_num(upper_pairs(statistic.statuses)).any()
    return {
        "label": statistic.label,
        "unit": statistic.unit,
        "meaning": statistic.meaning,
        "statuses": _packed(np.asarray(statistic.statuses)) if has_doubts else None,
        "values": _packed(statistic.values),
        "colours": colours,
        "range": [low, high],
        "interval": [_packed(limit) for limit in statistic.interval],
        "tests": [{"label": name, "values": _packed(p, is_p=True)} for name, p in statistic.tests.items()],
    }


def _view(view: Projection) -> Json:
    everything = np.vstack([view.points, *view.outline])
    return {
        "points": [[x, y] if np.isfinite(x + y) else None for x, y in view.points.round(1).tolist()],
        "outline": "".join("M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in line.tolist()) for line in view.outline),
        "bounds": [*np.nanmin(everything, axis=0).tolist(), *np.nanmax(everything, axis=0).tolist()],
        "sides": view.sides,
    }


def explorer_data(sets: Sequence[Explored], whose: str) -> Json:
    """``whose`` names the subject or the group, in the figures that are saved."""
    palettes = {
        name: [to_hex(colour) for colour in mpl.colormaps[name](np.linspace(0, 1, 65))]
        for name in ("RdBu_r", "viridis", "viridis_r")
    }
    described = [
        {
            "label": explored.label,
            "names": explored.nodes.names,
            "networks": explored.nodes.networks.tolist(),
            "colours": network_colours(explored.nodes.networks).tolist(),
            "order": network_order(explored.nodes.networks).tolist(),
            "views": [_view(view) for view in projections(explored.outputs.entities.get("space", ""), explored.nodes)],
            "estimators": [
                {
                    "label": name,
                    "statistics": [
                        _statistic(statistic)
                        for statistic in sorted(statistics, key=lambda statistic: not statistic.is_result)
                    ],
                }
                for name, statistics in explored.estimators.items()
            ],
        }
        for explored in sets
    ]
    return {"whose": whose, "statuses": list(STATUSES), "palettes": palettes, "sets": described}
