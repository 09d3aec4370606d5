"""The group level, which reads only participant outputs and a participants table."""

from pathlib import Path
from typing import Any

from bids_fc.dataset.discovery import matches
from bids_fc.dataset.formats import table_bytes
from bids_fc.dataset.names import entities_of, without
from bids_fc.dataset.participants import Participants, read_participants
from bids_fc.dataset.results import OutputSet, find_results
from bids_fc.dataset.text import read_mapping
from bids_fc.dataset.writing import check_output_folder, write_files
from bids_fc.errors import BidsFcError, MissingInput, SelectionError
from bids_fc.group.reliability import strongest_edges
from bids_fc.pipeline import group_analyses as analyses
from bids_fc.pipeline.cohort import check_alike, load_cohort, sort_into_cohorts
from bids_fc.pipeline.console import say, warn
from bids_fc.pipeline.group_comparisons import compare_groups, fit_linear_model, model_terms, split_groups
from bids_fc.pipeline.planning import selection_queries
from bids_fc.pipeline.subject import recorded_problems
from bids_fc.reports.methods import citations, methods_paragraph
from bids_fc.reports.page import Block, render_page
from bids_fc.reports.subject_page import Gallery
from bids_fc.settings import Settings

Members = dict[str, list[OutputSet]]
HEADINGS = {
    "size_spearman": "Dependence on region size",
    "mean_edge_icc": "Mean edge ICC",
    "split_half_concordance": "Split-half concordance",
}


def _selected(settings: Settings) -> list[OutputSet]:
    results = find_results(settings.output)
    if not results:
        raise MissingInput(
            f"{settings.output}: there are no participant outputs here. Run the participant level first."
        )
    check_output_folder(settings.output)
    wanted = {
        "sub": settings.participant_label,
        "meas": settings.estimators,
        "desc": (settings.desc,) * bool(settings.desc),
    }
    wanted = {key: labels for key, labels in wanted.items() if labels}
    of_inputs = ("desc", "suffix", "datatype", "extension")
    queries = [{key: query[key] for key in query if key not in of_inputs} for query in selection_queries(settings)]
    queries.append({key: list(labels) for key, labels in wanted.items()})
    chosen = [result for result in results if all(matches(entities_of(result.path("")), query) for query in queries)]
    absent = sorted(set(settings.participant_label) - {result.entities["sub"] for result in chosen})
    if absent or not chosen:
        whose = f" for sub-{', sub-'.join(absent)}" if absent else ""
        raise SelectionError(
            f"{settings.output}: no participant output matches the filters{whose}. Run that level, or relax them."
        )
    return chosen


def _participants(settings: Settings) -> Participants | None:
    if not (settings.group_by or settings.covariates):
        return None
    folders = [folder for folder in (settings.derivatives, settings.output, settings.raw_dataset) if folder]
    found = [path for folder in folders for path in [folder / "participants.tsv"] if path.is_symlink() or path.exists()]
    if not (settings.participants_file or found):
        raise MissingInput(
            f"{settings.derivatives}: there is no participants.tsv. Name the table with --participants-file."
        )
    return read_participants(settings.participants_file or found[0])


def _analyse(
    outputs: OutputSet, members: Members, table: Participants | None, settings: Settings
) -> tuple[analyses.Record, dict[str, Any], set[int]]:
    """A cohort's record, its row in the comparison of estimators, and its strongest edges."""
    cohort = load_cohort(outputs, members)
    record = analyses.Record(cohort, settings, Gallery(outputs.folder / "figures"))
    if len(members) == 1:
        cohort.warnings.append(
            "There is one subject, so SDs, intervals and tests are n/a, and the network is by density."
        )
    mean, groups, row = analyses.summarise(record), dict[str, Any](), dict[str, Any]()
    analyses.average_extras(record)
    analyses.group_activation(record)
    if table and settings.group_by:
        groups, warnings = split_groups(table, settings.group_by, list(members))
        cohort.warnings.extend(warnings)
        row["edges_that_differ"] = compare_groups(record, settings.group_by, groups)
    if table and settings.covariates:
        terms, known, warnings = model_terms(table, settings.group_by, settings.covariates, list(members))
        cohort.warnings.extend(warnings)
        fit_linear_model(record, terms, known)
    row = analyses.estimator_row(record, mean, groups) | row | analyses.assess_reliability(record)
    return record, row, strongest_edges(mean, cohort.scale == "count")


