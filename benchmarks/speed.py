"""Whole-process time and peak memory from a cold start, against the usual way to a Pearson correlation."""

import argparse
import os
import shutil
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import devices
import numpy as np
import pandas as pd
import workloads
from common import extracted_runs, print_table, real_data
from workloads import Used, measure, run_participants

from bids_fc.estimators.registry import ESTIMATORS

HEADER = ["", "Seconds", "CPU seconds", "Peak MB", "Time ratio", "Memory ratio"]
PARTS = (
    *("study", "volume", "cifti", "cohort", "headers", "devices", "maps", "task"),
    *("others", "series", "sites", "densities", "disk"),
)
MODEL = ("--model", "group + age", "--test", "group")
NILEARN = """
import sys, numpy
from nilearn.maskers import NiftiLabelsMasker
masker = NiftiLabelsMasker(sys.argv[1], high_pass=0.01, t_r=2, standardize="zscore_sample")
numpy.corrcoef(masker.fit_transform(sys.argv[2]).T)
"""
INFLATE = """
import multiprocessing, sys
from isal import igzip
def inflate(path):
    with igzip.open(path) as stream:
        while stream.read(2**22):
            pass
with multiprocessing.get_context("fork").Pool(2) as pool:
    pool.map(inflate, sys.argv[1:], chunksize=1)
"""
NIBABEL = """
import sys, nibabel, numpy
run = nibabel.load(sys.argv[1])
values = run.get_fdata(dtype="float32")
labels = numpy.concatenate([nibabel.load(path).agg_data() for path in sys.argv[2:]])
labels = labels[labels > 0]
numpy.corrcoef([values[:, : len(labels)][:, labels == label].mean(axis=1) for label in range(1, 401)])
"""
PERMUTED_OLS = """
import sys, pathlib, numpy, pandas
from nilearn.connectome import ConnectivityMeasure
from nilearn.mass_univariate import permuted_ols
root = pathlib.Path(sys.argv[1])
people = pandas.read_csv(root / "participants.tsv", sep="\\t")
paths = [next(root.glob(f"{label}/func/*.tsv")) for label in people.participant_id]
series = [pandas.read_csv(path, sep="\\t").to_numpy() for path in paths]
measure = ConnectivityMeasure(kind="correlation", vectorize=True, discard_diagonal=True)
edges = numpy.arctanh(measure.fit_transform(series))
design = pandas.get_dummies(people[["dx", "age", "sex"]], drop_first=True).astype(float)
for term in design:
    permuted_ols(design[[term]].to_numpy(), edges, design.drop(columns=term).to_numpy(), n_perm=1999, random_state=0)
"""

CLUSTER_PERMUTATIONS = """
import sys, pathlib, nibabel, numpy, pandas
from nilearn.glm.second_level import non_parametric_inference
root = pathlib.Path(sys.argv[1])
people = pandas.read_csv(root / "participants.tsv", sep="\\t")
maps = [nibabel.load(next(root.glob(f"{label}/func/*stat-estimate*.nii.gz"))) for label in people.participant_id]
values = [image.get_fdata(dtype="float32", caching="unchanged") for image in maps]
mask = nibabel.Nifti1Image(numpy.isfinite(values).all(axis=0).astype("uint8"), maps[0].affine)
z = [nibabel.Nifti1Image(numpy.nan_to_num(numpy.arctanh(r)), maps[0].affine) for r in values]
design = pandas.DataFrame({"group": (people.group == "b") * 1.0, "age": people.age, "intercept": 1.0})
non_parametric_inference(
    z, design_matrix=design, second_level_contrast="group", mask=mask, n_perm=int(sys.argv[2]), threshold=0.001,
    two_sided_test=True, n_jobs=2, random_state=0,
)
"""
Commands = dict[str, Callable[[], Used]]


