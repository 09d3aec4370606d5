"""What users are told of the cleaning that a run had before it reached us."""

from bids_fc.signals.sampling import Sampling


def span_warnings(sampling: Sampling, came_denoised: bool = False, has_confounds: bool = False) -> tuple[str, ...]:
    """``came_denoised`` says that a regression is to be expected, and ``has_confounds`` that we ran one ourselves."""
    span = sampling.span
    if span is None:
        return ()
    notes = []
    if sampling.informative_dof < sampling.dimensions:
        regressed = span.regressed is not None or span.free_share < 1
        steps = " and ".join(["filtered"] * span.filtered + ["regressed"] * regressed)
        notes.append(
            f"The run was {steps} before it came. Its SEs and tests count only the {sampling.informative_dof} degrees "
            f"of freedom that are left, of {sampling.dimensions}."
        )
    if span.refilled:
        notes.append(
            "The run was regressed after its filter, which put the regressors back into the stop band and can inflate "
            "every edge. Clean it again, with filtered regressors or in one step, or give it to bids_fc uncleaned."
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
