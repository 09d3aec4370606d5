"""Least squares with a cluster-robust variance.

The variance is CR2, with the degrees of freedom of Bell and McCaffrey (2002, Bias reduction in standard errors for
linear regression with multi-stage samples). For a term of several columns they are those of the HTZ test (Tipton and
Pustejovsky 2015, Small-sample adjustments for tests of moderators and model fit using robust variance estimation).

Family-wise p values come from the wild bootstrap (Guillaume and Nichols 2015, Non-parametric inference for longitudinal
and repeated-measures neuroimaging data with the wild bootstrap). A draw takes the residuals of the model without the
term, adjusted for leverage, and flips their sign by cluster. Its statistic needs only sums over clusters, so all draws
are a few matrix products and no draw is ever written out.
"""

from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg, sparse, special

from bids_fc.core.arrays import Array, indices_by_size
from bids_fc.group.strata import centred_within, residualized_term

# A level that holds more of the observations saves a draw less time than it takes to pick out its signs.
MAX_LEVEL_SHARE = 0.25


@dataclass(frozen=True, eq=False)
class Wald:
    """The Wald test of each edge. ``beta`` and ``se`` are those of the term's first column."""

    beta: Array
    se: Array
    f: Array


@dataclass(frozen=True, eq=False)
class SandwichTest:
    """The test of one term, for edges that the same observations have.

    Attributes
    ----------
    basis : array of shape (observations, rank)
        Orthonormal columns that span the design. The first ``width`` span the term, given the others.
    to_beta : array of shape (width, width)
        It turns the coordinates on those first columns into the term's coefficients.
    adjusted : array of shape (observations, width)
        The first columns, adjusted for each cluster's leverage. Their sums with the residuals are CR2's scores.
    clusters : array of shape (observations,)
    summing : sparse array of shape (clusters, observations)
        A product with it sums each cluster.
    dof : float
        The degrees of freedom of the variance.
    units : array of shape (observations,), or None
        The subjects or clusters within which the test is made.
    reach : tuple
        For each column of the basis, the clusters in which it is not zero.
    """

    basis: Array
    width: int
    to_beta: Array
    adjusted: Array
    clusters: Array
    summing: sparse.csr_array
    dof: float
    units: Array | None
    reach: tuple[Array | slice, ...]

    @property
    def denominator_dof(self) -> float:
        return self.dof - self.width + 1

    @property
    def pairs(self) -> list[tuple[int, int]]:
        """The entries of the upper triangle of the term's covariance."""
        return list(combinations_with_replacement(range(self.width), 2))

    def p_of(self, f: Array) -> Array:
        """p of the Wald statistic over the term's width."""
        return special.fdtrc(self.width, self.denominator_dof, f * self.denominator_dof / self.dof)

    def f_at(self, p: float) -> float:
        return float(special.fdtri(self.width, self.denominator_dof, 1 - p) * self.dof / self.denominator_dof)

    def _centred(self, values: Array) -> Array:
        return values if self.units is None else centred_within(values, self.units)

    def observe(self, values: Array) -> Wald:
        """The test of each column of ``values`` (observations × edges). An edge that is fitted exactly has no F."""
        values = self._centred(values)
        coordinates = self.basis.T @ values
        residuals = values - self.basis @ coordinates
        scores = np.array([self.summing @ (column[:, None] * residuals) for column in self.adjusted.T])
        covariance = {(i, j): np.sum(scores[i] * scores[j], axis=0) for i, j in self.pairs}
        f = quadratic_form(list(coordinates[: self.width]), covariance) / self.width

        varies = np.linalg.norm(scores, axis=(0, 1)) > 1e-10 * np.linalg.norm(values, axis=0)
        se = np.linalg.norm(np.tensordot(self.to_beta[0], scores, 1), axis=0)
        return Wald(
            beta=self.to_beta[0] @ coordinates[: self.width],
            se=np.where(varies, se, np.nan),
            f=np.where(varies & (f >= 0), f, np.nan),
        )

    def null_residuals(self, values: Array) -> Array:
        """What the model without the term leaves of ``values`` (observations × edges), scaled to unit length."""
        values, others = self._centred(values), self.basis[:, self.width :]
        residuals = adjust_for_leverage(values - others @ (others.T @ values), others, self.clusters)
        return residuals / np.maximum(np.linalg.norm(residuals, axis=0), 1e-300)

    def draw(self, residuals: Array, signs: Array) -> tuple[Array, Array]:
        """F and the first coefficient (draws × edges), from ``null_residuals`` and ``signs`` (draws × clusters)."""
        residuals = residuals.astype(np.float32)

        def cluster_sums(weights: Array) -> Array:
            return np.asarray(self.summing @ (weights.astype(np.float32)[:, None] * residuals))

        # A draw's score in cluster g is sign[g] · scores[g] − loads[g] · coordinates.
        coordinates = np.empty((self.basis.shape[1], len(signs), residuals.shape[1]), dtype=np.float32)
        own_signs = [signs[:, reached] for reached in self.reach]
        for along, column, reached, flips in zip(coordinates, self.basis.T, self.reach, own_signs):
            np.matmul(flips, cluster_sums(column)[reached], out=along)
        scores = [cluster_sums(column) for column in self.adjusted.T]
        loads = [(self.summing @ (a[:, None] * self.basis)).astype(np.float32) for a in self.adjusted.T]

        def cross_term(i: int, j: int) -> Array:
            total = np.zeros_like(coordinates[0])
            for along, load, reached, flips in zip(coordinates, loads[i].T, self.reach, own_signs):
                total += along * (flips @ (load[reached, None] * scores[j][reached]))
            return total

        covariance = {}
        for i, j in self.pairs:
            fitted = np.einsum("cde,cde->de", coordinates, np.tensordot(loads[i].T @ loads[j], coordinates, 1))
            cross = 2 * cross_term(i, i) if i == j else cross_term(i, j) + cross_term(j, i)
            covariance[i, j] = np.sum(scores[i] * scores[j], axis=0) - cross + fitted
        f = quadratic_form(list(coordinates[: self.width]), covariance) / self.width
        # A variance that rounding has taken to zero or below belongs to a statistic that is as large as can be.
        return np.where(f >= 0, f, np.inf), coordinates[0] * float(self.to_beta[0, 0])


