"""What all figures share. Axes are placed by hand: automatic layout would draw each figure twice."""

import io
import warnings
from collections.abc import Callable, Sequence
from functools import wraps
from typing import Any, ParamSpec

import matplotlib as mpl
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from bids_fc.arrays import Array

Arguments = ParamSpec("Arguments")
BLUE, RED, GREY = "#2166ac", "#b2182b", "#8a8f98"
STYLE: dict[Any, Any] = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titley": 1.0,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "figure.dpi": 100,
    # Names may hold dollar signs, which must not start a formula.
    "text.parse_math": False,
}


def as_png(draw: Callable[Arguments, Figure]) -> Callable[Arguments, bytes]:
    @wraps(draw)
    def render(*arguments: Arguments.args, **keywords: Arguments.kwargs) -> bytes:
        with mpl.rc_context(STYLE), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            canvas = FigureCanvasAgg(draw(*arguments, **keywords))
            canvas.draw()
        buffer = io.BytesIO()
        Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB").save(buffer, "png", compress_level=3)
        return buffer.getvalue()

    return render


def panels(count: int, height: float = 2.8, bottom: float = 0.18) -> tuple[Figure, list[Any]]:
    figure = Figure(figsize=(11, height))
    spacing = {"left": 0.07, "right": 0.98, "bottom": bottom, "top": 1 - 0.3 / height, "wspace": 0.3}
    return figure, list(figure.subplots(1, count, squeeze=False, gridspec_kw=spacing)[0])


def shortened(names: Sequence[str], length: int = 22) -> list[str]:
    return [name if len(name) <= length else "…" + name[1 - length :] for name in names]


def network_order(networks: Array) -> tuple[Array, list[str], Array]:
    """An order that keeps each network together, the networks' names, and each region's network number."""
    names = list(dict.fromkeys(networks.tolist()))
    numbers = np.array([names.index(network) for network in networks])
    return np.argsort(numbers, kind="stable"), names, numbers


def network_colours(networks: Array) -> Array:
    _, names, numbers = network_order(networks)
    palette = mpl.colormaps["tab10" if len(names) <= 10 else "tab20"]
    return palette(numbers % palette.N)
