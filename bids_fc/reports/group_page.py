"""The group's page: the result, who was included, the explorer, and then the details from coarse to fine."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bids_fc.citations import Citation
from bids_fc.core.arrays import Array
from bids_fc.inputs.bids.names import subject_folders
from bids_fc.outputs.formats import columns_bytes, read_columns
from bids_fc.outputs.group_records import GroupLog, captions_path, read_analysis, read_group_log
from bids_fc.outputs.logs import logged_subjects, read_log
from bids_fc.outputs.records import has_run, read_estimate, read_nodes, read_run
from bids_fc.outputs.sets import OutputSet, page_path, set_of
from bids_fc.outputs.writing import INDEX_NAME, Files
from bids_fc.reports.explorer import Explored, explorer_data
from bids_fc.reports.methods import participant_citations, participant_methods
from bids_fc.reports.page import Block, Cell, Listing, Page, Section, columns_table, render_page
from bids_fc.reports.saved import SavedAnalysis, SavedCohort
from bids_fc.words import agreeing, counted, listed

MEASURES = {
    "mean_fd": "Mean FD (mm)",
    "censored": "Censored",
    "seconds": "Seconds",
    "dof": "Degrees of freedom",
    "coverage": "Coverage",
}
RUN_LABELS = ("session", "task", "acq", "dir", "run", "feature", "condition")


def _load_cohorts(output: Path, log: GroupLog) -> list[SavedCohort]:
    cohorts: dict[str, SavedCohort] = {}
    for name in log.analyses:
        record = read_analysis(output, name)
        stem, nodes = record.outputs.without_estimator(), read_nodes(record.outputs.path("nodeindices.tsv"))
        cohorts.setdefault(stem.name, SavedCohort(stem, [])).estimators.append(SavedAnalysis(record, nodes))
    return list(cohorts.values())


def _read_runs(cohort: SavedCohort) -> dict[str, Array]:
    path = cohort.stem.path("runs.tsv")
    return read_columns(path, ("participant_id", "included", "reason", *RUN_LABELS)) if path.exists() else {}


def _run_names(runs: dict[str, Array]) -> list[str]:
    """Each run by the entities in which the runs differ."""
    varying = [key for key in RUN_LABELS if key in runs and len(set(runs[key])) > 1]
    return [
        " ".join([subject, *(f"{key} {runs[key][row]}" for key in varying if runs[key][row] != "n/a")])
        for row, subject in enumerate(runs.get("participant_id", ()))
    ]


def _included_block(cohort: SavedCohort, titled: bool) -> Block:
    first, runs = cohort.estimators[0].record, _read_runs(cohort)
    decisions = zip(_run_names(runs), runs.get("reason", ()), runs.get("included", ()))
    excluded = [f"{name}: {reason}." for name, reason, included in decisions if included == "false"]
    exclusion = agreeing(len(excluded), "run[s] [was|were] excluded:") if excluded else "No run was excluded."
    estimators = listed([saved.entry.name for saved in cohort.estimators])
    who = f"{counted(first.runs, 'run')} of {counted(len(first.subjects), 'subject')}"
    return Block(
        title=cohort.label if titled else "",
        paragraphs=[f"The analysis with {estimators} has {who}. {exclusion}"],
        items=excluded,
        warnings=list(dict.fromkeys(warning for saved in cohort.estimators for warning in saved.record.warnings)),
    )


def _included_section(
    output: Path, cohorts: list[SavedCohort], samples: list[Block], warnings: tuple[str, ...]
) -> Section:
    blocks = [_included_block(cohort, titled=len(cohorts) > 1) for cohort in cohorts]
    failed = [
        (name, why) for subject in logged_subjects(output) for name, why in read_log(output, subject).problems.items()
    ]
    table = Listing(["No result for", "Because"], [(name.replace("_", " "), why) for name, why in failed], stacks=True)
    return Section("Who was included", [*blocks, *samples, Block(warnings=warnings, tables=[table])])


def _explored(cohort: SavedCohort, analyses: Sequence[Any]) -> Explored:
    nodes = cohort.estimators[0].nodes
    estimators = {
        saved.entry.name: [statistic for analysis in analyses for statistic in analysis.statistics(saved)]
        for saved in cohort.estimators
        if saved.nodes.names == nodes.names
    }
    return Explored(cohort.label, cohort.stem, nodes, estimators)


def _runs_table(output: Path, runs: dict[str, Array]) -> Listing:
    subjects = runs.get("participant_id", np.empty(0)).tolist()
    pages = [page_path(output, subject.removeprefix("sub-")) for subject in subjects]
    columns: dict[str, list[object]] = {
        "Run": [Cell(name, link=page.name if page.exists() else "") for name, page in zip(_run_names(runs), pages)],
        **{title: list(runs.get(key, ())) for key, title in MEASURES.items()},
        **({"Weight": list(runs["weight"])} if "weight" in runs else {}),
        "Included": [
            Cell("Yes", tone="keep") if flag == "true" else Cell("No", tone="drop") for flag in runs.get("included", ())
        ],
    }
    return columns_table(columns, sortable=True)


def _participant_level(output: Path, cohort: SavedCohort) -> tuple[str, list[Citation]]:
    """Its methods paragraph and references, from one estimate of each estimator. All have the same settings."""
    named = [set_of(Path(f"{saved.record.example}_relmat.tsv")) for saved in cohort.estimators]
    examples = [
        read_estimate(OutputSet(subject_folders(output, own.entities)[-1], own.entities, own.desc, own.measure))
        for own in named
    ]
    run = read_run(examples[0].outputs) if has_run(examples[0].outputs) else None
    return participant_methods(run, examples), participant_citations(run, examples)


def _files_section(output: Path, cohorts: list[SavedCohort]) -> Section:
    wanted = {
        "connectome.tsv": "One p for each term, over the whole connectome",
        "networks.tsv": "The means and tests of pairs of networks",
        "edges.tsv": "The mean and the tests of every edge",
        "values.tsv": "Each run's network means and measures, for models of your own",
        "prediction.tsv": "How well each target was predicted",
    }
    rows = []
    for saved in (saved for cohort in cohorts for saved in cohort.estimators):
        paths = sorted(saved.outputs.existing("model"))
        for ending, what in wanted.items():
            own = [path for path in paths if path.name.endswith(f"_{ending}")]
            rows += [[Cell(path.name, link=path.relative_to(output).as_posix()), what] for path in own]
    paragraph = f"Most questions are answered by these. {INDEX_NAME} in this folder says where everything else is."
    return Section(
        "Files", [Block(paragraphs=[paragraph], tables=[Listing(["File", "What it holds"], rows, stacks=True)])]
    )


def _page(output: Path, desc: str | None, analyses: Sequence[Any]) -> Page:
    log = read_group_log(output, desc)
    cohorts = _load_cohorts(output, log)
    by_detail = sorted(analyses, key=lambda analysis: not analysis.answers_question)
    findings, samples, details, runs, methods, citations = [], [], [], [], [], []
    for cohort in cohorts:
        whose = f": {cohort.label}" if len(cohorts) > 1 else ""
        findings.append(Section(f"Findings{whose}", [block for own in analyses for block in own.findings(cohort)]))
        samples += [block for own in analyses for block in own.sample(cohort)]
        details.append(Section(f"In detail{whose}", [block for own in by_detail for block in own.figures(cohort)]))
        table = Block(tables=[_runs_table(output, _read_runs(cohort))], files=[cohort.stem.path("runs.tsv")])
        runs.append(Section(f"Runs{whose}", [table]))
        paragraph, references = _participant_level(output, cohort)
        methods += [paragraph, " ".join(sentence for own in analyses for sentence in own.methods(cohort))]
        citations += [*references, *(citation for own in analyses for citation in own.citations(cohort))]
    explorer = Section("Explorer", explorer=explorer_data([_explored(cohort, analyses) for cohort in cohorts]))
    included = _included_section(output, cohorts, samples, log.warnings)
    sections = [*findings, included, explorer, *details, *runs, _files_section(output, cohorts)]
    return Page("Group", sections, methods, citations)


def group_page(output: Path, desc: str | None, analyses: Sequence[Any]) -> Files:
    """The figures, their captions and the page of what the last group command made. The page needs no other file."""
    page = _page(output, desc, analyses)
    pictures = {picture.path: picture for picture in page.pictures if picture.path}
    captions = {"file": [path.name for path in pictures], "caption": [own.caption for own in pictures.values()]}
    files: Files = {path: picture.content for path, picture in pictures.items()}
    files[captions_path(output, desc)] = columns_bytes(captions)
    return files | {page_path(output, desc=desc): render_page(page, output)}
