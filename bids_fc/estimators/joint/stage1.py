"""Stage 1 of the joint fit: each region's mean, and how much of it is local field and noise."""

import math
from dataclasses import dataclass, replace

import numpy as np

from bids_fc.core.arrays import Array, indices_by_group
from bids_fc.core.runtime import Runtime
from bids_fc.estimators.joint.contrasts import (
    MAX_SMOOTH_CONTRASTS,
    PHI_GRID,
    SMOOTHEST_CONTRASTS,
    Geometry,
    count_filled,
    describe_geometry,
    remembered_geometry,
)
from bids_fc.estimators.joint.likelihood import GRID_POINTS, BandFits, ContrastPower, fit_bands
from bids_fc.estimators.region import Region
from bids_fc.options import OptionValues
from bids_fc.signals.emptied import standardized_coefficients
from bids_fc.signals.sampling import MIN_DIRECTIONS, Sampling

# More bands follow a spectrum more closely, and leave fewer directions to estimate each variance from.
MAX_BANDS = 9
DIRECTIONS_PER_BAND = 5
# Spectra change fastest at low frequencies, so bands widen upwards.
BAND_GROWTH = 1.5

# In log-likelihood. A small region's profile over φ can be flat with two dips, so the walk crosses rises this low.
LIKELY_MARGIN = 2.0
# So many regions are fitted in one call. More would need fewer calls, and each holds 0.2 MB until its φ is found.
REGIONS_PER_CALL = 400
NARROWEST_BATCH = 8  # In regions. A wider one leaves a CPU's cache.
WORKING_BYTES = 8 * MAX_BANDS * MAX_SMOOTH_CONTRASTS * 2 * GRID_POINTS  # Of one region in the kernel.
# In mm. This is about the size of an atlas's regions, and well beyond the reach of smoothing.
TILE_SIDE = 24.0
# An animal's brain, or one in other units, gets other cubes, so that there are neither too few nor too many.
TILES_ACROSS = (3, 10)
MIN_TILE_VOXELS = 15  # A smaller tile has too few contrasts to show its error.


@dataclass(frozen=True, eq=False)
class Directions:
    """Directions in time, from slow to fast, in bands within which every spectrum is taken as flat.

    Attributes
    ----------
    basis : array of shape (samples, directions)
        Orthonormal columns.
    frequencies : array of shape (directions,)
        In Hz.
    band_of : array of shape (directions,)
        The band of each direction, counted from zero.
    """

    basis: Array
    frequencies: Array
    band_of: Array

    @property
    def counts(self) -> Array:
        """The number of directions in each band."""
        return np.bincount(self.band_of)

    def band_means(self, values: Array) -> Array:
        """The mean of ``values`` (... × directions) in each band."""
        starts = np.cumsum(self.counts) - self.counts
        return np.add.reduceat(values, starts, axis=-1) / self.counts


