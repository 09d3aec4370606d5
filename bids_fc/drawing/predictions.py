"""The figures of a prediction: what was predicted for whom, beside the scores that its sentence gives."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bids_fc.core.arrays import Array, correlation_present
from bids_fc.drawing.canvas import BLUE, GREY, ONE_AND_A_HALF_COLUMNS, add_note, drawing
from bids_fc.drawing.charts import draw_scatter, draw_strips
from bids_fc.words import signed

MAX_LEVELS_HEIGHT = 7.5  # In inches, which leaves room for a caption on a page.


@dataclass(frozen=True, eq=False, kw_only=True)
class Scores:
    """Each space's score with its 95% limits, and the position of the one that is ``reported``."""

    names: Sequence[str]
    values: Array
    lower: Array
    upper: Array
    metric: str
    chance: float
    reported: int


def _beside_scores(scores: Scores) -> tuple[Figure, Axes]:
    """A figure with the scores on its right, and empty axes on its left."""
    figure = Figure(figsize=(ONE_AND_A_HALF_COLUMNS, 3))
    left, right = figure.add_axes((0.12, 0.22, 0.37, 0.68)), figure.add_axes((0.64, 0.22, 0.34, 0.68))
    places = np.arange(len(scores.names))
    colours = [BLUE if place == scores.reported else GREY for place in places]
    right.axhline(scores.chance, color="black", linewidth=0.8, linestyle="--")
    right.vlines(places, scores.lower, scores.upper, colors=colours)
    right.scatter(places, scores.values, c=colours, s=18, zorder=3)
    for place, value in zip(places.tolist(), scores.values):
        label = right.annotate(signed(value, 2), (place, value), xytext=(5, -3), textcoords="offset points", size=7.5)
        label.set_bbox({"color": "white", "pad": 0.5})
    right.set_xticks(places, [name.replace(" ", "\n", 1) for name in scores.names], fontsize=7)
    right.set(xlim=(-0.5, len(places) - 0.4), ylabel=f"{scores.metric}, with its 95% interval")
    right.set_title("The score, within folds", fontsize=7.5)
    for axes in (left, right):
        axes.locator_params(axis="y", nbins=5)
    return figure, left


@drawing
def predictions_figure(observed: Array, predicted: Array, target: str, scores: Scores) -> Figure:
    """The ``observed`` values are numbers, or the names of classes."""
    figure, axes = _beside_scores(scores)
    if observed.dtype.kind == "f":
        draw_scatter(axes, observed, predicted)
        axes.axline((observed.mean(), observed.mean()), slope=1, color="black", linewidth=0.8, linestyle="--")
        axes.update_datalim([(observed.min(), observed.min()), (observed.max(), observed.max())])
        axes.autoscale_view()
        axes.locator_params(axis="x", nbins=5)
        pooled = signed(float(np.nan_to_num(correlation_present(observed, predicted))), 2)
        axes.set_title(f"All folds together: r = {pooled}", fontsize=7.5)
    else:
        draw_strips(axes, {name: predicted[observed == name] for name in np.unique(observed).tolist()}, letters=28)
    axes.set(xlabel=target, ylabel=f"Predicted {target}")
    add_note(figure, "Left: the first repeat of the folds. Dashed: a perfect prediction, and chance")
    return figure


@drawing
def roc_figure(corners: Array, point: tuple[float, float], positive: str, scores: Scores) -> Figure:
    """The curve through these ``corners`` (corners × 2), and the ``point`` of the reported rates."""
    figure, axes = _beside_scores(scores)
    axes.plot(*corners.T, color=BLUE, linewidth=1.2, clip_on=False)
    axes.plot([0, 1], [0, 1], color="black", linewidth=0.8, linestyle="--")
    axes.plot(*point, "o", color="black", markersize=4, clip_on=False)
    axes.set(xlim=(0, 1), ylim=(0, 1), xlabel="1 − specificity", ylabel=f"Sensitivity for {positive}")
    axes.set_title(f"AUC = {scores.values[scores.reported]:.2f}", fontsize=7.5)
    add_note(figure, "Dot: the reported sensitivity and specificity, over all folds together. Dashed: chance")
    return figure


@drawing
def levels_figure(levels: Sequence[str], scores: Array, overall: Scores) -> Figure:
    """Each held-out level's score, against the score over all of them."""
    height = min(0.2 * len(levels), MAX_LEVELS_HEIGHT) + 0.95
    figure = Figure(figsize=(ONE_AND_A_HALF_COLUMNS, height))
    axes = figure.add_axes((0.36, 0.75 / height, 0.6, 1 - 0.85 / height))
    places = np.arange(len(levels))
    axes.axvline(overall.chance, color="black", linewidth=0.8, linestyle="--")
    axes.axvline(overall.values[overall.reported], color=GREY, linewidth=1.2)
    axes.scatter(scores, places, color=BLUE, s=18, zorder=3)
    if 0.12 * len(levels) <= MAX_LEVELS_HEIGHT:
        labels = [level + ", no score" * bool(np.isnan(score)) for level, score in zip(levels, scores)]
        axes.set_yticks(places, labels, fontsize=7)
    axes.set(ylim=(len(levels) - 0.5, -0.5), xlabel=f"{overall.metric} in the held-out level")
    axes.locator_params(axis="x", nbins=6)
    add_note(figure, "Solid: the score over all levels. Dashed: chance")
    return figure
