"""The charts of both reports."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bids_fc.arrays import Array
from bids_fc.estimators.result import upper_pairs
from bids_fc.networks.thresholds import strength_order
from bids_fc.reports.brains import MAX_DRAWN_EDGES, draw_network
from bids_fc.reports.canvas import BLUE, GREY, RED, as_png, network_colours, network_order, panels, shortened

Nodes = Mapping[str, Array]
MAX_NAMED = 30


def _colour_scale(values: Array, scale: str) -> dict[str, Any]:
    finite = values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)
    if scale in ("share", "count"):
        name, limits = (
            ("viridis", (0, finite.max())) if scale == "share" else ("viridis_r", (finite.min(), finite.max()))
        )
    else:
        reach = 1.0 if scale == "correlation" else max(float(np.quantile(np.abs(finite), 0.995)), 1e-6)
        name, limits = "RdBu_r", (-reach, reach)
    return {"cmap": mpl.colormaps[name].with_extremes(bad="#c9ccd1"), "vmin": limits[0], "vmax": limits[1]}


def draw_matrix(
    figure: Figure, box: tuple[float, float, float, float], matrix: Array, nodes: Nodes, scale: str, title: str
) -> Any:
    """Ordered by network. The diagonal and missing edges are grey."""
    order, networks, numbers = network_order(nodes["network"])
    shown = np.where(np.eye(len(matrix), dtype=bool), np.nan, matrix)[np.ix_(order, order)]
    axes = figure.add_axes(box)
    image = axes.imshow(shown, interpolation="nearest", **_colour_scale(shown, scale))
    ends = np.cumsum(np.bincount(numbers))
    if len(order) <= MAX_NAMED:
        axes.set_yticks(
            range(len(order)), shortened(nodes["name"][order].tolist(), 16), fontsize=8 if len(order) < 20 else 6
        )
    elif 1 < len(networks) <= MAX_NAMED:
        axes.set_yticks(ends - np.bincount(numbers) / 2 - 0.5, shortened(networks, 14), fontsize=8)
    for lines in (axes.hlines, axes.vlines):
        lines(ends[:-1] - 0.5, -0.5, len(order) - 0.5, color="#333333", linewidth=0.5)
    axes.set(xticks=[], title=title)
    axes.spines[:].set_visible(False)
    figure.colorbar(image, cax=axes.inset_axes((1.02, 0, 0.035, 1)), ticks=MaxNLocator(4, steps=[1, 2, 5, 10]))
    return axes, order


@as_png
def connectivity_figure(
    matrix: Array, adjacency: Array, nodes: Nodes, measures: Nodes, scale: str, mni: bool
) -> Figure:
    """The matrix, the network, and each node's degree and strength."""
    figure = Figure(figsize=(11, 4.3))
    _, order = draw_matrix(figure, (0.095, 0.04, 0.34, 0.89), matrix, nodes, scale, "Estimate")
    values = np.where(upper_pairs(adjacency) == 1, upper_pairs(matrix), np.nan)
    ranked = strength_order(values if scale == "count" else np.abs(values), scale == "count")
    edges, colours = np.column_stack(np.triu_indices(len(matrix), 1))[ranked], network_colours(nodes["network"])
    centres = np.column_stack([nodes[axis] for axis in "xyz"])
    draw_network(figure, (0.51, 0.5, 0.48, 0.42), centres, colours, edges, values[ranked], mni)
    drawn = f"the strongest {MAX_DRAWN_EDGES} of " * (len(edges) > MAX_DRAWN_EDGES)
    figure.text(0.75, 0.945, f"Network: {drawn}{len(edges):,} edges", ha="center", fontsize=10)
    for bottom, key in ((0.28, "degree"), (0.06, "strength")):
        axes = figure.add_axes((0.56, bottom, 0.43, 0.17))
        axes.vlines(
            range(len(order)), 0, measures[key][order], colors=colours[order], linewidth=min(280 / len(order), 12)
        )
        axes.set(xticks=[], xlim=(-1, len(order)), ylabel=key.capitalize())
        axes.yaxis.set_major_locator(MaxNLocator(2, integer=key == "degree"))
    axes.set_xlabel("Regions, in the matrix's order and coloured by network")
    return figure


