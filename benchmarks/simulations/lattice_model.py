"""The spatial model of Achard et al. (2023, equation 1), and what their nine estimators tend to under it."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from bids_fc.core.arrays import Array, box
from bids_fc.estimators.region import Region
from bids_fc.simulate.mixed_model import matrix_root


@dataclass(frozen=True)
class LatticeModel:
    """Two boxes of voxels with unit signal variance, and two more that are disconnected. The defaults are
    the paper's."""

    inter: float = 0.6
    far_intra: float = 0.8  # ν: the intra-correlation at the distance ``reach``
    local_noise: float = 0.0
    global_noise: float = 0.0
    shapes: tuple[tuple[int, int, int], ...] = ((20, 1, 1), (40, 1, 1), (20, 1, 1), (20, 1, 1))
    reach: float = 40.0

    def intra(self, first: Array, second: Array) -> Array:
        """Equation 14, corrected to fall with distance. In three dimensions the distance is the city-block one,
        since the uniform norm gives no valid covariance there."""
        return 1 - (1 - self.far_intra) * cdist(first, second, "cityblock") / self.reach


def limit(model: LatticeModel, method: str, radius: int = 1, distance: int = 1) -> float:
    """What ``method`` tends to in a long run (appendices D to G), averaged over the positions of replicates."""
    radius = radius if method.startswith("l") else 0
    shared = 0.0 if method.endswith("d") else model.global_noise
    factors = []
    for shape in model.shapes[:2]:
        side = [2 * radius + 1 if extent > 1 else 1 for extent in shape]
        cube = box(shape if method == "ca" else tuple(side))
        if "r" in method:
            corners = box(tuple(extent - width + 1 for extent, width in zip(shape, side)))
            first, second = np.nonzero(cdist(corners, corners, "chebyshev") == 2 * radius + distance)
            offsets, counts = np.unique(corners[first] - corners[second], axis=0, return_counts=True)
            between = np.array([model.intra(cube, cube + offset).mean() for offset in offsets])
            factors.append(np.average(np.abs(between + shared) ** -0.5, weights=counts))
        else:
            factors.append((model.intra(cube, cube).mean() + model.local_noise / len(cube) + shared) ** -0.5)
    return float((model.inter + shared) * factors[0] * factors[1])


def draw_lattice(
    rng: np.random.Generator, model: LatticeModel, samples: int
) -> tuple[list[Region], tuple[Region, Region]]:
    """The two regions of interest, and the two reference regions."""
    places = [box(shape) for shape in model.shapes]
    cross = np.full((len(places[0]), len(places[1])), model.inter)
    joint = np.block([[model.intra(places[0], places[0]), cross], [cross.T, model.intra(places[1], places[1])]])
    if np.linalg.eigvalsh(joint)[0] < -1e-8:
        raise ValueError("These intra- and inter-correlations form no covariance matrix.")
    signals = np.split(matrix_root(joint) @ rng.standard_normal((len(joint), samples)), [len(places[0])])
    signals += [matrix_root(model.intra(ijk, ijk)) @ rng.standard_normal((len(ijk), samples)) for ijk in places[2:]]
    everywhere = np.sqrt(model.global_noise) * rng.standard_normal(samples)
    regions = [
        Region(signal + np.sqrt(model.local_noise) * rng.standard_normal(signal.shape) + everywhere, ijk, ijk)
        for signal, ijk in zip(signals, places)
    ]
    return regions[:2], (regions[2], regions[3])