def compared(commands: Commands, repeats: int, memory_baseline: int = 0) -> Iterator[list[str]]:
    """The medians of ``repeats`` turns, in each of which all commands run once. The first is the baseline of time."""
    turns = [[command() for command in commands.values()] for _ in range(repeats)]
    medians = [Used(*used) for used in np.median(turns, axis=0)]
    for name, used in zip(commands, medians):
        ratios = used.seconds / medians[0].seconds, used.megabytes / medians[memory_baseline].megabytes
        yield [name, *used.cells(), *(f"{ratio:.2f}" for ratio in ratios)]


def run_group(data: Path, output: Path, *options: object) -> Used:
    shutil.rmtree(output / "group", ignore_errors=True)
    return measure(sys.executable, "-m", "bids_fc", data, output, "group", "--nprocs", 2, *options)


def masked_runs(folder: Path, subjects: int) -> Path:
    source = workloads.write_volume_run(folder / "volume", 300)
    return workloads.with_brain_masks(source, folder / f"{subjects}-masked" / "data", subjects)


def study_commands(data: Path) -> Commands:
    return {
        "Only inflating the files": partial(measure, sys.executable, "-c", INFLATE, *data.rglob("*_bold.nii.gz")),
        "`ca`": partial(run_participants, data, "--estimators", "ca"),
        "`joint`": partial(run_participants, data, "--estimators", "joint"),
        "The default three": partial(run_participants, data),
    }


def header_commands(folder: Path) -> Commands:
    names = {"A plain header": "region{}", "`#1 #2 …`": "#{}", "Quoted names": '"region{}"'}
    return {
        label: partial(run_participants, workloads.write_series(folder / f"header-{number}" / "data", 40, name=name))
        for number, (label, name) in enumerate(names.items())
    }


def volume_commands(data: Path, masked: Path) -> Commands:
    bold = data / workloads.BOLD
    return {
        "Only inflating the file": partial(measure, sys.executable, "-c", INFLATE, bold),
        "nilearn's masker and corrcoef": partial(measure, sys.executable, "-c", NILEARN, workloads.ATLAS, bold),
        "`ca`": partial(run_participants, data, "--estimators", "ca"),
        "`joint`": partial(run_participants, data, "--estimators", "joint"),
        "The default three": partial(run_participants, data),
        "`joint`, with a brain mask": partial(run_participants, masked, "--estimators", "joint"),
        "The default three, with a brain mask": partial(run_participants, masked),
        "`joint`, regions alone": partial(run_participants, data, "--estimators", "joint", "--joint-regions-alone"),
    }


def cifti_commands(data: Path) -> Commands:
    plain = partial(measure, sys.executable, "-c", NIBABEL, data / workloads.DTSERIES, *workloads.SURFACE_ATLAS)
    ours = partial(run_participants, data, "--atlas", "Schaefer400", "--estimators")
    return {"nibabel and corrcoef": plain, "`ca`": partial(ours, "ca"), "`joint`": partial(ours, "joint")}


def both_levels(data: Path, *options: object) -> Used:
    first = run_participants(data, *options)
    second = run_group(data, data.with_name("output"), "--model", "dx + age + sex", "--reports", "group")
    return Used(first.seconds + second.seconds, first.cpu_seconds + second.cpu_seconds, max(first[2], second[2]))


def cohort_commands(data: Path) -> Commands:
    return {
        "nilearn's ConnectivityMeasure and permuted_ols": partial(measure, sys.executable, "-c", PERMUTED_OLS, data),
        "Both levels": partial(both_levels, data, "--reports", "none"),
        "Both levels, compact": partial(both_levels, data, "--outputs", "compact"),
    }


def map_commands(data: Path) -> Commands:
    plain, seeds = partial(run_participants, data, "--estimators", "ca"), ["Default", "Vis", *range(1, 9)]
    return {"`ca`": plain, "`ca` and ten maps": partial(plain, "--seed-maps", *seeds)}


