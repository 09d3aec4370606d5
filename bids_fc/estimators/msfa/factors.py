"""Each region's factor model (Ting, Ombao and Salleh, algorithm 1), and the voxel covariance that they imply."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import UsageError
from bids_fc.estimators.region import centred

MAX_BIC_FACTORS = 20  # A higher cap lets BIC choose more factors, which makes every pair's test slower.


@dataclass(frozen=True, eq=False)
class FactorModel:
    loadings: Array  # voxels × factors, orthonormal
    factors: Array  # factors × samples
    noise_variance: Array
    explained: float


def factor_count(eigenvalues: Array, voxels: int, samples: int, rule: int | float | str) -> int:
    """The number of factors: fixed, the fewest that reach a share of variance (equation 6), or by BIC (equation 7)."""
    rank = int(np.sum(eigenvalues > 1e-10 * eigenvalues[0]))
    if isinstance(rule, int):
        return min(rule, rank)
    explained = np.cumsum(eigenvalues[:rank]) / eigenvalues[:rank].sum()
    if isinstance(rule, float):
        return int(np.searchsorted(explained, rule - 1e-12)) + 1
    # The residual's logarithm falls without limit near full rank, so the search stops at half of it.
    counts = np.arange(1, max(min(MAX_BIC_FACTORS, rank // 2), 1) + 1)
    size = voxels * samples / (voxels + samples)
    return int(counts[np.argmin(np.log(np.maximum(1 - explained[counts - 1], 1e-300)) + counts * np.log(size) / size)])


def fit_factors(series: Array, rule: int | float | str) -> FactorModel:
    """PCA on the smaller of the voxel and the time covariance (step 1.1, a and b)."""
    data = centred(series)
    voxels, samples = data.shape
    eigenvalues, vectors = np.linalg.eigh((data @ data.T if samples >= voxels else data.T @ data) / samples)
    eigenvalues, vectors = eigenvalues[::-1], vectors[:, ::-1]
    count = factor_count(eigenvalues, voxels, samples, rule)
    loadings = vectors[:, :count]
    if samples < voxels:
        loadings = data @ loadings / np.sqrt(samples * eigenvalues[:count])
    loadings = loadings * np.where(loadings.sum(axis=0) < 0, -1, 1)
    factors = loadings.T @ data
    noise = np.mean((data - loadings @ factors) ** 2, axis=1)
    return FactorModel(loadings, factors, noise, float(eigenvalues[:count].sum() / eigenvalues.sum()))


def factored_covariance(models: list[FactorModel], coords: list[Array]) -> dict[str, Array]:
    """All models in flat arrays. The factors stand for their covariance, which can be far larger than they are."""
    width = max(len(model.factors) for model in models)
    return {
        "loadings": np.vstack([np.pad(m.loadings, [(0, 0), (0, width - len(m.factors))]) for m in models]),
        "factors": np.vstack([model.factors for model in models]),
        "noise_variance": np.concatenate([model.noise_variance for model in models]),
        "coords": np.vstack(coords),
        "voxel_offsets": np.cumsum([0] + [len(model.loadings) for model in models]),
        "factor_offsets": np.cumsum([0] + [len(model.factors) for model in models]),
    }


def covariance_block(arrays: Mapping[str, Array], first: str, second: str) -> Array:
    """The voxel covariance of two regions (Ting, Ombao and Salleh, equations 3 and 5).

    Parameters
    ----------
    arrays : mapping of arrays
        The ``arrays`` of an ``msfa`` result, or ``numpy.load`` of its ``_arrays.npz``.
    first, second : str
        The regions' names.

    Returns
    -------
    array of shape (voxels of first, voxels of second)
        In the square of the series' unit.
    """
    names = [str(name) for name in arrays["regions"]]
    sides = []
    for name in (first, second):
        if name not in names:
            raise UsageError(f"No region '{name}' has a factor model. These have: {', '.join(names)}.")
        index = names.index(name)
        rows = slice(*arrays["voxel_offsets"][index : index + 2])
        factors = arrays["factors"][slice(*arrays["factor_offsets"][index : index + 2])]
        sides.append((arrays["loadings"][rows, : len(factors)], factors))
    (left, left_factors), (right, right_factors) = sides
    block = left @ (left_factors @ right_factors.T / left_factors.shape[1]) @ right.T
    return block + np.diag(arrays["noise_variance"][rows]) if first == second else block
