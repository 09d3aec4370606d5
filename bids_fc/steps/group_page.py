"""Gathering the results that the group's page shows, and writing it with its figures."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

from bids_fc.analyses import means
from bids_fc.analyses.cleaning.page import cleaning_block
from bids_fc.analyses.cleaning.table import Compared, cleaning_result, compare_cleaning, results_of
from bids_fc.analyses.entry import Analysis
from bids_fc.analyses.maps.page import SavedMap, mean_contribution, model_contribution
from bids_fc.analyses.model import analysis as model
from bids_fc.analyses.registry import ANALYSES
from bids_fc.outputs.formats import columns_bytes
from bids_fc.outputs.group_tables import read_analysis
from bids_fc.outputs.logs import read_group_log
from bids_fc.outputs.records import read_nodes
from bids_fc.outputs.results import PAGE, ResultRecord, read_results, write_results
from bids_fc.outputs.sets import captions_path, page_path
from bids_fc.outputs.writing import Files
from bids_fc.reports.group_page import Contribution, group_page
from bids_fc.reports.page import render_page
from bids_fc.reports.saved import SavedAnalysis, SavedCohort
from bids_fc.steps.staleness import UNCHECKED
from bids_fc.words import listed

Results = Sequence[ResultRecord]


def _load_cohorts(output: Path, names: Sequence[str]) -> list[SavedCohort]:
    cohorts: dict[str, SavedCohort] = {}
    for name in names:
        record = read_analysis(output, name)
        stem = record.outputs.of_run()
        cohort = cohorts.setdefault(stem.name, SavedCohort(stem, []))
        if record.outputs.seed:
            cohort.maps.append(record)
        else:
            cohort.estimators.append(SavedAnalysis(record, read_nodes(record.outputs.path("nodeindices.tsv"))))
    return list(cohorts.values())


def _shown_together(cohort: SavedCohort, analysis: str, records: Results) -> list[Results]:
    """The analysis's results on this cohort, in groups that have one label and come from the same options."""
    names = [*(saved.outputs.name for saved in cohort.estimators), cohort.stem.name]
    groups: dict[tuple[str, str], list[ResultRecord]] = {}
    for name, record in product(names, records):
        if (record.cohort, record.analysis) == (name, analysis):
            options = {key: value for key, value in record.options.items() if key != "estimators"}
            groups.setdefault((record.label or "", str(options)), []).append(record)
    return [groups[key] for key in sorted(groups, key=lambda key: key[0])]


def _if_whole(results: Results, contribute: Callable[[], Contribution]) -> Contribution:
    """The contribution of these ``results``, with their doubts and warnings."""
    title = results[0].title
    if not all(result.is_whole for result in results):
        return Contribution(doubts=[f"Files of {title} are missing, so it is not shown. Run its command again."])
    return replace(
        contribute(),
        doubts=[UNCHECKED.format(reason=result.doubt, titles=title) for result in results if result.doubt],
        warnings=[warning for result in results for warning in result.warnings],
    )


def _contribution(analysis: Analysis[Any], cohort: SavedCohort, results: Results) -> Contribution:
    label = results[0].label
    names = [result.cohort for result in results]
    # Earlier releases left no trace of an estimator's own part in a result that all share.
    estimators = [saved for saved in cohort.estimators if saved.outputs.name in names] or cohort.estimators
    as_made = [replace(saved, label=label, nodes=results[0].own_nodes(saved.nodes)) for saved in estimators]
    view = SavedCohort(cohort.stem, as_made)
    paths = [path for result in results for path in result.paths]
    return Contribution(
        findings=list(analysis.findings(view)),
        sample=list(analysis.sample(view)),
        details=list(analysis.figures(view)),
        answers_question=analysis.answers_question,
        statistics={saved.entry.name: list(analysis.statistics(saved)) for saved in view.estimators},
        methods=list(analysis.methods(view)),
        citations=list(analysis.citations(view)),
        tables={
            path: what for end, what in analysis.main_tables.items() for path in paths if path.name.endswith(f"_{end}")
        },
    )


