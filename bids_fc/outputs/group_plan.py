"""Who is in a group analysis, and what is asked of it: all that its files are named and described by."""

from dataclasses import dataclass
from pathlib import Path

from bids_fc.core.arrays import Array
from bids_fc.estimators.entry import Estimator
from bids_fc.group.design import Design
from bids_fc.group.hypotheses import Hypothesis
from bids_fc.group.prediction import CrossValidation
from bids_fc.group.settings import Inference, ModelSpec
from bids_fc.networks.settings import EdgeRule
from bids_fc.outputs.records import EstimateRecord
from bids_fc.outputs.sets import OutputSet
from bids_fc.quality.measures import Quality
from bids_fc.quality.settings import Limits
from bids_fc.types import Json


@dataclass(frozen=True, eq=False)
class RunEntry:
    """One run. ``excluded`` says why it is left out, or is empty. ``outside`` is for a run of another subgroup."""

    outputs: OutputSet
    quality: Quality
    volumes: float
    excluded: str
    outside: bool = False


@dataclass(frozen=True, eq=False)
class Groups:
    """The ``column`` that groups are compared by, and for each group a mask over the cohort's subjects."""

    column: str
    masks: dict[str, Array]


@dataclass(frozen=True, eq=False, kw_only=True)
class ModelPlan:
    """A model.

    Attributes
    ----------
    label : str or None
        The user's label for its files.
    observations : tuple of tuples of int
        For each row of the design, the runs that are averaged.
    terms : dict
        The terms and contrasts to test, by their label in file names.
    coding : tuple of str
        How each column was taken, and what each test rests on.
    cluster : str
        The column that the clusters come from.
    left_out : tuple of str
        The observations that lack a value.
    caveats : dict
        For the name of each term, what else its findings may stem from.
    goes_with_length : bool
        Whether any of those terms goes with the length of the runs.
    """

    label: str | None
    formula: str
    design: Design
    observations: tuple[tuple[int, ...], ...]
    terms: dict[str, Hypothesis]
    coding: tuple[str, ...]
    cluster: str
    left_out: tuple[str, ...]
    caveats: dict[str, str]
    goes_with_length: bool
    warnings: tuple[str, ...]


@dataclass(frozen=True, eq=False, kw_only=True)
class PredictionPlan:
    """The targets that the same observations have.

    Attributes
    ----------
    observations : tuple of tuples of int
        For each row of the ``validation``, the runs that are averaged.
    by_session : bool
        Whether a subject's sessions are observations of their own, since the targets differ between them.
    fold_names : tuple of str
        The levels that are held out, or none for random folds.
    motion_column : str
        Where the baseline's head motion comes from, if it is known.
    caveats : dict
        For each target, what else its prediction may stem from.
    """

    validation: CrossValidation
    observations: tuple[tuple[int, ...], ...]
    by_session: bool
    fold_names: tuple[str, ...]
    motion_column: str
    caveats: dict[str, str]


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
    chosen_regions : tuple of str
        The regions whose edges the model tests, or none for all.
    spec, limits, rule, inference
        The user's options.
    """

    outputs: OutputSet
    records: tuple[EstimateRecord, ...]
    runs: tuple[RunEntry, ...]
    excluded: tuple[RunEntry, ...]
    varying: frozenset[str]
    groups: Groups | None
    model: ModelPlan | None
    predictions: tuple[PredictionPlan, ...]
    networks: dict[str, tuple[str, ...]]
    network_table: Path | None
    chosen_regions: tuple[str, ...]
    spec: ModelSpec
    limits: Limits
    rule: EdgeRule
    inference: Inference
    warnings: tuple[str, ...]

    @property
    def entry(self) -> Estimator:
        return self.records[0].entry

    @property
    def subjects(self) -> dict[str, list[int]]:
        """Each subject's positions among the runs."""
        return rows_by_subject(self.runs)

    @property
    def matches_noise(self) -> bool:
        """Whether the model's graph measures come from matrices that were made equally noisy."""
        can_be_matched = self.entry.has_se and self.entry.scale.bound == 1
        return bool(self.spec.densities and self.model and self.model.goes_with_length and can_be_matched)

    @property
    def visits(self) -> list[list[list[int]]]:
        """For each subject, the positions of each session's runs."""
        sessions: dict[str, dict[str | None, list[int]]] = {}
        for row, run in enumerate(self.runs):
            sessions.setdefault(run.outputs.subject, {}).setdefault(run.outputs.entities.get("ses"), []).append(row)
        return [list(own.values()) for own in sessions.values()]

    @property
    def metadata(self) -> Json:
        """What every sidecar of the cohort says of its inputs."""
        return {"Settings": self.records[0].settings, "Subjects": list(self.subjects), "Runs": len(self.runs)}


def rows_by_subject(runs: tuple[RunEntry, ...]) -> dict[str, list[int]]:
    rows: dict[str, list[int]] = {}
    for row, run in enumerate(runs):
        rows.setdefault(run.outputs.subject, []).append(row)
    return rows
