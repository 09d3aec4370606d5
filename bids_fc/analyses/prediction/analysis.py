"""Cross-validated prediction of the user's columns, from the edges and from tangent space."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import compress

import numpy as np

from bids_fc.analyses.entry import Analysed, Analysis
from bids_fc.analyses.prediction.checks import (
    PredictionPlan,
    Predictions,
    check_predictions,
    prediction_needs,
    request_of,
)
from bids_fc.analyses.prediction.options import PredictionOptions
from bids_fc.analyses.prediction.page import (
    PATTERN_STATS,
    PredictionRecord,
    prediction_blocks,
    prediction_citations,
    prediction_findings,
    prediction_methods,
    prediction_statistics,
)
from bids_fc.cohorts.plan import CohortPlan
from bids_fc.cohorts.sites import Harmonization
from bids_fc.cohorts.spaces import SPACE_WORDS
from bids_fc.cohorts.values import Cohort
from bids_fc.core.arrays import Array
from bids_fc.group.combat import harmonize
from bids_fc.group.prediction import (
    MAX_DRAWS,
    ByFold,
    Features,
    Prediction,
    Target,
    edge_features,
    fold_scores,
    p_over_spaces,
    predict,
    tangent_features,
)
from bids_fc.group.summaries import average_rows
from bids_fc.group.tangent import usable_regions
from bids_fc.inputs.bids.names import unique_labels
from bids_fc.outputs.formats import Columns, columns_bytes, table_bytes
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


def _by_fold(cohort: Cohort, plan: PredictionPlan, stat: str, to_working: bool = False) -> ByFold:
    """The observations' edges, where any harmonisation has learnt from the training rows alone."""
    harmonization, scale = cohort.plan.question(Harmonization), cohort.plan.entry.scale
    if harmonization is None:
        in_every_fold = average_rows(cohort.working if to_working else cohort.values(stat), plan.observations)
        return lambda train: in_every_fold
    # The cohort's own harmonisation has learnt from everyone, and may have kept the target.
    stored = average_rows(cohort.stored(stat).working, plan.observations)
    sites = np.unique(harmonization.sites[[rows[0] for rows in plan.observations]], return_inverse=True)[1]

    def learn(train: Array) -> Array:
        working = harmonize(stored, sites, plan.validation.nuisance, train).values
        return working if to_working or stat != "estimate" else scale.from_working(working)

    return learn


def _spaces(cohort: Cohort, plan: PredictionPlan) -> Iterator[tuple[str, Features]]:
    yield "edges", edge_features(_by_fold(cohort, plan, cohort.quantity, to_working=cohort.quantity == "estimate"))
    if not cohort.plan.entry.scale.has_unit_diagonal:
        return
    observed = average_rows(cohort.estimates, plan.observations)
    has_regions = all(usable_regions(observed[train]).sum() > 1 for _, train in plan.validation.splits())
    del observed  # It may be a copy of the whole cohort.
    if has_regions:
        yield "tangent", tangent_features(_by_fold(cohort, plan, "estimate"))


def _compute(cohort: Cohort) -> tuple[Predicted, ...] | None:
    asked, inference = cohort.plan.question(Predictions), cohort.plan.inference
    if asked is None:
        return None
    found = [
        Predicted(name, space, plan, prediction)
        for plan in asked.plans
        for space, features in _spaces(cohort, plan)
        for name, prediction in predict(plan.validation, features, inference.draws, inference.seed).items()
    ]
    targets = cohort.plan.options.of(PredictionOptions).predict
    return tuple(sorted(found, key=lambda predicted: targets.index(predicted.name)))


def _warnings(cohort: Cohort, found: tuple[Predicted, ...] | None) -> Iterable[str]:
    return cohort.lacking_warnings("tangent space") if found and cohort.plan.entry.scale.has_unit_diagonal else ()


def _subjects(cohort: CohortPlan, plan: PredictionPlan) -> list[str]:
    return [cohort.runs[rows[0]].outputs.subject for rows in plan.observations]


def _score_row(cohort: CohortPlan, found: Predicted, p_fwe: float) -> dict[str, object]:
    prediction, target, rates = found.prediction, found.target, found.prediction.classification
    return {
        "target": found.name,
        "space": found.space,
        "n": len(set(compress(_subjects(cohort, found.plan), found.plan.validation.scored(target)))),
        "metric": target.metric,
        "score": prediction.score,
        "ci_lower": prediction.lower,
        "ci_upper": prediction.upper,
        "p": prediction.p,
        "baseline": prediction.baseline,
        "pfwe": p_fwe,
        "mae": prediction.error,
        "mae_of_mean": prediction.error_of_mean,
        "balanced_accuracy": rates and rates.balanced_accuracy,
        "sensitivity": rates and rates.sensitivity,
        "specificity": rates and rates.specificity,
        "positive_class": rates and target.classes[target.positive],
    }


