"""What a command of the participant level makes out of date: earlier outputs, pages, and the group's results."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from bids_fc.errors import BidsFcError, DataError, RunError
from bids_fc.inputs.bids.names import without
from bids_fc.outputs.covariates import COVARIATES_FOLDER
from bids_fc.outputs.records import read_estimate, read_run
from bids_fc.outputs.replacing import changed_inputs, conflict, remove_set
from bids_fc.outputs.sets import OutputSet, find_results_and_maps, find_run_outputs, page_path
from bids_fc.outputs.writing import write_files
from bids_fc.reports.group_note import pages_with_new_notes
from bids_fc.settings import Settings
from bids_fc.steps.jobs import Job, Problem
from bids_fc.steps.request import COMBINED_OVER, Request
from bids_fc.words import first_few

REMOVED_OUTPUTS = "The earlier outputs were removed as outdated, because {}."


def _is_decisive(problem: Problem, request: Request, has_jobs: bool) -> bool:
    """Whether the problem shows that there is nothing to be had, where an earlier command had something.

    A full disk says nothing of the data. Nor does a command under which no run at all works, as with a typing error.
    """
    if request.destination.overwrite:
        return problem.skipped or (has_jobs and isinstance(problem.error, DataError | RunError))
    return problem.skipped and problem.has_earlier_settings


def _other_inputs(outputs: OutputSet, request: Request, renewed: Job | None) -> list[str]:
    """The inputs that have changed; and, if its run has just been ``renewed``, those that it has gained or lost."""
    recorded = (read_estimate(outputs) if outputs.is_estimate else read_run(outputs)).input_digests
    changed = changed_inputs(recorded, request.roots)
    if recorded and renewed:
        # Only some estimators read the events.
        others = {name for name, _ in recorded.items() ^ (renewed.provenance.input_digests or {}).items()}
        changed += [Path(name).name for name in sorted(others) if not name.endswith("events.tsv")]
    return changed


def _as_combined(outputs: OutputSet) -> str:
    return replace(outputs, entities=without(outputs.entities, *COMBINED_OVER), measure=None).name


def _is_overwritten_by_combining(outputs: OutputSet, request: Request) -> bool:
    """Whether --overwrite covers this run. With and without --combine-runs, the same runs have different names."""
    if not request.destination.overwrite or outputs.is_estimate:
        return False
    return bool(read_run(outputs).settings.get("combine_runs")) != request.selection.combine_runs


def _lost_its_conditions(outputs: OutputSet, renewed: Sequence[Job]) -> bool:
    """Whether it is a difference, and the conditions beside it now have other settings."""
    if "diff" not in outputs.entities:
        return False
    family = outputs.of_all_conditions().name
    provenances = (provenance for job in renewed for provenance in job.provenances)
    alike = (
        one for one in provenances if "cond" in one.outputs.entities and one.outputs.of_all_conditions().name == family
    )
    return any(conflict(replace(provenance, outputs=outputs, condition=None)) for provenance in alike)


def _outdated(
    earlier: Sequence[OutputSet], renewed: Sequence[Job], failed: set[str], request: Request
) -> Iterator[tuple[OutputSet, str]]:
    jobs, combined = {job.name: job for job in renewed}, {_as_combined(job.provenance.outputs) for job in renewed}
    for outputs in earlier:
        if outputs.name in failed:
            yield outputs, "this command could not make them again"
        elif changed := _other_inputs(outputs, request, jobs.get(outputs.of_run().name)):
            yield outputs, f"{changed[0]} has changed"
        elif _lost_its_conditions(outputs, renewed):
            yield outputs, "its conditions were estimated again with other settings"
        elif _as_combined(outputs) in combined and _is_overwritten_by_combining(outputs, request):
            yield outputs, "they combine the runs in another way"


def displaced_estimates(jobs: Sequence[Job], output: Path) -> list[OutputSet]:
    """The estimates on disk whose runs these ``jobs`` give other settings. They go when those runs are written."""
    changed = {job.name: job.subject for job in jobs if conflict(job.provenance)}
    subjects = dict.fromkeys(changed.values())
    on_disk = [result for subject in subjects for result in find_results_and_maps(output, subject)]
    return [result for result in on_disk if result.of_run().name in changed]


def remove_outdated_outputs(
    subjects: Sequence[str], jobs: Sequence[Job], written: set[str], problems: Sequence[Problem], request: Request
) -> list[tuple[str, str]]:
    """Remove the subjects' stale outputs, among those under the command's --desc that it has not ``written``.

    It returns the name of each with a warning.
    """
    output, desc = request.destination.output, request.destination.desc
    on_disk = [
        outputs
        for subject in subjects
        for outputs in (*find_run_outputs(output, subject), *find_results_and_maps(output, subject))
    ]
    earlier = [outputs for outputs in on_disk if outputs.desc == desc and outputs.name not in written]
    if not earlier:
        return []
    failed = {problem.name for problem in problems if _is_decisive(problem, request, has_jobs=bool(jobs))}
    outdated = list(_outdated(earlier, [job for job in jobs if job.name in written], failed, request))
    for outputs, _ in outdated:
        remove_set(outputs)
    return [(outputs.name, REMOVED_OUTPUTS.format(why)) for outputs, why in outdated]


def _snapshot(folder: Path) -> dict[Path, int]:
    """When each of a folder's files was written. A file that would stay the same is not written again."""
    return {path: path.lstat().st_mtime_ns for path in folder.rglob("[!.]*.*")}


def state_of(output: Path, subjects: Sequence[str]) -> dict[Path, dict[Path, int]]:
    """A snapshot of each of the subjects' folders and of the tables, if a page or a group result may rest on them."""
    has_group = (output / "group").exists()
    folders = [output / f"sub-{subject}" for subject in subjects if has_group or page_path(output, subject).exists()]
    return {folder: _snapshot(folder) for folder in [*folders, *[output / COVARIATES_FOLDER] * has_group]}


def _remove_group_results(settings: Settings) -> Iterator[str]:
    # The group level's libraries take a second to import.
    from bids_fc.steps.staleness import REMOVED, Inputs, all_results, remove_outdated, told

    removed, _ = remove_outdated(Inputs(settings), at_group_level=False)
    yield from told(REMOVED, removed)
    write_files(pages_with_new_notes(settings.destination.output) if removed else {})
    if any(
        result.files and not (result.estimates or result.shows) for result in all_results(settings.destination.output)
    ):
        yield "The group's results of an earlier release may be outdated now. Run the group level again."


def remove_dependants(before: Mapping[Path, dict[Path, int]], settings: Settings) -> list[str]:
    """Remove the pages and the group's results that rest on what has changed since ``before``; return the warnings."""
    output, warnings = settings.destination.output, []
    now = {folder: _snapshot(folder) for folder in before}
    # A page stays true if its subject has only gained outputs.
    rewritten = [folder for folder in before if not before[folder].items() <= now[folder].items()]
    pages = [page for folder in rewritten if (page := output / f"{folder.name}.html").exists()]
    if pages and settings.mode.reports not in (None, "all"):
        write_files({}, replaced=pages)
        names = first_few([page.name for page in pages])
        warnings.append(f"Removed as outdated: {names}. To write the reports again, add --reports-only.")
    if now != before and (output / "group").exists():
        try:
            warnings += _remove_group_results(settings)
        except (BidsFcError, OSError) as error:
            # Other jobs may be changing the same folder, and this one has done its own work.
            warnings.append(f"The group's results could not be checked ({error}). Run the group level again.")
    return warnings
