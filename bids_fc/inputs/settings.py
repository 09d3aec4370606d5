"""What the user chose about the input."""

from dataclasses import dataclass
from pathlib import Path

# Each module of that folder reads one kind of run, and is named after it.
INPUT_TYPES = tuple(sorted(path.stem for path in Path(__file__).with_name("readers").glob("[a-z]*.py")))
DEFAULT_ATLAS = "Schaefer200"
DEFAULT_CONFOUNDS = ("simple",)
DEFAULT_HIGH_PASS = 0.01
PREPROCESSED = "preproc"


@dataclass(frozen=True)
class Selection:
    """Which runs to take. ``repetition_time`` is in seconds."""

    derivatives: Path
    participant_label: tuple[str, ...]
    session_label: tuple[str, ...]
    task_id: tuple[str, ...]
    space: str | None
    bids_filter_file: Path | None
    input_type: str
    input_desc: str
    repetition_time: float | None
    combine_runs: bool
    raw_dataset: Path | None


@dataclass(frozen=True)
class RegionChoice:
    """Which regions to take. ``atlas`` is empty where the user named none."""

    atlas: tuple[str, ...]
    seeds: Path | None
    surfaces: tuple[Path, ...]
    min_coverage: float
    ignore_atlas_space: bool
    network_table: Path | None
    reference_regions: tuple[str, ...]


@dataclass(frozen=True)
class Cleaning:
    """How one run is cleaned. Frequencies are in Hz, and the threshold is in mm."""

    confounds: tuple[str, ...]
    high_pass: float
    low_pass: float | None
    fd_threshold: float | None
    dummy_scans: int | None

    @property
    def needs_table(self) -> bool:
        return self.confounds != ("none",) or self.fd_threshold is not None


@dataclass(frozen=True)
class CleaningChoice:
    """The cleaning that the user asked for. What they left open depends on the kind of run."""

    confounds: tuple[str, ...]
    high_pass: float | None
    low_pass: float | None
    fd_threshold: float | None
    dummy_scans: int | None

    def settled(self, cleaned_already: bool) -> Cleaning:
        default_high_pass = 0.0 if cleaned_already else DEFAULT_HIGH_PASS
        return Cleaning(
            confounds=self.confounds or (("none",) if cleaned_already else DEFAULT_CONFOUNDS),
            high_pass=default_high_pass if self.high_pass is None else self.high_pass,
            low_pass=self.low_pass or None,
            fd_threshold=self.fd_threshold or None,
            dummy_scans=self.dummy_scans,
        )
