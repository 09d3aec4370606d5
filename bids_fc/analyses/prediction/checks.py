"""From the columns that the user wants predicted to observations, folds and what is adjusted for."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from bids_fc.analyses.entry import Header
from bids_fc.analyses.model.options import ModelOptions
from bids_fc.analyses.prediction.options import PredictionOptions
from bids_fc.cohorts.caveats import Confounding, Tested, check_confounding, observed_motion
from bids_fc.cohorts.covariates import (
    Rows,
    Runs,
    check_nested,
    observation_name,
    observation_rows,
    observed,
    run_values,
    subjects_in,
)
from bids_fc.cohorts.motion import motion_column_of
from bids_fc.cohorts.options import GroupOptions
from bids_fc.cohorts.plan import CohortPlan, Needs, Question
from bids_fc.core.arrays import Array
from bids_fc.errors import DataError, UsageError
from bids_fc.group.association import Regressors
from bids_fc.group.design import SUBJECT_COLUMN, code_warnings, missing_code_warnings
from bids_fc.group.effects import Effect
from bids_fc.group.prediction import CrossValidation, Target, draw_folds, residualized
from bids_fc.inputs.bids.names import unique_labels
from bids_fc.inputs.bids.participants import Participants
from bids_fc.limits import MAX_HELD_OUT_LEVELS, MAX_MODEL_COLUMNS
from bids_fc.words import counted, first_few, listed

# The fewest that give five folds: with four subjects in each, and with one cluster or member of a class for each.
MIN_SUBJECTS_TO_PREDICT = 20
MIN_IN_CLASS = 5
MIN_CLUSTERS = 5
# What a training fold must have beyond the columns that are adjusted for.
MIN_TRAINING_DOF = 8
# Shares of a target's variance, past which a finding gets a caveat.
MAX_SHARE_OF_ONE = 0.25
MAX_EXPLAINED = 0.5
# In a small study one subject holds a large share anyway, so they must also lie this far out.
OUTLYING_SDS = 3.5
# Sensitivity is that of the other class, wherever these come in the alphabet.
CONTROLS = re.compile(r"(healthy.?)?controls?|healthy|hc|td|tdc|nc|cn|ctrl|con|typical|normal", re.IGNORECASE)


@dataclass(frozen=True)
class Request(PredictionOptions):
    """The options, with the columns that mark related subjects and the sites that are harmonised."""

    cluster: str | None = None
    harmonize: str | None = None

    @property
    def adjusted_columns(self) -> dict[str, bool]:
        """The site is among them, because ComBat leaves traces of it that a ridge would find."""
        return super().adjusted_columns | ({self.harmonize: True} if self.harmonize else {})


def request_of(options: GroupOptions) -> Request:
    asked, cohort = options.of(PredictionOptions), options.cohort
    return Request(**asdict(asked), cluster=cohort.cluster, harmonize=cohort.harmonize)


@dataclass(frozen=True, eq=False, kw_only=True)
class PredictionPlan:
    """The targets that the same observations have.

    Attributes
    ----------
    observations : tuple of tuples of int
        For each row of the ``validation``, the runs that are averaged.
    by_session : bool
        Whether a subject's sessions are observations of their own, since the targets differ between them.
    fold_names : tuple of str
        The levels that are held out, or none for random folds.
    motion_column : str
        Where the baseline's head motion comes from, if it is known.
    confounding : dict
        For each target, what else its prediction may stem from.
    units : dict
        Each target's unit, or nothing where no sidecar of its table states one.
    """

    validation: CrossValidation
    observations: tuple[tuple[int, ...], ...]
    by_session: bool
    fold_names: tuple[str, ...]
    motion_column: str
    confounding: dict[str, Confounding]
    units: dict[str, str]


@dataclass(frozen=True, eq=False, kw_only=True)
class Predictions(Question):
    """There is a plan for each set of observations that some targets share."""

    plans: tuple[PredictionPlan, ...]


def prediction_needs(options: GroupOptions, header: Header) -> Needs:
    asked = options.of(PredictionOptions)
    if not asked.predict:
        return Needs()
    columns = filter(None, [*asked.predict, *asked.adjusted_columns, asked.hold_out, options.cohort.cluster])
    return Needs(columns=tuple(columns), compares=(asked.hold_out,) if asked.hold_out else ())


def _is_known(values: Array) -> Array:
    return np.isfinite(values) if values.dtype.kind == "f" else np.asarray(values != "")


def _needs_sessions_apart(target: str, request: Request, runs: Runs, table: Participants) -> bool:
    """A subject's sessions are averaged, unless they differ in the target or in a factor."""
    sessions = observation_rows((), runs, by_session=True)
    described = _described(request, runs, sessions, table)
    deciding = described.select_dtypes(exclude="number").assign(
        **{target: observed(target, runs, sessions, table, False)}
    )
    return bool((deciding.mask(deciding == "").groupby(described[SUBJECT_COLUMN]).nunique() > 1).any(axis=None))


