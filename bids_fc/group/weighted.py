"""Weighted least squares, with each subject's variance taken from all edges.

The weights follow Ritchie et al. (2006, Empirical array quality weights in the analysis of microarray data). Repeated
measures and families are split into strata, as in a split-plot analysis, and each edge has its own variance in each.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse, special

from bids_fc.core.arrays import Array
from bids_fc.group.sandwich import Wald
from bids_fc.group.strata import STRATA, Strata, residualized_term, span_of

ROUNDS = 3  # Weights and residuals depend on each other, and each round costs a pass over the edges.
# A variance is shrunk as if this many more edges had shown the stratum's mean. That matters only with few edges.
PRIOR_EDGES = 4


@dataclass(frozen=True, eq=False)
class Sample:
    """Edges that the same observations have: their ``strata``, the design's ``matrix``, and their ``values``."""

    strata: Strata
    matrix: Array
    values: Array


def _weights(strata: Strata, variances: Array) -> Array:
    return np.asarray(variances[strata.stratum, strata.unit][:, None] ** -0.5)


def _adjusted_residuals(values: Array, basis: Array) -> Array:
    """The residuals, scaled by leverage to the variance of their errors. A leverage of one gives zero."""
    remaining = 1 - np.sum(basis**2, axis=1, keepdims=True)
    return np.asarray((values - basis @ (basis.T @ values)) * np.where(remaining > 1e-8, remaining, np.inf) ** -0.5)


def unit_variances(samples: Sequence[Sample], units: int) -> Array:
    """The relative variance of each unit in each stratum (strata × ``units``), about the samples' designs."""
    variances = np.ones((len(STRATA), units))
    for _ in range(ROUNDS):
        sums, counts = np.zeros((2, *variances.shape))
        for sample in samples:
            strata, weights = sample.strata, _weights(sample.strata, variances)
            rows = weights * (strata.transform @ sample.values)
            squares = _adjusted_residuals(rows, span_of(weights * strata.of_design(sample.matrix))) ** 2
            squares = squares[:, squares.sum(axis=0) > 1e-20 * np.sum(rows**2, axis=0)]
            if squares.size:
                relative = np.sum(squares / squares.mean(axis=0), axis=1)
                np.add.at(sums, (strata.stratum, strata.unit), relative / weights[:, 0] ** 2)
                np.add.at(counts, (strata.stratum, strata.unit), (relative > 1e-12) * squares.shape[1])
        # The constants give a stratum without rows a level of one.
        level = (sums.sum(axis=1, keepdims=True) + 1e-9) / (counts.sum(axis=1, keepdims=True) + 1e-9)
        variances = (sums + PRIOR_EDGES * level) / (counts + PRIOR_EDGES)
    return variances


@dataclass(frozen=True, eq=False)
class ErrorStratum:
    """An error stratum: its ``rows``, a ``basis`` of the design there, and the term's ``shares`` that lie in it."""

    rows: Array
    basis: Array
    shares: Array

    @property
    def dof(self) -> int:
        return len(self.rows) - int(self.basis.shape[1])


