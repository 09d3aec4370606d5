"""Cross-validated prediction of numbers and of two classes, with a permutation test.

Scores compare observations only with others of their fold. Between folds the training mean moves against the held-out
mean, which would put a score below chance (Parker, Günter and Bedo 2007, Stratification bias in low signal microarray
studies).
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bids_fc.core.arrays import Array, correlation_present, indices_by_group
from bids_fc.group.classification import Classification, assess_classes
from bids_fc.group.components import p_over_tests, permutation_p, standardised_over_draws
from bids_fc.group.ridge import centred_kernel, fold_ridge, least_squares_weights
from bids_fc.group.strata import span_of
from bids_fc.group.summaries import by_edge_chunks
from bids_fc.group.tangent import tangent_space

# Every draw is a column of each fold's ridge. These give a p of 0.0002, and more would only cost memory.
MAX_DRAWS = 4999
# It takes a mask of the training rows, and gives observations × edges for all rows.
ByFold = Callable[[Array], Array]

MAX_FOLDS = 10  # The usual choice. More folds train on more subjects, and take longer.
# Each fold learns its own tangent space. With this many subjects, four fifths of them train nearly as well.
LARGE_STUDY, FOLDS_IN_LARGE_STUDY = 500, 5
MIN_SUBJECTS_IN_FOLD = 4  # A fold's score means little with fewer.
MIN_FOR_CORRELATION = 3  # Two points always lie on a line.
# The luck of the split matters less in a large study, whose folds cost more. Repeats × observations stays near this.
REPEATED_OBSERVATIONS = 1000
MIN_REPEATS, MAX_REPEATS = 2, 10


@dataclass(frozen=True)
class Features:
    """What a ridge learns from, and whether each feature is first scaled by its SD in the training rows."""

    learn: ByFold
    standardise: bool


def edge_features(edges: ByFold) -> Features:
    return Features(learn=edges, standardise=True)


def tangent_features(correlations: ByFold) -> Features:
    """Tangent coordinates about the training rows' mean. They are not standardised, since that has scaled them."""

    def learn(train: Array) -> Array:
        of_everyone = correlations(train)
        return tangent_space(of_everyone[train]).project_present(of_everyone)

    return Features(learn, standardise=False)


@dataclass(frozen=True, eq=False)
class Target:
    """``values`` has one for each observation. For two ``classes`` they are zero and one, in that order.

    Sensitivity and the ROC curve are those of the ``positive`` one.
    """

    values: Array
    classes: tuple[str, ...] = ()
    positive: int = 1

    @property
    def metric(self) -> str:
        return "auc" if self.classes else "r"


@dataclass(frozen=True, eq=False, kw_only=True)
class CrossValidation:
    """The targets that the same observations have, and how those are split.

    Attributes
    ----------
    nuisance : array of shape (observations, columns)
        What is removed from the features and the targets. It has no intercept.
    motion : array of shape (observations,)
        NaN where it is unknown.
    clusters, strata : arrays of shape (observations,)
        Counted from zero. Targets are permuted by cluster, within strata.
    folds : array of shape (repeats, observations)
    """

    targets: Mapping[str, Target]
    nuisance: Array
    motion: Array
    clusters: Array
    strata: Array
    folds: Array

    def splits(self) -> Iterator[tuple[int, Array]]:
        """Each repeat's number with the mask of each of its training sets."""
        for repeat, folds in enumerate(self.folds):
            yield from ((repeat, folds != fold) for fold in np.unique(folds))

    def scored(self, target: Target) -> Array:
        """A mask of the observations that a score rests on. It cannot use a fold in which the target is constant."""
        is_scored = np.zeros(len(target.values), dtype=bool)
        for _, train in self.splits():
            is_scored[~train] |= np.ptp(target.values[~train]) > 0
        return is_scored


