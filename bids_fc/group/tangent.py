"""Correlation matrices as deviations from a reference, in the tangent space of positive definite matrices.

The idea is that of Varoquaux et al. (2010, Detection of brain functional-connectivity difference in post-stroke
patients using group-level covariance modeling). With M the mean matrix and W = (M + 0.1 I)^-½, a matrix R becomes
log(W ((R + M)/2 + 0.1 I) W). Moving R halfway to M needs no time series, and works for singular matrices too.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bids_fc.core.arrays import Array, mean_present
from bids_fc.core.edges import from_pairs, region_count, upper_pairs
from bids_fc.core.runtime import map_on_blas_threads
from bids_fc.errors import DataError
from bids_fc.group.summaries import by_edge_chunks

TANGENT_RIDGE = 0.1  # It keeps the whitening finite. A larger one is steadier, and whitens less.
# A test's reference comes from the tested matrices. With less of a ridge, it would fit the noisier group's noise.
RIDGE_FOR_TESTS = 1.0
# A region that more of the matrices lack is left out for all, since who lacks it could otherwise be learnt.
MAX_LACKING_SHARE = 0.05
# No positive semidefinite matrix has a lower eigenvalue, once it is whitened.
LOWEST_EIGENVALUE = 0.5


def usable_regions(edges: Array) -> Array:
    """A mask of the regions that nearly all rows of ``edges`` (observations × edges) have."""
    count = region_count(edges.shape[1])
    lacking = np.zeros(count)
    for row in edges:
        if np.isnan(row).any():
            lacking += np.isnan(from_pairs(row, count)).all(axis=1)
    return np.asarray(lacking <= MAX_LACKING_SHARE * len(edges))


def edges_among(regions: Array) -> Array:
    """A mask of the edges that join two of the ``regions``, which are a mask too."""
    return upper_pairs(np.outer(regions, regions))


def _extended_log(eigenvalues: Array) -> Array:
    """The logarithm, extended as a line for the indefinite matrices of estimators that correct for noise."""
    above = np.maximum(eigenvalues, LOWEST_EIGENVALUE)
    return np.asarray(np.log(above) + (eigenvalues - above) / LOWEST_EIGENVALUE)


@dataclass(frozen=True, eq=False)
class TangentSpace:
    """A tangent space. ``regions`` masks those that are used, and the ``mean`` and its ``whitening`` are theirs."""

    regions: Array
    mean: Array
    whitening: Array

    def _whitened(self, deviation: Array) -> Array:
        """The whitened ``deviation`` from the mean. A region that it lacks depends on the others as in the mean."""
        present = np.isfinite(deviation).sum(axis=1) > 1
        deviation = np.nan_to_num(deviation)
        if not present.all():
            reference = np.linalg.inv(self.whitening @ self.whitening)
            among_present = np.ix_(present, present)
            slopes = np.linalg.solve(reference[among_present], reference[present])
            deviation = slopes.T @ deviation[among_present] @ slopes
        return np.asarray(self.whitening @ deviation @ self.whitening)

    def _by_row(self, function: Callable[[Array], Array], edges: Array, dtype: type) -> Array:
        """Apply a function of one matrix to each row of ``edges``. The edges of regions that are not used are zero."""
        used, upper = edges_among(self.regions), np.triu_indices(len(self.mean), 1)
        projected: Array = np.zeros(edges.shape, dtype=dtype)

        def project_row(row: int) -> None:
            matrix = np.zeros_like(self.mean)
            matrix[upper] = edges[row, used]
            projected[row, used] = function(matrix + matrix.T)[upper]

        map_on_blas_threads(project_row, range(len(edges)))
        return projected

    def project(self, edges: Array, dtype: type = np.float32) -> Array:
        """The tangent coordinates of correlations, both as observations × edges. The coordinates hold no NaN."""
        identity = np.eye(len(self.mean))

        def logarithm(matrix: Array) -> Array:
            halfway = (matrix.clip(-1, 1) + identity - self.mean) / 2
            eigenvalues, vectors = np.linalg.eigh(identity + self._whitened(halfway))
            return np.asarray((vectors * _extended_log(eigenvalues)) @ vectors.T)

        return self._by_row(logarithm, edges, dtype)

    def project_linearly(self, z: Array) -> Array:
        """The projection to first order, from Fisher's ``z``, with NaN as in ``project_present``.

        This is the form to test. The logarithm is concave, so its mean would differ between groups that differ only in
        noise.
        """
        mean_z = from_pairs(by_edge_chunks(mean_present, z)[edges_among(self.regions)], len(self.mean), diagonal=0.0)
        slope = (1 - self.mean**2) / 2
        return self._without_missing(
            self._by_row(lambda matrix: self._whitened(slope * (matrix - mean_z)), z, np.float32), z
        )

    def _without_missing(self, projected: Array, edges: Array) -> Array:
        projected[:, ~edges_among(self.regions)] = np.nan
        np.copyto(projected, np.nan, where=np.isnan(edges))
        return projected

    def project_present(self, edges: Array) -> Array:
        """As ``project``, but NaN for the edges that were missing or are not used."""
        return self._without_missing(self.project(edges), edges)


def tangent_space(edges: Array, ridge: float = TANGENT_RIDGE) -> TangentSpace:
    """The space at the mean of these correlations (observations × edges, with NaN for what is missing)."""
    regions = usable_regions(edges)
    if regions.sum() < 2:
        raise DataError(
            f"tangent space needs two regions that {1 - MAX_LACKING_SHARE:.0%} of the matrices have. Leave out the "
            "runs that lack most regions."
        )
    mean_edges = by_edge_chunks(lambda chunk: mean_present(chunk.astype(float).clip(-1, 1)), edges)
    mean = from_pairs(np.nan_to_num(mean_edges[edges_among(regions)]), regions.sum(), diagonal=1.0)
    eigenvalues, vectors = np.linalg.eigh(mean)
    whitening = (vectors / np.sqrt(np.maximum(eigenvalues, 0) + ridge)) @ vectors.T
    return TangentSpace(regions=regions, mean=mean, whitening=whitening)


def space_for_tests(correlations: Array) -> TangentSpace:
    """The space in which these correlations are tested, once they have been projected linearly."""
    return tangent_space(correlations, RIDGE_FOR_TESTS)