def task_commands(data: Path) -> Commands:
    events = "--raw-dataset", workloads.write_trials(data.with_name("raw"), trials=200, seconds=600)
    conditions = partial(run_participants, data, *events, "--conditions", "a", "b", "--estimators")
    contrast = "--contrast", "a - b"
    return {
        "`ca`": partial(run_participants, data, "--estimators", "ca"),
        "`ca` on beta series": partial(conditions, "ca", "--beta-series"),
        "The same with their difference": partial(conditions, "ca", "--beta-series", *contrast),
        "`gppi`": partial(conditions, "gppi"),
        "`gppi` with the difference": partial(conditions, "gppi", *contrast),
    }


def nilearns_clusters(outputs: Path) -> Used:
    """Its time for 1,999 draws, from the straight line through its times for 100 and 300."""
    few, more = (measure(sys.executable, "-c", CLUSTER_PERMUTATIONS, outputs, draws) for draws in (100, 300))
    seconds, cpu_seconds, _ = np.add(few, np.subtract(more, few) * (1999 - 100) / 200)
    return Used(seconds, cpu_seconds, more.megabytes)


def group_map_commands(folder: Path) -> Commands:
    run = masked_runs(folder, 1)
    alike, own = (workloads.write_map_outputs(run, folder / f"maps-{own}", 100, own) for own in (False, True))

    def group(outputs: Path) -> Used:
        return run_group(run, outputs, *MODEL, "--participants-file", outputs / "participants.tsv")

    return {
        "nilearn's non_parametric_inference, scaled": partial(nilearns_clusters, alike),
        "All subjects have the same mask": partial(group, alike),
        "Each has a mask of their own": partial(group, own),
    }


def other_estimators(data: Path) -> Iterator[list[str]]:
    for name in (name for name in ESTIMATORS if name not in ("ca", "joint", "gppi")):
        references = ["--reference-regions", data / "first.nii.gz", data / "second.nii.gz"]
        options = references if "reference" in ESTIMATORS[name].inputs else []
        yield [f"`{name}`", *run_participants(data, "--estimators", name, *options).cells()]


def many_series(folder: Path) -> Iterator[list[str]]:
    data = workloads.write_series(folder / "series" / "data", 1000)
    yield ["1,000 subjects: participant level, compact", *run_participants(data, "--outputs", "compact").cells()]
    for name, subjects, options in (
        ("1,000 subjects: group level", 1000, []),
        ("With one target to predict", 1000, ["--predict", "age"]),
        ("10,000 subjects: group level", 10_000, []),
    ):
        output = workloads.link_outputs(data.with_name("output"), folder / f"{subjects}-outputs", subjects)
        used = run_group(data, output, *MODEL, *options, "--participants-file", output / "participants.tsv")
        yield [name, *used.cells()]


def site_commands(folder: Path) -> Commands:
    """The group level of 1,000 subjects at 20 sites."""
    data = workloads.write_series(folder / "series" / "data", 1000)
    run_participants(data, "--outputs", "compact")
    people = pd.read_csv(data / "participants.tsv", sep="\t")
    sites = np.random.default_rng(38).integers(20, size=len(people))
    people.assign(site=sites).to_csv(folder / "sites.tsv", sep="\t", index=False)
    group = partial(run_group, data, data.with_name("output"), "--participants-file", folder / "sites.tsv")
    return {
        "`--model 'group + age + C(site)'`": partial(group, "--model", "group + age + C(site)", "--test", "group"),
        "`--model 'group + age' --harmonize site`": partial(group, *MODEL, "--harmonize", "site"),
        "`--model 'group + age'`": partial(group, *MODEL),
    }


