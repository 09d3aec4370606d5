"""What users are told of the cleaning that a run had before it came."""

import numpy as np

from bids_fc.signals.sampling import Sampling, Span

# Our own filters cover an earlier one if no more than this share of what they keep lies outside its pass band.
MAX_KEPT_STOP_BAND = 0.1


def _stop_band_warnings(span: Span, sampling: Sampling) -> list[str]:
    """The warning about our own regression, unless our own filters have removed the earlier filter's stop band."""
    (slowest, fastest), kept = span.filled_band, sampling.frequencies
    fastest = min(fastest, 0.5 / sampling.step)
    if np.mean((kept < slowest) | (kept > fastest)) <= MAX_KEPT_STOP_BAND:
        return []
    low, high = sampling.pass_band
    ours = f"from {low:g} to {high:g} Hz" if np.isfinite(high) else f"above {low:g} Hz"
    return [
        "Confounds were regressed after an earlier filter, which puts them back into its stop band and can inflate "
        f"every edge. The run holds frequencies from about {slowest:.2g} to {fastest:.2g} Hz, and this "
        f"command kept those {ours}. Give the run's band as --high-pass and --low-pass, or use --confounds none."
    ]


def span_warnings(sampling: Sampling, came_denoised: bool = False, has_confounds: bool = False) -> tuple[str, ...]:
    """The warnings about the cleaning that a run had before it reached us.

    ``came_denoised`` says that a regression is to be expected, and ``has_confounds`` that we ran one ourselves.
    """
    span = sampling.span
    if span is None:
        return ()
    notes = []
    if sampling.informative_dof < sampling.dimensions:
        notes.append(
            f"The run has already been {'filtered' if span.filtered else 'denoised'}. Its SEs and tests count only "
            f"the {sampling.informative_dof} degrees of freedom that it still has, of {sampling.dimensions}."
        )
    if span.refilled:
        notes.append(
            "Every edge may be inflated. The run was regressed after its filter, or lost volumes after it, which puts "
            "power back into the stop band. Clean it again in one step, or give it to bids_fc uncleaned."
        )
    elif span.filtered and has_confounds:
        notes += _stop_band_warnings(span, sampling)
    if not span.known and (came_denoised or span.filtered):
        notes.append(
            "SEs and p values are too small if another tool has removed regressors from this run. No sidecar says "
            "whether one has, and there are too few regions or voxels to show it. "
            'List their names as "ConfoundRegressors" in the run\'s sidecar, or [] if there were none.'
        )
    return tuple(notes)
