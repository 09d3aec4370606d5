"""Tables of numbers as text and back, in bulk. A JSON library does that several times faster than NumPy or Python."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import orjson

from bids_fc.core.arrays import Array

DIGITS = 9  # Nine digits restore any number of single precision.
# Powers of ten up to this one are exact, so a rounded value prints without further digits.
MAX_EXACT_POWER = 22
# JSON would accept lists, strings, true, false and null.
NOT_IN_NUMBERS = ',[{"ul'


def _rounded(values: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        power = DIGITS - 1 - np.floor(np.log10(np.abs(values)))
    is_usual = (power >= 0) & (power <= MAX_EXACT_POWER)
    scale = (10.0 ** np.arange(MAX_EXACT_POWER + 1))[np.where(is_usual, power, 0).astype(np.intp)]
    rounded = np.round(values * scale) / scale + 0.0
    rare = np.isfinite(power) & ~is_usual
    rounded[rare] = [float(f"{value:.{DIGITS}g}") for value in values[rare].tolist()]
    return np.asarray(rounded)


def number_lines(values: Array) -> list[str]:
    """The rows of ``values`` with tabs between their cells, nine digits, and n/a for NaN."""
    values = np.ascontiguousarray(values, dtype=float)
    if not values.size or np.isinf(values).any():
        return ["\t".join(f"{value:.{DIGITS}g}".replace("nan", "n/a") for value in row) for row in values.tolist()]
    text = orjson.dumps(_rounded(values), option=orjson.OPT_SERIALIZE_NUMPY).decode()
    text = text.replace(".0,", ",").replace(".0]", "]").replace("null", "n/a").replace(",", "\t")
    return text[2:-2].split("]\t[")


def parsed_numbers(lines: Sequence[str]) -> Array:
    """All cells of such lines in one flat array. Anything but numbers and n/a raises ValueError."""
    cells = "\t".join(lines)
    if not any(mark in cells for mark in NOT_IN_NUMBERS):
        with suppress(orjson.JSONDecodeError):
            return np.array(orjson.loads("[" + cells.replace("\t", ",").replace("n/a", "null") + "]"), dtype=float)
    # JSON has no infinity, and a spreadsheet may have dropped leading zeros.
    return np.loadtxt([cells.replace("n/a", "nan")], delimiter="\t", ndmin=1, comments=None)
