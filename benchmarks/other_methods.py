"""The simulations of the correlation-estimator, gradient synchronization, factor analysis and
spatio-spectral papers."""

import argparse
import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import product
from pathlib import Path

import numpy as np
from common import print_table
from simulations.lattice_model import LatticeModel, draw_lattice, limit
from simulations.series_models import SpatioSpectralModel, draw_task, draw_var, gradient_pairs, modular_var

from bids_fc import covariance_block, estimate
from bids_fc.core.runtime import Runtime
from bids_fc.estimators.gradient.estimator import fluctuation, synchronization

NINE = ("ca", "ac", "lca", "r", "lr", "d", "ld", "rd", "lrd")


def nine_estimates(rng: np.random.Generator, model: LatticeModel, samples: int) -> list[float]:
    regions, reference = draw_lattice(rng, model, samples)
    drawn = {"reference": reference, "seed": int(rng.integers(2**31))}
    return [estimate(regions, m, threads=1, **(drawn if m.endswith("d") else {})).estimate[0, 1] for m in NINE]


def limits() -> None:
    model = LatticeModel(0.4, 0.2, 0.5, 0.3, ((7, 6, 6), (6, 6, 6), (4, 4, 4), (4, 4, 4)), reach=20)
    found = np.array([nine_estimates(np.random.default_rng([6, seed]), model, 5000) for seed in range(20)])
    rows = [["Limit", *(limit(model, method) for method in NINE)], ["Mean", *found.mean(axis=0)]]
    print_table("Limits in three dimensions", ["", *NINE], [*rows, ["Its SE", *found.std(axis=0, ddof=1) / 20**0.5]])


def boxplots(replicates: int, figure: Path) -> None:
    """Figures 4 and 5 of Achard et al."""
    from matplotlib.figure import Figure

    canvas, rows = Figure(figsize=(13, 10), layout="constrained"), []
    cases = product((0.6, 0.0), (0.8, 0.0), (0.0, 0.1), (0.0, 0.1))
    for index, (axes, (inter, far, local, everywhere)) in enumerate(
        zip(canvas.subplots(4, 4, sharey="row").flat, cases)
    ):
        model = LatticeModel(inter, far, local, everywhere)
        rngs = (np.random.default_rng([7, index, i]) for i in range(replicates))
        found = np.array([nine_estimates(rng, model, 1000) for rng in rngs])
        axes.boxplot(found, tick_labels=NINE, flierprops={"markersize": 2})
        axes.plot(range(1, 10), [limit(model, method) for method in NINE], "x", color="tab:blue", zorder=3)
        axes.axhline(inter, color="tab:red", linestyle="--")
        axes.set_title(f"r = {inter}, ν = {far}, local {local}, global {everywhere}", fontsize=10)
        rows.append([*(f"{value:g}" for value in (inter, far, local, everywhere)), *found.mean(axis=0)])
    canvas.suptitle("Red: the true correlation. Blue crosses: each estimator's limit.")
    canvas.savefig(figure, dpi=80)
    print_table("Mean estimates", ["r", "ν", "Local", "Global", *NINE], rows)


def gradients() -> Iterator[list[object]]:
    for intervals, published in ((100, 42.567), (200, 77.472), (500, 107.67)):
        pairs = gradient_pairs(np.random.default_rng([8, intervals]), 20_000, intervals)
        gs, gsf = (
            Runtime().call(kernel, pairs, np.ones(intervals))[:, 0, 1] for kernel in (synchronization, fluctuation)
        )
        yield [
            intervals,
            f"{gs.mean():.4f} ± {gs.std() / 141:.4f}",
            "0.3425",
            f"{gsf.mean():.2f} ± {gsf.std() / 141:.2f}",
            published,
        ]


def factor_errors(replicates: int) -> Iterator[list[object]]:
    from sklearn.covariance import graphical_lasso, ledoit_wolf

    def correlation(covariance: np.ndarray) -> np.ndarray:
        return covariance / np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))

    coefficients, truth = modular_var(np.random.default_rng(9))
    for samples in (50, 100, 250):
        errors = []
        for replicate in range(replicates):
            regions = draw_var(np.random.default_rng([9, samples, replicate]), coefficients, truth, samples)
            series = np.vstack([region.series for region in regions])
            found = [np.cov(series)]
            for factors in (1, 5, 0.5, "bic"):
                fit = estimate(regions, "msfa", factors=factors, threads=1)
                found.append(np.block([[covariance_block(fit.arrays, a, b) for b in fit.names] for a in fit.names]))
            lasso = np.full_like(truth, np.nan)
            with warnings.catch_warnings(action="ignore"), suppress(FloatingPointError):
                penalty = 0.25 * np.sqrt(np.log(125) / samples)
                lasso = graphical_lasso(np.corrcoef(series), penalty, enet_tol=1e-8, tol=1e-2, max_iter=1000)[0]
            found += [ledoit_wolf(series.T)[0], lasso]
            errors.append([np.sum((correlation(matrix) - correlation(truth)) ** 2) for matrix in found])
        yield [samples, *(f"{error:.0f}" for error in np.nanmean(errors, axis=0)), int(np.isnan(errors).sum())]


def task_errors(replicates: int) -> Iterator[list[object]]:
    model = SpatioSpectralModel()
    options = {"times": model.tr * np.arange(model.samples), "design": model.design, "contrast": "second - first"}
    draws = [
        [draw_task(np.random.default_rng([10, table, i]), model, effects) for i in range(replicates)]
        for table, effects in enumerate(([0] * 5, [0, 0, 0, 1, 1]))
    ]
    for variant, published in (("ss", 0.07), ("lss", 0.24), ("gss", 0.52), ("av-glm", 0.88)):
        null, mixed = (
            np.array(
                [
                    [
                        (row["p"], row["q"])
                        for row in estimate(regions, "ss", variant=variant, threads=1, **options).activation
                    ]
                    for regions in table
                ]
            )
            < 0.05
            for table in draws
        )
        yield [
            variant,
            null[..., 0].mean(),
            null[..., 1].mean(),
            f"{published}",
            mixed[:, :3, 1].mean(),
            mixed[:, 3:, 1].mean(),
        ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["nine", "gs", "msfa", "ss"], help="nine, gs, msfa, ss")
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--figure", type=Path, default=Path("docs/images/nine-estimators.png"))
    arguments = parser.parse_args()
    if "gs" in arguments.parts:
        print_table("Gradient synchronization", ["J", "pGS", "paper", "pGSF", "paper"], gradients())
    if "msfa" in arguments.parts:
        header = ["T", "Sample", "1 factor", "5 factors", "50%", "BIC", "Ledoit-Wolf", "Graphical lasso", "Failed"]
        print_table("Squared error of the voxel correlation matrix", header, factor_errors(arguments.replicates // 5))
    if "ss" in arguments.parts:
        header = [
            "Variant",
            "All null, p < 0.05",
            "All null, q < 0.05",
            "paper",
            "Two active: false positives",
            "Power",
        ]
        print_table("Spatio-spectral error rates", header, task_errors(arguments.replicates))
    if "nine" in arguments.parts:
        limits()
        boxplots(arguments.replicates, arguments.figure)


if __name__ == "__main__":
    main()
