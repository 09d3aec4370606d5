"""The filters of --where, such as ``age >= 18``, which choose a subgroup. They are parsed, and never run."""

import operator
import re
from dataclasses import dataclass

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import UsageError
from bids_fc.group.contrasts import find_level, normalised_level

COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<=": operator.le,
    ">=": operator.ge,
    "<": operator.lt,
    ">": operator.gt,
}
# A column in backticks, or a value in quotes, may hold the signs of a comparison.
COLUMN = r"`[^`]+`|[^`<>=!]+"
VALUE = r"""'.*'|".*"|[^\s<>=][^<>=]*"""
FORM = re.compile(rf"({COLUMN})\s*({'|'.join(COMPARISONS)})\s*({VALUE})")


@dataclass(frozen=True)
class RowFilter:
    column: str
    comparison: str
    value: str

    def __str__(self) -> str:
        return f"{self.column} {self.comparison} {self.value}"

    def holds_for(self, cells: Array) -> Array:
        """A mask of the ``cells``: numbers with NaN, or text with "". It never holds for one that is missing."""
        compare = COMPARISONS[self.comparison]
        is_text = cells.dtype.kind != "f"
        if is_text and self.comparison in ("==", "!="):
            levels = sorted(set(cells.tolist()) - {""})
            try:
                level = str(find_level(self.column, self.value, levels))
            except UsageError as error:
                raise UsageError(f"--where '{self}': {error}.") from None
            return np.asarray(compare(cells, np.array(level)) & (cells != ""))
        try:
            numbers = np.array([cell or "nan" for cell in cells] if is_text else cells, dtype=float)
            limit = float(normalised_level(self.value))
        except ValueError:
            raise UsageError(f"--where '{self}': both {self.column} and '{self.value}' must be numbers.") from None
        return np.asarray(compare(numbers, limit) & np.isfinite(numbers))


def parse_filter(written: str) -> RowFilter:
    found = FORM.fullmatch(written.strip())
    if found is None:
        raise UsageError(
            f"--where '{written[:200]}': write one COLUMN OP VALUE in quotes, such as 'age >= 18'. OP is one of "
            f"{' '.join(COMPARISONS)}. You can give several filters, and all must hold. A level with one of those "
            "signs needs quotes of its own, as in \"band != '<30'\", and such a column needs backticks."
        )
    return RowFilter(found[1].strip().strip("`"), found[2], found[3])
