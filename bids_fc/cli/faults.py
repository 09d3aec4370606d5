"""Saving the traceback of a fault that is ours, so that a user can report it."""

import hashlib
from pathlib import Path

from bids_fc._version import __version__, source_commit
from bids_fc.errors import BidsFcError, Fault


def with_saved_traceback(error: BidsFcError, output: Path) -> BidsFcError:
    """The error as the user should see it. The same fault in many runs has one file."""
    if not isinstance(error, Fault):
        return error
    report = f"bids_fc {__version__}, commit {source_commit() or 'unknown'}\n\n{error.trace}"
    log = output / "logs" / f"fault-{hashlib.sha256(report.encode(errors='replace')).hexdigest()[:8]}.log"
    try:
        log.parent.mkdir(parents=True, exist_ok=True)
        log.write_text(report, encoding="utf-8", errors="replace")
    except OSError:
        return BidsFcError(f"{error} Its traceback could not be saved:\n{report}")
    return BidsFcError(f"{error} Its traceback is in {log}")
