"""Reading a --contrast: a weighted sum of conditions."""

import ast
import re
from collections.abc import Sequence

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import UsageError

QUOTE = "['\"`]"


def contrast_weights(expression: str, conditions: Sequence[str]) -> Array:
    """Each condition's weight in a linear ``expression``. Names may hold any character; the longest that fits wins."""
    known = f"The conditions are: {', '.join(conditions)}."
    names = "|".join(re.escape(name) for name in sorted(conditions, key=len, reverse=True))
    # A name that is also a number stays a number where it multiplies or divides.
    token = re.compile(
        rf"\s*(?:((?<=/)[\d.]+|[\d.]+(?=\s*\*))|{QUOTE}?({names})(?![\w.]){QUOTE}?|([\d.]+(?![\w.])|[-+*/()])|([^-+*/()\s]+))"
    )
    code = []
    for factor, name, symbol, unknown in token.findall(re.sub(r"/\s+(?=\d)", "/", expression)):
        if unknown:
            raise UsageError(f"The contrast '{expression}' names an unknown condition, '{unknown}'. {known}")
        code.append(f"c{conditions.index(name)}" if name else factor or symbol)

    def value(node: ast.expr) -> Array:
        """A number is an array of no dimensions; a sum of conditions is a vector."""
        match node:
            case ast.Constant(value=int() | float() as constant):
                return np.array(float(constant))
            case ast.Name(id=name):
                return np.eye(len(conditions))[int(name[1:])]
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                return -value(operand) if isinstance(sign, ast.USub) else value(operand)
            case ast.BinOp(left=left, op=operator, right=right):
                a, b = value(left), value(right)
                if isinstance(operator, ast.Add | ast.Sub) and a.ndim == b.ndim:
                    return np.asarray(a + b if isinstance(operator, ast.Add) else a - b)
                if isinstance(operator, ast.Mult) and a.ndim + b.ndim < 2:
                    return np.asarray(a * b)
                if isinstance(operator, ast.Div) and b.ndim == 0 and b != 0:
                    return np.asarray(a / b)
        raise SyntaxError

    try:
        weights = value(ast.parse(" ".join(code), mode="eval").body)
    except (SyntaxError, RecursionError):
        weights = np.zeros(0)
    if weights.ndim != 1 or not weights.any():
        raise UsageError(
            f"The contrast '{expression}' is not a weighted sum of conditions, such as (a + b)/2 - c. {known}"
        )
    return weights
