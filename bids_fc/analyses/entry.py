"""What the app must know of a group analysis, and what an analysis gets to work on."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, TypeVar

import numpy as np

from bids_fc.citations import Citation
from bids_fc.core.arrays import Array
from bids_fc.core.edges import Nodes
from bids_fc.group.summaries import average_rows
from bids_fc.group.tangent import usable_regions
from bids_fc.networks.densities import DensityMeasures, GraphRules, measures_at_densities
from bids_fc.outputs.cohort import read_edges
from bids_fc.outputs.group_plan import CohortPlan
from bids_fc.outputs.writing import Files
from bids_fc.reports.page import Block, Statistic
from bids_fc.reports.saved import SavedAnalysis, SavedCohort

Result = TypeVar("Result")
# Cells of the table of estimators, by column.
Row = Mapping[str, object]
# The one network of an atlas that names none.
WHOLE_BRAIN = "all"
SPACE_WORDS = {"edges": "on the edges", "tangent": "in tangent space"}


@dataclass(frozen=True, eq=False, kw_only=True)
class Cohort:
    """One estimator's values in the runs that are analysed together.

    Attributes
    ----------
    plan : CohortPlan
        The runs, their records and the user's options.
    sizes : array of shape (runs, regions)
        The voxels of each region.
    estimates, working : arrays of shape (runs, edges)
        On the estimator's own scale, and on that on which they are averaged.
    quantity, compared : str, and an array of shape (runs, edges)
        The ``stat`` on which subjects are compared, and its values. It is "estimate" unless runs differ in length.
    """

    plan: CohortPlan
    nodes: Nodes
    sizes: Array
    estimates: Array
    working: Array
    quantity: str
    compared: Array

    def by_subject(self, values: Array) -> Array:
        """The mean of each subject's runs, so that nobody counts twice."""
        return average_rows(values, list(self.plan.subjects.values()))

    @cached_property
    def variances(self) -> Array | None:
        """The squared SEs on the working scale, as runs × edges, if the estimator has any."""
        if not self.plan.entry.has_se:
            return None
        variances = np.empty(self.estimates.shape, dtype=np.float32)
        for row, record in enumerate(self.plan.records):
            se = read_edges([record], "se", self.nodes.names)[0]
            variances[row] = self.plan.entry.scale.working_variance(self.estimates[row], se)
        return variances

    @cached_property
    def networks(self) -> dict[str, Array]:
        """A mask of each network's regions. They are the user's networks, or else the atlas's."""
        nodes = self.nodes
        of_user = {name: np.isin(nodes.names, members) for name, members in self.plan.networks.items()}
        of_atlas = {name: nodes.networks == name for name in nodes.networks.tolist() if name != "n/a"}
        return of_user or of_atlas or {WHOLE_BRAIN: np.ones(len(nodes), dtype=bool)}

    @cached_property
    def graph_rules(self) -> GraphRules:
        """A region's module is its first network, and those in none form one more."""
        membership = np.array([*self.networks.values(), np.ones(len(self.nodes), dtype=bool)])
        modules = membership.argmax(axis=0)
        return GraphRules(
            names=self.nodes.names,
            used=usable_regions(self.estimates),
            modules=modules if len(set(modules)) > 1 else None,
            densities=self.plan.spec.densities,
            connected=self.plan.rule.connected,
            lower_is_stronger=self.plan.entry.scale.lower_is_stronger,
        )

    @cached_property
    def graphs(self) -> DensityMeasures:
        """Each run's measures at the densities that the user asked for."""
        return measures_at_densities(self.estimates, self.graph_rules, self.plan.inference.seed)


@dataclass(frozen=True, eq=False, kw_only=True)
class Analysed:
    """A cohort once every analysis has been computed. ``results`` holds those that applied, by name."""

    plan: CohortPlan
    nodes: Nodes
    quantity: str
    results: Mapping[str, Any]
    warnings: tuple[str, ...]

    def result_of(self, analysis: "Analysis[Result]") -> Result | None:
        return self.results.get(analysis.name)


def _nothing(*arguments: object) -> Any:
    return {}


@dataclass(frozen=True, kw_only=True)
class Analysis(Generic[Result]):
    """All that is special about one group analysis. Only ``name`` and ``compute`` are needed.

    Attributes
    ----------
    rank : int
        Columns, blocks and sentences follow this order.
    compute : callable
        It gives the result for one estimator, or None where the analysis does not apply.
    warnings : callable
        It is asked even if there is no result, so that it can say why.
    files, columns : callable
        A result's files, and its cells in the table of estimators.
    run_columns : callable
        Its columns in the table of runs, with a value for each included run. The first estimator's are written.
    compare : callable
        The files that look at all estimators of a cohort together.
    findings, sample, figures, statistics, methods, citations : callable
        What it adds to the page, from the files alone: blocks under "Findings", "Who was included" and "In detail",
        matrices for the explorer, sentences of the methods paragraph, and their references.
    answers_question : bool
        Whether its details come before those that only describe the data.
    copies_cohort : bool
        Whether it makes a further array of runs × edges. Those are computed before the SEs take up memory too.
    """

    name: str
    rank: int = 100
    compute: Callable[[Cohort], Result | None]
    warnings: Callable[[Cohort, Result | None], Iterable[str]] = _nothing
    files: Callable[[Analysed, Result], Files] = _nothing
    columns: Callable[[Analysed, Result], Row] = _nothing
    run_columns: Callable[[Analysed, Result], Mapping[str, Array]] = _nothing
    compare: Callable[[Sequence[Analysed]], Files] = _nothing
    findings: Callable[[SavedCohort], Iterable[Block]] = _nothing
    sample: Callable[[SavedCohort], Iterable[Block]] = _nothing
    answers_question: bool = False
    copies_cohort: bool = False
    figures: Callable[[SavedCohort], Iterable[Block]] = _nothing
    statistics: Callable[[SavedAnalysis], Iterable[Statistic]] = _nothing
    methods: Callable[[SavedCohort], Iterable[str]] = _nothing
    citations: Callable[[SavedCohort], Iterable[Citation]] = _nothing
