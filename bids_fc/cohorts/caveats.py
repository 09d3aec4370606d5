"""What a finding may stem from instead: head motion, the site, or the length of the runs."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from bids_fc.cohorts.covariates import Rows, Runs, averaged, observed, run_entity
from bids_fc.cohorts.motion import motion_columns
from bids_fc.core.arrays import Array
from bids_fc.errors import BidsFcError
from bids_fc.group.association import Association, Regressors, associate, associate_levels
from bids_fc.group.effects import Effect, Quantity
from bids_fc.inputs.bids.participants import Participants
from bids_fc.words import p_in_words, sentence

SITE_NAMES = re.compile(r"(?<![a-z])(site|scanner|cent(er|re)|institution|hospital)(id|name)?(?![a-z])", re.IGNORECASE)
MOTION = Quantity("head motion", less="less head motion", more="more head motion")
LENGTHS = {
    "seconds": Quantity("the length of the runs", less="shorter runs", more="longer runs"),
    "dof": Quantity(
        "the number of degrees of freedom in a run",
        less="runs with fewer degrees of freedom",
        more="runs with more degrees of freedom",
    ),
}
RUN_COUNT = Quantity("the number of runs", less="fewer runs", more="more runs")
LENGTH_COLUMNS = ("seconds", "dof", "censored")
LENGTH_REMEDY = (
    "That biases graph measures and mean absolute connectivity, but hardly the correlations themselves. To cut the "
    "runs to one length, give the participant level --max-seconds."
)
# Runs whose lengths differ by less than this factor are equally long for this purpose.
MIN_LENGTH_RATIO = 1.05
# The usual level of a test. It is not corrected, because a false caveat costs less than a missed one.
CAVEAT_LEVEL = 0.05


@dataclass(frozen=True, eq=False)
class Nuisance:
    """``values`` has a number or a text for each observation. Any of the ``columns`` in a model adjusts for it."""

    quantity: Quantity
    columns: tuple[str, ...]
    values: Array
    remedy: str


@dataclass(frozen=True, eq=False, kw_only=True)
class Tested:
    """A term or a target, whose findings may have another cause.

    Attributes
    ----------
    columns : tuple of str
        The table's columns that it is about.
    regressors : Regressors
        With all that the analysis adjusts for as their ``others``.
    adjusted : mapping
        For each of the table's columns among those, the positions of its regressors.
    """

    effect: Effect
    columns: tuple[str, ...]
    regressors: Regressors
    adjusted: Mapping[str, Array]


@dataclass(frozen=True)
class Confounding:
    """The ``sentences`` that follow a finding, the ``warnings`` for the console, and whether length is a worry."""

    sentences: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    varies_with_length: bool = False


def nuisance_columns(table: Participants) -> tuple[str, ...]:
    """The columns that caveats look at, unasked."""
    return ("mean_fd", *motion_columns(table), *filter(SITE_NAMES.search, table.columns))


def observed_motion(runs: Runs, rows: Rows) -> Array:
    return averaged([run.quality.mean_fd for run in runs], rows)


def _levels(name: str, runs: Runs, rows: Rows, table: Participants) -> Array:
    """The column's values, or missing ones if it has a fault, since the user did not ask for it."""
    try:
        return observed(name, runs, rows, table, categorical=True)
    except BidsFcError:
        return np.full(len(rows), "")


def _sites(runs: Runs, rows: Rows, table: Participants) -> Iterator[Nuisance]:
    for name in filter(SITE_NAMES.search, table.columns):
        levels = _levels(name, runs, rows, table)
        yield Nuisance(Quantity(f"the column {name}", "", ""), (name,), levels, f"Adjust for C({name}).")
    if run_entity("acq", runs):
        levels = _levels("acq", runs, rows, table)
        yield Nuisance(Quantity("the acquisition", "", ""), ("acq", "acquisition"), levels, "Adjust for acq.")


def _lengths(runs: Runs, rows: Rows) -> Iterator[Nuisance]:
    for measure, quantity in LENGTHS.items():
        values = averaged([getattr(run.quality, measure) for run in runs], rows)
        if np.fmax.reduce(values) > MIN_LENGTH_RATIO * np.fmin.reduce(values):
            yield Nuisance(quantity, LENGTH_COLUMNS, values, LENGTH_REMEDY)


