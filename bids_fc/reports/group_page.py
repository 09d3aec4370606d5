"""The group's page: who was included, the findings in words, the explorer, and then the figures."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_fc.arrays import Array
from bids_fc.inputs.names import subject_folders
from bids_fc.outputs.formats import read_columns
from bids_fc.outputs.group_records import ModelRecord, read_analysis, read_group_log, read_models
from bids_fc.outputs.logs import logged_subjects, read_log
from bids_fc.outputs.records import EstimateRecord, has_run, read_estimate, read_nodes, read_run
from bids_fc.outputs.sets import OutputSet, page_path, set_of
from bids_fc.outputs.writing import Files
from bids_fc.reports import brains, group_blocks
from bids_fc.reports.explorer import Explored, explorer_data
from bids_fc.reports.findings import TermResult, findings_blocks, load_terms, term_block, term_statistic
from bids_fc.reports.group_blocks import Analysis
from bids_fc.reports.group_methods import MODEL_CITATIONS, group_methods
from bids_fc.reports.methods import participant_citations, participant_methods
from bids_fc.reports.page import Block, Cell, Page, Section, Table, columns_table, render_page
from bids_fc.words import counted, listed

MEASURES = {
    "mean_fd": "Mean FD (mm)",
    "censored": "Censored",
    "seconds": "Seconds",
    "dof": "Degrees of freedom",
    "coverage": "Coverage",
}
RUN_LABELS = ("session", "task", "acq", "dir", "run", "feature")


@dataclass(frozen=True, eq=False)
class Cohort:
    """All estimators on the same runs. ``runs`` is the table of those runs, by column."""

    stem: OutputSet
    analyses: list[Analysis]
    models: list[ModelRecord]
    terms: list[TermResult]
    runs: dict[str, Array]

    @property
    def label(self) -> str:
        return self.stem.name.replace("_", " ")


def _load_cohort(stem: OutputSet, members: list[OutputSet]) -> Cohort:
    analyses = [Analysis(read_analysis(outputs), read_nodes(outputs.path("nodeindices.tsv"))) for outputs in members]
    models = {analysis: read_models(analysis.outputs) for analysis in analyses}
    terms = [term for analysis, own in models.items() for model in own for term in load_terms(model, analysis.nodes)]
    path = stem.path("runs.tsv")
    runs = read_columns(path, ("participant_id", "included", "reason", *RUN_LABELS)) if path.exists() else {}
    return Cohort(stem, analyses, [model for own in models.values() for model in own], terms, runs)


def _run_names(runs: dict[str, Array]) -> list[str]:
    """Each run by the entities in which the runs differ."""
    varying = [key for key in RUN_LABELS if key in runs and len(set(runs[key])) > 1]
    return [
        " ".join([subject, *(f"{key} {runs[key][row]}" for key in varying if runs[key][row] != "n/a")])
        for row, subject in enumerate(runs.get("participant_id", ()))
    ]


def _included_block(cohort: Cohort, titled: bool) -> Block:
    first = cohort.analyses[0].record
    excluded = [
        f"{name}: {reason}."
        for name, reason, included in zip(
            _run_names(cohort.runs), cohort.runs.get("reason", ()), cohort.runs.get("included", ())
        )
        if included == "false"
    ]
    estimators = listed([analysis.entry.name for analysis in cohort.analyses])
    exclusion = (
        f"{len(excluded)} {'run was' if len(excluded) == 1 else 'runs were'} excluded:"
        if excluded
        else "No run was excluded."
    )
    notes = (warning for analysis in cohort.analyses for warning in analysis.record.warnings)
    who = f"{counted(first.runs, 'run')} of {counted(first.subjects, 'subject')}"
    return Block(
        title=cohort.label if titled else "",
        paragraphs=[f"The analysis with {estimators} has {who}. {exclusion}"],
        items=excluded,
        warnings=[note for note in dict.fromkeys(notes) if not note.startswith("Excluded ")],
    )


def _included_section(output: Path, cohorts: list[Cohort], warnings: tuple[str, ...]) -> Section:
    blocks = [_included_block(cohort, titled=len(cohorts) > 1) for cohort in cohorts]
    failed = [
        (name, why) for subject in logged_subjects(output) for name, why in read_log(output, subject).problems.items()
    ]
    table = Table(["No result for", "Because"], [(name.replace("_", " "), why) for name, why in failed], stacks=True)
    return Section("Who was included", [*blocks, Block(warnings=warnings, tables=[table])])


def _findings(cohort: Cohort) -> Iterator[Block]:
    for label in dict.fromkeys(model.outputs.entities.get("model") for model in cohort.models):
        models = [model for model in cohort.models if model.outputs.entities.get("model") == label]
        yield from findings_blocks(models, [result for result in cohort.terms if result.model in models])
    compared = [analysis for analysis in cohort.analyses if analysis.record.group_by]
    if compared:
        title = f"Rank tests of the groups by {compared[0].record.group_by}"
        yield Block(title=title, items=list(map(group_blocks.comparison_in_words, compared)))
    if not cohort.models:
        yield Block(paragraphs=["No model was fitted. To test groups, covariates or sessions, add --model."])


def _explored(cohort: Cohort) -> Explored:
    nodes = cohort.analyses[0].nodes
    estimators = {
        analysis.entry.name: [
            *group_blocks.statistics_of(analysis),
            *(term_statistic(result) for result in cohort.terms if result.outputs.measure == analysis.entry.name),
        ]
        for analysis in cohort.analyses
        if analysis.nodes.names == nodes.names
    }
    return Explored(cohort.label, cohort.stem, nodes, estimators)


def _figure_blocks(cohort: Cohort) -> Iterator[Block]:
    views = {analysis.entry.name: brains.projections(cohort.stem, analysis.nodes) for analysis in cohort.analyses}
    yield from (term_block(result, views[str(result.outputs.measure)]) for result in cohort.terms)
    for analysis in cohort.analyses:
        yield group_blocks.summary_block(analysis, views[analysis.entry.name])
        yield from group_blocks.reliability_blocks(analysis)
    yield group_blocks.estimators_block(cohort.analyses)


def _runs_table(output: Path, runs: dict[str, Array]) -> Table:
    subjects = runs.get("participant_id", np.empty(0)).tolist()
    pages = [page_path(output, subject.removeprefix("sub-")) for subject in subjects]
    columns: dict[str, list[object]] = {
        "Run": [Cell(name, link=page.name if page.exists() else "") for name, page in zip(_run_names(runs), pages)],
        **{title: list(runs.get(key, ())) for key, title in MEASURES.items()},
        "Included": [
            Cell("Yes", tone="keep") if flag == "true" else Cell("No", tone="drop") for flag in runs.get("included", ())
        ],
    }
    return columns_table(columns, sortable=True)


def _examples(output: Path, cohort: Cohort) -> list[EstimateRecord]:
    """One estimate of each estimator. All runs of a cohort have the same settings."""
    named = [set_of(Path(f"{analysis.record.example}_relmat.tsv")) for analysis in cohort.analyses]
    return [
        read_estimate(OutputSet(subject_folders(output, own.entities)[-1], own.entities, own.desc, own.measure))
        for own in named
    ]


def _exclusion_sentences(runs: dict[str, Array]) -> Iterator[str]:
    reasons = runs.get("reason", np.empty(0)).tolist()
    for flag, words in (
        ("--max-mean-fd", "a mean framewise displacement over {} mm"),
        ("--min-seconds", "less than {} s of data"),
    ):
        limits = [found[1] for reason in reasons if (found := re.search(rf"{flag} ([\d.e+-]+)", reason))]
        if limits:
            yield f"Runs with {words.format(limits[0])} were excluded ({len(limits)} of {len(reasons)})."


def _methods(cohort: Cohort, examples: list[EstimateRecord]) -> list[str]:
    run = read_run(examples[0].outputs) if has_run(examples[0].outputs) else None
    models = [model for model in cohort.models if model.outputs.measure == cohort.analyses[0].entry.name]
    return [
        participant_methods(run, examples),
        group_methods(cohort.analyses[0].record, list(_exclusion_sentences(cohort.runs)), models),
    ]


def group_page(output: Path, desc: str | None) -> Files:
    """The page of the analyses that the last group command made. It is one file that needs no other."""
    log = read_group_log(output, desc)
    stems = {outputs.of(None).name: outputs.of(None) for outputs in log.analyses}
    cohorts = [_load_cohort(stem, [own for own in log.analyses if own.of(None) == stem]) for stem in stems.values()]

    def titled(title: str, cohort: Cohort) -> str:
        return f"{title}: {cohort.label}" if len(cohorts) > 1 else title

    examples = [_examples(output, cohort) for cohort in cohorts]
    citations = [citation for own in examples for citation in participant_citations(own)]
    page = Page(
        title="Group",
        sections=[
            _included_section(output, cohorts, log.warnings),
            *(Section(titled("Findings", cohort), list(_findings(cohort))) for cohort in cohorts),
            Section("Explorer", explorer=explorer_data(list(map(_explored, cohorts)))),
            *(Section(titled("Figures", cohort), list(_figure_blocks(cohort))) for cohort in cohorts),
            *(
                Section(titled("Runs", cohort), [Block(tables=[_runs_table(output, cohort.runs)])])
                for cohort in cohorts
            ),
        ],
        methods=[paragraph for cohort, own in zip(cohorts, examples) for paragraph in _methods(cohort, own)],
        citations=[*citations, *(MODEL_CITATIONS if any(cohort.models for cohort in cohorts) else ())],
    )
    return {page_path(output, desc=desc): render_page(page)}
