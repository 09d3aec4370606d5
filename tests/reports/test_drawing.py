"""What the figures hold, read from Matplotlib's artists, and what the explorer is given."""

import base64
import io
from dataclasses import replace
from types import SimpleNamespace

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.colors import to_hex
from PIL import Image
from trace_outlines import traced_outline

from bids_fc.core.edges import Nodes
from bids_fc.core.scales import CORRELATION, COUNT, SHARE, SIGNED
from bids_fc.drawing import brains, canvas, charts, matrices, ring
from bids_fc.drawing.canvas import GREY, NETWORK_COLOURS, RED
from bids_fc.inputs.preview import Preview, View
from bids_fc.reports import explorer, previews
from bids_fc.reports.page import Statistic

close = np.testing.assert_allclose
BAR = canvas.ColourBar("Mean (r)", "RdBu_r", -1, 1)
CENTRES = np.array([[-40.0, 10, 5], [30, -60, 20], [10, 50, -10], [45, 0, 60]])


def drawn(function, *arguments):
    """The axes of a figure, before it becomes a picture."""
    return function(*arguments).draw().axes


def nodes_of(networks, centres=None):
    count = len(networks)
    return Nodes(
        indices=np.arange(count) + 1,
        names=tuple(f"r{number}" for number in range(count)),
        networks=np.array(list(networks)),
        voxels=np.ones(count),
        coverage=np.ones(count),
        centres=np.full((count, 3), np.nan) if centres is None else centres,
        intra_correlation=np.zeros(count),
    )


def in_space(space):
    return SimpleNamespace(entities={"space": space})


def texts(labels):
    return [label.get_text() for label in labels]


def colours(rgba):
    return [to_hex(colour) for colour in rgba]


def pixels_of(png):
    return np.asarray(Image.open(io.BytesIO(png)))


def test_names_keep_their_ends_and_networks_their_first_order():
    assert canvas.shortened(["abcde", "abcdef"], 5) == ["abcde", "…cdef"]
    assert canvas.network_order(np.array(list("bacab"))).tolist() == [0, 4, 1, 3, 2]
    assert canvas.network_colours(np.arange(12).astype(str)).tolist() == [*NETWORK_COLOURS, *NETWORK_COLOURS[:2]]


@pytest.mark.parametrize(
    ("scale", "expected"),
    [
        (SHARE, ("viridis", 0, 100)),
        (COUNT, ("viridis_r", -200, 100 + 1e-9)),
        (CORRELATION, ("RdBu_r", -1, 1)),
        (SIGNED, ("RdBu_r", -198.5, 198.5)),
    ],
)
def test_each_scale_has_its_colour_range(scale, expected):
    name, *ends = canvas.colour_range(np.r_[np.nan, -200:101, np.inf], scale)
    assert name == expected[0]
    close(ends, expected[1:], atol=1e-11, rtol=0)
    _, low, high = canvas.colour_range(np.full(3, np.nan), scale)
    assert low <= 0 < high


def test_a_figure_becomes_a_picture_the_right_way_up():
    def draw():
        figure = mpl.figure.Figure(figsize=(1, 2), facecolor="blue")
        figure.add_artist(mpl.patches.Rectangle((0, 0.5), 1, 0.5, color="red"))
        return figure

    pixels = pixels_of(canvas.Drawing(draw).png())
    assert pixels.shape == (260, 130, 3)
    assert pixels[[10, 250], 60].tolist() == [[255, 0, 0], [0, 0, 255]]


def test_a_matrix_is_ordered_by_network_with_its_names_borders_and_marks():
    matrix, order = np.arange(25).reshape(5, 5) / 25, [0, 2, 4, 1, 3]
    names = ("a", "b", "c" * 13, "d" * 14, "e")
    marks = matrix == matrix[2, 1]
    (axes,) = drawn(matrices.matrix_figure, matrix, names, np.array(list("xyxzx")), BAR, marks)
    (image,), (across, down, dots) = axes.images, axes.collections
    close(image.get_array().filled(-9), np.where(np.eye(5), -9, matrix[order][:, order]))
    assert (image.get_clim(), image.get_cmap().name) == ((-1, 1), "RdBu_r")
    assert texts(axes.get_yticklabels()) == ["a", "c" * 13, "e", "b", "…" + "d" * 12]
    close(across.get_segments(), [[[-0.5, border], [4.5, border]] for border in (2.5, 3.5)])
    close(down.get_segments(), [[[border, -0.5], [border, 4.5]] for border in (2.5, 3.5)])
    close(dots.get_offsets(), [[3, 1]])
    close(dots.get_sizes(), 16)
    (bar,) = axes.child_axes
    assert (bar.get_ylabel(), bar.get_ylim()) == ("Mean (r)", (-1, 1))


