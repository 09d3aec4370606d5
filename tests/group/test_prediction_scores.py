"""Prediction's scores, 95% intervals, p and baseline, from their definitions."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from sklearn.linear_model import LinearRegression

from bids_fc.estimators.inference import fisher_interval
from bids_fc.group.prediction import CrossValidation, Target, block_permutations, edge_features, predict

COUNT, DRAWS = 36, 40
RNG = np.random.default_rng(0)
FEATURES = RNG.standard_normal((COUNT, 5))
NUMBER = FEATURES[:, 0] + RNG.standard_normal(COUNT)
TARGETS = {"number": Target(NUMBER), "class": Target(1.0 * (NUMBER > 0.4), ("no", "yes"))}
FOLDS = RNG.permutation(np.arange(COUNT) % 4)


def validation(clusters, **changes):
    plain = CrossValidation(
        targets=TARGETS,
        nuisance=np.empty((COUNT, 0)),
        motion=np.full(COUNT, np.nan),
        clusters=clusters,
        strata=np.zeros(COUNT, int),
        folds=FOLDS[clusters][None],
    )
    return replace(plain, **changes)


def within_folds(values, predicted):
    """Each fold's r, weighted by the spread of its values. The folds are of one size."""
    folds = [fold == FOLDS for fold in range(4)]
    r = [stats.pearsonr(values[own], predicted[own]).statistic for own in folds]
    return np.average(r, weights=[values[own].std() for own in folds])


@pytest.mark.parametrize("name", TARGETS)
@pytest.mark.parametrize(("size", "floor_decides"), [(1, False), (3, True)])
def test_the_interval_is_1_96_sds_of_the_permuted_scores_or_of_the_textbook(name, size, floor_decides):
    split, target = validation(np.arange(COUNT) // size), TARGETS[name]
    found = predict(split, edge_features(lambda train: FEATURES), DRAWS, seed=1)[name]
    orders = [np.arange(COUNT), *block_permutations(split.clusters, split.strata, DRAWS, seed=1)]
    refits = replace(split, targets={draw: Target(target.values[order]) for draw, order in enumerate(orders)})
    observed, *null = (own.score for own in predict(refits, edge_features(lambda train: FEATURES), 1, seed=0).values())
    floor, spread = 1 / np.sqrt(COUNT / size - 3), np.arctanh(null).std()
    assert (floor > spread) == floor_decides
    assert found.p == pytest.approx((1 + np.sum(np.array(null) >= observed)) / (1 + DRAWS))

    def as_r(score):
        """An AUC becomes Cohen's d, and that a point-biserial r."""
        d, share = np.sqrt(2) * stats.norm.ppf(score), target.values.mean()
        return d / np.sqrt(d**2 + 1 / (share * (1 - share))) if target.classes else score

    expected = stats.norm.interval(0.95, np.arctanh(as_r(found.score)), max(floor, spread))
    np.testing.assert_allclose(np.arctanh([as_r(found.lower), as_r(found.upper)]), expected, atol=1e-4)


def test_scores_and_patterns_follow_from_the_predictions_of_each_fold():
    found = predict(validation(np.arange(COUNT)), edge_features(lambda train: FEATURES), 1, seed=0)
    assert found["number"].score == pytest.approx(within_folds(NUMBER, found["number"].predicted))
    is_yes, predicted = TARGETS["class"].values == 1, found["class"].predicted
    pairs = np.outer(is_yes, ~is_yes) & (FOLDS[:, None] == FOLDS)
    assert found["class"].score == pytest.approx((predicted[:, None] > predicted)[pairs].mean())
    added = found["number"].predicted - [NUMBER[fold != FOLDS].mean() for fold in FOLDS]
    np.testing.assert_allclose(found["number"].pattern, np.corrcoef(added, FEATURES.T)[0, 1:], atol=1e-6)
    np.testing.assert_allclose(found["number"].adjusted, NUMBER)
    assert np.isnan(found["number"].baseline)


def test_the_baseline_is_a_regression_on_motion_and_the_adjusted_columns():
    columns = np.random.default_rng(1).standard_normal((COUNT, 2)) + NUMBER[:, None]
    split = validation(np.arange(COUNT), nuisance=columns[:, :1], motion=columns[:, 1])
    predicted = np.empty(COUNT)
    for held in (fold == FOLDS for fold in range(4)):
        predicted[held] = LinearRegression().fit(columns[~held], NUMBER[~held]).predict(columns[held])
    found = predict(split, edge_features(lambda train: FEATURES), 1, seed=0)["number"]
    assert found.baseline == pytest.approx(within_folds(NUMBER, predicted))


def test_the_adjusted_target_is_the_training_mean_and_what_the_training_regression_leaves():
    nuisance, expected = FEATURES[:, :2] ** 3, np.empty(COUNT)
    for held in (fold == FOLDS for fold in range(4)):
        fitted = LinearRegression().fit(nuisance[~held], NUMBER[~held]).predict(nuisance[held])
        expected[held] = NUMBER[~held].mean() + NUMBER[held] - fitted
    found = predict(validation(np.arange(COUNT), nuisance=nuisance), edge_features(lambda train: FEATURES), 1, seed=0)[
        "number"
    ]
    np.testing.assert_allclose(found.adjusted, expected)


def test_a_baseline_of_classes_weights_each_fold_by_its_pairs():
    motion = np.random.default_rng(1).standard_normal(COUNT) + NUMBER
    found = predict(validation(np.arange(COUNT), motion=motion), edge_features(lambda train: FEATURES), 1, seed=0)[
        "class"
    ]
    is_yes = TARGETS["class"].values == 1
    pairs = np.outer(is_yes, ~is_yes) & (FOLDS[:, None] == FOLDS)
    assert found.baseline == pytest.approx((motion[:, None] > motion)[pairs].mean())


def test_an_edges_interval_is_scipys_for_pearsons_r():
    test = stats.pearsonr(FEATURES[:, 0], NUMBER)
    se = (1 - test.statistic**2) / np.sqrt(COUNT - 3)
    np.testing.assert_allclose(fisher_interval(test.statistic, se), test.confidence_interval(0.95))
