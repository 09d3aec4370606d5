"""Where the outputs go."""

from dataclasses import dataclass
from pathlib import Path

from bids_fc.options import RUNNING, label


@dataclass(frozen=True)
class Destination:
    output: Path
    desc: str | None = RUNNING.value(
        label("desc"),
        "a label that keeps this analysis apart from others",
        metavar="LABEL",
        brief="a label that keeps this analysis apart",
    )
    overwrite: bool = RUNNING.switch(
        "replace outputs that were made with other settings", brief="replace outputs made with other settings"
    )
    outputs: str = RUNNING.one_of(
        ("all", "compact"),
        "compact leaves out what can be derived again, such as reports and graphs",
        level="participant",
    )