def assign_bands(count: int) -> Array:
    """The band of each of ``count`` directions."""
    bands = int(np.clip(count // DIRECTIONS_PER_BAND, 1, MAX_BANDS))
    edges = np.round(count * (np.arange(bands) / bands) ** BAND_GROWTH)
    return np.searchsorted(edges, np.arange(count), side="right") - 1


def choose_directions(sampling: Sampling, max_frequency: float | None) -> Directions:
    """The directions up to ``max_frequency`` (Hz), or the slowest few if that leaves too little to fit."""
    chosen = np.arange(len(sampling.frequencies))
    if max_frequency:
        slow_enough = int(np.sum(sampling.frequencies <= max_frequency))
        chosen = chosen[: max(slow_enough, MIN_DIRECTIONS)]
    return Directions(
        basis=sampling.model_basis[:, chosen],
        frequencies=sampling.frequencies[chosen],
        band_of=assign_bands(len(chosen)),
    )


@dataclass(frozen=True, eq=False)
class ReducedRegion:
    """All that the fit keeps of a region's voxels.

    Attributes
    ----------
    mean : array of shape (directions,)
    contrasts : array of shape (contrasts, directions)
        The values of those contrasts that hold data.
    geometry : Geometry
        With only those contrasts.
    """

    mean: Array
    contrasts: Array
    geometry: Geometry


@dataclass(frozen=True, eq=False)
class RotatedRegion:
    """A region at one φ. The arrays are one row of ``ContrastPower``, and ``field_mean`` is that of ``Geometry``."""

    eigenvalues: Array
    power: Array
    field_mean: float


@dataclass(frozen=True, eq=False)
class FitAtPhi:
    """A region's fit at one φ: the ``objective`` of all bands together, and its mean's ``error_variance`` in each."""

    objective: float
    error_variance: Array


@dataclass(frozen=True, eq=False)
class RegionSignal:
    """A region's mean, scaled to a mean square of one.

    Attributes
    ----------
    values : array of shape (directions,)
        NaN if the voxels cancel each other.
    error_variance : array of shape (bands,)
        What the local field and the noise add to each value.
    seen_error : array of shape (bands,)
        The least that they can add, since a smooth field has more power in the mean than in any contrast.
    phi : float
        The local field's rate of decay, per mm.
    contrasts : int
        The number of contrasts that were fitted.
    """

    values: Array
    error_variance: Array
    seen_error: Array
    phi: float
    contrasts: int


def background_tiles(background: Region, regions: list[Region]) -> list[Region]:
    """The ``background`` in cubes, which are fitted along with the regions and then dropped.

    A region's reliability rests on what the others predict of it, and with the tiles that no longer depends on which
    regions were asked for. The cubes are laid over the whole brain, so they lie alike for any ``regions``.
    """
    if len(background.coords) < MIN_TILE_VOXELS:
        return []
    brain = np.vstack([background.coords, *(region.coords for region in regions)])
    extent = np.ptp(brain, axis=0).max()
    fewest, most = TILES_ACROSS
    side = np.clip(TILE_SIDE, extent / most, extent / fewest)
    places = ((background.coords - brain.min(axis=0)) / side * (1 - 1e-9)).astype(int)
    tile_of = np.ravel_multi_index(tuple(places.T), (most + 1,) * 3)
    by_tile = indices_by_group(tile_of)
    return [
        Region(background.series[tile], background.coords[tile]) for tile in by_tile if len(tile) >= MIN_TILE_VOXELS
    ]


def reduce_region(region: Region, directions: Directions) -> ReducedRegion:
    # The tiles have no names. They change with each run's mask, so they would only push the regions out of memory.
    geometry = remembered_geometry(region.coords) if region.name else describe_geometry(region.coords)
    coefficients = standardized_coefficients(region.series, directions.basis)
    cell_means = geometry.cells.averaging @ coefficients
    contrasts = geometry.contrasts.T @ cell_means
    count = count_filled(np.mean(contrasts**2, axis=1))
    return ReducedRegion(
        mean=geometry.cells.sizes @ cell_means / len(coefficients),
        contrasts=contrasts[:count],
        geometry=replace(geometry, contrasts=geometry.contrasts[:, :count]),
    )


def rotate_region(region: ReducedRegion, phi: float, directions: Directions) -> RotatedRegion:
    covariance, field_mean = region.geometry.local_field(phi)
    eigenvalues, eigenvectors = np.linalg.eigh(covariance)
    power = directions.band_means((eigenvectors.T @ region.contrasts) ** 2).T
    return RotatedRegion(eigenvalues=np.maximum(eigenvalues, 0), power=power, field_mean=field_mean)


def fit_rotated(regions: list[RotatedRegion], runtime: Runtime) -> BandFits:
    """One call of the kernel. Its arrays always have the same shape, so that it is compiled once."""
    eigenvalues, present = np.zeros((2, REGIONS_PER_CALL, MAX_SMOOTH_CONTRASTS))
    power = np.zeros((REGIONS_PER_CALL, MAX_BANDS, MAX_SMOOTH_CONTRASTS))
    for row, region in enumerate(regions):
        bands, contrasts = region.power.shape
        eigenvalues[row, :contrasts] = region.eigenvalues
        power[row, :bands, :contrasts] = region.power
        present[row, :contrasts] = 1
    width = runtime.widths.per_batch(REGIONS_PER_CALL, WORKING_BYTES, at_least=NARROWEST_BATCH)
    fits: BandFits = runtime.call(fit_bands, width, ContrastPower(eigenvalues, power, present))
    return fits


def compile_kernel(runtime: Runtime, dimensions: int, options: OptionValues) -> None:
    fit_rotated([], runtime)


def _fit_at(trials: list[tuple[ReducedRegion, float]], directions: Directions, runtime: Runtime) -> list[FitAtPhi]:
    """The fit of each region at the φ that comes with it."""
    rotated = runtime.map(lambda trial: rotate_region(*trial, directions), trials)
    counts = directions.counts
    field, noise, objective = (part[:, : len(counts)] for part in fit_rotated(rotated, runtime))
    return [
        FitAtPhi(
            objective=float(objective[row] @ counts),
            error_variance=field[row] * rotated[row].field_mean + noise[row] / region.geometry.cells.sizes.sum(),
        )
        for row, (region, _) in enumerate(trials)
    ]


def _best_point(tried: dict[int, FitAtPhi]) -> int:
    return min(tried, key=lambda point: tried[point].objective)


def _next_point(tried: dict[int, FitAtPhi]) -> int | None:
    """The grid's next point to try, on a walk from its middle. It ends when only unlikely points lie ahead."""
    if not tried:
        return len(PHI_GRID) // 2
    limit = tried[_best_point(tried)].objective + LIKELY_MARGIN
    neighbours = [point + step for point, fit in tried.items() if fit.objective <= limit for step in (1, -1)]
    return next((point for point in neighbours if point in range(len(PHI_GRID)) and point not in tried), None)


def _best_signal(region: ReducedRegion, tried: dict[int, FitAtPhi], directions: Directions) -> RegionSignal:
    """The signal under the φ that is most likely over all bands together."""
    best = _best_point(tried)
    smoothest_power = directions.band_means(np.mean(region.contrasts[:SMOOTHEST_CONTRASTS] ** 2, axis=0))
    mean_square = np.mean(region.mean**2)
    # Each voxel has a mean square of one, so anything this small is rounding error.
    scale = mean_square if mean_square > 1e-12 else np.nan
    return RegionSignal(
        values=region.mean / np.sqrt(scale),
        error_variance=tried[best].error_variance / scale,
        seen_error=smoothest_power / region.geometry.cells.sizes.sum() / scale,
        phi=float(PHI_GRID[best] / region.geometry.radius),
        contrasts=len(region.contrasts),
    )


def _fit_together(regions: list[Region], directions: Directions, runtime: Runtime) -> list[RegionSignal]:
    """All regions walk along φ side by side, with one call for each step."""
    reduced = runtime.map(lambda region: reduce_region(region, directions), regions)
    tried: list[dict[int, FitAtPhi]] = [{} for _ in regions]
    while points := {row: point for row, fits in enumerate(tried) if (point := _next_point(fits)) is not None}:
        trials = [(reduced[row], PHI_GRID[point]) for row, point in points.items()]
        for (row, point), fit in zip(points.items(), _fit_at(trials, directions, runtime)):
            tried[row][point] = fit
    return [_best_signal(region, fits, directions) for region, fits in zip(reduced, tried)]


def fit_signals(regions: list[Region], directions: Directions, runtime: Runtime) -> list[RegionSignal]:
    size = math.ceil(len(regions) / math.ceil(len(regions) / REGIONS_PER_CALL))
    groups = [regions[start : start + size] for start in range(0, len(regions), size)]
    return [signal for group in groups for signal in _fit_together(group, directions, runtime)]
