"""Regions on a labelled ring, with bundled edges (after Holten 2006, Hierarchical edge bundles)."""

from math import comb

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from bids_fc.core.arrays import Array
from bids_fc.core.edges import Nodes
from bids_fc.drawing import canvas
from bids_fc.drawing.canvas import ONE_AND_A_HALF_COLUMNS, ColourBar, drawing

# More edges or labels would hide each other in a figure of this size.
MAX_RING_EDGES = 120
MAX_LABELS = 130
# An edge is drawn towards the middle of each end's network, at this radius.
HUB_RADIUS = 0.45
# Without networks, so many neighbours on the ring share a bundle.
BUNDLE_SHARE = 1 / 12
AXIS_LIMIT = 1.62  # In radii of the ring, which leaves room for the labels.
POINTS_PER_EDGE = 20  # More give smoother curves and larger files.


def ring_angles(networks: Array) -> Array:
    """Each region's angle on the ring, clockwise from the top, with a gap after each network."""
    numbers = canvas.network_numbers(networks)[1]
    gap = max(len(networks) / 80, 0.5) * (numbers.max() > 0)
    places = np.argsort(canvas.network_order(networks)) + gap * numbers + 0.5
    return np.asarray(np.pi / 2 - 2 * np.pi * places / (len(networks) + gap * (numbers.max() + 1)))


def _on_circle(angles: Array, radius: float = 1.0) -> Array:
    return radius * np.stack([np.cos(angles), np.sin(angles)], axis=-1)


def bundled_curves(angles: Array, networks: Array, ends: Array) -> Array:
    """Edges × points × 2: Bézier curves between the regions ``ends`` (edges × 2), through their networks' hubs."""
    bundles = canvas.network_numbers(networks)[1]
    if bundles.max() == 0:
        bundles = np.arange(len(networks)) // max(round(BUNDLE_SHARE * len(networks)), 1)
    hubs = _on_circle(np.bincount(bundles, angles) / np.bincount(bundles), HUB_RADIUS)[bundles]
    first, second = ends.T
    rim = _on_circle(angles)
    # An edge within one bundle stays near the rim.
    is_within = (bundles[first] == bundles[second])[:, None]
    near, far = (np.where(is_within, 0.6 * rim[end], hubs[end]) for end in (first, second))
    controls = np.stack([rim[first], 0.85 * rim[first], near, near, far, far, 0.85 * rim[second], rim[second]], axis=1)
    along, degree = np.linspace(0, 1, POINTS_PER_EDGE)[:, None], controls.shape[1] - 1
    weights = np.hstack([comb(degree, k) * along**k * (1 - along) ** (degree - k) for k in range(degree + 1)])
    return np.asarray(weights @ controls)


def _labelled(angles: Array, degrees: Array) -> list[int]:
    """The regions to label: all if their names fit, or else those with the most edges that have room."""
    if len(angles) <= MAX_LABELS:
        return list(range(len(angles)))
    chosen: list[int] = []
    for region in np.argsort(-degrees, kind="stable")[: np.count_nonzero(degrees)].tolist():
        apart = np.abs(np.angle(np.exp(1j * (angles[chosen] - angles[region]))))
        if np.all(apart >= 2 * np.pi / MAX_LABELS):
            chosen.append(region)
    return chosen


def draw_ring(axes: Axes, nodes: Nodes, weights: Array, bar: ColourBar, most: int = MAX_RING_EDGES) -> None:
    """The ``most`` strongest of the edges whose ``weights`` (edges,) are not NaN."""
    angles, (ends, values) = ring_angles(nodes.networks), canvas.strongest_edges(weights, most, bar)
    curves = list(bundled_curves(angles, nodes.networks, ends))
    axes.add_collection(LineCollection(curves, colors=bar.colours(values), linewidths=0.6, alpha=0.7))
    size = np.clip(2400 / len(nodes), 8, 50)
    x, y = _on_circle(angles, 1.02).T
    axes.scatter(x, y, c=canvas.network_colours(nodes.networks), s=size, lw=0, zorder=3)

    degrees, names = np.bincount(ends.ravel(), minlength=len(nodes)), canvas.shortened(nodes.names, 22)
    for region in _labelled(angles, degrees):
        is_left = np.cos(angles[region]) < 0
        axes.text(
            1.04 * x[region],
            1.04 * y[region],
            names[region],
            rotation=np.degrees(angles[region]) + 180 * is_left,
            rotation_mode="anchor",
            ha="right" if is_left else "left",
            va="center",
            fontsize=5 if len(nodes) > 60 else 7,
            color="black" if degrees[region] else canvas.GREY,
            parse_math=False,
        )
    axes.set(xlim=(-AXIS_LIMIT, AXIS_LIMIT), ylim=(-AXIS_LIMIT, AXIS_LIMIT), aspect="equal")
    axes.set_axis_off()
    canvas.name_networks(axes, nodes.networks)
    canvas.add_colour_bar(axes, bar, place=(0.76, 0.03, 0.22, 0.015))


@drawing
def ring_figure(nodes: Nodes, weights: Array, bar: ColourBar, note: str) -> Figure:
    figure = Figure(figsize=(ONE_AND_A_HALF_COLUMNS, ONE_AND_A_HALF_COLUMNS + 0.55))
    draw_ring(figure.add_axes((0, 0.05, 1, 0.91)), nodes, weights, bar)
    canvas.add_note(figure, note)
    return figure
