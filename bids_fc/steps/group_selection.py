"""Sorting participant outputs into the cohorts that a command analyses."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bids_fc.analyses.registry import ANALYSES
from bids_fc.cohorts.covariates import Runs, run_values, spelling_warnings, table_columns
from bids_fc.cohorts.maps import check_comparable, why_unusable
from bids_fc.cohorts.motion import motion_column_of, rival_motion_notes, unusable_motion_notes, with_stated_motion
from bids_fc.cohorts.plan import CohortPlan, Needs
from bids_fc.cohorts.sites import sites_of
from bids_fc.errors import BidsFcError, DataError, MissingInput, SelectionError, UsageError
from bids_fc.group.design import missing_code_warnings
from bids_fc.group.filters import parse_filter
from bids_fc.inputs.atlases.network_tables import labels_of, network_members, read_network_table
from bids_fc.inputs.bids.filters import LONG_NAMES, Query, entity_key, matches, selection_queries
from bids_fc.inputs.bids.names import entities_of, join_entities, natural_order, without
from bids_fc.inputs.bids.participants import (
    Participants,
    phenotype_columns,
    read_participants,
    with_phenotypes,
)
from bids_fc.outputs.covariates import copies_among, find_tables
from bids_fc.outputs.digests import estimate_digest
from bids_fc.outputs.group_tables import RunEntry
from bids_fc.outputs.logs import logged_subjects, read_log
from bids_fc.outputs.migrations import RENAMING_NOTE
from bids_fc.outputs.records import EstimateRecord, differences, has_run, nodes_of, quality_of, read_estimate, read_run
from bids_fc.outputs.sets import OutputSet, find_results_and_maps
from bids_fc.outputs.writing import check_output_folder
from bids_fc.quality.bands import Band, unlike_bands
from bids_fc.quality.measures import Quality, exclusion_reason
from bids_fc.quality.settings import Limits
from bids_fc.settings import Settings
from bids_fc.steps.listed_outputs import listed_outputs
from bids_fc.steps.map_selection import lacking_map_warnings, unheeded_warnings, with_chosen_maps
from bids_fc.words import agreeing, first_few

Read = TypeVar("Read")
ALWAYS_POOLED = ("sub", "ses", "run", "dir")
# Results that differ in these answer different questions, so their being apart needs no warning.
APART_BY_DESIGN = ("task", "atlas", "seg", "scale", "feature", "series", "cond", "diff")


def run_entry(outputs: OutputSet) -> RunEntry:
    """A run's entry, before any limit or filter has excluded it. The ``outputs`` may be an estimate's."""
    observation = outputs.of_observation()
    if not has_run(outputs):
        return RunEntry(observation, Quality(), volumes=np.nan, excluded="")
    run = read_run(outputs)
    volumes = run.volumes - len(run.censored_volumes)
    return RunEntry(
        observation, quality_of(run, nodes_of(run)), volumes, excluded="", band=run.band, condition=run.condition
    )


class SavedOutputs:
    """The participant outputs of one folder. Each is read once, however many commands' cohorts are selected."""

    def __init__(self, output: Path) -> None:
        self._results = cache(lambda: find_results_and_maps(output))
        self._read: dict[tuple[object, str], Any] = {}

    def _once(self, read: Callable[[OutputSet], Read], outputs: OutputSet) -> Read:
        if (read, outputs.name) not in self._read:
            self._read[read, outputs.name] = read(outputs)
        found: Read = self._read[read, outputs.name]
        return found

    def _digest(self, outputs: OutputSet) -> str:
        return estimate_digest(self.estimate(outputs))

    def results(self) -> list[OutputSet]:
        return self._results()

    def run(self, outputs: OutputSet) -> RunEntry:
        return replace(self._once(run_entry, outputs.of_run()), outputs=outputs.of_observation())

    def estimate(self, outputs: OutputSet) -> EstimateRecord:
        return self._once(read_estimate, outputs)

    def digest(self, outputs: OutputSet) -> str:
        return self._once(self._digest, outputs)


