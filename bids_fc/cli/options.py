"""Every option of the app, in the groups that ``--help`` shows."""

import re
from pathlib import Path
from typing import Any

from bids_fc.estimators.entry import SEED, Input
from bids_fc.estimators.options import Convert, Option, number, switch, text, whole
from bids_fc.estimators.registry import DEFAULT_ESTIMATORS, ESTIMATORS, names_of
from bids_fc.inputs.settings import DEFAULT_ATLAS, DEFAULT_CONFOUNDS, DEFAULT_HIGH_PASS, INPUT_TYPES, PREPROCESSED
from bids_fc.networks.settings import CORRECTION_NAMES


def _label(prefix: str) -> Convert:
    def convert(value: object) -> str:
        label = text(value).rstrip("/").removeprefix(f"{prefix}-")
        if not re.fullmatch(r"[A-Za-z0-9+]+", label):
            raise ValueError("a label of letters and digits")
        return label

    return convert


def _desc_of_input(value: object) -> str:
    """Other tools put dots into their labels."""
    label = text(value).removeprefix("desc-")
    if not re.fullmatch(r"[A-Za-z0-9+.]+", label):
        raise ValueError("a label, such as denoised")
    return label


def path(value: object) -> Path:
    # It is not resolved, because a DataLad link would lose its BIDS name.
    return Path(text(value)).expanduser().absolute()


def _megabytes(value: object) -> int:
    found = re.fullmatch(r"(\d+(?:\.\d+)?)\s*([KMGT]?)(?:I?B)?", str(value).strip().upper())
    size = float(found[1]) * 1024.0 ** ("KMGT".index(found[2] or "M") - 1) if found else 0
    if size < 1:
        raise ValueError("an amount of memory, such as 8000 (MB) or 8G")
    return int(size)


def _option(flag: str, convert: Convert, description: str, default: object = None, **traits: Any) -> Option:
    return Option(
        name=flag[2:].replace("-", "_"), flag=flag, convert=convert, default=default, help=description, **traits
    )


def _switch(flag: str, description: str, **traits: Any) -> Option:
    return _option(flag, switch, description, default=False, **traits)


def _file(flag: str, description: str, **traits: Any) -> Option:
    return _option(flag, path, description, metavar="PATH", **traits)


def _list(flag: str, metavar: str, description: str, convert: Convert = text, **traits: Any) -> Option:
    return _option(flag, convert, description, default=(), many=True, metavar=metavar, **traits)


def _one_of(flag: str, choices: tuple[str, ...], description: str) -> Option:
    return _option(flag, text, description, default=choices[0], choices=choices)


def _taking(what: Input) -> str:
    return names_of(lambda entry: what in entry.inputs)


