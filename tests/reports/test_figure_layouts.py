"""Where each figure puts its parts, how large it draws them, and what the ring and the small charts hold.

Layouts have no truth but the eye, so figure_layouts.json records them as they are. After a change that was meant, look
at the figures and run this file as a script to renew it.
"""

import json
from pathlib import Path

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib import pyplot
from scipy.interpolate import BPoly

from bids_fc import plotting
from bids_fc.drawing import brains, canvas, charts, matrices, predictions, ring
from bids_fc.drawing.plots import Shown

close = np.testing.assert_allclose
RECORD = Path(__file__).with_name("figure_layouts.json")
BAR = canvas.ColourBar("The effect of something long on each edge (r)", "RdBu_r", -1, 1)
NOTE = "A note that is long enough to need a second line in a figure of one column"
X = np.linspace(0, 1, 6)


def nodes(count, networks=3):
    return Shown(
        values=np.eye(count),
        scale=None,
        label="",
        names=[f"a region with a long name {number}" for number in range(count)],
        networks=[f"a long network {number % networks}" for number in range(count)],
        centres=40 * np.sin(np.arange(3 * count).reshape(-1, 3)),
    ).nodes


def weights(count):
    return np.cos(np.arange(count * (count - 1) // 2))


def matrix(count):
    return np.cos(np.add.outer(*[np.arange(count)] * 2))


def pairs(count, titles):
    values = weights(count + 1)
    names = [f"a long network {number}" for number in range(count)]
    return matrices.network_pairs_figure(names, dict.fromkeys(titles, (values, values > 0.9)), BAR, NOTE)


def on_brain(function, space, count, *arguments):
    return function(brains.projections(space, nodes(count)), *arguments, BAR, NOTE)


def panels(count):
    numbers, groups = charts.Panel("a title " * 10, X, X, "y"), charts.Panel("t", np.repeat(["a" * 40, "b"], 3), X, "y")
    return charts.subjects_figure([groups, *[numbers] * (count - 1)], "x", NOTE)


ACTIVATION = dict.fromkeys(["estimate", "ci_lower", "ci_upper", "q"], X) | {
    "contrast": np.full(6, "c"),
    "name": X.astype(str),
}
SCORES = predictions.Scores(
    names=["Using edge values", "In tangent space"],
    values=X[:2],
    lower=X[:2] - 1,
    upper=X[:2] + 1,
    metric="r",
    chance=0,
    reported=1,
)
FIGURES = {
    "matrix": lambda: matrices.matrix_figure(
        matrix(90), nodes(90).names, nodes(90, 1).networks, BAR, matrix(90) > 0.99, NOTE
    ),
    "network pairs": lambda: pairs(4, "a"),
    "two panels of many pairs": lambda: pairs(18, "ab"),
    "ring": lambda: ring.ring_figure(nodes(6), weights(6), BAR, NOTE),
    "crowded ring": lambda: ring.ring_figure(nodes(61, 8), weights(61), BAR, NOTE),
    "network on a brain": lambda: on_brain(brains.network_figure, "fsLR", 6, nodes(6), weights(6)),
    "crowded network": lambda: on_brain(brains.network_figure, "T1w", 50, nodes(50), weights(50)),
    "values on a brain": lambda: on_brain(brains.region_values_figure, "T1w", 50, np.cos(np.arange(50))),
    "regions": lambda: charts.regions_figure(X, nodes(6), "y", 0.5),
    "scatter": lambda: charts.scatter_figure(X, X, "x", "y", "zero"),
    "crowded scatter": lambda: charts.scatter_figure(weights(50), weights(50), "x", "y"),
    "distributions": lambda: charts.distributions_figure({"a": X[1:], "b": X[:-1]}, X, "x"),
    "curves": lambda: charts.curves_figure(X, np.array([X, X**2]), "x", "y"),
    "one panel": lambda: panels(1),
    "four panels": lambda: panels(4),
    "predictions": lambda: predictions.predictions_figure(X, X**2, "age", SCORES),
    "ROC curve": lambda: predictions.roc_figure(np.c_[X, X] / X.max(), (0.2, 0.7), "patient", SCORES),
    "activation": lambda: charts.activation_figure(ACTIVATION, "c", 0.05),
    "plotting.matrix": lambda: canvas.Drawing(lambda: plotting.matrix(matrix(4))),
    "plotting.networks": lambda: canvas.Drawing(lambda: plotting.networks(matrix(4), networks="aabb")),
    "plotting.connectome": lambda: canvas.Drawing(lambda: plotting.connectome(matrix(4), coords=nodes(4).centres)),
    "plotting.connectome as a ring": lambda: canvas.Drawing(lambda: plotting.connectome(matrix(4))),
}


def layout(name):
    """Each property's distinct values. They are those that we set, and not those that Matplotlib works out."""
    with mpl.rc_context(canvas.STYLE):
        figure = FIGURES[name]().draw()
    pyplot.close(figure)
    every = [own for axes in figure.axes for own in (axes, *axes.child_axes)]
    lines, shapes, patches = (
        [own for axes in every for own in getattr(axes, kind)] for kind in ("lines", "collections", "patches")
    )
    bars = [own for axes in figure.axes for own in axes.child_axes]
    legends = [axes.get_legend() for axes in figure.axes if axes.get_legend()]
    placed = [*figure.texts, *(text for axes in figure.axes for text in axes.texts[:2])]
    named = [
        text
        for axes in figure.axes
        if axes.axison
        for axis in (axes.xaxis, axes.yaxis)
        if not isinstance(axis.get_major_locator(), mpl.ticker.MaxNLocator)
        for text in axis.get_ticklabels()[:2]
    ]
    texts = [*placed, *named, *(axes.title for axes in figure.axes), *(own.get_texts()[0] for own in legends)]
    texts = [
        text for text in (*texts, *(axis.label for bar in bars for axis in (bar.xaxis, bar.yaxis))) if text.get_text()
    ]
    found = {
        "inches": [figure.get_size_inches()],
        "axes": [axes.get_position(original=True).bounds for axes in figure.axes],
        "margins": [axes.margins() for axes in figure.axes],
        "colour bars": [
            own.get_axes_locator()(own, None)
            .transformed(figure.transFigure)
            .transformed(axes.transAxes.inverted())
            .bounds
            for axes in figure.axes
            for own in axes.child_axes
        ],
        "legends": [own.get_bbox_to_anchor().transformed(own.axes.transAxes.inverted()).p0 for own in legends],
        "places of texts": [text.get_position() for text in placed],
        "texts: points, angle, letters, lines": [
            (
                text.get_fontsize(),
                text.get_rotation(),
                len(text.get_text().split("\n")[0]),
                text.get_text().count("\n") + 1,
            )
            for text in texts
        ],
        "lines: width, marker, opacity, layer": [
            (own.get_linewidth(), own.get_markersize(), own.get_alpha() or 1, own.zorder) for own in lines
        ],
        "shapes: width, opacity, layer": [
            (np.max(own.get_linewidth()), own.get_alpha() or 1, own.zorder)
            for own in (*shapes, *patches)
            if own.axes not in bars
        ],
        "least and largest dot": [
            (own.get_sizes().min(), own.get_sizes().max())
            for own in shapes
            if isinstance(own, mpl.collections.PathCollection)
        ],
    }
    return {
        key: "; ".join(sorted({" ".join(f"{round(number, 5) + 0:.4g}" for number in row) for row in rows}))
        for key, rows in found.items()
        if rows
    }


@pytest.mark.parametrize("name", FIGURES)
def test_a_figure_is_laid_out_as_recorded(name):
    assert layout(name) == json.loads(RECORD.read_text())[name]


def test_a_ring_goes_clockwise_from_the_top_with_a_gap_after_each_network():
    close(ring.ring_angles(np.array(list("xxxx"))), np.radians([45, -45, -135, -225]))
    close(ring.ring_angles(np.array(list("xyx"))), np.radians(90 - 90 * np.array([0.5, 3, 1.5])))
    close(np.diff(ring.ring_angles(np.repeat(["x", "y"], 80)))[78:81], -2 * np.pi / 164 * np.array([1, 3, 1]))


@pytest.mark.parametrize("networks", ["aabbccddeeffgghhiijjkkll", "a" * 24])
def test_an_edge_is_a_bezier_curve_through_its_bundles_hubs_or_near_the_rim(networks):
    angles = np.linspace(1, -4, 24)
    rim, hubs = np.exp(1j * angles), 0.45 * np.exp(1j * angles.reshape(12, 2).mean(axis=1))
    found = ring.bundled_curves(angles, np.array(list(networks)), np.array([[0, 7], [2, 3]])) @ [1, 1j]
    for curve, (first, second), middle in zip(found, (rim[[0, 7]], rim[2:4]), (hubs[[0, 3]], 0.6 * rim[2:4])):
        controls = np.r_[first, 0.85 * first, middle.repeat(2), 0.85 * second, second]
        close(curve, BPoly(controls[:, None], [0, 1])(np.linspace(0, 1, 20)))


def test_a_rings_names_read_outwards_and_those_without_edges_are_grey():
    (axes,) = ring.ring_figure(nodes(4, 1), np.r_[0.5, [np.nan] * 5], BAR, "").draw().axes
    found = [(round(text.get_rotation()), text.get_ha(), text.get_color() == "black") for text in axes.texts]
    assert found == [(45, "left", True), (315, "left", True), (45, "right", False), (315, "right", False)]
    assert axes.get_xlim() == axes.get_ylim() == (-1.62, 1.62) and axes.get_legend() is None


@pytest.mark.parametrize(("count", "named"), [(130, range(130)), (131, [0, 2, 4])])
def test_a_crowded_ring_names_the_regions_with_edges_that_have_room(count, named):
    values = np.where(np.arange(len(weights(count))) < 4, 0.5, np.nan)
    (axes,) = ring.ring_figure(nodes(count, 1), values, BAR, "").draw().axes
    assert [int(text.get_text().split()[-1]) for text in axes.texts] == list(named)


def test_a_brains_views_stand_side_by_side_about_one_line():
    (axes,) = FIGURES["network on a brain"]().draw().axes
    low, high = (
        np.array([extreme(line.get_xydata(), axis=0) for line in axes.lines]) for extreme in (np.nanmin, np.nanmax)
    )
    close(low[:, 0], np.r_[0, high[:2, 0] + 12], atol=1e-9)
    close(low[:, 1], -high[:, 1])


def test_the_strongest_edges_are_the_lowest_where_lower_is_stronger():
    ends, values = canvas.strongest_edges(np.array([1, 5, 2.0]), 2, canvas.ColourBar("", "viridis_r", 1, 5))
    assert (ends.tolist(), values.tolist()) == ([[1, 2], [0, 1]], [2, 1])


def test_histograms_are_shares_and_curves_have_their_median():
    (axes,) = charts.distributions_figure({"a": np.array([1, 3]), "b": np.array([0, 1])}, X[:3], "x").draw().axes
    assert [own.get_data().values.tolist() for own in axes.patches] == [[0.25, 0.75], [0, 1]]
    assert [mpl.colors.to_hex(own.get_facecolor()) for own in axes.patches] == [canvas.GREY, canvas.BLUE]
    assert list(axes.lines[0].get_xdata()) == [0, 0]
    curves = np.array([[1, 2], [3, np.nan], [8, 6]])
    (axes,) = charts.curves_figure(X[:2], curves, "x", "y").draw().axes
    close([line.get_ydata() for line in axes.lines], [*curves, [3, 4]])


if __name__ == "__main__":
    RECORD.write_text(json.dumps({name: layout(name) for name in FIGURES}, indent=1) + "\n")
