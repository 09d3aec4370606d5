"""Formulas, contrasts, codes, variances and the planner at their limits, against sums that are written out."""

import numpy as np
import pandas as pd
import pytest

from bids_fc.group.contrasts import contrast_weights
from bids_fc.group.design import build_design, code_warnings, missing_code_warnings
from bids_fc.group.effects import effect_in_words, effect_of
from bids_fc.group.formula import parse_formula
from bids_fc.group.hypotheses import estimation_in_words, find_hypothesis, pair_hypotheses
from bids_fc.group.prediction import draw_folds
from bids_fc.group.settings import Inference
from bids_fc.group.spread import Spread, VarianceShares, edge_spread, subjects_needed, variance_shares
from bids_fc.group.strata import stratify
from bids_fc.group.terms import null_draws, observation_weights, with_subject_variances
from bids_fc.group.weighted import Sample, unit_variances

close = np.testing.assert_allclose
PEOPLE = pd.DataFrame({"dx": list("aabbcc") * 2, "sex": list("fm") * 6, "age": np.arange(12.0) ** 2 / 10})


def design_of(formula, people=PEOPLE, cluster=None):
    return build_design(parse_formula(formula), people, cluster)


@pytest.mark.parametrize(
    ("expression", "weights"),
    [
        ("dx[b] - dx[a]", [0, 1, 0, 0]),
        ("-dx[a] + +dx[c]", [0, 0, 1, 0]),
        ("--dx[b] + -(dx[a] + dx[c]) / 2", [0, 1, -0.5, 0]),
        ("-2 * dx[a] + dx[b] * 1.5 + .5 * dx[c]", [0, 1.5, 0.5, 0]),
        ("dx[b] - 1", [0, 2 / 3, -1 / 3, 0]),
        ("-1", [-1, -1 / 3, -1 / 3, -PEOPLE.age.mean()]),
        ("10 * age", [0, 0, 0, 10]),
        ("(" * 20 + "age / 1" + ")" * 20, [0, 0, 0, 1]),
    ],
)
def test_a_contrast_is_its_sum_of_adjusted_means(expression, weights):
    close(contrast_weights(expression, design_of("dx + age")), weights, atol=1e-9)


@pytest.mark.parametrize(
    ("expression", "words"),
    [
        ("dx[a] - 2", "2 stands alone"),
        ("dx[a] * dx[b]", "only by numbers"),
        ("1 / dx[b]", "only by numbers"),
        ("dx[a] / 0", "divides by zero"),
        ("(dx[a]", "not closed"),
        ("dx[a] dx[b]", "operator is missing"),
        ("dx[a] -", "a mean is missing"),
        ("dx[a]:dx[b]", "names dx twice"),
        ("age:age", "names age twice"),
        ("dx + 1", "needs a level"),
        ("age[3]", "is a slope"),
        ("(" * 21 + "age" + ")" * 21, "too long"),
    ],
)
def test_a_contrast_that_means_nothing_says_why(expression, words):
    with pytest.raises(ValueError, match=words):
        contrast_weights(expression, design_of("dx + age"))


def test_a_slope_of_a_curve_is_its_derivative_at_the_mean():
    design = design_of("poly(age, 2)")
    coefficients = np.linalg.lstsq(design.matrix, PEOPLE.age**2)[0]
    close(contrast_weights("age", design) @ coefficients, 2 * PEOPLE.age.mean())


def test_an_effect_is_named_by_what_a_positive_coefficient_means():
    design = design_of("dx + sex + age")
    found = [find_hypothesis(name, design) for name in ("sex", "age", "dx", "up = sex[m] - sex[f]", "1")]
    assert [effect_in_words(effect_of(own, design)) for own in found[:4]] == [
        "sex: m − f",
        "Change per unit of age",
        "Effect of dx",
        "sex: m − f",
    ]
    assert [(own.label, own.is_level) for own in found[3:]] == [("up", False), ("mean", True)]
    assert [len(pair_hypotheses(name, design)) for name in ("sex", "dx")] == [1, 3]
    with pytest.raises(ValueError, match="this has none"):
        pair_hypotheses("age", design)


