"""What a model was, as its sidecar and its methods sentences say."""

from collections.abc import Iterator
from dataclasses import dataclass

from bids_fc.citations import Citation
from bids_fc.group.design import SUBJECT_COLUMN
from bids_fc.networks.settings import CORRECTION_NAMES
from bids_fc.outputs.group_plan import CohortPlan, ModelPlan
from bids_fc.outputs.sets import OutputSet, set_of
from bids_fc.outputs.sidecars import read_record, unwritten
from bids_fc.reports.saved import SavedAnalysis, SavedCohort
from bids_fc.types import Json
from bids_fc.words import listed

BELL = Citation(
    key="bell2002",
    authors=("Bell, Robert M.", "McCaffrey, Daniel F."),
    title="Bias reduction in standard errors for linear regression with multi-stage samples",
    venue="Survey Methodology",
    year=2002,
)
GUILLAUME = Citation(
    key="guillaume2015",
    authors=("Guillaume, Bryan", "Nichols, Thomas E."),
    title="Non-parametric inference for longitudinal and repeated-measures neuroimaging data with the wild bootstrap",
    year=2015,
)
ZALESKY = Citation(
    key="zalesky2010",
    authors=("Zalesky, Andrew", "Fornito, Alex", "Bullmore, Edward T."),
    title="Network-based statistic: identifying differences in brain networks",
    venue="NeuroImage",
    year=2010,
    doi="10.1016/j.neuroimage.2010.06.041",
)


@dataclass(frozen=True, kw_only=True)
class ModelRecord:
    """One model. ``model`` holds the names of all its terms, and ``terms`` those that were tested, by label."""

    outputs: OutputSet = unwritten()
    settings: Json
    subjects: tuple[str, ...]
    formula: str
    model: tuple[str, ...]
    coding: tuple[str, ...]
    quantity: str
    observations: int
    cluster: str
    clusters: int
    left_out: tuple[str, ...]
    permutations: int
    seed: int
    nbs_threshold: float
    correction: str
    terms: dict[str, str]
    alpha: float
    warnings: tuple[str, ...]

    @property
    def label(self) -> str | None:
        return self.outputs.entities.get("model")


def model_record(plan: CohortPlan, model: ModelPlan, quantity: str) -> ModelRecord:
    first_runs = [plan.runs[rows[0]] for rows in model.observations]
    return ModelRecord(
        outputs=plan.outputs.adding(model=model.label),
        settings=plan.records[0].settings,
        subjects=tuple(dict.fromkeys(run.outputs.subject for run in first_runs)),
        formula=model.design.formula.text,
        model=tuple(term.name for term in model.design.formula.terms),
        coding=model.design.coding,
        quantity=quantity,
        observations=len(model.observations),
        cluster=model.cluster,
        clusters=int(model.design.clusters.max()) + 1,
        left_out=model.left_out,
        permutations=plan.inference.draws,
        seed=plan.inference.seed,
        nbs_threshold=plan.inference.nbs_threshold,
        correction=plan.inference.correction,
        terms={label: term.name for label, term in model.terms.items()},
        alpha=plan.rule.alpha,
        warnings=model.warnings,
    )


def read_models(saved: SavedAnalysis) -> list[ModelRecord]:
    """Every model that was fitted to this cohort: the one without a label, and then the others."""
    paths = [path for path in saved.outputs.existing("model") if path.name.endswith("_model.json")]
    models = [read_record(ModelRecord, path, outputs=set_of(path)) for path in paths]
    return sorted(models, key=lambda model: model.label or "")


def model_methods(cohort: SavedCohort) -> Iterator[str]:
    for model in read_models(cohort.estimators[0]):
        cluster = "subject" if model.cluster == SUBJECT_COLUMN else model.cluster
        yield (
            f"Each edge was fitted by least squares with the model {model.formula}, in {model.observations} "
            f"observations of {len(model.subjects)} subjects. Tests of {listed(list(model.terms.values()))} used a "
            f"CR2 sandwich variance, clustered by {cluster}, with small-sample degrees of freedom ({BELL.short}). "
            f"They were corrected over edges at {model.alpha:g} by the {CORRECTION_NAMES[model.correction]} procedure, "
            f"and for the family-wise error by {model.permutations:,} draws of the wild bootstrap ({GUILLAUME.short}). "
            f"The same draws gave the network-based statistic ({ZALESKY.short}), for the summed excess of edges with "
            f"p < {model.nbs_threshold:g}."
        )
    for saved in cohort.estimators:
        for quantity in {model.quantity for model in read_models(saved)} - {"estimate"}:
            yield f"Because the runs differed in length, {saved.entry.name} was modelled as a {quantity}."


def model_citations(cohort: SavedCohort) -> tuple[Citation, ...]:
    return (BELL, GUILLAUME, ZALESKY) if read_models(cohort.estimators[0]) else ()
