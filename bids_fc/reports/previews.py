"""A run's preview as figures: its carpets, and the atlas over its mean image."""

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure

from bids_fc.drawing.canvas import (
    BLUE,
    RED,
    TWO_COLUMNS,
    drawing,
    png_bytes,
)
from bids_fc.inputs.preview import CARPET_UNIT, Preview, View
from bids_fc.outputs.records import RunRecord

CENSORED_COLOUR = "#f0a9a0"
# Several tiles fit across a page, and the anatomy still shows through the regions.
TILE_PIXELS = 260
OVERLAY_OPACITY = 0.45


@drawing
def carpet_figure(run: RunRecord, preview: Preview | None) -> Figure:
    """The motion trace with the censored volumes, over the carpets before and after cleaning."""
    figure = Figure(figsize=(TWO_COLUMNS, 3.9 if preview else 1.6))
    top = figure.add_axes((0.09, 0.79, 0.9, 0.19) if preview else (0.09, 0.28, 0.9, 0.68))
    top.bar(run.censored_volumes, 1, width=1, transform=top.get_xaxis_transform(), color=CENSORED_COLOUR, linewidth=0)
    if run.displacement is None:
        top.text(
            0.5, 0.45, "No framewise displacement was given", ha="center", transform=top.transAxes, color="#555555"
        )
        top.set_yticks([])
    else:
        top.plot(run.displacement, color=BLUE, linewidth=0.8)
        top.set(ylabel="FD, mm", ylim=(0, None))
    rows = [top]
    for bottom, label in ((0.45, "before"), (0.11, "after")) if preview else ():
        values = getattr(preview, label) / CARPET_UNIT
        if label == "after":
            values[:, list(run.censored_volumes)] = np.nan
        rows.append(figure.add_axes((0.09, bottom, 0.9, 0.32), yticks=[], ylabel=f"{label.capitalize()} cleaning"))
        greys = mpl.colormaps["gray"].with_extremes(bad=CENSORED_COLOUR)
        rows[-1].imshow(values, cmap=greys, vmin=-2.5, vmax=2.5, aspect="auto", interpolation="nearest")
    for axes in rows:
        axes.set_xlim(-0.5, run.volumes - 0.5)
        for join in np.cumsum(run.run_lengths[:-1]):
            axes.axvline(join - 0.5, color=RED, linewidth=1)
    for axes in rows[:-1]:
        axes.set_xticks([])
    rows[-1].set_xlabel("Volume")
    return figure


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
