"""What results and ``bids_fc.plotting`` share: a labelled matrix, drawn into the user's axes or into a new figure."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes as Axes
from matplotlib.figure import Figure as Figure

from bids_fc.core.arrays import Array
from bids_fc.core.edges import Nodes, implied_network, upper_pairs
from bids_fc.core.scales import Scale
from bids_fc.drawing.canvas import colour_bar
from bids_fc.drawing.matrices import draw_matrix
from bids_fc.errors import UsageError, WrongKind


@dataclass(frozen=True, eq=False, kw_only=True)
class Shown:
    """A matrix of regions × regions. ``networks`` and ``centres`` are None where they are unknown."""

    values: Array
    scale: Scale
    label: str
    names: Sequence[str] = ()
    networks: Sequence[str] | None = None
    centres: Array | None = None
    space: str = "MNI152"

    @property
    def nodes(self) -> Nodes:
        count = len(self.values)
        names = tuple(map(str, self.names if len(self.names) else range(1, count + 1)))
        implied = [implied_network(name) or "n/a" for name in names]
        networks = implied if self.networks is None else list(map(str, self.networks))
        centres = np.full((count, 3), np.nan) if self.centres is None else np.asarray(self.centres, dtype=float)
        if len(names) != count or len(networks) != count or centres.shape != (count, 3):
            raise UsageError(f"names, networks and coords need one entry for each of the {count} regions.")
        return Nodes(
            indices=np.arange(1, count + 1),
            names=names,
            networks=np.array(networks),
            voxels=np.ones(count),
            coverage=np.ones(count),
            centres=centres,
            intra_correlation=np.full(count, np.nan),
        )


def axes_or_new(ax: Axes | None, size: tuple[float, float], place: tuple[float, float, float, float]) -> Axes:
    if isinstance(ax, Axes):
        return ax
    if ax is not None:
        raise WrongKind("The second argument is a Matplotlib Axes. Give the others by name, as in coords=positions.")
    from matplotlib import pyplot

    return pyplot.figure(figsize=size).add_axes(place)


def figure_of(ax: Axes) -> Figure:
    figure: Figure = ax.figure.figure  # type: ignore[assignment]
    return figure


def plot_matrix(shown: Shown, ax: Axes | None) -> Figure:
    nodes = shown.nodes
    bar = colour_bar(upper_pairs(shown.values), shown.scale, shown.label)
    ax = axes_or_new(ax, size=(5.5, 4.2), place=(0.17, 0.04, 0.68, 0.92))
    draw_matrix(ax, shown.values, nodes.names, nodes.networks, bar)
    return figure_of(ax)
