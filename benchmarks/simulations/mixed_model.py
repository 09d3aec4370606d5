"""The simulation designs of Zhang et al."""

import numpy as np
from scipy.spatial.distance import cdist

from bids_fc.core.arrays import Array
from bids_fc.estimators.region import Region
from bids_fc.estimators.reml.kernels import spatial_kernel, temporal_kernel
from bids_fc.simulate.mixed_model import MixedModel, draw_regions, matrix_root

PAPER_CORRELATION = np.array([[1, 0.1, 0.35], [0.1, 1, 0.6], [0.35, 0.6, 1]])


def lattice_sample(rng: np.random.Generator, voxels: int = 50, side: int = 7) -> Array:
    return np.column_stack(np.unravel_index(rng.choice(side**3, voxels, replace=False), (side,) * 3)).astype(float)


def network_design(rng: np.random.Generator, count: int, samples: int) -> tuple[list[Region], Array]:
    """Regions of 30 to 120 voxels in seven networks, with local fields of all ranges, and their true correlation."""
    network = np.arange(count) % 7
    loadings = rng.uniform(0.5, 0.85, count)
    correlation = np.outer(loadings, loadings) * np.where(network[:, None] == network, 1.0, 0.25)
    np.fill_diagonal(correlation, 1)
    lags = np.subtract.outer(np.arange(samples), np.arange(samples))
    model = MixedModel()
    shared = model.k_eta * temporal_kernel(lags, model.tau_eta) + model.nugget_eta * np.eye(samples)
    signals = matrix_root(correlation) @ rng.standard_normal((count, samples)) @ matrix_root(shared)
    in_time = matrix_root(model.k_gamma * temporal_kernel(lags, model.tau_gamma))
    regions = []
    for signal in signals:
        places = lattice_sample(rng, voxels=int(rng.integers(30, 121)))
        in_space = matrix_root(spatial_kernel(cdist(places, places), rng.uniform(0.25, 1.0)))
        field, noise = rng.standard_normal((2, len(places), samples))
        regions.append(Region(signal + in_space @ field @ in_time + noise, places))
    return regions, correlation


def paper_design(rng: np.random.Generator, k_eta: float, phi: float, samples: int = 60) -> list[Region]:
    """Three regions of 50 voxels from a cube of side 7, with correlations 0.1, 0.35 and 0.6."""
    coords = [lattice_sample(rng) for _ in range(3)]
    return draw_regions(rng, MixedModel(k_eta=k_eta, phi=phi), PAPER_CORRELATION, coords, samples)
