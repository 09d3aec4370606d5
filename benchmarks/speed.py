"""Whole-process time and peak memory from a cold start, against the usual way to a Pearson correlation."""

import argparse
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import workloads
from common import print_table
from workloads import Used, measure, run_participants

from bids_fc.estimators.registry import DEFAULT_ESTIMATORS, ESTIMATORS

HEADER = ["", "Seconds", "CPU seconds", "Peak MB", "Time ratio", "Memory ratio"]
PARTS = ("volume", "cifti", "others", "subjects", "series")
NILEARN = """
import sys, numpy
from nilearn.maskers import NiftiLabelsMasker
masker = NiftiLabelsMasker(sys.argv[1], high_pass=0.01, t_r=2, standardize="zscore_sample")
numpy.corrcoef(masker.fit_transform(sys.argv[2]).T)
"""
INFLATE = """
import sys
from isal import igzip
with igzip.open(sys.argv[1]) as stream:
    while stream.read(2**22):
        pass
"""
NIBABEL = """
import sys, nibabel, numpy
run = nibabel.load(sys.argv[1])
values = run.get_fdata(dtype="float32")
labels = numpy.concatenate([nibabel.load(path).agg_data() for path in sys.argv[2:]])
labels = labels[labels > 0]
numpy.corrcoef([values[:, : len(labels)][:, labels == label].mean(axis=1) for label in range(1, 401)])
"""


def compared(commands: dict[str, Callable[[], Used]], repeats: int) -> Iterator[list[str]]:
    """The medians of ``repeats`` turns, in each of which all commands run once. The first is the baseline."""
    turns = [[command() for command in commands.values()] for _ in range(repeats)]
    medians = [Used(*used) for used in np.median(turns, axis=0)]
    for name, used in zip(commands, medians):
        ratios = used.seconds / medians[0].seconds, used.megabytes / medians[0].megabytes
        yield [name, *used.cells(), *(f"{ratio:.2f}" for ratio in ratios)]


def volume_commands(data: Path) -> dict[str, Callable[[], Used]]:
    commands = {
        "nilearn's masker and corrcoef": partial(
            measure, sys.executable, "-c", NILEARN, workloads.ATLAS, data / workloads.BOLD
        ),
        "Only inflating the file": partial(measure, sys.executable, "-c", INFLATE, data / workloads.BOLD),
    }
    for name in ("ca", "joint", "reml"):
        commands[f"`{name}`"] = partial(run_participants, data, "--estimators", name)
    return commands | {"The default three": partial(run_participants, data)}


def cifti_commands(data: Path) -> dict[str, Callable[[], Used]]:
    plain = partial(measure, sys.executable, "-c", NIBABEL, data / workloads.DTSERIES, *workloads.SURFACE_ATLAS)
    ours = partial(run_participants, data, "--atlas", "Schaefer400", "--estimators")
    return {"nibabel and corrcoef": plain, "`ca`": partial(ours, "ca"), "`joint`": partial(ours, "joint")}


def other_estimators(data: Path) -> Iterator[list[str]]:
    for name in (name for name in ESTIMATORS if name not in DEFAULT_ESTIMATORS):
        references = ["--reference-regions", data / "first.nii.gz", data / "second.nii.gz"]
        options = references if "reference" in ESTIMATORS[name].inputs else []
        yield [f"`{name}`", *run_participants(data, "--estimators", name, *options).cells()]


def many_subjects(folder: Path) -> Iterator[list[str]]:
    single = workloads.write_volume_run(folder / "volume", 300)
    for subjects in (2, 20):
        data = workloads.link_subjects(single, folder / f"{subjects}-subjects", subjects)
        yield [f"{subjects} subjects", *run_participants(data, "--estimators", "joint").cells()]


def many_series(folder: Path) -> Iterator[list[str]]:
    for subjects in (100, 1000):
        data = workloads.write_series(folder / f"{subjects}-series", subjects)
        yield [f"{subjects:,} subjects: participant level", *run_participants(data, "--reports", "none").cells()]
        group = [data, data.with_name("output"), "group", "--model", "group + age", "--test", "group"]
        yield [f"{subjects:,} subjects: group level", *measure(sys.executable, "-m", "bids_fc", *group).cells()]


def run(parts: list[str], folder: Path, repeats: int) -> None:
    if "volume" in parts:
        commands = volume_commands(workloads.write_volume_run(folder / "volume", 300))
        print_table("A 2 mm run of 300 volumes under Schaefer-200", HEADER, compared(commands, repeats))
    if "cifti" in parts:
        commands = cifti_commands(workloads.write_cifti_run(folder / "cifti", 1200))
        print_table("A 91k CIFTI run of 1,200 volumes under Schaefer-400", HEADER, compared(commands, repeats))
    if "others" in parts:
        rows = other_estimators(workloads.write_volume_run(folder / "volume", 300))
        print_table("The other estimators on the 2 mm run", HEADER[:4], rows)
    if "subjects" in parts:
        print_table("joint on the 2 mm run, in one call", HEADER[:4], many_subjects(folder))
    if "series" in parts:
        print_table("Series of 200 regions and 200 volumes", HEADER[:4], many_series(folder))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=PARTS, help=", ".join(PARTS))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--folder", type=Path, help="keep the workloads here")
    arguments = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    with tempfile.TemporaryDirectory() as temporary:
        run(arguments.parts, arguments.folder or Path(temporary), arguments.repeats)


if __name__ == "__main__":
    main()