def adjust_for_leverage(values: Array, basis: Array, clusters: Array) -> Array:
    """Multiply each cluster's rows of ``values`` by (I − H)^−½, where H is its block of the ``basis``'s hat matrix."""
    adjusted = np.empty_like(values)
    for rows in indices_by_size(clusters):
        left = np.eye(rows.shape[1]) - basis[rows] @ basis[rows].transpose(0, 2, 1)
        remaining, vectors = np.linalg.eigh(left) if rows.shape[1] > 1 else (left[:, 0], np.ones_like(left))
        # A direction with a leverage of one leaves no residual to adjust.
        roots = np.where(remaining > 1e-10, remaining, np.inf) ** -0.5
        adjusted[rows] = (vectors * roots[:, None]) @ vectors.transpose(0, 2, 1) @ values[rows]
    return adjusted


def _variance_dof(adjusted: Array, basis: Array, summing: sparse.csr_array) -> float:
    """The degrees of freedom of a Wishart matrix with CR2's total variance, for independent and equal errors.

    The result is NaN where CR2 would miss part of the variance, because one cluster alone decides a coefficient.
    """
    width = adjusted.shape[1]
    loads = [summing @ (column[:, None] * basis) for column in adjusted.T]
    total_variance = 0.0
    for s, t in np.ndindex(width, width):
        products = summing @ (adjusted[:, s] * adjusted[:, t])
        overlap = np.sum(loads[s] * loads[t], axis=1)
        if s == t and np.sum(products - overlap) < 1 - 1e-6:
            return np.nan
        squares_s, squares_t = summing @ adjusted[:, s] ** 2, summing @ adjusted[:, t] ** 2
        cross = loads[s].T @ loads[t]
        total_variance += products @ products - 2 * products @ overlap + np.trace(cross @ cross)
        total_variance += squares_s @ squares_t + np.sum(cross**2)
        total_variance -= squares_s @ np.sum(loads[t] ** 2, axis=1) + squares_t @ np.sum(loads[s] ** 2, axis=1)
    return width * (width + 1) / total_variance


