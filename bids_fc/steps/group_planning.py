"""Sorting participant outputs into cohorts, and checking each before anything is computed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bids_fc.errors import BidsFcError, DataError, MissingInput, SelectionError, UsageError
from bids_fc.group.formula import parse_formula, quote_columns
from bids_fc.group.settings import Inference, ModelSpec
from bids_fc.inputs.atlases.network_tables import labels_of, network_members, read_network_table
from bids_fc.inputs.bids.filters import LONG_NAMES, Query, entity_key, matches, selection_queries
from bids_fc.inputs.bids.names import entities_of, join_entities, natural_order, without
from bids_fc.inputs.bids.participants import Participants, find_participants, phenotype_columns, with_phenotypes
from bids_fc.inputs.settings import Selection
from bids_fc.networks.settings import EdgeRule
from bids_fc.outputs.covariates import COVARIATES_FOLDER
from bids_fc.outputs.group_plan import CohortPlan, ModelPlan, RunEntry, rows_by_subject
from bids_fc.outputs.group_records import earlier_model, earlier_subjects, earlier_targets
from bids_fc.outputs.logs import logged_subjects, read_log
from bids_fc.outputs.migrations import RENAMING_NOTE
from bids_fc.outputs.records import EstimateRecord, differences, has_run, nodes_of, quality_of, read_estimate, read_run
from bids_fc.outputs.sets import OutputSet, find_results
from bids_fc.outputs.settings import Destination
from bids_fc.outputs.writing import check_output_folder
from bids_fc.quality.measures import Quality, exclusion_reason
from bids_fc.quality.settings import Limits
from bids_fc.steps.model_planning import (
    columns_needed,
    in_subgroup,
    plan_groups,
    plan_model,
    require_table,
    table_warnings,
)
from bids_fc.steps.prediction_planning import plan_predictions
from bids_fc.words import agreeing, first_few, listed

ALWAYS_POOLED = ("sub", "ses", "run", "dir")
# Results that differ in these answer different questions, so their being apart needs no warning.
APART_BY_DESIGN = ("task", "atlas", "seg", "scale", "feature", "cond")


@dataclass(frozen=True)
class GroupRequest:
    """The settings that the group level needs. ``estimators`` is empty to take all that are found."""

    selection: Selection
    estimators: tuple[str, ...]
    network_table: Path | None
    spec: ModelSpec
    limits: Limits
    inference: Inference
    rule: EdgeRule
    destination: Destination


@dataclass(frozen=True)
class GroupPlan:
    """``problems`` holds an error for the name of each cohort that cannot be analysed."""

    cohorts: tuple[CohortPlan, ...]
    problems: dict[str, BidsFcError]
    warnings: tuple[str, ...]


def _selected(request: GroupRequest) -> list[OutputSet]:
    output, desc = request.destination.output, request.destination.desc
    results = find_results(output)
    if not results:
        raise MissingInput(f"{output}: there are no participant outputs here. Run the participant level first.")
    check_output_folder(output)
    of_inputs = ("desc", "suffix", "datatype", "extension")
    queries: list[Query] = [
        {key: values for key, values in query.items() if key not in of_inputs}
        for query in selection_queries(request.selection)
    ]
    wanted = {"sub": request.selection.participant_label, "meas": request.estimators, "desc": (desc,) if desc else ()}
    queries.append({key: labels for key, labels in wanted.items() if labels})
    chosen = [result for result in results if all(matches(entities_of(result.path("")), query) for query in queries)]
    absent = sorted(set(wanted["sub"]) - {result.subject for result in chosen})
    if absent or not chosen:
        whose = f" for sub-{', sub-'.join(absent)}" if absent else ""
        raise SelectionError(
            f"{output}: no participant output matches the filters{whose}. Run that level, or relax them."
        )
    return chosen


def _pooled_entities(spec: ModelSpec) -> set[str]:
    """Those that the user pools over, and those that the model compares."""
    asked = [entity_key(name.lower()) for name in spec.pool_over]
    if unknown := [name for name, key in zip(spec.pool_over, asked) if key is None]:
        raise UsageError(f"--pool-over {min(unknown)}: this is not an entity of a run, such as acq, rec or task.")
    modelled = [*(parse_formula(spec.model).columns if spec.model else ()), *filter(None, [spec.hold_out])]
    return {*ALWAYS_POOLED, *filter(None, asked), *(LONG_NAMES.get(name, name) for name in modelled)}


def _sort_into_cohorts(
    results: list[OutputSet], pooled: set[str], folder: Path
) -> list[tuple[OutputSet, list[OutputSet]]]:
    """Each cohort is named by the entities that all its runs share."""
    together: dict[tuple[str, str | None, str | None], list[OutputSet]] = {}
    for result in results:
        together.setdefault((join_entities(without(result.entities, *pooled)), result.desc, result.measure), []).append(
            result
        )
    cohorts = []
    for runs in together.values():
        first = runs[0]
        shared = {k: v for k, v in without(first.entities, "sub").items() if all(r.entities.get(k) == v for r in runs)}
        cohorts.append((OutputSet(folder, shared, first.desc, first.measure), runs))
    return cohorts


def _split_warnings(results: list[OutputSet], pooled: set[str]) -> Iterator[str]:
    """Where labels that differ between subjects have split what may be one study."""
    variants: dict[tuple[str, str | None], dict[tuple[tuple[str, str], ...], set[str]]] = {}
    for result in results:
        analysis = join_entities({k: v for k, v in result.entities.items() if k in APART_BY_DESIGN})
        variant = tuple(without(result.entities, *pooled, *APART_BY_DESIGN).items())
        variants.setdefault((analysis, result.desc), {}).setdefault(variant, set()).add(result.subject)
    for (analysis, _), subjects in variants.items():
        if len(set(map(frozenset, subjects.values()))) > 1:
            labels = [dict(variant) for variant in subjects]
            keys = sorted(key for key in set().union(*labels) if len({own.get(key) for own in labels}) > 1)
            sizes = ", ".join(str(len(own)) for own in subjects.values())
            yield (
                f"The subjects of {analysis} differ in {' and '.join(keys)}, so they fall into separate analyses of "
                f"{sizes} subjects. To join them, add --pool-over {' '.join(keys)}."
            )


def varying_fields(records: Sequence[EstimateRecord]) -> frozenset[str]:
    """The fields in which the sidecars differ. Different settings are refused."""
    first, *others = records
    first_sidecar = first.sidecar
    varying: set[str] = set()
    for record in others:
        if change := differences(first.settings, record.settings):
            raise DataError(
                f"{first.outputs.path('relmat.tsv', stat='estimate')} and {record.outputs.name} "
                f"were made with different atlases or settings ({change}). "
                "Run the participant level again with one set and --overwrite, or take one --desc at a time."
            )
        own = record.sidecar
        varying |= {key for key in first_sidecar | own if own.get(key) != first_sidecar.get(key)}
    return frozenset(varying)


def _release_warnings(records: Sequence[EstimateRecord]) -> Iterator[str]:
    """Earlier releases overlooked other tools' regressions, and the doubt about a region's reliability."""
    older = [record.outputs.name for record in records if record.predates_span]
    if older and any(record.is_corrected for record in records):
        yield (
            f"{len(older)} of {len(records)} estimates come from an earlier release, whose SEs and tests were bolder "
            f"on runs like these: {first_few(older, 2)}. Run the participant level again for those subjects."
        )


def run_entry(outputs: OutputSet, limits: Limits) -> RunEntry:
    if not has_run(outputs):
        return RunEntry(outputs, Quality(), volumes=np.nan, excluded="")
    run = read_run(outputs)
    quality = quality_of(run, nodes_of(run))
    return RunEntry(
        outputs, quality, run.volumes - len(run.censored_volumes), excluded=exclusion_reason(quality, limits)
    )


def _quality_warnings(runs: Sequence[RunEntry], limits: Limits) -> Iterator[str]:
    unknown = [run.outputs.name for run in runs if np.isnan(run.quality.mean_fd)]
    if limits.max_mean_fd is not None and 0 < len(unknown) == len(runs):
        raise DataError(
            "--max-mean-fd cannot be applied, because no run came with its framewise displacement. "
            "If your table has that, use --where."
        )
    if limits.max_mean_fd is not None and unknown:
        kept = agreeing(len(unknown), "run[s] [has|have] no framewise displacement, and [was|were] kept")
        yield f"{kept} despite --max-mean-fd: {unknown[0]}."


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


def _chosen_regions(
    names: Sequence[str], record: EstimateRecord, networks: dict[str, tuple[str, ...]]
) -> tuple[str, ...]:
    """The regions that --edges-of names, by themselves or by their network."""
    if not names:
        return ()
    nodes = nodes_of(record)
    of_atlas = {name: tuple(np.array(nodes.names)[nodes.networks == name]) for name in set(nodes.networks) - {"n/a"}}
    known = of_atlas | networks | {name: (name,) for name in nodes.names}
    chosen: list[str] = []
    for name in names:
        alike = [name] if name in known else [own for own in known if own.casefold() == name.casefold()]
        if len(alike) != 1:
            raise UsageError(
                f"--edges-of {name}: there is no such region or network. The networks are "
                f"{first_few(sorted(networks or of_atlas), 20) or 'none'}, and the regions {first_few(nodes.names)}."
            )
        chosen += known[alike[0]]
    return tuple(dict.fromkeys(map(str, chosen)))


def _check_retest(sessions: Sequence[str], runs: Sequence[RunEntry], outputs: OutputSet) -> None:
    known = sorted({run.outputs.entities.get("ses", "none") for run in runs})
    if absent := [session for session in sessions if session not in known]:
        raise SelectionError(f"--retest: {outputs.name} has no session {absent[0]}. It has: {', '.join(known)}.")


def _replacement_warnings(
    outputs: OutputSet, runs: Sequence[RunEntry], model: ModelPlan | None, spec: ModelSpec
) -> Iterator[str]:
    """What this command will remove of an earlier one's results."""
    earlier = earlier_model(outputs.adding(model=model.label)) if model else None
    if model and earlier and earlier != (model.formula, spec.where):
        whose = f" where {listed(earlier[1])}" if earlier[1] else ""
        yield f"This model replaces the files of '{earlier[0]}'{whose}. To keep both, use --model-label."
    if spec.predict and (lost := [name for name in earlier_targets(outputs) if name not in spec.predict]):
        yield f"This prediction replaces that of {listed(lost)}. To keep all, name them in one --predict."
    renewed = {"model": model and not model.label, "prediction": spec.predict, "shrinkage": spec.shrink}
    outdated = [name for name, is_new in renewed.items() if not is_new and outputs.path(f"{name}.json").exists()]
    if outdated and earlier_subjects(outputs) != list(rows_by_subject(tuple(runs))):
        yield f"The earlier {listed(outdated)} had other subjects, so those files are removed."