def _described(request: Request, runs: Runs, rows: Rows, table: Participants) -> pd.DataFrame:
    """For each observation, the columns that decide its fold and those that are adjusted for."""
    is_text = request.adjusted_columns | dict.fromkeys(
        filter(None, [SUBJECT_COLUMN, request.cluster, request.hold_out]), True
    )
    frame = pd.DataFrame({name: observed(name, runs, rows, table, as_text) for name, as_text in is_text.items()})
    frame[SUBJECT_COLUMN] = "sub-" + frame[SUBJECT_COLUMN]
    return frame


def _target(name: str, values: Array, subjects: Array) -> Target:
    levels = sorted(set(values.tolist()), key=lambda level: level.casefold() if isinstance(level, str) else level)
    names = [level if isinstance(level, str) else f"{level:g}" for level in levels]
    if (count := len(set(subjects))) < MIN_SUBJECTS_TO_PREDICT:
        raise DataError(
            f"--predict {name} needs {MIN_SUBJECTS_TO_PREDICT} subjects or more, and {count} have outputs and all "
            "values. With so few, test the column with --model."
        )
    if len(levels) == 1:
        raise DataError(f"--predict {name}: everyone has the value {names[0]}, so there is nothing to predict.")
    if len(levels) > 2 and values.dtype.kind == "f":
        return Target(values)
    if len(levels) > 2:
        raise DataError(
            f"--predict {name} takes numbers or two classes, and this has {len(levels)}: {first_few(names)}. Correct "
            f"any that is misspelt, or keep two, as with --where '{name} != {names[-1]}'."
        )
    for level, written in zip(levels, names):
        if (members := len(set(subjects[values == level]))) < MIN_IN_CLASS:
            raise DataError(
                f"--predict {name}: the class {written} has {counted(members, 'subject')}, and each needs "
                f"{MIN_IN_CLASS} or more. With so few, test the column with --model."
            )
    return Target((values == levels[1]) * 1.0, classes=tuple(names), positive=0 if CONTROLS.fullmatch(names[1]) else 1)


def _held_out_folds(column: str, frame: pd.DataFrame, clusters: Array) -> tuple[Array, tuple[str, ...]]:
    folds, levels = pd.factorize(frame[column], sort=True)
    if len(levels) < 2:
        raise DataError(f"--hold-out {column}: everyone has the value {levels[0]}, so nobody is left to learn from.")
    if len(levels) > MAX_HELD_OUT_LEVELS:
        raise DataError(
            f"--hold-out {column}: it has {len(levels):,} levels, and {MAX_HELD_OUT_LEVELS} are allowed. To keep "
            f"related subjects in one fold, use --cluster {column}."
        )
    if (is_split := pd.Series(folds).groupby(clusters).transform("nunique") > 1).any():
        raise DataError(
            f"--hold-out {column}: {frame[SUBJECT_COLUMN].iloc[is_split.idxmax()]}, or their cluster, has several "
            "values of it, and would be learnt from and predicted at once. Keep one of them with --where."
        )
    if np.bincount(folds).max() < 2:
        raise DataError(f"--hold-out {column}: no two subjects share a value. Name a column such as the site.")
    return folds[None], tuple(levels)


def _nuisance(request: Request, frame: pd.DataFrame) -> Array:
    adjusted = frame[list(request.adjusted_columns)]
    width = sum(1 if column.dtype.kind == "f" else column.nunique() for _, column in adjusted.items())
    if width > MAX_MODEL_COLUMNS:
        raise DataError(
            f"--adjust: its numbers and levels take {width:,} columns, and {MAX_MODEL_COLUMNS:,} are allowed. Drop a "
            "column or merge levels. Families belong in --cluster."
        )
    return pd.get_dummies(adjusted).to_numpy(dtype=float) if request.adjusted_columns else np.empty((len(frame), 0))


def _strata(request: Request, frame: pd.DataFrame) -> Array:
    named = dict.fromkeys(filter(None, [*request.adjusted_columns, request.hold_out]))
    factors = [name for name in named if frame[name].dtype.kind != "f"]
    return frame.groupby(factors).ngroup().to_numpy() if factors else np.zeros(len(frame), dtype=int)


