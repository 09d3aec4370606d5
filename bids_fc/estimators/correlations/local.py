"""Eight of the estimators of Achard et al. (2023); the ninth, ``ca``, is with the other region averages.

Draws in two regions are independent, so for ``lca``, ``r`` and ``lr`` the limit of infinitely many draws is an inner
product of one vector a region. Only the forms with reference regions are drawn at random.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.core.runtime import Runtime
from bids_fc.errors import DataError, UsageError
from bids_fc.estimators.correlations.neighbourhoods import Neighbourhoods, find_patches, lattice_indices
from bids_fc.estimators.inference import series_independence_p
from bids_fc.estimators.region import Region, unit_rows
from bids_fc.estimators.result import Connectivity, plain_status, with_unit_diagonal
from bids_fc.estimators.running import without_unusable_voxels
from bids_fc.signals.sampling import Sampling
from bids_fc.words import counted

# More at once take more memory, and fewer take more calls.
VOXEL_DRAWS_AT_ONCE = 50
ROWS_AT_ONCE = 512


def _patches(regions: list[Region], radius: int, distance: int | None, runtime: Runtime) -> list[Neighbourhoods]:
    indices = lattice_indices(regions)
    return runtime.map(lambda row: find_patches(regions[row], indices[row], radius, distance), range(len(regions)))


def _result(matrix: Array, patches: list[Neighbourhoods], radius: int, **nodes: Array) -> Connectivity:
    matrix = with_unit_diagonal(np.where(np.isfinite(matrix), matrix, np.nan))
    status = plain_status(matrix)
    small = np.array([found.replicates is not None and not len(found.replicates) for found in patches])
    status[small[:, None] | small] = "too_small"
    if radius:
        nodes["neighbourhoods"] = np.array(["clipped" if found.clipped else "whole" for found in patches])
    return Connectivity(matrix, status, nodes=nodes)


def ac(regions: list[Region], sampling: Sampling, runtime: Runtime) -> Connectivity:
    """Equation 5: the average of correlations."""
    vectors = np.stack([unit_rows(region.series).mean(axis=0) for region in regions])
    matrix = with_unit_diagonal(vectors @ vectors.T)
    return Connectivity(matrix, plain_status(matrix), p=series_independence_p(vectors, sampling))


def lca(regions: list[Region], sampling: Sampling, runtime: Runtime, radius: int) -> Connectivity:
    """The local correlation of averages (equation 10), over all pairs of neighbourhoods."""
    patches = _patches(regions, radius, None, runtime)
    vectors = np.stack(runtime.map(lambda found: unit_rows(found.series()).mean(axis=0), patches))
    return replace(_result(vectors @ vectors.T, patches, radius), p=series_independence_p(vectors, sampling))


def _replicate_vector(found: Neighbourhoods) -> Array:
    unit, pairs = unit_rows(found.series()), found.replicates
    if pairs is None or not len(pairs):
        return np.full(unit.shape[1], np.nan)
    correlation = np.empty(len(pairs))
    for start in range(0, len(unit), ROWS_AT_ONCE):
        rows = slice(*np.searchsorted(pairs[:, 0], [start, start + ROWS_AT_ONCE]))
        correlation[rows] = (unit[start : start + ROWS_AT_ONCE] @ unit.T)[pairs[rows, 0] - start, pairs[rows, 1]]
    with np.errstate(divide="ignore", invalid="ignore"):
        weights = np.bincount(pairs.ravel(), np.repeat(np.abs(correlation) ** -0.5, 2), len(unit))
        return weights @ unit / pairs.size


def lr(regions: list[Region], sampling: Sampling, runtime: Runtime, distance: int, radius: int = 0) -> Connectivity:
    """The local correlation from all replicates (equation 11), or with a radius of zero ``r`` (equation 6)."""
    patches = _patches(regions, radius, distance, runtime)
    vectors = np.stack(runtime.map(_replicate_vector, patches))
    return _result(vectors @ vectors.T, patches, radius)


def draw_patches(patches: list[Neighbourhoods], draws: int, seed: int) -> list[Array]:
    """For each region, draws × neighbourhoods (one, or two replicates).

    A region's stream follows from where it lies, so that renumbering or adding regions does not change it.
    """
    seen: Counter[tuple[int, ...]] = Counter()
    chosen = []
    for found in patches:
        place = tuple(int(index) % 2**16 for index in found.centres[0])
        rng = np.random.default_rng([seed, *place, seen[place]])
        seen[place] += 1
        if found.replicates is None:
            chosen.append(rng.integers(len(found.centres), size=(draws, 1)))
        elif len(found.replicates):
            chosen.append(rng.permuted(rng.choice(found.replicates, draws), axis=1))
        else:
            chosen.append(np.empty((draws, 0), dtype=int))
    return chosen


def _differenced(found: Neighbourhoods, chosen: Array, first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Both sides of equation 8 for each draw, already divided by its denominators, and which draws have them."""
    if not chosen.size:
        return np.zeros_like(first), np.zeros_like(first), np.zeros(len(first), dtype=bool)
    series = np.stack([found.series(column) for column in chosen.T])
    left, right = series - first, series - second
    with np.errstate(invalid="ignore", divide="ignore"):
        # ŝ²(U, V, W) is the covariance of U − V and U − W.
        spread = np.sqrt(np.sum(left * right, axis=-1, keepdims=True))
        left, right = left / spread, right / spread
        scale = np.sqrt(np.abs(np.sum(left[0] * right[1], axis=-1, keepdims=True))) if len(series) == 2 else 1.0
        left, right = left.mean(axis=0) / scale, right.mean(axis=0) / scale
    valid = np.isfinite(left + right).all(axis=1)
    return np.where(valid[:, None], left, 0), np.where(valid[:, None], right, 0), valid


