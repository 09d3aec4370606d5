"""The wild bootstrap of the sandwich statistic (Guillaume and Nichols 2015, Non-parametric inference for longitudinal
and repeated-measures neuroimaging data with the wild bootstrap).

A draw takes the residuals of the model without the term, adjusted for leverage, and flips their sign by cluster. Its
statistic needs only sums over clusters, so all draws are a few matrix products and no draw is ever written out.
"""

from dataclasses import dataclass

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.group.sandwich import Projection, Wald, adjust_for_leverage, quadratic_form, wald_test
from bids_fc.group.strata import centred_within


def draw_signs(draws: int, clusters: int, seed: int) -> Array:
    """Random signs, as draws × clusters. Single precision is enough for a null distribution, and twice as fast."""
    return np.random.default_rng(seed).choice(np.array([-1, 1], dtype=np.float32), size=(draws, clusters))


def is_identity_flip(signs: Array) -> Array:
    """Which draws flip all clusters or none. They stand for the data, so they count as being at least as extreme.

    With few clusters they are frequent, and keep p from falling lower than so few patterns of signs can show.
    """
    return np.asarray(np.ptp(signs, axis=1) == 0)


def null_statistics(residuals: Array, projection: Projection, signs: Array) -> tuple[Array, Array]:
    """F and the first coefficient of each draw and edge, from ``null_residuals`` and ``signs`` (draws × clusters)."""
    summing = projection.summing.astype(np.float32)
    residuals = residuals.astype(np.float32)

    def cluster_sums(weights: Array) -> Array:
        return np.asarray(summing @ (weights.astype(np.float32)[:, None] * residuals))

    # A draw's score in cluster g is sign[g] · scores[g] − loads[g] · coordinates.
    coordinates = np.array([signs @ cluster_sums(column) for column in projection.basis.T])
    scores = [cluster_sums(column) for column in projection.adjusted.T]
    loads = [(projection.summing @ (a[:, None] * projection.basis)).astype(np.float32) for a in projection.adjusted.T]

    def cross_term(i: int, j: int) -> Array:
        total = np.zeros_like(coordinates[0])
        for along, load in zip(coordinates, loads[i].T):
            total += along * (signs @ (load[:, None] * scores[j]))
        return total

    covariance = {}
    for i, j in projection.pairs:
        fitted = np.sum(coordinates * np.tensordot(loads[i].T @ loads[j], coordinates, 1), axis=0)
        cross = 2 * cross_term(i, i) if i == j else cross_term(i, j) + cross_term(j, i)
        covariance[i, j] = np.sum(scores[i] * scores[j], axis=0) - cross + fitted
    f = quadratic_form(list(coordinates[: projection.width]), covariance) / projection.width
    # A variance that rounding has taken to zero or below belongs to a statistic that is as large as can be.
    return np.where(f >= 0, f, np.inf), coordinates[0] * float(projection.to_beta[0, 0])


@dataclass(frozen=True, eq=False)
class SandwichTest:
    """The test of one term, for edges that the same observations have. With ``units``, it is made within them."""

    projection: Projection
    units: Array | None

    @property
    def denominator_dof(self) -> float:
        return self.projection.denominator_dof

    def p_of(self, f: Array) -> Array:
        return self.projection.p_of(f)

    def f_at(self, p: float) -> float:
        return self.projection.f_at(p)

    def _centred(self, values: Array) -> Array:
        return values if self.units is None else centred_within(values, self.units)

    def observe(self, values: Array) -> Wald:
        return wald_test(self._centred(values), self.projection)

    def null_residuals(self, values: Array) -> Array:
        """What the model without the term leaves of ``values`` (observations × edges), scaled to unit length."""
        values, others = self._centred(values), self.projection.basis[:, self.projection.width :]
        residuals = adjust_for_leverage(values - others @ (others.T @ values), others, self.projection.clusters)
        return residuals / np.maximum(np.linalg.norm(residuals, axis=0), 1e-300)

    def draw(self, residuals: Array, signs: Array) -> tuple[Array, Array]:
        return null_statistics(residuals, self.projection, signs)
