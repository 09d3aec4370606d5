"""The model's engine against statsmodels, SciPy, bctpy and dense forms."""

import bct
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import edges
from scipy import linalg, stats

from bids_fc import fit_model
from bids_fc.group.sandwich import draw_signs, prepare_sandwich


def symmetric(rng, count, regions=5):
    values = rng.standard_normal((count, regions, regions))
    return (values + values.transpose(0, 2, 1)) / np.sqrt(2)


def families(seed, count=36):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "age": rng.uniform(20, 70, count),
            "group": rng.permutation(["a", "b"] * (count // 2)),
            "site": np.arange(count) % 3,
            "family": rng.integers(14, size=count),
        }
    )
    return symmetric(rng, count), table


def inverse_root(matrix):
    return np.real(linalg.inv(linalg.sqrtm(matrix)))


def dense_cr2(x, y, clusters, columns):
    """The coefficients of ``columns``, their CR2 covariance, and each cluster's weights on the errors."""
    bread = np.linalg.inv(x.T @ x)
    maker = np.eye(len(x)) - x @ bread @ x.T
    weights = []
    for rows in (clusters == cluster for cluster in np.unique(clusters)):
        weights.append((bread @ x[rows].T @ inverse_root(maker[np.ix_(rows, rows)]) @ maker[rows])[columns])
    scores = np.array(weights) @ y
    return (bread @ x.T @ y)[columns], scores.T @ scores, np.array(weights)


def design_of(table):
    return np.column_stack([np.ones(len(table)), table.age, table.group == "b", table.site == 1, table.site == 2])


def test_without_clusters_it_is_statsmodels_hc2():
    matrices, table = families(0)
    matrices[:3, 0, 1] = np.nan
    fits = fit_model(matrices, table, "age * group", draws=9)
    for edge in ((0, 1), (2, 4)):
        expected = smf.ols("y ~ age * group", table.assign(y=matrices[:, *edge])).fit(cov_type="HC2")
        for ours, theirs in (("age", "age"), ("group", "group[T.b]"), ("age:group", "age:group[T.b]")):
            found = fits[ours].beta[edge], fits[ours].se[edge]
            assert found == pytest.approx((expected.params[theirs], expected.bse[theirs]), rel=1e-8)


def test_one_column_has_the_dense_cr2_variance_and_bell_and_mccaffreys_freedom():
    matrices, table = families(1)
    fit = fit_model(matrices, table, "age + group + C(site)", cluster="family", draws=9)["group"]
    beta, covariance, weights = dense_cr2(design_of(table), matrices[:, 0, 1], table.family.to_numpy(), [2])
    spectrum = np.linalg.eigvalsh(weights[:, 0] @ weights[:, 0].T)
    t = beta[0] / np.sqrt(covariance[0, 0])
    expected = (
        beta[0],
        np.sqrt(covariance[0, 0]),
        t**2,
        2 * stats.t.sf(abs(t), spectrum.sum() ** 2 / np.sum(spectrum**2)),
    )
    assert (fit.beta[0, 1], fit.se[0, 1], fit.f[0, 1], fit.p[0, 1]) == pytest.approx(expected, rel=1e-8)


def test_a_factor_has_the_dense_wald_statistic_and_the_htz_test():
    matrices, table = families(2)
    fit = fit_model(matrices, table, "age + group + C(site)", test=["site"], cluster="family", draws=9)["site"]
    x = design_of(table)
    beta, covariance, weights = dense_cr2(x, matrices[:, 1, 3], table.family.to_numpy(), [3, 4])
    f = beta @ np.linalg.solve(covariance, beta) / 2
    scaled = inverse_root(np.linalg.inv(x.T @ x)[3:, 3:]) @ weights
    inner = np.einsum("gsn,htn->ghst", scaled, scaled)
    freedom = 6 / (np.einsum("ghst,ghts->", inner, inner) + np.einsum("ghss,ghtt->", inner, inner))
    expected = f, stats.f.sf(f * (freedom - 1) / freedom, 2, freedom - 1)
    assert fit.beta is None and (fit.f[1, 3], fit.p[1, 3]) == pytest.approx(expected, rel=1e-8)


def test_two_sessions_give_the_paired_t_test():
    rng = np.random.default_rng(3)
    matrices = symmetric(rng, 24) + np.repeat(symmetric(rng, 12), 2, axis=0)
    table = pd.DataFrame({"participant_id": np.repeat(np.arange(12), 2), "session": ["post", "pre"] * 12})
    fit = fit_model(matrices, table, "session", draws=9)["session"]
    np.testing.assert_allclose(edges(fit.beta), edges(np.mean(matrices[1::2] - matrices[::2], axis=0)))
    np.testing.assert_allclose(edges(fit.p), edges(stats.ttest_rel(matrices[1::2], matrices[::2]).pvalue))


