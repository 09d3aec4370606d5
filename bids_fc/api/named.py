"""Arguments that carry names, such as a pandas Series or a dict. They are joined by those, and not by position."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from bids_fc.errors import DataError
from bids_fc.words import first_few


def _only_counts(index: pd.Index) -> bool:
    """Whether an index holds rising row numbers, as pandas gives them and as a filter leaves them."""
    return bool(pd.api.types.is_integer_dtype(index) and index.is_monotonic_increasing)


def in_order_of(names: Sequence[str], values: Any, what: str) -> Any:
    """The rows of ``values`` that have these ``names``, in their order. Values without names stay as they are."""
    if isinstance(values, Mapping):
        values = pd.Series({str(key): value for key, value in values.items()}, dtype=object)
    if not isinstance(values, pd.Series | pd.DataFrame):
        return values
    labels, wanted = values.index.map(str), list(map(str, names))
    if list(labels) == wanted:
        return values
    if wanted and labels.is_unique and set(wanted) <= set(labels):
        return values.iloc[labels.get_indexer(wanted)]
    if _only_counts(values.index):
        return values
    if not wanted:
        message = f"{what} has an index, but the matrices have no names to join it to. It was taken by position."
        warnings.warn(f"{message} If that is right, give a list or an array.", stacklevel=4)
        return values
    lacking = [name for name in wanted if name not in labels]
    fault = f"lacks {first_few(lacking)}" if lacking else f"repeats {first_few(list(labels[labels.duplicated()]))}"
    raise DataError(f"{what} is joined by its index, which {fault}. Give each name one entry. Or give a list in order.")


def regions_of(matrix: Any) -> list[str]:
    """The regions' names, if the matrix is a DataFrame. Some have them in their rows alone."""
    if not isinstance(matrix, pd.DataFrame):
        return []
    only_rows_named = _only_counts(matrix.columns) and not pd.api.types.is_integer_dtype(matrix.index)
    return list(map(str, matrix.index if only_rows_named else matrix.columns))


def matrix_in_order_of(regions: Sequence[str], matrix: Any, what: str) -> Any:
    """A matrix whose rows and columns both follow the ``regions``, if it names its own."""
    own = regions_of(matrix)
    if not own or matrix.shape != (len(own), len(own)):
        return matrix
    square = in_order_of(own, matrix, what).set_axis(own, axis=0).set_axis(own, axis=1)
    return in_order_of(regions, in_order_of(regions, square, what).T, what).T if regions else square
