"""The line on a subject's page that says what the group level did with their runs, and links to its page.

The group level comes later than the page, so it writes this line anew and leaves the rest of the page as it is.
"""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from html import escape
from pathlib import Path
from urllib.parse import quote

from bids_fc.outputs.formats import read_columns
from bids_fc.outputs.results import read_results
from bids_fc.outputs.sets import page_path, set_of
from bids_fc.outputs.writing import Files
from bids_fc.words import counted, sentence

NOTE = re.compile(rb'<div id="group-note">.*?</div>', re.DOTALL)
# The note lies within the first so many bytes of a page.
HEAD_BYTES = 2**17


@dataclass(frozen=True)
class Decisions:
    """What the group level did with the subjects of one cohort.

    Attributes
    ----------
    page : str
        The name of the group's page, or nothing if there is none.
    reasons : dict
        For each subject, why each of their runs was excluded, or nothing. It is empty once the summaries have gone.
    results : dict
        The subjects of each model and prediction, by its title.
    """

    cohort: str
    page: str
    reasons: dict[str, list[str]]
    results: dict[str, frozenset[str]]


def _reasons(path: Path) -> dict[str, list[str]]:
    runs = read_columns(path, ("participant_id", "included", "reason"))
    reasons: dict[str, list[str]] = {}
    for subject, included, reason in zip(runs["participant_id"], runs["included"], runs["reason"]):
        reasons.setdefault(subject.removeprefix("sub-"), []).append("" if included == "true" else str(reason))
    return reasons


def read_decisions(output: Path) -> list[Decisions]:
    tables = {set_of(path).name: path for path in output.glob("group/[!.]*_runs.tsv")}
    answers = [record for record in read_results(output) if record.subjects and not record.removed]
    cohorts = {outputs.name: outputs for outputs in map(set_of, tables.values())}
    cohorts |= {outputs.name: outputs for outputs in (record.outputs.of_run() for record in answers)}
    found = []
    for name, outputs in sorted(cohorts.items()):
        page = page_path(output, desc=outputs.desc)
        own = [record for record in answers if record.outputs.of_run().name == name]
        # The models of maps are named only if they rest on other subjects than a model that is named already.
        named: dict[str, frozenset[str]] = {}
        for record in sorted(own, key=lambda record: bool(record.outputs.seed)):
            if not record.outputs.seed or frozenset(record.subjects) not in named.values():
                named[record.title] = frozenset(record.subjects)
        decisions = Decisions(
            cohort=name.replace("_", " "),
            page=page.name if page.exists() else "",
            reasons=_reasons(tables[name]) if name in tables else {},
            results=named,
        )
        found.append(decisions)
    return found


def _of_cohort(decisions: Decisions, reasons: Sequence[str], names_cohort: bool) -> str:
    analysis = escape(f"The group analysis of {decisions.cohort}" if names_cohort else "The group analysis")
    linked = f'<a href="{quote(decisions.page)}">{analysis}</a>' if decisions.page else analysis
    excluded = [reason for reason in reasons if reason]
    if not excluded:
        return f"{linked} included this subject, with {counted(len(reasons), 'run')}."
    whom = "this subject" if len(excluded) == len(reasons) else f"{len(excluded)} of this subject's {len(reasons)} runs"
    return f"{linked} <strong>excluded {whom}</strong>: {escape('; '.join(dict.fromkeys(excluded)))}."


def _sentences(decisions: Decisions, subject: str, names_cohort: bool) -> Iterator[str]:
    """What became of the subject's runs, and then each result for which the opposite holds."""
    reasons = decisions.reasons.get(subject, [])
    if reasons:
        yield _of_cohort(decisions, reasons, names_cohort)
    is_included = "" in reasons
    for title, subjects in decisions.results.items():
        if (subject in subjects) != is_included:
            yield escape(sentence(f"{title} {'left this subject out' if is_included else 'includes this subject'}"))


def group_note(cohorts: Sequence[Decisions], subject: str) -> str:
    """The note as HTML."""
    lines = [" ".join(_sentences(cohort, subject, names_cohort=len(cohorts) > 1)) for cohort in cohorts]
    note = "<br>".join(filter(None, lines)) or "No group analysis in this folder has this subject."
    return f'<div id="group-note">{note}</div>'


def _with_note(page: Path, note: bytes) -> bytes:
    return NOTE.sub(lambda _: note, page.read_bytes(), count=1)


def pages_with_new_notes(output: Path) -> Files:
    """The subjects' pages whose note is no longer true. Those of earlier releases have none."""
    pages, files = sorted(output.glob("sub-*.html")), Files()
    cohorts = read_decisions(output) if pages else []
    for page in pages:
        note = group_note(cohorts, page.stem.removeprefix("sub-")).encode()
        with page.open("rb") as stream:
            present = NOTE.search(stream.read(HEAD_BYTES))
        if present and present[0] != note:
            files[page] = partial(_with_note, page, note)
    return files
