"""Maps on slices and on surfaces. All views are laid out in one image, since each of Matplotlib's axes takes time."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bids_fc.core.arrays import Array
from bids_fc.drawing import canvas
from bids_fc.drawing.canvas import TWO_COLUMNS, ColourBar, drawing
from bids_fc.drawing.plots import axes_or_new, figure_of

VIEWS_IN_ROW = 4
CELL_PIXELS = 204  # A page shows a cell at about this width.
CAPTION_PIXELS = 20
MARGIN = 0.04  # As a share of a cell.
SEED_COLOUR, OUTLINE_COLOUR = (0, 158, 60), (0, 0, 0)
# The anatomy is drawn from this grey to nearly white, so that both ends of the colours stand out from it.
DARKEST_GREY, LIGHTEST_GREY = 110, 235


@dataclass(frozen=True, eq=False)
class MapView:
    """A slice, or a hemisphere seen from one side.

    Attributes
    ----------
    shade : array of uint8, of shape (rows, columns)
        The first row is the lowest, and zero is outside the brain.
    shows : array of the same shape
        The place in the map that each pixel shows, or −1.
    size : (float, float)
        Its height and width in mm.
    sides : str
        The letters for its left and its right, or none.
    """

    shade: Array
    shows: Array
    size: tuple[float, float]
    caption: str
    sides: str = ""


@dataclass(frozen=True, eq=False)
class Overlay:
    """A map's ``values``, their ``opacity`` from 0 to 1, and masks of the places that get an outline."""

    values: Array
    opacity: Array
    in_seed: Array
    outlined: Array | None = None


def _border(mask: Array) -> Array:
    padded = np.pad(mask, 1)
    return mask & ~(padded[:-2, 1:-1] & padded[2:, 1:-1] & padded[1:-1, :-2] & padded[1:-1, 2:])


def _pixels(view: MapView, overlay: Overlay, bar: ColourBar, per_mm: float) -> Array:
    """The view as rows × columns × RGB, from the top row down."""
    values, opacity = overlay.values[view.shows], overlay.opacity[view.shows]
    opacity = np.where((view.shows >= 0) & np.isfinite(values), opacity, 0)[..., None]
    grey = np.where(view.shade > 0, DARKEST_GREY + view.shade * ((LIGHTEST_GREY - DARKEST_GREY) / 255), 255)
    colours = 255 * bar.colours(np.nan_to_num(values))[..., :3]
    blended = (grey[..., None] * (1 - opacity) + colours * opacity).astype(np.uint8)

    counts = [max(round(extent * per_mm), 1) for extent in view.size]
    rows, columns = (((np.arange(n) + 0.5) * length / n).astype(int) for n, length in zip(counts, view.shade.shape))
    pixels, shows = (array[rows[::-1]][:, columns] for array in (blended, view.shows))
    if overlay.outlined is not None:
        pixels[_border(overlay.outlined[shows] & (shows >= 0))] = OUTLINE_COLOUR
    in_seed = overlay.in_seed[shows] & (shows >= 0)
    outer_line = _border(in_seed)
    pixels[outer_line | _border(in_seed & ~outer_line)] = SEED_COLOUR
    return pixels


def _cells(views: Sequence[MapView]) -> tuple[float, list[int]]:
    """The pixels for each mm, and the height of each row of views in pixels."""
    per_mm = CELL_PIXELS * (1 - 2 * MARGIN) / max(max(view.size) for view in views)
    rows = [views[start : start + VIEWS_IN_ROW] for start in range(0, len(views), VIEWS_IN_ROW)]
    return per_mm, [round(per_mm * max(view.size[0] for view in row)) + 1 + CAPTION_PIXELS for row in rows]


def _draw_map(axes: Axes, views: Sequence[MapView], overlay: Overlay, bar: ColourBar) -> None:
    per_mm, heights = _cells(views)
    mosaic = np.full((sum(heights), CELL_PIXELS * min(len(views), VIEWS_IN_ROW), 3), 255, dtype=np.uint8)
    for number, view in enumerate(views):
        row, column = divmod(number, VIEWS_IN_ROW)
        pixels = _pixels(view, overlay, bar, per_mm)
        height, width, _ = pixels.shape
        bottom = sum(heights[: row + 1]) - CAPTION_PIXELS
        top = bottom - (heights[row] - CAPTION_PIXELS + height) // 2
        left = column * CELL_PIXELS + (CELL_PIXELS - width) // 2
        mosaic[top : top + height, left : left + width] = pixels
        # An SVG runs plain spaces together, but not these.
        label = "\u2003\u2003".join([*view.sides[:1], view.caption, *view.sides[1:]])
        axes.text(left + width / 2, bottom + 2, label, ha="center", va="top", size=7, color="#444444")
    axes.imshow(mosaic, interpolation="none")
    axes.set_axis_off()
    canvas.add_colour_bar(axes, bar, place=(1.01, 0.15, 0.06 / min(len(views), VIEWS_IN_ROW), 0.7))


def _figure_size(views: Sequence[MapView]) -> tuple[tuple[float, float], tuple[float, float, float, float]]:
    """The size of a figure in inches, and the place of its axes, which leaves room for the colour bar and a note."""
    inches_per_pixel = 0.88 * TWO_COLUMNS / (VIEWS_IN_ROW * CELL_PIXELS)
    height = sum(_cells(views)[1]) * inches_per_pixel
    return (TWO_COLUMNS, height + 0.35), (0, 0.3 / (height + 0.35), 0.88, height / (height + 0.35))


@drawing
def map_figure(views: Sequence[MapView], overlay: Overlay, bar: ColourBar, note: str) -> Figure:
    size, place = _figure_size(views)
    figure = Figure(figsize=size)
    _draw_map(figure.add_axes(place), views, overlay, bar)
    canvas.add_note(figure, note)
    return figure


def plot_map(views: Sequence[MapView], overlay: Overlay, bar: ColourBar, note: str, ax: Axes | None) -> Figure:
    """Draw into the user's axes, or into a new figure."""
    ax = axes_or_new(ax, *_figure_size(views))
    _draw_map(ax, views, overlay, bar)
    ax.text(0, -0.02, note, transform=ax.transAxes, fontsize=6, color="#444444", va="top")
    return figure_of(ax)
