"""Task regression and conditions on simulated runs, and graph measures between groups that differ in run length."""

import argparse
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from common import extracted_runs, fit_run, print_table
from scipy import ndimage, stats

from bids_fc import Region, estimate
from bids_fc.core.edges import upper_pairs
from bids_fc.core.scales import CORRELATION
from bids_fc.group.noise_matching import noise_to_add, with_noise
from bids_fc.networks.densities import OF_GRAPH, GraphRules, mean_over_range, measures_at_densities
from bids_fc.simulate.mixed_model import ar1

TR, VOLUMES, REGIONS, SIDE = 2.0, 400, 8, 4
# Blocks of 30 s, with 10 s of rest between them.
ONSETS = np.arange(11.0, TR * VOLUMES - 40, 40)
EVENTS = pd.DataFrame({"onset": ONSETS, "duration": 30.0, "trial_type": np.resize(["a", "b"], len(ONSETS))})
FINE = np.arange(0, TR * VOLUMES, 0.25)
COUPLING = 0.5
DENSITIES = (0.1, 0.2, 0.3)


def during(condition: str, times: np.ndarray) -> np.ndarray:
    since = times[:, None] - ONSETS[EVENTS.trial_type.eq(condition)]
    return ((since >= 0) & (since < 30)).any(axis=1)


def evoked() -> np.ndarray:
    """A late, wide response without an undershoot, and a transient at each onset."""
    neural = during("a", FINE) + 0.6 * during("b", FINE) + 12 * np.isin(FINE, ONSETS)
    return 0.25 * np.convolve(neural, stats.gamma.pdf(FINE[:120], 5, scale=1.8))[: len(FINE) : 8]


def write_run(root: Path, rng: np.random.Generator, coupling: float) -> None:
    """All regions share the response. While the condition a shows, they are coupled too."""
    share = coupling * during("a", TR * np.arange(VOLUMES) - 5)
    signals = np.sqrt(1 - share) * ar1(rng, (REGIONS, VOLUMES), 0.3) + np.sqrt(share) * ar1(rng, (1, VOLUMES), 0.3)
    labels = np.arange(1, REGIONS + 1).repeat(SIDE)[:, None, None] * np.ones((1, SIDE, SIDE), dtype=int)
    noise = rng.standard_normal((2, *labels.shape, VOLUMES))
    local = ndimage.gaussian_filter(noise[0], (0.6, 0.6, 0.6, 0))
    values = 100 + (signals + 3 * evoked())[labels - 1] + local + 0.5 * noise[1]
    folder, affine = root / "sub-01/func", np.diag([3.0, 3, 3, 1])
    folder.mkdir(parents=True, exist_ok=True)
    nib.save(nib.Nifti1Image(values.astype(np.float32), affine), folder / "sub-01_task-ab_desc-preproc_bold.nii")
    nib.save(nib.Nifti1Image(labels.astype(np.int16), affine), root / "atlas.nii")
    (folder / "sub-01_task-ab_desc-preproc_bold.json").write_text(json.dumps({"RepetitionTime": TR}))
    EVENTS.to_csv(folder / "sub-01_task-ab_events.tsv", sep="\t", index=False)


def summaries(coupling: float, truths: dict[str, float], runs: int, **options: object) -> Iterator[list[object]]:
    """A row for each estimator on each of the sets of volumes that ``truths`` names."""
    rng, found = np.random.default_rng(26), {}
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(runs):
            write_run(Path(folder), rng, coupling)
            for (name, truth), run in zip(
                truths.items(), extracted_runs(Path(folder), Path(folder, "atlas.nii"), **options)
            ):
                for method in ("ca", "joint"):
                    fit = fit_run(run, method)
                    matrices = fit.estimate, fit.p < 0.05, (fit.ci_lower <= truth) & (truth <= fit.ci_upper)
                    found.setdefault((name, method, truth), []).append([upper_pairs(own).mean() for own in matrices])
    yield from ([*key, *np.mean(rows, axis=0)] for key, rows in found.items())


def task_rows(runs: int) -> Iterator[list[object]]:
    for model in ("none", "hrf", "fir"):
        yield from summaries(
            0, {f"No coupling, {model}": 0.0}, runs if model == "fir" else runs // 4, task_regression=model
        )
    truths = {"The coupled condition, fir": COUPLING, "The other condition, fir": 0.0}
    yield from summaries(COUPLING, truths, runs, task_regression="fir", conditions=["a", "b"])


def subjects(rng: np.random.Generator, volumes: int, count: int, modules: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Their edges, and the variances of those on Fisher's z."""
    edges, variances = [], []
    for _ in range(count):
        loadings = np.c_[0.8 * (modules[:, None] == np.unique(modules)), np.full(len(modules), 0.4)]
        loadings += 0.15 * rng.standard_normal(loadings.shape)
        series = loadings @ ar1(rng, (loadings.shape[1], volumes), 0.5) + ar1(rng, (len(modules), volumes), 0.5)
        fit = estimate([Region(row[None], np.zeros((1, 3))) for row in series], "ca", threads=1)
        edges.append(upper_pairs(fit.estimate))
        variances.append(CORRELATION.working_variance(edges[-1], upper_pairs(fit.se)))
    return np.array(edges), np.array(variances)


def length_rows(count: int) -> Iterator[list[object]]:
    """Studies of 20 against 20 are drawn from ``count`` subjects of each length."""
    rng, modules = np.random.default_rng(27), np.arange(40) // 8
    rules = GraphRules(
        names=tuple(map(str, range(40))),
        used=np.ones(40, dtype=bool),
        modules=modules,
        densities=DENSITIES,
        connected=False,
        lower_is_stronger=False,
    )
    edges, variances = map(np.vstack, zip(*(subjects(rng, volumes, count, modules) for volumes in (120, 360))))
    matched = [with_noise(own, added, rng) for own, added in zip(edges, noise_to_add(variances))]
    studies = np.array([rng.choice(count, 20, replace=False) for _ in range(2000)])
    plain, equalised = (measures_at_densities(own, rules, seed=0).of_graph for own in (edges, matched))
    for name in OF_GRAPH:
        means = (mean_over_range(own[name], DENSITIES) for own in (plain, equalised))
        p = (stats.ttest_ind(own[studies], own[count + studies], axis=1, equal_var=False).pvalue for own in means)
        yield [name, *(np.mean(own < 0.05) for own in p)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=80)
    runs = parser.parse_args().runs
    print_table("Task runs", ["Volumes", "Estimator", "Truth", "Mean edge", "Rejected", "Covered"], task_rows(runs))
    print_table("120 against 360 volumes", ["Measure", "Rejected", "With matched noise"], length_rows(5 * runs))


if __name__ == "__main__":
    main()
