"""Who has more of something, in words, and whether a nuisance is associated with that."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

from bids_fc.group.association import Regressors, associate, associate_levels, regressors_of
from bids_fc.group.design import build_design
from bids_fc.group.effects import amount_of, effect_of
from bids_fc.group.formula import parse_formula
from bids_fc.group.hypotheses import find_hypothesis
from bids_fc.words import p_in_words, with_interval

close = np.testing.assert_allclose
RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {
        "participant_id": np.repeat(range(24), 2),
        "session": ["pre", "post"] * 24,
        "group": np.repeat(["Control", "patients"] * 12, 2),
        "dx": np.repeat(["ADHD", "TD", "TD", "ADHD"] * 6, 2),
        "site": np.repeat(list("abc") * 8, 2),
        "age": np.repeat(RNG.uniform(20, 60, 24), 2),
        "motion": RNG.gamma(2, size=48),
    }
)


@pytest.mark.parametrize(
    ("formula", "term", "coefficient", "expected"),
    [
        ("group", "group", -1, "patients have lower x than controls"),
        ("dx", "dx", 1, "subjects with dx TD have higher x than those with dx ADHD"),
        ("C(dx, levels=['TD', 'ADHD'])", "dx", 1, "subjects with dx ADHD have higher x than those with dx TD"),
        ("site", "site[a] - site[c]", -1, "subjects with site a have lower x than those with site c"),
        ("session", "session", -1, "x is lower for session pre than for session post"),
        ("session", "up = session[post] - session[pre]", 1, "x is higher for session post than for session pre"),
        ("age", "age", -1, "x falls with age"),
        ("age", "1", 1, "x is above zero"),
        ("site", "site", np.nan, "x is associated with site"),
        ("site", "both = site[a] + site[b] - 2 * site[c]", -1, "the effect of both on x is negative"),
        ("group * age", "group", 1, "patients have higher x than controls, where age is 0"),
        ("group * age", "age", 1, "x rises with age, where group is Control"),
        ("age * group", "group:age", 1, "the difference patients − Control in x rises with age"),
        (
            "dx * session",
            "dx:session",
            -1,
            "the difference TD − ADHD in x is lower for session pre than for session post",
        ),
        (
            "dx * group",
            "dx:group",
            1,
            "the difference TD − ADHD in x is higher for group patients than for group Control",
        ),
        ("group * log(age)", "group:log(age)", 1, "the effect of group:log(age) on x is positive"),
        ("age * motion", "age:motion", 1, "the effect of age:motion on x is positive"),
        ("log(age)", "age", 1, "the effect of log(age) on x is positive"),
    ],
)
def test_a_clause_says_who_has_more(formula, term, coefficient, expected):
    design = build_design(parse_formula(formula), PEOPLE)
    assert effect_of(find_hypothesis(term, design), design).clause(amount_of("x"), coefficient) == expected


def test_a_p_stays_on_its_side_of_alpha_and_an_interval_keeps_its_digits():
    written = [p_in_words(p) for p in (0.0500006, 0.05, 0.0499, 0.123, 1e-4, 9e-5)] + [p_in_words(0.01004, 0.01)]
    assert written == ["p = 0.050001", "p = 0.05", "p = 0.05", "p = 0.12", "p = 0.0001", "p < 0.0001", "p = 0.01004"]
    assert with_interval(-0.00031, -0.00052, -0.0001, "") == "−0.00031, 95% interval −0.00052 to −0.00010"
    assert with_interval(0.5, 0.498, 0.502, " z") == "0.500 z, 95% interval 0.498 to 0.502"
    assert with_interval(0.2, -0.001, 0.4, "") == "0.20, 95% interval 0.00 to 0.40"


def regressors(tested, others, rows=PEOPLE, is_within=False):
    columns = (pd.get_dummies(rows[names], drop_first=True).to_numpy(float) for names in (tested, others))
    return Regressors(*columns, rows.participant_id.to_numpy(), is_within)


def test_between_subjects_it_is_the_partial_test_of_their_means():
    rows = PEOPLE.assign(motion=PEOPLE.motion.mask(PEOPLE.index.isin([6, 7, 10, 21])))
    means = rows.groupby(["participant_id", "dx", "site"], as_index=False)[["age", "motion"]].mean()
    fit = smf.ols("motion ~ dx + site + age", means).fit()
    found = associate(rows.motion.to_numpy(), regressors(["dx"], ["site", "age"]))
    close([found.p, found.slope], [fit.pvalues["dx[T.TD]"], fit.params["dx[T.TD]"]])
    found = associate(rows.motion.to_numpy(), regressors(["site"], ["dx", "age"]))
    close([found.p, found.slope], [fit.f_test("site[T.b] = 0, site[T.c] = 0").pvalue, np.nan])


def test_within_subjects_it_is_the_paired_test():
    motion = PEOPLE.motion.to_numpy()
    found = associate(motion, regressors(["session"], ["age"], is_within=True))
    close(
        [found.p, found.slope], [stats.ttest_rel(motion[::2], motion[1::2]).pvalue, np.mean(motion[::2] - motion[1::2])]
    )


@pytest.mark.parametrize(
    ("formula", "term", "rows", "plain", "coefficient"),
    [
        ("dx * session + age", "dx", "age > 0", "dx + age", "dx[T.TD]"),
        ("dx * age", "dx", "age > 0", "dx + age", "dx[T.TD]"),
        ("dx * age", "dx:age", "age > 0", "dx * age", "dx[T.TD]:age"),
        ("dx * session", "dx[TD]:session[post] - dx[ADHD]:session[post]", "session == 'post'", "dx", "dx[T.TD]"),
        ("dx * session + site", "dx[TD] - dx[ADHD]", "age > 0", "dx + site", "dx[T.TD]"),
        ("site + age", "site[c] - site[a]", "site != 'b'", "site + age", "site[T.c]"),
        ("dx * age", "dx[TD]:age", "dx == 'TD'", "age", "age"),
    ],
)
def test_an_interaction_hides_nothing_and_a_contrast_compares_its_own_cells(formula, term, rows, plain, coefficient):
    design = build_design(parse_formula(formula), PEOPLE)
    found = associate(PEOPLE.motion.to_numpy(), regressors_of(find_hypothesis(term, design), design)[0])
    means = PEOPLE.query(rows).groupby(["participant_id", "dx", "site"], as_index=False)[["age", "motion"]].mean()
    fit = smf.ols(f"motion ~ {plain}", means).fit()
    close([found.p, np.sign(found.slope)], [fit.pvalues[coefficient], np.sign(fit.params[coefficient])])


def test_a_factor_is_tested_among_those_whose_level_is_known():
    levels = np.where(PEOPLE.participant_id == 0, "", PEOPLE.site)
    fit = smf.ols("age ~ site + dx", PEOPLE[2::2]).fit()
    close(associate_levels(levels, regressors(["age"], ["dx"])).p, fit.f_test("site[T.b] = 0, site[T.c] = 0").pvalue)


@pytest.mark.parametrize("measure", [np.full(48, 0.1), np.full(48, np.nan), 200.1 + 100 * (PEOPLE.site == "a")])
def test_what_is_constant_unknown_or_explained_by_the_others_has_no_test(measure):
    assert np.isnan(associate(np.asarray(measure), regressors(["dx"], ["site"])).p)


def test_a_single_case_is_named_like_a_group():
    design = build_design(parse_formula("dx"), PEOPLE[::2].assign(dx=["control"] * 23 + ["patient"]))
    assert effect_of(find_hypothesis("dx", design), design).levels == ("patient", "control")
