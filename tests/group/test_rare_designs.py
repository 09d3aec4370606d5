"""Designs and data that take the rarer branches of the group's statistics."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from bids_fc.errors import DataError, UsageError
from bids_fc.group.agreement import shared_edges
from bids_fc.group.association import Regressors, associate
from bids_fc.group.comparisons import rank_sum
from bids_fc.group.design import build_design, code_warnings
from bids_fc.group.effects import amount_of, effect_of
from bids_fc.group.filters import RowFilter
from bids_fc.group.formula import parse_formula, quote_columns
from bids_fc.group.hypotheses import find_hypothesis
from bids_fc.group.prediction import _auc
from bids_fc.group.settings import Inference
from bids_fc.group.spread import _averaged
from bids_fc.group.strata import residualized_term
from bids_fc.group.tangent import tangent_space
from bids_fc.group.terms import check_testable
from bids_fc.group.whole import _imputed
from bids_fc.networks.measures import graph_measures

close = np.testing.assert_allclose
RNG = np.random.default_rng(0)
PEOPLE = pd.DataFrame(
    {
        "dx": ["ADHD", "control"] * 12,
        "site": list("aabbcc") * 4,
        "smokes": [False, False, False, True] * 3 + [True, True, True, False] * 3,
        "age": RNG.uniform(20, 60, 24),
        "iq": RNG.normal(100, 15, 24),
    }
)


def design_of(formula, people=PEOPLE, cluster=None):
    return build_design(parse_formula(formula), people, cluster)


@pytest.mark.parametrize(
    ("formula", "term", "expected"),
    [
        ("dx", "dx", "subjects with dx control have higher x than those with dx ADHD"),
        ("smokes", "smokes", "subjects with smokes True have higher x than those with smokes False"),
        ("site * age", "age", "x rises with age, where site is a"),
        ("C(site, levels=['c', 'a', 'b']) * age", "age", "x rises with age, where site is c"),
        ("dx * age * iq", "dx:age:iq", "the effect of dx:age:iq on x is positive"),
    ],
)
def test_a_direction_is_put_in_words_only_where_the_coding_gives_one(formula, term, expected):
    design = design_of(formula)
    effect = effect_of(find_hypothesis(term, design), design)
    assert effect.clause(amount_of("x"), 1) == expected


def test_a_formula_may_list_negative_levels_and_quoted_names_are_left_alone():
    design = design_of("C(code, levels=[1, -1])", PEOPLE.assign(code=[-1, 1] * 12))
    close(design.matrix[:, 1], [1, 0] * 12)
    assert quote_columns("`age-onset` + C(x, levels=['age-onset']) + age-onset", ["age-onset"]) == (
        "`age-onset` + C(x, levels=['age-onset']) + `age-onset`"
    )


@pytest.mark.parametrize(
    ("formula", "people", "words"),
    [
        ("age + iq", PEOPLE[:3], "it has 3 columns, and only 3 observations"),
        ("age + iq", PEOPLE.assign(iq=np.nan), "needs 'iq', which is n/a for everyone"),
        ("age + iq", PEOPLE.assign(iq=3.5), "since iq is constant in the data"),
        ("site + is_b", PEOPLE.assign(is_b=0.5 * (PEOPLE.site == "b")), "since site and is_b repeat each other"),
    ],
)
def test_a_model_that_cannot_be_fitted_names_its_cause(formula, people, words):
    with pytest.raises(DataError, match=words):
        design_of(formula, people)


def test_one_person_is_no_single_case_with_a_relative_among_the_controls():
    people = pd.DataFrame({"who": ["case"] + ["other"] * 11, "family": range(12)})
    assert design_of("who", people, "family").single_case == "who"
    with pytest.raises(DataError):
        design_of("who", people.assign(family=[1, *range(1, 12)]), "family")


def test_only_two_codes_in_an_interaction_get_the_warning_about_zero():
    warned = [list(code_warnings("x", pd.Series(codes * 9), 40, in_interaction=True)) for codes in ([2, 3], [2, 3, 9])]
    assert list(map(len, warned)) == [1, 0]


def test_a_term_with_several_columns_has_no_direction():
    design = design_of("site")
    with pytest.raises(UsageError, match="site stands for several"):
        list(check_testable(design, find_hypothesis("site", design), Inference(tail="greater")))


def test_a_term_is_untestable_once_one_of_its_columns_is_repeated():
    matrix = RNG.standard_normal((9, 3))
    assert residualized_term(matrix[:2, :2], np.arange(2)).basis.shape == (2, 2)
    assert residualized_term(np.c_[matrix, matrix[:, 2]], np.array([1, 2])) is None


def test_an_association_leaves_out_rows_that_lack_any_tested_column_and_needs_a_residual():
    measure, tested = RNG.standard_normal(12), RNG.standard_normal((12, 2))

    def p(rows):
        return associate(measure[rows], Regressors(tested[rows], np.ones((12, 1))[rows], np.arange(12)[rows])).p

    without_first = p(slice(1, None))
    tested[0, 1] = np.nan
    close(p(slice(None)), without_first)
    assert np.isnan(p(slice(1, 4))) and np.isfinite(p(slice(1, 5)))


@pytest.mark.parametrize(("size", "method"), [(25, "exact"), (26, "asymptotic")])
def test_rank_sums_are_exact_up_to_25_and_need_two_groups(size, method):
    first, second = RNG.standard_normal((size, 2)) + 1, RNG.standard_normal((6, 2))
    second[1:, 1] = np.nan
    close(rank_sum(first, second), [stats.mannwhitneyu(first[:, 0], second[:, 0], method=method).pvalue, np.nan])


def test_a_missing_session_is_filled_from_the_subjects_own_level_and_the_other_terms():
    visits = pd.DataFrame({"participant_id": np.repeat(range(8), 3), "drug": list("abb") * 8, "hour": PEOPLE.age})
    values = (np.repeat(RNG.standard_normal(8), 3) + 0.1 * visits.hour.to_numpy())[:, None]
    design, with_gap = design_of("drug + hour", visits), values.copy()
    with_gap[4] = np.nan
    close(_imputed(with_gap, design, find_hypothesis("drug", design)), values)


def test_numbers_in_text_are_compared_as_numbers_and_an_empty_cell_passes_no_filter():
    assert RowFilter("visit", "<", "10").holds_for(np.array(["9", "", "10"])).tolist() == [True, False, False]


def test_nothing_is_scored_without_pairs_edges_or_regions():
    assert np.isnan(_auc(np.array([0, 0, 1, 1]), np.arange(4.0), folds=np.array([0, 0, 1, 1])))
    assert np.isnan(shared_edges(np.full(10, np.nan), np.arange(10.0), (False, False)))
    _, of_graph = graph_measures(np.where(np.eye(3), 0, np.nan), np.eye(3), list("ABC"))
    assert of_graph["nodes"] == 0 and np.isnan(of_graph["density"])


def test_two_regions_are_enough_for_a_graph_and_for_tangent_space():
    pair = 1 - np.eye(2)
    of_nodes, of_graph = graph_measures(pair, 0.4 * pair, list("AB"))
    assert (of_nodes["strength"].tolist(), of_graph["density"]) == ([0.4, 0.4], 1)
    close(tangent_space(np.array([[0.2], [0.4]])).mean, [[1, 0.3], [0.3, 1]])


def test_one_session_among_others_keeps_its_own_error():
    values, errors = np.array([[1.0], [3], [5]]), np.array([[0.2], [0.4], [0.5]])
    close(np.hstack(_averaged(values, errors, [[0, 1], [2]])), [[2, 0.15, 2], [5, 0.5, 1]])
