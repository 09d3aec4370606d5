"""The exact likelihoods of both stages (Zhang et al., equations 2.17 and 2.25), with dense temporal kernels.

The Kronecker structure keeps every matrix at a side of voxels or of samples, never their product.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jax.scipy.linalg import cho_solve

from bids_fc.estimators.reml import stage1_spectral as stage1
from bids_fc.estimators.reml import stage2_spectral as stage2
from bids_fc.estimators.reml.kernels import Operand, temporal_kernel


class TimeBasis(NamedTuple):
    positions: Operand  # samples
    basis: Operand  # samples × directions

    def kernel(self, log_tau: jax.Array) -> jax.Array:
        lags = self.positions[:, None] - self.positions
        return self.basis.T @ temporal_kernel(lags, jnp.exp(log_tau), jnp) @ self.basis


class VoxelBlock(NamedTuple):
    coords: Operand
    coefficients: Operand
    mask: Operand


class ExactPair(NamedTuple):
    signals: Operand  # both regions' signals, joined
    first_error: Operand
    second_error: Operand
    contrasts: Operand


def _factor(matrix: jax.Array) -> tuple[tuple[jax.Array, bool], jax.Array]:
    """A Cholesky factor for ``cho_solve``, and the log-determinant."""
    root = jnp.linalg.cholesky(matrix)
    return (root, True), 2 * jnp.sum(jnp.log(jnp.diag(root)))


def reduce_block(
    parameters: jax.Array, block: VoxelBlock, time_basis: TimeBasis
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """log|V|, xᵀV⁻¹x, UᵀV⁻¹x and UᵀV⁻¹U for V = C ⊗ B + σ²I and U = 1 ⊗ I.

    ``eigh`` has no derivative at a lattice's repeated eigenvalues. So the eigenvectors are held constant, and each
    quantity is written in its variational form, which is stationary in them: values and first derivatives are exact.
    """
    noise, mask = parameters[stage1.NOISE], block.mask
    spatial = stage1.field_correlation(block.coords, parameters[stage1.LOG_PHI]) * jnp.outer(mask, mask)
    directions = time_basis.basis.shape[1]
    temporal = parameters[stage1.SMOOTH] * time_basis.kernel(parameters[stage1.LOG_TAU])
    temporal += parameters[stage1.NUGGET] * jnp.eye(directions)
    # Padding goes to the eigenvalue −1. The second eigh waits for the first: side by side they can deadlock.
    eigenvalues, space = jnp.linalg.eigh(stop_gradient(spatial) + jnp.diag(mask - 1))
    time = jnp.linalg.eigh(stop_gradient(temporal) + 0 * eigenvalues[0])[1]
    real = (eigenvalues > -0.5)[:, None]
    spatial, temporal = space.T @ spatial @ space, time.T @ temporal @ time
    data, ones = space.T @ block.coefficients @ time, space.T @ mask

    variance = jnp.outer(jnp.diag(spatial), jnp.diag(temporal)) + noise
    solved, solved_ones = stop_gradient(data / variance), stop_gradient(ones[:, None] / variance)
    residual = data - spatial @ solved @ temporal - noise * solved
    form = jnp.sum(solved * (data + residual))
    score = ones @ solved + jnp.sum(solved_ones * residual, axis=0)
    precision = jnp.diag(2 * ones @ solved_ones - noise * jnp.sum(solved_ones**2, axis=0))
    precision -= (solved_ones.T @ spatial @ solved_ones) * temporal
    return jnp.sum(real * jnp.log(variance)), form, time @ score, time @ precision @ time.T


@jax.jit
@jax.value_and_grad
def stage1_objective(parameters: jax.Array, block: VoxelBlock, time_basis: TimeBasis, effects: jax.Array) -> jax.Array:
    """The stage 1 objective (equation 2.17) before σ² is profiled. ``effects`` (directions × K) are the fixed ones."""
    log_determinant, form, score, precision = reduce_block(parameters, block, time_basis)
    factor, log_information = _factor(effects.T @ precision @ effects)
    score = effects.T @ score
    return 0.5 * (log_determinant + log_information + form - score @ cho_solve(factor, score))


def _signal(
    parameters: jax.Array, block: VoxelBlock, time_basis: TimeBasis
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    log_determinant, form, score, precision = reduce_block(parameters, block, time_basis)
    factor, log_information = _factor(precision)
    error = cho_solve(factor, jnp.eye(len(score)))
    signal = error @ score
    return signal, error, log_determinant + log_information, form - score @ signal


block_signal = jax.jit(_signal)
"""A block's signal and its error covariance, and the log-determinant and sum of squares of its contrasts."""


