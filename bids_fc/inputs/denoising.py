"""What the tool that denoised a run says of its own work."""

from dataclasses import dataclass

from bids_fc.arrays import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Denoising:
    """None stands for what the tool does not say.

    Attributes
    ----------
    kept : boolean array of shape (volumes,)
        False for the volumes that the tool censored.
    design : array of shape (volumes, regressors), or None
        The regressors as they were removed, which is after any filter of theirs.
    regressors : int or None
        How many were removed, without the constant and without cosines or other drifts that only stand for a high-pass.
    dof : int or None
        The degrees of freedom that were left.
    """

    kept: Array
    design: Array | None = None
    regressors: int | None = None
    dof: int | None = None
