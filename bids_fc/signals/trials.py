"""Beta series (Rissman et al. 2004) by least squares separate (Mumford et al. 2012), as one matrix for all voxels."""

from dataclasses import replace

import numpy as np

from bids_fc.core.arrays import Array, normalised
from bids_fc.signals.cleaning import ConditionSamples
from bids_fc.signals.sampling import Sampling, Span

# Of a regressor that cleaning has removed, rounding leaves less than this share.
REMOVED_SHARE = 1e-6
# The correlation of a typical series at a lag of one second. It only orders the directions that tests count.
REFERENCE_AUTOCORRELATION = 0.7


def separate_weights(trials: Array, totals: Array, basis: Array) -> Array:
    """Samples × trials: the weights that give each trial's response, fitted beside the other trials of each type.

    A model with the trial and the rest of its type spans the same as one with the trial and its whole type. So all
    trials share one projection. If cleaning has removed the type's mean response, this gives the departures from it.

    Parameters
    ----------
    trials : array of shape (samples, trials)
        Each trial's regressor. All are of one type.
    totals : array of shape (samples, types)
        The regressor of all trials of each type, with that type first.
    basis : array of shape (samples, directions)
        What cleaning leaves.
    """
    cleaned_trials, cleaned_totals = basis.T @ trials, basis.T @ totals
    is_left = np.linalg.norm(cleaned_totals, axis=0) > REMOVED_SHARE * np.linalg.norm(totals, axis=0)
    cleaned_totals = cleaned_totals * is_left
    to_means = np.linalg.pinv(cleaned_totals, rcond=1e-9)
    means_of_trials = to_means @ cleaned_trials
    residuals = cleaned_trials - cleaned_totals @ means_of_trials
    departures = residuals / np.sum(residuals**2, axis=0)
    return np.asarray(basis @ (to_means[0][:, None] + departures * (1 - means_of_trials[0])))


def trial_samples(run: Sampling, weights: Array) -> ConditionSamples:
    """The trials that these ``weights`` (samples × trials) give, about their mean.

    Neighbouring trials share volumes, so their errors are correlated. The sampling's covariance tells tests so.
    """
    centred = weights - weights.mean(axis=1, keepdims=True)
    _, gains, directions = np.linalg.svd(centred, full_matrices=False)
    covariance = centred.T @ REFERENCE_AUTOCORRELATION ** np.abs(run.times[:, None] - run.times) @ centred
    sampling = Sampling(
        times=np.arange(weights.shape[1]) * run.step,
        basis=directions[gains > 1e-7 * gains[0]].T,
        covariance=covariance / np.mean(np.diag(covariance)),
        span=replace(run.span or Span(), basis=None, regressed=None),
    )
    return ConditionSamples(centred, sampling)


def neighbours_share(operator: Array, own: Array, others: Array) -> float:
    """The share of a beta series' variance that comes from the ``others``, if all responses vary alike.

    The ``operator`` gives the series, and all three are samples × trials.
    """
    of_own, of_others = (np.nansum((normalised(trials.T) @ operator) ** 2) for trials in (own, others))
    return float(of_others / (of_own + of_others))
