"""What the app must know of a group analysis, and what an analysis gets to work on."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from bids_fc.citations import Citation
from bids_fc.cohorts.options import GroupOptions
from bids_fc.cohorts.plan import CohortPlan, Needs, Question
from bids_fc.cohorts.values import Cohort, edge_axis
from bids_fc.core.arrays import Array
from bids_fc.core.edges import Nodes
from bids_fc.inputs.bids.participants import Participants
from bids_fc.outputs.axes import Stats
from bids_fc.outputs.sets import OutputSet
from bids_fc.outputs.writing import Files
from bids_fc.reports.page import Block, Statistic
from bids_fc.reports.saved import SavedAnalysis, SavedCohort

Result = TypeVar("Result")
# Cells of the table of estimators, by column.
Row = Mapping[str, object]
# It gives the names of all columns in the user's tables, and reads those only when it is called.
Header = Callable[[], Sequence[str]]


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

    def edge_files(self, stats: Stats, outputs: OutputSet | None = None, **metadata: object) -> Files:
        """A matrix of the cohort's regions for each ``stat``, named by the cohort unless ``outputs`` is given."""
        return edge_axis(self.nodes).files(outputs or self.plan.outputs, stats, self.plan.metadata | metadata)


def _nothing(*arguments: object) -> Any:
    return {}


@dataclass(frozen=True, kw_only=True)
class Analysis(Generic[Result]):
    """All that is special about one group analysis. Only ``name`` and ``compute`` are needed.

    Each result is written with a record of its files and a digest of its inputs, and goes once those have changed. An
    analysis does nothing for that but name the columns that it ``needs``.

    Attributes
    ----------
    rank : int
        Columns, blocks and sentences follow this order.
    needs : callable
        The columns of the user's tables that it reads under the given options.
    check : callable
        It runs before any long work, and refuses what cannot be done. It gives a ``Question`` if the user has asked for
        the analysis. The result of one stays through later commands that do not ask again. The plan holds the questions
        of the analyses of lower rank.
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
        matrices for the explorer, sentences of the methods paragraph, and their references. They are given only the
        estimators that have a result of this analysis, from one command and under one label.
    main_tables : mapping
        What its chief tables hold, by the endings of their names. The page lists them.
    answers_question : bool
        Whether its details come before those that only describe the data.
    copies_cohort : bool
        Whether it makes a further array of runs × edges. Those are computed before the SEs take up memory too.
    """

    name: str
    rank: int = 100
    needs: Callable[[GroupOptions, Header], Needs] = lambda options, header: Needs()
    check: Callable[[CohortPlan, Participants], Question | None] = lambda plan, table: None
    compute: Callable[[Cohort], Result | None]
    warnings: Callable[[Cohort, Result | None], Iterable[str]] = _nothing
    files: Callable[[Analysed, Result], Files] = _nothing
    columns: Callable[[Analysed, Result], Row] = _nothing
    run_columns: Callable[[Analysed, Result], Mapping[str, Array]] = _nothing
    compare: Callable[[Sequence[Analysed]], Files] = _nothing
    findings: Callable[[SavedCohort], Iterable[Block]] = _nothing
    sample: Callable[[SavedCohort], Iterable[Block]] = _nothing
    main_tables: Mapping[str, str] = field(default_factory=dict)
    answers_question: bool = False
    copies_cohort: bool = False
    figures: Callable[[SavedCohort], Iterable[Block]] = _nothing
    statistics: Callable[[SavedAnalysis], Iterable[Statistic]] = _nothing
    methods: Callable[[SavedCohort], Iterable[str]] = _nothing
    citations: Callable[[SavedCohort], Iterable[Citation]] = _nothing