def _disjoint_levels(matrix: Array) -> Array:
    """Those columns that mark small groups with no row in common, such as sites, scaled to unit length.

    As columns of the basis they are zero in most clusters, so that all of them cost a draw as much as one other.
    """
    sizes = np.count_nonzero(matrix, axis=0)
    is_level = np.all((matrix == 0) | (matrix == 1), axis=0) & (sizes > 0) & (sizes <= MAX_LEVEL_SHARE * len(matrix))
    chosen, is_taken = [], np.zeros(len(matrix), dtype=bool)
    for column in sorted(np.flatnonzero(is_level), key=lambda column: sizes[column]):
        if not matrix[is_taken, column].any():
            chosen.append(column)
            is_taken |= matrix[:, column] > 0
    return np.asarray(matrix[:, chosen] / np.sqrt(sizes[chosen]))


def _without_levels(basis: Array, levels: Array) -> Array:
    """Orthonormal columns for what the ``basis`` spans beyond the ``levels``, which it holds."""
    return np.asarray(basis @ linalg.null_space(levels.T @ basis)) if levels.size else basis


def prepare_sandwich(
    matrix: Array, columns: Array, clusters: Array, cluster_count: int, units: Array | None = None
) -> SandwichTest | None:
    """The test of these ``columns`` of a design ``matrix``, or None if these observations cannot test it."""
    matrix = matrix if units is None else centred_within(matrix, units)
    width = len(columns)
    if len(matrix) <= width + 1:
        return None
    part = residualized_term(matrix, columns)
    if part is None:
        return None

    levels = _disjoint_levels(np.delete(matrix, columns, axis=1))
    basis = np.hstack([part.basis, _without_levels(part.others, levels), levels])
    everywhere: list[Array | slice] = [slice(None)] * (basis.shape[1] - levels.shape[1])
    reach = (*everywhere, *(np.unique(clusters[level > 0]) for level in levels.T))
    # In single precision, it leaves what it sums in its own.
    ones, starts = (
        np.ones(len(matrix), dtype=np.float32),
        np.r_[0, np.bincount(clusters, minlength=cluster_count).cumsum()],
    )
    summing = sparse.csr_array((ones, np.argsort(clusters, kind="stable"), starts), shape=(cluster_count, len(matrix)))
    adjusted = adjust_for_leverage(part.basis, basis, clusters)
    dof = _variance_dof(adjusted, basis, summing)
    if not dof > width - 1 + 1e-6:
        return None
    return SandwichTest(basis, width, np.linalg.inv(part.triangle), adjusted, clusters, summing, dof, units, reach)


def quadratic_form(vector: list[Array], matrix: dict[tuple[int, int], Array]) -> Array:
    """vᵀ M⁻¹ v for many small problems at once. ``matrix`` holds the entries (i, j) with i ≤ j.

    Each entry is an array with one value for each problem, which is far faster than a solver's loop over them.
    """
    vector, matrix = list(vector), dict(matrix)
    total = np.zeros_like(vector[0])
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        for pivot in range(len(vector)):
            total += vector[pivot] ** 2 / matrix[pivot, pivot]
            for row in range(pivot + 1, len(vector)):
                factor = matrix[pivot, row] / matrix[pivot, pivot]
                vector[row] = vector[row] - factor * vector[pivot]
                for column in range(row, len(vector)):
                    matrix[row, column] = matrix[row, column] - factor * matrix[pivot, column]
    return total


def draw_signs(draws: int, clusters: int, seed: int) -> Array:
    """Random signs, as draws × clusters. Single precision is enough for a null distribution, and twice as fast."""
    return np.random.default_rng(seed).choice(np.array([-1, 1], dtype=np.float32), size=(draws, clusters))


def is_identity_flip(signs: Array) -> Array:
    """Which draws flip all clusters or none. They stand for the data, so they count as being at least as extreme.

    With few clusters they are frequent, and keep p from falling lower than so few patterns of signs can show.
    """
    return np.asarray(np.ptp(signs, axis=1) == 0)
