"""Matrices of regions, and of networks."""

from collections.abc import Mapping, Sequence

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bids_fc.core.arrays import Array
from bids_fc.drawing import canvas
from bids_fc.drawing.canvas import ONE_COLUMN, TWO_COLUMNS, ColourBar, drawing

MAX_NAMED = 20  # More names of regions or networks would not fit beside a matrix.
MISSING_COLOUR = "#c9ccd1"
# So many lines of text fit beside a matrix.
LABELS_THAT_FIT = 22


def _name_rows(axes: Axes, places: Array, names: Sequence[str], count: int) -> None:
    """Label the rows, but leave out a name that would run into the one before."""
    kept: list[int] = []
    for number, place in enumerate(places):
        if not kept or place - places[kept[-1]] >= count / LABELS_THAT_FIT:
            kept.append(number)
    axes.set_yticks(
        places[kept], canvas.shortened([names[number] for number in kept], 13), fontsize=6.5, parse_math=False
    )


def draw_matrix(
    axes: Axes, matrix: Array, names: Sequence[str], networks: Array, bar: ColourBar, marks: Array | None = None
) -> None:
    """Draw a matrix by network, with the diagonal and missing edges in grey. ``marks`` masks the edges to dot."""
    order = canvas.network_order(networks)
    ordered = np.where(np.eye(len(matrix), dtype=bool), np.nan, matrix)[np.ix_(order, order)]
    colours = mpl.colormaps[bar.colour_map].with_extremes(bad=MISSING_COLOUR)
    axes.imshow(ordered, interpolation="none", cmap=colours, vmin=bar.low, vmax=bar.high)

    network_names, numbers = canvas.network_numbers(networks)
    sizes = np.bincount(numbers)
    ends = np.cumsum(sizes) - 0.5
    if len(order) > MAX_NAMED and 1 < len(network_names) <= MAX_NAMED:
        _name_rows(axes, ends - sizes / 2, network_names, len(order))
    else:
        rows = np.arange(0, len(order), 1 if len(order) <= MAX_NAMED else len(order) // 10)
        _name_rows(axes, rows, [names[row] for row in order[rows]], len(order))
    for lines in (axes.hlines, axes.vlines):
        lines(ends[:-1], -0.5, len(order) - 0.5, color="#333333", linewidth=0.4)
    if marks is not None:
        rows, columns = np.nonzero(marks[np.ix_(order, order)])
        size = np.clip(4000 / len(order) ** 2, 0.8, 16)
        axes.scatter(columns, rows, s=size, c="black", lw=0, rasterized=len(rows) > 1000)
    axes.set_xticks([])
    axes.tick_params(length=2, pad=1)
    axes.spines[:].set_visible(False)
    canvas.add_colour_bar(axes, bar)


@drawing
def matrix_figure(
    matrix: Array, names: Sequence[str], networks: Array, bar: ColourBar, marks: Array | None = None, note: str = ""
) -> Figure:
    figure = Figure(figsize=(ONE_COLUMN, 2.4))
    draw_matrix(figure.add_axes((0.235, 0.11, 0.555, 0.86)), matrix, names, networks, bar, marks)
    canvas.add_note(figure, note)
    return figure


def draw_network_pairs(axes: Axes, names: Sequence[str], values: Array, bar: ColourBar, marks: Array | None) -> None:
    """Draw one of the ``values`` for each pair of networks, in the order of ``numpy.triu_indices``."""
    columns, rows = np.triu_indices(len(names))
    matrix = np.full((len(names), len(names)), np.nan)
    matrix[rows, columns] = values
    borders = np.arange(len(names) + 1) - 0.5
    axes.pcolormesh(borders, borders, matrix, cmap=bar.colour_map, vmin=bar.low, vmax=bar.high, ec="white", lw=0.5)
    if marks is not None:
        axes.scatter(columns[marks], rows[marks], s=min(160 / len(names), 22), c="black", edgecolors="white", lw=0.6)
    labels, size = canvas.shortened(names, 13), 6.5 if len(names) <= 17 else 4.5
    axes.set_yticks(range(len(names)), labels, fontsize=size, parse_math=False)
    axes.set_xticks(
        range(len(names)), labels, fontsize=size, parse_math=False, rotation=45, ha="right", rotation_mode="anchor"
    )
    axes.set(aspect="equal", ylim=borders[[-1, 0]])
    axes.tick_params(length=0)
    axes.spines[:].set_visible(False)
    canvas.add_colour_bar(axes, bar)


@drawing
def network_pairs_figure(
    names: Sequence[str], panels: Mapping[str, tuple[Array, Array]], bar: ColourBar, note: str
) -> Figure:
    """A figure of one or two ``panels`` of network pairs, each by its title with its values and marks."""
    figure = Figure(figsize=(ONE_COLUMN if len(panels) == 1 else TWO_COLUMNS, 3.15))
    for place, (title, (values, marks)) in enumerate(panels.items()):
        axes = figure.add_axes(((place + 0.235) / len(panels), 0.28, 0.555 / len(panels), 0.65))
        draw_network_pairs(axes, names, values, bar, marks)
        axes.set_title(title, fontsize=8, pad=3)
    canvas.add_note(figure, note)
    return figure