def _checked_references(reference: Sequence[Region] | None, samples: int) -> list[Region]:
    if reference is None or len(reference) != 2:
        raise UsageError(
            "d, rd, ld and lrd need two reference regions that are connected neither to each other nor to the brain, "
            "such as air and muscle. Give --reference-regions, or reference=(first, second) in Python."
        )
    regions = [without_unusable_voxels(region, region.name or "a reference region") for region in reference]
    if any(len(region.series) == 0 or region.series.shape[1] != samples for region in regions):
        raise DataError(f"Each reference region needs at least one varying voxel with {samples} samples.")
    return regions


def lrd(
    regions: list[Region],
    sampling: Sampling,
    runtime: Runtime,
    reference: Sequence[Region] | None,
    draws: int,
    seed: int,
    radius: int = 0,
    distance: int | None = None,
) -> Connectivity:
    """The correlation against references (equation 13; without replicates 12, at radius zero 9, with neither 7).

    The two ways to assign the references to a pair are averaged, which makes the matrix symmetric.
    """
    references = _patches(_checked_references(reference, len(sampling.times)), radius, None, runtime)
    patches = _patches(regions, radius, distance, runtime)
    first, second, *chosen = draw_patches(references + patches, draws, seed)

    def sums(batch: slice) -> tuple[Array, Array]:
        outside = references[0].series(first[batch, 0]), references[1].series(second[batch, 0])
        parts = [_differenced(found, rows[batch], *outside) for found, rows in zip(patches, chosen)]
        left, right, valid = (np.stack(part).reshape(len(patches), -1).astype(float) for part in zip(*parts))
        return left @ right.T, valid @ valid.T

    batches = [slice(start, start + VOXEL_DRAWS_AT_ONCE) for start in range(0, draws, VOXEL_DRAWS_AT_ONCE)]
    parts = runtime.map(sums, batches)
    total, used = (sum(part) for part in zip(*parts))
    matrix = np.where(used >= draws / 2, total / np.maximum(used, 1), np.nan)
    result = _result(matrix, patches, radius, usable_draws=np.diag(used) / draws)
    lossy = int(np.sum((np.diag(used) < draws) & (np.diag(result.status) != "too_small")))
    where = counted(lossy, "region")
    warning = f"In {where} some draws had a negative variance estimate and were left out; see usable_draws."
    return replace(result, warnings=(warning,) if lossy else ())
