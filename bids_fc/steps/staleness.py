"""The one rule that says which of the group's results are out of date.

A result stays for as long as its own command would find the same estimates and the same values in the tables. Unless
it has runs of its own, those must also be the runs of the cohort's means. The page and its figures stay for as long
as the results that they show.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, replace
from pathlib import Path

from bids_fc.analyses import harmonization, means
from bids_fc.cohorts.caveats import nuisance_columns
from bids_fc.cohorts.covariates import visits_of
from bids_fc.cohorts.plan import CohortPlan
from bids_fc.errors import BidsFcError, MissingInput, SelectionError
from bids_fc.inputs.bids.participants import Participants
from bids_fc.outputs.digests import digest, file_digest
from bids_fc.outputs.formats import plain
from bids_fc.outputs.former_results import former_results
from bids_fc.outputs.group_tables import RunEntry
from bids_fc.outputs.records import EstimateRecord
from bids_fc.outputs.results import CLEANING, ResultRecord, read_results, remove_result
from bids_fc.outputs.writing import Files, write_files
from bids_fc.settings import Settings, make_settings
from bids_fc.steps.group_selection import SavedOutputs, Selected, filtered_columns, select_cohorts
from bids_fc.types import Json
from bids_fc.words import listed

REMOVED = "Removed as outdated, because {reason}: {titles}. To have a result again, repeat its command."
TO_BE_REMOVED = "This command would remove as outdated, because {reason}: {titles}."
UNCHECKED = "Kept from an earlier command, and could not be checked, because {reason}: {titles}."
OTHER_ESTIMATES = "subjects or their estimates have changed"
OTHER_TABLES = "a table has changed"
OTHER_RUNS = "--harmonize differs, or the group level has since taken other runs or estimates"
OTHER_RESULTS = "the results have changed"
# Results, each with the reason for what befalls it.
Reasons = Sequence[tuple[ResultRecord, str]]


@dataclass(frozen=True)
class Verdict:
    """Why a result is ``outdated``, or why it could not be checked. Both are empty for one that holds."""

    outdated: str = ""
    doubt: str = ""


def _described(runs: Sequence[RunEntry]) -> list[list[str]]:
    # The last digits of a mean may depend on the machine.
    return [[run.outputs.name, *(f"{value:.6g}" for value in astuple(run.quality))] for run in runs]


def _cells(name: str, runs: Sequence[RunEntry], table: Participants) -> list[str] | None:
    """The runs' values in a column, or None if the tables lack it or it has a fault."""
    try:
        return list(table.column(name, visits_of(runs), categorical=True).tolist()) if table.has(name) else None
    except BidsFcError:
        return None


