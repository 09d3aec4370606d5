"""Reliability, agreement, motion, shrinkage, ridge and the whole test, with gaps and at their fewest subjects."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.spatial.distance import pdist
from sklearn.linear_model import Ridge

from bids_fc.group import agreement, reliability
from bids_fc.group.design import build_design
from bids_fc.group.formula import parse_formula
from bids_fc.group.hypotheses import find_hypothesis
from bids_fc.group.motion import motion_effect
from bids_fc.group.noise_matching import noise_to_add, with_noise
from bids_fc.group.ridge import PENALTIES, centred_kernel, fold_ridge, least_squares_weights
from bids_fc.group.settings import Inference
from bids_fc.group.spread import edge_spread, shrink_edges
from bids_fc.group.tangent import tangent_space, usable_regions
from bids_fc.group.terms import null_draws, with_subject_variances
from bids_fc.group.whole import assess_whole

close = np.testing.assert_allclose


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def with_gap(values, *place):
    values = values.copy()
    values[place] = np.nan
    return values


def test_an_icc_of_three_occasions_is_that_of_the_anova_of_the_three_complete_subjects():
    values = with_gap(with_gap(normal(3, 4, 2) + normal(4, 1), 0, 3), 1, 2, 1)
    x = values[:, :3, 0]
    rows, columns = 3 * x.mean(axis=0).var(ddof=1), 3 * x.mean(axis=1).var(ddof=1)
    error = np.sum((x - x.mean(axis=0) - x.mean(axis=1)[:, None] + x.mean()) ** 2) / 4
    close(reliability.icc(*values), [(rows - error) / (rows + 2 * error + columns - error), np.nan])


def test_distances_use_the_edges_that_both_have_if_those_are_three():
    values = with_gap(with_gap(normal(3, 5), 0, slice(2)), 1, 4)
    close(reliability.pairwise_distances(values), 1 - pd.DataFrame(values.T).corr(min_periods=3), atol=1e-9)


def test_the_split_test_needs_eight_subjects():
    close(reliability.split_test(np.arange(8.0), 10 + normal(8, 8) / 10, seed=0), [0, 1 / 15])
    assert np.isnan(reliability.split_test(np.arange(7.0), normal(7, 7), seed=0)).all()


def test_wasserstein_is_scipys_for_sets_of_any_sizes():
    first, second = normal(6), normal(6, seed=1)
    for count in (1, 6):
        close(
            agreement.wasserstein(first[:count], second[:count]),
            stats.wasserstein_distance(first[:count], second[:count]),
        )
    close(agreement.wasserstein(with_gap(first, 0), second), stats.wasserstein_distance(first[1:], second))
    assert np.isnan([agreement.wasserstein(first[:count], second[:0]) for count in (0, 6)]).all()


def test_two_estimators_are_compared_by_their_own_sense_of_strength_in_the_subjects_that_have_both():
    a, b = normal(3, 10), np.abs(normal(3, 10, seed=1))
    b[:2] = 1 / np.abs(a[1:]) + b[:2] / 2
    estimates = {
        "a": agreement.Estimates(tuple("pqr"), a, None, None, False),
        "b": agreement.Estimates(tuple("qrs"), b, None, None, True),
    }
    (found,) = agreement.compare_estimators(
        estimates, {"a": dict(zip("pqr", (9, 0.5, 0.7))), "b": dict(zip("qrs", (0.1, 0.2, 9)))}
    )
    close(
        found.rank_difference, np.median(stats.rankdata(-np.abs(a[1:]), axis=1) - stats.rankdata(b[:2], axis=1), axis=0)
    )
    close([found.size_difference, found.size_p], [0.45, stats.ttest_rel([0.5, 0.7], [0.1, 0.2]).pvalue])
    rising = np.arange(10.0)
    assert [
        agreement.shared_edges(rising, -rising, sense) for sense in ((False, True), (True, True), (True, False))
    ] == [1, 0, 1]


def test_qc_fc_is_scipys_over_the_subjects_that_each_edge_has():
    motion, centres = with_gap(normal(9), 0), with_gap(normal(12, 3, seed=1), 11)
    values = with_gap(normal(9, 66, seed=2) + np.nan_to_num(motion)[:, None], 1, slice(30))
    tests = [stats.pearsonr(*pd.DataFrame({"x": motion, "y": own}).dropna().T.values) for own in values.T]
    r, p = np.array(tests).T
    found = motion_effect(values, motion, centres)
    close(found.correlation, r)
    by_distance = stats.spearmanr(r, pdist(centres), nan_policy="omit").statistic
    close(
        [found.subjects, found.median_absolute, found.share_significant, found.distance_dependence],
        [8, np.median(np.abs(r)), np.mean(p < 0.05), by_distance],
    )
    assert motion_effect(values[:5], motion[:5], centres).subjects == 4
    assert motion_effect(values[:4], motion[:4], centres) is motion_effect(values, np.ones(9), centres) is None


def test_runs_are_brought_to_the_95th_percentile_of_the_noise():
    variances = np.r_[np.linspace(0.01, 0.2, 20), 50, np.nan][:, None]
    close(noise_to_add(variances), np.r_[0.2 - variances[:20, 0], 0, 0], atol=1e-12)
    edges = np.array([0.1, 0.2, 0.3])
    assert (
        with_noise(edges, 1 / 5001, None) is edges
        and (with_noise(edges, 1 / 5000, np.random.default_rng(0)) != edges).all()
    )


def test_shrinkage_counts_the_days_and_believes_an_se_that_stands_far_out():
    values = (normal(6, 1, 8) + 0.5 * normal(6, 2, 8, seed=1)).reshape(12, 8)
    variances, visits = np.full((12, 8), 0.01), np.arange(12).reshape(6, 2, 1).tolist()
    variances[0, 0] = 0.9
    spread, found = edge_spread(values, variances, visits), shrink_edges(values, variances, visits)
    people, days = ((own.clip(0) + own.clip(0).mean()) / 2 for own in (spread.people, spread.days))
    errors = spread.error * np.mean(variances / spread.error, axis=1, keepdims=True)
    errors[0, 0] = 0.9 / 4
    weights = people / (people + days + errors)
    close(found.values, spread.mean + weights * (values - spread.mean))
    close(found.own_weight, weights.mean(axis=1))


def test_a_ridge_on_few_features_is_sklearns_at_the_penalty_that_leaving_one_out_chooses():
    features, train = normal(20, 3) / 20, np.arange(20) < 16
    target = 20 * features[:, :1] + normal(20, 1, seed=1)
    ridge = fold_ridge(centred_kernel(features, train, standardise=False), np.empty((20, 0)), np.arange(20), train)
    centred = features[train] - features[train].mean(axis=0)
    close(ridge.eigenvalues, np.r_[np.zeros(12), np.linalg.eigvalsh(centred.T @ centred)], atol=1e-7)

    def error(penalty):
        hat = 1 / 16 + centred @ np.linalg.solve(centred.T @ centred + penalty * np.eye(3), centred.T)
        return np.sum(((target[train] - hat @ target[train])[:, 0] / (1 - np.diag(hat))) ** 2)

    fit = Ridge(min(PENALTIES * np.sum(centred**2) / 15, key=error)).fit(features[train], target[train, 0])
    close(ridge.predict(target)[:, 0], fit.predict(features[~train]) - target[train].mean(), atol=1e-3)


def test_a_missing_or_constant_predictor_counts_as_the_mean():
    columns, train = np.array([[1.0, 5], [3, 5], [np.nan, 5], [np.nan, 9], [4, 5]]), np.arange(5) < 3
    close(least_squares_weights(columns, train) @ [10, 20, 30], [20, 30])
    close(centred_kernel(columns, train, standardise=True), 1.5 * np.outer(*[[-1, 1, 0, 0, 2]] * 2), atol=1e-6)


def test_a_region_may_be_lacking_in_a_twentieth_and_an_indefinite_matrix_goes_on_as_a_line():
    edges = with_gap(np.zeros((20, 3)), 0, slice(2))
    assert usable_regions(edges).all() and usable_regions(edges[:19]).tolist() == [False, True, True]
    space, eigenvalues = tangent_space(np.zeros((2, 3))), np.array([1 - 1 / 1.1, 1 + 0.5 / 1.1])
    lowest = np.log(0.5) + (eigenvalues[0] - 0.5) / 0.5
    close(space.project(np.full((1, 3), -1.5)), (lowest - np.log(eigenvalues[1])) / 3, rtol=1e-5)
    with pytest.raises(ValueError, match="needs two regions"):
        tangent_space(with_gap(np.zeros((2, 1)), 0))


def test_the_whole_statistic_is_the_summed_squares_less_each_rows_own_part_in_sds_of_its_flips():
    people = pd.DataFrame({"x": normal(14), "z": normal(14, seed=1)})
    values, sets = normal(14, 9, seed=2) + np.outer(people.x, np.arange(9) < 4), np.arange(9) // 4 == [[0], [1]]
    design, inference = build_design(parse_formula("x + z"), people), Inference(draws=99, engine="weighted")
    term = with_subject_variances(values, design, find_hypothesis("x", design), inference)
    weights = term.variances[0][:, None] ** -0.5
    others = weights * np.c_[np.ones(14), people.z]
    residual_maker = np.eye(14) - others @ np.linalg.pinv(others)
    residuals = residual_maker @ (weights * values)
    residuals /= np.linalg.norm(residuals, axis=0)
    flipped = np.vstack([np.ones(14), null_draws(design, term, inference)[0]]) * (
        residual_maker @ (weights[:, 0] * people.x)
    )
    own_variances = np.linalg.solve(residual_maker**2, residuals**2)
    by_edge = (flipped @ residuals) ** 2 - (flipped @ residual_maker) ** 2 @ own_variances
    scores = stats.zscore(by_edge @ np.vstack([np.ones(9), sets]).T)
    found = assess_whole(values, design, term, inference, sets)
    close([found.statistic, *found.set_statistics], scores[0], rtol=1e-3)
    close([found.p, *found.set_p], np.mean(scores >= scores[0], axis=0))
    close(found.set_p_fwe, np.mean(scores[:, 1:].max(axis=1)[:, None] >= scores[0, 1:], axis=0))
