"""Who is in a group analysis, and what is asked of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TypeVar

from bids_fc.cohorts.options import GroupOptions
from bids_fc.estimators.entry import Estimator
from bids_fc.group.settings import Inference
from bids_fc.networks.settings import EdgeRule
from bids_fc.outputs.group_tables import RunEntry
from bids_fc.outputs.records import EstimateRecord
from bids_fc.outputs.results import ResultRecord
from bids_fc.outputs.sets import OutputSet
from bids_fc.types import Json


@dataclass(frozen=True)
class Needs:
    """The ``columns`` of the user's tables that an analysis reads, and those that it ``compares`` runs by.

    Runs that differ in an entity among the second are one cohort.
    """

    columns: tuple[str, ...] = ()
    compares: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False, kw_only=True)
class Question:
    """What the user asked of one analysis on one cohort, once it has been checked. A subclass can hold a design.

    Attributes
    ----------
    title : str
        What messages call its result, such as "the model age".
    label : str, optional
        Results with different labels lie side by side, and one replaces the earlier one that had its label.
    has_own_runs : bool
        Whether its result stays when a later command chooses other runs.
    analysed : tuple of str
        The subjects that it rests on, if those may be fewer than the cohort's.
    summary : tuple of str
        Lines for the console.
    to_keep_both : str
        Advice for when it replaces another question's result.
    """

    title: str
    label: str | None = None
    has_own_runs: bool = False
    analysed: tuple[str, ...] = ()
    summary: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    to_keep_both: str = ""


Asked = TypeVar("Asked", bound=Question)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class CohortPlan:
    """One estimator on the runs that are analysed together.

    Attributes
    ----------
    outputs : OutputSet
        Where its files go.
    records, runs : tuples
        The runs that are included.
    varying : frozenset of str
        The fields of their sidecars in which they differ.
    networks : dict
        The user's own networks, as the names of their regions.
    sites : tuple of str
        Under --harmonize, each run's site.
    questions, results : mappings by the name of the analysis
        What was asked, and the record of each result that is to be written.
    """

    outputs: OutputSet
    records: tuple[EstimateRecord, ...]
    runs: tuple[RunEntry, ...]
    excluded: tuple[RunEntry, ...]
    varying: frozenset[str]
    networks: dict[str, tuple[str, ...]]
    options: GroupOptions
    warnings: tuple[str, ...]
    sites: tuple[str, ...] = ()
    questions: Mapping[str, Question] = field(default_factory=dict)
    results: Mapping[str, ResultRecord] = field(default_factory=dict)

    def question(self, kind: type[Asked]) -> Asked | None:
        return next((question for question in self.questions.values() if isinstance(question, kind)), None)

    @property
    def entry(self) -> Estimator:
        return self.records[0].entry

    @property
    def seed(self) -> str | None:
        """The name of the seed, for a cohort of maps."""
        return self.records[0].settings["seed"] if self.outputs.seed else None

    @property
    def inference(self) -> Inference:
        return self.options.inference

    @property
    def rule(self) -> EdgeRule:
        return self.options.rule

    @property
    def unit(self) -> str:
        """What one of its ``runs`` is. Where conditions are compared, a run has an entry for each."""
        conditions = {run.outputs.entities.get("cond") for run in self.runs}
        return "per-condition estimate" if len(conditions) > 1 else "run"

    @cached_property
    def subjects(self) -> dict[str, list[int]]:
        """Each subject's positions among the runs."""
        rows: dict[str, list[int]] = {}
        for row, run in enumerate(self.runs):
            rows.setdefault(run.outputs.subject, []).append(row)
        return rows

    @property
    def visits(self) -> list[list[list[int]]]:
        """For each subject, the positions of each session's runs."""
        subjects: dict[str, dict[str | None, list[int]]] = {}
        for row, run in enumerate(self.runs):
            subjects.setdefault(run.outputs.subject, {}).setdefault(run.outputs.entities.get("ses"), []).append(row)
        return [list(sessions.values()) for sessions in subjects.values()]

    @property
    def metadata(self) -> Json:
        """What every sidecar of the cohort says of its inputs."""
        inputs = {"Settings": self.records[0].settings, "Subjects": list(self.subjects), "Runs": len(self.runs)}
        return inputs | ({"Harmonized": self.options.cohort.harmonize} if self.sites else {})
