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

from bids_fc.core.arrays import Array, padded_rows
from bids_fc.core.runtime import Runtime
from bids_fc.core.widths import Widths
from bids_fc.estimators.batches import QUICK_COMPILATION
from bids_fc.estimators.reml.kernels import Operand
from bids_fc.estimators.reml.polish import polish
from bids_fc.estimators.reml.scoring import MAX_EVALUATIONS, Fits, Problems, Terms, fisher_scoring
from bids_fc.estimators.reml.spectrum import LOG_TAU_LIMITS, Spectrum, kernel_at

RHO, LOG_TAU, NUGGET_SHARE, FIRST, SECOND = range(5)
# The bounds keep a pair's covariance invertible. Signals have a mean square of one, so the scales lie near one.
MAX_RHO = 0.9999
LOWER = np.array([-MAX_RHO, LOG_TAU_LIMITS[0], 0, 0.01, 0.01])
UPPER = np.array([MAX_RHO, LOG_TAU_LIMITS[1], 1, 100, 100])
TOLERANCE = 1e-4  # In log-likelihood, which moves no parameter by more than 0.015 of its SE.
# What a search takes for each frequency bin: its data and its state, and the temporaries of a step.
HELD_BYTES_PER_BIN, WORKING_BYTES_PER_BIN = 128, 512
NARROWEST_BATCH = 128  # In searches. A narrower one spends its time on choosing them, and a wider one leaves the cache.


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


def pair_terms(
    model: PairModel, parameters: jax.Array, data: PairData, counts: jax.Array, values: jax.Array, slopes: jax.Array
) -> Terms:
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


@partial(jax.jit, static_argnums=(0, 1), compiler_options=QUICK_COMPILATION)
def search_pairs(model: PairModel, width: int, problems: Problems, data: PairData, tables: tuple[Operand, ...]) -> Fits:
    """Fit each row of ``data`` from its start, ``width`` at a time. ``tables`` are the spectrum's three."""

    def evaluate(which: jax.Array, parameters: jax.Array) -> Terms:
        rows = PairData(*(array.at[which].get(mode="clip") for array in data))
        return pair_terms(model, parameters, rows, *tables)

    return fisher_scoring(evaluate, problems, width)


def searches_per_call(count: int, bins: int, widths: Widths) -> int:
    return widths.per_call(count, HELD_BYTES_PER_BIN * bins)


@dataclass(frozen=True, eq=False)
class PairSearch:
    """The search for the optima of a ``model`` within these bounds."""

    model: PairModel
    spectrum: Spectrum
    runtime: Runtime
    lower: Array
    upper: Array

    def _search(self, data: PairData, starts: Array, pair_of: Array, evaluations: int) -> Fits:
        """Fit each of the ``starts`` (searches × parameters) to the pair that ``pair_of`` gives it."""
        spectrum, widths = self.spectrum, self.runtime.widths
        bins = len(spectrum.counts)
        room = searches_per_call(len(starts), bins, widths)
        width = widths.per_batch(room, WORKING_BYTES_PER_BIN * bins, at_least=NARROWEST_BATCH)
        tables = spectrum.counts, spectrum.values, spectrum.slopes
        parts = []
        for first in range(0, len(starts), room):
            pairs = pair_of[first : first + room]
            problems = Problems(
                start=padded_rows(starts[first : first + room], room),
                lower=np.tile(self.lower, (room, 1)),
                upper=np.tile(self.upper, (room, 1)),
                tolerance=np.full(room, TOLERANCE),
                evaluations=evaluations * (np.arange(room) < len(pairs)),
            )
            rows = PairData(*(padded_rows(array[pairs], room) for array in data))
            parts.append(self.runtime.call(search_pairs, self.model, width, problems, rows, tables))
        return Fits(*(np.concatenate(part)[: len(starts)] for part in zip(*parts)))

    def _polished(self, data: PairData, pair: int, start: Array, information: Array) -> Fits:
        def evaluated(parameters: Array) -> Fits:
            fits = self._search(data, parameters[None], np.array([pair]), evaluations=1)
            return Fits(*(part[0] for part in fits))

        def objective(parameters: Array) -> tuple[Array, Array]:
            fit = evaluated(parameters)
            return fit.objective, fit.gradient

        parameters, _, converged = polish(objective, start, information, self.lower, self.upper)
        return evaluated(parameters)._replace(converged=converged)

    def fit(self, data: PairData, starts: Array) -> Fits:
        """Fit starts × pairs × parameters; the results keep those first two axes."""
        per_pair, pairs, size = starts.shape
        found = self._search(data, starts.reshape(-1, size), np.tile(np.arange(pairs), per_pair), MAX_EVALUATIONS)
        fits = Fits(*(part.reshape(per_pair, pairs, *part.shape[1:]) for part in found))
        best = np.argmin(fits.objective, axis=0)
        for pair in np.flatnonzero(~fits.converged[best, np.arange(pairs)]).tolist():
            place = best[pair], pair
            polished = self._polished(data, pair, fits.parameters[place], fits.information[place])
            for kept, better in zip(fits, polished):
                kept[place] = better
        return fits
