"""Simulate a study, run both levels on it, and say how far the results lie from the truth."""

import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

PROGRAMS = Path(sys.executable).parent
ESTIMATORS = {"joint": "joint: the mixed model", "ca": "ca: the correlation of averages"}
STRONG = 0.4
SEED = "7Networks_LH_Default_pCunPCC_1"


@dataclass(frozen=True)
class Runs:
    """Runs × edges, with each subject's two sessions side by side."""

    truth: np.ndarray
    estimate: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def edges(path: Path) -> np.ndarray:
    matrix = pd.read_csv(path, sep="\t", index_col="Node").to_numpy()
    return matrix[np.triu_indices(len(matrix), 1)]


def read_runs(data: Path, results: Path, estimator: str) -> Runs:
    paths = sorted(results.glob(f"sub-*/*/func/*_meas-{estimator}_stat-estimate_relmat.tsv"))

    def stat(name: str) -> np.ndarray:
        return np.array([edges(path.with_name(path.name.replace("estimate", name))) for path in paths])

    truth = np.array([edges(data / "truth" / f"{path.name.split('_')[0]}_relmat.tsv") for path in paths])
    return Runs(truth=truth, estimate=stat("estimate"), se=stat("se"), lower=stat("cilower"), upper=stat("ciupper"))


def print_findings(data: Path, results: Path) -> None:
    runs = pd.read_csv(next(results.glob("group/*_runs.tsv")), sep="\t")
    print(f"Excluded for motion: {', '.join(runs.participant_id[~runs.included].unique())}.")
    control, patient = (edges(data / "truth" / f"group-{group}_relmat.tsv") for group in ("control", "patient"))
    planted = control != patient
    print("Planted: in patients, the regions of the default network are less connected.")
    for estimator in ESTIMATORS:
        p = edges(next(results.glob(f"group/*_contrast-group_meas-{estimator}_stat-pnbs_relmat.tsv")))
        found = p <= 0.05
        if found.any():
            print(
                f"{estimator:>7} finds a component of {found.sum()} edges (p = {p.min():.2g}), "
                f"of which {np.mean(planted[found]):.0%} were planted."
            )
        else:
            print(f"{estimator:>7} finds nothing.")


def print_clusters(results: Path) -> None:
    clusters = pd.read_csv(next(results.glob("group/*_clusters.tsv")), sep="\t").query("term == 'group' and p <= 0.05")
    planted = clusters.regions.str.match(r"\w+_Default_") & (clusters.sign == "negative")
    print(f"The seed map of {SEED} has {len(clusters)} significant clusters, of which {planted.sum()} were planted.")


def print_study(results: Path) -> None:
    print("Planted too: with age, the sensory networks loosen, and each subject has traits of their own.")
    summary = pd.read_csv(next(results.glob("group/*_estimators.tsv")), sep="\t", index_col="estimator")
    for estimator, row in summary.iterrows():
        scores = pd.read_csv(next(results.glob(f"group/*_meas-{estimator}_prediction.tsv")), sep="\t")
        print(
            f"{estimator:>7} predicts age at r = {scores.score.iloc[0]:.2f}, identifies {row.identification_rate:.0%} "
            f"of the subjects, and follows region size at {row.size_spearman:.2f}."
        )


def print_errors(estimator: str, runs: Runs) -> None:
    strong = runs.truth > STRONG
    covered = (runs.lower <= runs.truth) & (runs.truth <= runs.upper)
    print(
        f"{estimator:>7} gives {np.nanmean(runs.estimate[strong]):.2f} for strong edges whose truth is "
        f"{runs.truth[strong].mean():.2f}, and its 95% intervals cover {covered[strong].mean():.0%} of them."
    )
    session_sd = np.sqrt(np.nanmean((runs.estimate[::2] - runs.estimate[1::2]) ** 2) / 2)
    print(f"{'':>7} Its SEs are {np.sqrt(np.nanmean(runs.se**2)):.2f} rms, and sessions vary by {session_sd:.2f}.")


def draw(results: dict[str, Runs]) -> Figure:
    """Each edge's mean over all runs, against its truth."""
    figure = Figure(figsize=(7.6, 3.5), layout="constrained")
    for axes, (estimator, runs) in zip(figure.subplots(1, 2, sharex=True, sharey=True), results.items()):
        axes.plot(runs.truth.mean(axis=0), runs.estimate.mean(axis=0), ".", color="#2166ac", ms=2, alpha=0.3, mew=0)
        axes.axline((0, 0), slope=1, color="black", linewidth=0.8)
        axes.set(title=ESTIMATORS[estimator], xlabel="True correlation", ylabel="Mean estimate")
        axes.spines[["top", "right"]].set_visible(False)
        axes.label_outer()
    return figure


def main(folder: Path) -> None:
    data, results = folder / "simulated", folder / "connectivity"
    for earlier in (data, results):
        shutil.rmtree(earlier, ignore_errors=True)
    question = ["--model", "group + age", "--predict", "age", "--max-mean-fd", "0.5"]
    wanted = ["--estimators", *ESTIMATORS, "--density", "0.1", "--seed-maps", SEED]
    for program, *arguments in (
        ["bids_fc-simulate", str(data), "--brain", "--subjects", "21", "--volumes", "180"],
        ["bids_fc", str(data), str(results), "participant", *wanted, "--reports", "none"],
        ["bids_fc", str(data), str(results), "participant", "--reports-only", "--participant-label", "01", "05"],
        ["bids_fc", str(data), str(results), "group", *question],
    ):
        print(f"\n$ {shlex.join([program, *arguments])}", flush=True)
        subprocess.run([PROGRAMS / program, *arguments], check=True)

    print(f"\nOpen {(results / 'group.html').absolute()}\n")
    print_findings(data, results)
    print_clusters(results)
    print_study(results)
    print("Against the truth:")
    runs = {estimator: read_runs(data, results, estimator) for estimator in ESTIMATORS}
    for estimator, own in runs.items():
        print_errors(estimator, own)
    draw(runs).savefig(folder / "truth.png", dpi=110)
    print(f"{folder / 'truth.png'} shows every edge.")


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "demo"))
