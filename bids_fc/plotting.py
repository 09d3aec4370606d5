"""Figures of a result or of an array. They are drawn by the code that draws the group's page.

Each function takes what ``connectivity``, ``estimate``, ``fit_model`` or ``load_study`` gave, or an array of regions ×
regions. Of a study it draws the mean, and of a term its effect.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bids_fc.api.study import Study
from bids_fc.arrays import Array, mean_present
from bids_fc.errors import UsageError, WrongKind
from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.estimators.result import Connectivity, from_pairs, upper_pairs
from bids_fc.estimators.scales import SHARE, SIGNED, Scale
from bids_fc.group.model import TermFit
from bids_fc.group.summaries import network_means
from bids_fc.inputs.label_tables import label_named
from bids_fc.inputs.run_data import Nodes
from bids_fc.reports import brains, canvas, matrices
from bids_fc.reports.ring import draw_ring

__all__ = ["connectome", "matrix", "networks"]

Plottable = Connectivity | TermFit | Study | Array


@dataclass(frozen=True, eq=False, kw_only=True)
class _Shown:
    """What a figure shows. ``networks`` and ``centres`` are None where they are unknown."""

    values: Array
    scale: Scale
    label: str
    names: Sequence[str] = ()
    networks: Sequence[str] | None = None
    centres: Array | None = None
    space: str = "MNI152"


def _of_estimator(name: str, values: Array, label: str) -> _Shown:
    scale = ESTIMATORS[name].scale if name else SIGNED
    return _Shown(values=values, scale=scale, label=f"{label} ({scale.unit})")


def _symmetric(values: Array) -> Array:
    """An array that holds one triangle is mirrored."""
    upper, lower = upper_pairs(values), upper_pairs(values.T)
    if np.allclose(upper, lower, rtol=1e-4, atol=1e-6, equal_nan=True):
        return values
    filled = [triangle for triangle in (upper, lower) if np.nan_to_num(triangle).any()]
    if len(filled) != 1:
        raise UsageError("The array is not symmetric, and edges have no direction. Give both triangles alike, or one.")
    return from_pairs(filled[0], len(values))


def _shown_of(source: Plottable) -> _Shown:
    if isinstance(source, Connectivity):
        known = _of_estimator(source.estimator, source.estimate, source.estimator or "Estimate")
        return replace(known, names=source.names, networks=source.networks, centres=source.centres, space=source.space)
    if isinstance(source, Study):
        scale = ESTIMATORS[source.estimator].scale
        mean = scale.from_working(mean_present(scale.to_working(source.matrices)))
        known, nodes = _of_estimator(source.estimator, mean, f"Mean of {source.estimator}"), source.nodes
        centres = nodes[["x", "y", "z"]].to_numpy()
        return replace(
            known, names=list(nodes["name"]), networks=list(nodes["network"]), centres=centres, space=source.space
        )
    if isinstance(source, TermFit):
        if source.beta is None:
            return _Shown(values=source.f, scale=SHARE, label="F (unitless)")
        return _Shown(values=source.beta, scale=SIGNED, label="Effect (in the unit of the matrices)")
    if isinstance(source, dict):
        raise WrongKind("fit_model gives a fit for each term. Choose one, as in plotting.matrix(fits['age']).")
    if isinstance(source, np.ndarray) and source.ndim == 3 and source.shape[1] == source.shape[2]:
        raise WrongKind("plotting takes one matrix. Of several, choose one or give their mean, or give the Study.")
    if np.ndim(source) != 2 or len(set(np.shape(source))) != 1:
        raise WrongKind(
            "plotting takes a result, or one array of regions × regions. For an image, call connectivity(image) first."
        )
    names = list(map(str, getattr(source, "columns", ())))
    return _Shown(values=_symmetric(np.asarray(source, dtype=float)), scale=SIGNED, label="Value", names=names)


def _nodes(shown: _Shown, names: Sequence[str] | None, networks: Sequence[str] | None, coords: Array | None) -> Nodes:
    count = len(shown.values)
    names = list(map(str, (shown.names or range(1, count + 1)) if names is None else names))
    networks = shown.networks if networks is None else networks
    networks = [label_named(name).network or "n/a" for name in names] if networks is None else list(map(str, networks))
    centres = shown.centres if coords is None else np.asarray(coords, dtype=float)
    centres = np.full((count, 3), np.nan) if centres is None else centres
    if len(names) != count or len(networks) != count or centres.shape != (count, 3):
        raise UsageError(f"names, networks and coords need one entry for each of the {count} regions.")
    return Nodes(
        indices=np.arange(1, count + 1),
        names=tuple(names),
        networks=np.array(networks),
        voxels=np.ones(count),
        coverage=np.ones(count),
        centres=centres,
        intra_correlation=np.full(count, np.nan),
    )


def _axes(ax: Axes | None, size: tuple[float, float], place: tuple[float, float, float, float]) -> Axes:
    if isinstance(ax, Axes):
        return ax
    if ax is not None:
        raise WrongKind("The second argument is a Matplotlib Axes. Give the others by name, as in coords=positions.")
    from matplotlib import pyplot

    return pyplot.figure(figsize=size).add_axes(place)


def _figure_of(ax: Axes) -> Figure:
    figure: Figure = ax.figure.figure  # type: ignore[assignment]
    return figure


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
    shown = _shown_of(source)
    nodes, bar = (
        _nodes(shown, names, networks, None),
        canvas.colour_bar(upper_pairs(shown.values), shown.scale, label or shown.label),
    )
    ax = _axes(ax, size=(5.5, 4.2), place=(0.17, 0.04, 0.68, 0.92))
    matrices.draw_matrix(ax, shown.values, nodes.names, nodes.networks, bar)
    return _figure_of(ax)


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
    shown = _shown_of(source)
    if not isinstance(edges, Real) or edges < 1:
        raise UsageError(f"edges is the number of edges to draw, from 1 upwards, not {edges}.")
    nodes, weights = _nodes(shown, names, networks, coords), upper_pairs(shown.values)
    weights = np.where(weights == 0, np.nan, weights)
    bar = canvas.colour_bar(weights, shown.scale, label or shown.label)
    if ring or np.isfinite(nodes.centres).all(axis=1).sum() < 2:
        ax = _axes(ax, size=(5.5, 6), place=(0, 0.05, 1, 0.91))
        draw_ring(ax, nodes, weights, bar, most=int(edges))
    else:
        ax = _axes(ax, size=(7.2, 2.9), place=(0.01, 0.1, 0.86, 0.79))
        views = brains.projections(shown.space if coords is None else "MNI152", nodes)
        brains.draw_brain(ax, views, nodes, weights, bar, most=int(edges))
    present = int(np.isfinite(weights).sum())
    ax.text(
        0, -0.03, f"The strongest {min(edges, present)} of {present:,} edges", transform=ax.transAxes, va="top", size=6
    )
    return _figure_of(ax)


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
    shown = _shown_of(source)
    of_regions = _nodes(shown, None, networks, None).networks
    names = [name for name in dict.fromkeys(of_regions.tolist()) if name != "n/a"]
    if not names:
        raise UsageError(
            "These regions have no networks. Give each one's, as in plotting.networks(values, networks=[...])."
        )
    working = shown.scale.to_working(upper_pairs(shown.values))
    means = shown.scale.from_working(network_means(working[None], of_regions == np.array(names)[:, None])[0])
    ax = _axes(ax, size=(4.2, 3.5), place=(0.21, 0.2, 0.62, 0.76))
    matrices.draw_network_pairs(ax, names, means, canvas.colour_bar(means, shown.scale, label or shown.label), None)
    return _figure_of(ax)