def _among(nuisance: Nuisance, columns: Iterable[str]) -> list[str]:
    return [name for name in columns if name.casefold() in map(str.casefold, nuisance.columns)]


def _association(nuisance: Nuisance, tested: Tested) -> Association:
    """It is tested given all that the analysis adjusts for, apart from the nuisance itself."""
    itself = [position for name in _among(nuisance, tested.adjusted) for position in tested.adjusted[name]]
    regressors = replace(tested.regressors, others=np.delete(tested.regressors.others, itself, axis=1))
    if _among(nuisance, tested.columns):
        return Association()
    return (associate if nuisance.values.dtype.kind == "f" else associate_levels)(nuisance.values, regressors)


def _stated(nuisance: Nuisance, found: Association, tested: Tested) -> str:
    return f"{tested.effect.clause(nuisance.quantity, found.slope)} ({p_in_words(found.p)})"


def _unadjusted(nuisances: list[Nuisance], tested: Tested) -> Iterator[tuple[str, str]]:
    """A sentence and a remedy for each of the ``nuisances`` that is associated, and that is not adjusted for."""
    for nuisance in nuisances:
        if not _among(nuisance, tested.adjusted) and (found := _association(nuisance, tested)).p < CAVEAT_LEVEL:
            stated = f"{_stated(nuisance, found, tested)}, and the analysis does not adjust for that"
            yield sentence(stated), nuisance.remedy


def _obstacle(motion: Nuisance, tested: Tested) -> str:
    """Why its association has no test."""
    is_known = np.isfinite(motion.values)
    if np.ptp(motion.values[is_known]) == 0:
        return "all of its values are the same"
    subjects = tested.regressors.subjects[is_known]
    if tested.regressors.is_within and len(set(zip(subjects, motion.values[is_known]))) == len(set(subjects)):
        return "it has only one value for each subject"
    return "it is unknown for those who are compared, or follows from the other terms"


def _motion(motion: Nuisance, tested: Tested) -> Confounding:
    unknown = int(np.isnan(motion.values).sum())
    is_adjusted, found = bool(_among(motion, tested.adjusted)), _association(motion, tested)
    if _among(motion, tested.columns):
        return Confounding()
    if unknown == len(motion.values):
        return Confounding(("Head motion is unknown, so it was not checked.",))
    partly = (f"It is unknown for {unknown} of {len(motion.values)} observations.",) if unknown else ()
    if found.p < CAVEAT_LEVEL and not is_adjusted:
        ((stated, remedy),) = _unadjusted([motion], tested)
        return Confounding((stated, *partly), warnings=(f"{stated} {remedy}",))
    if found.p < CAVEAT_LEVEL:
        stated = f"{sentence(_stated(motion, found, tested))} The analysis adjusts for that, but may not remove it all."
        return Confounding((stated, *partly), warnings=(stated,))
    if np.isnan(found.p):
        return Confounding((f"Head motion could not be checked, because {_obstacle(motion, tested)}.", *partly))
    stated = f"Head motion was checked, and shows no association with {tested.effect.name} ({p_in_words(found.p)})."
    return Confounding((stated, *partly))


def check_confounding(tested: Tested, runs: Runs, rows: Rows, table: Participants) -> Confounding:
    """Head motion always gets a sentence, and the others only if they are a worry. ``rows`` are the observations."""
    columns = ("mean_fd", *motion_columns(table))
    motion = _motion(Nuisance(MOTION, columns, observed_motion(runs, rows), "Adjust for mean_fd."), tested)
    lengths = list(_lengths(runs, rows))
    # An observation that averages more runs is less noisy, as a longer run is.
    counts = Nuisance(RUN_COUNT, (), np.array(list(map(len, rows)), dtype=float), "Select the same runs of everyone.")
    # Shorter runs also have fewer degrees of freedom, which is no further worry.
    worries = [
        *_unadjusted(list(_sites(runs, rows, table)), tested),
        *list(_unadjusted(lengths, tested))[:1],
        *_unadjusted([counts], tested),
    ]
    return Confounding(
        sentences=(*motion.sentences, *(stated for stated, _ in worries)),
        warnings=(*motion.warnings, *(f"{stated} {remedy}" for stated, remedy in worries)),
        varies_with_length=any(_association(length, tested).p < CAVEAT_LEVEL for length in lengths),
    )
