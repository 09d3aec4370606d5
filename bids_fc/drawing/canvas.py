"""What all figures share. Axes are placed by hand, because automatic layout would draw each figure twice."""

import io
import re
import textwrap
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial, wraps
from typing import ParamSpec

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FormatStrFormatter, MaxNLocator
from PIL import Image

from bids_fc.core.arrays import Array
from bids_fc.core.edges import region_count
from bids_fc.core.scales import Scale

Arguments = ParamSpec("Arguments")
BLUE, RED, GREY = "#2166ac", "#b2182b", "#8a8f98"
# Okabe and Ito's colours, and three of Paul Tol's, which colour-blind readers can tell apart.
NETWORK_COLOURS = (
    "#0072B2",
    "#E69F00",
    "#009E73",
    "#CC79A7",
    "#56B4E9",
    "#D55E00",
    "#332288",
    "#999933",
    "#882255",
    "#777777",
)
# The widths of most journals' figures, in inches: 89, 140 and 183 mm.
ONE_COLUMN, ONE_AND_A_HALF_COLUMNS, TWO_COLUMNS = 3.5, 5.5, 7.2
SMALL = (ONE_COLUMN, 3.0)
PRINT_DPI = 300  # Journals usually ask for this.
STYLE = {
    "font.size": 8,
    "font.sans-serif": ["DejaVu Sans", "Arial", "Helvetica"],
    "svg.fonttype": "none",
    "svg.hashsalt": "bids_fc",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.dpi": 130,
    # Names may hold dollar signs, which must not start a formula.
    "text.parse_math": False,
}


def png_bytes(pixels: Array) -> bytes:
    """The PNG file of ``pixels``, which are rows × columns × RGB from the top row down."""
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "png", compress_level=3)
    return buffer.getvalue()


@dataclass(frozen=True)
class Drawing:
    """A figure that is drawn only once its format is known."""

    draw: Callable[[], Figure]

    def pixels(self) -> Array:
        """Rows × columns × RGB, from the top row down."""
        with _styled():
            canvas = FigureCanvasAgg(self.draw())
            canvas.draw()
        return np.ascontiguousarray(np.asarray(canvas.buffer_rgba())[..., :3])

    def png(self) -> bytes:
        return png_bytes(self.pixels())

    def svg(self, caption: str) -> bytes:
        buffer = io.BytesIO()
        metadata = {"Description": caption, "Date": None, "Creator": None}
        with _styled():
            # The canvas is called itself, since savefig would draw the figure twice.
            figure = self.draw()
            figure.set_dpi(PRINT_DPI)
            FigureCanvasSVG(figure).print_svg(buffer, metadata=metadata)
        return buffer.getvalue()