@pytest.mark.parametrize(("step", "words"), [(0, "is tested in 6"), (1.6, "varies little"), (1.8, "estimated within")])
def test_a_term_is_estimated_within_subjects_if_they_hold_a_fifth_of_its_variance(step, words):
    people = pd.DataFrame({"participant_id": np.arange(12) // 2, "x": np.arange(12) // 2 + step * (np.arange(12) % 2)})
    design = design_of("x", people)
    assert words in estimation_in_words(find_hypothesis("x", design), design)


@pytest.mark.parametrize(("count", "warnings"), [(7, 1), (8, 0)])
def test_under_eight_subjects_are_warned_of(count, warnings):
    assert len(design_of("age", PEOPLE[:count]).warnings) == warnings


def test_one_person_is_a_case_beside_five_controls_and_outside_interactions():
    people = PEOPLE.assign(dx=["case"] + ["control"] * 11)
    assert design_of("dx + age", people[:6]).single_case == "dx"
    for formula, rows in (("dx + age", people[:5]), ("dx * age", people)):
        with pytest.raises(ValueError, match="only one subject or cluster has the level 'case'"):
            design_of(formula, rows)


@pytest.mark.parametrize(
    ("name", "values", "subjects", "crossed", "warned"),
    [
        ("x", [1, 2, 3], 6, False, True),
        ("x", [1, 2, 3], 5, False, False),
        ("x", [1, 2], 9, False, False),
        ("x", [2, 3, 4], 9, False, False),
        ("site", [2, 3, 4], 9, False, True),
        ("age", [1, 2, 3], 9, False, False),
        ("x", [1, 2, 3.5], 9, False, False),
        ("x", range(20), 99, False, True),
        ("x", range(21), 99, False, False),
        ("x", [1, 2], 9, True, True),
        ("x", [-1, 2], 9, True, True),
        ("x", [0, 1], 9, True, False),
        ("x", [-1, 1], 9, True, False),
    ],
)
def test_which_whole_numbers_may_be_codes(name, values, subjects, crossed, warned):
    assert len(list(code_warnings(name, pd.Series(values, dtype=float), subjects, crossed))) == warned


@pytest.mark.parametrize(
    ("values", "warned"),
    [
        ([93, 94, 95, 99], True),
        ([94, 95, 96, 99], False),
        ([-5, -4, -3, -9], True),
        ([-6, -5, -4, -9], False),
        ([1, 2, 3, 50], False),
    ],
)
def test_a_code_for_missing_lies_over_three_sds_beyond_the_others(values, warned):
    found = list(missing_code_warnings("x", pd.Series(values, dtype=float), pd.Series(list("abcd"))))
    assert [f"is {values[3]} for d, which was taken as a real value" in own for own in found] == [True] * warned


@pytest.mark.parametrize(("subjects", "folds", "repeats"), [(20, 5, 10), (250, 10, 4), (499, 10, 2), (500, 5, 2)])
def test_folds_and_repeats_follow_the_size_of_the_study(subjects, folds, repeats):
    found = draw_folds(np.arange(subjects), subjects, seed=2**32 + 1)
    assert (found.max() + 1, len(found)) == (folds, repeats)
    assert (found == draw_folds(np.arange(subjects), subjects, seed=1)).all()


def test_subjects_variances_are_three_rounds_of_weighted_residuals_shrunk_by_four_edges():
    rng = np.random.default_rng(0)
    design, values = np.c_[np.ones(9), rng.standard_normal(9)], rng.standard_normal((9, 6)) * np.arange(1, 10)[:, None]
    variances = np.ones(9)
    for _ in range(3):
        whitened = design / np.sqrt(variances)[:, None]
        residual_maker = np.eye(9) - whitened @ np.linalg.pinv(whitened)
        squares = (residual_maker @ (values / np.sqrt(variances)[:, None])) ** 2 / np.diag(residual_maker)[:, None]
        own = variances * np.mean(squares / squares.mean(axis=0), axis=1)
        variances = (6 * own + 4 * own.mean()) / 10
    with_a_flat_edge = np.c_[values, np.ones(9)]
    found = unit_variances([Sample(stratify(np.arange(9), np.arange(9)), design, with_a_flat_edge)], 9)
    close(found, [variances, np.ones(9), np.ones(9)])


def test_the_spread_of_a_balanced_study_is_the_one_way_anovas():
    values = np.random.default_rng(0).standard_normal((3, 2, 2))
    errors = np.r_[5, np.nan, np.full(10, 0.1)]
    found = edge_spread(values.reshape(12, 1), errors[:, None], np.arange(12).reshape(3, 2, 2).tolist())
    sessions, error = values.mean(axis=2), 2 / 11
    within = sessions.var(axis=1, ddof=1).mean()
    expected = [3, values.mean(), sessions.mean(axis=1).var(ddof=1) - within / 2, within - error / 2, error]
    close(np.ravel([found.count, found.mean, found.people, found.days, found.error]), expected)


def test_the_planner_takes_the_edges_of_ten_subjects_and_lengthens_only_the_error():
    people, days, error = np.array([[0.5, 9, -1], [0.2, 0, 0], [0.3, 1, 1]])
    shares = variance_shares(Spread(np.array([10, 9, 10]), np.zeros(3), people, days, error))
    close([shares.error, shares.days, shares.edges], [0.3 * 7 / 9, 0.5 - 0.3 * 7 / 9, 1])
    one_session = variance_shares(Spread(np.array([10]), *np.array([[0], [0.7], [0], [0.3]])))
    close([one_session.error, one_session.days], [0.3 * 7 / 9, 0])
    close([VarianceShares(0.4, 0.1, 1).reliability(*factor) for factor in ((), (4,))], [0.5, 0.5 / 0.7])
    assert VarianceShares(0.8, 0.3, 1).reliability() == 0 and np.isnan(subjects_needed(0.5, 0, 0.05))
    # Cohen's table has 64 and 26 in each group.
    assert [subjects_needed(effect, 1, 0.05) for effect in (0.5, 0.8)] == [128, 52]


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("~ a + C(b, levels=[-1, 2])", ["a", "b"]),
        ("(a + b) ** 2", ["a", "b", "aXb"]),
        ("a * b - a", ["b", "aXb"]),
        ("center(log(`x y`)) + bs(a, df=30, knots=(40, 50))", ["x y", "a"]),
        (
            " + ".join(f"a * {name}" for name in "bcdefghi").ljust(1000),
            [*"abcdefghi", *(f"aX{own}" for own in "bcdefghi")],
        ),
    ],
)
def test_a_formula_has_its_terms(formula, terms):
    assert [term.label for term in parse_formula(formula).terms] == terms


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("bs(a, df=31)", "not allowed"),
        ("poly(a, 31)", "not allowed"),
        ("poly(a, -2)", "not allowed"),
        ("bs(a, 3, knots=[1, b])", "not allowed"),
        ("bs(a, df=3, other=1)", "not allowed"),
        ("C()", "not allowed"),
        ("a +\nb", "character"),
        ("`a#b`", "character"),
        ("{a}", "character"),
        ("a ** 2", "no square"),
        ("a:a", "no square"),
        ("(a + b) ** 4", "too many"),
        ("a".ljust(1001), "too many"),
        (" * ".join("abcdefghij"), "too many"),
        ("2:a", "multiplies by a number"),
        ("1", "needs its intercept"),
        ("0 + a", "needs its intercept"),
        ("a - b", "takes away 'b'"),
    ],
)
def test_a_formula_past_a_limit_says_why(formula, words):
    with pytest.raises(ValueError, match=words):
        parse_formula(formula)


