"""A model's files: each term's matrices, the long tables, and what the estimators find alike."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from bids_fc.analyses.entry import Analysed
from bids_fc.analyses.model.checks import ModelPlan
from bids_fc.analyses.model.connectome import connectome_files
from bids_fc.analyses.model.outcomes import FindingValues, ModelResult, OutcomeResult, place_along
from bids_fc.analyses.model.record import ModelRecord, model_record
from bids_fc.analyses.model.sample import sample_bytes
from bids_fc.cohorts.plan import CohortPlan
from bids_fc.core.arrays import Array
from bids_fc.core.scales import SIGNED, Scale
from bids_fc.group.agreement import Findings, compare_findings
from bids_fc.group.terms import TermTest, observation_weights
from bids_fc.outputs.axes import Axis, Stats, TableAxis
from bids_fc.outputs.formats import Columns, columns_bytes, table_bytes
from bids_fc.outputs.group_tables import run_columns
from bids_fc.outputs.sets import OutputSet
from bids_fc.outputs.sidecars import to_json
from bids_fc.outputs.writing import Files, sidecar_bytes

LONG_TABLES = ("edges", "networks", "measures", "nodes")
FINDING_COLUMNS = ("term", "finding", "unit", "along", "participant_id", "cell", "x", "value")
MEAN_LABELS = ("region_a", "region_b", "network_a", "network_b", "measure", "region")


def term_stats(test: TermTest, scale: Scale, axis: Axis) -> Stats:
    """The statistics of a term. One of several columns has no coefficient."""
    stats = {
        "beta": (test.beta, scale.qualify("The coefficient of this term")),
        "betase": (test.se, "The SE of the coefficient"),
        "betacilower": (test.lower, "The lower limit of the coefficient's 95% interval"),
        "betaciupper": (test.upper, "The upper limit of the coefficient's 95% interval"),
        "f": (test.f, "The Wald statistic of this term, over its number of columns"),
        "pmodel": (test.p, "p of this term, not adjusted"),
        "qmodel": (test.q, f"p of this term, adjusted over all {axis.name}"),
        "pfwe": (test.p_fwe, f"The family-wise p of this term over all {axis.name}, by the wild bootstrap"),
        "pnbs": (test.p_nbs, f"The family-wise p of the {axis.place}'s component; 1 for any that is in none"),
    }
    return {stat: (edges, description) for stat, (edges, description) in stats.items() if edges is not None}


def _components_bytes(test: TermTest, axis: Axis) -> bytes:
    members = [component.members for component in test.components]
    regions = [axis.regions_at(places) for places in members]

    def positive(places: Array) -> float:
        return np.nan if test.beta is None else int(np.sum(test.beta[places] > 0))

    return columns_bytes(
        {
            "component": range(1, len(members) + 1),
            axis.name: list(map(len, members)),
            f"positive_{axis.name}": list(map(positive, members)),
            "regions": [len(names) or np.nan for names in regions],
            "mass": [component.mass for component in test.components],
            "pnbs": [component.p for component in test.components],
            "names": ["; ".join(names) for names in regions],
        }
    )


def term_files(record: ModelRecord, outcome: OutcomeResult, prefix: str = "") -> Files:
    """Each term's statistics in the format of the outcome's axis, and its components unless they get a ``prefix``."""
    files: Files = {}
    for label, test in zip(record.terms, outcome.tests):
        outputs = record.outputs.adding(contrast=label)
        stats = {prefix + stat: content for stat, content in term_stats(test, outcome.scale, outcome.axis).items()}
        metadata = to_json(replace(record, quantity=outcome.quantity)) | {"Column": test.term.name}
        files |= outcome.axis.files(outputs, stats, metadata)
        if not prefix:
            files[outputs.path("components.tsv")] = _components_bytes(test, outcome.axis)
    return files


def _long_rows(outcome: OutcomeResult, test: TermTest | None) -> Columns:
    count = len(outcome.summary.mean)
    blank = np.full(count, np.nan)
    columns: Columns = {
        "quantity": [outcome.quantity] * count,
        **outcome.axis.labels,
        "n": (outcome.summary.count if test is None else test.count).astype(float),
        "mean": outcome.scale.from_working(outcome.summary.mean),
        "sd": outcome.summary.spread,
    }
    if test is None:
        return columns
    stats = term_stats(test, outcome.scale, outcome.axis)
    wanted = ["beta", "betase", "betacilower", "betaciupper", "f", "pmodel", "qmodel", "pfwe"]
    columns |= {stat: stats[stat][0] if stat in stats else blank for stat in wanted} | {"df": test.dof}
    if outcome.axis.name == "edges":
        numbers = blank.copy()
        for number, component in enumerate(test.components, start=1):
            numbers[component.members] = number
        columns |= {"pnbs": test.p_nbs, "component": numbers}
    return {"term": [test.term.name] * count, **columns}


def _long_table_files(outputs: OutputSet, results: Sequence[OutcomeResult]) -> Files:
    """A row for each term and each edge, pair of networks or measure. Without a model, they hold the means alone."""
    files: Files = {}
    for level in LONG_TABLES:
        outcomes = [outcome for outcome in results if outcome.axis.name == level]
        parts = [_long_rows(outcome, test) for outcome in outcomes for test in outcome.tests or (None,)]
        if parts:
            files[outputs.path(f"{level}.tsv")] = columns_bytes(*parts)
    return files


def _adjusted_means_bytes(outcomes: Sequence[OutcomeResult]) -> bytes:
    """The adjusted means of the networks, the measures and the edges that were found, on the estimate's own scale."""
    parts: list[Columns] = []
    for outcome in outcomes:
        blank = np.full(len(outcome.summary.mean), "")
        for adjusted in outcome.means:
            parts.append(
                {
                    "cell": [adjusted.cell] * len(adjusted.columns),
                    "level": [outcome.axis.name] * len(adjusted.columns),
                    "quantity": [outcome.quantity] * len(adjusted.columns),
                    **{name: outcome.axis.labels.get(name, blank)[adjusted.columns] for name in MEAN_LABELS},
                    "mean": outcome.scale.from_working(adjusted.mean),
                    "ci_lower": outcome.scale.from_working(adjusted.lower),
                    "ci_upper": outcome.scale.from_working(adjusted.upper),
                }
            )
    return columns_bytes(*parts)