@dataclass(frozen=True)
class Selected:
    """The cohorts of one command.

    Attributes
    ----------
    problems : dict
        An error for the name of each cohort that cannot be analysed.
    table : Participants
        The user's tables. A fault in them counts only if the command needs one of their columns.
    needs : mapping
        What each analysis takes from them, by its name.
    """

    cohorts: tuple[CohortPlan, ...]
    problems: dict[str, BidsFcError]
    table: Participants
    needs: Mapping[str, Needs]
    warnings: tuple[str, ...]


def _matching(settings: Settings, results: list[OutputSet]) -> list[OutputSet]:
    output, desc, selection = settings.destination.output, settings.destination.desc, settings.selection
    if not results:
        raise MissingInput(f"{output}: there are no participant outputs here. Run the participant level first.")
    check_output_folder(output)
    of_inputs = ("desc", "suffix", "datatype", "extension")
    queries: list[Query] = [
        {key: values for key, values in query.items() if key not in of_inputs} for query in selection_queries(selection)
    ]
    wanted = {"sub": selection.participant_label, "desc": (desc,) if desc else ()}
    queries.append({key: labels for key, labels in wanted.items() if labels})
    chosen = [result for result in results if all(matches(entities_of(result.path("")), query) for query in queries)]
    if (estimators := settings.methods.estimators) and any(result.measure for result in chosen):
        of_estimators = [result for result in chosen if result.measure in estimators]
        chosen = of_estimators and of_estimators + [result for result in chosen if result.seed]
    absent = sorted(set(wanted["sub"]) - {result.subject for result in chosen})
    if absent or not chosen:
        whose = f" for sub-{', sub-'.join(absent)}" if absent else ""
        of_desc = " --desc selects participant outputs; to label a model, use --model-label." if desc else ""
        raise SelectionError(
            f"{output}: no participant output matches the filters{whose}. Run that level, or relax them.{of_desc}"
        )
    return chosen


def _pooled_entities(pool_over: Sequence[str], needs: Mapping[str, Needs]) -> set[str]:
    """The entities that the user pools over, and those that an analysis compares runs by."""
    asked = [entity_key(name.lower()) for name in pool_over]
    if unknown := [name for name, key in zip(pool_over, asked) if key is None]:
        raise UsageError(f"--pool-over {min(unknown)}: this is not an entity of a run, such as acq, rec or task.")
    compared = [LONG_NAMES.get(name, name) for need in needs.values() for name in need.compares]
    return {*ALWAYS_POOLED, *filter(None, asked), *compared}


def _sort_into_cohorts(
    results: list[OutputSet], pooled: set[str], folder: Path
) -> list[tuple[OutputSet, list[OutputSet]]]:
    """Each cohort is named by the entities that all its runs share."""
    together: dict[tuple[str | None, ...], list[OutputSet]] = {}
    for result in results:
        key = join_entities(without(result.entities, *pooled)), result.desc, result.measure, result.seed
        together.setdefault(key, []).append(result)
    cohorts = []
    for runs in together.values():
        first = runs[0]
        shared = {k: v for k, v in without(first.entities, "sub").items() if all(r.entities.get(k) == v for r in runs)}
        cohorts.append((OutputSet(folder, shared, first.desc, first.measure), runs))
    return cohorts


def _split_warnings(results: list[OutputSet], pooled: set[str]) -> Iterator[str]:
    """Warnings where labels that differ between subjects have split what may be one study."""
    variants: dict[tuple[str, str | None], dict[tuple[tuple[str, str], ...], set[str]]] = {}
    for result in results:
        analysis = join_entities({k: v for k, v in result.entities.items() if k in APART_BY_DESIGN})
        variant = tuple(without(result.entities, *pooled, *APART_BY_DESIGN).items())
        variants.setdefault((analysis, result.desc), {}).setdefault(variant, set()).add(result.subject)
    for (analysis, _), subjects in variants.items():
        if len(set(map(frozenset, subjects.values()))) > 1:
            labels = [dict(variant) for variant in subjects]
            keys = sorted(key for key in set().union(*labels) if len({variant.get(key) for variant in labels}) > 1)
            sizes = ", ".join(str(len(members)) for members in subjects.values())
            yield (
                f"The subjects of {analysis} differ in {' and '.join(keys)}, so they fall into separate analyses of "
                f"{sizes} subjects. To join them, add --pool-over {' '.join(keys)}."
            )