@pytest.mark.parametrize(
    ("sizes", "ticks"),
    [([10, 10], range(20)), ([11, 10], [5, 15.5]), ([2] * 20, np.arange(20) * 2 + 0.5), ([21], None), ([2] * 21, None)],
)
def test_a_large_matrix_names_its_networks_at_their_middles(sizes, ticks):
    networks = np.repeat([f"long network {number:02}" for number in range(len(sizes))], sizes)
    count = len(networks)
    marks = np.eye(count, k=1, dtype=bool)
    (axes,) = drawn(matrices.matrix_figure, np.zeros((count, count)), ("region",) * count, networks, BAR, marks)
    close(axes.collections[2].get_sizes(), 4000 / count**2)
    if ticks is None:
        assert set(texts(axes.get_yticklabels())) == {"region"}
    else:
        close(axes.get_yticks(), ticks)
        assert texts(axes.get_yticklabels())[0] == ("region" if count == 20 else "…g network 00")


def test_each_regions_bar_rises_from_zero_in_its_networks_colour():
    (axes,) = drawn(charts.regions_figure, np.array([0.2, 0.9, 0.4]), nodes_of("xyx"), "Coverage", 0.5)
    (bars,), (limit,) = axes.collections, axes.lines
    close(bars.get_segments(), [[[place, 0], [place, value]] for place, value in enumerate([0.2, 0.4, 0.9])])
    assert colours(bars.get_colors()) == [NETWORK_COLOURS[number].lower() for number in (0, 0, 1)]
    assert (list(limit.get_ydata()), axes.get_ylim(), axes.get_ylabel()) == ([0.5, 0.5], (0, 1.02), "Coverage")
    (crowded,) = drawn(charts.regions_figure, np.ones(85), nodes_of("x" * 85), "")
    close([bars.get_linewidth(), crowded.collections[0].get_linewidth()], [[12], [2]])


@pytest.mark.parametrize(
    ("count", "step", "size", "line", "slope"),
    [(1000, 1, 5, "identity", 1), (1001, 1, 2.5, "zero", 0), (18000, 3, 2.5, "", None)],
)
def test_a_scatter_has_its_points_and_its_line(count, step, size, line, slope):
    x = np.arange(count, dtype=float)
    (axes,) = drawn(charts.scatter_figure, x, -x, "across", "up", line)
    points, *lines = axes.lines
    close(points.get_xydata(), np.column_stack([x, -x])[::step])
    assert (axes.get_xlabel(), axes.get_ylabel(), points.get_markersize()) == ("across", "up", size)
    assert [(own.get_xy1(), own.get_slope()) for own in lines] == ([((0, 0), slope)] if line else [])


def test_strips_show_each_groups_values_and_median_at_its_place():
    groups = {"a" * 14: np.array([5, np.nan, 1, 2]), "b": np.array([np.nan]), "c": np.arange(4000.0), "d": np.ones(200)}
    (axes,) = drawn(charts.strips_figure, groups, "FD")
    for line, place, values in zip(axes.lines, (0, 2, 3), ([1, 2, 5], range(0, 4000, 2), [1] * 200), strict=True):
        close(line.get_ydata(), values)
        close(line.get_xdata(), place, atol=0.18)
    assert np.ptp(axes.lines[1].get_xdata()) > 0.35
    assert [line.get_alpha() for line in axes.lines] == [0.7, 0.2, 0.2]
    medians = [[[[place - 0.3, median], [place + 0.3, median]]] for place, median in ((0, 2), (2, 1999.5), (3, 1))]
    close([own.get_segments() for own in axes.collections], medians)
    close(axes.get_xlim(), (-0.6, 3.6))
    assert texts(axes.get_xticklabels()) == ["a" * 11 + "\naaa", "b", "c", "d"]


@pytest.mark.parametrize(("count", "size"), [(40, 18), (41, 18), (100, 18), (101, 6)])
def test_activation_shows_one_contrast_and_marks_what_reaches_alpha(count, size):
    estimate = np.arange(2.0 * count)
    table = {
        "contrast": np.tile(["other", "own"], count),
        "name": np.array([f"a region no. {row:03}" for row in range(2 * count)]),
        "estimate": estimate,
        "ci_lower": estimate - 1,
        "ci_upper": estimate + 2,
        "q": np.r_[1, 0.01, 1, 0.05, np.full(2 * count - 4, 0.051)],
    }
    (axes,) = drawn(charts.activation_figure, table, "own", 0.05)
    intervals, points = axes.collections
    close(points.get_offsets(), list(enumerate(estimate[1::2])))
    close(intervals.get_segments(), [[[row, 2 * row], [row, 2 * row + 3]] for row in range(count)])
    assert colours(points.get_facecolors()) == colours(intervals.get_colors()) == [RED] * 2 + [GREY] * (count - 2)
    assert (list(axes.lines[0].get_ydata()), list(points.get_sizes())) == ([0, 0], [size])
    assert texts(axes.get_xticklabels())[:1] == (["…egion no. 001"] if count == 40 else [])