class Inputs:
    """What the cohorts of any command rest on today, in the folders that these ``settings`` name."""

    def __init__(self, settings: Settings) -> None:
        self.output, self._derivatives = settings.destination.output, settings.selection.derivatives
        self._saved = SavedOutputs(self.output)
        self._selected: dict[str, Selected] = {}
        self._estimates: dict[tuple[EstimateRecord, ...], str] = {}

    def selected(self, options: Json) -> Selected:
        key = json.dumps(plain(options))
        if key not in self._selected:
            settings = make_settings(self._derivatives, self.output, "group", options)
            self._selected[key] = select_cohorts(settings, self._saved)
        return self._selected[key]

    def estimates_digest(self, cohort: CohortPlan) -> str:
        if cohort.records not in self._estimates:
            of_runs = [self._saved.digest(record.outputs) for record in cohort.records]
            self._estimates[cohort.records] = digest(_described(cohort.runs), of_runs)
        of_stored = self._estimates[cohort.records]
        return digest(of_stored, cohort.sites) if cohort.sites else of_stored

    def tables_digest(self, record: ResultRecord, cohort: CohortPlan) -> str:
        """The digest of the cells that the result takes from the tables, so other columns and rows may change."""
        selected, networks = self.selected(record.command), cohort.options.network_table
        needs = selected.needs.get(record.analysis)
        columns = [*needs.columns, *nuisance_columns(selected.table)] if needs and needs.columns else []
        # Every analysis gets the values that these columns have shaped.
        columns += selected.needs[harmonization.ANALYSIS.name].columns
        cells = {name: _cells(name, cohort.runs, selected.table) for name in columns}
        if record.asked:
            return digest(cells, networks and file_digest(networks))
        # What describes a cohort also says who was left out.
        filtered = [
            _cells(name, cohort.excluded, selected.table) for name in filtered_columns(cohort.options.cohort.where)
        ]
        return digest(cells, networks and file_digest(networks), _described(cohort.excluded), filtered)

    def verdict(self, record: ResultRecord, of_means: Mapping[str, str]) -> Verdict:
        """``of_means`` holds the digest of the estimates in each cohort's means, by its name."""
        if not record.estimates:
            return Verdict(doubt=record.doubt)
        recorded = {record.cohort_of(name): found for name, found in record.estimates.items()}
        if not record.has_own_runs and any(of_means.get(name, found) != found for name, found in recorded.items()):
            return Verdict(outdated=OTHER_RUNS)
        try:
            return Verdict(outdated=self._change(record))
        except SelectionError:
            return Verdict(outdated=OTHER_ESTIMATES)
        except (BidsFcError, OSError) as error:
            return Verdict(doubt=f"an input cannot be read ({str(error).rstrip('.')})")

    def _change(self, record: ResultRecord) -> str:
        selected = self.selected(record.command)
        for estimator in record.estimates:
            problem = selected.problems.get(record.cohort_of(estimator))
            if isinstance(problem, MissingInput):
                raise problem
        cohorts = {
            cohort.entry.name: cohort
            for cohort in selected.cohorts
            if record.cohort in (cohort.outputs.name, cohort.outputs.without_estimator().name)
        }
        if {name: self.estimates_digest(cohort) for name, cohort in cohorts.items()} != record.estimates:
            return OTHER_ESTIMATES
        tables = {name: self.tables_digest(record, cohort) for name, cohort in cohorts.items()}
        return "" if tables == record.tables else OTHER_TABLES


def digests_of_means(records: Sequence[ResultRecord]) -> dict[str, str]:
    of_means = [record for record in records if record.analysis == means.ANALYSIS.name and not record.removed]
    return {record.cohort: estimates for record in of_means for estimates in record.estimates.values()}


def all_results(output: Path) -> list[ResultRecord]:
    """The records of the group's results, with new ones for those of earlier releases."""
    recorded = read_results(output)
    return recorded + former_results(output, recorded)


def record_former_results(output: Path) -> None:
    files = Files()
    for record in former_results(output, read_results(output)):
        files |= record.as_file()
    write_files(files)


def _stale_pages(output: Path) -> list[ResultRecord]:
    records = read_results(output)
    current = {record.name: record for record in records if not record.removed}
    shown = {name for record in records for name in record.shows if name in current}
    digests = {name: current[name].content_digest() for name in shown}
    return [record for record in records if any(digests.get(name) != was for name, was in record.shows.items())]


def told(template: str, reasons: Reasons) -> list[str]:
    """A sentence for each reason, with the titles of the results that it holds for."""
    titles: dict[str, dict[str, None]] = {}
    for record, reason in reasons:
        titles.setdefault(reason, {})[record.title] = None
    return [template.format(titles=listed(list(names)), reason=reason) for reason, names in titles.items()]


def remove_outdated(inputs: Inputs, at_group_level: bool, redraws_page: bool = False) -> tuple[Reasons, Reasons]:
    """Remove the results that are out of date. It returns those, and the ones that could not be checked.

    Nobody may read the log of a participant's job, so what that removes is told again by the next group command.
    """
    records = [record for record in read_results(inputs.output) if not record.shows]
    of_means, removed, doubted = digests_of_means(records), [], []
    for record in records:
        if record.removed and not at_group_level:
            continue
        verdict = Verdict(outdated=record.removed) if record.removed else inputs.verdict(record, of_means)
        if verdict.outdated:
            remove_result(record, reason="" if at_group_level or not record.asked else verdict.outdated)
            removed.append((record, verdict.outdated))
        elif at_group_level:
            write_files(replace(record, doubt=verdict.doubt).as_file() if verdict.doubt != record.doubt else {})
            doubted += [(record, verdict.doubt)] if verdict.doubt and record.asked else []
    for record in _stale_pages(inputs.output):
        remove_result(record)
        is_made_again = redraws_page or (at_group_level and record.analysis == CLEANING)
        removed += [] if is_made_again else [(record, OTHER_RESULTS)]
    return removed, doubted
