"""Where the outputs go."""

from dataclasses import dataclass
from pathlib import Path

from bids_fc.options import RUNNING, label


@dataclass(frozen=True)
class Destination:
    output: Path
    desc: str | None = RUNNING.value(
        label("desc"),
        "a label that keeps this participant analysis apart from others; the group level takes only those that have it",
        metavar="LABEL",
        brief="a label for one of several participant analyses",
    )
    overwrite: bool = RUNNING.switch(
        "replace outputs that were made with other settings", brief="replace outputs made with other settings"
    )
    outputs: str = RUNNING.one_of(
        ("all", "compact"),
        "compact leaves out what can be derived again, such as reports and graphs",
        level="participant",
    )
