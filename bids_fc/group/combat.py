"""ComBat, which removes each site's shift and spread from every feature.

It is the parametric method of Johnson, Li and Rabinovic (2007, Adjusting batch effects in microarray expression data
using empirical Bayes methods), as Fortin and others (2017, Harmonization of multi-site diffusion tensor imaging data)
apply it to imaging. Sites are counted from zero, and NaN marks a missing value.
"""

from dataclasses import dataclass

import numpy as np

from bids_fc.core.arrays import Array, mean_present
from bids_fc.group.strata import span_of
from bids_fc.group.summaries import edge_chunks

# With two, a site's variance would have one degree of freedom.
MIN_SUBJECTS_AT_SITE = 3
# The iteration gains about a digit in each step, and stops at this change, in SDs of a feature.
TOLERANCE, MAX_STEPS = 1e-8, 200
# A smaller share of a value's size is rounding. Large cohorts are held in single precision.
ROUNDING = 1e-6


@dataclass(frozen=True, eq=False, kw_only=True)
class Pooled:
    """What all sites share (section 3.1 of Johnson and others).

    Attributes
    ----------
    mean, sd : arrays of shape (features,)
        ``sd`` is NaN for a feature that does not vary within sites. Such a feature is left as it is.
    centre : array of shape (covariates,)
    slopes : array of shape (covariates, features)
    """

    mean: Array
    sd: Array
    centre: Array
    slopes: Array

    def expected(self, covariates: Array, features: slice) -> Array:
        return np.asarray(self.mean[features] + (covariates - self.centre) @ self.slopes[:, features])


@dataclass(frozen=True, eq=False)
class SiteEffects:
    """Each site's ``shift`` and ``scale`` (γ* and δ*), as sites × features, in units of the pooled SD."""

    shift: Array
    scale: Array


@dataclass(frozen=True, eq=False)
class Harmonized:
    """The new ``values`` (observations × features), and the ``effects`` that were removed."""

    values: Array
    effects: SiteEffects


def _indicators(sites: Array) -> Array:
    """Observations × the sites that have any."""
    return (sites[:, None] == np.unique(sites)) * 1.0


def _coefficients(design: Array, values: Array) -> Array:
    """Each column's coefficients by least squares, from the rows that it has."""
    is_missing = np.isnan(values)
    incomplete = np.flatnonzero(is_missing.any(axis=0))
    filled = np.where(is_missing, 0, values) if len(incomplete) else values
    moments = design.T @ filled
    coefficients = np.linalg.pinv(design.T @ design, hermitian=True, rtol=1e-12) @ moments
    if len(incomplete):
        # A region that a run lacks takes the same rows from many edges.
        patterns, pattern_of = np.unique(np.packbits(is_missing[:, incomplete].T, axis=1), axis=0, return_inverse=True)
        for number, pattern in enumerate(np.unpackbits(patterns, axis=1, count=len(values))):
            present, columns = design[pattern == 0], incomplete[pattern_of.ravel() == number]
            inverse = np.linalg.pinv(present.T @ present, hermitian=True, rtol=1e-12)
            coefficients[:, columns] = inverse @ moments[:, columns]
    return np.asarray(coefficients)


def _least_squares(design: Array, values: Array) -> tuple[Array, Array]:
    """Each column's coefficients, and the sum of its squared residuals."""
    coefficients = _coefficients(design, values)
    residuals = values - design @ coefficients
    residuals[np.isnan(residuals)] = 0
    return coefficients, np.einsum("of,of->f", residuals, residuals)


def _estimable(covariates: Array, indicators: Array) -> Array:
    """Weights (covariates × directions) for the combinations that vary within sites. The rest count as site."""
    within = covariates - indicators @ (indicators.T @ covariates / indicators.sum(axis=0)[:, None])
    sizes = np.linalg.norm(within, axis=0)
    sizes = np.where(sizes > 1e-10 * np.linalg.norm(covariates, axis=0), sizes, np.inf)
    _, singular, directions = np.linalg.svd(within / sizes, full_matrices=False)
    is_kept = singular > 1e-8
    return np.asarray(directions[is_kept].T / singular[is_kept] / sizes[:, None])


def fit_pooled(values: Array, sites: Array, covariates: Array, rows: Array) -> Pooled:
    """Regress the ``rows`` (a mask) of ``values`` on their sites and ``covariates`` (observations × columns)."""
    indicators, centre = _indicators(sites[rows]), covariates[rows].mean(axis=0)
    weights = _estimable(covariates[rows], indicators)
    design = np.hstack([indicators, (covariates[rows] - centre) @ weights])
    mean, sd = np.empty((2, values.shape[1]))
    slopes = np.empty((len(centre), values.shape[1]))
    for features in edge_chunks(values):
        chunk = values[rows, features].astype(float, copy=False)
        coefficients, squares = _least_squares(design, chunk)
        of_sites, of_covariates = np.split(coefficients, [indicators.shape[1]])
        counts = indicators.T @ np.isfinite(chunk)
        total = np.maximum(counts.sum(axis=0), 1)
        mean[features] = np.sum(counts * of_sites, axis=0) / total
        sd[features] = np.sqrt(squares / total)
        slopes[:, features] = weights @ of_covariates
    varies = sd > ROUNDING * np.abs(mean) + 1e-12
    return Pooled(mean=mean, sd=np.where(varies, sd, np.nan), centre=centre, slopes=slopes)


