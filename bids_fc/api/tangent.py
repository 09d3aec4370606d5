"""``Tangent``: the tangent space as a scikit-learn transformer."""

import warnings
from typing import Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from bids_fc.api.stacks import edges_of_correlations
from bids_fc.core.arrays import Array
from bids_fc.errors import DataError
from bids_fc.group.tangent import tangent_space


class Tangent(TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Correlation matrices as deviations from their mean in tangent space (Varoquaux et al. 2010).

    Put it into a pipeline, so that cross-validation learns the mean from each training fold alone.

    Attributes
    ----------
    regions_ : boolean array of shape (regions,)
        The regions that are used. One that over 5% of the training matrices lack is left out for everyone.
    """

    def fit(self, matrices: Array, y: object = None) -> Self:
        """Learn the reference.

        Parameters
        ----------
        matrices : array of shape (observations, regions, regions)
            Correlations, not Fisher's z. They may be singular, and NaN marks what is missing.
        y : ignored
        """
        self._space = tangent_space(edges_of_correlations(matrices))
        self.regions_ = self._space.regions
        if unused := np.flatnonzero(~self.regions_).tolist():
            warnings.warn(f"Over 5% of the matrices lack the regions {unused}, which are left out.", stacklevel=2)
        return self

    def transform(self, matrices: Array) -> Array:
        """Project ``matrices`` of shape (observations, regions, regions).

        Returns
        -------
        array of shape (observations, edges)
            Without a unit, in the order of ``numpy.triu_indices(regions, 1)``. It has no NaN, and the edges of regions
            that are not used are zero.
        """
        check_is_fitted(self)
        edges, regions = edges_of_correlations(matrices), len(self.regions_)
        if len(matrices[0]) != regions:
            raise DataError(f"Tangent was fitted to {regions} regions, and these matrices have {len(matrices[0])}.")
        if empty := np.flatnonzero(np.isnan(edges).all(axis=1)).tolist():
            raise DataError(f"The matrices {empty} hold nothing but NaN. Leave them out.")
        return self._space.project(edges, dtype=float)
