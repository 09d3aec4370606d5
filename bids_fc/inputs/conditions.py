"""One condition of a cleaned run: its volumes, or its trials' responses."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from bids_fc.core.arrays import Array, normalised
from bids_fc.core.runtime import Runtime
from bids_fc.errors import TooFewSamples
from bids_fc.inputs.parts import Cleaned, Part, summarised
from bids_fc.inputs.reader import RunFiles
from bids_fc.inputs.run_data import ConditionPart, Source
from bids_fc.inputs.settings import Cleaning
from bids_fc.inputs.timeline.additions import with_condition
from bids_fc.inputs.timeline.timing import Timeline
from bids_fc.inputs.timeline.trials import Trials
from bids_fc.signals.cleaning import ConditionSamples, clean, condition_samples
from bids_fc.signals.emptied import smoothed
from bids_fc.signals.sampling import Sampling
from bids_fc.signals.trials import neighbours_share, separate_weights, trial_samples
from bids_fc.words import agreeing, counted

# A volume of which cleaning leaves less than this share has a spike regressor, and is as good as censored.
MIN_VOLUME_SHARE = 0.01
# Two trials leave one degree of freedom, from which a run cannot be scaled like the others that it is combined with.
MIN_TRIALS_IN_RUN = 3
# In simulations, a coupling in one condition begins to show in another at about this share.
MAX_NEIGHBOURS_SHARE = 0.15
# In single precision, rounding leaves about this share of a voxel that is flat during a condition.
FLAT_SHARE = 1e-6


@dataclass(frozen=True, eq=False)
class Condition:
    """A condition in one run.

    ``weights`` (kept volumes × trials) give the beta series, if there is one, and are NaN for a spoilt trial.
    """

    timeline: Timeline
    samples: ConditionSamples
    weights: Array | None = None
    notes: tuple[str, ...] = ()


def _of_trials(timeline: Timeline, trials: Trials, sampling: Sampling, condition: str) -> Condition:
    kept = np.flatnonzero(timeline.confounds.keep)
    unspoilt = trials.unspoilt(kept[np.sum(sampling.free_basis**2, axis=1) > MIN_VOLUME_SHARE])
    spoilt = int(np.sum(~unspoilt))
    if unspoilt.sum() < MIN_TRIALS_IN_RUN:
        raise TooFewSamples(
            f"the condition '{condition}' has {counted(int(unspoilt.sum()), 'usable trial')} of {len(unspoilt)} in "
            f"this run, and a beta series needs {MIN_TRIALS_IN_RUN} in each, also with --combine-runs. For a few long "
            "blocks, leave out --beta-series, or use --estimators gppi."
        )
    responses = trials.responses[kept]
    weights = np.full(responses.shape, np.nan)
    weights[:, unspoilt] = separate_weights(
        responses[:, unspoilt], trials.totals[kept], sampling.informative.free_basis
    )
    samples = trial_samples(sampling, weights[:, unspoilt])
    notes = []
    if spoilt:
        left_out = agreeing(spoilt, "trial[s] [was|were] left out")
        notes.append(f"{left_out} of {len(unspoilt)}. Much of the response is censored, regressed or outside the run.")
    if (
        share := neighbours_share(samples.operator, responses[:, unspoilt], trials.others[kept])
    ) > MAX_NEIGHBOURS_SHARE:
        notes.append(
            f"The trials lie so close that other trial types give about {share:.0%} of what the beta series measures. "
            "So a coupling in one condition also shows, more weakly, in the others. Rely on their difference."
        )
    return Condition(timeline, samples, weights, tuple(notes))


def condition_of(timeline: Timeline, sampling: Sampling, files: RunFiles, cleaning: Cleaning, name: str) -> Condition:
    """The condition of this ``name``, in a run that was cleaned to this ``sampling``."""
    assert files.task is not None
    timeline = with_condition(timeline, files.task, cleaning, name)
    if timeline.trials:
        return _of_trials(timeline, timeline.trials, sampling, name)
    return Condition(timeline, condition_samples(sampling, timeline.used[timeline.confounds.keep]))


def _of_group(group: Cleaned, operator: Array) -> Cleaned:
    series = group.series @ operator.astype(np.float32)
    varies = np.ptp(series, axis=1) > FLAT_SHARE * np.abs(operator).max() * np.ptp(group.series, axis=1)
    usable = group.usable.copy()
    usable[usable] = varies
    taken = summarised(usable, series[varies], group.baseline[varies])
    # The mean of all voxels is known in double precision.
    return replace(taken, mean=group.mean @ operator if varies.all() else taken.mean, raw_mean=group.raw_mean)


def _loadings(means: Array, operator: Array, sampling: Sampling) -> Array:
    """Those of ``ConditionPart``, from the mean spectrum of the regions' ``means`` in the whole run."""
    power = np.nansum(normalised(fft.dct(means, norm="ortho")) ** 2, axis=0)
    loadings = np.sqrt(smoothed(power))[:, None] * fft.dct(clean(operator.T, sampling), norm="ortho").T
    return np.asarray(loadings / np.sqrt(np.mean(np.sum(loadings**2, axis=0)) or 1))


def part_of_condition(part: Part, files: RunFiles, source: Source, regions: int, runtime: Runtime) -> Part:
    """The ``part`` with only the samples of the source's condition. Its first groups are the ``regions``."""
    condition = condition_of(part.timeline, part.sampling, files, source.cleaning, str(source.condition))
    operator, means = condition.samples.operator, np.array([group.mean for group in part.groups[:regions]])
    return replace(
        part,
        timeline=condition.timeline,
        sampling=condition.samples.sampling,
        groups=runtime.map(lambda group: _of_group(group, operator), part.groups),
        targets=part.targets and replace(part.targets, cleaning=part.targets.cleaning @ operator),
        notes=part.notes + condition.notes,
        condition=ConditionPart(
            run=files.main,
            loadings=_loadings(means, operator, part.sampling),
            responses=None if condition.weights is None else means @ condition.weights,
        ),
    )