def test_one_sided_draws_stand_for_the_data_only_if_no_sign_is_flipped():
    design = design_of("age", PEOPLE[:4])
    term = find_hypothesis("age", design)
    for tail, sums in (("two-sided", [4, -4]), ("greater", [4]), ("less", [4])):
        signs, repeats = null_draws(design, term, Inference(draws=99, tail=tail))
        assert repeats.tolist() == np.isin(signs.sum(axis=1), sums).tolist() and repeats.any()


def test_a_mean_is_weighed_about_itself_and_a_slope_without_itself():
    design, values = design_of("age"), np.random.default_rng(0).normal(5, 1, (12, 6))
    for name, matrix in (("1", design.matrix), ("age", design.matrix[:, :1])):
        term = with_subject_variances(values, design, find_hypothesis(name, design), Inference(engine="weighted"))
        weights = 1 / unit_variances([Sample(stratify(np.arange(12), np.arange(12)), matrix, values)], 12)[0]
        close(observation_weights(design, term), weights / weights.mean())


def test_one_subject_with_two_rows_is_enough_to_estimate_within_subjects():
    rows = pd.DataFrame({"participant_id": [0, 0, *range(1, 9)], "dose": [-9.0, 9, *np.linspace(-1, 1, 8)]})
    assert find_hypothesis("dose", build_design(parse_formula("dose"), rows)).within == "subjects"
