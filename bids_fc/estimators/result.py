"""What every estimator returns."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, NotRequired, TypedDict

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.core.edges import edge_frame, upper_pairs
from bids_fc.core.scales import CHANGE, SIGNED, Scale
from bids_fc.types import Json
from bids_fc.words import counted

if TYPE_CHECKING:
    import pandas as pd

    from bids_fc.drawing.plots import Axes, Figure, Shown

# A status is written to disk as its position here, so new ones go at the end.
STATUSES = {
    "ok": "Estimated.",
    "no_data": "A region has no usable voxels, or too little coverage.",
    "too_small": "A region has too few voxels for this estimator.",
    "undefined": "A variance in the estimator's denominator is not positive.",
    "not_converged": "No optimiser reached a stationary point.",
    "boundary": "The fit ended at a correlation of ±1; the interval is the whole range.",
    "weak_signal": "A region has almost no shared signal; the interval is the whole range.",
    "multiple_optima": "Starts ended at different, nearly as likely correlations; the interval spans them.",
    "out_of_range": "The estimate lies outside [−1, 1]. It is not clipped.",
    "unidentified": "A region's reliability is not identified; the interval spans all that it could be.",
}
# It holds the longest of them.
STATUS_DTYPE = "<U16"


class ActivationRow(TypedDict):
    """One contrast in one region. ``q`` is adjusted over regions, and ``runs`` counts the runs that were pooled."""

    name: str
    contrast: str
    estimate: float
    se: float
    t: float
    p: float
    q: float
    df: float
    ci_lower: float
    ci_upper: float
    runs: NotRequired[int]


@dataclass(frozen=True, eq=False)
class Extra:
    """A further matrix.

    Attributes
    ----------
    names : tuple of str, optional
        Its rows and columns, where they are not the regions.
    diagnostic : bool
        Whether it only describes the fit. The group level averages all others.
    scale : Scale, optional
        Without one, it is averaged as it is, and coloured like the estimate.
    se, p : arrays of the shape of ``values``, optional
    directed : bool
        Whether it is not symmetric. It must then be ``diagnostic`` too.
    """

    values: Array
    description: str
    names: tuple[str, ...] | None = None
    diagnostic: bool = False
    scale: Scale | None = None
    se: Array | None = None
    p: Array | None = None
    directed: bool = False


@dataclass(frozen=True, eq=False, repr=False)
class Connectivity:
    """What an estimator found.

    Attributes
    ----------
    estimate : array of shape (regions, regions)
        NaN for an edge that could not be estimated.
    status : array of str, of shape (regions, regions)
        "ok", or why an edge is missing or doubtful.
    se, ci_lower, ci_upper, p : arrays of shape (regions, regions), or None if the method has none
        The SE on the scale of the estimate, the 95% interval, and p for no connection.
    names : tuple of str
        The regions' names.
    nodes : dict of arrays of shape (regions,)
        The method's values for each region.
    extras : dict of Extra
        Further matrices.
    arrays : dict of arrays
        Whatever else the method yields.
    activation : tuple of dicts
        The rows of a task analysis.
    details : dict
        The choices that the method made, as the sidecar records them.
    warnings : tuple of str
    estimator : str
    networks, centres, space
        From ``connectivity``: each region's network, its centre in mm (regions × 3), and the run's space.
    effective_dof : array of shape (regions, regions), optional
        The degrees of freedom of Student's test of each correlation, where that gave ``p``.
    """

    estimate: Array
    status: Array
    se: Array | None = None
    ci_lower: Array | None = None
    ci_upper: Array | None = None
    p: Array | None = None
    names: tuple[str, ...] = ()
    nodes: dict[str, Array] = field(default_factory=dict)
    extras: dict[str, Extra] = field(default_factory=dict)
    arrays: dict[str, Array] = field(default_factory=dict)
    activation: tuple[ActivationRow, ...] = ()
    details: Json = field(default_factory=dict)
    warnings: tuple[str, ...] = ()
    estimator: str = ""
    networks: tuple[str, ...] | None = None
    centres: Array | None = None
    space: str = ""
    effective_dof: Array | None = None

    def __repr__(self) -> str:
        edges = upper_pairs(self.estimate)
        known = edges[np.isfinite(edges)]
        parts = [self.estimator, counted(len(self.estimate), "region"), counted(len(known), "edge")]
        parts += [f"mean {known.mean():.2f}" if len(known) else "", counted(len(self.warnings), "warning")]
        return f"<Connectivity: {', '.join(filter(None, parts))}>"

    def to_frame(self) -> "pd.DataFrame":
        """A row for each edge: its regions, the estimate, whichever of SE, interval and p there are, and its status."""
        columns = ("estimate", "se", "ci_lower", "ci_upper", "p", "status")
        return edge_frame(self.names, **{name: getattr(self, name) for name in columns})

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the matrix."""
        from bids_fc.drawing.plots import plot_matrix

        return plot_matrix(self._shown(), ax)

    def _shown(self) -> "Shown":
        from bids_fc.drawing.plots import Shown
        from bids_fc.estimators.registry import ESTIMATORS

        scale = ESTIMATORS[self.estimator].scale if self.estimator else SIGNED
        scale = CHANGE if "Contrast" in self.details else scale
        return Shown(
            values=self.estimate,
            scale=scale,
            label=f"{self.estimator or 'Estimate'} ({scale.unit})",
            names=self.names,
            networks=self.networks,
            centres=self.centres,
            space=self.space,
        )

    def with_notes(self, details: Json, warnings: tuple[str, ...] = ()) -> "Connectivity":
        """A copy with further ``details`` and ``warnings``."""
        return replace(self, details=self.details | details, warnings=self.warnings + warnings)