@contextmanager
def _styled() -> Iterator[None]:
    with mpl.rc_context(STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing")
        yield


def drawing(draw: Callable[Arguments, Figure]) -> Callable[Arguments, Drawing]:
    @wraps(draw)
    def deferred(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> Drawing:
        return Drawing(partial(draw, *arguments, **keywords))

    return deferred


def small_chart() -> tuple[Figure, Axes]:
    figure = Figure(figsize=SMALL)
    axes = figure.add_axes((0.19, 0.16, 0.77, 0.8))
    axes.locator_params(nbins=5)
    return figure, axes


def shortened(names: Sequence[str], length: int) -> list[str]:
    """The ``names`` cut down to their ends, which tell them apart. Schaefer's lose the start that they all share."""
    names = [re.sub(r"^\d+Networks_", "", name) for name in names]
    return [name if len(name) <= length else "…" + name[1 - length :] for name in names]


def network_numbers(networks: Array) -> tuple[list[str], Array]:
    """The networks' names in the order in which they first occur, and each region's number among them."""
    names = list(dict.fromkeys(networks.tolist()))
    return names, np.array([names.index(network) for network in networks])


def network_order(networks: Array) -> Array:
    """An order of the regions that keeps each network together."""
    return np.argsort(network_numbers(networks)[1], kind="stable")


def network_colours(networks: Array) -> Array:
    return np.array(NETWORK_COLOURS)[network_numbers(networks)[1] % len(NETWORK_COLOURS)]


def colour_range(values: Array, scale: Scale) -> tuple[str, float, float]:
    """The colour map for values of this ``scale``, and its two ends."""
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    if scale.lower_is_stronger:
        return "viridis_r", float(finite.min()), float(finite.max()) + 1e-9
    if not scale.signed:
        return "viridis", 0.0, max(float(finite.max()), 1e-6)
    reach = scale.bound or max(float(np.quantile(np.abs(finite), 0.995)), 1e-6)
    return "RdBu_r", -reach, reach


@dataclass(frozen=True)
class ColourBar:
    """A colour map and its range, which compared panels share. ``label`` names the quantity and its unit."""

    label: str
    colour_map: str
    low: float
    high: float

    def colours(self, values: Array) -> Array:
        return np.asarray(mpl.colormaps[self.colour_map](Normalize(self.low, self.high)(values)))


def colour_bar(values: Array, scale: Scale, label: str) -> ColourBar:
    return ColourBar(label, *colour_range(values, scale))


def add_colour_bar(axes: Axes, bar: ColourBar, place: tuple[float, float, float, float] = (1.03, 0, 0.04, 1)) -> None:
    """Draw the ``bar`` at a ``place`` in the axes' units, whose shape decides whether it stands or lies."""
    stands = place[3] > place[2]
    colours = ScalarMappable(Normalize(bar.low, bar.high), bar.colour_map)
    drawn = axes.figure.colorbar(
        colours,
        cax=axes.inset_axes(place),
        ticks=MaxNLocator(4 if stands else 2, steps=[1, 2, 5, 10]),
        orientation="vertical" if stands else "horizontal",
    )
    drawn.formatter = FormatStrFormatter("%g")
    drawn.ax.tick_params(labelsize=6, length=2, pad=1)
    label = bar.label if len(bar.label) <= (44 if stands else 30) else "\n(".join(bar.label.rsplit(" (", 1))
    drawn.set_label(label, size=6.5, labelpad=2, parse_math=False)
    if not stands:
        drawn.ax.xaxis.set_label_position("top")


def add_note(figure: Figure, note: str) -> None:
    """Write a ``note``, such as a threshold, within the figure so that it travels with it."""
    figure.text(
        0.01, 0.008, textwrap.fill(note, int(19 * figure.get_figwidth())), fontsize=6, color="#444444", va="bottom"
    )


def name_networks(axes: Axes, networks: Array) -> None:
    """A legend above the axes, if the colours can tell the networks apart."""
    names = network_numbers(networks)[0]
    if 1 < len(names) <= len(NETWORK_COLOURS):
        dots = [Line2D([], [], color=colour, marker="o", ls="", ms=4) for colour in NETWORK_COLOURS[: len(names)]]
        legend = axes.legend(
            dots, [" "] * len(names), loc="lower center", bbox_to_anchor=(0.5, 0.97), ncols=min(len(names), 7),
            frameon=False, fontsize=6.5, handletextpad=0, columnspacing=0.6,
        )  # fmt: skip
        for text, name in zip(legend.get_texts(), shortened(names, 14)):
            text.set(text=name, parse_math=False)


def strongest_edges(weights: Array, most: int, bar: ColourBar) -> tuple[Array, Array]:
    """The regions (edges × 2) and weights of at most so many edges that are not NaN, with the strongest last."""
    present = np.flatnonzero(np.isfinite(weights))
    strength = -weights[present] if bar.colour_map == "viridis_r" else np.abs(weights[present])
    drawn = present[np.argsort(strength)][-most:]
    return np.column_stack(np.triu_indices(region_count(len(weights)), 1))[drawn], weights[drawn]
