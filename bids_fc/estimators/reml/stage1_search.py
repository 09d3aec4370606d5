"""The search of stage 1: a pilot fit, the whole one, and other starts where that ends on a plateau."""

from dataclasses import dataclass

import numpy as np

from bids_fc.core.arrays import Array, padded_rows
from bids_fc.core.runtime import Runtime
from bids_fc.estimators.reml.blocks import Room, pack_regions
from bids_fc.estimators.reml.polish import polish
from bids_fc.estimators.reml.scoring import MAX_EVALUATIONS, Fits, Problems
from bids_fc.estimators.reml.spectrum import LOG_TAU_LIMITS, Spectrum
from bids_fc.estimators.reml.stage1_spectral import (
    LOG_TAU,
    NUGGET,
    SMOOTH,
    TOLERANCE_PER_BLOCK,
    HeldRegions,
    limits,
    search_regions,
)
from bids_fc.estimators.reml.voxels import Voxels

# With this many blocks the likelihood is nearly quadratic. A step then cuts what is left to gain by more than the
# factor below, so the last step is taken without evaluating where it leads.
MANY_BLOCKS = 4
TRUSTED_GAIN = 5
# The pilot fit has only to come within about one SE of its block's optimum.
PILOT_TOLERANCE, PILOT_EVALUATIONS = 0.5, 21
OTHER_TAUS = (0.15, 1.0)  # Per sample. They lie on either side of the first start.


@dataclass(frozen=True, eq=False)
class RegionSearch:
    """Some regions on the device. ``signs`` are those of all their blocks, and ``pilot_signs`` keep one of each."""

    held: HeldRegions
    room: Room
    signs: Array
    pilot_signs: Array
    block_counts: Array
    lower: Array
    upper: Array
    runtime: Runtime

    def run(self, start: Array, tolerance: Array, evaluations: Array, is_pilot: bool = False) -> Fits:
        """One call, which takes each region from its ``start``. The arguments are those of ``Problems``."""
        unpadded = Problems(start, self.lower, self.upper, tolerance, evaluations)
        problems = Problems(*(padded_rows(array, self.room.regions) for array in unpadded))
        widths, signs = self.room.batch_widths(self.runtime.widths), self.pilot_signs if is_pilot else self.signs
        fits = self.runtime.call(search_regions, widths, problems, self.held, signs)
        return Fits(*(part[: len(start)].copy() for part in fits))

    def terms(self, region: int, parameters: Array) -> tuple[Array, Array, Array]:
        """One region's objective, gradient and information."""
        is_chosen = np.arange(len(self.lower)) == region
        fits = self.run(np.outer(is_chosen, parameters), np.zeros(len(is_chosen)), evaluations=1 * is_chosen)
        return fits.objective[region], fits.gradient[region], fits.information[region]


def hold_regions(
    regions: list[Voxels], spectrum: Spectrum, block_size: int, room: Room, runtime: Runtime
) -> RegionSearch:
    """Send the ``regions`` to the device, once for all calls."""
    blocks, cells = pack_regions(regions, block_size, room)
    membership = padded_rows(spectrum.membership, room.columns)
    of_voxels = np.flatnonzero((blocks.sign > 0) & ~blocks.is_coarse)
    counts = np.bincount(blocks.region[of_voxels])
    middle_blocks = of_voxels[np.cumsum(counts) - counts + counts // 2]
    lower, upper = limits(regions)
    return RegionSearch(
        held=runtime.put(HeldRegions(blocks, cells, membership, spectrum.values, spectrum.slopes)),
        room=room,
        signs=blocks.sign,
        pilot_signs=np.isin(np.arange(room.blocks), middle_blocks).astype(float),
        block_counts=counts,
        lower=lower,
        upper=upper,
        runtime=runtime,
    )


def _with_last_step(fits: Fits, is_trusted: Array) -> Fits:
    step = np.where(is_trusted[:, None], fits.trial - fits.parameters, 0)
    return fits._replace(
        parameters=np.where(is_trusted[:, None], fits.trial, fits.parameters),
        objective=fits.objective + 0.5 * np.sum(fits.gradient * step, axis=1),
    )


def _off_plateaus(search: RegionSearch, fits: Fits, tolerance: Array) -> Fits:
    """τ is flat at its limits and where the smooth field vanishes. Fits that end there are tried from other starts."""
    at_limit = np.isclose(fits.parameters[:, LOG_TAU, None], LOG_TAU_LIMITS).any(axis=1)
    is_flat = at_limit | (fits.parameters[:, SMOOTH] == 0)
    for tau in OTHER_TAUS if is_flat.any() else ():
        start = fits.parameters.copy()
        start[:, LOG_TAU] = np.log(tau)
        start[:, [SMOOTH, NUGGET]] = start[:, [SMOOTH, NUGGET]].sum(axis=1, keepdims=True) * [0.2, 0.8]
        again = search.run(start, tolerance, MAX_EVALUATIONS * is_flat)
        is_better = again.objective < fits.objective - 10 * tolerance
        fits = Fits(*(np.where(is_better, found.T, kept.T).T for found, kept in zip(again, fits)))
    return fits


def fit_stage1(search: RegionSearch, start: Array) -> Fits:
    """Fit all regions of the ``search``, from a ``start`` (regions × parameters) that may be rough."""
    # The long way to the optimum is walked on one block a region.
    rough = np.full(len(start), PILOT_TOLERANCE)
    start = search.run(start, rough, np.full(len(start), PILOT_EVALUATIONS), is_pilot=True).parameters
    is_large = search.block_counts >= MANY_BLOCKS
    tolerance = TOLERANCE_PER_BLOCK * search.block_counts**2
    fits = search.run(start, tolerance * np.where(is_large, TRUSTED_GAIN, 1), np.full(len(start), MAX_EVALUATIONS))
    fits = _off_plateaus(search, _with_last_step(fits, is_large & fits.converged), tolerance)
    for region in np.flatnonzero(~fits.converged).tolist():
        fits.parameters[region], fits.objective[region], fits.converged[region] = polish(
            lambda parameters, region=region: search.terms(region, parameters)[:2],  # type: ignore[misc]
            start=fits.parameters[region],
            information=fits.information[region],
            lower=search.lower[region],
            upper=search.upper[region],
            tolerance=tolerance[region],
        )
    return fits
