"""Cross-validated prediction of the user's columns, from the edges and from tangent space."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bids_fc.analyses.entry import SPACE_WORDS, Analysed, Analysis, Cohort
from bids_fc.analyses.prediction_page import (
    PATTERN_STATS,
    PredictionRecord,
    prediction_blocks,
    prediction_citations,
    prediction_findings,
    prediction_methods,
    prediction_statistics,
)
from bids_fc.group.prediction import MAX_DRAWS, Features, Prediction, Target, edge_features, predict, tangent_features
from bids_fc.group.summaries import average_rows
from bids_fc.group.tangent import usable_regions
from bids_fc.inputs.bids.names import unique_labels
from bids_fc.outputs.formats import Columns, columns_bytes, table_bytes
from bids_fc.outputs.group_plan import CohortPlan, PredictionPlan
from bids_fc.outputs.group_tables import edge_files
from bids_fc.outputs.sidecars import to_json
from bids_fc.outputs.writing import Files, sidecar_bytes


@dataclass(frozen=True, eq=False)
class Predicted:
    """One target in one space."""

    name: str
    space: str
    plan: PredictionPlan
    prediction: Prediction

    @property
    def target(self) -> Target:
        return self.plan.validation.targets[self.name]


def _spaces(cohort: Cohort, plan: PredictionPlan) -> Iterator[tuple[str, Features]]:
    yield "edges", edge_features(average_rows(cohort.compared, plan.observations))
    if not cohort.plan.entry.scale.signed:
        return
    correlations = average_rows(cohort.estimates, plan.observations)
    if all(usable_regions(correlations[train]).sum() > 1 for _, train in plan.validation.splits()):
        yield "tangent", tangent_features(correlations)


def _compute(cohort: Cohort) -> tuple[Predicted, ...] | None:
    inference = cohort.plan.inference
    found = [
        Predicted(name, space, plan, prediction)
        for plan in cohort.plan.predictions
        for space, features in _spaces(cohort, plan)
        for name, prediction in predict(plan.validation, features, inference.draws, inference.seed).items()
    ]
    return tuple(sorted(found, key=lambda own: cohort.plan.spec.predict.index(own.name))) or None


def _subjects(cohort: CohortPlan, plan: PredictionPlan) -> list[str]:
    return [cohort.runs[rows[0]].outputs.subject for rows in plan.observations]


def _score_row(cohort: CohortPlan, found: Predicted) -> dict[str, object]:
    prediction = found.prediction
    return {
        "target": found.name,
        "space": found.space,
        "n": len(set(_subjects(cohort, found.plan))),
        "metric": found.target.metric,
        "score": prediction.score,
        "ci_lower": prediction.lower,
        "ci_upper": prediction.upper,
        "p": prediction.p,
        "baseline": prediction.baseline,
    }


def _prediction_rows(cohort: CohortPlan, found: Predicted) -> Columns:
    plan, count = found.plan, len(found.plan.observations)
    sessions = [cohort.runs[rows[0]].outputs.entities.get("ses", "") for rows in plan.observations]
    folds = plan.validation.folds[0]
    return {
        "participant_id": [f"sub-{subject}" for subject in _subjects(cohort, plan)],
        "target": [found.name] * count,
        "space": [found.space] * count,
        "fold": [plan.fold_names[fold] for fold in folds] if plan.fold_names else folds + 1,
        "observed": found.target.values,
        "predicted": found.prediction.predicted,
        "adjusted": found.prediction.adjusted if cohort.spec.adjust else np.full(count, np.nan),
        "session": sessions if plan.by_session else [""] * count,
    }


def _record(plan: CohortPlan) -> PredictionRecord:
    owners = {name: own for name in plan.spec.predict for own in plan.predictions if name in own.validation.targets}
    return PredictionRecord(
        targets=dict(zip(unique_labels(owners), owners)),
        classes={name: list(own.validation.targets[name].classes) for name, own in owners.items()},
        folds={name: int(own.validation.folds.max()) + 1 for name, own in owners.items()},
        repeats={name: len(own.validation.folds) for name, own in owners.items()},
        caveats={name: own.caveats[name] for name, own in owners.items()},
        motion={name: own.motion_column for name, own in owners.items()},
        adjust=tuple(plan.spec.adjusted_columns),
        hold_out=plan.spec.hold_out,
        cluster=plan.spec.cluster,
        permutations=min(plan.inference.draws, MAX_DRAWS),
        seed=plan.inference.seed,
        alpha=plan.rule.alpha,
    )


def _files(analysed: Analysed, everything: tuple[Predicted, ...]) -> Files:
    plan, record = analysed.plan, _record(analysed.plan)
    labels = {name: label for label, name in record.targets.items()}
    files: Files = {}
    for found in everything:
        description = (
            f"Each edge's correlation with the held-out predictions of {found.name}, {SPACE_WORDS[found.space]}"
        )
        stats = {PATTERN_STATS[found.space]: (found.prediction.pattern, description)}
        files |= edge_files(plan.outputs.adding(target=labels[found.name]), analysed.nodes.names, stats, plan.metadata)
    return files | {
        plan.outputs.path("predictions.tsv"): columns_bytes(*(_prediction_rows(plan, own) for own in everything)),
        plan.outputs.path("prediction.tsv"): table_bytes([_score_row(plan, own) for own in everything]),
        plan.outputs.path("prediction.json"): sidecar_bytes(to_json(record)),
    }


ANALYSIS = Analysis(
    name="prediction",
    rank=27,
    compute=_compute,
    copies_cohort=True,
    files=_files,
    findings=prediction_findings,
    answers_question=True,
    figures=prediction_blocks,
    statistics=prediction_statistics,
    methods=prediction_methods,
    citations=prediction_citations,
)
