"""What a positive coefficient means, so that a sentence can say who has more of something."""

import re
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.group.contrasts import levels_of
from bids_fc.group.design import Design
from bids_fc.group.hypotheses import Hypothesis, columns_in
from bids_fc.words import listed

# Levels that are nouns for people, and take an s.
PEOPLE = re.compile(r"(patient|control|case|male|female|adult|boy|girl|sibling|smoker|responder)s?", re.IGNORECASE)


@dataclass(frozen=True)
class Quantity:
    """Words for something that is measured, and for ``less`` and ``more`` of it."""

    noun: str
    less: str
    more: str


def amount_of(noun: str) -> Quantity:
    return Quantity(noun, less=f"lower {noun}", more=f"higher {noun}")


@dataclass(frozen=True)
class Effect:
    """What a test compares.

    Attributes
    ----------
    name : str
        The term or the contrast.
    column : str
        The table's column, if the test is of its slope or of two of its levels.
    levels : two str, or none for a slope
        A positive coefficient means more in the first than in the second.
    is_within : bool
        Whether the same subjects have both levels.
    given : str
        Where the columns that it interacts with are held, such as "age is 0".
    difference : str
        For an interaction, the difference that changes with ``column``, such as "patient − control".
    """

    name: str
    column: str = ""
    levels: tuple[str, ...] = ()
    is_within: bool = False
    given: str = ""
    difference: str = ""

    def _groups(self) -> list[str]:
        if all(map(PEOPLE.fullmatch, self.levels)):
            return [level.lower().removesuffix("s") + "s" for level in self.levels]
        return [f"subjects with {self.column} {self.levels[0]}", f"those with {self.column} {self.levels[1]}"]

    def _main_clause(self, quantity: Quantity, is_more: bool) -> str:
        noun = f"the difference {self.difference} in {quantity.noun}" if self.difference else quantity.noun
        if self.levels and not self.is_within and not self.difference:
            first, second = self._groups()
            return f"{first} have {quantity.more if is_more else quantity.less} than {second}"
        if self.levels:
            first, second = (f"{self.column} {level}" for level in self.levels)
            return f"{noun} is {'higher' if is_more else 'lower'} for {first} than for {second}"
        if self.column:
            return f"{noun} {'rises' if is_more else 'falls'} with {self.column}"
        if self.name == "1":
            return f"{quantity.noun} is {'above' if is_more else 'below'} zero"
        return f"the effect of {self.name} on {quantity.noun} is {'positive' if is_more else 'negative'}"

    def clause(self, quantity: Quantity, coefficient: float) -> str:
        """Such as "patients have less motion than controls". Several columns have no ``coefficient``, but NaN."""
        if np.isnan(coefficient):
            main = f"{quantity.noun} is associated with {self.name}"
        else:
            main = self._main_clause(quantity, is_more=coefficient > 0)
        return f"{main}, where {self.given}" if self.given else main


def _coded_as_zero(name: str, design: Design) -> str:
    """Where a column's own term is zero, such as "dx is control"."""
    for term in (term for term in design.formula.terms if term.columns == (name,)):
        if name not in levels_of(design):
            return f"{term.name} is 0"
        if (is_zero := ~design.matrix[:, design.columns_of[term.name]].any(axis=1)).any():
            return f"{name} is {design.data[name][is_zero].iloc[0]}"
    return f"{name} is coded as 0"


def _given(columns: list[str], design: Design) -> str:
    """A term that is part of an interaction is the effect where the interaction's other columns are zero."""
    wider = [term.columns for term in design.formula.terms if set(columns) < set(term.columns)]
    others = dict.fromkeys(name for term in wider for name in term if name not in columns)
    return listed([_coded_as_zero(name, design) for name in others]) if others else ""


def _coding(name: str, coded: Array, design: Design) -> tuple[str, ...] | None:
    """The levels that a column of the design has ``coded`` as one and zero, none for a plain number, or else None."""
    column = design.data[name]
    if column.dtype.kind == "f":
        return () if np.allclose(column, coded) else None
    return tuple(str(column[coded == code].iloc[0]) for code in (1, 0)) if set(coded) == {0, 1} else None


def _interaction(effect: Effect, names: list[str], coded: Array, design: Design) -> Effect:
    """The ``effect`` as a difference between two levels that changes with the other column, if it is one."""
    own_columns = {term.columns: design.columns_of[term.name] for term in design.formula.terms}
    parts = [design.matrix[:, own_columns.get((name,), [])] for name in names]
    if any(part.shape[1] != 1 for part in parts) or not np.allclose((parts[0] * parts[1])[:, 0], coded):
        return effect
    codings = {name: _coding(name, part[:, 0], design) for name, part in zip(names, parts)}
    for factor, other in (names, names[::-1]):
        if (compared := codings[factor]) and (levels := codings[other]) is not None:
            return replace(effect, column=other, levels=levels, difference=" − ".join(compared))
    return effect


def _compared_levels(expression: str, name: str, design: Design) -> tuple[str, ...]:
    """The two levels of a factor, if the ``expression`` is nothing but the first less the second."""
    quoting = re.compile(r"[\s`'\"]")
    written = quoting.sub("", expression)
    means = {str(level): quoting.sub("", f"{name}[{level}]") for level in levels_of(design).get(name, ())}
    named = [level for level, mean in means.items() if mean in written]
    pairs = [pair for pair in product(named, named) if written == f"{means[pair[0]]}-{means[pair[1]]}"]
    return pairs[0] if len(pairs) == 1 else ()


def effect_of(hypothesis: Hypothesis, design: Design) -> Effect:
    names = columns_in(hypothesis, design)
    effect = Effect(hypothesis.name, is_within=hypothesis.within is not None)
    if hypothesis.expression:
        compared = _compared_levels(hypothesis.expression, names[0], design) if len(names) == 1 else ()
        return replace(effect, column=names[0], levels=compared) if compared else effect
    effect = replace(effect, given=_given(names, design))
    if len(hypothesis.columns) > 1 or len(names) > 2:
        return effect
    coded = hypothesis.matrix[:, hypothesis.columns[0]]
    if len(names) == 2:
        return _interaction(effect, names, coded, design)
    coding = _coding(names[0], coded, design)
    return effect if coding is None else replace(effect, column=names[0], levels=coding)


def effect_in_words(effect: Effect) -> str:
    """The label of a colour bar, such as "dx: patient − control"."""
    if effect.difference or not effect.column:
        return f"Effect of {effect.name}"
    return f"{effect.column}: {' − '.join(effect.levels)}" if effect.levels else f"Change per unit of {effect.column}"
