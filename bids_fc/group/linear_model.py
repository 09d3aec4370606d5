"""An edge-wise linear model, with family-wise correction by Freedman and Lane's permutation of residuals."""

from collections.abc import Iterator

import numpy as np
from scipy import linalg, special

from bids_fc.arrays import Array

EDGES_AT_ONCE = 2048
VALUES_AT_ONCE = 4_000_000


def _missing_patterns(values: Array) -> Iterator[tuple[Array, Array]]:
    patterns, which = np.unique(np.packbits(np.isfinite(values), axis=0), axis=1, return_inverse=True)
    for index, pattern in enumerate(patterns.T):
        edges = np.flatnonzero(which.ravel() == index)
        for start in range(0, len(edges), EDGES_AT_ONCE):
            yield np.unpackbits(pattern, count=len(values)).astype(bool), edges[start : start + EDGES_AT_ONCE]


def term_test(values: Array, term: Array, others: Array, permutations: int, seed: int) -> dict[str, Array]:
    """F, p and family-wise p of the columns ``term``, given ``others``; and β, if the term is one column.

    The family-wise p compares each p with the smallest over all edges in each permutation. An edge uses the subjects
    that have it, in the order that the permutation of all subjects gives them.
    """
    orders = np.random.default_rng(seed).permuted(np.tile(np.arange(len(values)), (permutations, 1)), axis=1)
    width, smallest = term.shape[1], np.ones(permutations)
    beta, f, p = np.full((3, values.shape[1]), np.nan)
    for present, edges in _missing_patterns(values):
        if present.sum() <= width + 1:
            continue
        nuisance = linalg.orth(others[present])
        own = term[present] - nuisance @ (nuisance.T @ term[present])
        freedom = present.sum() - nuisance.shape[1] - width
        if freedom < 1 or np.linalg.matrix_rank(own, 1e-8 * float(np.linalg.norm(term))) < width:
            continue
        basis, data = np.hstack([linalg.orth(own), nuisance]), values[np.ix_(present, edges)]
        residuals = data - nuisance @ (nuisance.T @ data)
        norms = np.linalg.norm(residuals, axis=0)
        varying = norms > 1e-10 * np.linalg.norm(data, axis=0)
        if width == 1:
            beta[edges] = own[:, 0] @ residuals / np.sum(own**2)
        edges, residuals = edges[varying], residuals[:, varying] / norms[varying]

        def f_values(bases: Array, residuals: Array = residuals, freedom: int = freedom) -> Array:
            explained = (bases.reshape(-1, len(residuals)) @ residuals).reshape(*bases.shape[:2], -1) ** 2
            return explained[:, :width].sum(axis=1) / width / (np.maximum(1 - explained.sum(axis=1), 1e-15) / freedom)

        if not len(edges):
            continue
        f[edges] = f_values(basis.T[None])[0]
        p[edges] = special.fdtrc(width, freedom, f[edges])
        induced = (np.cumsum(present) - 1)[orders[present[orders]].reshape(permutations, -1)]
        step = max(VALUES_AT_ONCE // (basis.shape[1] * max(len(edges), len(basis))), 1)
        for start in range(0, permutations, step):
            largest = f_values(basis[induced[start : start + step]].transpose(0, 2, 1)).max(axis=1)
            smallest[start : start + step] = np.minimum(
                smallest[start : start + step], special.fdtrc(width, freedom, largest)
            )
    exceeded = np.searchsorted(np.sort(smallest), p * (1 + 1e-9), side="right")
    results = {"f": f, "pmodel": p, "pfwe": np.where(np.isfinite(p), (1 + exceeded) / (1 + permutations), np.nan)}
    return results | ({"beta": beta} if width == 1 else {})
