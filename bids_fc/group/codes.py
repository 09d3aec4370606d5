"""Numbers in a table that may be codes and not amounts, and the warnings about them."""

import re
from collections.abc import Iterator

import pandas as pd

from bids_fc.words import first_few

# Three to this many whole numbers may be codes.
MAX_CODES = 20
AMOUNTS = re.compile(r"(?<![a-z])(age|years?|months?|days?|educ\w*|score|dose|iq)(?![a-z])", re.IGNORECASE)
CATEGORIES = re.compile(r"site|scanner|cent(er|re)|group|dx|diag|cohort|batch|type|code|race|ethnic", re.IGNORECASE)
MISSING_CODES = re.compile(r"-?(9{2,}|8{3,}|7{3,}|6{3,})|-[189]|-?99[78]")
MISSING_MARKS = re.compile(r"[-–—.?*]+|-?9{3,}|-99?|unknown|missing", re.IGNORECASE)
# A code for a missing value lies at least this many SDs beyond all other values.
MIN_GAP = 3


def missing_code_warnings(name: str, column: pd.Series, subjects: pd.Series) -> Iterator[str]:
    """Warnings about values that may be codes for a missing one, such as 999. ``subjects`` names each row."""
    is_factor = isinstance(column.dtype, pd.CategoricalDtype)
    texts = column.astype(str) if is_factor else column.map("{:g}".format)
    suspect = texts.str.fullmatch(MISSING_MARKS if is_factor else MISSING_CODES)
    if not is_factor:
        rest = column[~suspect]
        reach = MIN_GAP * rest.std()
        suspect &= (column < rest.min() - reach) | (column > rest.max() + reach)
    for code in texts[suspect].unique():
        whose = first_few(list(subjects[texts == code].unique()))
        taken = "a level of its own" if is_factor else "a real value"
        yield f"'{name}' is {code} for {whose}, which was taken as {taken}. If it means missing, write n/a."


def code_warnings(name: str, column: pd.Series, subjects: int, in_interaction: bool) -> Iterator[str]:
    """Warnings that a column which is taken as a slope may hold the codes of categories."""
    distinct = sorted(set(column))
    if (column != column.round()).any() or AMOUNTS.search(name):
        return
    numbers = ", ".join(f"{value:g}" for value in distinct)
    looks_coded = distinct[0] <= 1 or CATEGORIES.search(name)
    if looks_coded and 3 <= len(distinct) <= min(MAX_CODES, subjects / 2):
        yield (
            f"'{name}' holds only the whole numbers {numbers}, and was taken as a slope. If these are codes, write "
            f"C({name}) in --model or --covariates to make them a factor."
        )
    if in_interaction and len(distinct) == 2 and sum(distinct) != 0 and 0 not in distinct:
        yield (
            f"'{name}' holds only {numbers}, and is part of an interaction. So the other part's own term is its "
            f"effect at {name} = 0, which nobody has. Write C({name}) to make it a factor."
        )