@as_png
def matrices_figure(
    matrices: Mapping[str, tuple[Array, str]], nodes: Nodes, marks: Mapping[str, Array] | None = None
) -> Figure:
    """Up to three a row: title -> matrix and scale. ``marks`` dots the significant edges."""
    rows = -(-len(matrices) // 3)
    figure = Figure(figsize=(11, 3.1 * rows))
    for index, (title, (matrix, scale)) in enumerate(matrices.items()):
        box = (0.095 + 0.3 * (index % 3), (rows - index // 3 - 0.96) / rows, 0.23, 0.86 / rows)
        axes, order = draw_matrix(figure, box, matrix, nodes, scale, title[:44])
        if index % 3:
            axes.set_yticks([])
        if marks and title in marks:
            axes.scatter(
                *np.nonzero(marks[title][np.ix_(order, order)]), s=min(20, 6000 / len(order) ** 2), c="black", lw=0
            )
    return figure


@as_png
def quality_figure(coverage: Array, limit: float, displacement: Array | None, censored: Array, volumes: int) -> Figure:
    figure, (left, right) = panels(2, 2.1, 0.22)
    left.vlines(
        range(1, len(coverage) + 1),
        0,
        coverage,
        colors=np.where(coverage < limit, RED, BLUE),
        lw=min(280 / len(coverage), 12),
    )
    left.axhline(limit, color="black", linestyle="--", linewidth=0.8)
    left.set(title="Coverage, and its limit", xlabel="Region", ylim=(0, 1.02))
    left.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    right.vlines(
        censored, 0, 1, transform=right.get_xaxis_transform(), color="#f4b6b0", linewidth=max(340 / volumes, 1)
    )
    if displacement is None:
        right.text(0.5, 0.5, "No framewise displacement was given", ha="center", transform=right.transAxes, color=GREY)
        right.set_yticks([])
    else:
        right.plot(displacement, color=BLUE, linewidth=0.8)
        right.set(ylabel="mm", ylim=(0, None))
    right.set(title="Framewise displacement; censored volumes in red", xlabel="Volume", xlim=(-1, volumes))
    return figure


def _scatter(axes: Any, x: Array, y: Array, labels: tuple[str, str], title: str) -> None:
    axes.plot(x, y, ".", color=BLUE, markersize=2 if len(x) > 1000 else 6, alpha=0.25 if len(x) > 1000 else 0.7, mew=0)
    axes.set(xlabel=labels[0], ylabel=labels[1], title=title)
    axes.locator_params(nbins=5)


@as_png
def diagnostics_figure(reml: Array, se: Array, ca: Array | None, measures: Nodes) -> Figure:
    figure, axes = panels(3 if ca is None else 4)
    if ca is not None:
        _scatter(axes[0], upper_pairs(ca), upper_pairs(reml), ("ca", "reml"), "reml against ca")
        axes[0].axline((0, 0), slope=1, color="black", linewidth=0.8)
    _scatter(axes[-3], upper_pairs(reml), np.minimum(upper_pairs(se), 1), ("reml", "SE (shown up to 1)"), "Precision")
    _scatter(axes[-2], measures["phi_gamma"], measures["tau_gamma"], ("φ, per mm", "τ, per sample"), "Local fields")
    shares = measures["signal_share"]
    axes[-1].hist(shares[np.isfinite(shares)], np.linspace(0, 1, 21), color=BLUE, histtype="stepfilled")
    axes[-1].set(title="Signal left after local noise", xlabel="Share of variance", ylabel="Regions")
    axes[-1].yaxis.set_major_locator(MaxNLocator(5, integer=True))
    return figure


@as_png
def reliability_figure(matrix: Array, ca: Array | None, nodes: Nodes, measures: Nodes) -> Figure:
    figure, axes = panels(2 if ca is None else 3)
    order = network_order(nodes["network"])[0]
    colours = network_colours(nodes["network"])[order]
    axes[0].vlines(range(len(order)), 0, measures["reliability"][order], colors=colours, lw=min(200 / len(order), 12))
    axes[0].set(title="Reliability", xlabel="Regions, in the matrix's order", xticks=[], ylim=(0, 1))
    _scatter(axes[1], nodes["voxels"], measures["reliability"], ("Voxels", "Reliability"), "Reliability and size")
    if ca is not None:
        _scatter(axes[2], upper_pairs(ca), upper_pairs(matrix), ("ca", "joint"), "joint against ca")
        axes[2].axline((0, 0), slope=1, color="black", linewidth=0.8)
    return figure


@as_png
def activation_figure(table: Nodes, alpha: float = 0.05) -> Figure:
    contrasts = list(dict.fromkeys(table["contrast"].tolist()))[:12]
    count = int(np.sum(table["contrast"] == contrasts[0]))
    height = 1.9 * len(contrasts) + 0.9
    figure = Figure(figsize=(11, height))
    spacing = {"left": 0.07, "right": 0.98, "bottom": 0.9 / height, "top": 1 - 0.3 / height, "hspace": 0.3}
    for axes, contrast in zip(figure.subplots(len(contrasts), squeeze=False, gridspec_kw=spacing)[:, 0], contrasts):
        rows = table["contrast"] == contrast
        colours, places = np.where(table["q"][rows] <= alpha, RED, GREY), np.arange(rows.sum())
        axes.axhline(0, color="black", linewidth=0.6)
        axes.vlines(places, table["ci_lower"][rows], table["ci_upper"][rows], colors=colours, linewidth=1.2)
        axes.scatter(places, table["estimate"][rows], c=colours, s=18 if count <= 100 else 6, zorder=3)
        axes.set(title=f"{contrast[:80]}: 95% intervals; red where q ≤ {alpha:g}", ylabel="% signal change", xticks=[])
    if count <= 60:
        axes.set_xticks(places, shortened(table["name"][rows].tolist(), 14), rotation=45, ha="right", fontsize=8)
    else:
        axes.set_xlabel("Regions, in the atlas's order")
    return figure


@as_png
def strips_figure(charts: Sequence[tuple[str, str, Mapping[str, Array]]]) -> Figure:
    """Side by side, each a title, an axis label and values by group."""
    figure, all_axes = panels(max(len(charts), 2), 2.6, 0.14)
    for axes, (title, label, groups) in zip(all_axes, charts):
        for place, values in enumerate(groups.values()):
            values = values[np.isfinite(values)]
            if len(values):
                shown = np.sort(values)[:: max(len(values) // 2000, 1)]
                jitter = np.random.default_rng(0).uniform(-0.18, 0.18, len(shown))
                axes.plot(place + jitter, shown, ".", color=f"C{place % 10}", alpha=0.7 if len(shown) < 200 else 0.2)
                axes.hlines(np.median(values), place - 0.3, place + 0.3, color="black", zorder=3)
        axes.set_xticks(range(len(groups)), shortened(list(groups), 18))
        axes.set(title=title, ylabel=label, xlim=(-0.6, len(groups) - 0.4))
    for axes in all_axes[len(charts) :]:
        axes.set_axis_off()
    return figure
