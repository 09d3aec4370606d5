"""Stage 1 of the regional model in the spectral basis (Zhang et al., equation 2.17, one fixed effect a sample).

The restricted likelihood is that of the contrasts between voxels. Parameters, in the units of ``Voxels``:
log φ, log τ, and the variances of the smooth field, of its nugget and of the noise. The field's variances are
its semivariances at distance 1: unlike k, these stay put as φ falls, which removes the likelihood's ridge.
"""

import jax
import jax.numpy as jnp
import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.core.runtime import Runtime
from bids_fc.estimators.reml.kernels import spatial_kernel
from bids_fc.estimators.reml.scoring import Evaluate, Fits, fisher_scoring, one_problem, polish
from bids_fc.estimators.reml.spectrum import LOG_TAU_LIMITS, Spectrum, kernel_at
from bids_fc.estimators.reml.voxels import Voxels, coarse_cells, compact_blocks, padded_block, padded_size

LOG_PHI, LOG_TAU, SMOOTH, NUGGET, NOISE = range(5)
MIN_NOISE = 1e-6  # The noise may all but vanish, as in smoothed data, while its logarithm stays finite.
# A field that reaches much further than the region cannot be told from the region's own signal.
MIN_PHI_TIMES_DIAMETER = 0.5
MAX_PHI = 5.0  # Neighbouring voxels then correlate by under 0.001, so the field is as good as white.
TOLERANCE_PER_BLOCK = 2e-3  # In log-likelihood. A lower one takes more steps for changes far below an SE.
# With many blocks the likelihood is nearly quadratic, and a step cuts what is left to gain by more than this factor.
TRUSTED_GAIN = 5
DEFAULT_BLOCK = 64  # In voxels. benchmarks/approximations.py measures what the blocks cost in accuracy.
BATCH_VOXELS = 512  # Larger batches need fewer calls, and waste more on padding.


def field_correlation(coords: jax.Array, log_phi: jax.Array) -> jax.Array:
    """The spatial kernel, divided by its semivariance at distance 1."""
    # Axis by axis, because XLA is three times slower with a sum over an axis of three.
    distance = jnp.sqrt(sum((axis[:, None] - axis) ** 2 for axis in coords.T))
    phi = jnp.exp(log_phi)
    return spatial_kernel(distance, phi, jnp) / (1 - spatial_kernel(1.0, phi, jnp))


