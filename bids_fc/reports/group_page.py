"""The group's page: the result, who was included, the explorer, and then the details from coarse to fine."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from bids_fc.citations import Citation
from bids_fc.core.arrays import Array
from bids_fc.inputs.bids.names import subject_folders
from bids_fc.outputs.formats import read_columns
from bids_fc.outputs.logs import logged_subjects, read_log
from bids_fc.outputs.records import has_run, read_estimate, read_run
from bids_fc.outputs.sets import OutputSet, page_path, set_of
from bids_fc.outputs.writing import INDEX_NAME
from bids_fc.reports.explorer import Explored, explorer_data
from bids_fc.reports.methods import participant_citations, participant_methods
from bids_fc.reports.page import Block, Cell, Listing, Page, Picture, Section, Statistic, columns_table
from bids_fc.reports.saved import SavedCohort
from bids_fc.words import agreeing, counted, listed

MEASURES = {
    "mean_fd": "Mean FD (mm)",
    "censored": "Censored",
    "seconds": "Seconds",
    "dof": "Degrees of freedom",
    "coverage": "Coverage",
}
# A longer list would push the rest of the page away.
LISTED_EXCLUSIONS = 10
RUN_LABELS = ("session", "task", "acq", "dir", "run", "feature", "condition")


@dataclass(frozen=True, eq=False, kw_only=True)
class Contribution:
    """What one result adds to the page, as ``Analysis`` describes.

    Attributes
    ----------
    statistics : mapping
        The explorer's matrices, by estimator.
    tables : mapping
        What its chief files hold.
    doubts, warnings : sequences of str
        The first say why it is not known to be up to date, and stand above the findings.
    """

    findings: Sequence[Block] = ()
    sample: Sequence[Block] = ()
    details: Sequence[Block] = ()
    answers_question: bool = False
    statistics: Mapping[str, Sequence[Statistic]] = field(default_factory=dict)
    methods: Sequence[str] = ()
    citations: Sequence[Citation] = ()
    tables: Mapping[Path, str] = field(default_factory=dict)
    doubts: Sequence[str] = ()
    warnings: Sequence[str] = ()

    @property
    def pictures(self) -> list[Picture]:
        return [picture for block in (*self.findings, *self.sample, *self.details) for picture in block.pictures]


Shown = Mapping[SavedCohort, Sequence[Contribution]]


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


def _linked_runs(output: Path, runs: dict[str, Array]) -> list[Cell]:
    """Each run's name, with a link to its subject's page if that has been drawn."""
    pages = [page_path(output, subject.removeprefix("sub-")) for subject in runs.get("participant_id", ())]
    return [Cell(name, link=page.name if page.exists() else "") for name, page in zip(_run_names(runs), pages)]


def _included_block(output: Path, cohort: SavedCohort, parts: Sequence[Contribution], titled: bool) -> Block:
    first, runs = cohort.records[0], _read_runs(cohort)
    decisions = zip(_linked_runs(output, runs), runs.get("reason", ()), runs.get("included", ()))
    excluded = [replace(run, text=f"{run.text}: {why}.") for run, why, included in decisions if included == "false"]
    exclusion = agreeing(len(excluded), "run[s] [was|were] excluded:") if excluded else "No run was excluded."
    more = [f"The table of runs has {len(excluded) - LISTED_EXCLUSIONS} more."] * (len(excluded) > LISTED_EXCLUSIONS)
    estimators = listed([saved.entry.name for saved in cohort.estimators] or ["seed maps"])
    who = f"{counted(first.runs, first.unit)} of {counted(len(first.subjects), 'subject')}"
    warnings = [warning for record in cohort.records for warning in record.warnings]
    warnings += [warning for part in parts for warning in part.warnings]
    said = {warning for part in parts for block in part.findings for warning in block.warnings}
    return Block(
        title=cohort.label if titled else "",
        paragraphs=[f"The analysis with {estimators} has {who}. {exclusion}"],
        items=[*excluded[:LISTED_EXCLUSIONS], *more],
        warnings=[warning for warning in dict.fromkeys(warnings) if warning not in said],
    )


def _included_section(output: Path, shown: Shown, warnings: Sequence[str]) -> Section:
    blocks = []
    for cohort, parts in shown.items():
        blocks.append(_included_block(output, cohort, parts, titled=len(shown) > 1))
        blocks += [block for part in parts for block in part.sample]
    failed = [
        (name, why) for subject in logged_subjects(output) for name, why in read_log(output, subject).problems.items()
    ]
    table = Listing(["No result for", "Because"], [(name.replace("_", " "), why) for name, why in failed], stacks=True)
    return Section("Who was included", [*blocks, Block(warnings=warnings, tables=[table])])


def _runs_table(output: Path, runs: dict[str, Array]) -> Listing:
    columns: dict[str, list[object]] = {
        "Run": list(_linked_runs(output, runs)),
        **{title: list(runs.get(key, ())) for key, title in MEASURES.items()},
        **({"Weight": list(runs["weight"])} if "weight" in runs else {}),
        "Included": [
            Cell("Yes", tone="keep") if flag == "true" else Cell("No", tone="drop") for flag in runs.get("included", ())
        ],
    }
    if "false" in runs.get("included", ()):
        columns["Because"] = [Cell("" if reason == "n/a" else reason) for reason in runs["reason"]]
    return columns_table(columns, sortable=True)


def _participant_level(output: Path, cohort: SavedCohort) -> tuple[str, list[Citation]]:
    """The participant level's methods paragraph and references, from one estimate of each estimator."""
    named = [set_of(Path(f"{record.example}_relmat.tsv")) for record in cohort.records]
    examples = [
        read_estimate(
            OutputSet(subject_folders(output, example.entities)[-1], example.entities, example.desc, example.measure)
        )
        for example in named
    ]
    run = read_run(examples[0].outputs) if has_run(examples[0].outputs) else None
    return participant_methods(run, examples), participant_citations(run, examples)


