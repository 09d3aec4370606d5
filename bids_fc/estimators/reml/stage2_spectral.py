"""Stage 2 in the spectral basis (Zhang et al., equation 2.25), where a pair's covariance is 2 × 2 blocks.

Parameters: ρ, log τ, the nugget's share of the signal, and two scales. The regional model's scales are each region's
signal SD; the published model's are one signal SD and the shared noise variance, relative to its pooled estimate.
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.core.runtime import Runtime
from bids_fc.estimators.reml.kernels import Operand
from bids_fc.estimators.reml.scoring import Evaluate, Fits, fisher_scoring, one_problem, polish
from bids_fc.estimators.reml.spectrum import GRID, LOG_TAU_LIMITS, Spectrum, kernel_at

RHO, LOG_TAU, NUGGET_SHARE, FIRST, SECOND = range(5)
# The bounds keep a pair's covariance invertible. Signals have a mean square of one, so the scales lie near one.
MAX_RHO = 0.9999
LOWER = np.array([-MAX_RHO, LOG_TAU_LIMITS[0], 0, 0.01, 0.01])
UPPER = np.array([MAX_RHO, LOG_TAU_LIMITS[1], 1, 100, 100])
TOLERANCE = 1e-4  # In log-likelihood, which moves no parameter by more than 0.015 of its SE.
# Pairs are padded to one of two sizes, since each size is compiled anew.
BATCH = 256
SMALL_BATCH = 16


class PairData(NamedTuple):
    """Pairs × bins: mean squares and products of the two signals, and their error variances."""

    first: Operand
    second: Operand
    cross: Operand
    first_error: Operand
    second_error: Operand
    contrasts: Operand  # pairs: the number of voxel contrasts behind the published model's pooled noise variance


@dataclass(frozen=True)
class PairModel:
    published: bool = False
    penalty: bool = False

    def scales(self, parameters: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Both signal SDs, and the factor on the error variances."""
        first, second = parameters[..., FIRST], parameters[..., SECOND]
        return (first, first, second) if self.published else (first, second, jnp.ones_like(first))

    def outside_terms(self, parameters: jax.Array, contrasts: jax.Array) -> tuple[jax.Array, jax.Array]:
        """What the objective gains beyond the two signals, and the diagonal of that part's information."""
        rho, noise = parameters[..., RHO], parameters[..., SECOND]
        value, information = jnp.zeros_like(rho), jnp.zeros_like(parameters)
        if self.published:
            value += 0.5 * contrasts * (jnp.log(noise) + 1 / noise - 1)
            information = information.at[..., SECOND].set(0.5 * contrasts / noise**2)
        if self.penalty:
            value -= 0.5 * jnp.log1p(-(rho**2))
            information = information.at[..., RHO].set((1 + rho**2) / (1 - rho**2) ** 2)
        return value, information