def test_carpets_lie_under_the_motion_with_censored_volumes_and_joins():
    run = SimpleNamespace(censored_volumes=(2, 7), displacement=np.arange(1, 10) / 9, volumes=9, run_lengths=(4, 3, 2))
    values = np.arange(18, dtype=np.int8).reshape(2, 9)
    top, before, after = drawn(previews.carpet_figure, run, Preview(before=values, after=-values, views=()))
    close([bar.get_bbox().extents for bar in top.patches], [[1.5, 0, 2.5, 1], [6.5, 0, 7.5, 1]])
    close(top.lines[0].get_xydata(), list(enumerate(run.displacement)))
    close(before.images[0].get_array().filled(9), values / 32)
    close(after.images[0].get_array().filled(9), np.where(np.isin(range(9), [2, 7]), 9, -values / 32))
    assert top.get_ylim()[0] == 0 and before.images[0].get_clim() == after.images[0].get_clim() == (-2.5, 2.5)
    for axes in (top, before, after):
        assert axes.get_xlim() == (-0.5, 8.5)
        assert [line.get_xdata()[0] for line in axes.lines if line.get_color() == RED] == [3.5, 6.5]
    labelled = [(axes.get_xlabel(), len(axes.get_xticks()) > 0) for axes in (top, before, after)]
    assert labelled == [("", False), ("", False), ("Volume", True)]
    assert top.get_position().y0 > before.get_position().y1 > before.get_position().y0 > after.get_position().y1
    assert top.get_position().y1 > 0.95 and top.get_position().height > before.get_position().height / 2

    run.displacement = None
    (alone,) = drawn(previews.carpet_figure, run, None)
    assert texts(alone.texts) == ["No framewise displacement was given"]