def _pair_covariance(
    model: stage2.PairModel, parameters: jax.Array, pair: ExactPair, time_basis: TimeBasis
) -> jax.Array:
    sd1, sd2, factor = model.scales(parameters)
    share = parameters[stage2.NUGGET_SHARE]
    shape = (1 - share) * time_basis.kernel(parameters[stage2.LOG_TAU]) + share * jnp.eye(time_basis.basis.shape[1])
    cross = parameters[stage2.RHO] * sd1 * sd2 * shape
    first, second = sd1**2 * shape + factor * pair.first_error, sd2**2 * shape + factor * pair.second_error
    return jnp.block([[first, cross], [cross, second]])


def _gaussian(covariance: jax.Array, signals: jax.Array) -> jax.Array:
    """½ log|S| + ½ yᵀS⁻¹y, written so that its derivative needs S⁻¹ alone and not the Cholesky factor's."""
    fixed = stop_gradient(covariance)
    factor, log_determinant = _factor(fixed)
    inverse = cho_solve(factor, jnp.eye(len(signals)))
    solved = stop_gradient(inverse @ signals)
    change = jnp.sum((inverse - jnp.outer(solved, solved)) * (covariance - fixed))
    return 0.5 * (log_determinant + change + solved @ (2 * signals - stop_gradient(signals)))


@partial(jax.jit, static_argnums=0)
@partial(jax.value_and_grad, argnums=1)
def stage2_objective(
    model: stage2.PairModel, parameters: jax.Array, pair: ExactPair, time_basis: TimeBasis
) -> jax.Array:
    """The stage 2 objective (equation 2.25) with stage 1 held, up to a constant."""
    outside = model.outside_terms(parameters, pair.contrasts)[0]
    return _gaussian(_pair_covariance(model, parameters, pair, time_basis), pair.signals) + outside


@partial(jax.jit, static_argnums=0)
def stage2_information(
    model: stage2.PairModel, parameters: jax.Array, pair: ExactPair, time_basis: TimeBasis
) -> jax.Array:
    """The expected information of stage 2 (equation 2.28)."""
    covariance = partial(_pair_covariance, model, pair=pair, time_basis=time_basis)
    inverse = cho_solve(_factor(covariance(parameters))[0], jnp.eye(len(pair.signals)))
    relative = inverse @ jnp.moveaxis(jax.jacfwd(covariance)(parameters), -1, 0)
    outside = model.outside_terms(parameters, pair.contrasts)[1]
    return 0.5 * jnp.einsum("iab,jba->ij", relative, relative) + jnp.diag(outside)


def _refitted_pair(
    parameters: jax.Array, blocks: tuple[VoxelBlock, VoxelBlock], time_basis: TimeBasis
) -> tuple[ExactPair, jax.Array]:
    """The published model's pair at free stage 1 parameters (log φ, log τ, log k for each region, after stage 2's
    five), and the likelihood of both regions' contrasts."""
    noise, parts, contrasts = parameters[stage2.SECOND], [], jnp.zeros(())
    for block, (log_phi, log_tau, log_ratio) in zip(blocks, parameters[5:].reshape(2, 3)):
        of_region = jnp.stack([log_phi, log_tau, jnp.exp(log_ratio), 0.0, 1.0])
        # Chained to the previous region only to keep the LAPACK calls in sequence.
        signal, error, log_determinant, squares = _signal(of_region + 0 * stop_gradient(contrasts), block, time_basis)
        count = (block.mask.sum() - 1) * len(signal)
        contrasts += 0.5 * (log_determinant + count * jnp.log(noise) + squares / noise)
        parts.append((signal, error))
    return ExactPair(jnp.concatenate([parts[0][0], parts[1][0]]), parts[0][1], parts[1][1], 0.0), contrasts


refitted_pair = jax.jit(_refitted_pair)


@partial(jax.jit, static_argnums=0)
@partial(jax.value_and_grad, argnums=1)
def refit_objective(
    model: stage2.PairModel,
    parameters: jax.Array,
    blocks: tuple[VoxelBlock, VoxelBlock],
    time_basis: TimeBasis,
    unit: jax.Array,
) -> jax.Array:
    """Equation 2.25 in all its parameters. The blocks are in units of the pooled noise SD, the signal in ``unit``."""
    pair, contrasts = _refitted_pair(parameters, blocks, time_basis)
    of_pair = parameters[:5].at[stage2.FIRST].multiply(unit)
    outside = model.outside_terms(of_pair, jnp.zeros(()))[0]
    return _gaussian(_pair_covariance(model, of_pair, pair, time_basis), pair.signals) + contrasts + outside
