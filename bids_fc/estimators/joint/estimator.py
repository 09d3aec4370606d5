"""``joint``: both stages, with their inference."""

import numpy as np

from bids_fc.arrays import Array
from bids_fc.estimators.inference import BOUNDARY, WEAK_SE, fisher_interval, independence_p, normalised, power_profile
from bids_fc.estimators.joint.directions import Directions, choose_directions
from bids_fc.estimators.joint.reliability import MIN_RELIABILITY, direction_weights, measure_reliability
from bids_fc.estimators.joint.stage1 import RegionSignal, fit_signals
from bids_fc.estimators.joint.stage2 import signal_correlation
from bids_fc.estimators.region import Region, require_distinct_places
from bids_fc.estimators.result import STATUS_DTYPE, Connectivity, on_more_regions, with_unit_diagonal
from bids_fc.estimators.runtime import Runtime
from bids_fc.signals.emptied import find_informative
from bids_fc.signals.sampling import Sampling

# With fewer, the SE of an edge exceeds 0.2 even where there is no noise at all.
FEW_DIRECTIONS = 25


def _edge_status(estimate: Array, se: Array, reliability: Array) -> Array:
    status = np.full(estimate.shape, "ok", dtype=STATUS_DTYPE)
    status[np.abs(estimate) >= BOUNDARY] = "boundary"
    no_signal = reliability <= MIN_RELIABILITY
    status[(se > WEAK_SE) | no_signal[:, None] | no_signal] = "weak_signal"
    np.fill_diagonal(status, "ok")
    return status


def correlate_signals(fits: list[RegionSignal], directions: Directions) -> Connectivity:
    """Stage 2 and its inference, for regions that all have a signal."""
    signals = np.stack([fit.values for fit in fits])
    errors = np.stack([fit.error_variance[directions.band_of] for fit in fits])
    weights = direction_weights(signals, errors, directions)
    reliability = measure_reliability(signals, errors, weights)

    weighted = normalised(signals * np.sqrt(weights))
    observed = weighted @ weighted.T
    estimate = with_unit_diagonal(signal_correlation(observed, reliability.value))

    profile = power_profile(weighted)
    null_variance = profile @ profile.T
    se = np.sqrt(null_variance / np.outer(reliability.value, reliability.value)) * np.maximum(1 - observed**2, 0)
    np.fill_diagonal(se, np.nan)
    lower, upper = fisher_interval(estimate, se)
    status = _edge_status(estimate, se, reliability.value)
    return Connectivity(
        estimate=estimate,
        status=status,
        se=se,
        ci_lower=np.where(status == "ok", lower, -1.0),
        ci_upper=np.where(status == "ok", upper, 1.0),
        p=independence_p(weighted),
        nodes={
            "reliability": reliability.value,
            "own_reliability": reliability.own,
            "predicted_share": reliability.predicted,
            "phi_gamma": np.array([fit.phi for fit in fits]),
            "contrasts": np.array([fit.contrasts for fit in fits]),
        },
    )


def _warnings(directions: Directions) -> tuple[str, ...]:
    if len(directions.frequencies) >= FEW_DIRECTIONS:
        return ()
    return (f"Only {len(directions.frequencies)} directions in time could be used, so every edge is imprecise.",)


def joint(regions: list[Region], sampling: Sampling, runtime: Runtime, max_frequency: float | None) -> Connectivity:
    """The correlation of the regions' signals in the mixed model of Zhang et al. (equations 2.7 and 2.8).

    Parameters
    ----------
    regions : list of Region
        Each with at least five usable voxels.
    sampling : Sampling
        The sample times, and the basis that cleaning left.
    runtime : Runtime
        The device and threads.
    max_frequency : float or None
        In Hz. Faster directions are left out; zero or None keeps them all.
    """
    require_distinct_places(regions)
    informative = find_informative([region.series for region in regions], sampling, runtime.map)
    # A wavelet level is a choice of band already.
    limit = None if sampling.of_wavelets else max_frequency
    directions = choose_directions(informative.sampling, limit)
    fits = fit_signals(regions, directions, runtime)

    defined = np.flatnonzero([np.isfinite(fit.values).all() for fit in fits])
    if len(defined):
        result = correlate_signals([fits[index] for index in defined.tolist()], directions)
    else:
        result = Connectivity(estimate=np.empty((0, 0)), status=np.empty((0, 0), dtype=STATUS_DTYPE))
    details = {
        "DirectionsUsed": len(directions.frequencies),
        "EmptiedDirections": informative.emptied,
        "FrequencyRange": [float(directions.frequencies.min()), float(directions.frequencies.max())],
    }
    return on_more_regions(result, defined, len(regions), "undefined").with_notes(details, _warnings(directions))
