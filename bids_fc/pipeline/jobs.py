"""What the nodes are told. Each holds only what shapes its own result, so that a rerun redoes no more than it must."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from bids_fc.dataset.atlas_files import AtlasFiles
from bids_fc.dataset.confounds import Cleaning
from bids_fc.dataset.results import OutputSet
from bids_fc.dataset.timing import Events, Timing
from bids_fc.errors import BidsFcError


@dataclass(frozen=True)
class Source:
    """One run and atlas, and how to clean it."""

    bold: Path
    mask: Path | None
    confounds: Path | None
    atlas: AtlasFiles
    timing: Timing
    cleaning: Cleaning
    min_coverage: float
    references: tuple[Path | int, ...]  # masks, or positions in the atlas
    fingerprint: str  # changes with any input file, and with the version of bids_fc


@dataclass(frozen=True)
class Method:
    """One estimator on one run."""

    name: str
    options: dict[str, Any] = field(default_factory=dict)
    wavelet: tuple[int, str, str] | None = None  # level, transform, filter
    events: Events | None = None
    split_half: bool = False


@dataclass(frozen=True)
class Job:
    source: Source
    methods: tuple[Method, ...]
    outputs: OutputSet
    root: Path
    settings: dict[str, Any]  # those that all estimators share, as sidecars record them
    method_settings: dict[str, dict[str, Any]]
    warnings: tuple[str, ...]
    megabytes: int

    @property
    def name(self) -> str:
        return self.outputs.name

    @property
    def subject(self) -> str:
        return self.outputs.entities["sub"]


@dataclass(frozen=True)
class Problem:
    """Why a run, or one estimator on it, gave nothing."""

    subject: str
    name: str
    error: BidsFcError
