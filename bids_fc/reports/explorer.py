"""The data behind a page's explorer. ``templates/explorer.js`` draws them."""

import base64
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import matplotlib as mpl
import numpy as np
from matplotlib.colors import to_hex

from bids_fc.core.arrays import Array
from bids_fc.core.edges import Nodes, upper_pairs
from bids_fc.drawing.brains import Projection, projections
from bids_fc.drawing.canvas import colour_range, network_colours, network_order
from bids_fc.outputs.sets import OutputSet
from bids_fc.reports.page import Statistic
from bids_fc.types import Json

# Values are stored in two bytes each, which keeps a page with 400 regions small. The last code means n/a.
LAST_CODE = 2**16 - 1
SMALLEST_P = 1e-30


@dataclass(frozen=True, eq=False)
class Explored:
    """A run or a cohort, with the statistics of each estimator."""

    label: str
    outputs: OutputSet
    nodes: Nodes
    estimators: Mapping[str, Sequence[Statistic]]


def _packed(matrix: Array, logarithmic: bool = False) -> Json:
    values = upper_pairs(matrix)
    values = np.log10(np.maximum(values, SMALLEST_P)) if logarithmic else values
    known = np.isfinite(values)
    low, high = (values[known].min(), values[known].max()) if known.any() else (0.0, 0.0)
    step = max(high - low, 1e-12) / (LAST_CODE - 1)
    # A p is rounded down, so that one which just reaches a threshold still does.
    rounding = np.floor if logarithmic else np.round
    codes = np.where(known, rounding((values - low) / step), LAST_CODE).astype("<u2")
    return {
        "low": float(low),
        "step": float(step),
        "log": logarithmic,
        "codes": base64.b64encode(codes.tobytes()).decode(),
    }


def _statistic(statistic: Statistic) -> Json:
    colours, low, high = colour_range(upper_pairs(statistic.values), statistic.scale)
    return {
        "label": statistic.label,
        "unit": statistic.unit,
        "values": _packed(statistic.values),
        "colours": colours,
        "range": [low, high],
        "interval": [_packed(limit) for limit in statistic.interval],
        "tests": [{"label": name, "values": _packed(p, logarithmic=True)} for name, p in statistic.tests.items()],
    }


def _view(view: Projection) -> Json:
    everything = np.vstack([view.points, *view.outline])
    return {
        "points": [[x, y] if np.isfinite(x + y) else None for x, y in view.points.round(1).tolist()],
        "outline": "".join("M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in line.tolist()) for line in view.outline),
        "bounds": [*np.nanmin(everything, axis=0).tolist(), *np.nanmax(everything, axis=0).tolist()],
        "sides": view.sides,
    }


def explorer_data(sets: Sequence[Explored]) -> Json:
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
    return {"palettes": palettes, "sets": described}
