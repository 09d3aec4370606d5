"""Draws from the mixed model (Zhang et al., equations 2.7 and 2.8)."""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter
from scipy.spatial.distance import cdist

from bids_fc.core.arrays import Array
from bids_fc.estimators.region import Region
from bids_fc.estimators.reml.kernels import spatial_kernel, temporal_kernel


@dataclass(frozen=True)
class MixedModel:
    """The model's parameters, with the defaults of the paper's section 3. The noise variance is 1."""

    k_eta: float = 1.0
    tau_eta: float = 0.25
    nugget_eta: float = 0.1
    k_gamma: float = 2.0
    tau_gamma: float = 0.5
    phi: float = 1.0


def matrix_root(covariance: Array) -> Array:
    """The symmetric square root, which unlike eigenvectors is the same on every machine."""
    values, vectors = np.linalg.eigh(covariance)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def one_factor_correlation(loadings: Array) -> Array:
    """The correlations of regions that share one signal, with these ``loadings`` on it."""
    return np.outer(loadings, loadings) + np.diag(1 - loadings**2)


def draw_regions(
    rng: np.random.Generator, model: MixedModel, correlation: Array, coords: list[Array], samples: int
) -> list[Region]:
    lags = np.subtract.outer(np.arange(samples), np.arange(samples))
    shared = model.k_eta * temporal_kernel(lags, model.tau_eta) + model.nugget_eta * np.eye(samples)
    signals = matrix_root(correlation) @ rng.standard_normal((len(coords), samples)) @ matrix_root(shared)
    in_time = matrix_root(model.k_gamma * temporal_kernel(lags, model.tau_gamma))
    regions = []
    for signal, places in zip(signals, coords):
        in_space = matrix_root(spatial_kernel(cdist(places, places), model.phi))
        field, noise = rng.standard_normal((2, len(places), samples))
        regions.append(Region(signal + in_space @ field @ in_time + noise, places))
    return regions


def ar1(rng: np.random.Generator, shape: tuple[int, ...], coefficient: float) -> Array:
    """Stationary series of unit variance along the last axis."""
    shocks = rng.standard_normal(shape)
    shocks[..., 1:] *= np.sqrt(1 - coefficient**2)
    return lfilter([1], [1, -coefficient], shocks)
