"""Pictures in anatomical space: the atlas over a run, and a network on a glass brain."""

import json
from dataclasses import dataclass
from importlib.util import find_spec
from math import comb
from pathlib import Path

import matplotlib as mpl
import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from bids_fc.arrays import Array
from bids_fc.inputs.preview import View
from bids_fc.inputs.run_data import Nodes
from bids_fc.outputs.sets import OutputSet
from bids_fc.reports.canvas import BLUE, RED, as_png, network_colours, network_order, png_bytes

MAX_DRAWN_EDGES = 300
TILE_PIXELS = 260
OVERLAY_OPACITY = 0.45
# Each of nilearn's drawings: the axes that it shows, its scale and offset to mm, and the sides of its first axis.
GLASS_VIEWS = {
    "side": ((1, 2), (0.38, 0.38), (-108, -70), "PA"),
    "back": ((0, 2), (0.39, 0.39), (-73, -73), "LR"),
    "top": ((0, 1), (0.36, 0.37), (-71, -107), "LR"),
}


@dataclass(frozen=True, eq=False)
class Projection:
    """The regions seen from one side: their ``points`` (regions × 2), the lines of the brain, and its two ``sides``."""

    points: Array
    outline: list[Array]
    sides: str


def atlas_tile(view: View) -> bytes:
    palette = mpl.colormaps["tab20"](np.arange(view.places.max() + 1) * 7 % 20)[:, :3]
    grey = view.shade[..., None] / 255
    opacity = OVERLAY_OPACITY * (view.places > 0)[..., None]
    pixels = grey * (1 - opacity) + palette[view.places] * opacity
    height, width = view.shade.shape
    zoom = TILE_PIXELS / max(width, height * view.aspect)
    rows = np.linspace(height, 0, max(round(height * view.aspect * zoom), 1) + 2)[1:-1].astype(int)
    columns = np.linspace(0, width, max(round(width * zoom), 1) + 2)[1:-1].astype(int)
    return png_bytes((255 * pixels[np.ix_(rows, columns)]).astype(np.uint8))


def _glass_outline(name: str, scale: tuple[float, float], offset: tuple[float, float]) -> list[Array]:
    """nilearn's glass brain as lines. Its file is read directly, since importing its plotting takes seconds."""
    package = find_spec("nilearn")
    path = Path(str(package and package.origin)).parent / "plotting/glass_brain_files" / f"brain_schematics_{name}.json"
    if not path.exists():
        return []
    along = np.linspace(0, 1, 3)[:, None]
    lines: list[list[Array]] = []
    for stroke in (item["pts"] for part in json.loads(path.read_text())["paths"] for item in part["items"]):
        degree = len(stroke) - 1
        bezier_weights = [comb(degree, k) * along**k * (1 - along) ** (degree - k) for k in range(degree + 1)]
        curve = np.hstack(bezier_weights) @ np.array(stroke)
        if lines and np.abs(lines[-1][-1] - curve[0]).max() < 0.5:
            lines[-1] += list(curve[1:])
        else:
            lines.append(list(curve))
    return [np.array(line) * scale + offset for line in lines]


def projections(outputs: OutputSet, nodes: Nodes) -> list[Projection]:
    """Three views of a glass brain in MNI space, and a plain view elsewhere. Regions without positions form a ring."""
    known = np.isfinite(nodes.centres).all(axis=1)
    if known.sum() < 2:
        angles = 2 * np.pi * np.argsort(network_order(nodes.networks)) / len(nodes)
        return [Projection(80 * np.column_stack([np.sin(angles), np.cos(angles)]), outline=[], sides="")]
    if outputs.entities.get("space", "").startswith(("MNI152", "MNI305", "MNIColin", "fsLR", "fsaverage")):
        return [
            Projection(nodes.centres[:, axes], _glass_outline(name, scale, offset), sides)
            for name, (axes, scale, offset, sides) in GLASS_VIEWS.items()
        ]
    spread = np.ptp(nodes.centres[known], axis=0) + 1e-9
    axes, _, _, sides = max(GLASS_VIEWS.values(), key=lambda view: spread[list(view[0])].prod())
    return [Projection(nodes.centres[:, axes], outline=[], sides=sides)]


@as_png
def network_figure(views: list[Projection], nodes: Nodes, weights: Array) -> Figure:
    """The strongest of the edges whose ``weights`` (edges,) are not NaN: red if positive, and blue if negative."""
    drawn = np.flatnonzero(np.isfinite(weights))
    drawn = drawn[np.argsort(np.abs(weights[drawn]))][-MAX_DRAWN_EDGES:]
    ends = np.column_stack(np.triu_indices(len(nodes), 1))[drawn]
    colours = np.where(weights[drawn] < 0, BLUE, RED)
    figure = Figure(figsize=(7.4, 2.6) if len(views) > 1 else (3.6, 3.0))
    for panel, view in enumerate(views):
        axes = figure.add_axes((panel / len(views) + 0.01, 0.02, 1 / len(views) - 0.02, 0.96))
        axes.add_collection(LineCollection(view.outline, colors="#aab0b8", linewidths=0.5))
        axes.add_collection(
            LineCollection(list(view.points[ends]), colors=colours, lw=0.8, alpha=0.3 if len(drawn) > 60 else 0.75)
        )
        size = np.clip(1200 / len(nodes), 6, 40)
        x, y = view.points.T
        axes.scatter(x, y, c=network_colours(nodes.networks), s=size, zorder=3, edgecolors="white", lw=0.3)
        for place, side in zip((0.02, 0.95), view.sides):
            axes.text(place, 0, side, transform=axes.transAxes, color="#666666")
        axes.set_aspect("equal")
        axes.set_axis_off()
    return figure
