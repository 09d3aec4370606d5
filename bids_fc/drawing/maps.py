"""Maps on slices and on surfaces. All views are laid out in one image, since each of Matplotlib's axes takes time."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont
from PIL import Image, ImageDraw, ImageFont

from bids_fc.core.arrays import Array
from bids_fc.drawing import canvas
from bids_fc.drawing.canvas import TWO_COLUMNS, ColourBar, drawing
from bids_fc.drawing.plots import axes_or_new, figure_of

VIEWS_IN_ROW = 4
CELL_PIXELS = 204  # A page shows a cell at about this width.
CAPTION_PIXELS = 20
LETTERS_BESIDE_ROW = 22  # A longer label of the colour bar would not fit beside one row of views.
MARGIN = 0.04  # As a share of a cell.
SEED_COLOUR, OUTLINE_COLOUR = (0, 158, 60), (0, 0, 0)
# The anatomy is drawn from this grey to nearly white, so that both ends of the colours stand out from it.
DARKEST_GREY, LIGHTEST_GREY = 110, 235
# What does not pass a threshold is still drawn, at up to this opacity, so that readers see what was left out.
FAINT = 0.6
TEXT_COLOUR = "#444444"
# The middle of its top edge in pixels, and its text.
Label = tuple[float, float, str]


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
    """A map's ``values``, of which the weak ones let the anatomy through, and a mask of the seed.

    With a mask of what ``passes`` a threshold, that is drawn in full and perhaps outlined, and all else is faint.
    """

    values: Array
    in_seed: Array
    passes: Array | None = None
    is_outlined: bool = False


def _border(mask: Array) -> Array:
    padded = np.pad(mask, 1)
    return mask & ~(padded[:-2, 1:-1] & padded[2:, 1:-1] & padded[1:-1, :-2] & padded[1:-1, 2:])


def _pixels(view: MapView, overlay: Overlay, bar: ColourBar, per_mm: float) -> Array:
    """The view as rows × columns × RGB, from the top row down."""
    values = np.where(view.shows >= 0, overlay.values[view.shows], np.nan)
    opacity = np.minimum(np.abs(np.nan_to_num(values)) * (2 / bar.high), 1)
    if overlay.passes is not None:
        opacity = np.where(overlay.passes[view.shows] & np.isfinite(values), 1, FAINT * opacity)
    opacity = opacity[..., None]
    grey = np.where(view.shade > 0, DARKEST_GREY + view.shade * ((LIGHTEST_GREY - DARKEST_GREY) / 255), 255)
    colours = 255 * bar.colours(np.nan_to_num(values))[..., :3]
    blended = (grey[..., None] * (1 - opacity) + colours * opacity).astype(np.uint8)

    counts = [max(round(extent * per_mm), 1) for extent in view.size]
    rows, columns = (((np.arange(n) + 0.5) * length / n).astype(int) for n, length in zip(counts, view.shade.shape))
    pixels, shows = (array[rows[::-1]][:, columns] for array in (blended, view.shows))
    if overlay.passes is not None and overlay.is_outlined:
        pixels[_border(overlay.passes[shows] & (shows >= 0))] = OUTLINE_COLOUR
    in_seed = overlay.in_seed[shows] & (shows >= 0)
    outer_line = _border(in_seed)
    pixels[outer_line | _border(in_seed & ~outer_line)] = SEED_COLOUR
    return pixels


def _cells(views: Sequence[MapView]) -> tuple[float, list[int]]:
    """The pixels for each mm, and the height of each row of views in pixels."""
    per_mm = CELL_PIXELS * (1 - 2 * MARGIN) / max(max(view.size) for view in views)
    rows = [views[start : start + VIEWS_IN_ROW] for start in range(0, len(views), VIEWS_IN_ROW)]
    return per_mm, [round(per_mm * max(view.size[0] for view in row)) + 1 + CAPTION_PIXELS for row in rows]


def _mosaic(views: Sequence[MapView], overlay: Overlay, bar: ColourBar) -> tuple[Array, list[Label]]:
    """All views as one image, and their labels."""
    per_mm, heights = _cells(views)
    mosaic = np.full((sum(heights), CELL_PIXELS * min(len(views), VIEWS_IN_ROW), 3), 255, dtype=np.uint8)
    labels: list[Label] = []
    for number, view in enumerate(views):
        row, column = divmod(number, VIEWS_IN_ROW)
        pixels = _pixels(view, overlay, bar, per_mm)
        height, width, _ = pixels.shape
        bottom = sum(heights[: row + 1]) - CAPTION_PIXELS
        top = bottom - (heights[row] - CAPTION_PIXELS + height) // 2
        left = column * CELL_PIXELS + (CELL_PIXELS - width) // 2
        mosaic[top : top + height, left : left + width] = pixels
        # An SVG runs plain spaces together, but not these.
        text = "\u2003\u2003".join([*view.sides[:1], view.caption, *view.sides[1:]])
        labels.append((left + width / 2, bottom + 2, text))
    return mosaic, labels


def _draw_map(axes: Axes, views: Sequence[MapView], overlay: Overlay, bar: ColourBar) -> None:
    mosaic, labels = _mosaic(views, overlay, bar)
    axes.imshow(mosaic, interpolation="none")
    axes.set_axis_off()
    for x, y, text in labels:
        axes.text(x, y, text, ha="center", va="top", size=7, color=TEXT_COLOUR)
    if len(views) <= VIEWS_IN_ROW:
        bar = replace(bar, label=textwrap.fill(bar.label, LETTERS_BESIDE_ROW, max_lines=3, placeholder="…"))
    canvas.add_colour_bar(axes, bar, place=(1.01, 0.15, 0.06 / min(len(views), VIEWS_IN_ROW), 0.7))


@drawing
def bar_figure(bar: ColourBar) -> Figure:
    """A colour bar by itself, as high as one row of views."""
    figure = Figure(figsize=(0.12 * TWO_COLUMNS, 1.5))
    axes = figure.add_axes((0, 0, 1, 1))
    axes.set_axis_off()
    canvas.add_colour_bar(axes, bar, place=(0.08, 0.05, 0.11, 0.9))
    return figure


def map_png(views: Sequence[MapView], overlay: Overlay, bar: ColourBar, bar_pixels: Array) -> bytes:
    """Like ``map_figure`` but faster, for pages with many maps that share a ``bar_figure``."""
    mosaic, labels = _mosaic(views, overlay, bar)
    height, width = max(len(mosaic), len(bar_pixels)), VIEWS_IN_ROW * CELL_PIXELS
    image = Image.new("RGB", (width + bar_pixels.shape[1], height), "white")
    image.paste(Image.fromarray(mosaic))
    image.paste(Image.fromarray(bar_pixels), (mosaic.shape[1], (height - len(bar_pixels)) // 2))
    font, pen = ImageFont.truetype(findfont("DejaVu Sans"), size=12), ImageDraw.Draw(image)
    for x, y, text in labels:
        pen.text((x, y), text, fill=TEXT_COLOUR, font=font, anchor="ma")
    return canvas.png_bytes(np.asarray(image))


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
    ax.text(0, -0.02, note, transform=ax.transAxes, fontsize=6, color=TEXT_COLOUR, va="top")
    return figure_of(ax)