def _comparison(outputs: OutputSet, entries: list[tuple[dict[str, Any], set[int]]]) -> Block:
    rows = [
        row
        | {
            f"shared_with_{other['estimator']}": len(edges & theirs) / len(edges) if edges else None
            for other, theirs in entries
        }
        for row, edges in entries
    ]
    write_files({outputs.path("estimators.tsv"): table_bytes(rows)})
    keys = list(dict.fromkeys(key for row in rows for key in row))[1:]
    turned: list[Any] = [
        {"": HEADINGS.get(key, key[0].upper() + key[1:].replace("_", " "))}
        | {row["estimator"]: row.get(key) for row in rows}
        for key in keys
    ]
    text = (
        "Does the finding depend on the estimator? Shared edges are a share of the strongest 20%. "
        "Dependence on size is Spearman's correlation of a region's mean connectivity with its voxels, "
        "and is best near zero."
    )
    return Block("The estimators compared", text, tables=[turned])


def _replace_outputs(record: analyses.Record) -> None:
    """Files from an earlier group analysis of this cohort go, unless they are about another column and the
    same inputs."""
    outputs, files = record.cohort.outputs, record.files | record.gallery.files
    earlier = outputs.path("relmat.json", stat="mean")
    before = read_mapping(earlier) if earlier.exists() else {}
    same_inputs = all(before.get(key) == value for key, value in record.metadata.items())
    own, rewritten = entities_of(outputs.path("")), {entities_of(path).get("contrast") for path in files}
    stale = [
        path
        for path in [*outputs.folder.glob("*_meas-*"), *record.gallery.folder.glob("*_meas-*")]
        if path not in files and without(entities_of(path), "contrast", "stat") == own
        if entities_of(path).get("contrast") in rewritten or not same_inputs
    ]
    write_files(files)
    for path in stale:
        path.unlink(missing_ok=True)


def _absentees(output: Path, subjects: set[str], table: Participants | None, settings: Settings) -> list[str]:
    logged = (path.name[4:] for path in sorted(output.glob("sub-*/")))
    troubled = [f"sub-{s}" for s in logged if s in (settings.participant_label or [s]) and recorded_problems(output, s)]
    warnings = [f"Some runs failed or were skipped for {', '.join(troubled)}; see their reports."] if troubled else []
    if table and not settings.participant_label:
        used = set(map(table.row_of, subjects))
        if absent := [f"sub-{label}" for row, label in enumerate(table.labels) if row not in used]:
            warnings.append(f"In {table.table.path.name} but without outputs: {', '.join(absent)}.")
    return warnings


def _check(
    cohorts: list[tuple[OutputSet, Members]], table: Participants | None, settings: Settings
) -> dict[str, BidsFcError]:
    """The cohorts that cannot be analysed, by name."""
    problems = {}
    for outputs, members in cohorts:
        try:
            check_alike(members)
            if table and settings.group_by:
                split_groups(table, settings.group_by, list(members))
            if table and settings.covariates:
                model_terms(table, settings.group_by, settings.covariates, list(members))
        except BidsFcError as error:
            problems[outputs.name] = error
    return problems


def run_group(settings: Settings) -> int:
    results, table = _selected(settings), _participants(settings)
    cohorts = sort_into_cohorts(results, settings.output / "group")
    problems = _check(cohorts, table, settings)
    if len(problems) == len(cohorts):
        raise next(iter(problems.values()))
    cohorts = [(outputs, members) for outputs, members in cohorts if outputs.name not in problems]
    warnings = [f"No result for {name}: {error}" for name, error in problems.items()]
    warnings += _absentees(settings.output, {result.entities["sub"] for result in results}, table, settings)
    if settings.dry_run or settings.list_files:
        say("\n".join([f"{outputs.name}: {len(members)} subjects" for outputs, members in cohorts] + warnings))
        return 1 if problems else 0

    sections, methods, cited = dict[str, list[Block]](), list[str](), list[str]()
    for stem in {outputs.of(None).name: outputs.of(None) for outputs, _ in cohorts}.values():
        blocks, entries, sidecars, sentences = list[Block](), [], [], list[str]()
        for outputs, members in (cohort for cohort in cohorts if cohort[0].of(None) == stem):
            record, row, strongest = _analyse(outputs, members, table, settings)
            _replace_outputs(record)
            say(f"Wrote {outputs.name}: {len(members)} subjects")
            blocks, sentences = blocks + record.blocks, sentences + record.methods
            entries.append((row, strongest))
            sidecars.append((str(outputs.measure), record.cohort.sidecar))
            warnings += record.cohort.warnings
            del record
        sections[stem.name] = [*blocks, _comparison(stem, entries)]
        methods += [methods_paragraph(sidecars), " ".join(dict.fromkeys(sentences))]
        cited += citations(sidecars)
    page = settings.output / (f"group_desc-{settings.desc}.html" if settings.desc else "group.html")
    write_files({page: render_page(page, "Group", warnings, sections, methods, cited)})
    for warning in dict.fromkeys(warnings):
        warn(f"Warning: {warning}")
    say(f"Written: {len(cohorts)} analyses in {settings.output / 'group'}. Failed: {len(problems)}. Report: {page}")
    return 1 if problems else 0