FIRST = (
    _list("--participant-label", "LABEL", "the subjects to take, with or without sub- (default: all)", _label("sub")),
    _list(
        "--atlas",
        "NAME_OR_PATH",
        f"built-in atlases, atlas files, or the atlas label of region series (default: {DEFAULT_ATLAS})",
    ),
    _list(
        "--confounds",
        "PRESET_OR_COLUMN",
        "none, motion, simple, scrubbing, compcor, or column names "
        f"(default: {' '.join(DEFAULT_CONFOUNDS)}; none for region series and denoised runs)",
    ),
    _list(
        "--estimators",
        "NAME",
        f"(default: {' '.join(DEFAULT_ESTIMATORS)}; for region series, those of them that need no voxels)",
        choices=tuple(ESTIMATORS),
    ),
    _option("--model", text, 'what the group level tests, such as "group + age + C(site)"', metavar="FORMULA"),
)
SELECTION = (
    _list("--session-label", "LABEL", "sessions, with or without ses-", _label("ses")),
    _list("--task-id", "LABEL", "tasks", _label("task"), aliases=("-t",)),
    _option("--space", text, "the space to read, such as MNI152NLin6Asym, T1w, fsLR or MNI152NLin6Asym:res-2"),
    _file("--bids-filter-file", "JSON with a 'bold' query, as for fMRIPrep"),
    _one_of("--input-type", ("auto", *INPUT_TYPES), "the kind of run to read; with auto, the atlas decides"),
    _option(
        "--input-desc",
        _desc_of_input,
        "the desc of the runs; any other than preproc is taken as denoised",
        default=PREPROCESSED,
        metavar="LABEL",
    ),
    _option("--repetition-time", number(0, 30, above=True), "in place of the sidecars' own", metavar="SECONDS"),
    _switch("--combine-runs", "give one estimate from all of a subject's runs of a task and session"),
    _file("--raw-dataset", f"the raw BIDS dataset, where the events for {_taking('design')} are"),
)
REGIONS = (
    _file("--seeds", "a table of name, x, y, z and radius in mm: spheres, alone or added to --atlas"),
    _list("--surfaces", "FILE", "the left and the right midthickness, for a mesh that is not built in", path),
    _option("--min-coverage", number(0, 1), "the share of a region that must hold usable voxels", default=0.5),
    _switch("--ignore-atlas-space", "use an atlas even though it names another template"),
    _file("--network-table", "columns name (or index) and network; a region may have several rows"),
    _list("--reference-regions", "VALUE", f"two atlas labels or masks, for {_taking('reference')}"),
)
CLEANING = (
    _option(
        "--high-pass",
        number(0, 100),
        f"0 is off (default: {DEFAULT_HIGH_PASS}; 0 for region series and denoised runs)",
        metavar="HZ",
    ),
    _option("--low-pass", number(0, 100), "(default: off)", metavar="HZ"),
    _option("--fd-threshold", number(0, 1000), "censor volumes with more framewise displacement", metavar="MM"),
    _option("--dummy-scans", whole(0, 10_000), "volumes to drop at the start (default: as the confounds mark)"),
    _option("--wavelet-level", whole(1, 10), "estimate from the wavelet coefficients of this level"),
    _one_of("--wavelet-transform", ("dwt", "modwt"), "the wavelet transform"),
    _option("--wavelet", text, "la8, or an orthogonal wavelet of PyWavelets", default="la8"),
)
METHOD_OPTIONS = {SEED.key: SEED} | {
    option.key: option for entry in ESTIMATORS.values() for option in entry.options if option.flag
}
NETWORKS = (
    _one_of("--correction", tuple(CORRECTION_NAMES), "for multiple tests"),
    _option("--alpha", number(0, 1, above=True), "the corrected level of the tests", default=0.05),
    _option("--density", number(0, 1, above=True), "keep this share of edges, instead of the significant ones"),
    _switch("--connected", "add a spanning tree, so that the network is connected"),
)
GROUP = (
    _list("--test", "TERM", "the model's terms to test (default: all)"),
    _option("--model-label", _label("model"), "keeps this model's files apart from others", metavar="LABEL"),
    _option("--cluster", text, "the column that marks related subjects, such as a family", metavar="COLUMN"),
    _option("--nbs-threshold", number(0, 0.5, above=True), "an edge under it joins a component", 0.01, metavar="P"),
    _option("--permutations", whole(99, 1_000_000), "draws of the model's bootstrap", default=1999),
    _option("--group-by", text, "compare the groups in this column by rank tests", metavar="COLUMN"),
    _list("--covariates", "COLUMN", "a model of these columns and the groups, with one value for each subject"),
    _list("--pool-over", "ENTITY", "analyse runs together although they differ in these, such as acq"),
    _option("--max-mean-fd", number(0, 1000), "exclude runs with more mean framewise displacement", metavar="MM"),
    _option("--min-seconds", number(0, 1e6), "exclude runs with less time left", metavar="SECONDS"),
    _file("--participants-file", "(default: participants.tsv of the derivatives, output or raw dataset)"),
    _option(
        "--reference-subject",
        _label("sub"),
        "measure each run's distance to this one (default: the mean)",
        metavar="LABEL",
    ),
)
RUNNING = (
    _option(
        "--nprocs", whole(1, 4096), "cores to use (default: all that the job has)", aliases=("--n-cpus", "--nthreads")
    ),
    _option("--omp-nthreads", whole(1, 4096), "cores for one run (default: shared evenly)"),
    _option(
        "--mem", _megabytes, "the memory to stay within, in MB or as 8G (default: the job's)", aliases=("--mem-mb",)
    ),
    _file("--work-dir", "keep intermediate results here, for reruns (default: a temporary folder)", aliases=("-w",)),
    _one_of("--device", ("auto", "cpu", "gpu"), "where JAX computes"),
    _file("--use-plugin", "YAML, JSON or TOML with a Nipype plugin and its plugin_args"),
    _option("--desc", _label("desc"), "a label that keeps this analysis apart from others", metavar="LABEL"),
    _switch("--overwrite", "replace outputs that were made with other settings"),
    _option("--reports", text, "which pages to draw (default: those of this level)", choices=("all", "group", "none")),
    _switch("--reports-only", "draw the pages from the outputs that are there, and compute nothing"),
    _switch("--dry-run", "list the runs, their files and any problem, and stop"),
    _switch("--list-files", "print only the input files needed, one a line, and stop"),
    _switch("--verbose", "name each step as it ends", aliases=("-v",)),
    _switch("--quiet", "print only failures and the summary", aliases=("-q",)),
)

OPTION_GROUPS = {
    "Start here": FIRST,
    "Input": SELECTION,
    "Regions": REGIONS,
    "Cleaning": CLEANING,
    "Methods": (*METHOD_OPTIONS.values(), _switch("--split-half", "also estimate from each half of a run")),
    "Networks": NETWORKS,
    "Group": GROUP,
    "Running": RUNNING,
}
OPTIONS = {option.key: option for group in OPTION_GROUPS.values() for option in group}