def _contrast_terms(
    parameters: jax.Array,
    kernel: jax.Array,
    slope: jax.Array,
    fields: tuple[jax.Array, jax.Array],
    centring: jax.Array,
    coefficients: jax.Array,
    membership: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Objective, gradient and information of the contrasts that ``centring`` projects on.

    ``fields`` is the spatial covariance and its derivative in log φ. Derivatives are in closed form, because those
    of ``eigh`` do not exist at the repeated eigenvalues of a lattice.
    """
    _, _, smooth, nugget, noise = parameters
    field, field_slope = fields
    counts = membership.sum(axis=0)
    size = len(centring)
    # The constant and the padding are sent to the eigenvalue −1, and masked by it.
    eigenvalues, vectors = jnp.linalg.eigh(centring @ field @ centring + centring - jnp.eye(size))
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
    gradient = gradient.at[LOG_PHI].add(-0.5 * jnp.sum(turn * (whitened @ whitened.T)))
    information = information.at[LOG_PHI, LOG_PHI].add(0.5 * jnp.sum(turn**2 * ((gain * counts) @ gain.T)))
    return objective, gradient, information


def _fields(coords: jax.Array, log_phi: jax.Array) -> tuple[jax.Array, jax.Array]:
    return jax.jvp(lambda x: field_correlation(coords, x), (log_phi,), (jnp.ones_like(log_phi),))


@jax.jit
def block_terms(
    parameters: jax.Array,
    kernel: jax.Array,
    slope: jax.Array,
    coords: jax.Array,
    coefficients: jax.Array,
    mask: jax.Array,
    membership: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Objective, gradient and information of each block of a batch.

    Parameters
    ----------
    parameters : array of shape (blocks, 5)
    kernel, slope : arrays of shape (blocks, bins)
        The temporal kernel's diagonal, and its derivative in log τ.
    coords, coefficients, mask : arrays of shape (blocks, voxels, 3), (blocks, voxels, directions), (blocks, voxels)
        The mask is zero for padding.
    membership : array of shape (directions, bins)
    """

    def one(block: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array, jax.Array]:
        parameters, kernel, slope, coords, coefficients, mask = block
        centring = jnp.diag(mask) - jnp.outer(mask, mask) / jnp.maximum(mask.sum(), 1)
        fields = _fields(coords, parameters[LOG_PHI])
        return _contrast_terms(parameters, kernel, slope, fields, centring, coefficients, membership)

    # A loop, not vmap: a block stays in cache, and batched LAPACK calls from two threads can deadlock.
    return jax.lax.map(one, (parameters, kernel, slope, coords, coefficients, mask))


@jax.jit
def coarse_terms(
    parameters: jax.Array,
    kernel: jax.Array,
    slope: jax.Array,
    coords: jax.Array,
    weights: jax.Array,
    coefficients: jax.Array,
    owner: jax.Array,
    membership: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """What the blocks miss: the likelihood of all cells, less that of the cells within each block."""
    cells, width = weights.shape

    def between_cells(between_voxels: jax.Array) -> jax.Array:
        rows_summed = jnp.sum(between_voxels.reshape(cells, width, -1) * weights[..., None], axis=1)
        return jnp.sum(rows_summed.reshape(cells, cells, width) * weights, axis=2)

    fields = [between_cells(part) for part in _fields(coords.reshape(-1, 3), parameters[LOG_PHI])]
    ones, real = weights.sum(axis=1), owner >= 0

    def one(together: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        centring = jnp.diag(real * 1.0) - together * jnp.outer(ones, ones) / jnp.maximum(together @ ones**2, 1)
        linked = fields[0] * together, fields[1] * together
        return _contrast_terms(parameters, kernel, slope, linked, centring, coefficients, membership)

    terms = jax.lax.map(one, jnp.stack([jnp.outer(real, real), owner[:, None] == owner]) * 1.0)
    return jax.tree.map(lambda term: term[0] - term[1], terms)


def compile_kernels(runtime: Runtime, directions: int, bins: int) -> None:
    """Compile the kernels for the default blocks, in a run with this many ``directions``."""
    columns, batch = padded_size(directions), BATCH_VOXELS // DEFAULT_BLOCK
    voxels = Voxels(np.ones((2, columns)), coords=np.eye(2, 3), scale=1, spacing=1, variance=1)
    shared = moment_start(voxels), np.ones(bins), np.ones(bins)
    membership = np.ones((columns, bins))
    block = padded_block(voxels, np.arange(2), DEFAULT_BLOCK, columns)
    runtime.call(block_terms, *(np.stack([part] * batch) for part in (*shared, *block)), membership)
    runtime.call(coarse_terms, *shared, *coarse_cells(voxels, [np.arange(2)], columns), membership)


def limits(regions: list[Voxels]) -> tuple[Array, Array]:
    lower = [[np.log(MIN_PHI_TIMES_DIAMETER / v.diameter), LOG_TAU_LIMITS[0], 0, 0, MIN_NOISE] for v in regions]
    return np.array(lower), np.tile([np.log(MAX_PHI), LOG_TAU_LIMITS[1], 1e4, 1e4, 1e4], (len(regions), 1))


def moment_start(voxels: Voxels) -> Array:
    """Starting values, with φ from the correlation of neighbours if a third of their semivariance is noise."""
    phis = np.geomspace(0.1, 2, 60)
    share = (2 / 3) / max(voxels.variance - 1 / 3, 2 / 3)
    return np.array([np.log(np.interp(share, 1 - spatial_kernel(1.0, phis), phis)), np.log(0.5), 0.4, 0.3, 0.3])


def composite_likelihood(
    regions: list[Voxels], blocks: list[list[Array]], spectrum: Spectrum, runtime: Runtime
) -> Evaluate:
    """Each region's likelihood as that of its cells, times that of each block given the cells inside it."""
    columns = padded_size(len(spectrum.bin_of))
    membership = np.pad(spectrum.membership, [(0, columns - len(spectrum.bin_of)), (0, 0)])
    batches_by_size: dict[int, list[tuple[int, tuple[Array, ...]]]] = {}
    for index, (voxels, members) in enumerate(zip(regions, blocks)):
        rows = padded_size(max(map(len, members)))
        batches_by_size.setdefault(rows, []).extend((index, padded_block(voxels, m, rows, columns)) for m in members)
    cells = {i: coarse_cells(regions[i], members, columns) for i, members in enumerate(blocks) if len(members) > 1}

    def evaluate(which: Array, parameters: Array) -> tuple[Array, Array, Array]:
        place = {int(region): row for row, region in enumerate(which)}
        kernel, slope = kernel_at(parameters[:, LOG_TAU], spectrum.values, spectrum.slopes)
        totals = np.zeros(len(which)), np.zeros((len(which), 5)), np.zeros((len(which), 5, 5))
        for rows, entries in batches_by_size.items():
            wanted = [(place[index], block) for index, block in entries if index in place]
            size = max(BATCH_VOXELS // rows, 1)
            for first in range(0, len(wanted), size):
                batch = wanted[first : first + size]
                owners = [owner for owner, _ in batch]
                filled = owners + owners[:1] * (size - len(batch))
                data = [block for _, block in batch] + [tuple(0 * a for a in batch[0][1])] * (size - len(batch))
                arrays = (np.stack(part) for part in zip(*data))
                terms = runtime.call(
                    block_terms, parameters[filled], kernel[filled], slope[filled], *arrays, membership
                )
                for total, term in zip(totals, terms):
                    np.add.at(total, owners, term[: len(batch)])
        for index in cells.keys() & place.keys():
            row = place[index]
            terms = runtime.call(coarse_terms, parameters[row], kernel[row], slope[row], *cells[index], membership)
            for total, term in zip(totals, terms):
                total[row] += term
        return totals

    return evaluate


def fit_stage1(regions: list[Voxels], spectrum: Spectrum, block_size: int, runtime: Runtime) -> Fits:
    blocks = [compact_blocks(voxels.coords, block_size) for voxels in regions]
    lower, upper = limits(regions)
    start = np.stack([moment_start(voxels) for voxels in regions])
    counts = np.array([len(members) for members in blocks])
    is_large = counts > 3
    if is_large.any():
        # The long way to the optimum is walked on one block a region.
        pilot = composite_likelihood(regions, [[m[len(m) // 2]] for m in blocks], spectrum, runtime)
        start = fisher_scoring(pilot, start, lower, upper, tolerance=0.5, steps=20).parameters
    evaluate = composite_likelihood(regions, blocks, spectrum, runtime)
    tolerance = TOLERANCE_PER_BLOCK * counts**2
    fits = fisher_scoring(evaluate, start, lower, upper, tolerance, trusted_gain=TRUSTED_GAIN * tolerance * is_large)
    # τ is flat at its limits and where the smooth field vanishes. Fits that end there are tried from other starts.
    flat = np.isclose(fits.parameters[:, LOG_TAU, None], LOG_TAU_LIMITS).any(axis=1) | (fits.parameters[:, SMOOTH] == 0)
    which = np.flatnonzero(flat)
    for tau in (0.15, 1.0) if len(which) else ():
        start = fits.parameters[which]
        start[:, LOG_TAU] = np.log(tau)
        start[:, [SMOOTH, NUGGET]] = start[:, [SMOOTH, NUGGET]].sum(axis=1, keepdims=True) * [0.2, 0.8]
        again = fisher_scoring(
            lambda rows, x: evaluate(which[rows], x), start, lower[which], upper[which], tolerance[which]
        )
        better = again.objective < fits.objective[which] - 10 * tolerance[which]
        for kept, found in zip(vars(fits).values(), vars(again).values()):
            kept[which[better]] = found[better]
    for i in np.flatnonzero(~fits.converged).tolist():
        fits.parameters[i], fits.objective[i], fits.converged[i] = polish(
            one_problem(evaluate, i), fits.parameters[i], fits.information[i], lower[i], upper[i], tolerance[i]
        )
    return fits