def _findings(parts: Sequence[Contribution]) -> list[Block]:
    doubts = list(dict.fromkeys(doubt for part in parts for doubt in part.doubts))
    blocks = [block for part in parts for block in part.findings]
    nothing = Block(paragraphs=["No model was fitted. To test groups, covariates or sessions, add --model."])
    return [Block(warnings=doubts), *(blocks or [nothing])]


def _explored(cohort: SavedCohort, parts: Sequence[Contribution]) -> Explored:
    nodes = cohort.estimators[0].nodes
    names = [saved.entry.name for saved in cohort.estimators if saved.nodes.names == nodes.names]
    estimators = {name: [matrix for part in parts for matrix in part.statistics.get(name, ())] for name in names}
    return Explored(cohort.label, cohort.stem, nodes, estimators)


def _files_section(output: Path, shown: Shown) -> Section:
    tables = {path: what for parts in shown.values() for part in parts for path, what in part.tables.items()}
    rows = [[what, Cell(path.name, link=path.relative_to(output).as_posix())] for path, what in tables.items()]
    paragraph = f"Most questions are answered by these. {INDEX_NAME} in this folder says where everything else is."
    listing = Listing(["For", "Open"], rows, stacks=True)
    return Section("Files", [Block(paragraphs=[paragraph], tables=[listing])])


def group_page(output: Path, shown: Shown, warnings: Sequence[str], cleaning: Sequence[Block] = ()) -> Page:
    """The page of these cohorts, with what each of their results contributes, and their ``cleaning`` compared."""
    if not shown:
        return Page("Group", [Section("Findings", [Block(warnings=warnings)])], methods=(), citations=())
    findings, details, runs, methods, citations = [], [], [], [], []
    for cohort, parts in shown.items():
        whose = f": {cohort.label}" if len(shown) > 1 else ""
        findings.append(Section(f"Findings{whose}", _findings(parts)))
        answers = [block for part in parts if part.answers_question for block in part.details]
        descriptions = [block for part in parts if not part.answers_question for block in part.details]
        details.append(Section(f"In detail{whose}", answers))
        details.append(Section(f"The data{whose}", [replace(block, is_folded=True) for block in descriptions]))
        table = Block(tables=[_runs_table(output, _read_runs(cohort))], files=[cohort.stem.path("runs.tsv")])
        runs.append(Section(f"Runs{whose}", [table]))
        paragraph, references = _participant_level(output, cohort)
        opening = [f"This paragraph is about {cohort.label}."] if len(shown) > 1 else []
        methods += [paragraph, " ".join([*opening, *(sentence for part in parts for sentence in part.methods)])]
        citations += [*references, *(citation for part in parts for citation in part.citations)]
    explored = [_explored(cohort, parts) for cohort, parts in shown.items() if cohort.estimators]
    explorer = Section("Explorer", explorer=explorer_data(explored, "Group") if explored else None)
    included = _included_section(output, shown, warnings)
    sections = [
        *findings,
        Section("Cleaning strategies", cleaning),
        included,
        explorer,
        *details,
        *runs,
        _files_section(output, shown),
    ]
    return Page("Group", [section for section in sections if section.blocks or section.explorer], methods, citations)