def components_of(t, threshold):
    """bctpy's components of the edges over the threshold, as masks with their summed excess."""
    over = np.nan_to_num(np.abs(t)) > threshold
    labels = bct.get_components(over.astype(int))[0]
    masks = [over & np.outer(labels == label, labels == label) for label in set(labels)]
    return [(mask, np.sum(np.abs(t[mask]) - threshold) / 2) for mask in masks if mask.any()]


def test_the_bootstrap_equals_a_refit_of_each_draw_with_bctpys_components():
    rng, draws = np.random.default_rng(4), 49
    matrices, table = symmetric(rng, 20, regions=9), pd.DataFrame({"x": rng.standard_normal(20)})
    matrices[:, :3, :3] += 0.6 * table.x.to_numpy()[:, None, None]
    options = {"seed": 5, "nbs_threshold": 0.1}
    fit = fit_model(matrices, table, "x", draws=draws, **options)["x"]
    largest = np.unravel_index(np.nanargmax(fit.f), fit.f.shape)
    weights = dense_cr2(np.column_stack([np.ones(20), table.x]), np.zeros(20), np.arange(20), [1])[2][:, 0]
    spectrum = np.linalg.eigvalsh(weights @ weights.T)
    threshold = stats.t.isf(0.05, spectrum.sum() ** 2 / np.sum(spectrum**2))
    residuals = matrices - matrices.mean(axis=0)
    null = [
        np.sqrt(fit_model(residuals * signs[:, None, None], table, "x", draws=1)["x"].f)
        for signs in draw_signs(draws, 20, seed=5)
    ]
    expected = (1 + np.sum(np.nanmax(null, axis=(1, 2))[:, None] >= np.sqrt(edges(fit.f)), axis=0)) / (1 + draws)
    np.testing.assert_allclose(edges(fit.p_fwe), expected)

    heaviest = np.array([max((mass for _, mass in components_of(t, threshold)), default=0) for t in null])
    expected = np.ones_like(fit.f)
    for mask, mass in components_of(np.sqrt(fit.f), threshold):
        expected[mask] = (1 + np.sum(heaviest >= mass)) / (1 + draws)
    np.testing.assert_allclose(edges(fit.p_nbs), edges(expected))
    assert fit.p_nbs[largest] < 0.5


def test_the_bootstrap_of_a_factor_in_clusters_equals_a_refit_of_each_draw():
    matrices, table = families(5)
    x, clusters = design_of(table), pd.factorize(table.family)[0]
    fit = fit_model(matrices, table, "age + group + C(site)", test=["site"], cluster="family", draws=29)["site"]
    maker = np.eye(36) - x[:, :3] @ np.linalg.pinv(x[:, :3])
    adjustment = inverse_root(maker * (clusters[:, None] == clusters))
    residuals = adjustment @ maker @ np.array([edges(own) for own in matrices])
    largest = []
    for signs in draw_signs(29, clusters.max() + 1, seed=0):
        refits = [dense_cr2(x, y * signs[clusters], clusters, [3, 4]) for y in residuals.T]
        largest.append(max(beta @ np.linalg.solve(covariance, beta) / 2 for beta, covariance, _ in refits))
    np.testing.assert_allclose(edges(fit.p_fwe), (1 + np.sum(np.c_[largest] >= edges(fit.f), axis=0)) / 30)


def test_the_bootstrap_beside_many_small_levels_equals_a_refit_of_each_draw():
    matrices, table = families(5)
    rng, clusters = np.random.default_rng(0), pd.factorize(table.family)[0]
    table = table.assign(site=rng.permutation(np.arange(36) % 6), scanner=rng.permutation(np.arange(36) % 5))
    fit = fit_model(matrices, table, "age + C(site) + C(scanner)", test=["age"], cluster="family", draws=99)["age"]
    x = np.column_stack([table.age, np.eye(6)[table.site], np.eye(5)[table.scanner][:, 1:]])
    maker = np.eye(36) - x[:, 1:] @ np.linalg.pinv(x[:, 1:])
    residuals = inverse_root(maker * (clusters[:, None] == clusters)) @ maker @ np.array(list(map(edges, matrices)))
    largest = []
    for signs in draw_signs(99, clusters.max() + 1, seed=0):
        refits = [dense_cr2(x, y * signs[clusters], clusters, [0]) for y in residuals.T]
        largest.append(max(beta[0] ** 2 / covariance[0, 0] for beta, covariance, _ in refits))
    np.testing.assert_allclose(edges(fit.p_fwe), (1 + np.sum(np.c_[largest] >= edges(fit.f), axis=0)) / 100)


def test_error_rates_hold_when_the_smaller_group_varies_more():
    table, errors = pd.DataFrame({"group": ["a"] * 45 + ["b"] * 15}), []
    for seed in range(200):
        matrices = symmetric(np.random.default_rng(seed), 60, regions=10) * np.repeat([1, 2], [45, 15])[:, None, None]
        fit = fit_model(matrices, table, "group", draws=99, seed=seed)["group"]
        errors.append([np.mean(edges(fit.p) < 0.05), np.nanmin(fit.p_fwe) <= 0.05, np.nanmin(fit.p_nbs) <= 0.05])
    edgewise, *family_wise = np.mean(errors, axis=0)
    assert 0.035 < edgewise < 0.065 and max(family_wise) <= 0.09


