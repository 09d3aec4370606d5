"""Stage 1 of the joint fit: each region's mean, and how much of it is local field and noise."""

from dataclasses import dataclass

import numpy as np

from bids_fc.core.arrays import Array, indices_by_group
from bids_fc.core.runtime import Runtime
from bids_fc.estimators.joint.contrasts import (
    MAX_SMOOTH_CONTRASTS,
    PHI_GRID,
    SMOOTHEST_CONTRASTS,
    count_filled,
    describe_geometry,
)
from bids_fc.estimators.joint.likelihood import BandFits, ContrastPower, fit_bands
from bids_fc.estimators.region import Region
from bids_fc.options import OptionValues
from bids_fc.signals.emptied import standardized_coefficients
from bids_fc.signals.sampling import MIN_DIRECTIONS, Sampling

# More bands follow a spectrum more closely, and leave fewer directions to estimate each variance from.
MAX_BANDS = 9
DIRECTIONS_PER_BAND = 5
# Spectra change fastest at low frequencies, so bands widen upwards.
BAND_GROWTH = 1.5

BATCH_SIZE = 16  # In regions. Larger batches need fewer calls, and waste more on padding.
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
    """All that the fit keeps of a region's voxels. The arrays are those of ``Geometry`` and ``ContrastPower``."""

    mean: Array
    eigenvalues: Array
    power: Array
    smoothest_power: Array
    field_mean: Array
    voxels: int
    radius: float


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
    geometry = describe_geometry(region.coords)
    coefficients = standardized_coefficients(region.series, directions.basis)
    cell_means = geometry.cells.averaging @ coefficients
    contrasts = geometry.contrasts.T @ cell_means
    count = count_filled(np.mean(contrasts**2, axis=1))
    eigenvalues, eigenvectors = np.linalg.eigh(geometry.field_covariance[:, :count, :count])
    rotated = eigenvectors.transpose(0, 2, 1) @ contrasts[:count]
    return ReducedRegion(
        mean=geometry.cells.sizes @ cell_means / len(coefficients),
        eigenvalues=np.maximum(eigenvalues, 0),
        power=directions.band_means(rotated**2).transpose(0, 2, 1),
        smoothest_power=directions.band_means(np.mean(contrasts[:SMOOTHEST_CONTRASTS] ** 2, axis=0)),
        field_mean=geometry.field_mean,
        voxels=len(region.series),
        radius=geometry.radius,
    )


def pad_batch(regions: list[ReducedRegion]) -> ContrastPower:
    """The regions' statistics, padded to the one shape of every batch so that the kernel is compiled once."""
    eigenvalues = np.zeros((BATCH_SIZE, len(PHI_GRID), MAX_SMOOTH_CONTRASTS))
    power = np.zeros((BATCH_SIZE, len(PHI_GRID), MAX_BANDS, MAX_SMOOTH_CONTRASTS))
    present = np.zeros((BATCH_SIZE, MAX_SMOOTH_CONTRASTS))
    for row, region in enumerate(regions):
        _, bands, contrasts = region.power.shape
        eigenvalues[row, :, :contrasts] = region.eigenvalues
        power[row, :, :bands, :contrasts] = region.power
        present[row, :contrasts] = 1
    return ContrastPower(eigenvalues=eigenvalues, power=power, present=present)


def compile_kernel(runtime: Runtime, dimensions: int, options: OptionValues) -> None:
    runtime.call(fit_bands, pad_batch([]))


def _best_signal(region: ReducedRegion, fits: BandFits, row: int, counts: Array) -> RegionSignal:
    """The signal under the φ that is most likely over all bands together."""
    field, noise, objective = (np.asarray(part)[row, :, : len(counts)] for part in fits)
    best = int(np.argmin(objective @ counts))
    error_variance = field[best] * region.field_mean[best] + noise[best] / region.voxels
    mean_square = np.mean(region.mean**2)
    # Each voxel has a mean square of one, so anything this small is rounding error.
    scale = mean_square if mean_square > 1e-12 else np.nan
    return RegionSignal(
        values=region.mean / np.sqrt(scale),
        error_variance=error_variance / scale,
        seen_error=region.smoothest_power / region.voxels / scale,
        phi=float(PHI_GRID[best] / region.radius),
        contrasts=region.power.shape[2],
    )


def fit_signals(regions: list[Region], directions: Directions, runtime: Runtime) -> list[RegionSignal]:
    def fit_batch(batch: list[Region]) -> list[RegionSignal]:
        reduced = [reduce_region(region, directions) for region in batch]
        fits = runtime.call(fit_bands, pad_batch(reduced))
        return [_best_signal(region, fits, row, directions.counts) for row, region in enumerate(reduced)]

    batches = [regions[start : start + BATCH_SIZE] for start in range(0, len(regions), BATCH_SIZE)]
    return [signal for signals in runtime.map(fit_batch, batches) for signal in signals]