@pytest.mark.parametrize(("aspect", "shape"), [(1.0, (130, 260)), (4.0, (260, 130)), (1e-4, (1, 260))])
def test_a_tile_tints_the_regions_and_has_its_first_row_lowest(aspect, shape):
    shade = np.array([[0, 51, 102, 153], [255, 204, 10, 20]], np.uint8)
    places = np.array([[0, 1, 0, 3], [0, 0, 2, 0]])
    pixels = pixels_of(previews.atlas_tile(View(shade, places, aspect, "L")))
    assert pixels.shape == (*shape, 3)
    expected = np.repeat(shade[..., None], 3, axis=2).astype(float)
    for region, colour in ((1, 7), (2, 14), (3, 1)):
        tint = 255 * np.array(mpl.colormaps["tab20"].colors[colour])
        expected[places == region] = 0.55 * expected[places == region] + 0.45 * tint
    if shape[0] > 1:
        columns = ((np.arange(shape[1]) + 1) * 4 / (shape[1] + 1)).astype(int)
        close(pixels, np.repeat(expected[::-1], shape[0] // 2, axis=0)[:, columns], atol=1.01)


def test_the_outlines_are_those_that_nilearn_draws():
    for kept, traced in zip(brains.glass_outlines()["z"], traced_outline("z"), strict=True):
        close(kept, traced, atol=0.11)


def test_the_glass_brain_has_the_extent_of_the_mni_brain():
    extent = np.array([[-72, -107, -72], [72, 73, 82]])
    views = brains.projections("MNI152NLin6Asym", nodes_of("xyxy", CENTRES))
    assert [view.sides for view in views] == ["PA", "LR", "LR"]
    for view, axes in zip(views, ([1, 2], [0, 2], [0, 1])):
        close(view.points, CENTRES[:, axes])
        outline = np.vstack(view.outline)
        close([outline.min(axis=0), outline.max(axis=0)], extent[:, axes], atol=8)


@pytest.mark.parametrize(("flat", "sides"), [(0, "PA"), (1, "LR"), (2, "LR")])
def test_another_space_is_seen_from_its_widest_side(flat, sides):
    centres = np.vstack([CENTRES[:2] * np.where(np.arange(3) == flat, 0.01, 1), np.full((2, 3), np.nan)])
    (view,) = brains.projections("T1w", nodes_of("xyxy", centres))
    close(view.points, np.delete(centres, flat, axis=1))
    assert (view.sides, view.outline) == (sides, [])


@pytest.mark.parametrize(("voxels", "views"), [([np.nan] * 4, 3), ([np.nan, 1, 1, 1], 1)])
def test_without_a_space_only_region_series_are_taken_to_lie_in_mni(voxels, views):
    assert len(brains.projections("", replace(nodes_of("xyxy", CENTRES), voxels=np.array(voxels)))) == views


def test_regions_without_positions_go_clockwise_round_a_ring_by_network():
    (view,) = brains.projections("MNI152NLin6Asym", nodes_of("xyxx"))
    close(view.points, [[0, 80], [-80, 0], [80, 0], [0, -80]], atol=1e-9)


def test_a_network_joins_the_right_regions_with_the_strongest_edge_on_top():
    nodes, weights = nodes_of("xyxy", CENTRES), np.array([0.5, np.nan, -0.9, 0, np.nan, np.nan])
    views = brains.projections("fsLR", nodes)
    (axes,) = drawn(brains.network_figure, views, nodes, weights, BAR, "q ≤ 0.05")
    for view, edges, points in zip(views, axes.collections[::2], axes.collections[1::2], strict=True):
        places = points.get_offsets()
        close(places - places[0], view.points - view.points[0])
        close(edges.get_segments(), places[[[1, 2], [0, 1], [0, 3]]])
        assert colours(edges.get_colors()) == colours(mpl.colormaps["RdBu_r"]([0.5, 0.75, 0.05]))
    assert "".join(texts(axes.texts)) == "PALRLR" and texts(axes.figure.texts) == ["q ≤ 0.05"]


def test_a_ring_keeps_the_strongest_edges_ends_them_at_their_regions_and_names_those():
    nodes, pairs = nodes_of("xy" * 100), np.column_stack(np.triu_indices(200, 1))
    weights = np.where(np.arange(len(pairs)) < 150, np.arange(len(pairs)) / 200, np.nan)
    (axes,) = drawn(ring.ring_figure, nodes, weights, BAR, "")
    curves, points = axes.collections
    close(np.array(curves.get_segments())[:, [0, -1]] * 1.02, points.get_offsets()[pairs[30:150]], atol=1e-9)
    assert texts(axes.texts)[0] == "r0" and set(texts(axes.texts)) <= {
        "r0",
        *(f"r{number}" for number in range(31, 151)),
    }
    assert texts(axes.get_legend().get_texts()) == ["x", "y"]


def unpacked(packed):
    codes = np.frombuffer(base64.b64decode(packed["codes"]), "<i2").astype(int)
    decade, step = np.divmod(np.abs(codes) - 1, 1800)
    return np.where(codes == -32768, np.nan, np.sign(codes) * (1 + step / 200) * 10.0 ** (decade + packed["lowest"]))


def test_the_explorer_is_given_every_value_and_no_p_that_is_too_large():
    def matrix(values):
        result = np.zeros((4, 4))
        result[np.triu_indices(4, 1)] = values
        return result + result.T

    values, p = np.array([0.3, -0.69999, np.nan, 9e-9, 0.12349, 0]), np.array([0.05, 1, np.nan, 0, 1e-40, 0.0500006])
    interval = matrix(values - 0.1), matrix(np.nan)
    statistic = Statistic("estimate", matrix(values), CORRELATION, interval, {"q": matrix(p)})
    nodes = nodes_of("xyxy", np.vstack([CENTRES[:3] + 0.26, np.full(3, np.nan)]))
    data = explorer.explorer_data([explorer.Explored("run", in_space("T1w"), nodes, {"ca": [statistic]})], "sub-01")
    (own,) = data["sets"]
    (found,) = own["estimators"][0]["statistics"]
    close(unpacked(found["values"]), [0.3, -0.6995, np.nan, 9e-9, 0.123, 0], rtol=1e-12)
    close([unpacked(limit) for limit in found["interval"]], [values - 0.1, np.full(6, np.nan)], rtol=5e-3)
    close(unpacked(found["tests"][0]["values"]), [0.05, 1, np.nan, 0, 1e-17, 0.05005], rtol=1e-12)
    assert (found["colours"], found["range"], own["order"]) == ("RdBu_r", [-1, 1], [0, 2, 1, 3])
    assert own["views"][0]["points"] == [[-39.7, 10.3], [30.3, -59.7], [10.3, 50.3], None]
    close(own["views"][0]["bounds"], [-39.74, -59.74, 30.26, 50.26])
    assert data["palettes"]["RdBu_r"][::32] == ["#053061", "#f7f6f6", "#67001f"]
    assert len(data["palettes"]["viridis"]) == 65