def _posterior(count: Array, mean: Array, squares: Array) -> tuple[Array, Array]:
    """One site's γ* and δ*², from each feature's standardised values there (equation 3.1 of Johnson and others).

    The priors are a normal and an inverse gamma distribution, with the moments of the features' own estimates.
    """
    has_variance = (count > 1) & (squares > 0)
    variances = squares[has_variance] / (count[has_variance] - 1)
    variance = np.ones(len(count))
    variance[has_variance] = variances
    if len(variances) < 2:
        return mean, variance
    prior_mean, prior_variance = mean[count > 0].mean(), mean[count > 0].var(ddof=1)
    shape = 2 + variances.mean() ** 2 / max(variances.var(ddof=1), 1e-30)
    rate = variances.mean() * (shape - 1)
    shift = mean
    for _ in range(MAX_STEPS):
        own_weight = prior_variance * count / (prior_variance * count + variance)
        former, shift = shift, prior_mean + own_weight * (mean - prior_mean)
        variance = (rate + (squares + count * (mean - shift) ** 2) / 2) / (count / 2 + shape - 1)
        if np.abs(shift - former).max() < TOLERANCE:
            break
    return shift, variance


def fit_site(values: Array, covariates: Array, rows: Array, pooled: Pooled) -> tuple[Array, Array]:
    """The shift and the scale of the one site that these ``rows`` (a mask) belong to. It may be a new one."""
    count, mean, squares = np.zeros((3, values.shape[1]))
    for features in edge_chunks(values[: rows.sum()]):
        standardised = (values[rows, features] - pooled.expected(covariates[rows], features)) / pooled.sd[features]
        is_present = np.isfinite(standardised)
        count[features] = is_present.sum(axis=0)
        mean[features] = np.sum(standardised, axis=0, where=is_present) / np.maximum(count[features], 1)
        squares[features] = np.sum((standardised - mean[features]) ** 2, axis=0, where=is_present)
    shift, variance = _posterior(count, mean, squares)
    return shift, np.sqrt(variance)


def without_site_effects(values: Array, sites: Array, covariates: Array, pooled: Pooled, effects: SiteEffects) -> Array:
    """The adjusted ``values`` (section 3.3 of Johnson and others), in the precision that they came in."""
    adjusted = np.empty(values.shape, np.result_type(values, np.float32))
    for features in edge_chunks(values):
        sd = pooled.sd[features]
        shift = np.nan_to_num(effects.shift[:, features] * sd)
        scale = np.where(np.isnan(sd), 1, effects.scale[:, features])
        expected = pooled.expected(covariates, features)
        adjusted[:, features] = (values[:, features] - expected - shift[sites]) / scale[sites] + expected
    return adjusted


def has_covariates(covariates: Array) -> Array:
    return np.asarray(np.isfinite(covariates).all(axis=1))


def _filled_by_site(covariates: Array, sites: Array) -> Array:
    """The ``covariates``, with the mean of its site, or else of everyone, for a row that lacks them."""
    of_sites = np.array([mean_present(covariates[sites == site]) for site in range(sites.max() + 1)])
    of_sites = np.where(np.isnan(of_sites), mean_present(covariates), of_sites)
    return np.where(np.isnan(covariates), of_sites[sites], covariates)


def harmonize(values: Array, sites: Array, covariates: Array, train: Array | None = None) -> Harmonized:
    """ComBat on ``values`` (observations × features), which keeps the effects of the ``covariates``.

    It learns from the rows in the mask ``train`` that have their covariates. A site without any such row gets its
    effects from its own rows.
    """
    learns = has_covariates(covariates) & (True if train is None else train)
    covariates = _filled_by_site(covariates, sites)
    pooled = fit_pooled(values, sites, covariates, learns)
    by_site = []
    for site in range(sites.max() + 1):
        members = sites == site
        by_site.append(fit_site(values, covariates, members & learns if learns[members].any() else members, pooled))
    effects = SiteEffects(*map(np.array, zip(*by_site)))
    return Harmonized(without_site_effects(values, sites, covariates, pooled, effects), effects)


def explained_by_site(values: Array, sites: Array, covariates: Array) -> Array:
    """For each feature, the share that the site explains of the variance which the ``covariates`` leave."""
    rows = has_covariates(covariates)
    indicators, known = _indicators(sites[rows]), covariates[rows]
    others = (known - known.mean(axis=0)) @ _estimable(known, indicators)
    with_site, without_site = np.hstack([indicators, others]), np.hstack([np.ones((len(others), 1)), others])
    shares = np.empty(values.shape[1])
    for features in edge_chunks(values):
        chunk = values[rows, features].astype(float, copy=False)
        left, total = _least_squares(with_site, chunk)[1], _least_squares(without_site, chunk)[1]
        shares[features] = 1 - left / np.where(total > 1e-20, total, np.nan)
    return shares.clip(0, 1)


def with_former_spread(values: Array, design: Array, sites: Array, scale: Array) -> Array:
    """Harmonised ``values`` with the same fit to the ``design``, and residuals as large as they were before.

    ComBat keeps an effect with all the noise in its estimate, but narrows the residuals of noisy sites, and of small
    ones. A test on those would be too bold. ``scale`` is sites × features, or has one column for all.
    """
    restored = np.empty(values.shape, np.result_type(values, np.float32))
    scale = np.broadcast_to(scale, (len(scale), values.shape[1]))
    basis = span_of(design)
    for features in edge_chunks(values):
        chunk = values[:, features].astype(float, copy=False)
        fitted = basis @ _coefficients(basis, chunk)
        widened = (chunk - fitted) * scale[sites, features]
        restored[:, features] = fitted + widened - basis @ _coefficients(basis, widened)
    return restored
