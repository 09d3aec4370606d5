"""What the benchmark scripts share."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_fc import Connectivity, Region, estimate
from bids_fc.core.runtime import Runtime, available_cores
from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.inputs.extraction import extract_run
from bids_fc.inputs.run_data import RunData
from bids_fc.nodes import find_runs
from bids_fc.signals.cleaning import clean, cleaning_sampling
from bids_fc.signals.sampling import Sampling
from bids_fc.simulate.mixed_model import ar1
from bids_fc.steps.estimation import estimate_run
from bids_fc.steps.jobs import Preparation

SCHAEFER_100 = "tpl-MNI152NLin6Asym_atlas-Schaefer2018_scale-100_res-02_dseg.nii.gz"
# The real runs that cover a whole brain, each with its atlas.
WHOLE_BRAINS = {"rest": SCHAEFER_100, "blocks": "atlas-Cubes_dseg.nii.gz"}


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A Markdown table, printed row by row as the rows are computed."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print("| " + " | ".join(f"{c:.3f}" if isinstance(c, float) else str(c) for c in row) + " |", flush=True)


def rms(values: Any) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def agreement(first: np.ndarray, second: np.ndarray) -> float:
    known = np.isfinite(first + second)
    return float(np.corrcoef(first[known], second[known])[0, 1])


def with_confounds(
    rng: np.random.Generator, regions: list[Region], tr: float, censored: float, low_pass: float | None = None
) -> tuple[list[Region], Sampling]:
    """The regions cleaned of 26 simulated confounds and slow drifts, with a share of the volumes censored."""
    samples = regions[0].series.shape[1]
    keep = rng.permutation(samples) >= censored * samples
    sampling = cleaning_sampling(keep, tr, ar1(rng, (26, samples), 0.7).T, 0.01, low_pass)
    return [replace(region, series=clean(region.series[:, keep], sampling)) for region in regions], sampling


def real_data() -> Path | None:
    """The folder of real scans, which is not part of the repository."""
    if "BIDS_FC_SHARED" not in os.environ:
        print("\nBIDS_FC_SHARED is not set: the rows on real scans are left out.")
        return None
    return Path(os.environ["BIDS_FC_SHARED"]) / "data"


def extracted_runs(derivatives: Path, atlas: Path, **options: object) -> list[RunData]:
    """Each run, cleaned as the app does with --confounds none."""
    return list(map(extract_run, find_runs(derivatives, confounds="none", atlas=str(atlas), **options).values()))


def read_runs(derivatives: Path, atlas: Path, **options: object) -> list[tuple[list[Region], Sampling]]:
    return [(list(run.regions), run.sampling) for run in extracted_runs(derivatives, atlas, **options)]


def fit_run(run: RunData, method: str, split_half: bool = False, **options: object) -> Connectivity:
    """The estimate as the app makes it."""
    return estimate_run(run, method, options, Preparation(split_half=split_half), Runtime(threads=available_cores()))


def cohort_series(data: Path) -> list[np.ndarray]:
    """Regions × volumes, for each child."""
    return [np.loadtxt(path, skiprows=1).T for path in sorted(data.glob("cohort/sub-*/func/*_timeseries.tsv"))]


def real_regions(data: Path, atlas: str = SCHAEFER_100) -> tuple[list[Region], Sampling]:
    """The resting run's regions that have data."""
    ((regions, sampling),) = read_runs(data / "rest", data / "atlases" / atlas)
    return [region for region in regions if len(region.series)], sampling


def as_in_app(regions: list[Region], method: str, sampling: Sampling) -> Connectivity:
    """The estimate with the app's default options, but without the rest of the brain."""
    return estimate(regions, method, times=sampling.times, basis=sampling.basis, **ESTIMATORS[method].in_app)