def test_an_edge_that_one_group_lacks_has_no_test():
    matrices, table = families(6)
    matrices[table.group == "b", 0, 1] = np.nan
    fit = fit_model(matrices, table, "group + age", draws=9)["group"]
    assert np.isnan([fit.beta[0, 1], fit.p[0, 1], fit.p_fwe[0, 1], fit.p_nbs[0, 1]]).all() and np.isfinite(fit.p[0, 2])


def test_rows_without_a_value_are_left_out_with_a_warning():
    matrices, table = families(7)
    with pytest.warns(UserWarning, match="left out: 4"):
        fit = fit_model(matrices, table.assign(age=table.age.mask(table.index == 4)), "age", draws=9)["age"]
    expected = stats.linregress(table.age.drop(4), np.delete(matrices[:, 0, 1], 4))
    assert fit.beta[0, 1] == pytest.approx(expected.slope)


def test_a_few_whole_numbers_may_be_codes():
    with pytest.warns(UserWarning, match=r"write C\(site\)"):
        fit_model(*families(8), "site", draws=9)


def test_a_spline_is_one_term():
    matrices, table = families(9)
    expected = smf.ols("y ~ bs(age, df=4)", table.assign(y=matrices[:, 0, 1])).fit(cov_type="HC2")
    fit = fit_model(matrices, table, "bs(age, df=4)", test=["age"], draws=9)["age"]
    assert fit.f[0, 1] == pytest.approx(expected.fvalue, rel=1e-6)


@pytest.mark.parametrize(
    "formula, words",
    [
        ("weight", "no column 'weight'"),
        ("age + twice", "age and twice repeat each other"),
        ("stray", "the level 'patient.' of 'stray'"),
        ("y ~ age", "names an outcome"),
        ("age + (1|site)", "--cluster"),
        ("age - 1", "intercept"),
    ],
)
def test_models_that_cannot_be_fitted_are_explained(formula, words):
    matrices, table = families(10)
    table = table.assign(twice=2 * table.age, stray=["patient."] + ["control", "patient"] * 17 + ["control"])
    with pytest.raises(ValueError, match=words):
        fit_model(matrices, table, formula, draws=9)


@pytest.mark.parametrize(
    "formula",
    [
        "open({0!r}, 'w')",
        "log(open({0!r}, 'w'))",
        "{{open({0!r}, 'w')}}",
        "C(site, levels=open({0!r}, 'w'))",
        "np.save({0!r}, age)",
    ],
)
def test_a_formula_runs_no_code(tmp_path, formula):
    with pytest.raises(ValueError, match="not allowed"):
        fit_model(*families(11), formula.format(str(tmp_path / "made")), draws=9)
    assert not list(tmp_path.iterdir())


@pytest.mark.filterwarnings("ignore:There are only")
def test_four_subjects_cannot_give_a_family_wise_p_under_one_in_eight():
    age = np.array([20.0, 30, 45, 70])
    matrices = age[:, None, None] + 1e-3 * np.random.default_rng(0).standard_normal((4, 3, 3))
    fit = fit_model(matrices, pd.DataFrame({"age": age}), "age")["age"]
    assert np.nanmax(fit.p) < 0.01
    assert [np.nanmin(fit.p_fwe), np.nanmin(fit.p_nbs)] == pytest.approx([1 / 8, 1 / 8], abs=0.02)


def test_a_term_whose_test_would_have_no_variance_dof_is_not_tested():
    def contrast(per_level):
        count = 6 * per_level
        matrix = np.column_stack([np.ones(count), np.eye(6)[np.arange(count) % 6, 1:]])
        return prepare_sandwich(matrix, np.arange(1, 6), np.arange(count), count)

    assert contrast(2) is None and contrast(3).denominator_dof > 0


def test_a_repeated_column_is_not_tested_however_large_its_unit():
    age = np.random.default_rng(2).uniform(20, 70, 30)
    matrix = np.column_stack([np.ones(30), age, 1e9 * age])
    assert prepare_sandwich(matrix, np.array([2]), np.arange(30), 30) is None


def test_the_family_wise_p_of_a_single_edge_is_near_its_own():
    values = np.random.default_rng(4).standard_normal(60)
    values[30:] += values[:30].mean() - values[30:].mean() + 0.1
    fit = fit_model(values[:, None, None] * np.ones((2, 2)), pd.DataFrame({"g": np.repeat(["a", "b"], 30)}), "g")["g"]
    assert fit.p[0, 1] > 0.5 and fit.p_fwe[0, 1] == pytest.approx(fit.p[0, 1], abs=0.04)
