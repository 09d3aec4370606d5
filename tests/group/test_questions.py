"""Contrasts, terms within subjects, tails, single cases and the weighted model, against other programs."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import edges
from scipy import stats

from bids_fc import fit_model
from bids_fc.group.components import SharedRegion
from bids_fc.group.design import build_design
from bids_fc.group.filters import parse_filter
from bids_fc.group.formula import parse_formula
from bids_fc.group.hypotheses import find_hypothesis, pair_hypotheses
from bids_fc.group.settings import Inference
from bids_fc.group.terms import assess_terms, observation_weights, prepare_test, with_subject_variances

pytestmark = pytest.mark.filterwarnings("ignore:The test of")
WEIGHTED = Inference(engine="weighted", draws=199)


def noise(rng, count, regions=6):
    return rng.standard_normal((count, regions, regions))


def three_groups(seed=0, sizes=(14, 10, 12)):
    rng = np.random.default_rng(seed)
    count = sum(sizes)
    columns = {
        "dx": np.repeat(list("abc"), sizes),
        "sex": np.resize(["f", "m"], count),
        "age": rng.uniform(8, 60, count),
    }
    return noise(rng, count), pd.DataFrame(columns)


def visits(seed=1, subjects=20, missing=6):
    rng = np.random.default_rng(seed)
    matrices = noise(rng, 2 * subjects) + 3 * noise(rng, subjects).repeat(2, axis=0)
    people = np.arange(subjects).repeat(2)
    table = pd.DataFrame(
        {"participant_id": people, "session": ["1", "2"] * subjects, "dx": np.where(people % 2, "a", "b")}
    )
    kept = (table.session == "1") | (people >= missing)
    return matrices[kept], table[kept].assign(mood=rng.standard_normal(kept.sum())).reset_index(drop=True)


def weights_of(matrices, table, formula, term):
    design = build_design(parse_formula(formula), table)
    values = matrices[:, *np.triu_indices(matrices.shape[1], 1)]
    return observation_weights(design, with_subject_variances(values, design, find_hypothesis(term, design), WEIGHTED))


@pytest.mark.parametrize("inference", ["sandwich", "weighted"])
@pytest.mark.parametrize(
    ("contrast", "theirs"),
    [
        ("dx[b] - dx[a]", "dx[T.b] + 0.5 * dx[T.b]:sex[T.m] + {age} * dx[T.b]:age"),
        ("dx[c]:sex[m] - dx[c]:sex[f]", "sex[T.m] + dx[T.c]:sex[T.m]"),
        ("dx[B]:age", "age + dx[T.b]:age"),
        ("(dx[b]:age + dx[c]:age)/2 - dx[a]:age", "0.5 * dx[T.b]:age + 0.5 * dx[T.c]:age"),
        ("dx[a]", "Intercept + 0.5 * sex[T.m] + {age} * age"),
    ],
)
def test_contrasts_are_those_of_statsmodels(contrast, theirs, inference):
    matrices, table = three_groups()
    formula, data = "dx * sex + dx * age", table.assign(y=matrices[:, 0, 1])
    fit = fit_model(matrices, table, formula, [contrast], draws=9, inference=inference)[contrast]
    if inference == "weighted":
        model = smf.wls(f"y ~ {formula}", data, weights=weights_of(matrices, table, formula, contrast)).fit()
    else:
        model = smf.ols(f"y ~ {formula}", data).fit(cov_type="HC2")
    expected = model.t_test(theirs.format(age=table.age.mean()))
    assert (fit.beta[0, 1], fit.se[0, 1]) == pytest.approx((expected.effect[0], expected.sd[0, 0]), rel=1e-7)
    assert inference == "sandwich" or fit.p[0, 1] == pytest.approx(expected.pvalue, rel=1e-7)


def test_a_weighted_factor_has_the_f_of_statsmodels_also_where_an_edge_is_missing():
    matrices, table = three_groups()
    matrices[:4, 0, 2] = np.nan
    fit = fit_model(matrices, table, "dx + age", draws=9, inference="weighted")["dx"]
    weights = weights_of(matrices, table, "dx + age", "dx")
    for edge, rows in (((0, 1), slice(None)), ((0, 2), slice(4, None))):
        model = smf.wls("y ~ dx + age", table.assign(y=matrices[:, *edge])[rows], weights=weights[rows]).fit()
        expected = model.f_test("dx[T.b], dx[T.c]")
        assert (fit.f[edge], fit.p[edge]) == pytest.approx((expected.fvalue, expected.pvalue), rel=1e-8)


def test_weights_are_the_inverse_of_the_true_variances():
    rng = np.random.default_rng(2)
    sd = rng.uniform(0.5, 2, 40)
    table = pd.DataFrame({"dx": ["a", "b"] * 20})
    weights = weights_of(sd[:, None, None] * noise(rng, 40, regions=60), table, "dx", "dx")
    np.testing.assert_allclose(weights, sd**-2 / np.mean(sd**-2), rtol=0.15)


def test_a_weighted_draw_is_the_test_of_the_flipped_residuals():
    matrices, table = visits()
    design, values = build_design(parse_formula("dx * session"), table), matrices[:, 0, 1:]
    test = prepare_test(
        design,
        with_subject_variances(values, design, find_hypothesis("dx", design), WEIGHTED),
        np.ones(len(table), bool),
    )
    signs, residuals = np.random.default_rng(0).choice([-1.0, 1.0], (1, 20)), test.null_residuals(values)
    flipped = np.linalg.solve(test.whitening.toarray(), signs[0, test.clusters, None] * residuals)
    assert len(test.errors) == 2
    np.testing.assert_allclose(test.draw(residuals, signs)[0][0], test.observe(flipped).f, rtol=1e-3)


def test_with_dropout_a_session_is_the_paired_test_of_those_who_came_back():
    matrices, table = visits()
    fit = fit_model(matrices, table, "session", draws=9)["session"]
    expected = stats.ttest_rel(matrices[7::2], matrices[6::2])
    np.testing.assert_allclose(edges(fit.p), edges(expected.pvalue))
    assert "session is estimated within subjects, and is tested in 14 subjects." in fit.coding
    assert "dx is a factor with the levels a (10), b (10)" in fit_model(matrices, table, "dx", draws=9)["dx"].coding[0]

    weights = weights_of(matrices, table, "session", "session")[6::2]
    change = pd.DataFrame({"y": (matrices[7::2] - matrices[6::2])[:, 0, 1]})
    weighted = fit_model(matrices, table, "session", draws=9, inference="weighted")["session"]
    assert weighted.p[0, 1] == pytest.approx(smf.wls("y ~ 1", change, weights=weights).fit().pvalues.iloc[0])


@pytest.mark.parametrize(("formula", "unit"), [("mood", "participant_id"), ("mood + family", "family")])
def test_a_slope_within_subjects_or_families_is_that_of_fixed_effects(formula, unit):
    matrices, table = visits()
    table = table.rename(columns={"participant_id": unit})
    fit = fit_model(matrices, table, formula, cluster=unit, draws=9)
    expected = smf.ols(f"y ~ mood + C({unit})", table.assign(y=matrices[:, 0, 1])).fit().params["mood"]
    assert list(fit) == ["mood"] and fit["mood"].beta[0, 1] == pytest.approx(expected)


def test_an_age_that_hardly_differs_between_visits_is_estimated_across_subjects():
    matrices, table = visits()
    table["age"] = 20 + 2 * table.participant_id + (table.session == "2")
    fit = fit_model(matrices, table, "age", draws=9)["age"]
    assert fit.beta[0, 1] == pytest.approx(np.polyfit(table.age, matrices[:, 0, 1], 1)[0])
    assert "varies little within subjects" in fit.coding[-1]


@pytest.mark.parametrize("inference", ["sandwich", "weighted"])
def test_a_tail_halves_p_on_its_side_and_keeps_components_to_it(inference):
    matrices, table = three_groups(sizes=(15, 15, 0))
    matrices[15:, 0, 1:3] += 2
    matrices[15:, 0, 3:5] -= 2
    both, greater, less = (
        fit_model(matrices, table, "dx", draws=499, inference=inference, tail=tail)["dx"]
        for tail in ("two-sided", "greater", "less")
    )
    np.testing.assert_allclose(greater.p, np.where(both.beta > 0, both.p / 2, 1 - both.p / 2))
    for fit, wanted in ((greater, [1, 2]), (less, [3, 4])):
        assert list(np.flatnonzero(fit.p_nbs[0] < 0.05)) == list(np.flatnonzero(fit.p_fwe[0] < 0.05)) == wanted


def test_pairs_are_corrected_over_all_of_them():
    matrices, table = three_groups()
    design, values = build_design(parse_formula("dx"), table), matrices[:, *np.triu_indices(6, 1)]
    settings, pairs = Inference(draws=499, correction="bh"), pair_hypotheses("dx", design)
    together = assess_terms(values, design, pairs, settings, neighbours=SharedRegion(6))
    alone = [assess_terms(values, design, [pair], settings, neighbours=SharedRegion(6))[0] for pair in pairs]
    assert [pair.name for pair in pairs] == ["dx[b] - dx[a]", "dx[c] - dx[a]", "dx[c] - dx[b]"]
    np.testing.assert_allclose(together[2].beta, values[24:].mean(axis=0) - values[14:24].mean(axis=0))
    everything = stats.false_discovery_control(np.concatenate([test.p for test in alone]))
    np.testing.assert_allclose(np.concatenate([test.q for test in together]), everything)
    assert all(np.all(a.p_fwe >= b.p_fwe) and np.any(a.p_fwe > b.p_fwe) for a, b in zip(together, alone))


@pytest.mark.parametrize("inference", ["sandwich", "weighted"])
def test_one_person_gets_crawford_and_howells_test_and_their_rank_among_the_controls(inference):
    matrices = noise(np.random.default_rng(4), 20)
    matrices[0, 0, 1] = 3.5
    with pytest.warns(UserWarning, match="Crawford and Howell"):
        fit = fit_model(matrices, pd.DataFrame({"dx": ["case"] + ["control"] * 19}), "dx", inference=inference)["dx"]
    values = matrices[:, *np.triu_indices(6, 1)]

    def t_of(person):
        others = np.delete(values, person, axis=0)
        return np.abs(values[person] - others.mean(axis=0)) / (others.std(axis=0, ddof=1) * np.sqrt(1 + 1 / 19))

    np.testing.assert_allclose(edges(fit.p), 2 * stats.t.sf(t_of(0), 18))
    largest = np.array([t_of(person).max() for person in range(1, 20)])
    np.testing.assert_allclose(edges(fit.p_fwe), (1 + np.sum(largest[:, None] >= t_of(0), axis=0)) / 20)


@pytest.mark.parametrize(
    ("formula", "test", "words"),
    [
        ("dx", "dx[z] - dx[a]", "no level 'z'"),
        ("dx", "dx[a] - dx[a]", "zero whatever"),
        ("dx + age", "dx[a]:age - dx[b]:age", "add their interaction"),
        ("dx", "dx[a] - 0.3", "0.3 stands alone"),
        ("dx", "dx[a] * dx[b]", "only by numbers"),
        ("dx", "dx[a] dx[b]", "operator is missing"),
        ("dx", "sex[m] - sex[f]", "'sex' is not in the model"),
        ("dx", "b - a", r"to name that level, write dx\[b\]"),
        ("dx", "dx[a] - __import__('os')", "not allowed"),
        ("age + age^2", None, r"poly\(age, 2\)"),
        ("age * age", None, r"poly\(age, 2\)"),
        ("age - onset", None, "takes away 'onset'"),
        ("dx * site", None, r"empty cell dx\[a\]:site\[y\]"),
    ],
)
def test_what_cannot_be_asked_is_named(formula, test, words):
    matrices, table = three_groups()
    table["site"] = np.where((table.dx != "a") & (table.sex == "m"), "y", "x")
    with pytest.raises(ValueError, match=words):
        fit_model(matrices, table, formula, test, draws=9)


def test_names_with_dashes_and_levels_that_are_numbers_mean_what_they_say():
    matrices, table = three_groups()
    table = table.assign(**{"age-onset": table.age**0.5, "code": table.sex.map({"f": "1", "m": "2"})})
    fits = fit_model(matrices, table, "age-onset + C(code, levels=[2, 1])", draws=9)
    expected = smf.ols("y ~ I(age**0.5) + sex", table.assign(y=matrices[:, 0, 1])).fit().params
    assert [fit.beta[0, 1] for fit in fits.values()] == pytest.approx([expected.iloc[2], -expected.iloc[1]])


@pytest.mark.parametrize(
    ("column", "formula", "words"),
    [
        ([-9999, *range(80, 115)], "x", "'x' is -9999 for row 0"),
        (["-", "-", *"ab" * 17], "x", "'x' is - for row 0, row 1"),
        ([1, 2] * 18, "x * age", "effect at x = 0"),
    ],
)
def test_codes_are_pointed_out(column, formula, words):
    matrices, table = three_groups()
    with pytest.warns(UserWarning, match=words):
        fit_model(matrices, table.assign(x=column), formula, draws=9)


def test_a_small_level_draws_the_advice_to_weight():
    with pytest.warns(UserWarning, match="degrees of freedom.*--inference weighted it has 40"):
        fit_model(*three_groups(sizes=(20, 20, 3)), "dx", draws=9)


def test_conditions_compare_numbers_and_levels_and_never_hold_for_the_missing():
    assert list(parse_filter("age>=9").holds_for(np.array([10, 9, 8, np.nan]))) == [True, True, False, False]
    assert list(parse_filter("sex != 'f'").holds_for(np.array(["F", "M", ""]))) == [False, True, False]
    assert list(parse_filter("session > 9").holds_for(np.array(["02", "10"]))) == [False, True]
    for written in ("sex == x", "sex < f", "sex = F", "age > 1 and age < 3"):
        with pytest.raises(ValueError, match="--where"):
            parse_filter(written).holds_for(np.array(["F", "M"]))


def test_a_contrast_rests_on_the_subjects_of_its_cells_and_a_coded_case_is_one():
    matrices, table = visits()
    contrast = "dx[a]:session[2] - dx[a]:session[1]"
    assert fit_model(matrices, table, "dx * session", contrast, draws=9)[contrast].coding[-1].endswith("in 7 subjects.")
    with pytest.warns(UserWarning, match="Crawford and Howell"):
        fit = fit_model(matrices[:10], pd.DataFrame({"case": [1] + [0] * 9}), "case")["case"]
    assert fit.beta[0, 1] == pytest.approx(matrices[0, 0, 1] - matrices[1:10, 0, 1].mean())
