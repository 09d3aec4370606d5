"""What the group level finds for one estimator on one cohort."""

from dataclasses import dataclass
from typing import Literal

from bids_fc.arrays import Array
from bids_fc.group.activation import GroupActivation
from bids_fc.group.agreement import Estimates
from bids_fc.group.comparisons import Comparison
from bids_fc.group.reliability import Reliability
from bids_fc.group.summaries import Mean
from bids_fc.group.terms import TermTest
from bids_fc.inputs.run_data import Nodes
from bids_fc.networks.network import Network
from bids_fc.quality.motion import MotionEffect

Level = Literal["edges", "networks", "measures"]


@dataclass(frozen=True, eq=False)
class Outcome:
    """Values that a model can be fitted to.

    Attributes
    ----------
    level : str
        Whether its columns are edges, pairs of networks, or measures of the whole matrix.
    quantity : str
        "estimate", or the ``stat`` of the further matrix that it comes from.
    labels : dict of arrays of shape (columns,)
        What each column is.
    values : array of shape (runs, columns)
        On the working scale of ``scale``.
    """

    level: Level
    quantity: str
    labels: dict[str, Array]
    values: Array
    scale: str


@dataclass(frozen=True, eq=False)
class OutcomeResult:
    """An outcome's mean over subjects, and the test of each term. ``by_run`` is None for edges."""

    level: Level
    quantity: str
    labels: dict[str, Array]
    scale: str
    summary: Mean
    tests: tuple[TermTest, ...]
    by_run: Array | None


@dataclass(frozen=True, eq=False)
class ExtraSummary:
    """The mean over subjects of a further matrix, whose axes are ``names``."""

    stat: str
    description: str
    names: tuple[str, ...]
    summary: Mean


@dataclass(frozen=True, eq=False, kw_only=True)
class CohortResults:
    """Every analysis of one cohort. What was not asked for, or cannot be had, is None.

    Attributes
    ----------
    summary, pooled : Mean
        On the working scale, plainly and by random effects.
    compared : str
        The ``stat`` on which groups are compared and models fitted.
    outcomes : tuple of OutcomeResult
        The first is that of the edges.
    repeated : tuple of str
        The subjects behind ``reliability``.
    distances : array of shape (runs,)
        Each run's Wasserstein distance to the reference.
    split_half : float
        The mean concordance between the halves of a run.
    """

    nodes: Nodes
    estimates: Estimates
    summary: Mean
    pooled: Mean | None
    network: Network
    extras: tuple[ExtraSummary, ...]
    activation: GroupActivation | None
    compared: str
    comparison: Comparison | None
    outcomes: tuple[OutcomeResult, ...]
    motion: MotionEffect | None
    reliability: Reliability | None
    repeated: tuple[str, ...]
    distances: Array
    split_half: float
    warnings: tuple[str, ...]
