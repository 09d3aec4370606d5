"""Time and memory at ten times the volumes, voxels, regions or subjects."""

import argparse
import pickle
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from common import print_table
from scipy import ndimage
from workloads import measure

from bids_fc import Region
from bids_fc.core.arrays import box
from bids_fc.simulate.mixed_model import ar1

# Regions, the shape of each, and volumes.
SIZES = {
    "Base": (100, (10, 5, 5), 300),
    "10 × volumes": (100, (10, 5, 5), 3000),
    "10 × voxels": (100, (25, 10, 10), 300),
    "10 × regions": (1000, (10, 5, 5), 300),
}
FIT = """
import pickle, sys, bids_fc
from bids_fc.estimators.registry import ESTIMATORS
bids_fc.estimate(pickle.load(open(sys.argv[1], "rb")), sys.argv[2], **ESTIMATORS[sys.argv[2]].in_app)
"""
STUDY = """
import sys, numpy, pandas
subjects, rng = int(sys.argv[1]), numpy.random.default_rng(0)
matrices = rng.standard_normal((subjects, 200, 200), numpy.float32)
table = pandas.DataFrame({"group": numpy.arange(subjects) % 2, "age": rng.uniform(20, 70, subjects)})
"""
OURS = f"""{STUDY}
from bids_fc import fit_model
fit_model(matrices, table, "group + age", test=["group"], draws=1999)
"""
PERMUTED_OLS = f"""{STUDY}
from nilearn.mass_univariate import permuted_ols
edges = matrices[:, *numpy.triu_indices(200, 1)]
permuted_ols(table[["group"]].to_numpy(float), edges, table[["age"]].to_numpy(), n_perm=1999, random_state=0)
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
    path, bases = folder / "regions.pkl", {}
    for name, (count, shape, volumes) in SIZES.items():
        path.write_bytes(pickle.dumps(smooth_regions(count, shape, volumes)))
        row: list[object] = [name, count, int(np.prod(shape)), volumes]
        for method in ("joint", "reml"):
            used = measure(sys.executable, "-c", FIT, path, method)
            base = bases.setdefault(method, used)
            row.append(f"{used.seconds:.1f} (× {used.seconds / base.seconds:.1f})")
            row.append(f"{used.megabytes:.0f} (× {used.megabytes / base.megabytes:.1f})")
        yield row


def models() -> Iterator[list[object]]:
    for name, script, subjects in (
        ("fit_model", OURS, 100),
        ("fit_model", OURS, 1000),
        ("permuted_ols", PERMUTED_OLS, 1000),
    ):
        yield [f"`{name}`", subjects, *measure(sys.executable, "-c", script, subjects).cells()]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["estimators", "model"], help="estimators, model")
    parts = parser.parse_args().parts
    if "estimators" in parts:
        header = ["", "Regions", "Voxels in each", "Volumes", "joint: seconds", "MB", "reml: seconds", "MB"]
        with tempfile.TemporaryDirectory() as folder:
            print_table("From Python, from a cold start", header, estimation(Path(folder)))
    if "model" in parts:
        header = ["", "Subjects", "Seconds", "CPU seconds", "Peak MB"]
        print_table("One term on 200 regions, with 1,999 draws", header, models())


if __name__ == "__main__":
    main()
