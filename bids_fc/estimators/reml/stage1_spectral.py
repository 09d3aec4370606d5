"""Stage 1 of the regional model in the spectral basis (Zhang et al., equation 2.17, one fixed effect a sample).

The restricted likelihood is that of the contrasts between voxels. Parameters, in the units of ``Voxels``:
log φ, log τ, and the variances of the smooth field, of its nugget and of the noise. The field's variances are
its semivariances at distance 1: unlike k, these stay put as φ falls, which removes the likelihood's ridge.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.estimators.batches import QUICK_COMPILATION, map_marked
from bids_fc.estimators.reml.blocks import Blocks, Cells
from bids_fc.estimators.reml.kernels import Operand, spatial_kernel
from bids_fc.estimators.reml.scoring import Fits, Problems, Terms, fisher_scoring
from bids_fc.estimators.reml.spectrum import LOG_TAU_LIMITS, kernel_at
from bids_fc.estimators.reml.voxels import CELLS, Voxels

LOG_PHI, LOG_TAU, SMOOTH, NUGGET, NOISE = range(5)
MIN_NOISE = 1e-6  # The noise may all but vanish, as in smoothed data, while its logarithm stays finite.
# A field that reaches much further than the region cannot be told from the region's own signal.
MIN_PHI_TIMES_DIAMETER = 0.5
MAX_PHI = 5.0  # Neighbouring voxels then correlate by under 0.001, so the field is as good as white.
TOLERANCE_PER_BLOCK = 2e-3  # In log-likelihood. A lower one takes more steps for changes far below an SE.
DEFAULT_BLOCK = 64  # In voxels. benchmarks/approximations.py measures what the blocks cost in accuracy.

Fields = tuple[jax.Array, jax.Array]  # a spatial covariance, and its derivative in log φ


class HeldRegions(NamedTuple):
    """What stays on the device while some regions are fitted. The last three arrays are those of ``Spectrum``."""

    blocks: Blocks
    cells: Cells
    membership: Operand
    values: Operand
    slopes: Operand


def _distances(first: jax.Array, second: jax.Array) -> jax.Array:
    """Between places that have the three coordinates on their first axis."""
    # Axis by axis, because XLA is three times slower with a sum over an axis of three.
    return jnp.sqrt(sum((one - other) ** 2 for one, other in zip(first, second)))


def _field_at(distance: jax.Array, log_phi: jax.Array) -> jax.Array:
    phi = jnp.exp(log_phi)
    return spatial_kernel(distance, phi, jnp) / (1 - spatial_kernel(1.0, phi, jnp))


def field_correlation(coords: jax.Array, log_phi: jax.Array) -> jax.Array:
    """The spatial kernel, divided by its semivariance at distance 1."""
    return _field_at(_distances(coords.T[:, :, None], coords.T[:, None]), log_phi)


def _between_cells(cells: Cells, log_phi: jax.Array) -> jax.Array:
    """The field's covariance between one region's cells. It is symmetric, so each pair is computed once."""
    first, second = np.triu_indices(CELLS)
    pair_of = np.zeros((CELLS, CELLS), dtype=int)
    pair_of[first, second] = pair_of[second, first] = np.arange(len(first))
    # The pairs lie on the last axis, along which XLA vectorises.
    coords, weights = cells.coords.T, cells.weights.T
    distance = _distances(coords[:, :, None, first], coords[:, None, :, second])
    weighted = _field_at(distance, log_phi) * weights[:, None, first] * weights[None, :, second]
    by_voxel_pair = weighted.reshape(-1, len(first))
    return (jnp.ones(len(by_voxel_pair)) @ by_voxel_pair)[pair_of]


def _with_slope(field: Callable[[jax.Array], jax.Array], log_phi: jax.Array) -> Fields:
    return jax.jvp(field, (log_phi,), (jnp.ones_like(log_phi),))


def _contrast_terms(
    parameters: jax.Array,
    kernel: jax.Array,
    slope: jax.Array,
    fields: Fields,
    centring: jax.Array,
    coefficients: jax.Array,
    membership: jax.Array,
) -> Terms:
    """Objective, gradient and information of the contrasts that ``centring`` projects on.

    Derivatives are in closed form, because those of ``eigh`` do not exist at the repeated eigenvalues of a lattice.
    """
    _, _, smooth, nugget, noise = parameters
    field, field_slope = fields
    counts = membership.sum(axis=0)
    size = len(centring)
    # The constant and the padding are sent to the eigenvalue −1, and masked by it.
    eigenvalues, vectors = jnp.linalg.eigh(
        centring @ field @ centring + centring - jnp.eye(size), symmetrize_input=False
    )
    contrast = eigenvalues > -0.5
    spatial = jnp.maximum(eigenvalues, 0)[:, None]
    vectors = vectors * contrast
    rotated = vectors.T @ coefficients
    change = vectors.T @ field_slope @ vectors

    temporal = smooth * kernel + nugget
    variance = spatial * temporal + noise
    precision = contrast[:, None] / variance
    squares = rotated**2 @ membership
    objective = 0.5 * jnp.sum(contrast[:, None] * counts * jnp.log(variance) + squares * precision)

    derivatives = [jnp.diag(change)[:, None] * temporal, spatial * smooth * slope, spatial * kernel, spatial, 1.0]
    relative = jnp.stack([(derivative * precision).ravel() for derivative in derivatives])
    gradient = 0.5 * relative @ (counts - squares * precision).ravel()
    information = 0.5 * (relative * jnp.tile(counts, size)) @ relative.T
    # φ also turns the eigenvectors: add the off-diagonal part of its derivative.
    turn = change - jnp.diag(jnp.diag(change))
    whitened = rotated * (precision * jnp.sqrt(temporal))[:, membership.argmax(axis=1)]
    gain = precision * temporal
    gradient = gradient.at[LOG_PHI].add(-0.5 * jnp.sum(whitened * (turn @ whitened)))
    information = information.at[LOG_PHI, LOG_PHI].add(0.5 * jnp.sum(turn**2 * ((gain * counts) @ gain.T)))
    return objective, gradient, information


def _block_terms(
    parameters: jax.Array, block: Blocks, of_cells: Fields, kernel: jax.Array, slope: jax.Array, membership: jax.Array
) -> Terms:
    """The terms of one block's contrasts, which are taken within each of its groups of rows."""
    is_real = block.ones > 0
    together = (block.group[:, None] == block.group) & is_real[:, None] & is_real
    group_sizes = jnp.maximum(jnp.sum(together * block.ones**2, axis=1), 1)
    centring = jnp.diag(is_real * 1.0) - together * jnp.outer(block.ones, block.ones) / group_sizes
    of_voxels = _with_slope(partial(field_correlation, block.coords), parameters[LOG_PHI])
    field, field_slope = (
        together * jnp.where(block.is_coarse, jnp.pad(coarse, (0, len(fine) - CELLS)), fine)
        for coarse, fine in zip(of_cells, of_voxels)
    )
    return _contrast_terms(parameters, kernel, slope, (field, field_slope), centring, block.coefficients, membership)


