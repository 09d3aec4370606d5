"""The designs of the gradient synchronization, factor analysis and spatio-spectral papers, and AR(1) nulls."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from bids_fc.core.arrays import Array, box
from bids_fc.estimators.region import Region
from bids_fc.simulate.mixed_model import ar1, matrix_root


def independent_regions(rng: np.random.Generator, count: int, samples: int, coefficient: float) -> list[Region]:
    """Cubes of 27 voxels, each mixing three AR(1) signals of its own with white noise."""
    ijk = box((3, 3, 3))
    regions = []
    for _ in range(count):
        loadings = np.column_stack([np.ones(27), 0.6 * rng.standard_normal((27, 2))])
        noise = 0.5 * rng.standard_normal((27, samples))
        regions.append(Region(loadings @ ar1(rng, (3, samples), coefficient) + noise, ijk, ijk))
    return regions


def gradient_pairs(rng: np.random.Generator, count: int, intervals: int) -> Array:
    """Pairs × 2 × (intervals + 1) random functions on [0, 1] (Chen et al., section 4)."""
    order = np.arange(1, 92)
    variance = np.exp(-np.abs(order - 35) / 50) / 8
    mixing = 0.8 * 0.3 ** np.abs(order[:, None] - order)
    shared = np.sqrt(1 - np.sum(mixing**2 * variance) / variance.sum())
    angle = np.pi * np.linspace(0, 1, intervals + 1)[:, None]
    functions = np.sqrt(2) * np.where(order % 2, np.cos((order - 1) * angle), np.sin(order * angle))
    functions[:, 0] = 1
    first, other = rng.standard_normal((2, count, len(order))) * np.sqrt(variance)
    return np.stack([first, shared * first + other @ mixing.T], axis=1) @ functions.T


def modular_var(rng: np.random.Generator, nodes: int = 25) -> tuple[Array, Array]:
    """Coefficients and covariance of the five-cluster VAR(1) of Ting, Ombao and Salleh (equations 13 and 14).

    The paper gives the pattern but no values. Here a block within a cluster is uniform on (−0.1, 0.15), a linked one
    has a tenth of its entries uniform on (0, 0.2), and the whole is scaled to a spectral radius of 0.9.
    """
    blocks = np.zeros((5, 5, nodes, nodes))
    blocks[range(5), range(5)] = rng.uniform(-0.1, 0.15, (5, nodes, nodes))
    for row, column in [(0, 1), (1, 4), (3, 0), (3, 2), (3, 4)]:
        blocks[row, column] = rng.uniform(0, 0.2, (nodes, nodes)) * (rng.random((nodes, nodes)) < 0.1)
    coefficients = blocks.transpose(0, 2, 1, 3).reshape(5 * nodes, 5 * nodes)
    coefficients *= 0.9 / np.abs(np.linalg.eigvals(coefficients)).max()
    return coefficients, linalg.solve_discrete_lyapunov(coefficients, 0.1 * np.eye(5 * nodes))


def draw_var(rng: np.random.Generator, coefficients: Array, covariance: Array, samples: int) -> list[Region]:
    series = np.sqrt(0.1) * rng.standard_normal((samples, len(covariance)))
    series[0] = matrix_root(covariance) @ rng.standard_normal(len(covariance))
    for step in range(1, samples):
        series[step] += coefficients @ series[step - 1]
    return [Region(part, box((len(part), 1, 1))) for part in np.split(series.T, 5)]


@dataclass(frozen=True)
class SpatioSpectralModel:
    """Equation 1 of Kang et al. The paper gives the sizes; the variances and correlations are ours."""

    samples: int = 128
    tr: float = 2.0
    shape: tuple[int, int, int] = (10, 10, 1)
    voxel_effect_sd: float = 0.5
    shared_pattern_sd: float = 0.0  # of voxel effects that both conditions have
    spatial_range: float = 2.0  # in voxels
    regional_sd: float = 0.5
    regional_correlation: float = 0.4
    noise_sd: float = 1.0
    ar: float = 0.3

    @property
    def design(self) -> dict[str, Array]:
        """Two boxcars of 8 samples, with rest between."""
        phase = np.arange(self.samples) // 8 % 4
        return {"first": (phase == 0) * 1.0, "second": (phase == 2) * 1.0}


def draw_task_runs(
    rng: np.random.Generator, model: SpatioSpectralModel, differences: list[float], runs: int
) -> list[list[Region]]:
    """Runs of one subject, with a region for each value of β(second) − β(first). Voxel effects repeat over runs."""
    coords = box(model.shape)
    count = len(differences)
    in_space = matrix_root(np.exp(-cdist(coords, coords) / model.spatial_range))
    own = model.voxel_effect_sd * in_space @ rng.standard_normal((count, len(coords), 2))
    pattern = model.shared_pattern_sd * in_space @ rng.standard_normal((count, len(coords), 1))
    effects = 1 + np.outer(differences, [0, 1])[:, None] + own + pattern
    responses = effects @ np.array(list(model.design.values()))
    between = matrix_root(model.regional_correlation + (1 - model.regional_correlation) * np.eye(count))

    def draw_run() -> list[Region]:
        regional = model.regional_sd * between @ ar1(rng, (count, model.samples), model.ar)
        noise = model.noise_sd * ar1(rng, responses.shape, model.ar)
        return [Region(series, coords) for series in responses + regional[:, None] + noise]

    return [draw_run() for _ in range(runs)]


def draw_task(rng: np.random.Generator, model: SpatioSpectralModel, differences: list[float]) -> list[Region]:
    """One run of ``draw_task_runs``."""
    return draw_task_runs(rng, model, differences, runs=1)[0]