def _named_findings(outcomes: Sequence[OutcomeResult]) -> Iterator[tuple[FindingValues, Scale]]:
    for outcome in outcomes:
        quantity = "" if outcome.quantity == "estimate" or outcome.scale == SIGNED else f", {outcome.quantity}"
        yield from ((replace(found, name=found.name + quantity), outcome.scale) for found in outcome.findings)


def finding_values_bytes(plan: CohortPlan, model: ModelPlan, findings: Iterable[tuple[FindingValues, Scale]]) -> bytes:
    """Each observation's value for the strongest findings, with where it lies along the term."""
    subjects = [f"sub-{plan.runs[rows[0]].outputs.subject}" for rows in model.observations]
    parts: list[Columns] = [{name: [] for name in FINDING_COLUMNS}]
    for found, scale in findings:
        along, cells, x = place_along(found.term, model.design)
        constant = (found.term.name, found.name, scale.unit, along)
        varying = (subjects, cells, x, scale.from_working(found.values))
        parts.append(dict(zip(FINDING_COLUMNS, [*([cell] * len(subjects) for cell in constant), *varying])))
    return columns_bytes(*parts)


def run_weights(plan: CohortPlan, model: ModelPlan, test: TermTest) -> Array:
    """Each run has the weight of the observation that it is part of."""
    weights = np.full(len(plan.runs), np.nan)
    for rows, weight in zip(model.observations, observation_weights(model.design, test.term)):
        weights[list(rows)] = weight
    return weights


