"""``joint``: both stages, with their inference."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from bids_fc.core.arrays import Array, normalised
from bids_fc.core.runtime import Runtime
from bids_fc.estimators.inference import independence_p, power_profile
from bids_fc.estimators.joint.edges import edge_inference, signal_correlation
from bids_fc.estimators.joint.reliability import direction_weights, measure_reliability
from bids_fc.estimators.joint.stage1 import Directions, RegionSignal, background_tiles, choose_directions, fit_signals
from bids_fc.estimators.region import Region, require_distinct_places
from bids_fc.estimators.result import STATUS_DTYPE, Connectivity, on_more_regions, with_unit_diagonal
from bids_fc.signals.emptied import sampling_for_models, voxel_shares
from bids_fc.signals.sampling import Sampling
from bids_fc.words import first_few

# With fewer, the SE of an edge exceeds 0.2 even where there is no noise at all.
FEW_DIRECTIONS = 25


def correlate_signals(
    fits: list[RegionSignal], tile_fits: list[RegionSignal], directions: Directions, shares: Array, free_share: float
) -> Connectivity:
    """Stage 2 and its inference. The ``tile_fits`` are fitted along with the regions, and then dropped."""
    everyone = fits + tile_fits
    signals = np.stack([fit.values for fit in everyone])
    errors = np.stack([fit.error_variance[directions.band_of] for fit in everyone])
    seen_errors = np.stack([fit.seen_error[directions.band_of] for fit in everyone])
    weights = direction_weights(signals, errors, directions, shares)
    of_everyone = measure_reliability(signals, errors, seen_errors, weights)
    weighted = normalised(signals * np.sqrt(weights))
    correlation = signal_correlation(weighted @ weighted.T, of_everyone.value)

    count = len(fits)
    estimate = with_unit_diagonal(correlation[:count, :count])
    weighted, reliability = weighted[:count], of_everyone.of_first(count)
    profile = power_profile(weighted)
    null_variance = profile @ profile.T / free_share
    unexplained = np.maximum(1 - (weighted @ weighted.T) ** 2, 0)
    sampling_se = np.sqrt(null_variance / np.outer(reliability.value, reliability.value)) * unexplained
    np.fill_diagonal(sampling_se, np.nan)
    return replace(
        edge_inference(estimate, sampling_se, reliability),
        p=independence_p(weighted, free_share),
        nodes={
            "reliability": reliability.value,
            "own_reliability": reliability.within_region,
            "predicted_share": reliability.predicted,
            "least_reliability": reliability.least,
            "greatest_reliability": reliability.greatest,
            "reliability_status": np.where(reliability.identified, "ok", "unidentified"),
            "phi_gamma": np.array([fit.phi for fit in fits]),
            "contrasts": np.array([fit.contrasts for fit in fits]),
        },
    )


def _warnings(result: Connectivity, regions: list[Region], directions: Directions, alone: bool) -> Iterator[str]:
    if len(directions.frequencies) < FEW_DIRECTIONS:
        yield f"Every edge is imprecise, because the fit has only {len(directions.frequencies)} degrees of freedom."
    statuses = result.nodes.get("reliability_status", ())
    if doubtful := [str(region.name) for region, status in zip(regions, statuses) if status == "unidentified"]:
        advice = " Without --joint-regions-alone, the rest of the brain may settle it." if alone else ""
        yield (
            f"The reliability of {len(doubtful)} of {len(regions)} regions is not identified, because they are hardly "
            f"larger than the smoothing: {first_few(doubtful)}. Quote their edges' intervals and p, and not the "
            f"estimates. For a number to quote, use larger regions or unsmoothed runs, or report ca.{advice}"
        )


def _has_signal(fit: RegionSignal) -> bool:
    return bool(np.isfinite(fit.values).all())


def joint(
    regions: list[Region],
    sampling: Sampling,
    runtime: Runtime,
    max_frequency: float | None,
    regions_alone: bool,
    background: Region | None,
) -> Connectivity:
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
    regions_alone : bool
        Whether to leave the background out.
    background : Region or None
        The usable voxels of the brain that lie in no region.
    """
    require_distinct_places(regions)
    tiles = [] if regions_alone or background is None else background_tiles(background, regions)
    require_distinct_places(tiles)
    voxels = [region.series for region in regions + tiles]
    informative = sampling_for_models(voxels, sampling)
    # A wavelet level is a choice of band already, and trials have no frequencies.
    limit = None if sampling.is_derived else max_frequency
    directions = choose_directions(informative, limit)
    fits = fit_signals(regions + tiles, directions, runtime)
    fits, tile_fits = fits[: len(regions)], list(filter(_has_signal, fits[len(regions) :]))

    defined = np.flatnonzero(list(map(_has_signal, fits)))
    if len(defined):
        shares = voxel_shares(voxels, directions.basis)
        result = correlate_signals(list(filter(_has_signal, fits)), tile_fits, directions, shares, sampling.free_share)
    else:
        result = Connectivity(estimate=np.empty((0, 0)), status=np.empty((0, 0), dtype=STATUS_DTYPE))
    result = on_more_regions(result, defined, len(regions), "undefined")
    details = {
        "DirectionsUsed": len(directions.frequencies),
        "EmptiedDirections": len(sampling.frequencies) - len(informative.frequencies),
        "FrequencyRange": [float(directions.frequencies.min()), float(directions.frequencies.max())],
        "BackgroundTiles": len(tile_fits),
        "BackgroundVoxels": sum(len(tile.series) for tile in tiles),
    }
    return result.with_notes(details, tuple(_warnings(result, regions, directions, alone=regions_alone)))
