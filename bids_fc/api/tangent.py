"""``Tangent``: the tangent space as a scikit-learn transformer."""

import warnings
from collections.abc import Sequence
from itertools import combinations
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from bids_fc.api.stacks import as_stack, edges_of_correlations
from bids_fc.core.arrays import Array
from bids_fc.errors import DataError, WrongKind
from bids_fc.group.tangent import tangent_space


class Tangent(TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Correlation matrices as deviations from their mean in tangent space (Varoquaux et al. 2010).

    Put it into a pipeline, so that cross-validation learns the mean from each training fold alone.

    Attributes
    ----------
    regions_ : boolean array of shape (regions,)
        The regions that are used. One that over 5% of the training matrices lack is left out for everyone.
    """

    _names: Sequence[str] = ()

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.input_tags.three_d_array = True
        tags.input_tags.allow_nan = True
        return tags

    def fit(self, X: Array | None = None, y: object = None, *, matrices: Array | None = None) -> Self:
        """Learn the reference.

        Parameters
        ----------
        X : array of shape (observations, regions, regions)
            Correlations, not Fisher's z. They may be singular, and NaN marks what is missing. DataFrames are joined
            by their regions' names, here and in ``transform``.
        y : ignored
        matrices : array
            Another name for ``X``.
        """
        if (X is None) == (matrices is None):
            raise WrongKind("Tangent.fit takes the matrices once, as its first argument.")
        stack, self._names = as_stack(matrices if X is None else X)
        self._space = tangent_space(edges_of_correlations(stack))
        self.regions_ = self._space.regions
        if unused := np.flatnonzero(~self.regions_).tolist():
            warnings.warn(f"Over 5% of the matrices lack the regions {unused}, which are left out.", stacklevel=2)
        return self

    def transform(self, X: Array) -> Array:
        """Project the matrices ``X``, of shape (observations, regions, regions).

        Returns
        -------
        array of shape (observations, edges)
            Without a unit, in the order of ``numpy.triu_indices(regions, 1)``. It has no NaN, and the edges of regions
            that are not used are zero.
        """
        check_is_fitted(self)
        stack = as_stack(X, regions=self._names)[0]
        edges, regions = edges_of_correlations(stack), len(self.regions_)
        if stack.shape[1] != regions:
            raise DataError(f"Tangent was fitted to {regions} regions, and these matrices have {stack.shape[1]}.")
        if empty := np.flatnonzero(np.isnan(edges).all(axis=1)).tolist():
            raise DataError(f"The matrices {empty} hold nothing but NaN. Leave them out.")
        return self._space.project(edges, dtype=float)

    def get_feature_names_out(self, input_features: Sequence[str] | None = None) -> Array:
        """Each edge's name, such as "A~B". ``input_features`` names the regions, which are otherwise counted from 0."""
        check_is_fitted(self)
        names = (self._names or range(len(self.regions_))) if input_features is None else input_features
        if len(names) != len(self.regions_):
            raise DataError(f"Tangent was fitted to {len(self.regions_)} regions, and there are {len(names)} names.")
        return np.array([f"{first}~{second}" for first, second in combinations(names, 2)], dtype=object)
