"""Small spheres in smoothed data, which break the mixed model's assumption about the local field."""

from dataclasses import dataclass

import numpy as np

from bids_fc.core.arrays import Array, box
from bids_fc.estimators.region import Region
from bids_fc.simulate.mixed_model import ar1
from simulations.disturbances import smoothed

VOXEL_MM = 3.0
AREA_VOXELS = 8
AREAS = (4, 4, 3)
NETWORKS = 4


@dataclass(frozen=True, eq=False)
class SmoothedBrain:
    """``truth`` is the correlation of the spheres' signals."""

    regions: list[Region]
    background: Region
    truth: Array


def smoothed_spheres(
    rng: np.random.Generator, count: int, radius: float, fwhm: float, signal_sd: float = 0.8, samples: int = 200
) -> SmoothedBrain:
    """Spheres at the centres of a brain's cubic areas, each of which has a signal of its own and one of its network.

    ``radius`` and ``fwhm`` are in mm, and ``signal_sd`` is in units of the smoothed noise's SD.
    """
    shape = tuple(AREA_VOXELS * np.array(AREAS))
    ijk = box(shape)
    area_of = np.ravel_multi_index(tuple((ijk // AREA_VOXELS).astype(int).T), AREAS)
    network_of = np.arange(np.prod(AREAS)) % NETWORKS
    truth = np.where(network_of[:, None] == network_of, 0.6, 0.2)
    np.fill_diagonal(truth, 1)
    signals = np.linalg.cholesky(truth) @ ar1(rng, (len(truth), samples), 0.4)

    white = rng.standard_normal((*shape, samples), dtype=np.float32)
    noise = smoothed(white, np.full(3, VOXEL_MM), fwhm).reshape(-1, samples)
    series = signal_sd * (signals / signals.std())[area_of].astype(np.float32) + noise / np.median(noise.std(axis=1))
    coords = VOXEL_MM * ijk
    areas = rng.choice(len(truth), count, replace=False)
    centres = VOXEL_MM * (AREA_VOXELS * box(AREAS)[areas] + AREA_VOXELS // 2)
    inside = np.linalg.norm(coords - centres[:, None], axis=2) <= radius
    elsewhere = ~inside.any(axis=0)
    return SmoothedBrain(
        regions=[Region(series[own], coords[own]) for own in inside],
        background=Region(series[elsewhere], coords[elsewhere]),
        truth=truth[np.ix_(areas, areas)],
    )
