"""What a prediction was, as its sidecar records it and the page tells it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bids_fc.citations import VAROQUAUX, Citation, cite
from bids_fc.cohorts.values import SPACE_WORDS
from bids_fc.core.arrays import Array
from bids_fc.core.scales import SIGNED
from bids_fc.outputs.formats import read_columns
from bids_fc.outputs.sidecars import read_record
from bids_fc.reports.page import Block, Picture, Statistic
from bids_fc.reports.saved import SavedAnalysis, SavedCohort
from bids_fc.words import listed

PATTERN_STATS = {"edges": "pattern", "tangent": "patterntangent"}
METRIC_NAMES = {"r": "r", "auc": "AUC"}
CHANCE = {"r": 0.0, "auc": 0.5}
HAUFE = cite("haufe2014")


@dataclass(frozen=True, kw_only=True)
class PredictionRecord:
    """``targets`` holds the columns by their label in file names, and the other mappings go by those columns.

    ``classes`` is empty for a number. Otherwise the first is written as zero, and the second as one.
    """

    targets: dict[str, str]
    classes: dict[str, list[str]]
    folds: dict[str, int]
    repeats: dict[str, int]
    caveats: dict[str, str]
    motion: dict[str, str]
    adjust: tuple[str, ...]
    hold_out: str | None
    cluster: str | None
    permutations: int
    seed: int
    alpha: float


def _record(saved: SavedAnalysis) -> PredictionRecord:
    return read_record(PredictionRecord, saved.outputs.path("prediction.json"))


def _rows_of(saved: SavedAnalysis, ending: str, target: str) -> dict[str, Array]:
    table = read_columns(saved.outputs.path(ending), ("target", "space", "metric"))
    return {name: column[table["target"] == target] for name, column in table.items()}


def _in_words(saved: SavedAnalysis, record: PredictionRecord, target: str) -> str:
    scores = _rows_of(saved, "prediction.tsv", target)
    metric = METRIC_NAMES[scores["metric"][0]]
    is_found = bool(np.any((scores["p"] <= record.alpha) & (scores["ci_lower"] > CHANCE[scores["metric"][0]])))
    results = [
        f"{metric} = {score:.2f} {SPACE_WORDS[space]} (95% interval {lower:.2f} to {upper:.2f}, p = {p:.2g})"
        for space, score, lower, upper, p in zip(
            *(scores[key] for key in ("space", "score", "ci_lower", "ci_upper", "p"))
        )
    ]
    adjusted = f" beyond the linear effects of {listed(record.adjust)}" if record.adjust else ""
    doubt = f"{', but' if is_found else '; note that'} {record.caveats[target]}" if record.caveats[target] else ""
    verdict = "predicts" if is_found else "was not shown to predict"
    text = f"{saved.entry.name}: the connectome {verdict} {target}{adjusted}, with {listed(results)}{doubt}."
    if np.isfinite(scores["baseline"][0]):
        columns = listed(list(dict.fromkeys(filter(None, [record.motion[target], *record.adjust]))))
        text += f" From {columns} alone, {metric} is {scores['baseline'][0]:.2f}."
    return text


def _predictions_picture(saved: SavedAnalysis, record: PredictionRecord, label: str) -> Picture:
    from bids_fc.drawing.charts import Panel, subjects_figure

    target = record.targets[label]
    table, classes = _rows_of(saved, "predictions.tsv", target), record.classes[target]
    is_adjusted = bool(record.adjust) and not classes
    observed = (
        np.array(classes)[table["observed"].astype(int)]
        if classes
        else table["adjusted" if is_adjusted else "observed"]
    )
    y_label = f"Score for {classes[1]}" if classes else f"Predicted {target}"
    panels = [
        Panel(
            SPACE_WORDS[space].capitalize(),
            observed[table["space"] == space],
            table["predicted"][table["space"] == space],
            y_label,
        )
        for space in dict.fromkeys(table["space"])
    ]
    image = subjects_figure(
        panels, target + ", adjusted" * is_adjusted, "The first repeat of the folds", share_scale=True
    )
    caption = f"Each subject's prediction of {target}, made while they were held out"
    return saved.picture("predictions", image, caption, "medium" if len(panels) > 1 else "small", target=label)


def prediction_findings(cohort: SavedCohort) -> Iterator[Block]:
    first = cohort.estimators[0]
    for label, target in _record(first).targets.items():
        yield Block(
            title=f"The prediction of {target}",
            items=[_in_words(saved, _record(saved), target) for saved in cohort.estimators],
            pictures=[_predictions_picture(first, _record(first), label)],
            files=[saved.outputs.path("prediction.tsv") for saved in cohort.estimators],
        )


def _pattern_picture(saved: SavedAnalysis, label: str, target: str, space: str) -> Picture:
    from bids_fc.drawing.canvas import colour_bar

    pattern = saved.matrix(PATTERN_STATS[space], target=label)
    image = saved.matrix_drawing(pattern, colour_bar(pattern, SIGNED, f"Correlation with predicted {target} (r)"))
    caption = (
        f"Each edge's correlation with the held-out predictions of {target}, {SPACE_WORDS[space]}, without a threshold"
    )
    return saved.picture("pattern", image, caption, target=label)


def prediction_blocks(cohort: SavedCohort) -> Iterator[Block]:
    for saved in cohort.estimators:
        record = _record(saved)
        space = read_columns(saved.outputs.path("prediction.tsv"))["space"][-1]
        yield Block(
            title=f"{saved.entry.name}: the edges behind the predictions",
            pictures=[_pattern_picture(saved, label, target, space) for label, target in record.targets.items()],
            files=[saved.outputs.path("predictions.tsv")],
        )


def prediction_statistics(saved: SavedAnalysis) -> Iterator[Statistic]:
    for label, target in _record(saved).targets.items():
        for space, stat in PATTERN_STATS.items():
            if saved.outputs.adding(target=label).has(stat):
                yield Statistic(f"Pattern of {target}, {SPACE_WORDS[space]}", saved.matrix(stat, target=label), SIGNED)


def _has_tangent(cohort: SavedCohort) -> bool:
    return any("tangent" in read_columns(saved.outputs.path("prediction.tsv"))["space"] for saved in cohort.estimators)


def prediction_methods(cohort: SavedCohort) -> Iterator[str]:
    record = _record(cohort.estimators[0])
    tangent = f" and from tangent space ({VAROQUAUX.short})" if _has_tangent(cohort) else ""
    yield f"Ridge regression predicted {listed(list(record.classes))} from the edges{tangent}."
    splits = dict.fromkeys(f"{record.repeats[name]} repeats of {folds} folds" for name, folds in record.folds.items())
    yield (
        f"Each {record.hold_out} was held out in turn."
        if record.hold_out
        else f"Cross-validation had {' or '.join(splits)}, which kept each {record.cluster or 'subject'} whole."
    )
    learnt = [*(["the reference"] if tangent else []), "the scaling", "the penalty"]
    learnt += [f"the effects of {listed(record.adjust)}, which were removed,"] if record.adjust else []
    yield f"Each training fold alone gave {listed(learnt).rstrip(',')}."
    yield (
        f"Scores compared subjects within folds, and p came from {record.permutations:,} permutations of the whole "
        f"procedure. The maps show each edge's correlation with the held-out predictions ({HAUFE.short})."
    )


def prediction_citations(cohort: SavedCohort) -> list[Citation]:
    return [HAUFE, VAROQUAUX] if _has_tangent(cohort) else [HAUFE]
