"""Where the outputs go."""

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Destination:
    """``desc`` is the label that keeps this analysis apart from others in the folder ``output``."""

    output: Path
    desc: str | None
    overwrite: bool