def _map_contributions(cohort: SavedCohort, records: Results) -> Iterator[tuple[Results, Contribution]]:
    """The seeds' means and then their models. A sentence of the methods that holds for several is said once."""
    maps = {record.outputs.name: SavedMap(record) for record in cohort.maps}
    of_maps = [record for name in maps for record in records if record.cohort == name]
    parts = {means.ANALYSIS.name: mean_contribution, model.ANALYSIS.name: model_contribution}
    opening, said = [] if cohort.estimators else list(means.sample_in_words(cohort.maps[0])), set()
    for analysis, contribute in parts.items():
        for record in (record for record in of_maps if record.analysis == analysis):
            part = _if_whole([record], partial(contribute, maps[record.cohort], record.label))
            sentences = (*opening, *part.methods)
            yield [record], replace(part, methods=() if tuple(part.methods) in said else sentences)
            opening = []
            said.add(tuple(part.methods))


def _contributions(cohort: SavedCohort, records: Results) -> Iterator[tuple[Results, Contribution]]:
    for analysis in ANALYSES if cohort.estimators else ():
        for results in _shown_together(cohort, analysis.name, records):
            if any(result.outputs.measure or not result.asked for result in results):
                yield results, _if_whole(results, partial(_contribution, analysis, cohort, results))
    yield from _map_contributions(cohort, records)


def _figures(results: Results, part: Contribution) -> tuple[ResultRecord, Files]:
    files: Files = {picture.path: picture.content for picture in part.pictures if picture.path}
    return results[0].of_figures().showing(results), files


def _shows_several(compared: Sequence[Compared], analyses: Sequence[str]) -> bool:
    """Whether these ``analyses`` hold two ways of cleaning the same runs."""
    names = ({way.name for way in family.ways if way.record.outputs.name in analyses} for family in compared)
    return any(len(of_family) > 1 for of_family in names)


def write_group_page(output: Path, desc: str | None) -> None:
    """Draw the cohorts of the last group command, with every result that they have."""
    log, records = read_group_log(output, desc), [record for record in read_results(output) if not record.removed]
    with_means = [record.cohort for record in records if record.analysis == means.ANALYSIS.name and record.is_whole]
    warnings = log.warnings
    if gone := [name for name in log.analyses if name not in with_means]:
        warnings = (f"The results of {listed(gone)} were outdated, and have been removed. Run the group level again.",)
    cohorts = _load_cohorts(output, [name for name in log.analyses if name in with_means])
    parts = {cohort: list(_contributions(cohort, records)) for cohort in cohorts}
    compared = compare_cleaning(output, records)
    cleaning = [cleaning_block(output, compared)] if compared else []
    # The page of one way of cleaning must not go whenever another is run again.
    on_page = cleaning if _shows_several(compared, log.analyses) else []
    shown = {cohort: [part for _, part in found] for cohort, found in parts.items()}
    page = group_page(output, shown, warnings, on_page)

    everything = [pair for found in parts.values() for pair in found]
    pictures = [picture for _, part in everything for picture in part.pictures if picture.path]
    pictures += [picture for block in cleaning for picture in block.pictures]
    captions = {picture.path.name: picture.caption for picture in pictures if picture.path}
    path = page_path(output, desc=desc)
    files: Files = {
        captions_path(output, desc): columns_bytes({"file": list(captions), "caption": list(captions.values())}),
        path: render_page(page, output),
    }
    record = ResultRecord(output=output, cohort=path.stem, analysis=PAGE, title=f"the report {path.name}")
    figures = [_figures(results, part) for results, part in everything if part.pictures]
    results_shown = [result for results, _ in everything for result in results]
    for block in cleaning:
        of_figure = cleaning_result(output, compared)[0].of_figures().showing(results_of(compared))
        figures.append((of_figure, {picture.path: picture.content for picture in block.pictures if picture.path}))
        results_shown += results_of(compared) if on_page else []
    write_results([*figures, (record.showing(results_shown), files)])
