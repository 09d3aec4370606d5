"""Simulate a study, run both levels on it, and say how far the results lie from the truth."""

import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd

PROGRAMS = Path(sys.executable).parent


def edges(path: Path) -> np.ndarray:
    matrix = pd.read_csv(path, sep="\t", index_col="Node").to_numpy()
    return matrix[np.triu_indices(len(matrix), 1)]


def print_errors(data: Path, results: Path, estimator: str) -> None:
    truth, found = [], []
    for path in sorted(results.glob(f"sub-*/*/func/*_meas-{estimator}_stat-estimate_relmat.tsv")):
        truth.append(edges(data / "truth" / f"{path.name.split('_')[0]}_relmat.tsv"))
        found.append(
            [edges(path.with_name(path.name.replace("estimate", s))) for s in ("estimate", "cilower", "ciupper")]
        )
    true, (estimate, lower, upper) = np.array(truth), np.moveaxis(found, 1, 0)
    planted = edges(data / "truth" / "group-control_relmat.tsv") != edges(data / "truth" / "group-patient_relmat.tsv")
    differ = edges(next(results.glob(f"group/*_contrast-group_meas-{estimator}_stat-q_relmat.tsv"))) <= 0.05
    print(
        f"{estimator:>5}: rms error {np.sqrt(np.nanmean((estimate - true) ** 2)):.3f}, "
        f"bias on strong edges {np.nanmean((estimate - true)[true > 0.4]):+.3f}, "
        f"intervals cover {np.mean((lower <= true) & (true <= upper)):.0%}; "
        f"{np.sum(differ & planted)} of {planted.sum()} planted group differences found, "
        f"{np.sum(differ & ~planted)} false"
    )


def main(folder: Path) -> None:
    data, results = folder / "simulated", folder / "connectivity"
    for earlier in (data, results):
        shutil.rmtree(earlier, ignore_errors=True)
    for program, *arguments in (
        ["bids_fc-simulate", data, "--subjects", "16"],
        ["bids_fc", data, results, "participant", "--atlas", data / "atlas"],
        ["bids_fc", data, results, "group", "--group-by", "group", "--covariates", "age", "--correction", "bh"],
    ):
        print("$", program, *arguments, flush=True)
        subprocess.run([PROGRAMS / program, *arguments], check=True)
    print(f"\nResults are in {results.absolute()}. Against the truth:")
    for estimator in ("joint", "reml", "ca"):
        print_errors(data, results, estimator)
    print(f"Group report: {(results / 'group.html').absolute()}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "demo"))
