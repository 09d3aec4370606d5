"""``shrink``, and the checks of the stacks of matrices that users pass in Python."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bids_fc.api.named import in_order_of, matrix_in_order_of, regions_of
from bids_fc.core.arrays import Array
from bids_fc.core.edges import from_pairs
from bids_fc.core.scales import CORRELATION
from bids_fc.errors import DataError, WrongKind
from bids_fc.group.spread import MIN_SUBJECTS, shrink_edges

# Estimators that correct for noise can pass ±1, but not on many edges.
MAX_SHARE_BEYOND_ONE = 0.02


def as_stack(matrices: Any, name: str = "matrices", regions: Sequence[str] = ()) -> tuple[Array, list[str]]:
    """An array of observations × regions × regions, and the regions' names if they are known.

    DataFrames are put into the order of the ``regions``, or else into that of the first of them.
    """
    if hasattr(matrices, "matrices"):
        raise WrongKind(
            f"{name} must be an array, and this is a study. Give study.matrices, and study.table beside it."
        )
    if isinstance(matrices, Mapping | pd.Series):
        matrices = [matrix for _, matrix in matrices.items()]
    if isinstance(matrices, list | tuple):
        regions = regions or next(filter(None, map(regions_of, matrices)), [])
        matrices = [matrix_in_order_of(regions, matrix, f"{name}[{row}]") for row, matrix in enumerate(matrices)]
        if len(shapes := set(map(np.shape, matrices))) > 1:
            raise DataError(f"{name} must all have the same regions, and have the shapes {sorted(shapes)}.")
    stack = np.asarray(matrices)
    if stack.dtype.kind not in "fiub":
        raise WrongKind(
            f"{name} must be an array of numbers. Read an output folder with load_study(folder), and stack results "
            "with numpy.array([result.estimate for result in results])."
        )
    if stack.ndim != 3 or stack.shape[1] != stack.shape[2] or stack.shape[1] < 2:
        raise DataError(f"{name} must be observations × regions × regions, not {stack.shape}.")
    return stack, list(regions)


def edges_of_stack(stack: Array) -> Array:
    """The upper triangles of observations × regions × regions, as observations × edges."""
    return stack[:, *np.triu_indices(stack.shape[1], 1)]


def edges_of_correlations(stack: Array) -> Array:
    """As ``edges_of_stack``, but covariances and Fisher's z are refused where their values give them away."""
    edges = edges_of_stack(stack).astype(float, copy=False)
    diagonal = np.diagonal(stack, axis1=1, axis2=2).astype(float)
    has_other_diagonal = np.any((np.abs(diagonal - 1) > 1e-3) & (np.abs(diagonal) > 0))
    if has_other_diagonal or np.isinf(edges).any() or np.mean(np.abs(edges) > 1 + 1e-6) > MAX_SHARE_BEYOND_ONE:
        raise DataError(
            "matrices must hold correlations between -1 and 1, with a diagonal of one, zero or NaN. Turn Fisher's z "
            "back with numpy.tanh, and scale covariances to correlations."
        )
    if not np.nan_to_num(edges).any() and np.nan_to_num(np.tril(stack, -1)).any():
        raise DataError("matrices must have their values above the diagonal too. Add each one's transpose.")
    return edges


def shrink(matrices: Array, se: Array) -> Array:
    """Move each correlation matrix towards the mean of all, by its own SEs.

    The result lies nearer to the person's true matrix, and is for looking at one person. Do not test groups on it:
    every matrix then holds a part of the others, and differences between groups shrink too.

    Parameters
    ----------
    matrices : array of shape (subjects, regions, regions)
        Correlations, one matrix for each of five or more people. NaN marks a missing edge, which stays missing.
    se : array of the same shape
        Their standard errors, in the unit of a correlation. Dicts of subjects, and DataFrames of regions, are joined
        to ``matrices`` by their names.

    Returns
    -------
    array of shape (subjects, regions, regions)
        Correlations, with the diagonal that ``matrices`` had.
    """
    subjects = list(matrices.keys()) if isinstance(matrices, Mapping | pd.Series) else []
    matrices, names = as_stack(matrices)
    se = as_stack(in_order_of(subjects, se, "se"), "se", names)[0]
    edges, errors = edges_of_correlations(matrices), edges_of_stack(se)
    if se.shape != matrices.shape:
        raise DataError(f"se must have the shape of the matrices, {matrices.shape}, not {se.shape}.")
    if len(edges) < MIN_SUBJECTS:
        raise DataError(f"Shrinkage needs {MIN_SUBJECTS} matrices or more to learn their spread, not {len(edges)}.")
    if (errors < 0).any() or np.isnan(errors).all():
        raise DataError("se must hold standard errors, which are numbers from zero upwards.")

    one_run_each = [[[row]] for row in range(len(edges))]
    found = shrink_edges(CORRELATION.to_working(edges), CORRELATION.working_variance(edges, errors), one_run_each)
    regions = matrices.shape[1]
    shrunk = np.array([from_pairs(row, regions) for row in CORRELATION.from_working(found.values)])
    return np.where(np.eye(regions, dtype=bool), matrices, shrunk)
