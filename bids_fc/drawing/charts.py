"""The charts of both pages, apart from matrices, rings and brains."""

import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bids_fc.core.arrays import Array
from bids_fc.core.edges import Nodes
from bids_fc.drawing import canvas
from bids_fc.drawing.canvas import BLUE, GREY, ONE_AND_A_HALF_COLUMNS, ONE_COLUMN, RED, TWO_COLUMNS, drawing

MAX_POINTS = 6000  # More take longer to draw, and only hide each other.
PANELS_IN_ROW = 3  # So many stay legible across two columns.


@drawing
def regions_figure(values: Array, nodes: Nodes, label: str, limit: float | None = None) -> Figure:
    """A share for each region, coloured by network."""
    figure, axes = canvas.small_chart()
    order = canvas.network_order(nodes.networks)
    colours = canvas.network_colours(nodes.networks)[order].tolist()
    axes.vlines(range(len(order)), 0, values[order], colors=colours, lw=min(170 / len(order), 12))
    if limit is not None:
        axes.axhline(limit, color="black", linestyle="--", linewidth=0.8)
    axes.set(xlabel="Regions, coloured by network", ylabel=label, xticks=[], ylim=(0, 1.02))
    return figure


def draw_scatter(axes: Axes, x: Array, y: Array) -> None:
    step, many = max(len(x) // MAX_POINTS, 1), len(x) > 1000
    style = {"markersize": 2.5, "alpha": 0.3, "rasterized": True} if many else {"markersize": 5, "alpha": 0.7}
    axes.plot(x[::step], y[::step], ".", color=BLUE, mew=0, **style)  # type: ignore[arg-type]


@drawing
def scatter_figure(x: Array, y: Array, x_label: str, y_label: str, line: str = "") -> Figure:
    """A scatter plot. Its reference ``line`` is "identity" or "zero", or empty for none."""
    figure, axes = canvas.small_chart()
    draw_scatter(axes, x, y)
    if line:
        axes.axline((0, 0), slope=1 if line == "identity" else 0, color="black", linewidth=0.8)
    axes.set(xlabel=x_label, ylabel=y_label)
    return figure


@drawing
def distributions_figure(counts: Mapping[str, Array], bins: Array, label: str) -> Figure:
    """Histograms by name, of which the last stands out."""
    figure, axes = canvas.small_chart()
    for (name, histogram), colour in zip(counts.items(), [GREY] * (len(counts) - 1) + [BLUE]):
        axes.stairs(histogram / max(histogram.sum(), 1), bins, fill=True, alpha=0.5, color=colour, label=name)
    axes.axvline(0, color="black", linewidth=0.6)
    axes.legend(frameon=False, fontsize=7, loc="upper left")
    axes.set(xlabel=label, ylabel="Share of edges")
    axes.margins(y=0.22)
    return figure


@drawing
def curves_figure(x: Array, curves: Array, x_label: str, y_label: str) -> Figure:
    """A plot of the ``curves`` (runs × points), with their median."""
    figure, axes = canvas.small_chart()
    axes.plot(
        x, curves[:: max(len(curves) // 200, 1)].T, color=BLUE, alpha=0.25, linewidth=0.6, marker=".", markersize=2
    )
    axes.plot(x, np.ma.median(np.ma.masked_invalid(curves), axis=0), color="black", marker="o", markersize=3)
    axes.set(xlabel=x_label, ylabel=y_label)
    return figure


def draw_strips(axes: Axes, groups: Mapping[str, Array], letters: int = 44) -> None:
    """The values of each group, with their median. The groups' names share so many ``letters``."""
    for place, values in enumerate(groups.values()):
        values = values[np.isfinite(values)]
        if len(values):
            drawn = np.sort(values)[:: max(len(values) // 2000, 1)]
            jitter, many = np.random.default_rng(0).uniform(-0.18, 0.18, len(drawn)), len(drawn) >= 200
            axes.plot(place + jitter, drawn, ".", color=BLUE, alpha=0.2 if many else 0.7, mew=0, rasterized=many)
            axes.hlines(np.median(values), place - 0.3, place + 0.3, color="black", zorder=3)
    length = max(letters // len(groups), 4)
    axes.set_xticks(
        range(len(groups)), [textwrap.fill(name, length, max_lines=2, placeholder="…") for name in groups], fontsize=7
    )
    axes.set_xlim(-0.6, len(groups) - 0.4)


@drawing
def strips_figure(groups: Mapping[str, Array], label: str) -> Figure:
    figure, axes = canvas.small_chart()
    draw_strips(axes, groups)
    axes.set_ylabel(label)
    return figure


@dataclass(frozen=True, eq=False)
class Panel:
    """Subjects' values ``y``, against a number or in the groups that a text ``x`` names."""

    title: str
    x: Array
    y: Array
    y_label: str


@drawing
def subjects_figure(panels: Sequence[Panel], x_label: str, note: str) -> Figure:
    columns = min(len(panels), PANELS_IN_ROW)
    rows, width = -(-len(panels) // columns), (ONE_COLUMN, ONE_AND_A_HALF_COLUMNS, TWO_COLUMNS)[columns - 1]
    height = 2.5 * rows + 0.25
    figure = Figure(figsize=(width, height))
    margins = {"left": 0.62 / width, "right": 0.98, "bottom": 0.78 / height, "top": 1 - 0.36 / height}
    grid = figure.add_gridspec(rows, columns, wspace=0.4, hspace=0.62, **margins)  # type: ignore[arg-type]
    for place, panel in enumerate(panels):
        axes = figure.add_subplot(grid[place])
        if panel.x.dtype.kind == "f":
            draw_scatter(axes, panel.x, panel.y)
            axes.locator_params(axis="x", nbins=4)
        else:
            draw_strips(axes, {name: panel.y[panel.x == name] for name in np.unique(panel.x).tolist()}, letters=28)
        axes.locator_params(axis="y", nbins=4)
        axes.set_title(textwrap.fill(panel.title, 34, max_lines=2, placeholder="…"), fontsize=7.5)
        axes.set(xlabel=x_label, ylabel=panel.y_label)
    canvas.add_note(figure, note)
    return figure


@drawing
def activation_figure(table: Mapping[str, Array], contrast: str, alpha: float) -> Figure:
    """Each region's estimate and 95% interval, in red where q is at most ``alpha``."""
    rows = table["contrast"] == contrast
    places = np.arange(rows.sum())
    colours = np.where(table["q"][rows] <= alpha, RED, GREY).tolist()
    figure = Figure(figsize=(TWO_COLUMNS, 2.8))
    axes = figure.add_axes((0.1, 0.3, 0.88, 0.66))
    axes.axhline(0, color="black", linewidth=0.6)
    axes.vlines(places, table["ci_lower"][rows], table["ci_upper"][rows], colors=colours, linewidth=1.2)
    axes.scatter(places, table["estimate"][rows], c=colours, s=18 if len(places) <= 100 else 6, zorder=3)
    axes.set(ylabel="% signal change", xticks=[])
    if len(places) <= 40:
        axes.set_xticks(places, canvas.shortened(table["name"][rows].tolist(), 14), rotation=45, ha="right", fontsize=8)
    else:
        axes.set_xlabel("Regions, in the atlas's order")
    canvas.add_note(figure, f"Red: q ≤ {alpha:g}")
    return figure


@drawing
def criteria_figure(names: Sequence[str], criteria: Mapping[str, Array]) -> Figure:
    """A panel of bars for each criterion, with a bar for each of the ``names``."""
    columns = min(len(criteria), PANELS_IN_ROW)
    rows, places = -(-len(criteria) // columns), np.arange(len(names))
    panel_height = 0.24 * len(names) + 0.1
    height = rows * (panel_height + 0.6)
    figure = Figure(figsize=(TWO_COLUMNS, height))
    margins = {"left": 0.22, "right": 0.98, "bottom": 0.3 / height, "top": 1 - 0.3 / height}
    grid = figure.add_gridspec(rows, columns, wspace=0.15, hspace=0.6 / panel_height, **margins)  # type: ignore[arg-type]
    labels = [textwrap.fill(name, 28, max_lines=2, placeholder="…") for name in names]
    for place, (title, values) in enumerate(criteria.items()):
        axes = figure.add_subplot(grid[place])
        bars = axes.barh(places, np.nan_to_num(values), height=0.6, color=BLUE)
        axes.bar_label(bars, ["n/a" if np.isnan(value) else f"{value:.3g}" for value in values], padding=2, size=7)
        axes.axvline(0, color="black", linewidth=0.6)
        lowest, highest = min(np.nanmin(values), 0), max(np.nanmax(values), 0)
        room = 0.45 * (highest - lowest) or 1
        axes.set_xlim(lowest - room * (lowest < 0), highest + room)
        axes.set_yticks(places, labels if place % columns == 0 else [], fontsize=7)
        axes.set_ylim(len(names) - 0.5, -0.5)
        axes.locator_params(axis="x", nbins=3)
        axes.set_title(title, fontsize=7.5)
    return figure
