"""The version, which is written here alone, and the commit where it can be known."""

import json
import subprocess
from functools import cache
from importlib import metadata
from pathlib import Path

__version__ = "0.3.0"


@cache
def source_commit() -> str | None:
    """That of a checkout, with "-dirty" if it has been edited, or that which pip installed from a git URL."""
    checkout = Path(__file__).parents[1]
    try:
        if (checkout / ".git").exists() and (checkout / "setup.cfg").exists():
            describe = ["git", "--no-optional-locks", "describe", "--always", "--dirty", "--abbrev=12", "--exclude=*"]
            return subprocess.run(describe, cwd=checkout, capture_output=True, text=True).stdout.strip() or None
        origin = json.loads(metadata.distribution("bids_fc").read_text("direct_url.json") or "{}")
    except (OSError, metadata.PackageNotFoundError):
        return None
    return origin.get("vcs_info", {}).get("commit_id", "")[:12] or None