def with_densities(folder: Path) -> Iterator[list[str]]:
    data = workloads.write_series(folder / "200-series" / "data", 200)
    output = data.with_name("output")
    yield ["200 subjects: participant level, with reports", *run_participants(data).cells()]
    yield ["200 subjects: participant level, without", *run_participants(data, "--reports", "none").cells()]
    yield ["200 subjects: group level", *run_group(data, output, *MODEL).cells()]
    yield ["With five densities", *run_group(data, output, *MODEL, "--densities", 0.05, 0.1, 0.15, 0.2, 0.25).cells()]


def size_of(folder: Path, subjects: int = 1) -> list[str]:
    """The megabytes and the files that each subject takes."""
    sizes = [path.stat().st_size for path in folder.rglob("*") if path.is_file()]
    return [f"{sum(sizes) / subjects / 1e6:.2f}", f"{len(sizes) / subjects:.0f}"]


def disk_space(folder: Path) -> Iterator[list[str]]:
    voxels, series = masked_runs(folder, 1), workloads.write_series(folder / "200-series" / "data", 200)
    for name, data, subjects in (("A masked 2 mm run", voxels, 1), ("The time series of 200 regions", series, 200)):
        for outputs in ("all", "compact"):
            run_participants(data, "--outputs", outputs)
            yield [f"{name}, `--outputs {outputs}`", *size_of(data.with_name("output"), subjects)]
    run_participants(voxels, "--work-dir", folder / "work")
    yield ["The work folder of the 2 mm run", *size_of(folder / "work")]


def run(parts: list[str], folder: Path, repeats: int) -> None:
    if "study" in parts:
        commands = study_commands(masked_runs(folder, 6))
        print_table("Six 2 mm runs, each with a brain mask of its own", HEADER, compared(commands, repeats))
    if "volume" in parts:
        commands = volume_commands(workloads.write_volume_run(folder / "volume", 300), masked_runs(folder, 1))
        print_table("A 2 mm run of 300 volumes under Schaefer-200", HEADER, compared(commands, repeats, 1))
    if "cifti" in parts:
        commands = cifti_commands(workloads.write_cifti_run(folder / "cifti", 1200))
        print_table("A 91k CIFTI run of 1,200 volumes under Schaefer-400", HEADER, compared(commands, repeats))
    if "cohort" in parts and (real := real_data()):
        data = shutil.copytree(real / "cohort", folder / "cohort", dirs_exist_ok=True)
        print_table("The series of 200 children, with three terms", HEADER, compared(cohort_commands(data), repeats))
    if "headers" in parts:
        print_table("40 series of 200 regions", HEADER, compared(header_commands(folder), repeats))
    if "devices" in parts:
        (masked_run,) = extracted_runs(masked_runs(folder, 1), workloads.ATLAS)
        print_table("What a device waits for in one masked 2 mm run", devices.HEADER, devices.device_counts(masked_run))
    if "maps" in parts:
        print_table("Seed maps of a masked 2 mm run", HEADER, compared(map_commands(masked_runs(folder, 1)), repeats))
        unmasked = map_commands(workloads.write_volume_run(folder / "volume", 300))
        print_table("The same without a mask", HEADER, compared(unmasked, repeats=1))
        print_table("One term on the maps of 100 subjects", HEADER, compared(group_map_commands(folder), repeats=1))
    if "task" in parts:
        print_table("200 trials of two conditions", HEADER, compared(task_commands(masked_runs(folder, 1)), repeats))
    if "others" in parts:
        rows = other_estimators(workloads.write_volume_run(folder / "volume", 300))
        print_table("The other estimators on the 2 mm run", HEADER[:4], rows)
    if "series" in parts:
        print_table("Series of 200 regions and 200 volumes", HEADER[:4], many_series(folder))
    if "sites" in parts:
        print_table("1,000 subjects at 20 sites", HEADER, compared(site_commands(folder), repeats))
    if "densities" in parts:
        print_table("Graph measures at common densities", HEADER[:4], with_densities(folder))
    if "disk" in parts:
        print_table("Disk space", ["For each subject", "MB", "Files"], disk_space(folder))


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
