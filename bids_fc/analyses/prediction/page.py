"""What a prediction was, as its sidecar records it and the page tells it."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from bids_fc.citations import COMBAT, VAROQUAUX, Citation, cite
from bids_fc.cohorts.spaces import SPACE_WORDS, corrected_p, correction_in_words
from bids_fc.core.arrays import Array, correlation_present
from bids_fc.core.scales import SIGNED
from bids_fc.outputs.formats import read_columns
from bids_fc.outputs.sidecars import read_record
from bids_fc.reports.page import Block, Listing, Picture, Statistic, shown
from bids_fc.reports.saved import SavedAnalysis, SavedCohort
from bids_fc.words import counted, listed, p_in_words, signed

if TYPE_CHECKING:
    from bids_fc.drawing.predictions import Scores

PATTERN_STATS = {"edges": "pattern", "tangent": "patterntangent"}
METRIC_NAMES = {"r": "r", "auc": "AUC"}
CHANCE = {"r": 0.0, "auc": 0.5}
HAUFE = cite("haufe2014")


@dataclass(frozen=True, kw_only=True)
class PredictionRecord:
    """``targets`` holds the columns by their label in file names, and the other mappings go by those columns.

    ``classes`` is empty for a number. Otherwise the first is written as zero, and the second as one. Earlier releases
    have a clause in ``caveats``, where later ones have sentences in ``confounding``. Under ``new_sites``, some fold
    holds out all of a site that is ``harmonized``.
    """

    targets: dict[str, str]
    classes: dict[str, list[str]]
    folds: dict[str, int]
    repeats: dict[str, int]
    caveats: dict[str, str] | None = None
    confounding: dict[str, tuple[str, ...]] | None = None
    units: dict[str, str] | None = None
    motion: dict[str, str]
    adjust: tuple[str, ...]
    hold_out: str | None
    cluster: str | None
    harmonized: str | None = None
    new_sites: bool = False
    permutations: int
    seed: int
    alpha: float


def _record(saved: SavedAnalysis) -> PredictionRecord:
    return read_record(PredictionRecord, saved.outputs.path("prediction.json"))


def _rows_of(saved: SavedAnalysis, ending: str, target: str) -> dict[str, Array]:
    table = read_columns(saved.outputs.path(ending), ("target", "space", "metric", "positive_class", "level"))
    return {name: column[table["target"] == target] for name, column in table.items()}


def _reported(scores: dict[str, Array]) -> int:
    """The row of the space that the verdict rests on: that of the smaller p, or else of the higher score."""
    return int(np.lexsort((-scores["score"], corrected_p(scores)))[0])


def _reported_space(saved: SavedAnalysis, target: str) -> str:
    scores = _rows_of(saved, "prediction.tsv", target)
    return str(scores["space"][_reported(scores)])


def _score_in_words(scores: dict[str, Array], row: int) -> str:
    score, lower, upper = (signed(scores[key][row], 2) for key in ("score", "ci_lower", "ci_upper"))
    return f"{METRIC_NAMES[scores['metric'][row]]} = {score}, 95% interval {lower} to {upper}"


def _drawn(saved: SavedAnalysis, record: PredictionRecord, target: str) -> tuple[Array, Array]:
    """The observed and the predicted values of the first repeat, in the space that is reported."""
    table = _rows_of(saved, "predictions.tsv", target)
    rows = table["space"] == _reported_space(saved, target)
    is_adjusted = bool(record.adjust) and not record.classes[target]
    return table["adjusted" if is_adjusted else "observed"][rows], table["predicted"][rows]


def _accuracy_in_words(saved: SavedAnalysis, record: PredictionRecord, target: str) -> str:
    """What the score means for one person. Earlier releases did not record that."""
    scores = _rows_of(saved, "prediction.tsv", target)
    if "mae" not in scores:
        return ""
    row = {name: cells[_reported(scores)] for name, cells in scores.items()}
    if record.classes[target]:
        (other,) = (name for name in record.classes[target] if name != row["positive_class"])
        return (
            f"The balanced accuracy is {row['balanced_accuracy']:.0%}, with a sensitivity of {row['sensitivity']:.0%} "
            f"for {row['positive_class']} and a specificity of {row['specificity']:.0%} for {other}."
        )
    unit = (record.units or {}).get(target) or f"in the unit of {target}"
    pooled = signed(float(np.nan_to_num(correlation_present(*_drawn(saved, record, target)))), 2)
    return (
        f"The mean error is {shown(row['mae'])} {unit}, against {shown(row['mae_of_mean'])} for guessing the mean. "
        f"The score compares subjects within folds, and over all folds together the predictions have r = {pooled}."
    )


def _in_words(saved: SavedAnalysis, record: PredictionRecord, target: str) -> str:
    scores = _rows_of(saved, "prediction.tsv", target)
    row, metric = _reported(scores), scores["metric"][0]
    p, space = corrected_p(scores)[row], SPACE_WORDS[scores["space"][row]]
    is_found = p <= record.alpha and scores["score"][row] > CHANCE[metric]
    adjusted = f" beyond the linear effects of {listed(record.adjust)}" if record.adjust else ""
    said = [
        f"With {saved.entry.name}, the connectome {'predicts' if is_found else 'was not shown to predict'} {target}"
        f"{adjusted} in {counted(int(scores['n'][row]), 'subject')} ({_score_in_words(scores, row)}, "
        f"{p_in_words(p, record.alpha)})."
    ]
    for other in (other for other in range(len(scores["space"])) if other != row):
        in_other = f"{signed(scores['score'][other], 2)} {SPACE_WORDS[scores['space'][other]]}"
        said.append(f"That score was reached {space}, against {in_other}, and p is corrected for trying both.")
    if is_found and scores["ci_lower"][row] <= CHANCE[metric]:
        said.append("The interval is only approximate, but it reaches down to chance.")
    said.append(_accuracy_in_words(saved, record, target))
    if np.isfinite(scores["baseline"][0]):
        columns = listed(list(dict.fromkeys(filter(None, [record.motion[target], *record.adjust]))))
        said.append(f"From {columns} alone, {METRIC_NAMES[metric]} is {signed(scores['baseline'][0], 2)}.")
    said += _harmonization_in_words(record)
    former = (record.caveats or {}).get(target)
    said += [f"Note that {former}."] if former else (record.confounding or {}).get(target, ())
    return " ".join(filter(None, said))


def _scores(rows: dict[str, Array]) -> "Scores":
    from bids_fc.drawing.predictions import Scores

    return Scores(
        names=[SPACE_WORDS[name].capitalize() for name in rows["space"]],
        values=rows["score"],
        lower=rows["ci_lower"],
        upper=rows["ci_upper"],
        metric=METRIC_NAMES[rows["metric"][0]],
        chance=CHANCE[rows["metric"][0]],
        reported=_reported(rows),
    )


def _levels_block(saved: SavedAnalysis, record: PredictionRecord, label: str) -> Block:
    from bids_fc.drawing.canvas import shortened
    from bids_fc.drawing.predictions import levels_figure

    target, space = record.targets[label], _reported_space(saved, record.targets[label])
    overall, table = _scores(_rows_of(saved, "prediction.tsv", target)), _rows_of(saved, "predictionlevels.tsv", target)
    levels, counts, scores = (table[column][table["space"] == space] for column in ("level", "n", "score"))
    names = [f"{level} (n = {count:.0f})" for level, count in zip(shortened(levels.tolist(), 18), counts)]
    caption = f"The score of {target} {SPACE_WORDS[space]} in each {record.hold_out}, when it was held out"
    return Block(
        paragraphs=[f"Each {record.hold_out} was predicted from the others. The score of a small one is uncertain."],
        pictures=[
            saved.picture("predictionlevels", levels_figure(names, scores, overall), caption, "medium", target=label)
        ],
        tables=[Listing([str(record.hold_out), "Subjects", overall.metric], list(zip(levels, counts, scores)))],
        files=[saved.outputs.path("predictionlevels.tsv")],
    )


def _harmonization_in_words(record: PredictionRecord) -> Iterator[str]:
    if record.harmonized:
        yield f"ComBat over {record.harmonized} was learnt within each training fold, and never saw the target."
    if record.new_sites:
        yield "A held-out site was harmonised from its own subjects, without their labels."


def _predictions_picture(saved: SavedAnalysis, record: PredictionRecord, label: str) -> tuple[Picture, str]:
    """The figure of what the sentence reports, and the name of the table behind it."""
    from bids_fc.drawing.predictions import predictions_figure, roc_figure

    target, space = record.targets[label], _reported_space(saved, record.targets[label])
    rows, classes = _rows_of(saved, "prediction.tsv", target), record.classes[target]
    scores = _scores(rows)
    if classes and "positive_class" in rows:
        curve, row = _rows_of(saved, "roc.tsv", target), scores.reported
        corners = [curve[name][curve["space"] == space] for name in ("false_positive_rate", "true_positive_rate")]
        point = (1 - rows["specificity"][row], rows["sensitivity"][row])
        image = roc_figure(np.column_stack(corners), point, str(rows["positive_class"][row]), scores)
        caption = f"The ROC curve of {target} {SPACE_WORDS[space]}, averaged over the held-out folds, and the scores"
        return saved.picture("predictions", image, caption, "medium", target=label), "roc.tsv"
    observed, predicted = _drawn(saved, record, target)
    unit = (record.units or {}).get(target)
    name = target + ", adjusted" * (bool(record.adjust) and not classes) + (f" ({unit})" if unit else "")
    observed = np.array(classes)[observed.astype(int)] if classes else observed
    image = predictions_figure(observed, predicted, name, scores)
    caption = f"Each subject's held-out prediction of {target} {SPACE_WORDS[space]}, and the scores"
    return saved.picture("predictions", image, caption, "medium", target=label), "predictions.tsv"


def prediction_findings(cohort: SavedCohort) -> Iterator[Block]:
    first = cohort.estimators[0]
    for label, target in _record(first).targets.items():
        picture, table = _predictions_picture(first, _record(first), label)
        yield Block(
            title=f"The prediction of {target}",
            items=[_in_words(saved, _record(saved), target) for saved in cohort.estimators],
            pictures=[picture],
            files=[first.outputs.path(table), *(saved.outputs.path("prediction.tsv") for saved in cohort.estimators)],
        )
        # Earlier releases did not score the levels.
        if _record(first).hold_out and first.outputs.path("predictionlevels.tsv").exists():
            yield _levels_block(first, _record(first), label)


def _pattern_picture(saved: SavedAnalysis, label: str, target: str) -> Picture:
    from bids_fc.drawing.canvas import colour_bar

    space = _reported_space(saved, target)
    pattern = saved.matrix(PATTERN_STATS[space], target=label)
    image = saved.matrix_drawing(pattern, colour_bar(pattern, SIGNED, f"Correlation with predicted {target} (r)"))
    caption = (
        f"Each edge's correlation with the held-out predictions of {target}, {SPACE_WORDS[space]}, without a threshold"
    )
    return saved.picture("pattern", image, caption, target=label)


def prediction_blocks(cohort: SavedCohort) -> Iterator[Block]:
    for saved in cohort.estimators:
        targets = _record(saved).targets
        stats = {label: PATTERN_STATS[_reported_space(saved, target)] for label, target in targets.items()}
        yield Block(
            title=f"{saved.entry.name}: the edges behind the predictions",
            pictures=[_pattern_picture(saved, label, target) for label, target in targets.items()],
            files=[saved.outputs.adding(target=label).path("relmat.tsv", stat) for label, stat in stats.items()],
            is_folded=True,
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
    yield from _harmonization_in_words(record)
    yield (
        f"Scores compared subjects within folds, and p came from {record.permutations:,} permutations of the whole "
        f"procedure."
    )
    if tangent:
        yield correction_in_words(read_columns(cohort.estimators[0].outputs.path("prediction.tsv")))
    yield f"The maps show each edge's correlation with the held-out predictions ({HAUFE.short})."


def prediction_citations(cohort: SavedCohort) -> list[Citation]:
    of_sites = COMBAT if _record(cohort.estimators[0]).harmonized else ()
    return [HAUFE, *[VAROQUAUX] * _has_tangent(cohort), *of_sites]
