"""The directions in time that are left of a run, by our own cleaning and by any that came before it."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import TooFewSamples
from bids_fc.estimators.region import usable_voxels
from bids_fc.inputs.settings import Cleaning
from bids_fc.inputs.timeline.odd_volumes import outlier_volumes
from bids_fc.inputs.timeline.timing import Denoising, Timeline
from bids_fc.signals.cleaning import cleaning_sampling
from bids_fc.signals.sampling import MIN_DIRECTIONS, Sampling, complement
from bids_fc.signals.span import StatedCleaning, after_cleaning, find_span

ROWS_TO_FIND_OUTLIERS = 300  # The median over more voxels would hardly differ, and take longer.


def sampling_of(timeline: Timeline, cleaning: Cleaning) -> Sampling:
    """What this cleaning leaves of a run."""
    regressors = [block for block in (timeline.confounds.values, timeline.task_regressors) if block is not None]
    return cleaning_sampling(
        keep=timeline.confounds.keep[: timeline.end],
        tr=timeline.timing.tr,
        confounds=np.hstack(regressors)[: timeline.end],
        high_pass=cleaning.high_pass,
        low_pass=cleaning.low_pass,
        first=timeline.confounds.dummy_scans,
    )


def _stated(denoising: Denoising | None, recorded: Array) -> StatedCleaning:
    if denoising is None:
        return StatedCleaning()
    design = None if denoising.design is None else denoising.design[recorded]
    return StatedCleaning(design=design, regressors=denoising.regressors, dof=denoising.dof)


def _uncleaned_sampling(recorded: Array, tr: float) -> Sampling:
    volumes = np.flatnonzero(recorded)
    has_gaps = np.diff(volumes).max() > 1
    return Sampling(volumes * tr, basis=complement(np.ones((len(volumes), 1))) if has_gaps else None)


def sampling_with_span(probes: list[Array], timeline: Timeline, cleaning: Cleaning, run: Path) -> Sampling:
    """``sampling_of``, with the span that the ``probes`` show: uncleaned voxels × volumes, in groups."""
    sampling, keep, denoising = sampling_of(timeline, cleaning), timeline.confounds.keep, timeline.denoising
    if not any(map(len, probes)):
        return sampling
    # An earlier regression holds exactly only over all the volumes that it had, so our own censoring comes later.
    # But a few wild volumes would pass for a spectrum of their own.
    stride = max(sum(map(len, probes)) // ROWS_TO_FIND_OUTLIERS, 1)
    recorded = timeline.recorded & (keep | ~outlier_volumes(np.vstack([probe[::stride] for probe in probes])))
    probes = probes if recorded.all() else [probe[:, recorded] for probe in probes]
    probes = [probe if usable.all() else probe[usable] for probe, usable in zip(probes, map(usable_voxels, probes))]
    if not any(map(len, probes)):
        return sampling
    span = find_span(probes, _uncleaned_sampling(recorded, timeline.timing.tr), _stated(denoising, recorded))
    examined = replace(sampling, span=after_cleaning(span, keep[recorded], sampling))
    if examined.informative.dimensions < MIN_DIRECTIONS // 2:
        raise TooFewSamples(
            f"{run}: another tool has cleaned it, and with our cleaning {examined.informative.dimensions} degrees of "
            "freedom are left. Ask for no further confounds, filters or censoring, or give the uncleaned run."
        )
    return examined
