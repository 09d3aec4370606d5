"""What the user chose about the input."""

import re
from dataclasses import dataclass, fields
from pathlib import Path

from bids_fc.estimators.registry import names_of
from bids_fc.limits import MAX_SEED_MAPS, MAX_TR
from bids_fc.options import (
    CLEANING,
    INPUT,
    MAPS,
    REGIONS,
    START,
    TASK,
    Number,
    Whole,
    breathing_band,
    label,
    path,
    text,
)
from bids_fc.types import Json

# Each module of that folder reads one kind of run, and is named after it.
INPUT_TYPES = tuple(sorted(path.stem for path in Path(__file__).with_name("readers").glob("[a-z]*.py")))
DEFAULT_ATLAS = "Schaefer200"
DEFAULT_CONFOUNDS = ("simple",)
DEFAULT_HIGH_PASS = 0.01  # In Hz: the usual lower end of the resting-state band.
PREPROCESSED = "preproc"
DEFAULT_FWHM = 6.0  # In mm: two to three voxels, which is the usual choice.
MAX_FWHM = 20  # In mm. A wider kernel blurs whole lobes, and on a mesh its memory grows with the square.


def _desc_of_input(value: object) -> str:
    """Convert to a desc label. It may hold dots, which other tools put into theirs."""
    desc = text(value).removeprefix("desc-")
    if not re.fullmatch(r"[A-Za-z0-9+.]+", desc):
        raise ValueError("a label, such as denoised")
    return desc


def _confound(value: object) -> str:
    """Convert to a preset in lower case, since XCP-D writes capitals too. Column names keep their letter case."""
    return text(value).lower() if text(value).lower() in ("24p", "36p", "acompcor") else text(value)


@dataclass(frozen=True)
class Selection:
    """Which runs to take."""

    derivatives: Path
    participant_label: tuple[str, ...] = START.values(
        "LABEL",
        "the subjects to take, with or without sub- (default: all)",
        label("sub"),
        brief="take only these subjects",
    )
    session_label: tuple[str, ...] = INPUT.values(
        "LABEL", "the sessions to take, with or without ses- (default: all)", label("ses")
    )
    task_id: tuple[str, ...] = INPUT.values(
        "LABEL", "the tasks to take (default: all)", label("task"), aliases=("-t",), brief="take only these tasks"
    )
    space: str | None = INPUT.value(
        text,
        "the space to read, such as MNI152NLin6Asym, T1w, fsLR or MNI152NLin6Asym:res-2",
        metavar="NAME",
        brief="the space to read, such as MNI152NLin6Asym",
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
        Number(0, MAX_TR, above=True),
        "the TR, in place of the sidecars' own",
        metavar="SECONDS",
        level="participant",
        brief="the TR, if no sidecar gives it",
    )
    combine_runs: bool = INPUT.switch(
        "give one estimate from all of a subject's runs of a task and session",
        level="participant",
        brief="give one estimate from all runs of a session",
    )
    raw_dataset: Path | None = INPUT.file(
        "the raw BIDS dataset, where the events files are", brief="the raw BIDS dataset with the events files"
    )

    @property
    def is_table(self) -> bool:
        """Whether the ``derivatives`` are a table of runs, and not a dataset's folder."""
        return self.derivatives.is_file()

    @property
    def datasets(self) -> list[Path]:
        """Where the tables about the subjects are sought."""
        return [place for place in (self.derivatives, self.raw_dataset) if place]

    @property
    def folder(self) -> Path:
        """Where the paths of the inputs start."""
        return self.derivatives.parent if self.is_table else self.derivatives


@dataclass(frozen=True)
class RegionChoice:
    """Which regions to take. ``atlas`` is empty where the user named none."""

    atlas: tuple[str, ...] = START.values(
        "NAME_OR_PATH",
        f"built-in atlases, atlas files, A+B to join two, or the atlas label of region series "
        f"(default: {DEFAULT_ATLAS})",
        level="participant",
        brief=f"a built-in atlas or a file (default: {DEFAULT_ATLAS})",
    )
    seeds: Path | None = REGIONS.file(
        "a table of name, x, y, z and radius in mm: spheres, alone or added to --atlas",
        brief="a table of spheres: name, x, y and z in mm",
    )
    surfaces: tuple[Path, ...] = REGIONS.values(
        "FILE", "the left and the right midthickness, for a mesh that is not built in", path
    )
    min_coverage: float = REGIONS.value(Number(0, 1), "the share of a region that must hold usable voxels", default=0.5)
    ignore_atlas_space: bool = REGIONS.switch("use an atlas even though it names another template")
    network_table: Path | None = REGIONS.file(
        "columns name (or index), network and perhaps x, y and z in mm; a region may have several rows", level="both"
    )
    reference_regions: tuple[str, ...] = REGIONS.values(
        "VALUE", f"two atlas labels or masks, for {names_of(lambda entry: 'reference' in entry.inputs)}"
    )


