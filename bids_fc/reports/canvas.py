"""What all figures share. Axes are placed by hand, because automatic layout would draw each figure twice."""

import io
import warnings
from collections.abc import Callable, Sequence
from functools import wraps
from typing import ParamSpec

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from bids_fc.arrays import Array
from bids_fc.estimators.scales import Scale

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
SMALL = (3.6, 3.0)
STYLE = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.dpi": 130,
    # Names may hold dollar signs, which must not start a formula.
    "text.parse_math": False,
}


def png_bytes(pixels: Array) -> bytes:
    """``pixels`` is rows × columns × RGB, from the top row down."""
    buffer = io.BytesIO()
    Image.fromarray(pixels).save(buffer, "png", compress_level=3)
    return buffer.getvalue()


def as_png(draw: Callable[Arguments, Figure]) -> Callable[Arguments, bytes]:
    @wraps(draw)
    def render(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> bytes:
        with mpl.rc_context(STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
            warnings.filterwarnings("ignore", "Glyph .* missing")
            canvas = FigureCanvasAgg(draw(*arguments, **keywords))
            canvas.draw()
        return png_bytes(np.ascontiguousarray(np.asarray(canvas.buffer_rgba())[..., :3]))

    return render


def small_chart() -> tuple[Figure, Axes]:
    figure = Figure(figsize=SMALL)
    axes = figure.add_axes((0.19, 0.16, 0.77, 0.8))
    axes.locator_params(nbins=5)
    return figure, axes


def shortened(names: Sequence[str], length: int) -> list[str]:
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
