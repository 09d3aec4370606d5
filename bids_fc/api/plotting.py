"""Figures of a result or of an array. They are drawn by the code that draws the group's page.

Each function takes what ``connectivity``, ``estimate``, ``fit_model`` or ``load_study`` gave, or an array of regions ×
regions. Of a study it draws the mean, and of a term its effect.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bids_fc.api.model import TermFit
from bids_fc.api.named import in_order_of, matrix_in_order_of, regions_of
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
# The columns that hold each argument in a table of regions.
COLUMNS = {"names": ["name"], "networks": ["network"], "coords": ["x", "y", "z"]}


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
    values = np.asarray(matrix_in_order_of((), source, "The matrix"), dtype=float)
    return Shown(values=_symmetric(values), scale=SIGNED, label="Value", names=regions_of(source))


def _columns(table: pd.DataFrame, what: str) -> pd.Series | pd.DataFrame:
    """What a table of regions, such as a study's ``nodes``, holds of an argument. Its column ``name`` is its index."""
    table = table.rename(columns=lambda column: str(column).lower())
    if "name" in table:
        table = table.set_index("name", drop=False)
    if set(COLUMNS[what]) <= set(table):
        table = table[COLUMNS[what]]
    if table.shape[1] != len(COLUMNS[what]):
        raise UsageError(f"{what}: a table needs these columns: {', '.join(COLUMNS[what])}.")
    return table.squeeze(axis=1)


def _for_regions(values: Any, what: str, *namings: Sequence[str]) -> list[Any]:
    """One of the ``values`` for each region. They may go by any of the ``namings`` that the regions have."""
    if not isinstance(values, Mapping | pd.Series | pd.DataFrame):
        return list(values)
    rows = _columns(values, what) if isinstance(values, pd.DataFrame) else pd.Series(values, dtype=object)
    keys = set(map(str, rows.index))
    regions = max(namings, key=lambda names: (len(keys.intersection(map(str, names))), len(names)))
    return list(in_order_of(regions, rows, what).to_numpy())


def _described(
    source: Plottable, label: str | None, names: Any = None, networks: Any = None, coords: Any = None
) -> Shown:
    """With what the user has given in place of what the result knows."""
    own = shown = _shown_of(source)
    if names is not None:
        shown = replace(shown, names=_for_regions(names, "names", own.names))
    if networks is not None:
        of_regions = _for_regions(networks, "networks", own.names, shown.names)
        shown = replace(shown, networks=["n/a" if pd.isna(network) else network for network in of_regions])
    if coords is not None:
        shown = replace(shown, centres=np.array(_for_regions(coords, "coords", own.names, shown.names)))
    return shown if label is None else replace(shown, label=label)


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
        One for each region, in place of the result's own. A Series, DataFrame or dict is joined by the regions' names.
    label : str, optional
        Of the colour bar.
    """
    return plot_matrix(_described(source, label, names, networks), ax)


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
    shown = _described(source, label, names, networks, coords)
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
    shown = _described(source, label, networks=networks)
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
