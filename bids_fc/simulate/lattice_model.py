"""Draws from the spatial model of Achard et al. (2023, equation 1)."""

import numpy as np

from bids_fc.arrays import box
from bids_fc.estimators.correlations.limits import LatticeModel
from bids_fc.estimators.region import Region
from bids_fc.simulate.mixed_model import matrix_root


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