@dataclass(frozen=True, eq=False, kw_only=True)
class WeightedTest:
    """The F test of one term, for edges that the same observations have.

    Attributes
    ----------
    whitening : sparse array of shape (rows, observations)
    tested, others : arrays of shape (rows, columns)
        Orthonormal columns for the term given the others, and for the others.
    to_beta : float
        It turns the first coordinate into the coefficient of a term of one column.
    clusters : array of shape (rows,)
    """

    whitening: sparse.csr_array
    tested: Array
    others: Array
    to_beta: float
    errors: tuple[ErrorStratum, ...]
    clusters: Array

    @property
    def width(self) -> int:
        return int(self.tested.shape[1])

    @property
    def denominator_dof(self) -> float:
        """Satterthwaite's degrees of freedom, which are exact for a term that lies in one stratum."""
        return float(1 / sum(error.shares.mean() ** 2 / error.dof for error in self.errors))

    def p_of(self, f: Array) -> Array:
        return special.fdtrc(self.width, self.denominator_dof, f)

    def f_at(self, p: float) -> float:
        return float(special.fdtri(self.width, self.denominator_dof, 1 - p))

    def observe(self, values: Array) -> Wald:
        """The test of each column of ``values`` (observations × edges)."""
        rows = self.whitening @ values
        variances = np.zeros((self.width, values.shape[1]))
        for error in self.errors:
            residuals = rows[error.rows] - error.basis @ (error.basis.T @ rows[error.rows])
            variances += np.outer(error.shares, np.sum(residuals**2, axis=0) / error.dof)
        variances = np.where(variances > 1e-20 * np.sum(rows**2, axis=0), variances, np.nan)
        coordinates = self.tested.T @ rows
        return Wald(
            beta=self.to_beta * coordinates[0],
            se=abs(self.to_beta) * np.sqrt(variances[0]),
            f=np.mean(coordinates**2 / variances, axis=0),
        )

    def null_residuals(self, values: Array) -> Array:
        residuals = _adjusted_residuals(self.whitening @ values, self.others)
        return np.asarray(residuals / np.maximum(np.linalg.norm(residuals, axis=0), 1e-300), dtype=np.float32)

    def draw(self, residuals: Array, signs: Array) -> tuple[Array, Array]:
        """F and the first coefficient, up to a positive factor, for each of the ``signs`` (draws × clusters)."""
        flips = signs[:, self.clusters]

        def coordinates(basis: Array, rows: Array | slice) -> list[Array]:
            row_flips = flips[:, rows]
            return [row_flips @ (column[:, None] * residuals[rows]) for column in basis.T.astype(np.float32)]

        mean_squares = []
        for error in self.errors:
            fitted = sum(along**2 for along in coordinates(error.basis, error.rows))
            mean_squares.append((np.sum(residuals[error.rows] ** 2, axis=0) - fitted) / error.dof)
        tested, f = coordinates(self.tested, slice(None)), np.zeros((len(signs), residuals.shape[1]), dtype=np.float32)
        with np.errstate(invalid="ignore", divide="ignore"):
            for column, along in enumerate(tested):
                f += along**2 / sum(float(error.shares[column]) * ms for error, ms in zip(self.errors, mean_squares))
        return np.where(f >= 0, f / self.width, np.inf), tested[0] * float(np.sign(self.to_beta))


class SingleCaseTest(WeightedTest):
    """One person against controls (Crawford and Howell 1998, Comparing an individual's test score against norms derived
    from small samples). With equal weights, that is the F test. A flip of signs would keep the person's own deviation,
    so each subject takes their place in turn instead."""

    def draw(self, residuals: Array, signs: Array) -> tuple[Array, Array]:
        """F and the signed deviation with each control as the case. Each row of ``signs`` marks one control with 1."""
        remaining = 1 - np.sum(self.others**2, axis=1, keepdims=True)
        deviation = signs[:, self.clusters] @ residuals
        with np.errstate(invalid="ignore", divide="ignore"):
            f = deviation**2 * self.denominator_dof / (np.sum(remaining * residuals**2, axis=0) - deviation**2)
        case = np.argmax(np.abs(self.tested[:, 0]))
        return np.where(f >= 0, f, np.inf), deviation * np.sign(self.to_beta * self.tested[case, 0])


def prepare_weighted(
    matrix: Array, columns: Array, strata: Strata, variances: Array, kind: type[WeightedTest] = WeightedTest
) -> WeightedTest | None:
    """The test of these ``columns`` of a design ``matrix``, or None if these observations cannot test it."""
    weights = _weights(strata, variances)
    whitened = weights * strata.of_design(matrix)
    bases = {stratum: span_of(whitened[strata.stratum == stratum]) for stratum in np.unique(strata.stratum)}
    # A stratum that is fitted exactly cannot show its variance, and is left out.
    usable = [stratum for stratum, basis in bases.items() if len(basis) > basis.shape[1]]
    kept = np.flatnonzero(np.isin(strata.stratum, usable))
    part = residualized_term(whitened[kept], columns)
    if part is None:
        return None
    members = [np.flatnonzero(strata.stratum[kept] == stratum) for stratum in usable]
    tested = part.basis
    if len(columns) > 1:
        # In this rotation the term's directions are uncorrelated within each of two strata.
        tested = tested @ np.linalg.eigh(tested[members[0]].T @ tested[members[0]])[1]
    errors = [ErrorStratum(rows, bases[s], np.sum(tested[rows] ** 2, axis=0)) for s, rows in zip(usable, members)]
    return kind(
        whitening=(sparse.diags_array(weights[:, 0]) @ strata.transform).tocsr()[kept],
        tested=tested,
        others=part.others,
        to_beta=float(1 / part.triangle[0, 0]),
        errors=tuple(error for error in errors if error.shares.max() > 1e-12),
        clusters=strata.cluster[kept],
    )