def _check_folds(validation: CrossValidation, request: Request) -> None:
    fewest = min(len(set(validation.clusters[train])) for _, train in validation.splits())
    needed = MIN_CLUSTERS if request.cluster else MIN_TRAINING_DOF
    needed += np.linalg.matrix_rank(validation.nuisance) if validation.nuisance.size else 0
    if fewest < needed:
        raise DataError(
            f"--predict: one fold would be learnt from {fewest} subjects or clusters, and it takes {needed}. Adjust "
            "for fewer columns or levels, or drop --hold-out or --cluster if their groups are few."
        )
    for name, target in validation.targets.items():
        if pd.Series(target.values).groupby(validation.folds[0]).nunique().max() < 2:
            raise DataError(
                f"--predict {name}: it does not vary within any fold, so it cannot be told from "
                f"{request.hold_out or request.cluster}, and no prediction of it can be scored."
            )


def _validation(
    request: Request, targets: dict[str, Target], frame: pd.DataFrame, motion: Array, seed: int
) -> tuple[CrossValidation, tuple[str, ...]]:
    """With the names of the folds, if they have any."""
    cluster = request.cluster or SUBJECT_COLUMN
    check_nested(frame, cluster)
    clusters = pd.factorize(frame[cluster])[0]
    if clusters.max() + 1 < MIN_CLUSTERS:
        raise DataError(
            f"--predict needs {MIN_CLUSTERS} clusters or more, and {cluster} has {clusters.max() + 1}. If these are "
            f"sites, use --hold-out {cluster} in place of --cluster."
        )
    if request.hold_out:
        folds, fold_names = _held_out_folds(request.hold_out, frame, clusters)
    else:
        folds, fold_names = draw_folds(clusters, frame[SUBJECT_COLUMN].nunique(), seed), ()
    validation = CrossValidation(
        targets=targets,
        nuisance=_nuisance(request, frame),
        motion=motion,
        clusters=clusters,
        strata=_strata(request, frame),
        folds=folds,
    )
    _check_folds(validation, request)
    return validation, fold_names


def _doubts(name: str, validation: CrossValidation, subjects: Array) -> Iterator[str]:
    """Clauses about a target that one subject or the adjusted columns dominate."""
    target = validation.targets[name]
    squares = (target.values - target.values.mean()) ** 2
    if not target.classes and (share := squares.max() / squares.sum()) > max(
        MAX_SHARE_OF_ONE, OUTLYING_SDS**2 / len(squares)
    ):
        yield f"{subjects[squares.argmax()]} alone holds {share:.0%} of the variance of {name}"
    explained = 1 - np.sum(residualized(validation.nuisance, target.values) ** 2) / squares.sum()
    if explained > 1 - 1e-9:
        yield f"the adjusted columns leave nothing of {name} to predict"
    elif explained > MAX_EXPLAINED and not np.isin(validation.nuisance, (0, 1)).all():
        yield f"the adjusted columns explain {explained:.0%} of {name}, so a curve in their effect could pass for it"


def _unscored(name: str, validation: CrossValidation, request: Request, fold_names: Sequence[str]) -> Iterator[str]:
    """A clause about the held-out levels in which the target does not vary."""
    target = validation.targets[name]
    is_scored = validation.scored(target)
    if fold_names and not is_scored.all():
        levels = first_few([fold_names[fold] for fold in np.unique(validation.folds[0][~is_scored])])
        lack = "one class" if target.classes else "one value"
        yield (
            f"the score leaves out the {counted(int(np.sum(~is_scored)), 'observation')} with {request.hold_out} "
            f"{levels}, where {name} has only {lack}"
        )


def _tested(name: str, target: Target, request: Request, frame: pd.DataFrame) -> Tested:
    """The target beside what is adjusted for. Scores compare subjects within a held-out level, so that is too."""
    columns = dict.fromkeys(filter(None, [*request.adjusted_columns, request.hold_out]))
    parts = [pd.get_dummies(frame[[column]]).to_numpy(dtype=float) for column in columns]
    owners = np.repeat(list(columns), [part.shape[1] for part in parts]) if parts else np.empty(0)
    others = np.hstack([np.empty((len(frame), 0)), *parts])
    regressors = Regressors(target.values[:, None], others, pd.factorize(frame[SUBJECT_COLUMN])[0])
    return Tested(
        effect=Effect(name, column=name, levels=target.classes[::-1]),
        columns=(name,),
        regressors=regressors,
        adjusted={column: np.flatnonzero(owners == column) for column in columns},
    )


