"""One p over two spaces, the ROC curve, and what the planner and shrinkage make of SEs that are too large."""

import numpy as np
import pandas as pd
from sklearn.metrics import recall_score, roc_auc_score

from bids_fc.group import prediction, whole
from bids_fc.group.classification import assess_classes
from bids_fc.group.design import build_design
from bids_fc.group.formula import parse_formula
from bids_fc.group.hypotheses import find_hypothesis
from bids_fc.group.reliability import icc
from bids_fc.group.settings import Inference
from bids_fc.group.spread import edge_spread, shrink_edges, variance_shares

close = np.testing.assert_allclose
DESIGN = build_design(parse_formula("dx"), pd.DataFrame({"dx": ["a", "b"] * 15}))


def whole_test(values, seed):
    return whole.assess_whole(values, DESIGN, find_hypothesis("dx", DESIGN), Inference(draws=99, seed=seed))


def test_two_independent_spaces_need_sidaks_correction_and_two_equal_ones_none():
    rng = np.random.default_rng(0)
    studies = [[whole_test(rng.standard_normal((30, 20)), seed) for _ in "ab"] for seed in range(60)]
    smaller = np.array([min(test.p for test in tests) for tests in studies])
    corrected = np.array([whole.p_over_spaces(tests).min() for tests in studies])
    assert abs(np.mean(corrected - (1 - (1 - smaller) ** 2))) < 0.02
    test = studies[0][0]
    close(whole.p_over_spaces([test, test]), [test.p, test.p])
    close(whole.p_over_spaces([test, whole.untested(0)]), [test.p, np.nan])
    assert np.isnan(whole.p_over_spaces([whole.untested(0)])).all()


def test_a_predictions_p_counts_the_permutations_in_which_either_space_does_as_well():
    rng, clusters = np.random.default_rng(1), np.arange(30)
    values, first, second = rng.standard_normal(30), *rng.standard_normal((2, 30, 8))
    orders = prediction.block_permutations(clusters, 0 * clusters, 39, seed=2)

    def predicted(targets, features, draws):
        validation = prediction.CrossValidation(
            targets={str(number): prediction.Target(target) for number, target in enumerate(targets)},
            nuisance=np.empty((30, 0)),
            motion=np.full(30, np.nan),
            clusters=clusters,
            strata=0 * clusters,
            folds=prediction.draw_folds(clusters, 30, 0)[:2],
        )
        return list(prediction.predict(validation, prediction.edge_features(lambda _: features), draws, 2).values())

    spaces = first + 0.2 * values[:, None], second
    refits = np.array([[one.score for one in predicted([values, *values[orders]], space, 1)] for space in spaces])
    z = (refits - refits.mean(axis=1, keepdims=True)) / refits.std(axis=1, keepdims=True)
    found = prediction.p_over_spaces([predicted([values], space, 39)[0] for space in spaces])
    close(found, [(1 + np.sum(z[:, 1:].max(axis=0) >= observed)) / 40 for observed in z[:, 0]])


def test_the_area_under_the_curve_is_the_auc_within_folds_also_with_ties_and_a_fold_of_one_class():
    rng = np.random.default_rng(2)
    is_positive = np.r_[[False] * 5, rng.random(35) < 0.4]
    scores = np.round(rng.standard_normal((2, 40)) + is_positive)
    folds = np.array([np.repeat(range(4), [5, 10, 12, 13]), rng.permutation(40) % 3])
    by_repeat = []
    for of_repeat, fold_of in zip(scores, folds):
        members = [rows for rows in (fold_of == fold for fold in set(fold_of)) if np.ptp(1 * is_positive[rows])]
        pairs = [is_positive[rows].sum() * (~is_positive[rows]).sum() for rows in members]
        by_repeat.append(np.average([roc_auc_score(is_positive[rows], of_repeat[rows]) for rows in members], 0, pairs))
    found = assess_classes(is_positive, scores, folds)
    close(np.trapezoid(found.true_positive_rate, found.false_positive_rate), np.mean(by_repeat))
    assert np.all(np.diff(found.true_positive_rate) > -1e-12) and found.true_positive_rate[[0, -1]].tolist() == [0, 1]
    recalls = recall_score(np.tile(is_positive, 2), scores.ravel() > 0, average=None)
    close([found.specificity, found.sensitivity, found.balanced_accuracy], [*recalls, recalls.mean()])


def test_repeated_sessions_overrule_ses_that_are_too_large():
    rng = np.random.default_rng(3)
    truth = np.repeat(rng.normal(0, 0.15, (20, 2000)), 2, axis=0)
    values, visits = truth + rng.normal(0, 0.17, truth.shape), np.arange(40).reshape(20, 2, 1).tolist()
    honest, cautious = (np.full(values.shape, factor * 0.17**2) for factor in (1, 2.5))
    shares = variance_shares(edge_spread(values, cautious, visits))
    close(shares.reliability(), icc(values[::2], values[1::2]).mean(), atol=0.01)
    close(shares.reliability(2), 0.15**2 / (0.15**2 + 0.17**2 / 2), atol=0.03)
    close(*(shrink_edges(values, variances, visits).own_weight for variances in (cautious, honest)), atol=0.005)