def _require_same_columns(first: EstimateRecord, other: EstimateRecord) -> None:
    """Name the regions in which two runs' series differ, since no setting can mend that."""
    if not all(has_run(one.outputs) and read_run(one.outputs).input_type == "timeseries" for one in (first, other)):
        return
    ours, theirs = nodes_of(first).names, nodes_of(other).names
    if unshared := [name for name in (*ours, *theirs) if name not in ours or name not in theirs]:
        raise DataError(
            f"The series of {first.outputs.of_run().name} and of {other.outputs.of_run().name} have {len(ours)} and "
            f"{len(theirs)} regions, and only one of them has {first_few(unshared)}. Give all series the same "
            "columns, with zeros for a region that a run lacks. Then run the participant level with --overwrite."
        )


def varying_fields(records: Sequence[EstimateRecord]) -> frozenset[str]:
    """The fields in which the sidecars differ. Different settings are refused."""
    first, *others = records
    first_sidecar = first.sidecar
    varying: set[str] = set()
    for record in others:
        if change := differences(first.settings, record.settings):
            _require_same_columns(first, record)
            raise DataError(
                f"{first.path_of('estimate')} and {record.outputs.name} "
                f"were made with different atlases or settings ({change}). "
                "Run the participant level again with one set and --overwrite, or take one --desc at a time."
            )
        sidecar = record.sidecar
        varying |= {key for key in first_sidecar | sidecar if sidecar.get(key) != first_sidecar.get(key)}
    return frozenset(varying)


def _require_one_condition_for_each_label(runs: Runs) -> None:
    """Labels keep only letters and digits, so commands that never met can have given two trial types the same."""
    first_with: dict[str | None, RunEntry] = {}
    for run in runs:
        first = first_with.setdefault(run.outputs.entities.get("cond"), run)
        if first.condition and run.condition and first.condition != run.condition:
            raise DataError(
                f"{first.outputs.name} is of the condition '{first.condition}', and {run.outputs.name} of "
                f"'{run.condition}'. If they are one, spell them alike in the events. Then remove those outputs, and "
                "run the participant level again."
            )


def _release_warnings(records: Sequence[EstimateRecord]) -> Iterator[str]:
    """A warning if estimates that overlook other tools' regressions are mixed with corrected ones."""
    older = [record.outputs.name for record in records if record.predates_span]
    if older and any(record.is_corrected for record in records):
        yield (
            f"{len(older)} of {len(records)} estimates come from an earlier release, whose SEs were too small "
            f"on runs like these: {first_few(older, 2)}. Run the participant level again for those subjects."
        )


def _band_warnings(runs: Runs, records: Sequence[EstimateRecord]) -> Iterator[str]:
    """A warning if earlier filters have left the runs unlike degrees of freedom."""
    # A wavelet level is a band of its own.
    bands = {
        run.outputs.name: run.band if record.lost_directions else Band(own=run.band.own)
        for run, record in zip(runs, records)
        if run.band and "WaveletBand" not in record.details
    }
    unlike = unlike_bands(bands, max_frequency=records[0].options.get("max_frequency") or np.inf)
    if unlike is None:
        return
    low_pass = "" if unlike.low_pass is None else f" --low-pass {unlike.low_pass:g}"
    options = f"--high-pass {unlike.high_pass:g}{low_pass} --overwrite"
    remedy = f"To make them alike, run the participant level with {options}."
    if unlike.low_pass is not None and unlike.low_pass <= unlike.high_pass:
        remedy = "No frequency is common to all, so analyse them apart."
    yield (
        "The runs' degrees of freedom differ by more than their length, censoring and confounds explain, because "
        f"they hold data at different frequencies. The band of {unlike.widest} is {unlike.ratio:.1f} "
        f"times as wide as that of {unlike.narrowest}. {remedy}"
    )


