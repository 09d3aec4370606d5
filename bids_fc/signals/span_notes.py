"""What users are told of the cleaning that a run had before it reached us."""

from bids_fc.signals.sampling import Sampling


def span_warnings(sampling: Sampling, came_denoised: bool = False, has_confounds: bool = False) -> tuple[str, ...]:
    """``came_denoised`` says that a regression is to be expected, and ``has_confounds`` that we ran one ourselves."""
    span = sampling.span
    if span is None:
        return ()
    notes = []
    if sampling.informative_dof < sampling.dimensions:
        notes.append(
            f"The run was {'filtered' if span.filtered else 'denoised'} before it came. Its SEs and tests count only "
            f"the {sampling.informative_dof} degrees of freedom that it still has, of {sampling.dimensions}."
        )
    if span.refilled:
        notes.append(
            "The run was regressed after its filter, or lost volumes after it. That puts power back into the stop band "
            "and can inflate every edge. Clean it again in one step, or give it to bids_fc uncleaned."
        )
    elif span.filtered and has_confounds:
        notes.append(
            "Confounds were regressed after an earlier filter, which puts them back into the stop band and can inflate "
            "every edge. Use --confounds none, or give the filter's band as --high-pass and --low-pass."
        )
    if not span.known and (came_denoised or span.filtered):
        notes.append(
            "There are too few regions or voxels to show whether regressors were removed before the run came, and "
            "nothing says so. If they were, SEs and p values are too small. "
            'List their names as "ConfoundRegressors" in the run\'s sidecar, or [] if there were none.'
        )
    return tuple(notes)
