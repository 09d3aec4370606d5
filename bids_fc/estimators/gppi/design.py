"""What ``gppi`` needs to know of a task."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, sparse

from bids_fc.core.arrays import Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Interactions:
    """A task on a grid of steps that are finer than the volumes, and the effect in it that is wanted.

    Attributes
    ----------
    convolution : sparse array of shape (samples, steps)
        It turns neural activity into the signal at the kept volumes.
    boxcars : array of shape (conditions, steps)
        The share of each step that a condition fills, less its mean over the run.
    weights : array of shape (conditions,)
        Each condition's part in the effect, such as 1 and −1 for a difference.
    evoked : array of shape (samples, regressors)
        The model of the evoked responses.
    trials : array of shape (samples, trials)
        The canonical response to each single trial or block.
    """

    convolution: sparse.csr_array
    boxcars: Array
    weights: Array
    evoked: Array
    trials: Array

    def part(self, samples: slice) -> "Interactions":
        rows = {name: getattr(self, name)[samples] for name in ("convolution", "evoked", "trials")}
        return replace(self, **rows)


def join_interactions(runs: Sequence[Interactions]) -> Interactions:
    """Runs with the same conditions, laid end to end. Each keeps evoked responses of its own."""
    return Interactions(
        convolution=sparse.csr_array(sparse.block_diag([run.convolution for run in runs])),
        boxcars=np.hstack([run.boxcars for run in runs]),
        weights=runs[0].weights,
        evoked=linalg.block_diag(*(run.evoked for run in runs)),
        trials=linalg.block_diag(*(run.trials for run in runs)),
    )