@dataclass(frozen=True)
class MapChoice:
    """Which seeds get a map, and how its targets are smoothed."""

    seed_maps: tuple[str, ...] = MAPS.values(
        "NAME",
        f"map the correlation of up to {MAX_SEED_MAPS} regions, networks or seeds with every voxel or vertex; "
        "the group level takes all maps, unless this names some, or none",
        level="both",
        brief="map these regions or seeds against every voxel",
    )
    smooth: float | None = MAPS.value(
        Number(0, MAX_FWHM),
        f"the smoothing of seed maps in mm; 0 is off, and no matrix changes (default: {DEFAULT_FWHM:g})",
        metavar="FWHM",
    )

    @property
    def fwhm(self) -> float:
        return DEFAULT_FWHM if self.smooth is None else self.smooth

    @property
    def wants_none(self) -> bool:
        return [name.casefold() for name in self.seed_maps] == ["none"]

    @property
    def are_made(self) -> bool:
        return bool(self.seed_maps) and not self.wants_none


@dataclass(frozen=True)
class Cleaning:
    """How one run is cleaned. Frequencies are in Hz, the threshold in mm, and the motion filter in breaths a minute."""

    confounds: tuple[str, ...]
    high_pass: float
    low_pass: float | None
    fd_threshold: float | None
    dummy_scans: int | None
    motion_filter: tuple[float, float] | None = None
    max_seconds: float | None = None
    task_regression: str = "none"
    left_out: tuple[int, ...] = ()  # The volumes that a sample_mask leaves out.
    beta_series: bool = False

    @property
    def needs_table(self) -> bool:
        return self.confounds != ("none",) or self.fd_threshold is not None or self.motion_filter is not None

    @property
    def recorded(self) -> Json:
        """The settings for sidecars. Later options are left out where off, as earlier outputs lack them too."""
        return {
            field.name: getattr(self, field.name)
            for field in fields(self)
            if getattr(self, field.name) != field.default
        }


@dataclass(frozen=True)
class CleaningChoice:
    """The cleaning that the user asked for. What they left open depends on the kind of run."""

    confounds: tuple[str, ...] = START.values(
        "PRESET_OR_COLUMN",
        "none, motion, simple, scrubbing, compcor, 24p, 36p, acompcor, or column names "
        f"(default: {' '.join(DEFAULT_CONFOUNDS)}; none for region series and denoised runs)",
        _confound,
        level="participant",
        brief="what to regress out (default: simple)",
    )
    high_pass: float | None = CLEANING.value(
        Number(0, 100),
        f"the high-pass cutoff; 0 is off (default: {DEFAULT_HIGH_PASS}; 0 for region series and denoised runs)",
        metavar="HZ",
    )
    low_pass: float | None = CLEANING.value(
        Number(0, 100),
        "the low-pass cutoff (default: off)",
        metavar="HZ",
        brief="the low-pass cutoff (default: off)",
    )
    fd_threshold: float | None = CLEANING.value(
        Number(0, 1000),
        "censor volumes with more framewise displacement",
        metavar="MM",
        brief="censor volumes with more head motion",
    )
    dummy_scans: int | None = CLEANING.value(
        Whole(0, 10_000), "volumes to drop at the start (default: as the confounds mark)", metavar="VOLUMES"
    )
    motion_filter: tuple[float, float] | None = CLEANING.value(
        breathing_band, "notch-filter the motion parameters in this band of breaths a minute", metavar="LOW-HIGH"
    )
    max_seconds: float | None = CLEANING.value(
        Number(0, 1e6, above=True), "cut every run once this much time has been kept", metavar="SECONDS"
    )
    task_regression: str | None = TASK.value(
        text,
        "remove evoked responses, of the canonical shape or of any (default: none; fir for --beta-series and gppi)",
        choices=("none", "hrf", "fir"),
        brief="remove the evoked responses of a task",
    )
    conditions: tuple[str, ...] = TASK.values(
        "NAME", "give one estimate for each of these trial types", brief="give one matrix for each of these trial types"
    )
    beta_series: bool = TASK.switch(
        "estimate each of --conditions from its trials' responses, not from its volumes",
        brief="estimate the conditions from single trials",
    )
    left_out: tuple[int, ...] = ()  # Only a call in Python can give these volumes.

    def settled(self, cleaned_already: bool) -> Cleaning:
        default_high_pass = 0.0 if cleaned_already else DEFAULT_HIGH_PASS
        return Cleaning(
            confounds=self.confounds or (("none",) if cleaned_already else DEFAULT_CONFOUNDS),
            high_pass=default_high_pass if self.high_pass is None else self.high_pass,
            low_pass=self.low_pass or None,
            fd_threshold=self.fd_threshold or None,
            dummy_scans=self.dummy_scans,
            motion_filter=self.motion_filter,
            max_seconds=self.max_seconds,
            # Regions whose responses differ alike from the canonical one would seem coupled in their beta series.
            task_regression=self.task_regression or ("fir" if self.beta_series else "none"),
            beta_series=self.beta_series,
            left_out=self.left_out,
        )
