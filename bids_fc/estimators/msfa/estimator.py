"""``msfa`` at its three scales: voxels, regions and networks."""

from collections.abc import Mapping, Sequence
from itertools import combinations

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.core.runtime import Runtime
from bids_fc.errors import UsageError
from bids_fc.estimators.msfa.factors import factored_covariance, fit_factors
from bids_fc.estimators.msfa.rv import published_p, rotation_p, rv_matrix, sign_flip_p
from bids_fc.estimators.region import Region, centred, unit_rows
from bids_fc.estimators.result import Connectivity, Extra, plain_status
from bids_fc.signals.emptied import standardized_coefficients
from bids_fc.signals.sampling import Sampling
from bids_fc.words import agreeing

# Below this, the voxels are too few to show every direction.
MIN_VARIANCE_SHARE = 1e-5


def _between_networks(
    factors: dict[str | None, Array], networks: Mapping[str, Sequence[str]], sampling: Sampling, test: str
) -> dict[str, Extra]:
    """RV from the correlation matrix of each network's factors. Networks that share a region get no p."""
    members = [[name for name in names if name in factors] for names in networks.values()]
    filled = [index for index, names in enumerate(members) if names]
    if not filled:
        raise UsageError("No network names a region that has data. networks maps a name to a list of region names.")
    sets = [np.vstack([factors[name] for name in members[index]]) for index in filled]
    rv, p = np.full((2, len(members), len(members)), np.nan)
    rv[np.ix_(filled, filled)] = rv_matrix(sets)
    for (i, first), (j, second) in combinations(zip(filled, sets), 2):
        if set(members[i]) & set(members[j]):
            continue
        if test == "published":
            p[i, j] = p[j, i] = published_p([first, second])[0, 1]
        else:
            p[i, j] = p[j, i] = sign_flip_p(sampling.to_spectral(first), sampling.to_spectral(second))
    return {
        "networks": Extra(rv, "RV coefficient between networks", tuple(networks)),
        "networksp": Extra(
            p, "p of the RV between networks; n/a for networks that share a region", tuple(networks), True
        ),
    }


def _test_operator(regions: list[Region], sampling: Sampling) -> Array:
    """Samples × samples: the projection on the run's span, and after an earlier regression also a whitening.

    Regressors mix a filter's weak frequencies with its strong ones, and a sum over many squared correlations feels
    that. The differences between a region's voxels show the mixing, and hold none of the signal.
    """
    basis = sampling.informative.model_basis
    if sampling.without_earlier_regressors is sampling:
        return basis @ basis.T
    voxels = (standardized_coefficients(region.series, basis) for region in regions)
    differences = np.vstack([series - series.mean(axis=0) for series in voxels], dtype=float)
    variances, axes = np.linalg.eigh(differences.T @ differences)
    if variances[0] <= MIN_VARIANCE_SHARE * variances[-1]:
        return basis @ basis.T
    return basis @ (axes / np.sqrt(variances)) @ axes.T @ basis.T


def msfa(
    regions: list[Region],
    sampling: Sampling,
    runtime: Runtime,
    factors: int | float | str,
    test: str,
    networks: Mapping[str, Sequence[str]] | None,
) -> Connectivity:
    """Ting, Ombao and Salleh, algorithm 1.

    Parameters
    ----------
    factors : int, float or "bic"
        The number of factors of each region, or the share of variance that they must reach.
    test : {"calibrated", "published"}
    networks : mapping of str to sequence of str, or None
        The names of each network's regions.
    """
    models = runtime.map(lambda region: fit_factors(region.series, factors), regions)
    sets = [unit_rows(model.factors) for model in models]
    rv = rv_matrix(sets)
    tested = sampling.informative
    if test == "published":
        p = published_p(sets)
    elif tested is sampling:
        p = rotation_p([sampling.to_spectral(rows) for rows in sets], sampling.free_share)
    else:
        # A filter's ringing would be the leading factor of every region, so the test has factors of its own.
        operator = _test_operator(regions, sampling)
        refitted = runtime.map(lambda region: fit_factors(centred(region.series) @ operator, factors), regions)
        p = rotation_p([tested.to_spectral(model.factors) for model in refitted], sampling.free_share)
    np.fill_diagonal(p, np.nan)
    untested = (int(np.isnan(p).sum()) - len(p)) // 2
    warning = agreeing(untested, "edge[s] [has|have] as many factors as effective samples, and so no p.")
    by_name = {region.name: rows for region, rows in zip(regions, sets)}
    return Connectivity(
        rv,
        plain_status(rv),
        p=p,
        nodes={
            "factors": np.array([len(rows) for rows in sets]),
            "variance_explained": np.array([model.explained for model in models]),
        },
        extras=_between_networks(by_name, networks, tested, test) if networks else {},
        arrays=factored_covariance(models, [region.coords for region in regions]),
        warnings=(warning,) if untested else (),
    )
