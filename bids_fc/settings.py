"""Every option of the app, and the one frozen, validated Settings that they become."""

import difflib
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_fc.errors import UsageError
from bids_fc.estimators.options import Convert, Option, number, switch, text, whole
from bids_fc.estimators.registry import ESTIMATORS, SEED


def _label(prefix: str) -> Convert:
    def convert(value: Any) -> str:
        label = text(value).rstrip("/").removeprefix(f"{prefix}-")
        if not re.fullmatch(r"[A-Za-z0-9+]+", label):
            raise ValueError("a label of letters and digits")
        return label

    return convert


def _path(value: Any) -> Path:
    # Not resolved: a DataLad link would lose its BIDS name.
    return Path(text(value)).expanduser().absolute()


def _megabytes(value: Any) -> int:
    found = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([KMGT]?)(?:I?B)?", str(value).strip().upper())
    size = float(found[1]) * 1024.0 ** ("KMGT".index(found[2] or "M") - 1) if found else 0
    if size < 1:
        raise ValueError("an amount of memory, such as 8000 (MB) or 8G")
    return int(size)


def _option(flag: str, convert: Convert, default: Any, description: str, **traits: Any) -> Option:
    return Option(flag[2:].replace("-", "_"), flag, convert, default, description, **traits)


def _file(flag: str, description: str, **traits: Any) -> Option:
    return _option(flag, _path, None, description, metavar="PATH", **traits)


def _labels(flag: str, prefix: str, description: str, **traits: Any) -> Option:
    return _option(flag, _label(prefix), (), description, many=True, metavar="LABEL", **traits)


METHOD_OPTIONS = {option.key: option for entry in ESTIMATORS.values() for option in entry.options if option.flag}
OPTION_GROUPS = {
    "Selection": (
        _labels("--participant-label", "sub", "subjects, with or without sub-"),
        _labels("--session-label", "ses", "sessions, with or without ses-"),
        _labels("--task-id", "task", "tasks", aliases=("-t",)),
        _option("--space", text, None, "the space to read, such as MNI152NLin6Asym, T1w or MNI152NLin6Asym:res-2"),
        _file("--bids-filter-file", "JSON with a 'bold' query, as for fMRIPrep"),
    ),
    "Regions": (
        _option("--atlas", text, ("Schaefer200",), "atlases, by name or path", many=True, metavar="NAME_OR_PATH"),
        _option("--min-coverage", number(0, 1), 0.5, "the share of a region that must hold usable voxels"),
        _option("--ignore-atlas-space", switch, False, "use an atlas even though it names another template"),
        _file("--network-table", "columns name (or index) and network, for msfa; a region may have several rows"),
    ),
    "Cleaning": (
        _option(
            *("--confounds", text, ("simple",), "none, motion, simple, scrubbing, compcor, or column names"),
            many=True,
            metavar="PRESET_OR_COLUMN",
        ),
        _option("--high-pass", number(0, 100), 0.01, "in Hz; 0 is off", metavar="HZ"),
        _option("--low-pass", number(0, 100), None, "in Hz (default: off)", metavar="HZ"),
        _option(
            "--fd-threshold", number(0, 1000), None, "censor volumes with more framewise displacement", metavar="MM"
        ),
        _option(
            "--dummy-scans", whole(0, 10_000), None, "volumes to drop at the start (default: as the confounds mark)"
        ),
        _option("--wavelet-level", whole(1, 10), None, "estimate from the wavelet coefficients of this level"),
        _option("--wavelet-transform", text, "dwt", "the wavelet transform", choices=("dwt", "modwt")),
        _option("--wavelet", text, "la8", "la8, or an orthogonal wavelet of PyWavelets"),
    ),
    "Methods": (
        _option(
            "--estimators", text, (), "(default: joint reml ca)", many=True, choices=tuple(ESTIMATORS), metavar="NAME"
        ),
        *METHOD_OPTIONS.values(),
        _option("--reference-regions", text, (), "two atlas labels or masks, for d, rd, ld and lrd", many=True),
        _file("--raw-dataset", "the raw BIDS dataset, where ss looks for events"),
        _option("--split-half", switch, False, "also estimate from each half of a run"),
    ),
    "Networks": (
        _option("--correction", text, "by", "for multiple tests", choices=("by", "bh", "bonferroni")),
        _option("--alpha", number(0, 1, above=True), 0.05, "the corrected level of the tests"),
        _option(
            "--density", number(0, 1, above=True), None, "keep this share of edges, instead of the significant ones"
        ),
        _option("--connected", switch, False, "add a spanning tree, so that the network is connected"),
    ),
    "Group": (
        _option("--group-by", text, None, "compare the groups in this column", metavar="COLUMN"),
        _option("--covariates", text, (), "columns of an edge-wise linear model", many=True, metavar="COLUMN"),
        _file("--participants-file", "(default: participants.tsv of the derivatives, output or raw dataset)"),
        _option("--permutations", whole(99, 1_000_000), 1999, "of the linear model's family-wise correction"),
    ),
    "Running": (
        _option("--nprocs", whole(1, 4096), None, "cores to use (default: all)", aliases=("--n-cpus", "--nthreads")),
        _option("--omp-nthreads", whole(1, 4096), None, "cores for one run (default: shared evenly)"),
        _option("--mem", _megabytes, None, "the memory to stay within, in MB or as 8G", aliases=("--mem-mb",)),
        _file(
            "--work-dir", "keep intermediate results here, for reruns (default: a temporary folder)", aliases=("-w",)
        ),
        _option("--device", text, "auto", "where JAX computes", choices=("auto", "cpu", "gpu")),
        _file("--use-plugin", "YAML, JSON or TOML with a Nipype plugin and its plugin_args"),
        _option("--desc", _label("desc"), None, "a label that keeps this analysis apart from others", metavar="LABEL"),
        _option("--overwrite", switch, False, "replace outputs that were made with other settings"),
        _option("--dry-run", switch, False, "list the runs, their files and any problem, and stop"),
        _option("--list-files", switch, False, "print only the input files needed, one a line, and stop"),
    ),
}
OPTIONS = {option.key: option for group in OPTION_GROUPS.values() for option in group}
DEFAULT_ESTIMATORS = ("joint", "reml", "ca")


