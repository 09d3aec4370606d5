"""Models of many factors, the limits of a model's size, and levels or columns whose names look like syntax."""

from itertools import product

import numpy as np
import pandas as pd
import pytest

from bids_fc.group.contrasts import adjusted_mean, contrast_weights
from bids_fc.group.design import build_design
from bids_fc.group.effects import effect_of
from bids_fc.group.filters import parse_filter
from bids_fc.group.formula import parse_formula, quote_columns
from bids_fc.group.hypotheses import find_hypothesis

close = np.testing.assert_allclose
ODD_LEVELS = ["<30", ">=30", "(30, 40]", "[1,2)", "a != b", "Crohn's", "5'", "x^2", "a:a", "a|b ~ c", "age"]


def factors(count, levels, rows):
    rng = np.random.default_rng(0)
    columns = {f"f{n}": rng.permutation(np.resize([f"l{k}" for k in range(levels)], rows)) for n in range(count)}
    return pd.DataFrame(columns | {"age": rng.uniform(20, 70, rows)})


def test_an_adjusted_mean_of_twenty_factors_weighs_each_level_equally():
    design = build_design(parse_formula("+".join(f"f{n}" for n in range(20))), factors(20, 5, 200))
    close(adjusted_mean(design, {"f0": "l2"}), [1, 0, 1, 0, 0, *[0.2] * 76])


@pytest.mark.parametrize("formula", ["f0 * f1 + f2 * age", "f0:f1 + f1:f2 + bs(age, df=3)", "f0 / f1 + f2:age"])
def test_an_adjusted_mean_is_the_mean_over_all_combinations_of_levels(formula):
    people = factors(3, 3, 120)
    design = build_design(parse_formula(formula), people)
    grid = pd.DataFrame(product(["l0", "l1", "l2"], repeat=3), columns=["f0", "f1", "f2"]).assign(age=people.age.mean())
    rows = design.rows_for(grid.astype(design.data.dtypes.to_dict()))
    close(adjusted_mean(design, {}), rows.mean(axis=0))
    close(adjusted_mean(design, {"f1": "l1"}), rows[grid.f1 == "l1"].mean(axis=0))


def sums(count, size):
    return ["(" + "+".join(f"x{group}_{n}" for n in range(size)) + ")" for group in range(count)]


@pytest.mark.parametrize("formula", ["*".join(sums(8, 10)), ":".join(sums(12, 10)), sums(1, 150)[0] + "**3"])
def test_a_formula_that_expands_past_the_limit_is_refused_before_it_does(formula):
    with pytest.raises(ValueError, match="the limits are 1,000 terms"):
        parse_formula(formula)


def test_a_formula_may_expand_up_to_the_limit():
    assert len(parse_formula(":".join(sums(3, 10))).terms) == 1000


@pytest.mark.parametrize(
    ("formula", "columns"), [("f0", "2,001"), ("bs(age, df=30):bs(log(age), df=30):poly(age, 3)", "2,701")]
)
def test_a_design_past_the_limit_is_refused_before_it_is_built(formula, columns):
    with pytest.raises(ValueError, match=f"take {columns} columns, and 2,000 are allowed"):
        build_design(parse_formula(formula), factors(1, 2001, 4002))


@pytest.mark.parametrize("level", ODD_LEVELS)
def test_any_level_can_be_named_in_quotes(level):
    cells = np.array([level, "other"] * 6)
    quoted = repr(level)
    np.testing.assert_array_equal(parse_filter(f"band != {quoted}").holds_for(cells), cells == "other")
    people = pd.DataFrame({"band": cells, "age": np.arange(12.0) ** 2})
    design = build_design(parse_formula(f"C(band, levels=['other', {quoted}]) + age"), people)
    contrast = f"band[{quoted}] - band['other']"
    close(contrast_weights(contrast, design), [0, 1, 0], atol=1e-12)
    for written in (contrast, f"label = {contrast}", design.formula.terms[0].name):
        assert effect_of(find_hypothesis(written, design), design).levels == (level, "other")


@pytest.mark.parametrize("name", ["Scanner log: coil", "age >= 18", "dose [mg]"])
def test_a_column_with_signs_can_be_named_in_backticks(name):
    assert parse_filter(f" `{name}` == b ").column == name
    people = pd.DataFrame({name: list("ab") * 6, "age": np.arange(12.0) ** 2})
    design = build_design(parse_formula(quote_columns(f"{name} * age", people)), people)
    assert [find_hypothesis(term.name, design).columns.tolist() for term in design.formula.terms] == [[1], [2], [3]]
    assert effect_of(find_hypothesis(f"`{name}`[b] - `{name}`[a]", design), design).levels == ("b", "a")