def _quality_warnings(runs: Runs, limits: Limits, table: Participants) -> Iterator[str]:
    faults = list(unusable_motion_notes(runs, table))
    unknown = [run.outputs.name for run in runs if np.isnan(run.quality.mean_fd)]
    if limits.max_mean_fd is not None and 0 < len(unknown) == len(runs):
        remedy = " ".join(faults) or "If you know each subject's mean, add it to participants.tsv as a column mean_fd."
        raise DataError(f"--max-mean-fd cannot be applied, because no run has a framewise displacement. {remedy}")
    yield from faults
    yield from rival_motion_notes(runs, table)
    if column := motion_column_of(runs):
        whose = agreeing(sum(bool(run.motion_column) for run in runs), "run[s] that [has|have] none of [its|their] own")
        yield f"The column {column} was taken as the mean framewise displacement in mm, for {whose}."
    if limits.max_mean_fd is not None and unknown:
        kept = agreeing(len(unknown), "run[s] [has|have] no framewise displacement, and [was|were] kept")
        yield f"{kept} despite --max-mean-fd: {first_few(unknown)}."


def _own_networks(record: EstimateRecord, path: Path | None) -> dict[str, tuple[str, ...]]:
    if path is None:
        return {}
    labels = labels_of(nodes_of(record))
    return network_members(labels, path) if any(row.network for row in read_network_table(path, labels)) else {}


def _network_warnings(record: EstimateRecord, networks: dict[str, tuple[str, ...]]) -> Iterator[str]:
    members = {name for names in networks.values() for name in names}
    if networks and (outside := [name for name in nodes_of(record).names if name not in members]):
        who = agreeing(len(outside), "region[s] [is|are] in no network of --network-table")
        yield f"{who}, and so in no mean or test of networks: {first_few(outside)}."


def filtered_columns(where: Sequence[str]) -> list[str]:
    return [parse_filter(written).column for written in where]


def _in_subgroup(where: Sequence[str], runs: Runs, table: Participants) -> Runs:
    """The runs, with those that do not meet --where marked as outside."""
    reasons = [""] * len(runs)
    for row_filter in map(parse_filter, where):
        # As numbers, the codes 01 and 1 could not be told apart.
        as_text = bool(table.codes_of_one_number(row_filter.column))
        values = run_values(row_filter.column, runs, table, categorical=as_text)
        for row in np.flatnonzero(~row_filter.holds_for(values)):
            is_missing = values[row] == "" or values[row] != values[row]
            cause = "it lacks a value for" if is_missing else "it fails"
            reasons[row] = reasons[row] or f"{cause} --where {row_filter}"
    return tuple(replace(run, excluded=reason, outside=True) if reason else run for run, reason in zip(runs, reasons))


def _filter_warnings(where: Sequence[str], runs: Runs, table: Participants) -> Iterator[str]:
    """What was guessed about the columns that choose the runs."""
    yield from spelling_warnings(filtered_columns(where), table)
    subjects = pd.Series([f"sub-{run.outputs.subject}" for run in runs])
    for name in filtered_columns(where):
        values = pd.Series(run_values(name, runs, table, categorical=False))
        yield from missing_code_warnings(
            name, values if values.dtype.kind == "f" else values.astype("category"), subjects
        )


def _cohort(
    outputs: OutputSet, results: list[OutputSet], table: Participants, settings: Settings, saved: SavedOutputs
) -> CohortPlan:
    limits, where = settings.limits, settings.cohort.where
    with_motion = with_stated_motion(tuple(map(saved.run, results)), table)
    entries = [replace(run, excluded=exclusion_reason(run.quality, limits)) for run in with_motion]
    everyone = _in_subgroup(where, tuple(entries), table)

    def estimate_of(run: RunEntry) -> EstimateRecord:
        return saved.estimate(run.outputs.with_estimator(outputs.measure).adding(seed=outputs.seed))

    everyone = tuple(replace(run, excluded=run.excluded or why_unusable(estimate_of(run))) for run in everyone)
    warnings = list(_quality_warnings(tuple(run for run in everyone if not run.outside), limits, table))
    runs = tuple(run for run in everyone if not run.excluded)
    if not runs:
        raise DataError(f"{outputs.name}: every run is excluded, such as for this: {everyone[0].excluded}. Relax that.")
    _require_one_condition_for_each_label(runs)
    records = tuple(map(estimate_of, runs))
    warnings += check_comparable(records)
    varying = varying_fields(records)
    networks = _own_networks(records[0], settings.regions.network_table)
    if any(record.new_names for record in records):
        warnings.append(RENAMING_NOTE)
    warnings += [*_release_warnings(records), *_band_warnings(runs, records), *_filter_warnings(where, everyone, table)]
    return CohortPlan(
        outputs=outputs,
        records=records,
        runs=runs,
        excluded=tuple(run for run in everyone if run.excluded),
        varying=varying,
        networks=networks,
        options=settings.group,
        sites=sites_of(settings.cohort.harmonize, runs, table) if settings.cohort.harmonize else (),
        warnings=(*warnings, *_network_warnings(records[0], networks)),
    )