@partial(jax.jit, static_argnums=0)
def pair_terms(
    model: PairModel, parameters: jax.Array, data: PairData, counts: jax.Array, values: jax.Array, slopes: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Objective, gradient and expected information (equation 2.28) of a batch of pairs."""
    rho, share = parameters[:, RHO, None], parameters[:, NUGGET_SHARE, None]
    sd1, sd2, factor = (scale[:, None] for scale in model.scales(parameters))
    kernel, slope = kernel_at(parameters[:, LOG_TAU], values, slopes)
    shape = (1 - share) * kernel + share
    v1, v2 = sd1**2 * shape + factor * data.first_error, sd2**2 * shape + factor * data.second_error
    c = rho * sd1 * sd2 * shape

    # With L the block's Cholesky factor, each symmetric matrix M enters through L⁻¹ M L⁻ᵀ alone.
    regression = c / v1
    residual = v2 - regression * c
    over1, over2 = 1 / v1, 1 / residual
    over12 = jnp.sqrt(2 * over1 * over2)

    def whiten(m1: jax.Array, m2: jax.Array, m12: jax.Array) -> jax.Array:
        off = m12 - regression * m1
        return jnp.concatenate([m1 * over1, (m2 - regression * (m12 + off)) * over2, off * over12], axis=1)

    def of_shape(change: jax.Array) -> jax.Array:
        return whiten(sd1**2 * change, sd2**2 * change, rho * sd1 * sd2 * change)

    zero = jnp.zeros_like(shape)
    first, second = whiten(2 * sd1 * shape, zero, rho * sd2 * shape), whiten(zero, 2 * sd2 * shape, rho * sd1 * shape)
    if model.published:
        first, second = first + second, whiten(data.first_error, data.second_error, zero)
    derivatives = [whiten(zero, zero, sd1 * sd2 * shape), of_shape((1 - share) * slope), of_shape(1 - kernel)]
    jacobian = jnp.stack([*derivatives, first, second], axis=1)

    observed = whiten(data.first, data.second, data.cross)
    weights = 0.5 * jnp.tile(counts, 3)
    identity = jnp.repeat(jnp.array([1.0, 1.0, 0.0]), len(counts))
    objective = 0.5 * jnp.log(v1 * residual) @ counts + observed @ (weights * identity)
    gradient = jnp.einsum("nim,nm->ni", jacobian, weights * (identity - observed))
    information = jnp.einsum("nim,njm->nij", jacobian * weights, jacobian)

    outside, curvature = model.outside_terms(parameters, data.contrasts)
    gradient += jax.grad(lambda x: model.outside_terms(x, data.contrasts)[0].sum())(parameters)
    return objective + outside, gradient, information + curvature[:, :, None] * jnp.eye(5)


def compile_kernel(runtime: Runtime, bins: int) -> None:
    by_bin, table = np.ones((BATCH, bins)), np.ones((len(GRID), bins))
    data = PairData(by_bin, by_bin, by_bin, by_bin, by_bin, contrasts=np.zeros(BATCH))
    runtime.call(pair_terms, PairModel(), np.zeros((BATCH, 5)), data, np.ones(bins), table, table)


def pair_likelihood(model: PairModel, data: PairData, spectrum: Spectrum, runtime: Runtime) -> Evaluate:
    """The pairs' likelihood. Problem k is pair k modulo their number, so that several starts run side by side."""
    size = BATCH if len(data.first) > SMALL_BATCH else SMALL_BATCH

    def evaluate(which: Array, parameters: Array) -> tuple[Array, Array, Array]:
        parts = []
        for first in range(0, len(which), size):
            rows = np.minimum(np.arange(first, first + size), len(which) - 1)
            batch = PairData(*(array[which[rows] % len(array)] for array in data))
            tables = spectrum.counts, spectrum.values, spectrum.slopes
            parts.append(runtime.call(pair_terms, model, parameters[rows], batch, *tables))
        objective, gradient, information = (np.concatenate(part)[: len(which)] for part in zip(*parts))
        return objective, gradient, information

    return evaluate


def fit_starts(evaluate: Evaluate, starts: Array, lower: Array = LOWER, upper: Array = UPPER) -> Fits:
    """Fit starts × pairs × parameters; the results keep those first two axes."""
    shape = starts.shape[:2]
    fits = fisher_scoring(evaluate, starts.reshape(-1, 5), lower, upper, TOLERANCE)
    best = np.argmin(fits.objective.reshape(shape), axis=0) * shape[1] + np.arange(shape[1])
    for i in best[~fits.converged[best]]:
        fits.parameters[i], fits.objective[i], fits.converged[i] = polish(
            one_problem(evaluate, i), fits.parameters[i], fits.information[i], lower, upper
        )
        fits.information[i] = evaluate(np.array([i]), fits.parameters[i][None])[2][0]
    parts = fits.parameters, fits.objective, fits.information, fits.converged
    return Fits(*(part.reshape(shape + part.shape[1:]) for part in parts))