def model_files(analysed: Analysed, result: ModelResult) -> Files:
    plan, model, (edges, *others) = analysed.plan, analysed.plan.question(ModelPlan), result.outcomes
    outputs = plan.outputs.adding(model=model.label if model else None)
    files = _long_table_files(outputs, result.outcomes)
    files[outputs.path("sample.tsv")] = sample_bytes(plan, model)
    if model is None or result.connectome is None:
        return files
    record = model_record(plan, model, analysed.quantity, result.has_usable_graphs)
    files[outputs.path("adjustedmeans.tsv")] = _adjusted_means_bytes(result.outcomes)
    files[outputs.path("findingvalues.tsv")] = finding_values_bytes(plan, model, _named_findings(result.outcomes))
    if record.inference == "weighted":
        weights = {f"weight_{label}": run_weights(plan, model, test) for label, test in zip(record.terms, edges.tests)}
        files[outputs.path("weights.tsv")] = columns_bytes({**run_columns(plan.runs), **weights})
    files |= connectome_files(outputs, model, result.connectome) | term_files(record, edges)
    for outcome in others:
        if not isinstance(outcome.axis, TableAxis):
            files |= term_files(record, outcome, prefix=outcome.quantity)
    return files | {outputs.path("model.json"): sidecar_bytes(to_json(record))}


def _findings_files(outputs: OutputSet, findings: Findings, names: Sequence[str]) -> Files:
    """The edges that any estimator finds, and a row for each estimator."""
    edges = np.flatnonzero(findings.found.any(axis=0))
    first, second = (np.array(names)[side[edges]] for side in np.triu_indices(len(names), 1))
    finders = findings.found.sum(axis=0)[edges]
    by_edge = {
        "region_a": first,
        "region_b": second,
        "found_by": np.select([findings.by_all[edges], finders == 1], ["all", "one"], default="some"),
        **dict(zip(findings.estimators, findings.found[:, edges])),
    }
    by_estimator = [
        {
            "estimator": name,
            "found": int(findings.found[row].sum()),
            "found_by_all": int(findings.by_all.sum()),
            "found_by_it_alone": int(findings.by_one[row].sum()),
            **{f"effect_r_{other}": r for other, r in zip(findings.estimators, findings.effect_correlation[row])},
        }
        for row, name in enumerate(findings.estimators)
    ]
    return {
        outputs.path("findings.tsv"): columns_bytes(by_edge),
        outputs.path("agreement.tsv"): table_bytes(by_estimator),
    }


def weight_columns(analysed: Analysed, result: ModelResult) -> dict[str, Array]:
    """The runs' weights in the first test. The table of weights has them for each."""
    plan, model = analysed.plan, analysed.plan.question(ModelPlan)
    is_weighted = plan.inference.engine == "weighted"
    return {"weight": run_weights(plan, model, result.outcomes[0].tests[0])} if model and is_weighted else {}


def agreement_files(everyone: Sequence[Analysed]) -> Files:
    """For each tested term, what each estimator finds: the edges whose q or family-wise p reaches the level."""
    plan, names = everyone[0].plan, everyone[0].nodes.names
    model = plan.question(ModelPlan)
    alike = [analysed for analysed in everyone if analysed.nodes.names == names]
    if model is None or len(alike) < 2:
        return {}
    files: Files = {}
    for position, label in enumerate(model.terms):
        found, effects = {}, {}
        for analysed in alike:
            entry, test = analysed.plan.entry, analysed.results["model"].outcomes[0].tests[position]
            found[entry.name] = np.fmin(test.q, test.p_fwe) <= plan.rule.alpha
            orientation = -1 if entry.scale.lower_is_stronger else 1
            effects[entry.name] = np.sqrt(test.f) if test.beta is None else orientation * test.beta
        outputs = plan.outputs.without_estimator().adding(model=model.label, contrast=label)
        files |= _findings_files(outputs, compare_findings(found, effects), names)
    return files
