"""The array type of all annotations, and helpers that belong to no one package."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def box(shape: tuple[int, ...]) -> Array:
    """The indices of every voxel of a box, as voxels × 3."""
    return np.argwhere(np.ones(shape)).astype(float)


def indices_by_group(groups: Array, count: int = 0) -> list[Array]:
    """For each number from 0, the rising indices at which ``groups`` holds it. At least ``count`` are given."""
    ends = np.cumsum(np.bincount(groups, minlength=count))
    return np.split(np.argsort(groups, kind="stable"), ends[:-1])


def indices_by_size(groups: Array) -> list[Array]:
    """The indices of ``indices_by_group``, as an array of groups × members for each size of group, smallest first."""
    order = np.argsort(groups, kind="stable")
    sizes = np.bincount(groups)[groups[order]]
    return [order[sizes == size].reshape(-1, size) for size in np.unique(sizes)]


def padded_rows(array: Array, count: int) -> Array:
    """The ``array`` with rows of zeros below it, up to ``count`` in all."""
    padded = np.zeros((count, *array.shape[1:]), dtype=array.dtype)
    padded[: len(array)] = array
    return padded


def normalised(rows: Array) -> Array:
    """The ``rows`` scaled to a length of one. A row of zeros becomes NaN."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return rows / np.linalg.norm(rows, axis=-1, keepdims=True)


def mean_present(values: Array, axis: int = 0) -> Array:
    """``numpy.nanmean`` without its warning where nothing is present."""
    count = np.isfinite(values).sum(axis=axis)
    return np.nansum(values, axis=axis) / np.where(count > 0, count, np.nan)


def correlation_present(x: Array, y: Array) -> Array:
    """Pearson's correlation along the first axis, over the cases that both have. It needs three of them."""
    both = np.isfinite(x) & np.isfinite(y)
    x, y = np.where(both, x, np.nan), np.where(both, y, np.nan)
    x, y = x - mean_present(x), y - mean_present(y)
    scale = np.sqrt(np.nansum(x**2, axis=0) * np.nansum(y**2, axis=0))
    return np.nansum(x * y, axis=0) / np.where((scale > 1e-15) & (both.sum(axis=0) >= 3), scale, np.nan)
