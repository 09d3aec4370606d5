"""The restricted likelihood of stage 1 (Zhang et al., equation 2.17), for a batch of regions.

In band b, a region's contrasts have the covariance g_b C(φ) + n_b I: a local field and white noise. In the eigenbasis
of C(φ) they are independent, with the variances g_b λ + n_b.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from bids_fc.estimators.batches import QUICK_COMPILATION, map_marked
from bids_fc.estimators.reml.kernels import Operand

# The search runs over log(g λ̄ / n), where λ̄ is the mean eigenvalue. At its ends, field or noise is as good as absent.
LOG_RATIO_LIMIT = 14.0
# The grid has steps of one, and the bisections narrow two of them to 2e-9.
GRID_POINTS = 29
BISECTIONS = 30


class ContrastPower(NamedTuple):
    """The sufficient statistics of many regions, each at one φ, padded with zeros to one shape.

    Attributes
    ----------
    eigenvalues : array of shape (regions, contrasts)
        Of C(φ).
    power : array of shape (regions, bands, contrasts)
        The mean square, over a band's directions, of the data along each eigenvector.
    present : array of shape (regions, contrasts)
        One for a contrast and zero for padding.
    """

    eigenvalues: Operand
    power: Operand
    present: Operand


class BandFits(NamedTuple):
    """The fit in each band. All have the shape (regions, bands).

    Attributes
    ----------
    field, noise
        g and n.
    objective
        The negative restricted log-likelihood of one direction of the band, without its constant.
    """

    field: Operand
    noise: Operand
    objective: Operand


def _fit_band(eigenvalues: jax.Array, power: jax.Array, present: jax.Array) -> BandFits:
    """The fit of one region, φ and band. The scale has a closed form, which leaves a search in one dimension."""
    count = jnp.maximum(present.sum(), 1)
    mean_eigenvalue = jnp.maximum(eigenvalues.sum() / count, 1e-300)

    def shape(log_ratio: jax.Array) -> jax.Array:
        return jnp.exp(log_ratio) * eigenvalues / mean_eigenvalue + 1

    def noise(log_ratio: jax.Array) -> jax.Array:
        return jnp.maximum(jnp.sum(power / shape(log_ratio)) / count, 1e-300)

    def objective(log_ratio: jax.Array) -> jax.Array:
        return 0.5 * (jnp.sum(jnp.log(shape(log_ratio))) + count * (jnp.log(noise(log_ratio)) + 1))

    def rises(log_ratio: jax.Array) -> jax.Array:
        noise_share = 1 / shape(log_ratio)
        misfit = 1 - power * noise_share / noise(log_ratio)
        return jnp.sum((1 - noise_share) * misfit) > 0

    def halve(_: int, bracket: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = bracket
        middle = (low + high) / 2
        past_minimum = rises(middle)
        return jnp.where(past_minimum, low, middle), jnp.where(past_minimum, middle, high)

    grid = jnp.linspace(-LOG_RATIO_LIMIT, LOG_RATIO_LIMIT, GRID_POINTS)
    nearest = grid[jnp.argmin(jax.vmap(objective)(grid))]
    step = grid[1] - grid[0]
    best, _ = jax.lax.fori_loop(0, BISECTIONS, halve, (nearest - step, nearest + step))
    return BandFits(field=noise(best) * jnp.exp(best) / mean_eigenvalue, noise=noise(best), objective=objective(best))


@partial(jax.jit, static_argnums=0, compiler_options=QUICK_COMPILATION)
def fit_bands(width: int, regions: ContrastPower) -> BandFits:
    """Maximise the restricted likelihood over g and n in every band, for ``width`` regions at a time."""

    def fit_region(number: jax.Array) -> BandFits:
        return jax.vmap(_fit_band, in_axes=(None, 0, None))(*(array[number] for array in regions))

    fits: BandFits = map_marked(fit_region, regions.present[:, 0] > 0, width)
    return fits
