"""The charts of both pages."""

from collections.abc import Mapping, Sequence

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bids_fc.arrays import Array
from bids_fc.estimators.scales import Scale
from bids_fc.inputs.preview import CARPET_UNIT, Preview
from bids_fc.inputs.run_data import Nodes
from bids_fc.outputs.records import RunRecord
from bids_fc.reports.canvas import (
    BLUE,
    GREY,
    RED,
    SMALL,
    as_png,
    colour_range,
    network_colours,
    network_numbers,
    network_order,
    shortened,
    small_chart,
)

MAX_NAMED = 20
MAX_POINTS = 6000
CENSORED_COLOUR = "#f0a9a0"


@as_png
def matrix_figure(
    matrix: Array, names: tuple[str, ...], networks: Array, scale: Scale, marks: Array | None = None
) -> Figure:
    """Ordered by network, with the diagonal and missing edges in grey. ``marks`` is a mask of edges to dot."""
    order = network_order(networks)
    ordered = np.where(np.eye(len(matrix), dtype=bool), np.nan, matrix)[np.ix_(order, order)]
    colours, low, high = colour_range(ordered, scale)
    figure = Figure(figsize=SMALL)
    axes = figure.add_axes((0.24, 0.03, 0.61, 0.94))
    colour_map = mpl.colormaps[colours].with_extremes(bad="#c9ccd1")
    image = axes.imshow(ordered, interpolation="nearest", cmap=colour_map, vmin=low, vmax=high)

    network_names, numbers = network_numbers(networks)
    sizes = np.bincount(numbers)
    ends = np.cumsum(sizes) - 0.5
    if len(order) <= MAX_NAMED:
        axes.set_yticks(range(len(order)), shortened([names[row] for row in order], 13), fontsize=7)
    elif 1 < len(network_names) <= MAX_NAMED:
        axes.set_yticks(ends - sizes / 2, shortened(network_names, 13), fontsize=7)
    for lines in (axes.hlines, axes.vlines):
        lines(ends[:-1], -0.5, len(order) - 0.5, color="#333333", linewidth=0.4)
    if marks is not None:
        rows, columns = np.nonzero(marks[np.ix_(order, order)])
        axes.scatter(columns, rows, s=np.clip(4000 / len(order) ** 2, 0.8, 16), c="black", lw=0)
    axes.set_xticks([])
    axes.spines[:].set_visible(False)
    bar = figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.04, 1)), ticks=MaxNLocator(4, steps=[1, 2, 5, 10]))
    bar.ax.tick_params(labelsize=7, length=2, pad=1)
    return figure


@as_png
def network_pairs_figure(names: Sequence[str], values: Array, marks: Array, scale: Scale) -> Figure:
    """``values`` and the mask ``marks`` have one for each pair of networks, as ``numpy.triu_indices`` orders them."""
    columns, rows = np.triu_indices(len(names))
    matrix = np.full((len(names), len(names)), np.nan)
    matrix[rows, columns] = values
    colours, low, high = colour_range(matrix, scale)
    figure = Figure(figsize=SMALL)
    axes = figure.add_axes((0.24, 0.25, 0.61, 0.72))
    image = axes.imshow(matrix, cmap=colours, vmin=low, vmax=high)
    axes.scatter(columns[marks], rows[marks], s=14, c="black", edgecolors="white", lw=0.5)
    axes.set_yticks(range(len(names)), shortened(names, 13), fontsize=7)
    axes.set_xticks(range(len(names)), shortened(names, 13), fontsize=7, rotation=45, ha="right")
    figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.04, 1))).ax.tick_params(labelsize=7)
    return figure


@as_png
def regions_figure(values: Array, nodes: Nodes, label: str, limit: float | None = None) -> Figure:
    """A share for each region, coloured by network."""
    figure, axes = small_chart()
    order = network_order(nodes.networks)
    colours = network_colours(nodes.networks)[order].tolist()
    axes.vlines(range(len(order)), 0, values[order], colors=colours, lw=min(170 / len(order), 12))
    if limit is not None:
        axes.axhline(limit, color="black", linestyle="--", linewidth=0.8)
    axes.set(xlabel="Regions, coloured by network", ylabel=label, xticks=[], ylim=(0, 1.02))
    return figure


@as_png
def scatter_figure(x: Array, y: Array, x_label: str, y_label: str, line: str = "") -> Figure:
    """``line`` is "identity" or "zero", or empty for none."""
    figure, axes = small_chart()
    step = max(len(x) // MAX_POINTS, 1)
    many = len(x) > 1000
    axes.plot(x[::step], y[::step], ".", color=BLUE, markersize=2.5 if many else 6, alpha=0.3 if many else 0.7, mew=0)
    if line:
        axes.axline((0, 0), slope=1 if line == "identity" else 0, color="black", linewidth=0.8)
    axes.set(xlabel=x_label, ylabel=y_label)
    return figure


@as_png
def curves_figure(x: Array, curves: Array, x_label: str, y_label: str) -> Figure:
    """``curves`` is runs × points."""
    figure, axes = small_chart()
    axes.plot(
        x, curves[:: max(len(curves) // 200, 1)].T, color=BLUE, alpha=0.25, linewidth=0.6, marker=".", markersize=2
    )
    axes.plot(x, np.ma.median(np.ma.masked_invalid(curves), axis=0), color="black", marker="o", markersize=3)
    axes.set(xlabel=x_label, ylabel=y_label)
    return figure


@as_png
def strips_figure(groups: Mapping[str, Array], label: str) -> Figure:
    """The values of each group, with their median."""
    figure, axes = small_chart()
    for place, values in enumerate(groups.values()):
        values = values[np.isfinite(values)]
        if len(values):
            drawn = np.sort(values)[:: max(len(values) // 2000, 1)]
            jitter = np.random.default_rng(0).uniform(-0.18, 0.18, len(drawn))
            axes.plot(place + jitter, drawn, ".", color=BLUE, alpha=0.7 if len(drawn) < 200 else 0.2, mew=0)
            axes.hlines(np.median(values), place - 0.3, place + 0.3, color="black", zorder=3)
    axes.set_xticks(range(len(groups)), shortened(list(groups), 44 // len(groups) + 2), fontsize=8)
    axes.set(ylabel=label, xlim=(-0.6, len(groups) - 0.4))
    return figure


@as_png
def activation_figure(table: Mapping[str, Array], contrast: str, alpha: float) -> Figure:
    """Each region's estimate and 95% interval, in red where q is at most ``alpha``."""
    rows = table["contrast"] == contrast
    places = np.arange(rows.sum())
    colours = np.where(table["q"][rows] <= alpha, RED, GREY).tolist()
    figure = Figure(figsize=(7.4, 2.8))
    axes = figure.add_axes((0.1, 0.3, 0.88, 0.66))
    axes.axhline(0, color="black", linewidth=0.6)
    axes.vlines(places, table["ci_lower"][rows], table["ci_upper"][rows], colors=colours, linewidth=1.2)
    axes.scatter(places, table["estimate"][rows], c=colours, s=18 if len(places) <= 100 else 6, zorder=3)
    axes.set(ylabel="% signal change", xticks=[])
    if len(places) <= 40:
        axes.set_xticks(places, shortened(table["name"][rows].tolist(), 14), rotation=45, ha="right", fontsize=8)
    else:
        axes.set_xlabel("Regions, in the atlas's order")
    return figure


@as_png
def carpet_figure(run: RunRecord, preview: Preview | None) -> Figure:
    """The motion trace with the censored volumes, over the carpets before and after cleaning."""
    figure = Figure(figsize=(7.4, 3.9 if preview else 1.6))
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