@dataclass(frozen=True, eq=False, kw_only=True)
class Prediction:
    """One target in one space. The ``score`` is the mean over repeats.

    Attributes
    ----------
    lower, upper : float
        The limits of its 95% interval.
    statistics : array of shape (1 + draws,)
        What p is about: the data's correlation and then each permutation's, in SDs of them all.
    baseline : float
        The score of motion and the nuisance columns alone, or NaN if there are none.
    predicted, adjusted : arrays of shape (observations,)
        In the first repeat: the training mean plus what the connectome adds, and the target that this aims at.
    error, error_of_mean : float
        For a number, the mean absolute error of those predictions and of the sample's mean, in the target's unit.
    classification : Classification, or None for a number
    pattern : array of shape (edges,)
        Each feature's correlation with the held-out predictions.
    """

    score: float
    lower: float
    upper: float
    p: float
    statistics: Array
    baseline: float
    predicted: Array
    adjusted: Array
    error: float
    error_of_mean: float
    classification: Classification | None
    pattern: Array


def draw_folds(clusters: Array, subjects: int, seed: int) -> Array:
    """Each observation's fold, as repeats × observations. The ``clusters`` stay whole, and no target is looked at."""
    from sklearn.model_selection import RepeatedKFold

    count = int(clusters.max()) + 1
    most_folds = MAX_FOLDS if subjects < LARGE_STUDY else FOLDS_IN_LARGE_STUDY
    folds = min(most_folds, count, subjects // MIN_SUBJECTS_IN_FOLD)
    repeats = int(np.clip(REPEATED_OBSERVATIONS // len(clusters), MIN_REPEATS, MAX_REPEATS))
    splitter = RepeatedKFold(n_splits=folds, n_repeats=repeats, random_state=seed % 2**32)
    fold_of_cluster = np.empty((repeats, count), dtype=int)
    for split, (_, held_out) in enumerate(splitter.split(np.arange(count))):
        repeat, fold = divmod(split, folds)
        fold_of_cluster[repeat, held_out] = fold
    return fold_of_cluster[:, clusters]


def block_permutations(clusters: Array, strata: Array, draws: int, seed: int) -> Array:
    """Orders of the observations, as draws × observations (Winkler et al. 2015, Multi-level block permutation).

    Clusters of one size and the same ``strata`` change places whole, and their members are shuffled.
    """
    exchangeable: dict[tuple[int, ...], list[Array]] = {}
    for members in filter(len, indices_by_group(clusters)):
        exchangeable.setdefault(tuple(sorted(strata[members])), []).append(members)

    rng = np.random.default_rng(seed)
    orders = np.empty((draws, len(clusters)), dtype=int)
    for blocks in map(np.array, exchangeable.values()):
        places = rng.permuted(np.tile(np.arange(len(blocks)), (draws, 1)), axis=1)
        orders[:, blocks] = rng.permuted(blocks[places], axis=2)
    return orders


def _standardised(predictions: Array) -> Array:
    """One fold's predictions as z scores.

    Their scale follows the penalty, and would put chance below zero if it weighted the folds.
    """
    centred = predictions - predictions.mean(axis=0)
    spread = np.linalg.norm(centred, axis=0) / max(len(centred) - 1, 1) ** 0.5
    return np.asarray(centred / np.where(spread > 1e-10 * np.abs(predictions).max(axis=0), spread, np.inf))


def _fold_products(predictions: Array, values: Array) -> Array:
    """One fold's product of its predictions and values, and what it would be if they agreed perfectly."""
    x, y = _standardised(predictions), values - values.mean(axis=0)
    return np.array([np.sum(x * y, axis=0), np.linalg.norm(x, axis=0) * np.linalg.norm(y, axis=0)])


def _pooled_correlation(summed_products: Array) -> Array:
    """The mean of the folds' correlations, weighted by the spread of their targets. Flat predictions get zero."""
    product, at_best = summed_products
    return np.asarray(product / np.where(at_best > 0, at_best, np.inf))


class _Tally:
    """What the folds have given for one target, whose permutations are the further columns of ``targets``."""

    def __init__(self, targets: Array, repeats: int) -> None:
        self.targets = targets
        self.products = np.zeros((2, repeats, targets.shape[1]))
        self.added, self.adjusted, self.training_mean = np.zeros((3, repeats, len(targets)))

    def add(self, repeat: int, train: Array, added: Array, adjusted: Array) -> None:
        self.added[repeat, ~train] = added[:, 0]
        self.adjusted[repeat, ~train] = adjusted[:, 0]
        self.training_mean[repeat, ~train] = self.targets[train, 0].mean()
        self.products[:, repeat] += _fold_products(added, adjusted)

    @property
    def correlations(self) -> Array:
        return np.asarray(np.mean(_pooled_correlation(self.products), axis=0))


def residualized(nuisance: Array, values: Array) -> Array:
    """The residuals of ``values`` after regression on an intercept and the ``nuisance`` columns."""
    basis = span_of(np.column_stack([np.ones(len(nuisance)), nuisance]))
    return np.asarray(values - basis @ (basis.T @ values))


def _with_permutations(values: Array, nuisance: Array, orders: Array) -> Array:
    """The target, and then its permuted residuals (Freedman and Lane 1983), as columns."""
    residuals = residualized(nuisance, values)
    residuals *= np.linalg.norm(residuals) > 1e-9 * np.linalg.norm(values)
    return np.column_stack([values, residuals[orders].T])


def _auc(classes: Array, predicted: Array, folds: Array) -> float:
    """The share of the pairs of one fold and two classes that are put in the right order."""
    from sklearn.metrics import roc_auc_score

    members = [folds == fold for fold in np.unique(folds)]
    pairs = {fold: classes[rows].sum() * (1 - classes[rows]).sum() for fold, rows in enumerate(members)}
    pairs = {fold: count for fold, count in pairs.items() if count}
    scores = [roc_auc_score(classes[members[fold]], predicted[members[fold]]) for fold in pairs]
    return float(np.average(scores, weights=list(pairs.values()))) if pairs else np.nan


def _correlation(values: Array, predicted: Array, folds: Array) -> float:
    products = [_fold_products(predicted[folds == fold], values[folds == fold]) for fold in np.unique(folds)]
    return float(_pooled_correlation(np.sum(products, axis=0)))


def _mean_score(target: Target, predicted: Array, folds: Array) -> float:
    score = _auc if target.classes else _correlation
    return float(np.mean([score(target.values, *repeat) for repeat in zip(predicted, folds)]))


def fold_scores(target: Target, prediction: Prediction, folds: Array) -> Array:
    """Each fold's own score in the first repeat. It is NaN where the target does not vary, or too few have it."""
    values, score = (target.values, _auc) if target.classes else (prediction.adjusted, _correlation)
    scores = np.full(folds.max() + 1, np.nan)
    for fold, rows in enumerate(indices_by_group(folds)):
        if np.ptp(target.values[rows]) > 0 and (target.classes or len(rows) >= MIN_FOR_CORRELATION):
            scores[fold] = score(values[rows], prediction.predicted[rows], folds[rows])
    return scores


def _baseline(target: Target, validation: CrossValidation) -> float:
    columns = np.column_stack([validation.nuisance, validation.motion])
    if not np.isfinite(columns).any():
        return np.nan
    predicted = np.zeros(validation.folds.shape)
    for repeat, train in validation.splits():
        predicted[repeat, ~train] = least_squares_weights(columns, train) @ target.values[train]
    # Rounding must not decide between predictions that are equal.
    return _mean_score(target, np.round(predicted / target.values.std(), 10), validation.folds)


def _interval(target: Target, score: float, null: Array, clusters: int) -> Array:
    """The score's 95% interval on Fisher's z, with the SD of the permuted scores.

    Folds overlap, so the textbook's SD is only a floor.
    """
    permuted_sd = np.arctanh(null.clip(-0.999, 0.999)).std()
    textbook_sd = max(clusters - 3, 1) ** -0.5
    half_width = 1.96 * max(permuted_sd, textbook_sd) * np.array([-1, 1])
    if not target.classes:
        return np.asarray(np.tanh(np.arctanh(np.clip(score, -0.999, 0.999)) + half_width))
    # Between two normal classes, AUC = Φ(d / √2), and sinh z = d times the SD of the labels.
    scale = np.sqrt(2) * target.values.std()
    z = np.arcsinh(scale * special.ndtri(np.clip(score, 0.001, 0.999)))
    return np.asarray(special.ndtr(np.sinh(z + half_width) / scale))


def _pattern(features: Array, predicted: Array, nuisance: Array) -> Array:
    """Equation 6 of Haufe et al. (2014), for standardised features that are freed of the nuisance columns."""

    def of_chunk(chunk: Array) -> Array:
        present = np.isfinite(chunk)
        means = np.nansum(chunk, axis=0, dtype=float) / np.maximum(present.sum(axis=0), 1)
        residuals = residualized(nuisance, np.where(present, chunk - means, 0))
        return correlation_present(np.where(present, residuals, np.nan), predicted[:, None])

    return by_edge_chunks(of_chunk, features)


def _classification(target: Target, added: Array, folds: Array) -> Classification:
    towards_positive = 1 if target.positive else -1
    return assess_classes(target.values == target.positive, towards_positive * added, folds)


def _prediction(target: Target, tally: _Tally, validation: CrossValidation, features: Array) -> Prediction:
    r, null = tally.correlations[0], tally.correlations[1:]
    score = _mean_score(target, tally.added, validation.folds) if target.classes else float(r)
    scored_clusters = np.unique(validation.clusters[validation.scored(target)])
    lower, upper = _interval(target, score, null, clusters=len(scored_clusters))
    predicted, aimed_at = tally.training_mean[0] + tally.added[0], tally.training_mean[0] + tally.adjusted[0]
    return Prediction(
        score=score,
        lower=min(lower, score),
        upper=max(upper, score),
        p=float(permutation_p(r, null)),
        statistics=np.nan_to_num(standardised_over_draws(tally.correlations)),
        baseline=_baseline(target, validation),
        predicted=predicted,
        adjusted=aimed_at,
        error=np.nan if target.classes else float(np.mean(np.abs(aimed_at - predicted))),
        error_of_mean=np.nan if target.classes else float(np.mean(np.abs(aimed_at - aimed_at.mean()))),
        classification=_classification(target, tally.added, validation.folds) if target.classes else None,
        pattern=_pattern(features, tally.added.mean(axis=0), validation.nuisance),
    )


def p_over_spaces(predictions: Sequence[Prediction]) -> Array:
    """The p of each of one target's ``predictions``, corrected over them all. They must share their permutations."""
    statistics = np.column_stack([prediction.statistics for prediction in predictions])
    return p_over_tests(statistics[0], statistics[1:])


def predict(validation: CrossValidation, features: Features, draws: int, seed: int) -> dict[str, Prediction]:
    """Each target's prediction. Every permutation goes through the same folds, and chooses its own penalties."""
    orders = block_permutations(validation.clusters, validation.strata, min(draws, MAX_DRAWS), seed)
    tallies = {
        name: _Tally(_with_permutations(target.values, validation.nuisance, orders), len(validation.folds))
        for name, target in validation.targets.items()
    }
    for repeat, train in validation.splits():
        kernel = centred_kernel(features.learn(train), train, features.standardise)
        ridge = fold_ridge(kernel, validation.nuisance, validation.clusters, train)
        for tally in tallies.values():
            tally.add(repeat, train, ridge.predict(tally.targets), ridge.adjusted(tally.targets))

    of_everyone = features.learn(np.ones(len(validation.clusters), dtype=bool))
    return {
        name: _prediction(validation.targets[name], tally, validation, of_everyone) for name, tally in tallies.items()
    }