def _composite_terms(
    held: HeldRegions, signs: jax.Array, widths: tuple[int, int], which: jax.Array, parameters: jax.Array
) -> Terms:
    """The terms of the regions ``which``, as the sum over their blocks with these ``signs``."""
    blocks_at_once, regions_at_once = widths
    belongs = (which[:, None] == held.blocks.region) & (signs != 0)
    row_of_block = belongs.argmax(axis=0)
    kernels, slopes = kernel_at(parameters[:, LOG_TAU], held.values, held.slopes)

    def coarse_fields(row: jax.Array) -> Fields:
        cells = Cells(*(array[which[row]] for array in held.cells))
        return _with_slope(partial(_between_cells, cells), parameters[row, LOG_PHI])

    fields, field_slopes = map_marked(coarse_fields, (belongs & held.blocks.is_coarse).any(axis=1), regions_at_once)

    def signed_terms(number: jax.Array) -> list[jax.Array]:
        row, block = row_of_block[number], Blocks(*(array[number] for array in held.blocks))
        of_cells = fields[row], field_slopes[row]
        terms = _block_terms(parameters[row], block, of_cells, kernels[row], slopes[row], held.membership)
        return [signs[number] * term for term in terms]

    by_block = map_marked(signed_terms, belongs.any(axis=0), blocks_at_once)
    # A scatter would add in a different order each time on a GPU, and a product would spread one region's NaN to all.
    objective, gradient, information = (
        jnp.where(belongs.reshape(belongs.shape + (1,) * (term.ndim - 1)), term, 0).sum(axis=1) for term in by_block
    )
    return objective, gradient, information


@partial(jax.jit, static_argnums=0, compiler_options=QUICK_COMPILATION)
def search_regions(widths: tuple[int, int], problems: Problems, held: HeldRegions, signs: jax.Array) -> Fits:
    """Fit every region to the composite likelihood of its blocks.

    Parameters
    ----------
    widths : (int, int)
        How many blocks, and how many regions' cells, are computed side by side.
    problems : Problems
        One for each region.
    held : HeldRegions
    signs : array of shape (blocks,)
        How each block's likelihood counts: 1, −1, or 0 to leave it out.
    """
    return fisher_scoring(partial(_composite_terms, held, signs, widths), problems, width=len(problems.start))


def limits(regions: list[Voxels]) -> tuple[Array, Array]:
    lower = [[np.log(MIN_PHI_TIMES_DIAMETER / v.diameter), LOG_TAU_LIMITS[0], 0, 0, MIN_NOISE] for v in regions]
    return np.array(lower), np.tile([np.log(MAX_PHI), LOG_TAU_LIMITS[1], 1e4, 1e4, 1e4], (len(regions), 1))


def moment_start(voxels: Voxels) -> Array:
    """Starting values, with φ from the correlation of neighbours if a third of their semivariance is noise."""
    phis = np.geomspace(0.1, 2, 60)
    share = (2 / 3) / max(voxels.variance - 1 / 3, 2 / 3)
    return np.array([np.log(np.interp(share, 1 - spatial_kernel(1.0, phis), phis)), np.log(0.5), 0.4, 0.3, 0.3])
