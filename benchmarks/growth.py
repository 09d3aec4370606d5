"""Time and memory of reml at ten times the volumes, voxels or edges, and of the group level by subjects."""

import argparse
import pickle
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import print_table
from scipy import ndimage
from speed import measure, run_app, write_workload

from bids_fc import Region
from bids_fc.arrays import box
from bids_fc.estimators.result import from_pairs, upper_pairs
from bids_fc.outputs.formats import matrix_bytes, read_matrix
from bids_fc.simulate.series_models import ar1

# Regions, the shape of each, and volumes.
SIZES = {
    "Base": (64, (10, 10, 5), 360),
    "10 × volumes": (64, (10, 10, 5), 3600),
    "10 × voxels": (64, (20, 25, 10), 360),
    "10 × edges": (202, (10, 10, 5), 360),
}
FIT = """
import pickle, sys, numpy, bids_fc
result = bids_fc.estimate(pickle.load(open(sys.argv[1], "rb")), "reml", standardize=True)
open(sys.argv[1], "w").write(str(numpy.mean(result.status == "ok")))
"""


def smooth_regions(count: int, shape: tuple[int, ...], volumes: int) -> list[Region]:
    rng = np.random.default_rng(15)
    signals = ar1(rng, (count, volumes), 0.7) + ar1(rng, (1, volumes), 0.7)
    regions = []
    for signal in signals:
        field = 8 * ndimage.gaussian_filter(ar1(rng, (*shape, volumes), 0.6), (1.2, 1.2, 1.2, 0), mode="wrap")
        series = 0.5 * signal + field + rng.standard_normal(field.shape)
        regions.append(Region(series.reshape(-1, volumes).astype(np.float32), 2 * box(shape)))
    return regions


def estimation(folder: Path) -> Iterator[list[object]]:
    base = None
    for name, (count, shape, volumes) in SIZES.items():
        (path := folder / "regions.pkl").write_bytes(pickle.dumps(smooth_regions(count, shape, volumes)))
        wall, _, peak = measure(sys.executable, "-c", FIT, path)
        base = base or (wall, peak)
        used = f"{wall:.1f} (× {wall / base[0]:.1f})", f"{peak:.0f} (× {peak / base[1]:.1f})"
        yield [name, count, int(np.prod(shape)), volumes, *used, f"{float(path.read_text()):.1%}"]


def add_subject(template: Path, output: Path, number: int) -> None:
    """A copy of the template subject's outputs, with its own noise on each edge."""
    label, rng = f"sub-{number:04d}", np.random.default_rng([16, number])
    (folder := output / label / "func").mkdir(parents=True)
    for pattern in ("*nodeindices.tsv", "*stat-estimate_relmat.*", "*stat-se_relmat.tsv"):
        for path in template.glob(f"sub-01/func/{pattern}"):
            copy = folder / path.name.replace("sub-01", label)
            if not path.name.endswith("stat-estimate_relmat.tsv"):
                copy.hardlink_to(path)
                continue
            names, matrix = read_matrix(path)
            z = np.arctanh(upper_pairs(matrix))
            copy.write_bytes(matrix_bytes(names, from_pairs(np.tanh(rng.normal(z, 0.2)), len(names), 1.0)))


def group_level(folder: Path) -> Iterator[list[object]]:
    data, output, done = write_workload(folder / "40", 40), folder / "cohort", 0
    run_app(data, "ca")
    rows = [f"sub-{number:04d}\t{'ab'[number % 2]}\t{20 + number * 7 % 50}\n" for number in range(1000)]
    for subjects in (100, 500, 1000):
        for number in range(done, subjects):
            add_subject(data.with_name("output"), output, number)
        done = subjects
        (output / "participants.tsv").write_text("participant_id\tgroup\tage\n" + "".join(rows[:subjects]))
        row: list[object] = [subjects]
        for options in ((), ("--group-by", "group", "--covariates", "age")):
            shutil.rmtree(output / "group", ignore_errors=True)
            wall, _, peak = measure(sys.executable, "-m", "bids_fc", data, output, "group", *options)
            row += [f"{wall:.0f}", f"{peak:.0f}"]
        yield row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["reml", "group"], help="reml, group")
    parts = parser.parse_args().parts
    with tempfile.TemporaryDirectory() as temporary:
        if "reml" in parts:
            header = ["", "Regions", "Voxels", "Volumes", "Seconds", "Peak MB", "Edges ok"]
            print_table("reml from Python, from a cold start", header, estimation(Path(temporary)))
        if "group" in parts:
            header = ["Subjects", "Seconds", "Peak MB", "With groups and a covariate: seconds", "Peak MB"]
            print_table("The group level on 200 regions", header, group_level(Path(temporary)))


if __name__ == "__main__":
    main()
