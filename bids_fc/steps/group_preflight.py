"""The checks of the group level, before anything is computed, and which results it is to write."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bids_fc.analyses.entry import Analysis
from bids_fc.analyses.registry import ANALYSES
from bids_fc.cohorts.covariates import spelling_warnings
from bids_fc.cohorts.plan import CohortPlan, Question
from bids_fc.errors import BidsFcError
from bids_fc.outputs.covariates import location
from bids_fc.outputs.formats import plain
from bids_fc.outputs.results import DESCRIPTIONS, ResultRecord
from bids_fc.steps.group_maps import ANALYSES_OF_MAPS
from bids_fc.steps.group_selection import Selected
from bids_fc.steps.staleness import Inputs, all_results, digests_of_means
from bids_fc.types import Json


def _analyses_of(cohort: CohortPlan) -> Sequence[Analysis[Any]]:
    return ANALYSES_OF_MAPS if cohort.outputs.seed else ANALYSES


def _questions(cohort: CohortPlan, selected: Selected) -> dict[str, Question]:
    questions = {}
    for analysis in _analyses_of(cohort):
        if question := analysis.check(cohort, selected.table):
            spellings = spelling_warnings(selected.needs[analysis.name].columns, selected.table)
            questions[analysis.name] = replace(question, warnings=(*spellings, *question.warnings))
    return questions


def _record(
    analysis: str, question: Question | None, cohort: CohortPlan, command: Json, inputs: Inputs
) -> ResultRecord:
    record = ResultRecord(
        output=inputs.output,
        cohort=cohort.outputs.name,
        analysis=analysis,
        title=DESCRIPTIONS,
        options=plain(command),
        locations={key: location(path, inputs.output) for key, path in command.items() if isinstance(path, Path)},
        estimates={cohort.entry.name: inputs.estimates_digest(cohort)},
    )
    if question:
        record = replace(
            record,
            asked=True,
            title=question.title,
            label=question.label,
            has_own_runs=question.has_own_runs,
            subjects=question.analysed,
            warnings=question.warnings,
        )
    return replace(record, tables={cohort.entry.name: inputs.tables_digest(record, cohort)})


def _checked(cohort: CohortPlan, command: Json, inputs: Inputs, earlier: Mapping[str, ResultRecord]) -> CohortPlan:
    """The cohort with its questions and results. What only describes it gives way to an earlier answer that holds."""
    questions, results = _questions(cohort, inputs.selected(command)), {}
    of_means = {cohort.outputs.name: inputs.estimates_digest(cohort)}
    for analysis in _analyses_of(cohort):
        record = _record(analysis.name, questions.get(analysis.name), cohort, command, inputs)
        answer = earlier.get(record.name)
        if record.asked or not answer or inputs.verdict(answer, of_means).outdated:
            results[analysis.name] = record
    return replace(cohort, questions=questions, results=results)


def check_group(command: Json, inputs: Inputs) -> Selected:
    """The cohorts of a ``command``, each with all that is to be done for it."""
    selected = inputs.selected(command)
    answers = {record.name: record for record in all_results(inputs.output) if record.asked and not record.removed}
    cohorts, problems = [], dict(selected.problems)
    for cohort in selected.cohorts:
        try:
            cohorts.append(_checked(cohort, command, inputs, answers))
        except BidsFcError as error:
            problems[cohort.outputs.name] = error
    return replace(selected, cohorts=tuple(cohorts), problems=problems)


def replacement_warnings(selected: Selected, inputs: Inputs) -> Iterator[str]:
    """A warning for each earlier answer whose place the answer to another question is about to take."""
    answers = {record.name: record for record in all_results(inputs.output) if record.asked and not record.removed}
    for cohort in selected.cohorts:
        for name, question in cohort.questions.items():
            answer = answers.get(cohort.results[name].name)
            if answer and answer.title != question.title:
                yield f"This command replaces the earlier files of {answer.title}. {question.to_keep_both}".strip()


def outdated_answers(selected: Selected, inputs: Inputs) -> Iterator[tuple[ResultRecord, str]]:
    """The earlier answers that this command will remove and not give again, each with the reason."""
    records = all_results(inputs.output)
    of_means = digests_of_means(records)
    of_means |= {cohort.outputs.name: inputs.estimates_digest(cohort) for cohort in selected.cohorts}
    asked = [record for cohort in selected.cohorts for record in cohort.results.values() if record.asked]
    renewed = {record.name for record in asked}
    for answer in records:
        # What several estimators share has the title of their own results, and goes with those.
        is_left = answer.asked and answer.outputs.is_estimate and answer.name not in renewed
        if is_left and (reason := answer.removed or inputs.verdict(answer, of_means).outdated):
            yield answer, reason
