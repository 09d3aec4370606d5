"""One condition's trials in a run: each one's regressor, and whether it can be estimated."""

from dataclasses import dataclass

import numpy as np

from bids_fc.core.arrays import Array, normalised
from bids_fc.inputs.timeline.events import Events, canonical_response, distinct_types, modulated_types, single_responses
from bids_fc.signals.hrf import KERNEL_SECONDS

# A trial is spoilt if the kept volumes hold less of its response's energy. At a TR of 2 s, the peak alone holds 40%.
MIN_KEPT_SHARE = 2 / 3
# Responses to brief events correlate this much if the events lie about 1.5 s apart.
MAX_RESPONSE_CORRELATION = 0.9


@dataclass(frozen=True, eq=False, kw_only=True)
class Trials:
    """The trials of one condition, in the order of their ``onsets`` (seconds).

    Attributes
    ----------
    responses : array of shape (volumes, trials)
    energies : array of shape (trials,)
        The sum of squares that each response would have in an endless run.
    totals : array of shape (volumes, regressors)
        The response to all trials of each type, this condition's first, and then those to any modulations.
    others : array of shape (volumes, trials of other types)
    """

    onsets: Array
    responses: Array
    energies: Array
    totals: Array
    others: Array

    def unspoilt(self, volumes: Array) -> Array:
        """A mask of the trials whose response mostly lies in the ``volumes`` with these indices."""
        return np.asarray(np.sum(self.responses[volumes] ** 2, axis=0) > MIN_KEPT_SHARE * self.energies)

    @property
    def indistinct(self) -> Array:
        """A mask of the trials whose response is nearly that of another trial, of any type."""
        unit = np.nan_to_num(normalised(np.hstack([self.responses, self.others]).T))
        similarity = unit[: len(self.onsets)] @ unit.T
        np.fill_diagonal(similarity, 0)
        return np.asarray(similarity.max(axis=1) > MAX_RESPONSE_CORRELATION)


def _energies(trials: Array, times: Array) -> Array:
    tr = times[1] - times[0]
    before = np.ceil(max(times[0] - trials[0].min(), 0) / tr)
    after = np.ceil((trials[1].max() + KERNEL_SECONDS) / tr)
    longer_run = times[0] + tr * np.arange(-before, len(times) + after)
    return np.asarray(np.sum(single_responses(trials, longer_run) ** 2, axis=0))


def trials_of(events: Events, condition: str, times: Array) -> Trials:
    """The trials of the ``condition``, at the evenly spaced ``times`` (seconds)."""
    own, *others = distinct_types(events, first=condition).values()
    own = own[:, np.argsort(own[0], kind="stable")]
    totals = [canonical_response(trials, times) for trials in (own, *others, *modulated_types(events))]
    return Trials(
        onsets=own[0],
        responses=single_responses(own, times),
        energies=_energies(own, times),
        totals=np.column_stack(totals),
        others=single_responses(np.hstack([np.empty((3, 0)), *others]), times),
    )