@dataclass(frozen=True)
class Settings:
    derivatives: Path
    output: Path
    level: str
    participant_label: tuple[str, ...]
    session_label: tuple[str, ...]
    task_id: tuple[str, ...]
    space: str | None
    bids_filter_file: Path | None
    atlas: tuple[str, ...]
    min_coverage: float
    ignore_atlas_space: bool
    network_table: Path | None
    confounds: tuple[str, ...]
    high_pass: float
    low_pass: float | None
    fd_threshold: float | None
    dummy_scans: int | None
    wavelet_level: int | None
    wavelet_transform: str
    wavelet: str
    estimators: tuple[str, ...]  # at the group level, empty means all that are found
    method_values: tuple[tuple[str, Any], ...]  # only those that the user gave
    reference_regions: tuple[str, ...]
    raw_dataset: Path | None
    split_half: bool
    correction: str
    alpha: float
    density: float | None
    connected: bool
    group_by: str | None
    covariates: tuple[str, ...]
    participants_file: Path | None
    permutations: int
    nprocs: int | None
    omp_nthreads: int | None
    mem: int | None
    work_dir: Path | None
    device: str
    use_plugin: Path | None
    desc: str | None
    overwrite: bool
    dry_run: bool
    list_files: bool

    @property
    def seed(self) -> int:
        return int(dict(self.method_values).get(SEED.key, SEED.default))

    def estimator_options(self, name: str) -> dict[str, Any]:
        """An estimator's options, complete, under their Python names."""
        entry, given = ESTIMATORS[name], dict(self.method_values)
        return {
            option.name: given.get(option.key, entry.in_app.get(option.name, option.default))
            for option in entry.options
        }

    def needs(self, what: str) -> bool:
        return any(what in ESTIMATORS[name].inputs for name in self.estimators)


def checked_values(values: Mapping[str, Any], source: str | None = None) -> dict[str, Any]:
    """Convert values from the command line, or from the config file ``source``."""
    aliases = {alias.lstrip("-").replace("-", "_"): key for key, option in OPTIONS.items() for alias in option.aliases}
    checked = {}
    for written, value in values.items():
        key = written.strip().lstrip("-").lower().replace("-", "_")
        key = aliases.get(key, key)
        if key not in OPTIONS:
            guess = "".join(f" Did you mean '{word}'?" for word in difflib.get_close_matches(key, OPTIONS, 1))
            raise UsageError(f"{source or 'Options'}: there is no option '{written}'.{guess} See bids_fc --help.")
        if key in checked:
            raise UsageError(f"{source}: '{written}' is set twice. Keep one.")
        checked[key] = OPTIONS[key].check(value, f"{source}, {written}" if source else str(OPTIONS[key].flag))
    return checked


def make_settings(derivatives: Path, output: Path, level: str, values: Mapping[str, Any]) -> Settings:
    given = checked_values({key: value for key, value in values.items() if value is not None})
    fields = {key: given.get(key, option.default) for key, option in OPTIONS.items() if key not in METHOD_OPTIONS}
    fields["estimators"] = fields["estimators"] or (DEFAULT_ESTIMATORS if level == "participant" else ())
    for key in ("estimators", "atlas", "participant_label", "confounds", "covariates"):
        fields[key] = tuple(dict.fromkeys(fields[key]))
    for key in ("low_pass", "fd_threshold"):
        fields[key] = fields[key] or None
    methods = tuple((key, given[key]) for key in METHOD_OPTIONS if key in given)
    settings = Settings(derivatives.absolute(), output.absolute(), level, method_values=methods, **fields)
    if level == "participant":
        _check_together(settings)
    return settings


def _check_together(settings: Settings) -> None:
    given = dict(settings.method_values)
    if settings.low_pass and settings.low_pass <= settings.high_pass:
        raise UsageError(
            f"--low-pass ({settings.low_pass:g} Hz) must lie above --high-pass ({settings.high_pass:g} Hz)."
        )
    if "none" in settings.confounds and len(settings.confounds) > 1:
        raise UsageError("--confounds none cannot be combined with other confounds.")
    if settings.needs("reference") and len(set(settings.reference_regions)) != 2:
        raise UsageError(
            "d, rd, ld and lrd need --reference-regions FIRST SECOND: two atlas labels or mask images of places that "
            "are connected neither to each other nor to the brain, such as air and muscle."
        )
    if given.get("reml_splines") and given.get("reml_model") != "published":
        raise UsageError("--reml-splines belongs to the published model. Add --reml-model published.")
    if given.get("reml_refit") and (given.get("reml_model"), given.get("reml_solver")) != ("published", "exact"):
        raise UsageError("--reml-refit needs --reml-model published and --reml-solver exact.")
    if given.get("contrast") and "ss" not in settings.estimators:
        raise UsageError("--contrast belongs to the task model. Add --estimators ss.")
    if not settings.atlas or not settings.confounds:
        raise UsageError("atlas and confounds cannot be empty lists. For no confounds, write 'none'.")
    if settings.output.resolve() == settings.derivatives.resolve():
        raise UsageError(f"{settings.output} is the input dataset. Name another folder for the output.")