def _plan_cohort(
    outputs: OutputSet,
    results: list[OutputSet],
    entries: dict[str, RunEntry],
    table: Participants,
    request: GroupRequest,
) -> CohortPlan:
    everyone = in_subgroup(request.spec, tuple(entries[result.without_estimator().name] for result in results), table)
    warnings = list(_quality_warnings([run for run in everyone if not run.outside], request.limits))
    runs = tuple(run for run in everyone if not run.excluded)
    if not runs:
        raise DataError(f"{outputs.name}: every run is excluded, such as for this: {everyone[0].excluded}. Relax that.")
    records = tuple(read_estimate(run.outputs.with_estimator(outputs.measure)) for run in runs)
    varying = varying_fields(records)
    if any(record.new_names for record in records):
        warnings.append(RENAMING_NOTE)
    warnings += [*_release_warnings(records), *table_warnings(request.spec, everyone, table)]
    spec = request.spec
    if spec.reference_subject and all(run.outputs.subject != spec.reference_subject for run in runs):
        raise SelectionError(
            f"--reference-subject: sub-{spec.reference_subject} has no included run in {outputs.name}."
        )

    _check_retest(spec.retest, runs, outputs)
    groups, group_warnings = plan_groups(spec.group_by, runs, table)
    networks = _own_networks(records[0], request.network_table)
    model = plan_model(spec, request.inference, runs, table, groups)
    predictions, prediction_warnings = plan_predictions(spec, runs, table, request.inference.seed)
    warnings += _replacement_warnings(outputs, runs, model, spec)
    warnings += _network_warnings(records[0], networks)
    return CohortPlan(
        outputs=outputs,
        records=records,
        runs=runs,
        excluded=tuple(run for run in everyone if run.excluded),
        varying=varying,
        groups=groups,
        model=model,
        predictions=predictions,
        networks=networks,
        network_table=request.network_table,
        chosen_regions=_chosen_regions(spec.edges_of, records[0], networks),
        spec=spec,
        limits=request.limits,
        rule=request.rule,
        inference=request.inference,
        warnings=(*warnings, *group_warnings, *prediction_warnings),
    )


