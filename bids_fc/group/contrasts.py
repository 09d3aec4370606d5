"""Adjusted means, and the weighted sums of them that users write. An expression is parsed, and never run."""

import re
from collections.abc import Mapping, Sequence
from itertools import chain, product

import numpy as np
import pandas as pd

from bids_fc.core.arrays import Array
from bids_fc.errors import UsageError
from bids_fc.group.design import Design
from bids_fc.group.formula import MAX_FORMULA_LENGTH
from bids_fc.words import first_few

MAX_DEPTH = 20  # Brackets are parsed by recursion, which this keeps far from Python's limit.
# A slope is the derivative at the mean, over this share of the column's SD to either side.
SLOPE_STEP = 1e-3
NAME = r"C\(\s*`?[^()`]+?`?\s*\)|`[^`]+`|[^\W\d][\w.]*"
# A level in quotes may hold anything, also a square bracket.
LEVEL = r"""\s*'.*?'\s*|\s*".*?"\s*|[^\]]*"""
PART = re.compile(rf"({NAME})\s*(?:\[({LEVEL})\])?")
TOKEN = re.compile(rf"\s*((?:{NAME})\s*(?:\[(?:{LEVEL})\])?|(?:\d+\.?\d*|\.\d+)|[-+*/():])")


def levels_of(design: Design) -> dict[str, list[object]]:
    factors = design.data.select_dtypes("category")
    return {name: list(factors[name].cat.categories) for name in factors}


def _cases(design: Design, cell: Mapping[str, object], varied: Sequence[str]) -> list[tuple[object, ...]]:
    """Rows of data within a ``cell``: one for each combination of the levels of the ``varied`` factors."""
    choices = []
    for name, values in design.neutral_values.items():
        if name in cell:
            choices.append([cell[name]])
        else:
            choices.append(values if name in varied else values[:1])
    return list(product(*choices))


def adjusted_mean(design: Design, cell: Mapping[str, object], slopes: Sequence[str] = ()) -> Array:
    """The weights on the coefficients that give the mean of a ``cell``, or its slope along the columns ``slopes``.

    Factors that the cell leaves open are averaged with equal weights, and numbers are at their mean.
    """
    if slopes:
        name, *others = slopes
        centre, step = design.data[name].mean(), SLOPE_STEP * design.data[name].std()
        above, below = (adjusted_mean(design, {**cell, name: centre + side}, others) for side in (step, -step))
        return (above - below) / (2 * step)
    # A term's columns depend on its own factors alone, so only their levels have to be combined.
    cases = [_cases(design, cell, varied=term.columns) for term in design.formula.terms]
    frame = pd.DataFrame(chain(*cases), columns=design.data.columns).astype(design.data.dtypes.to_dict())
    rows = np.split(design.rows_for(frame), np.cumsum([len(of_term) for of_term in cases]))
    weights = np.ones(design.matrix.shape[1])
    for term, of_term in zip(design.formula.terms, rows):
        columns = design.columns_of[term.name]
        weights[columns] = of_term[:, columns].mean(axis=0)
    return weights


def find_column(design: Design, written: str) -> str:
    bare = re.sub(r"^C\(\s*(.*?)\s*\)$", r"\1", written.strip()).strip("`")
    for name in sorted(design.data, key=lambda name: name != bare):
        if name.casefold() == bare.casefold():
            return str(name)
    owners = [name for name, values in design.data.items() if bare in map(str, values)]
    as_level = f"; to name that level, write {owners[0]}[{bare}]" if owners else ""
    raise UsageError(
        f"'{bare}' is not in the model '{design.formula.text}', whose columns are {', '.join(design.data)}{as_level}"
    )


def normalised_level(level: object) -> str:
    """One spelling for a level in any letter case, with or without quotes, and for 1, 1.0, 01 and ses-1."""
    text = str(level).strip().strip("'\"").casefold().removeprefix("ses-").removeprefix("sub-")
    return f"{float(text):.15g}" if re.fullmatch(r"-?\d+\.?\d*", text) else text


