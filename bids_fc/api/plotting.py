"""Figures of a result or of an array. They are drawn by the code that draws the group's page.

Each function takes what ``connectivity``, ``estimate``, ``fit_model`` or ``load_study`` gave, or an array of regions ×
regions. Of a study it draws the mean, and of a term its effect.
"""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np

from bids_fc.api.model import TermFit
from bids_fc.api.study import Study
from bids_fc.core.arrays import Array
from bids_fc.core.edges import from_pairs, upper_pairs
from bids_fc.core.scales import SIGNED
from bids_fc.drawing import brains, canvas, matrices
from bids_fc.drawing.plots import Axes, Figure, Shown, axes_or_new, figure_of, plot_matrix
from bids_fc.drawing.ring import draw_ring
from bids_fc.errors import UsageError, WrongKind
from bids_fc.estimators.result import Connectivity
from bids_fc.group.summaries import network_means

Plottable = Connectivity | TermFit | Study | Array


def _symmetric(values: Array) -> Array:
    """An array that holds one triangle is mirrored."""
    upper, lower = upper_pairs(values), upper_pairs(values.T)
    if np.allclose(upper, lower, rtol=1e-4, atol=1e-6, equal_nan=True):
        return values
    filled = [triangle for triangle in (upper, lower) if np.nan_to_num(triangle).any()]
    if len(filled) != 1:
        raise UsageError("The array is not symmetric, and edges have no direction. Give both triangles alike, or one.")
    return from_pairs(filled[0], len(values))


def _shown_of(source: Plottable) -> Shown:
    if isinstance(source, Connectivity | Study | TermFit):
        return source._shown()
    if isinstance(source, dict):
        raise WrongKind("fit_model gives a fit for each term. Choose one, as in plotting.matrix(fits['age']).")
    if isinstance(source, np.ndarray) and source.ndim == 3 and source.shape[1] == source.shape[2]:
        raise WrongKind("plotting takes one matrix. Of several, choose one or give their mean, or give the Study.")
    if np.ndim(source) != 2 or len(set(np.shape(source))) != 1:
        raise WrongKind(
            "plotting takes a result, or one array of regions × regions. For an image, call connectivity(image) first."
        )
    names = list(map(str, getattr(source, "columns", ())))
    return Shown(values=_symmetric(np.asarray(source, dtype=float)), scale=SIGNED, label="Value", names=names)


def _described(source: Plottable, **given: Any) -> Shown:
    """With what the user has ``given`` in place of what the result knows."""
    return replace(_shown_of(source), **{name: value for name, value in given.items() if value is not None})


def matrix(
    source: Plottable,
    ax: Axes | None = None,
    *,
    names: Sequence[str] | None = None,
    networks: Sequence[str] | None = None,
    label: str | None = None,
) -> Figure:
    """Draw a matrix, ordered by network.

    Parameters
    ----------
    source : result, or array of shape (regions, regions)
    ax : matplotlib Axes, optional
        The default is a new figure.
    names, networks : sequences of str, optional
        One for each region, in place of the result's own.
    label : str, optional
        Of the colour bar.
    """
    return plot_matrix(_described(source, names=names, networks=networks, label=label), ax)


def connectome(
    source: Plottable,
    ax: Axes | None = None,
    *,
    edges: int = 100,
    ring: bool = False,
    coords: Array | None = None,
    names: Sequence[str] | None = None,
    networks: Sequence[str] | None = None,
    label: str | None = None,
) -> Figure:
    """Draw the strongest edges on a glass brain, or on a labelled ring if the regions have no positions.

    Parameters
    ----------
    source : result, or array of shape (regions, regions)
        NaN and zero are not drawn, so a threshold is ``numpy.where(fit.p_fwe < 0.05, fit.beta, numpy.nan)``.
    edges : int
        How many are drawn at most.
    ring : bool
        Whether to draw the ring even if positions are known.
    coords : array of shape (regions, 3), optional
        In MNI mm.
    ax, names, networks, label
        As for ``matrix``.
    """
    shown = _described(source, names=names, networks=networks, centres=coords, label=label)
    if not isinstance(edges, Real) or edges < 1:
        raise UsageError(f"edges is the number of edges to draw, from 1 upwards, not {edges}.")
    nodes, weights = shown.nodes, upper_pairs(shown.values)
    weights = np.where(weights == 0, np.nan, weights)
    bar = canvas.colour_bar(weights, shown.scale, shown.label)
    if ring or np.isfinite(nodes.centres).all(axis=1).sum() < 2:
        ax = axes_or_new(ax, size=(5.5, 6), place=(0, 0.05, 1, 0.91))
        draw_ring(ax, nodes, weights, bar, most=int(edges))
    else:
        ax = axes_or_new(ax, size=(7.2, 2.9), place=(0.01, 0.1, 0.86, 0.79))
        views = brains.projections(shown.space if coords is None else "MNI152", nodes)
        brains.draw_brain(ax, views, nodes, weights, bar, most=int(edges))
    present = int(np.isfinite(weights).sum())
    ax.text(
        0, -0.03, f"The strongest {min(edges, present)} of {present:,} edges", transform=ax.transAxes, va="top", size=6
    )
    return figure_of(ax)


def networks(
    source: Plottable, ax: Axes | None = None, *, networks: Sequence[str] | None = None, label: str | None = None
) -> Figure:
    """Draw the mean within and between networks.

    Parameters
    ----------
    source : result, or array of shape (regions, regions)
    networks : sequence of str, optional
        Each region's network. It is needed unless the result knows them.
    ax, label
        As for ``matrix``.
    """
    shown = _described(source, networks=networks, label=label)
    of_regions = shown.nodes.networks
    names = [name for name in dict.fromkeys(of_regions.tolist()) if name != "n/a"]
    if not names:
        raise UsageError(
            "These regions have no networks. Give each one's, as in plotting.networks(values, networks=[...])."
        )
    working = shown.scale.to_working(upper_pairs(shown.values))
    means = shown.scale.from_working(network_means(working[None], of_regions == np.array(names)[:, None])[0])
    ax = axes_or_new(ax, size=(4.2, 3.5), place=(0.21, 0.2, 0.62, 0.76))
    matrices.draw_network_pairs(ax, names, means, canvas.colour_bar(means, shown.scale, shown.label), None)
    return figure_of(ax)
