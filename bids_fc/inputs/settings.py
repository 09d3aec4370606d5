"""What the user chose about the input."""

import re
from dataclasses import dataclass
from pathlib import Path

from bids_fc.estimators.entry import Input
from bids_fc.estimators.registry import names_of
from bids_fc.options import CLEANING, INPUT, REGIONS, START, Number, Whole, label, path, text

# Each module of that folder reads one kind of run, and is named after it.
INPUT_TYPES = tuple(sorted(path.stem for path in Path(__file__).with_name("readers").glob("[a-z]*.py")))
DEFAULT_ATLAS = "Schaefer200"
DEFAULT_CONFOUNDS = ("simple",)
DEFAULT_HIGH_PASS = 0.01
PREPROCESSED = "preproc"


def _desc_of_input(value: object) -> str:
    """Other tools put dots into their labels."""
    desc = text(value).removeprefix("desc-")
    if not re.fullmatch(r"[A-Za-z0-9+.]+", desc):
        raise ValueError("a label, such as denoised")
    return desc


def _taking(what: Input) -> str:
    return names_of(lambda entry: what in entry.inputs)


@dataclass(frozen=True)
class Selection:
    """Which runs to take."""

    derivatives: Path
    participant_label: tuple[str, ...] = START.values(
        "LABEL", "the subjects to take, with or without sub- (default: all)", label("sub")
    )
    session_label: tuple[str, ...] = INPUT.values("LABEL", "sessions, with or without ses-", label("ses"))
    task_id: tuple[str, ...] = INPUT.values("LABEL", "tasks", label("task"), aliases=("-t",))
    space: str | None = INPUT.value(
        text, "the space to read, such as MNI152NLin6Asym, T1w, fsLR or MNI152NLin6Asym:res-2"
    )
    bids_filter_file: Path | None = INPUT.file("JSON with a 'bold' query, as for fMRIPrep")
    input_type: str = INPUT.one_of(
        ("auto", *INPUT_TYPES), "the kind of run to read; with auto, the atlas decides", level="participant"
    )
    input_desc: str = INPUT.value(
        _desc_of_input,
        "the desc of the runs; any other than preproc is taken as denoised",
        default=PREPROCESSED,
        metavar="LABEL",
        level="participant",
    )
    repetition_time: float | None = INPUT.value(
        Number(0, 30, above=True), "in place of the sidecars' own", metavar="SECONDS", level="participant"
    )
    combine_runs: bool = INPUT.switch(
        "give one estimate from all of a subject's runs of a task and session", level="participant"
    )
    raw_dataset: Path | None = INPUT.file(f"the raw BIDS dataset, where the events for {_taking('design')} are")


@dataclass(frozen=True)
class RegionChoice:
    """Which regions to take. ``atlas`` is empty where the user named none."""

    atlas: tuple[str, ...] = START.values(
        "NAME_OR_PATH",
        f"built-in atlases, atlas files, or the atlas label of region series (default: {DEFAULT_ATLAS})",
        level="participant",
    )
    seeds: Path | None = REGIONS.file("a table of name, x, y, z and radius in mm: spheres, alone or added to --atlas")
    surfaces: tuple[Path, ...] = REGIONS.values(
        "FILE", "the left and the right midthickness, for a mesh that is not built in", path
    )
    min_coverage: float = REGIONS.value(Number(0, 1), "the share of a region that must hold usable voxels", default=0.5)
    ignore_atlas_space: bool = REGIONS.switch("use an atlas even though it names another template")
    network_table: Path | None = REGIONS.file(
        "columns name (or index) and network; a region may have several rows", level="both"
    )
    reference_regions: tuple[str, ...] = REGIONS.values(
        "VALUE", f"two atlas labels or masks, for {_taking('reference')}"
    )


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

    confounds: tuple[str, ...] = START.values(
        "PRESET_OR_COLUMN",
        "none, motion, simple, scrubbing, compcor, or column names "
        f"(default: {' '.join(DEFAULT_CONFOUNDS)}; none for region series and denoised runs)",
        level="participant",
    )
    high_pass: float | None = CLEANING.value(
        Number(0, 100), f"0 is off (default: {DEFAULT_HIGH_PASS}; 0 for region series and denoised runs)", metavar="HZ"
    )
    low_pass: float | None = CLEANING.value(Number(0, 100), "(default: off)", metavar="HZ")
    fd_threshold: float | None = CLEANING.value(
        Number(0, 1000), "censor volumes with more framewise displacement", metavar="MM"
    )
    dummy_scans: int | None = CLEANING.value(
        Whole(0, 10_000), "volumes to drop at the start (default: as the confounds mark)"
    )

    def settled(self, cleaned_already: bool) -> Cleaning:
        default_high_pass = 0.0 if cleaned_already else DEFAULT_HIGH_PASS
        return Cleaning(
            confounds=self.confounds or (("none",) if cleaned_already else DEFAULT_CONFOUNDS),
            high_pass=default_high_pass if self.high_pass is None else self.high_pass,
            low_pass=self.low_pass or None,
            fd_threshold=self.fd_threshold or None,
            dummy_scans=self.dummy_scans,
        )