def find_level(name: str, written: str, levels: Sequence[object]) -> object:
    unquoted = re.sub(r"""^(['"])(.*)\1$""", r"\2", written.strip())
    exact = [level for level in levels if str(level) == unquoted]
    found = exact or [level for level in levels if normalised_level(level) == normalised_level(written)]
    if len(found) != 1:
        raise UsageError(f"{name} has no level '{unquoted}' here; it has {first_few(list(map(str, levels)), 20)}")
    return found[0]


class _Parser:
    """A parser of sums, products and brackets. A value is a number, or the weights on the model's coefficients."""

    def __init__(self, expression: str, design: Design) -> None:
        self.design, self.tokens = design, TOKEN.findall(expression)
        if unread := TOKEN.sub("", expression).strip():
            raise UsageError(f"'{unread[0]}' is not allowed in it")
        if len(expression) > MAX_FORMULA_LENGTH or max(self.tokens.count("("), expression.count("--")) > MAX_DEPTH:
            raise UsageError("it is too long")

    def take(self, *wanted: str) -> str | None:
        return self.tokens.pop(0) if self.tokens and (not wanted or self.tokens[0] in wanted) else None

    def as_weights(self, value: float | Array) -> Array:
        if isinstance(value, np.ndarray):
            return value
        if abs(value) != 1:
            raise UsageError(f"{value:g} stands alone, where only 1 may, for the adjusted grand mean")
        return value * adjusted_mean(self.design, {})

    def sum(self) -> float | Array:
        total = self.product()
        while operator := self.take("+", "-"):
            total = self.as_weights(total) + (1 if operator == "+" else -1) * self.as_weights(self.product())
        return total

    def product(self) -> float | Array:
        value = self.signed()
        while operator := self.take("*", "/"):
            other = self.signed()
            if isinstance(other, np.ndarray) and (operator == "/" or isinstance(value, np.ndarray)):
                raise UsageError("means can be multiplied and divided only by numbers; a colon joins factors")
            if operator == "/" and other == 0:
                raise UsageError("it divides by zero")
            value = value * other if operator == "*" else value / other
        return value

    def signed(self) -> float | Array:
        sign = 1.0
        while operator := self.take("+", "-"):
            sign *= 1 if operator == "+" else -1
        if self.take("("):
            value = self.sum()
            if not self.take(")"):
                raise UsageError("a bracket is not closed")
            return sign * value
        if self.tokens and self.tokens[0][0] in "0123456789.":
            return sign * float(self.tokens.pop(0))
        return sign * self.cell()

    def cell(self) -> Array:
        levels = levels_of(self.design)
        cell: dict[str, object] = {}
        slopes: list[str] = []
        while not (cell or slopes) or self.take(":"):
            part = PART.fullmatch(self.take() or "")
            if part is None:
                raise UsageError("a mean is missing beside an operator")
            name, level = find_column(self.design, part[1]), part[2]
            if name in cell or name in slopes:
                raise UsageError(f"one mean names {name} twice")
            if name in levels and level is None:
                raise UsageError(f"{name} is a factor, so it needs a level, as in {name}[{levels[name][0]}]")
            if name in levels:
                cell[name] = find_level(name, level, levels[name])
            elif level is None:
                slopes.append(name)
            else:
                raise UsageError(
                    f"{name} is a slope, and has no level '{level}'; C({name}) in the model makes it a factor"
                )
        return adjusted_mean(self.design, cell, slopes)


def contrast_weights(expression: str, design: Design) -> Array:
    """The weights on the model's coefficients, with one for each column of its matrix."""
    try:
        parser = _Parser(expression, design)
        weights = parser.as_weights(parser.sum())
        if parser.tokens:
            raise UsageError(f"an operator is missing before '{parser.tokens[0]}'")
    except UsageError as error:
        raise UsageError(f"The contrast '{expression[:200]}' cannot be used: {error}.") from None
    # Differences of equal rows leave rounding behind.
    sizes = np.abs(weights) / np.abs(design.matrix).max(axis=0)
    return np.where(sizes > 1e-9 * max(sizes.max(), 1e-3), weights, 0)