def _subjects(labels: Sequence[str]) -> str:
    return first_few([f"sub-{label}" for label in labels], shown=8)


def _absentees(settings: Settings, subjects: list[str], table: Participants) -> Iterator[str]:
    output, chosen = settings.destination.output, settings.selection.participant_label
    logged = [subject for subject in logged_subjects(output) if subject in (chosen or [subject])]
    if troubled := [subject for subject in logged if read_log(output, subject).problems]:
        yield f"Some runs failed or were skipped for {_subjects(troubled)}; see their reports."
    if table.tables and not chosen and (absent := table.without_outputs(subjects)):
        yield f"In {Path(table.title).name} but without outputs: {_subjects(absent)}."


def _listed(settings: Settings, saved: SavedOutputs) -> tuple[list[OutputSet], list[str]]:
    """The outputs that the command is about, and the warnings of a table of runs."""
    results, selection = _matching(settings, saved.results()), settings.selection
    return listed_outputs(selection.derivatives, results, saved.estimate) if selection.is_table else (results, [])


def _if_readable(participants: Callable[[], Participants]) -> tuple[Participants, list[str]]:
    """The tables or else a warning, for a command that names none of their columns. They may still give motion."""
    try:
        return participants(), []
    except BidsFcError as error:
        return Participants(()), [f"The tables about the subjects were not searched for head motion. {error}"]


def select_cohorts(settings: Settings, saved: SavedOutputs) -> Selected:
    """Results that differ only in subject, session, run or phase-encoding direction are analysed together."""
    selection, output = settings.selection, settings.destination.output
    matching, of_listing = _listed(settings, saved)
    results, problems = with_chosen_maps(matching, settings, saved.estimate)
    subjects = sorted({result.subject for result in results}, key=natural_order)
    folders = [folder for folder in (selection.derivatives, output, selection.raw_dataset) if folder]
    tables = find_tables(output, folders, subjects, settings.cohort.participants_file)
    participants = cache(lambda: read_participants(tables))
    header = cache(lambda: [*participants().columns, *phenotype_columns(tables)])
    needs = {analysis.name: analysis.needs(settings.group, header) for analysis in ANALYSES}
    columns = [*filtered_columns(settings.cohort.where), *(name for need in needs.values() for name in need.columns)]
    table, faults = _if_readable(participants)
    if columns:
        table = with_phenotypes(participants(), tables, table_columns(*columns))

    pooled = _pooled_entities(settings.cohort.pool_over, needs)
    if "cond" in pooled:
        # Estimates from whole runs may lie beside those of their conditions.
        results = [result for result in results if "cond" in result.entities] or results
    cohorts = []
    for outputs, members in _sort_into_cohorts(results, pooled, output / "group"):
        try:
            cohorts.append(_cohort(outputs, members, table, settings, saved))
        except BidsFcError as error:
            problems[outputs.name] = error
    runs = list({run.name: run for run in map(OutputSet.of_observation, results)}.values())
    warnings = [
        *faults,
        *_split_warnings(runs, pooled),
        *(note for _, its in _sort_into_cohorts(runs, pooled, output) for note in lacking_map_warnings(results, its)),
        *unheeded_warnings(results, settings),
        *of_listing,
        *_absentees(settings, subjects, table if columns else Participants(())),
    ]
    if columns and (copies := copies_among(output, tables)):
        warnings.append(f"These copies were read, because their originals were not found: {first_few(copies)}.")
    return Selected(tuple(cohorts), problems, table, needs, tuple(warnings))
