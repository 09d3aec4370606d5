"""Tangent space, the test of the whole connectome, ridge regression, shrinkage and the planner, as numerics."""

import numpy as np
import pandas as pd
import pytest
from helpers import edges
from scipy import linalg
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from statsmodels.stats.power import TTestIndPower

from bids_fc import Tangent, fit_model, shrink
from bids_fc.group.prediction import block_permutations, draw_folds
from bids_fc.group.ridge import PENALTIES, centred_kernel, fold_ridge
from bids_fc.group.spread import edge_spread, shrink_edges, subjects_needed, variance_shares
from bids_fc.group.tangent import tangent_space


def correlations(subjects, regions=8, volumes=60, seed=0):
    rng = np.random.default_rng(seed)
    mixing = np.eye(regions) + 0.4 * rng.standard_normal((regions, regions))
    return np.array([np.corrcoef(mixing @ rng.standard_normal((regions, volumes))) for _ in range(subjects)])


@pytest.mark.parametrize("volumes", [60, 5])
def test_tangent_is_the_dense_formula_also_for_singular_matrices(volumes):
    matrices = correlations(12, volumes=volumes)
    mean, ridge = matrices[:9].mean(axis=0), 0.1 * np.eye(8)
    whitening = linalg.inv(linalg.sqrtm(mean + ridge))
    expected = [edges(linalg.logm(whitening @ ((own + mean) / 2 + ridge) @ whitening)) for own in matrices[9:]]
    np.testing.assert_allclose(Tangent().fit(matrices[:9]).transform(matrices[9:]), expected, atol=1e-10)


def test_the_linear_projection_is_the_logarithms_first_order():
    matrices = correlations(10)
    near = np.array([edges(matrices.mean(axis=0) + 1e-3 * (own - matrices.mean(axis=0))) for own in matrices])
    space = tangent_space(near)
    np.testing.assert_allclose(space.project_linearly(np.arctanh(near)), space.project(near), atol=1e-6)
    assert np.abs(space.project(near)).max() > 1e-4


@pytest.mark.filterwarnings("ignore:Over 5%")
def test_who_lacks_a_region_cannot_be_learnt():
    matrices, lacks = correlations(80), np.arange(80) % 2
    matrices[lacks == 1, 3] = matrices[lacks == 1, :, 3] = np.nan
    matrices[0, 5] = matrices[0, :, 5] = np.nan
    tangent = Tangent().fit(matrices)
    assert tangent.regions_.tolist() == [region != 3 for region in range(8)]
    assert np.isfinite(tangent.transform(matrices)).all()
    assert cross_val_score(make_pipeline(Tangent(), Ridge()), matrices, lacks).mean() < 0.05


@pytest.mark.parametrize("change", [lambda m: 4 * m, lambda m: m[0], lambda m: np.arctanh(0.999 * m)])
def test_tangent_refuses_what_is_no_stack_of_correlations(change):
    with pytest.raises(ValueError, match="matrices must"):
        Tangent().fit(change(correlations(6)))


def test_the_whole_test_finds_what_no_edge_shows_and_ignores_spread():
    rng, table = np.random.default_rng(1), pd.DataFrame({"group": np.repeat(["a", "b"], [45, 15])})
    is_second = (table.group == "b").to_numpy()[:, None, None]
    diffuse = rng.standard_normal((60, 40, 40)) + 0.17 * is_second * rng.choice([-1, 1], (40, 40))
    fit = fit_model(diffuse, table, "group", draws=499)["group"]
    assert fit.p_whole <= 0.004 and np.nanmin(fit.p_fwe) > 0.05

    noisier = (rng.standard_normal((60, 12, 12)) * (1 + is_second) for _ in range(100))
    p = np.array(
        [fit_model(own, table, "group", draws=99, seed=seed)["group"].p_whole for seed, own in enumerate(noisier)]
    )
    assert np.mean(p <= 0.05) <= 0.1 and 0.4 < p.mean() < 0.6


def test_a_covariates_effect_is_not_the_terms():
    rng = np.random.default_rng(2)
    age = rng.standard_normal(60)
    table = pd.DataFrame({"age": age, "score": age + 0.7 * rng.standard_normal(60)})
    matrices = rng.standard_normal((60, 15, 15)) + age[:, None, None] * rng.standard_normal((15, 15))
    assert fit_model(matrices, table, "score", draws=199)["score"].p_whole == 0.005
    assert fit_model(matrices, table, "score + age", draws=199)["score"].p_whole > 0.05