def _scores_bytes(cohort: CohortPlan, everything: tuple[Predicted, ...]) -> bytes:
    rows = []
    for name in dict.fromkeys(found.name for found in everything):
        spaces = [found for found in everything if found.name == name]
        corrected = p_over_spaces([found.prediction for found in spaces])
        rows += [_score_row(cohort, found, p_fwe) for found, p_fwe in zip(spaces, corrected)]
    return table_bytes(rows)


def _curve_rows(everything: tuple[Predicted, ...]) -> Iterator[Columns]:
    for found in everything:
        if rates := found.prediction.classification:
            count = len(rates.false_positive_rate)
            curve = {"false_positive_rate": rates.false_positive_rate, "true_positive_rate": rates.true_positive_rate}
            yield {"target": [found.name] * count, "space": [found.space] * count, **curve}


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
        "adjusted": found.prediction.adjusted
        if request_of(cohort.options).adjusted_columns
        else np.full(count, np.nan),
        "session": sessions if plan.by_session else [""] * count,
    }


def _level_rows(cohort: CohortPlan, found: Predicted) -> Columns:
    levels, folds = found.plan.fold_names, found.plan.validation.folds[0]
    subjects = np.array(_subjects(cohort, found.plan))
    return {
        "target": [found.name] * len(levels),
        "space": [found.space] * len(levels),
        "level": levels,
        "n": [len(set(subjects[folds == fold])) for fold in range(len(levels))],
        "metric": [found.target.metric] * len(levels),
        "score": fold_scores(found.target, found.prediction, folds),
    }


def _has_new_sites(cohort: CohortPlan, plan: PredictionPlan) -> bool:
    """Whether some fold holds out all of a harmonised site."""
    sites = np.array([cohort.sites[rows[0]] for rows in plan.observations if cohort.sites])
    return bool(len(sites)) and any(set(sites[~train]) - set(sites[train]) for _, train in plan.validation.splits())


def _record(plan: CohortPlan, everything: tuple[Predicted, ...]) -> PredictionRecord:
    options, owners = request_of(plan.options), {found.name: found.plan for found in everything}
    return PredictionRecord(
        targets=dict(zip(unique_labels(owners), owners)),
        classes={name: list(owner.validation.targets[name].classes) for name, owner in owners.items()},
        folds={name: int(owner.validation.folds.max()) + 1 for name, owner in owners.items()},
        repeats={name: len(owner.validation.folds) for name, owner in owners.items()},
        confounding={name: owner.confounding[name].sentences for name, owner in owners.items()},
        units={name: owner.units[name] for name, owner in owners.items()},
        motion={name: owner.motion_column for name, owner in owners.items()},
        adjust=tuple(options.adjusted_columns),
        hold_out=options.hold_out,
        cluster=options.cluster,
        harmonized=options.harmonize,
        new_sites=any(_has_new_sites(plan, owner) for owner in owners.values()),
        permutations=min(plan.inference.draws, MAX_DRAWS),
        seed=plan.inference.seed,
        alpha=plan.rule.alpha,
    )


def _files(analysed: Analysed, everything: tuple[Predicted, ...]) -> Files:
    plan, record = analysed.plan, _record(analysed.plan, everything)
    labels = {name: label for label, name in record.targets.items()}
    files: Files = {}
    for found in everything:
        description = (
            f"Each edge's correlation with the held-out predictions of {found.name}, {SPACE_WORDS[found.space]}"
        )
        stats = {PATTERN_STATS[found.space]: (found.prediction.pattern, description)}
        files |= analysed.edge_files(stats, plan.outputs.adding(target=labels[found.name]))
    if curves := list(_curve_rows(everything)):
        files[plan.outputs.path("roc.tsv")] = columns_bytes(*curves)
    if record.hold_out:
        by_level = [_level_rows(plan, found) for found in everything]
        files[plan.outputs.path("predictionlevels.tsv")] = columns_bytes(*by_level)
    return files | {
        plan.outputs.path("predictions.tsv"): columns_bytes(*(_prediction_rows(plan, found) for found in everything)),
        plan.outputs.path("prediction.tsv"): _scores_bytes(plan, everything),
        plan.outputs.path("prediction.json"): sidecar_bytes(to_json(record)),
    }


ANALYSIS = Analysis(
    name="prediction",
    rank=27,
    needs=prediction_needs,
    check=check_predictions,
    compute=_compute,
    warnings=_warnings,
    copies_cohort=True,
    files=_files,
    findings=prediction_findings,
    main_tables={
        "prediction.tsv": "How well each target was predicted",
        "predictionlevels.tsv": "The score in each held-out level",
    },
    answers_question=True,
    figures=prediction_blocks,
    statistics=prediction_statistics,
    methods=prediction_methods,
    citations=prediction_citations,
)
