"""Networks and values of regions on a glass brain."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from bids_fc.core.arrays import Array
from bids_fc.core.edges import Nodes
from bids_fc.drawing import canvas
from bids_fc.drawing.canvas import ONE_AND_A_HALF_COLUMNS, TWO_COLUMNS, ColourBar, drawing

MAX_DRAWN_EDGES = 100  # More would hide the brain and each other.
STANDARD_SPACES = ("MNI152", "MNI305", "MNIColin", "fsLR", "fsaverage")
# By the axis that each looks along: the two that it shows, and the sides of the first.
GLASS_VIEWS = {"x": ((1, 2), "PA"), "y": ((0, 2), "LR"), "z": ((0, 1), "LR")}
GAP_BETWEEN_VIEWS = 12  # In mm, which keeps the letters of two views apart.
# Importing nilearn's plotting takes seconds, which every page would pay, so its lines are kept in a file.
OUTLINES_FILE = Path(__file__).parents[1] / "data" / "glass_brain.json"


def glass_outlines() -> dict[str, list[Array]]:
    """The lines (points × 2, in MNI mm) of nilearn's glass brain, by the axis that it looks along."""
    return {name: list(map(np.array, lines)) for name, lines in json.loads(OUTLINES_FILE.read_text()).items()}


@dataclass(frozen=True, eq=False)
class Projection:
    """The regions seen from one side: their ``points`` (regions × 2), the lines of the brain, and its two ``sides``."""

    points: Array
    outline: list[Array]
    sides: str


def projections(space: str, nodes: Nodes) -> list[Projection]:
    """Three views of a glass brain in MNI space, and a plain view elsewhere. Regions without positions form a ring."""
    known = np.isfinite(nodes.centres).all(axis=1)
    if known.sum() < 2:
        angles = 2 * np.pi * np.argsort(canvas.network_order(nodes.networks)) / len(nodes)
        return [Projection(80 * np.column_stack([np.sin(angles), np.cos(angles)]), outline=[], sides="")]
    # Region series that name no space were given their positions in MNI mm.
    if space.startswith(STANDARD_SPACES) or (not space and np.isnan(nodes.voxels).all()):
        outlines = glass_outlines()
        return [
            Projection(nodes.centres[:, axes], outlines[name], sides) for name, (axes, sides) in GLASS_VIEWS.items()
        ]
    spread = np.ptp(nodes.centres[known], axis=0) + 1e-9
    axes, sides = max(GLASS_VIEWS.values(), key=lambda view: spread[list(view[0])].prod())
    return [Projection(nodes.centres[:, axes], outline=[], sides=sides)]


def _side_by_side(axes: Axes, views: list[Projection]) -> list[Array]:
    """Draw the views' outlines in a row, and return where the regions then lie in each."""
    left, placed = 0.0, []
    for view in views:
        everything = np.vstack([view.points, *view.outline])
        low, high = np.nanmin(everything, axis=0), np.nanmax(everything, axis=0)
        shift = np.array([left - low[0], -(low[1] + high[1]) / 2])
        if view.outline:
            strokes = np.vstack([np.vstack([line + shift, [np.nan, np.nan]]) for line in view.outline])
            axes.plot(*strokes.T, color="#aab0b8", linewidth=0.4, zorder=1)
        for x, side, alignment in zip((low[0], high[0]), view.sides, ("left", "right")):
            axes.text(x + shift[0], low[1] + shift[1], side, color="#666666", fontsize=7, ha=alignment, va="top")
        placed.append(view.points + shift)
        left += high[0] - low[0] + GAP_BETWEEN_VIEWS
    axes.set_aspect("equal")
    axes.margins(0.02 if len(views) > 1 else 0.08)
    axes.set_axis_off()
    return placed


def draw_brain(
    axes: Axes, views: list[Projection], nodes: Nodes, weights: Array, bar: ColourBar, most: int = MAX_DRAWN_EDGES
) -> None:
    """The ``most`` strongest of the edges whose ``weights`` (edges,) are not NaN. Regions grow with their edges."""
    ends, values = canvas.strongest_edges(weights, most, bar)
    degrees = np.bincount(ends.ravel(), minlength=len(nodes))
    sizes = np.clip(400 / len(nodes), 2, 15) + 24 * degrees / max(degrees.max(), 1)
    for points in _side_by_side(axes, views):
        axes.add_collection(LineCollection(list(points[ends]), colors=bar.colours(values), lw=0.7, alpha=0.7))
        axes.scatter(
            points[:, 0],
            points[:, 1],
            c=canvas.network_colours(nodes.networks),
            s=sizes,
            zorder=3,
            edgecolors="white",
            lw=0.2,
        )
    canvas.name_networks(axes, nodes.networks)
    canvas.add_colour_bar(axes, bar, place=(1.02, 0.1, 0.015, 0.8))


def _brain_canvas(views: list[Projection]) -> tuple[Figure, Axes]:
    figure = Figure(figsize=(TWO_COLUMNS if len(views) > 1 else ONE_AND_A_HALF_COLUMNS, 2.9))
    return figure, figure.add_axes((0.01, 0.1, 0.86, 0.79))


@drawing
def network_figure(views: list[Projection], nodes: Nodes, weights: Array, bar: ColourBar, note: str) -> Figure:
    figure, axes = _brain_canvas(views)
    draw_brain(axes, views, nodes, weights, bar)
    canvas.add_note(figure, note)
    return figure


@drawing
def region_values_figure(views: list[Projection], values: Array, bar: ColourBar, note: str) -> Figure:
    """One of the ``values`` for each region, with the largest on top."""
    figure, axes = _brain_canvas(views)
    order = np.argsort(np.abs(values))[: np.isfinite(values).sum()]
    sizes = np.clip(3000 / len(values), 12, 80) * (0.4 + 1.6 * np.minimum(np.abs(values[order]) / bar.high, 1))
    for points in _side_by_side(axes, views):
        x, y = points[order].T
        axes.scatter(x, y, c=bar.colours(values[order]), s=sizes, zorder=3, edgecolors="#555555", lw=0.2)
    canvas.add_colour_bar(axes, bar, place=(1.02, 0.1, 0.015, 0.8))
    canvas.add_note(figure, note)
    return figure