def _plan(
    request: Request, names: Sequence[str], runs: Runs, rows: Rows, by_session: bool, table: Participants, seed: int
) -> PredictionPlan:
    frame = _described(request, runs, rows, table)
    subjects = frame[SUBJECT_COLUMN].to_numpy()
    targets = {name: _target(name, observed(name, runs, rows, table, categorical=False), subjects) for name in names}
    motion = observed_motion(runs, rows)
    motion_column = "mean_fd" if "mean_fd" in request.adjusted_columns else motion_column_of(runs) or "mean_fd"
    validation, fold_names = _validation(request, targets, frame, motion, seed)
    confounding = {}
    for name, target in targets.items():
        found = check_confounding(_tested(name, target, request, frame), runs, rows, table)
        doubts = [*_doubts(name, validation, subjects), *_unscored(name, validation, request, fold_names)]
        said = tuple(f"In predicting {name}, {doubt}." for doubt in doubts)
        confounding[name] = Confounding(sentences=(*said, *found.sentences), warnings=(*said, *found.warnings))
    return PredictionPlan(
        validation=validation,
        observations=tuple(map(tuple, rows)),
        by_session=by_session,
        fold_names=fold_names,
        motion_column=motion_column if np.isfinite(motion).any() else "",
        confounding=confounding,
        units={name: table.unit_of(name) for name in targets},
    )


def _code_warnings(request: Request, runs: Runs, table: Participants) -> Iterator[str]:
    subjects = pd.Series([f"sub-{run.outputs.subject}" for run in runs])
    for name, is_factor in (dict.fromkeys(request.predict, False) | request.adjusted_columns).items():
        values = run_values(name, runs, table, is_factor)
        known = _is_known(values)
        column = pd.Series(values, dtype=float if values.dtype.kind == "f" else "category")[known]
        yield from missing_code_warnings(name, column, subjects[known])
        if values.dtype.kind == "f" and any(code_warnings(name, column, subjects.nunique(), in_interaction=False)):
            remedy = "keep two of them with --where" if name in request.predict else f"write --adjust 'C({name})'"
            yield f"'{name}' holds a few whole numbers, and was taken as an amount. If these are codes, {remedy}."


def _summary(plan: PredictionPlan) -> Iterator[str]:
    folds = plan.validation.folds
    split = f"{counted(int(folds.max()) + 1, 'fold')} and {counted(len(folds), 'repeat')}"
    for name, target in plan.validation.targets.items():
        kind = f"the classes {listed(target.classes)}" if target.classes else "a number"
        yield f"Predict: {name}, as {kind}, in {len(plan.observations)} observations, with {split}"


def check_predictions(cohort: CohortPlan, table: Participants) -> Predictions | None:
    request = request_of(cohort.options)
    if not request.predict:
        return None
    cohort.outputs.adding(target=max(unique_labels(request.predict), key=len)).check_names()
    runs, seed = cohort.runs, cohort.inference.seed
    together: dict[tuple[bool, tuple[tuple[int, ...], ...]], list[str]] = {}
    warnings = []
    for name in request.predict:
        adjusted = cohort.options.of(PredictionOptions).adjusted_columns
        if name.casefold() in map(str.casefold, [*adjusted, request.hold_out or ""]):
            raise UsageError(f"--predict {name}: a column cannot be predicted and also adjusted for or held out.")
        by_session = _needs_sessions_apart(name, request, runs, table)
        rows = observation_rows((), runs, by_session)
        needed = _described(request, runs, rows, table).assign(**{name: observed(name, runs, rows, table, False)})
        known = {column: _is_known(np.array(cells.tolist())) for column, cells in needed.items()}
        is_complete = np.all(list(known.values()), axis=0)
        kept = tuple(tuple(observation) for observation, complete in zip(rows, is_complete) if complete)
        if not kept:
            raise DataError(f"--predict {name}: nobody has all of {', '.join(list(map(str, known))[1:])}. Drop one.")
        together.setdefault((by_session, kept), []).append(name)
        if left_out := [
            observation_name(runs[observation[0]], by_session) for observation, ok in zip(rows, is_complete) if not ok
        ]:
            lacking = " or ".join(str(column) for column, present in known.items() if not present.all())
            warnings.append(
                f"Left out of predicting {name}, because they have no value of {lacking}: {first_few(left_out, 8)}."
            )
    plans = [
        _plan(request, names, runs, rows, by_session, table, seed) for (by_session, rows), names in together.items()
    ]
    warnings += [warning for plan in plans for found in plan.confounding.values() for warning in found.warnings]
    if cohort.options.of(ModelOptions).edges_of:
        warnings.append("--edges-of chooses the model's edges. Prediction used all of them.")
    return Predictions(
        title=f"the prediction of {listed(request.predict)}",
        analysed=subjects_in(runs, [rows for plan in plans for rows in plan.observations]),
        summary=tuple(line for plan in plans for line in _summary(plan)),
        warnings=(*warnings, *_code_warnings(request, runs, table)),
        to_keep_both="To keep all, name them in one --predict.",
        plans=tuple(plans),
    )
