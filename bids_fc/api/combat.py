"""``ComBat``: the harmonisation of sites as a scikit-learn transformer."""

import warnings
from typing import Any, Self

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, OneToOneFeatureMixin, TransformerMixin
from sklearn.utils.validation import check_is_fitted

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError, UsageError, WrongKind
from bids_fc.group.combat import MIN_SUBJECTS_AT_SITE, SiteEffects, fit_pooled, fit_site, without_site_effects
from bids_fc.words import first_few

NO_SITE = (
    "ComBat needs site, with a label for each observation. In a pipeline, call "
    "sklearn.set_config(enable_metadata_routing=True), and pass site to fit, predict and score. A scoring such as "
    "'roc_auc' does not pass it on, so use the pipeline's own score, or loop over the folds."
)


def _features(X: Any) -> Array:
    values = np.asarray(X)
    if values.ndim != 2 or values.dtype.kind not in "fiub":
        raise WrongKind(
            f"ComBat takes numbers as observations × features, and X has the shape {values.shape}. Of matrices, take "
            "the edges with matrices[:, *numpy.triu_indices(regions, 1)], or put Tangent before it."
        )
    if np.isinf(values).any():
        raise DataError("X holds infinite values, as Fisher's z of a matrix's diagonal does. Leave those columns out.")
    return values.astype(float)


def _site_labels(site: Any, count: int) -> Array:
    if site is None:
        raise UsageError(NO_SITE)
    labels = np.asarray(site, dtype=object).ravel()
    if len(labels) != count:
        raise DataError(f"site has {len(labels)} labels, and X has {count} rows. X must be observations × features.")
    if pd.isna(labels).any():
        raise DataError(f"site is missing in the rows {first_few(list(map(str, np.flatnonzero(pd.isna(labels)))))}.")
    return labels


def _require_enough_rows(counts: "pd.Series[int]") -> None:
    if small := [f"{site} has {count}" for site, count in counts.items() if count < MIN_SUBJECTS_AT_SITE]:
        raise DataError(
            f"ComBat needs {MIN_SUBJECTS_AT_SITE} observations to learn a site's effects, and {first_few(small)}."
        )


def _covariate_frame(covariates: Any, count: int) -> pd.DataFrame:
    frame = pd.DataFrame(index=range(count)) if covariates is None else pd.DataFrame(covariates).infer_objects()
    if len(frame) != count:
        raise DataError(f"covariates has {len(frame)} rows, and X has {count}.")
    if lacking := [
        str(name) for name, column in frame.items() if (column.isna() | column.isin([np.inf, -np.inf])).any()
    ]:
        raise DataError(f"covariates has missing values in {first_few(lacking)}. Fill them in, or drop those rows.")
    return frame


class ComBat(OneToOneFeatureMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Remove each site's shift and spread from every feature (Johnson et al. 2007; Fortin et al. 2017).

    Put it into a pipeline, so that cross-validation learns it from each training fold alone. With scikit-learn's
    metadata routing, it asks for ``site`` and ``covariates`` by itself. Never give the target as a covariate.

    Attributes
    ----------
    sites_ : array of shape (sites,)
    shift_, scale_ : arrays of shape (sites, features)
        Each site's γ* and δ*, in units of a feature's pooled SD.
    """

    __metadata_request__fit = {"site": True, "covariates": True}
    __metadata_request__transform = {"site": True, "covariates": True}

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _coded(self, frame: pd.DataFrame) -> Array:
        """The covariates as numbers, with a column for each level of a factor."""
        if set(frame.columns) != set(self._levels):
            raise DataError(f"ComBat was fitted with the covariates {list(self._levels)}, not {list(frame.columns)}.")
        columns = [np.empty((len(frame), 0))]
        for name, levels in self._levels.items():
            if levels and (unknown := set(frame[name]) - set(levels)):
                raise DataError(f"ComBat was fitted without the level {unknown.pop()!r} of the covariate {name}.")
            columns += [(frame[name] == level).to_numpy() for level in levels] or [frame[name].to_numpy()]
        return np.column_stack(columns).astype(float)

    def fit(self, X: Array, y: object = None, *, site: Any = None, covariates: Any = None) -> Self:
        """Learn what the sites share, and each site's effects.

        Parameters
        ----------
        X : array of shape (observations, features)
            On a scale on which they can be averaged, such as Fisher's z. NaN marks what is missing.
        y : ignored
        site : array of shape (observations,)
            Any labels. Each site needs three observations.
        covariates : DataFrame or array of shape (observations, columns), optional
            Their effects are kept. Numbers are taken as slopes, and text and categoricals as factors.
        """
        values = _features(X)
        labels, frame = _site_labels(site, len(values)), _covariate_frame(covariates, len(values))
        _require_enough_rows(pd.Series(labels).value_counts())
        codes, self.sites_ = pd.factorize(labels, sort=True)
        self._levels = {
            name: [] if pd.api.types.is_numeric_dtype(column) else list(column.unique())
            for name, column in frame.items()
        }
        coded = self._coded(frame)
        self._pooled = fit_pooled(values, codes, coded, np.ones(len(values), dtype=bool))
        by_site = [fit_site(values, coded, codes == code, self._pooled) for code in range(len(self.sites_))]
        self.shift_, self.scale_ = map(np.array, zip(*by_site))
        self.n_features_in_ = values.shape[1]
        self.__dict__.pop("feature_names_in_", None)
        if isinstance(X, pd.DataFrame) and all(isinstance(name, str) for name in X.columns):
            self.feature_names_in_ = X.columns.to_numpy(dtype=object)
        return self

    def transform(self, X: Array, *, site: Any = None, covariates: Any = None) -> Array:
        """Harmonise ``X``, with arguments as in ``fit``.

        A site that ``fit`` has not seen gets its effects from its own rows here, with a warning. So give all at once.

        Returns
        -------
        array of shape (observations, features)
            In the unit of ``X``. A feature that does not vary within sites stays as it is.
        """
        check_is_fitted(self)
        values = _features(X)
        if values.shape[1] != self.n_features_in_:
            raise DataError(f"ComBat was fitted to {self.n_features_in_} features, and X has {values.shape[1]}.")
        if isinstance(X, pd.DataFrame) and list(X.columns) != list(getattr(self, "feature_names_in_", X.columns)):
            raise DataError("X has other columns than ComBat was fitted to, or has them in another order.")
        labels, coded = _site_labels(site, len(values)), self._coded(_covariate_frame(covariates, len(values)))
        counts = pd.Series(labels).value_counts()
        of_new = counts[~counts.index.isin(self.sites_)]
        _require_enough_rows(of_new)
        if len(of_new):
            new = first_few(list(map(str, of_new.index)))
            warnings.warn(f"These sites are new, and were harmonised from their own rows: {new}.", stacklevel=2)
        by_site = [*zip(self.shift_, self.scale_)]
        by_site += [fit_site(values, coded, labels == label, self._pooled) for label in of_new.index]
        codes = pd.Index([*self.sites_, *of_new.index], dtype=object).get_indexer(pd.Index(labels, dtype=object))
        return without_site_effects(values, codes, coded, self._pooled, SiteEffects(*map(np.array, zip(*by_site))))

    def fit_transform(self, X: Array, y: object = None, *, site: Any = None, covariates: Any = None) -> Array:
        """``fit`` and then ``transform``, which together give what neuroCombat does."""
        return self.fit(X, site=site, covariates=covariates).transform(X, site=site, covariates=covariates)
