"""Pictures in anatomical space: the atlas over the mean image, and a network on a glass brain."""

from types import SimpleNamespace
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.path import Path as Outline
from matplotlib.transforms import IdentityTransform

from bids_fc.arrays import Array
from bids_fc.reports.canvas import BLUE, RED, as_png

MAX_DRAWN_EDGES = 300
# Each view's axes, the axis that it looks along, and its sides.
VIEWS = (((1, 2), "x", "P", "A"), ((0, 2), "y", "L", "R"), ((0, 1), "z", "L", "R"))


@as_png
def atlas_figure(mean: Array, places: Array, affine: Array) -> Figure:
    """Six slices through the atlas, on the run's own grid."""
    sizes, filled = np.linalg.norm(affine[:3, :3], axis=0), np.argwhere(places > 0)
    thin = int(np.argmin(mean.shape))
    cuts = [(0, 0.3), (1, 0.45), (2, 0.15), (2, 0.4), (2, 0.65), (2, 0.88)] if min(mean.shape) > 3 else [(thin, 0.5)]
    colours = np.vstack([np.zeros(4), mpl.colormaps["tab20"](np.arange(places.max()) * 7 % 20, alpha=0.55)])
    low, high = min(np.percentile(mean, 1), 0), np.percentile(mean[places > 0], 99.5)
    grey = np.clip((mean - low) / max(high - low, 1e-12), 0, 1)
    figure = Figure(figsize=(11, 2.2), facecolor="black")
    for panel, (axis, share) in enumerate(cuts):
        index = int(np.quantile(filled[:, axis], share, method="nearest"))
        under, over = (np.take(volume, index, axis).T for volume in (grey, places))
        opacity = colours[over][..., 3:]
        across, up = np.delete(sizes, axis)
        axes = figure.add_axes((panel / len(cuts), 0, 1 / len(cuts), 1))
        picture = under[..., None] * (1 - opacity) + colours[over][..., :3] * opacity
        axes.imshow(picture, origin="lower", aspect=up / across, interpolation="nearest")
        axes.text(0.03, 0.03, "P" if axis == 0 else "L", color="white", transform=axes.transAxes)
        axes.set_axis_off()
    return figure


def _draw_outline(axes: Any, direction: str) -> None:
    """nilearn's glass brain. Its hundreds of strokes are joined into one path, which draws far faster."""
    from nilearn.plotting.glass_brain import plot_brain_schematics

    strokes: list[Any] = []
    collector = SimpleNamespace(get_facecolor=lambda: "white", transData=IdentityTransform(), add_patch=strokes.append)
    plot_brain_schematics(collector, direction)
    outline = Outline.make_compound_path(*(s.get_path().transformed(s.get_transform()) for s in strokes))
    axes.add_collection(PathCollection([outline], facecolor="none", edgecolor="#9aa0a8", linewidth=0.6))


def draw_network(
    figure: Figure, box: tuple[float, ...], centres: Array, colours: Array, edges: Array, weights: Array, mni: bool
) -> None:
    """Three views on a glass brain, or a plain one outside MNI space. ``edges`` (n × 2) are strongest first."""
    left, bottom, width, height = box
    known = np.isfinite(centres).all(axis=1)
    spread = np.ptp(centres[known], axis=0)
    flat = [view for view in VIEWS if spread[list(view[0])].min() > 0] or list(VIEWS[2:])
    views = list(VIEWS) if mni else [max(flat, key=lambda view: spread[list(view[0])].prod())]
    shown, weights = edges[:MAX_DRAWN_EDGES][::-1], weights[:MAX_DRAWN_EDGES][::-1]
    opacity = 0.3 if len(shown) > 60 else 0.7
    for panel, (plane, view, first, second) in enumerate(views):
        axes = figure.add_axes((left + width * panel / len(views), bottom, width / len(views), height))
        if mni:
            _draw_outline(axes, view)
        points = centres[:, plane]
        axes.add_collection(
            LineCollection(list(points[shown]), colors=np.where(weights < 0, BLUE, RED), lw=0.8, alpha=opacity)
        )
        axes.scatter(
            points[:, 0],
            points[:, 1],
            c=colours,
            s=np.clip(1600 / len(points), 8, 50),
            zorder=3,
            edgecolors="white",
            lw=0.3,
        )
        for place, side in ((0.03, first), (0.93, second)):
            axes.text(place, 0, side, transform=axes.transAxes, color="#666666")
        axes.set_aspect("equal")
        axes.set_axis_off()
