"""Checking the stacks of matrices that users pass in Python, and taking their edges."""

import numpy as np

from bids_fc.arrays import Array
from bids_fc.errors import DataError, WrongKind

# Estimators that correct for noise can pass ±1, but not on many edges.
MAX_SHARE_BEYOND_ONE = 0.02


def edges_of_stack(matrices: Array, name: str = "matrices") -> Array:
    """The upper triangles of observations × regions × regions, as observations × edges."""
    if hasattr(matrices, "matrices"):
        raise WrongKind(
            f"{name} must be an array, and this is a study. Give study.matrices, and study.table beside it."
        )
    stack = np.asarray(matrices)
    if stack.dtype.kind not in "fiub":
        raise WrongKind(
            f"{name} must be an array of numbers. Read an output folder with load_study(folder), and stack results "
            "with numpy.array([result.estimate for result in results])."
        )
    if stack.ndim != 3 or stack.shape[1] != stack.shape[2] or stack.shape[1] < 2:
        raise DataError(f"{name} must be observations × regions × regions, not {stack.shape}.")
    return stack[:, *np.triu_indices(stack.shape[1], 1)]


def edges_of_correlations(matrices: Array) -> Array:
    """As ``edges_of_stack``, but covariances and Fisher's z are refused where their values give them away."""
    edges = edges_of_stack(matrices).astype(float, copy=False)
    diagonal = np.diagonal(np.asarray(matrices, dtype=float), axis1=1, axis2=2)
    has_other_diagonal = np.any((np.abs(diagonal - 1) > 1e-3) & (np.abs(diagonal) > 0))
    if has_other_diagonal or np.isinf(edges).any() or np.mean(np.abs(edges) > 1 + 1e-6) > MAX_SHARE_BEYOND_ONE:
        raise DataError(
            "matrices must hold correlations between -1 and 1, with a diagonal of one, zero or NaN. Turn Fisher's z "
            "back with numpy.tanh, and scale covariances to correlations."
        )
    if not np.nan_to_num(edges).any() and np.nan_to_num(np.tril(matrices, -1)).any():
        raise DataError("matrices must have their values above the diagonal too. Add each one's transpose.")
    return edges
