"""Model formulas. formulaic evaluates a formula's parts as Python, so each is checked first."""

import ast
import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass

import formulaic
from formulaic.errors import FormulaicError
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode

from bids_fc.errors import UsageError
from bids_fc.limits import MAX_MODEL_TERMS

TRANSFORMS = ("C", "center", "scale", "poly", "bs", "log")
KEYWORDS = ("df", "degree", "knots", "levels", "raw", "center", "scale", "lower_bound", "upper_bound")
# These lie far beyond real models, and keep a mistake from building a huge design.
MAX_FORMULA_LENGTH = 1000
MAX_SPLINE_COLUMNS = 30
NUMBERED_LEVELS = re.compile(r"levels\s*=\s*[\[(]\s*-?\d")
QUOTED = re.compile(r"`([^`]+)`")
# A column in backticks or a level in quotes, in which no sign is an operator.
LITERAL = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*\"""")


@dataclass(frozen=True)
class Term:
    """A term of a formula. ``factors`` are the parts that an interaction joins, and ``columns`` those of the table."""

    name: str
    factors: tuple[str, ...]
    columns: tuple[str, ...]

    @property
    def label(self) -> str:
        """Its name in file names: C(site) is site, and group:session is groupXsession."""
        return "X".join(self.columns)


@dataclass(frozen=True)
class Formula:
    """A parsed formula. ``as_factors`` are the columns inside ``C()``, and ``numbered`` have numbers as ``levels``."""

    text: str
    terms: tuple[Term, ...]
    as_factors: frozenset[str]
    numbered: frozenset[str]

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(column for term in self.terms for column in term.columns))

    def without(self, term: Term) -> "Formula":
        factors = [f"`{factor}`" if factor == column else factor for factor, column in zip(term.factors, term.columns)]
        return parse_formula(f"{self.text} - {':'.join(factors)}")

    def matching(self, written: str) -> list[Term]:
        """The terms that the user may mean: as the formula writes them, by their label, or by their columns."""
        parts = _parts([written])
        exact = [term for term in self.terms if parts == _parts(term.factors)]
        alike = [term for term in self.terms if parts == _parts(term.columns) or written == term.label]
        return exact or alike

    def find(self, written: str) -> Term:
        if len(found := self.matching(written)) != 1:
            listed = ", ".join(term.name for term in self.terms)
            raise UsageError(
                f"The model '{self.text}' has no single term '{written}' to test. Its terms are: {listed}."
            )
        return found[0]


def _parts(texts: Iterable[str]) -> set[str]:
    """What stands between the colons. A name's own colons split it too, so both sides of a comparison agree."""
    return set(re.sub(r"[\s`]", "", ":".join(texts)).split(":"))


def for_formulaic(text: str) -> str:
    """The formula with the brackets in its levels escaped. formulaic would pair those of a level such as (30, 40]."""
    escapes = {ord(bracket): f"\\x{ord(bracket):x}" for bracket in "()[]{}"}
    return LITERAL.sub(lambda found: found[0] if found[0][0] == "`" else found[0].translate(escapes), text)


def _refusal(text: str, cause: str) -> UsageError:
    return UsageError(
        f"The model '{text[:MAX_FORMULA_LENGTH]}' cannot be used: {cause}. "
        f"A formula may hold column names, the operators + - : * /, and the transforms {', '.join(TRANSFORMS)}, "
        'as in "group * session + bs(age, df=3) + C(site)". '
        "A name with a space or a dash goes between backticks, as in `age at onset`."
    )


def _is_plain_value(node: ast.expr) -> bool:
    if isinstance(node, ast.List | ast.Tuple):
        return all(map(_is_plain_value, node.elts))
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        return isinstance(node.operand, ast.Constant)
    return isinstance(node, ast.Constant)


def _column_in(node: ast.expr) -> str:
    """The one column that a transform works on. Anything but nested transforms and plain values raises ValueError."""
    if isinstance(node, ast.Name):
        return node.id
    if not (
        isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in TRANSFORMS and node.args
    ):
        raise ValueError
    values = [*node.args[1:], *(keyword.value for keyword in node.keywords)]
    if not all(map(_is_plain_value, values)) or any(keyword.arg not in KEYWORDS for keyword in node.keywords):
        raise ValueError
    sizes = [*node.args[1:], *(keyword.value for keyword in node.keywords if keyword.arg in ("df", "degree"))]
    if any(not isinstance(size, ast.Constant) or size.value not in range(MAX_SPLINE_COLUMNS + 1) for size in sizes):
        raise ValueError
    return _column_in(node.args[0])


def _column_of(text: str, factor: formulaic.parser.types.Factor) -> str:
    if factor.eval_method.value == "lookup":
        return str(factor.expr)
    quoted = QUOTED.search(factor.expr)
    try:
        column = _column_in(ast.parse(QUOTED.sub("quoted", factor.expr).strip(), mode="eval").body)
    except (ValueError, SyntaxError):
        raise _refusal(text, f"'{factor.expr}' is not allowed") from None
    return quoted[1] if quoted else column