def _subjects(labels: Sequence[str]) -> str:
    return first_few([f"sub-{label}" for label in labels], shown=8)


def _absentees(request: GroupRequest, subjects: list[str], table: Participants) -> Iterator[str]:
    output, chosen = request.destination.output, request.selection.participant_label
    troubled = [s for s in logged_subjects(output) if s in (chosen or [s]) and read_log(output, s).problems]
    if troubled:
        yield f"Some runs failed or were skipped for {_subjects(troubled)}; see their reports."
    if table.tables and not chosen and (absent := table.without_outputs(subjects)):
        yield f"In {Path(table.title).name} but without outputs: {_subjects(absent)}."


def plan_group(request: GroupRequest) -> GroupPlan:
    """Results that differ only in subject, session, run or phase-encoding direction are analysed together."""
    spec, selection, output = request.spec, request.selection, request.destination.output
    results = _selected(request)
    subjects = sorted({result.subject for result in results}, key=natural_order)
    table = Participants(())
    if spec.group_by or spec.covariates or spec.model or spec.where or spec.predict:
        folders = [folder for folder in (selection.derivatives, output, selection.raw_dataset) if folder]
        folders.append(output / COVARIATES_FOLDER)
        table = find_participants(spec.participants_file, folders, subjects)
        spec = replace(
            spec, model=spec.model and quote_columns(spec.model, [*table.columns, *phenotype_columns(folders)])
        )
        table = with_phenotypes(table, folders, columns_needed(spec))
        require_table(spec, table, selection.derivatives)
    request, pooled = replace(request, spec=spec), _pooled_entities(spec)
    if "cond" in pooled:
        # Estimates from whole runs may lie beside those of their conditions.
        results = [result for result in results if "cond" in result.entities] or results

    runs = {result.without_estimator().name: result.without_estimator() for result in results}
    entries = {name: run_entry(outputs, request.limits) for name, outputs in runs.items()}
    cohorts, problems = [], {}
    for outputs, members in _sort_into_cohorts(results, pooled, output / "group"):
        try:
            cohorts.append(_plan_cohort(outputs, members, entries, table, request))
        except BidsFcError as error:
            problems[outputs.name] = error
    warnings = (*_split_warnings(results, pooled), *_absentees(request, subjects, table))
    return GroupPlan(tuple(cohorts), problems, warnings)
