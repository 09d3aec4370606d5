"""The line on a subject's page that says what the group level did with their runs, and links to its page.

The group level comes later than the page, so it writes this line anew and leaves the rest of the page as it is.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from html import escape
from pathlib import Path
from urllib.parse import quote

from bids_fc.outputs.formats import read_columns
from bids_fc.outputs.sets import page_path, set_of
from bids_fc.outputs.writing import Files
from bids_fc.words import counted

NOTE = re.compile(rb'<div id="group-note">.*?</div>', re.DOTALL)
# The note lies within the first so many bytes of a page.
HEAD_BYTES = 2**17


@dataclass(frozen=True)
class Decisions:
    """For each subject of one cohort, why each of their runs was excluded, or nothing. ``page`` may be empty."""

    cohort: str
    page: str
    reasons: dict[str, list[str]]


def read_decisions(output: Path) -> list[Decisions]:
    found = []
    for path in sorted(output.glob("group/[!.]*_runs.tsv")):
        runs, outputs = read_columns(path, ("participant_id", "included", "reason")), set_of(path)
        reasons: dict[str, list[str]] = {}
        for subject, included, reason in zip(runs["participant_id"], runs["included"], runs["reason"]):
            reasons.setdefault(subject.removeprefix("sub-"), []).append("" if included == "true" else str(reason))
        page = page_path(output, desc=outputs.desc)
        found.append(Decisions(outputs.name.replace("_", " "), page.name if page.exists() else "", reasons))
    return found


def _line(decisions: Decisions, reasons: Sequence[str], names_cohort: bool) -> str:
    analysis = escape(f"The group analysis of {decisions.cohort}" if names_cohort else "The group analysis")
    linked = f'<a href="{quote(decisions.page)}">{analysis}</a>' if decisions.page else analysis
    excluded = [reason for reason in reasons if reason]
    if not excluded:
        return f"{linked} included this subject, with {counted(len(reasons), 'run')}."
    whom = "this subject" if len(excluded) == len(reasons) else f"{len(excluded)} of this subject's {len(reasons)} runs"
    return f"{linked} <strong>excluded {whom}</strong>: {escape('; '.join(dict.fromkeys(excluded)))}."


def group_note(cohorts: Sequence[Decisions], subject: str) -> str:
    """The note as HTML."""
    own = [cohort for cohort in cohorts if subject in cohort.reasons]
    lines = [_line(cohort, cohort.reasons[subject], names_cohort=len(cohorts) > 1) for cohort in own]
    return f'<div id="group-note">{"<br>".join(lines) or "No group analysis in this folder has this subject."}</div>'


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