def quote_columns(text: str, columns: Iterable[str]) -> str:
    """Put backticks around the ``columns`` whose names would otherwise be read as operators, such as age-onset."""
    odd = sorted((name for name in columns if re.match(r"[^\W\d]", name) and not name.isidentifier()), key=len)
    if not odd:
        return text
    names = "|".join(map(re.escape, reversed(odd)))
    pattern = rf"{LITERAL.pattern}|(?<![\w.])({names})(?![\w.])"
    return re.sub(pattern, lambda found: f"`{found[1]}`" if found[1] else found[0], text, flags=re.IGNORECASE)


def _has_square(text: str) -> bool:
    """Whether the formula tries to square a column. There, a power only crosses the terms of a sum."""
    # Each name stays the same as itself, and loses the signs that it holds.
    text = LITERAL.sub(lambda found: "x" + found[0].strip("`").encode().hex(), text)
    of_sums = len(re.findall(r"(?<![\w`])\((?:[^()]|\([^()]*\))*\+(?:[^()]|\([^()]*\))*\)\s*(?:\*\*|\^)", text))
    with_itself = re.search(r"(?<![\w.])([^\W\d]\w*)\s*[:*]\s*\1(?![\w.(])", text)
    return bool(with_itself) or len(re.findall(r"\*\*|\^", text)) > of_sums


def _check_all_used(text: str, columns: set[str]) -> None:
    """Refuse a name that is only subtracted. It removes nothing, and is most likely half of a name with a dash."""
    bare = LITERAL.sub(" ", text)
    names = Counter(re.findall(r"(?<![\w.])[^\W\d][\w.]*(?![\w.]|\s*[(=])", bare))
    for name, count in names.items():
        if count == 1 and name not in {*columns, *QUOTED.findall(text), "True", "False", "None"}:
            raise _refusal(text, f"it takes away '{name}', which is not in it")


def _most_terms(node: object) -> int:
    """How many terms a part of a formula can expand to, or any number past the limit."""
    if not isinstance(node, ASTNode):
        return 1
    counts = [_most_terms(argument) for argument in node.args]
    match node.operator.symbol:
        case ":":
            count = math.prod(counts)
        case "*":
            count = math.prod(counts) + sum(counts)
        case "**" | "^":
            count = sum(math.comb(counts[0], size) for size in range(1, int(str(node.args[1])) + 1))
        case _:
            count = sum(counts)
    return min(count, 2 * MAX_MODEL_TERMS)


def _parsed_terms(text: str) -> list[formulaic.parser.types.Term]:
    bare = LITERAL.sub("x", text)
    if "|" in bare:
        raise _refusal(text, "it has a random effect, for which --cluster stands here")
    if "~" in bare.strip().removeprefix("~"):
        raise _refusal(text, "it names an outcome, but the outcome is always the connectivity")
    if re.search(r"`[^`]*['\"\\#][^`]*`", text) or re.search(r"[{}#\\]", bare) or "\n" in text:
        raise _refusal(text, "it holds a character that is not allowed")
    if len(text) <= MAX_FORMULA_LENGTH and _has_square(text):
        raise _refusal(
            text, "a column times itself is no square in a formula; write poly(age, 2) for age and its square"
        )
    is_modest = len(text) <= MAX_FORMULA_LENGTH and not re.search(r"(\*\*|\^)(?!\s*[23]\b(?![.\d]))", bare)
    escaped = for_formulaic(text)
    try:
        if is_modest and _most_terms(DefaultFormulaParser(include_intercept=False).get_ast(escaped)) <= MAX_MODEL_TERMS:
            return list(formulaic.Formula(escaped))
    except (FormulaicError, SyntaxError, ValueError, RecursionError) as error:
        raise _refusal(text, str(error).split("\n")[0].rstrip(".")) from None
    limits = f"{MAX_MODEL_TERMS:,} terms, {MAX_FORMULA_LENGTH:,} characters and a power of 3"
    raise _refusal(text, f"it has too many terms; the limits are {limits}")


def parse_formula(text: str) -> Formula:
    """The terms of the right-hand side ``text``, apart from its intercept."""
    parsed = _parsed_terms(text)
    terms, as_factors, numbered = [], set(), set()
    for term in parsed:
        factors = [factor for factor in term.factors if factor.eval_method.value != "literal"]
        if factors and len(factors) < len(term.factors):
            raise _refusal(text, f"'{term}' multiplies by a number")
        columns = tuple(_column_of(text, factor) for factor in factors)
        as_factors |= {column for column, factor in zip(columns, factors) if factor.expr.startswith("C(")}
        numbered |= {column for column, factor in zip(columns, factors) if NUMBERED_LEVELS.search(factor.expr)}
        if factors:
            terms.append(Term(str(term), tuple(factor.expr for factor in factors), columns))
    if not terms or len(terms) == len(parsed):
        raise _refusal(text, "it needs its intercept and at least one term")
    _check_all_used(text, {column for term in terms for column in term.columns})
    return Formula(text, tuple(terms), frozenset(as_factors), frozenset(numbered))