def on_more_regions(result: Connectivity, present: Array, count: int, reason: str) -> Connectivity:
    """``result`` at the positions ``present`` among ``count`` regions. The others get NaN and the status ``reason``."""

    def matrix(values: Array, fill: float | str = np.nan) -> Array:
        dtype = STATUS_DTYPE if isinstance(fill, str) else float
        if len(present) == count:
            return np.require(values, dtype, "W")
        full = np.full((count, count), fill, dtype=dtype)
        full[np.ix_(present, present)] = values
        return full

    def optional(values: Array | None) -> Array | None:
        return None if values is None else matrix(values)

    def column(values: Array) -> Array:
        full = np.full(count, None, dtype=object) if values.dtype.kind in "UO" else np.full(count, np.nan)
        full[present] = values
        return full

    def extra(given: Extra) -> Extra:
        if given.names is not None:
            return given
        return replace(given, values=matrix(given.values), se=optional(given.se), p=optional(given.p))

    return replace(
        result,
        estimate=matrix(result.estimate),
        status=matrix(result.status, reason),
        se=optional(result.se),
        ci_lower=optional(result.ci_lower),
        ci_upper=optional(result.ci_upper),
        p=optional(result.p),
        effective_dof=optional(result.effective_dof),
        nodes={key: column(values) for key, values in result.nodes.items()},
        extras={key: extra(given) for key, given in result.extras.items()},
    )


def plain_status(estimate: Array, bounded: bool = True) -> Array:
    """The status that the values themselves show."""
    status = np.full(estimate.shape, "ok", dtype=STATUS_DTYPE)
    status[~np.isfinite(estimate)] = "undefined"
    if bounded:
        status[np.abs(estimate) > 1 + 1e-9] = "out_of_range"
    return status


def with_unit_diagonal(matrix: Array) -> Array:
    """A symmetric copy with ones on the diagonal, except for regions that are NaN there."""
    result = (matrix + matrix.T) / 2
    np.fill_diagonal(result, np.where(np.isnan(np.diag(matrix)), np.nan, 1.0))
    return result