def test_the_ridge_equals_refitting_without_each_cluster():
    rng = np.random.default_rng(3)
    features, nuisance = rng.standard_normal((30, 50)), rng.standard_normal((30, 2))
    targets = (
        features[:, :25] @ rng.standard_normal((25, 6)) + 3 * nuisance[:, :1] + rng.standard_normal((30, 6)) * range(6)
    )
    clusters, train = np.r_[np.arange(12).repeat(2), 12:18], np.arange(30) >= 4
    scaled = (features - features[train].mean(axis=0)) / features[train].std(axis=0)
    fixed = np.c_[np.ones(30), nuisance]

    def refitted(rows, target, penalty):
        """The part of the features, and the whole residual."""
        x, y = (own - fixed @ np.linalg.lstsq(fixed[rows], own[rows])[0] for own in (scaled, target))
        added = Ridge(penalty, fit_intercept=False).fit(x[rows], y[rows]).predict(x)
        return added, y - added

    ridge = fold_ridge(centred_kernel(features, train, standardise=True), nuisance, clusters, train)
    for target, found in zip(targets.T, ridge.predict(targets).T):
        penalties = PENALTIES * ridge.eigenvalues.mean()
        errors = [
            sum(np.sum(refitted(train & (clusters != c), target, own)[1][clusters == c] ** 2) for c in range(2, 18))
            for own in penalties
        ]
        np.testing.assert_allclose(found, refitted(train, target, penalties[np.argmin(errors)])[0][~train], atol=1e-4)


def test_folds_and_permutations_keep_clusters_whole():
    clusters = np.r_[np.arange(20).repeat(2), 20:40]
    folds = draw_folds(clusters, 60, seed=0)
    assert folds.shape == (10, 60) and (folds[:, 0:40:2] == folds[:, 1:40:2]).all() and (folds[0] != folds[1]).any()
    strata = clusters % 2
    orders = block_permutations(clusters, strata, 50, seed=0)
    assert (np.sort(orders) == np.arange(60)).all() and (strata[orders] == strata).all()
    assert (clusters[orders[:, 0:40:2]] == clusters[orders[:, 1:40:2]]).all() and len(set(orders[:, 0])) > 10


def test_shrinkage_follows_the_recipe_and_comes_nearer_the_truth():
    rng = np.random.default_rng(4)
    truth = 0.3 + 0.1 * rng.standard_normal((60, 6, 6))
    se_of_z = np.linspace(0.08, 0.16, 60)[:, None, None] * rng.uniform(0.9, 1.1, (60, 6, 6))
    z = truth + se_of_z * rng.standard_normal(truth.shape)
    matrices = np.tanh(z) * (1 - np.eye(6))
    found = np.arctanh([edges(own) for own in shrink(matrices, se_of_z * (1 - matrices**2))])

    z, truth, variances = (np.array([edges(own) for own in stack]) for stack in (z, truth, se_of_z**2))
    between = np.maximum(z.var(axis=0, ddof=1) - variances.mean(axis=0), 0)
    between = (between + between.mean()) / 2
    errors = np.outer((variances / variances.mean(axis=0)).mean(axis=1), variances.mean(axis=0))
    np.testing.assert_allclose(found, z.mean(axis=0) + between / (between + errors) * (z - z.mean(axis=0)), atol=1e-9)
    assert np.mean((found - truth) ** 2) < 0.55 * np.mean((z - truth) ** 2)


def test_sessions_show_the_variance_between_days():
    rng = np.random.default_rng(5)
    people, days = rng.normal(0, 0.2, (40, 1, 1, 500)), rng.normal(0, 0.1, (40, 2, 1, 500))
    values = (people + days + rng.normal(0, 0.15, (40, 2, 2, 500))).reshape(160, 500)
    visits = np.arange(160).reshape(40, 2, 2).tolist()
    spread = edge_spread(values, np.full(values.shape, 0.15**2), visits)
    np.testing.assert_allclose([spread.people.mean(), spread.days.mean()], [0.04, 0.01], atol=0.0015)
    assert variance_shares(spread).reliability(2) == pytest.approx(0.04 / (0.05 + 0.15**2 / 2), abs=0.02)


def test_sessions_overrule_ses_that_are_too_large():
    rng = np.random.default_rng(6)
    truth = rng.normal(0, 0.1, (60, 500)).repeat(2, axis=0)
    values = truth + rng.normal(0, 0.1, truth.shape)
    visits = np.arange(120).reshape(60, 2, 1).tolist()
    cautious = np.full(values.shape, 0.2**2)
    shares = variance_shares(edge_spread(values, cautious, visits))
    assert [shares.reliability(1), shares.reliability(2)] == pytest.approx([1 / 2, 2 / 3], abs=0.02)
    assert shrink_edges(values, cautious, visits).own_weight.mean() == pytest.approx(0.5, abs=0.03)


@pytest.mark.parametrize("effect, reliability, alpha", [(0.5, 1, 0.05), (0.8, 0.4, 0.05), (0.5, 0.5, 1e-5)])
def test_the_subjects_needed_are_those_of_statsmodels(effect, reliability, alpha):
    in_each = subjects_needed(effect, reliability, alpha) / 2
    power = TTestIndPower().power(effect * reliability**0.5, in_each, alpha / 2, alternative="larger")
    assert power == pytest.approx(0.805, abs=0.006)
