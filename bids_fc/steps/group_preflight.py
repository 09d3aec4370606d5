"""The checks of the group level, before anything is computed, and which results it is to write."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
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
from bids_fc.words import first_few


def _analyses_of(cohort: CohortPlan) -> Sequence[Analysis[Any]]:
    return ANALYSES_OF_MAPS if cohort.outputs.seed else ANALYSES


def has_fewer_runs(cohort: CohortPlan, everyone: Sequence[CohortPlan]) -> bool:
    """Whether it is a seed's, and lacks runs that the matrices or other seeds of those subjects have."""
    siblings = [other for other in everyone if other.outputs.of_run() == cohort.outputs.of_run()]
    return bool(cohort.seed) and any(len(other.runs) > len(cohort.runs) for other in siblings)


def _of_seed(question: Question, cohort: CohortPlan, everyone: Sequence[CohortPlan]) -> Question:
    """The question with its seed in the title, and in the warnings if they may hold for that seed alone."""
    whose = f"For the map of {cohort.seed}: " if has_fewer_runs(cohort, everyone) else ""
    warnings = tuple(whose + warning for warning in question.warnings)
    return replace(question, title=f"{question.title} on the map of {cohort.seed}", warnings=warnings)


def _questions(cohort: CohortPlan, selected: Selected) -> dict[str, Question]:
    questions: dict[str, Question] = {}
    for analysis in _analyses_of(cohort):
        if question := analysis.check(replace(cohort, questions=questions), selected.table):
            spellings = spelling_warnings(selected.needs[analysis.name].columns, selected.table)
            question = replace(question, warnings=(*spellings, *question.warnings))
            questions[analysis.name] = _of_seed(question, cohort, selected.cohorts) if cohort.seed else question
    return questions


def _record(
    analysis: str, question: Question | None, cohort: CohortPlan, command: Json, inputs: Inputs
) -> ResultRecord:
    record = ResultRecord(
        output=inputs.output,
        cohort=cohort.outputs.name,
        analysis=analysis,
        title=f"summaries of the map of {cohort.seed}" if cohort.seed else DESCRIPTIONS,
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


def _unshown_maps(command: Json, selected: Selected, answers: Iterable[ResultRecord]) -> Iterator[str]:
    """A warning of the earlier models of those maps that --seed-maps leaves out."""
    chosen = {cohort.outputs.name for cohort in selected.cohorts}
    titles = dict.fromkeys(answer.title for answer in answers if answer.outputs.seed and answer.cohort not in chosen)
    if titles and command.get("seed_maps"):
        yield (
            f"--seed-maps leaves out these earlier results: {first_few(list(titles))}. The report does not show them. "
            "Their files stay in group/ as their own command made them, for as long as they are up to date."
        )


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
    warnings = selected.warnings + tuple(_unshown_maps(command, selected, answers.values()))
    return replace(selected, cohorts=tuple(cohorts), problems=problems, warnings=warnings)


def replacement_warnings(selected: Selected, inputs: Inputs) -> Iterator[str]:
    """A warning for each earlier answer whose place the answer to another question is about to take."""
    answers = {record.name: record for record in all_results(inputs.output) if record.asked and not record.removed}
    by_advice: dict[tuple[str, str], dict[str, None]] = {}
    for cohort in selected.cohorts:
        for name, question in cohort.questions.items():
            answer = answers.get(cohort.results[name].name)
            if answer and answer.title != question.title:
                by_advice.setdefault((name, question.to_keep_both), {})[answer.title] = None
    for (_, advice), titles in by_advice.items():
        yield f"This command replaces the earlier files of {first_few(list(titles))}. {advice}".strip()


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
