"""The joint fit on simulations, and how it, reml and ca bear what is done to real runs."""

import argparse
import shutil
import tempfile
from collections.abc import Callable, Iterator
from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np
from common import SCHAEFER_100, WHOLE_BRAINS, agreement, extracted_runs, fit_run, print_table, real_data, rms
from simulations import disturbances
from simulations.mixed_model import PAPER_CORRELATION, network_design, paper_design

from bids_fc import Connectivity, Region, estimate
from bids_fc.core.edges import upper_pairs

METHODS = ("joint", "reml", "ca")
Image = tuple[np.ndarray, np.ndarray, np.ndarray]  # values, affine, mask


def accuracy(draws: list[tuple[list[Region], np.ndarray]], method: str) -> list[object]:
    errors, covered = [], []
    for regions, truth in draws:
        result = estimate(regions, method)
        errors.append(upper_pairs(result.estimate - truth))
        covered.append(upper_pairs((result.ci_lower <= truth) & (truth <= result.ci_upper)))
    return [method, float(np.mean([rms(edge) for edge in np.transpose(errors)])), np.mean(errors), np.mean(covered)]


def simulations() -> Iterator[list[object]]:
    for k_eta, phi in product((0.5, 1.0), (1.0, 0.25)):
        rngs = (np.random.default_rng([1, int(10 * k_eta), int(100 * phi), replicate]) for replicate in range(200))
        draws = [(paper_design(rng, k_eta, phi), PAPER_CORRELATION) for rng in rngs]
        for method in ("joint", "ca"):
            yield [f"Table 1, k_η = {k_eta:g}, φ = {phi:g}", *accuracy(draws, method)]
    draws = [network_design(np.random.default_rng([19, seed]), 100, 400) for seed in range(20)]
    for method in ("joint", "ca"):
        yield ["100 regions, 400 samples", *accuracy(draws, method)]


def changes(tr: float, voxel_size: np.ndarray) -> dict[str, Callable[[Image], Image]]:
    rng = np.random.default_rng(20)

    def in_place(change: Callable[[np.ndarray], np.ndarray]) -> Callable[[Image], Image]:
        return lambda image: (change(image[0]), image[1], image[2])

    def without_a_lobe(values: np.ndarray) -> np.ndarray:
        return np.where(np.arange(values.shape[1])[:, None, None] < 18, 0, values)

    return {
        "Butterworth filter, 0.01 to 0.08 Hz": in_place(lambda values: disturbances.butterworth(values, tr)),
        "Resampled to 2 mm by cubic splines": lambda image: disturbances.resampled(*image, size=2.0),
        "White noise of twice each voxel's SD": in_place(lambda values: disturbances.with_white_noise(rng, values, 2)),
        "Smoothed by 6 mm": in_place(lambda values: disturbances.smoothed(values, voxel_size, 6.0)),
        "Five spikes of 3 SD in each slice": in_place(lambda values: disturbances.with_spikes(rng, values, 5, 3.0)),
        "Drifts of 3 SD": in_place(lambda values: disturbances.with_drift(rng, values, 3.0)),
        "No signal at the back of the brain": in_place(without_a_lobe),
    }


def disturbed_scan(data: Path) -> Iterator[list[object]]:
    bold, mask = (next((data / "rest").rglob(f"*_{suffix}.nii.gz")) for suffix in ("bold", "mask"))
    source = nib.load(bold)
    original = source.get_fdata(dtype=np.float32), source.affine, np.asarray(nib.load(mask).dataobj)
    (run,) = extracted_runs(data / "rest", data / "atlases" / SCHAEFER_100)
    before = {method: upper_pairs(fit_run(run, method).estimate) for method in METHODS}
    for name, change in changes(run.sampling.step, np.linalg.norm(source.affine[:3, :3], axis=0)).items():
        values, affine, inside = change(original)
        with tempfile.TemporaryDirectory() as folder:
            copy = shutil.copytree(data / "rest", Path(folder, "rest"), ignore=shutil.ignore_patterns("*.gz"))
            for path, content in ((bold, values.astype(np.float32)), (mask, inside.astype(np.uint8))):
                nib.Nifti1Image(content, affine).to_filename(copy / path.relative_to(data / "rest").with_suffix(""))
            (run,) = extracted_runs(copy, data / "atlases" / SCHAEFER_100)
        row: list[object] = [name]
        for method in METHODS:
            after = upper_pairs(fit_run(run, method).estimate)
            row.append(f"{agreement(before[method], after):.3f} ({np.nanmean(after - before[method]):+.3f})")
        yield row


def between_halves(fit: Connectivity) -> float:
    return agreement(*(upper_pairs(fit.extras[half].values) for half in ("firsthalf", "secondhalf")))


def real_runs(data: Path) -> Iterator[list[object]]:
    for name, atlas in WHOLE_BRAINS.items():
        (run,) = extracted_runs(data / name, data / "atlases" / atlas)
        fits = [fit_run(run, method, split_half=True) for method in METHODS]
        yield [f"{name}: mean edge", *(upper_pairs(fit.estimate).mean() for fit in fits)]
        yield ["With every frequency", upper_pairs(fit_run(run, "joint", max_frequency=0).estimate).mean(), "", ""]
        yield ["Edges that are ok", *(np.mean(upper_pairs(fit.status) == "ok") for fit in fits)]
        yield ["Smallest eigenvalue", *(f"{np.linalg.eigvalsh(fit.estimate)[0]:.2g}" for fit in fits)]
        yield ["Between halves", *map(between_halves, fits)]

    runs = extracted_runs(data / "task", data / "atlases/atlas-Patches_dseg.nii.gz")
    task = [[fit_run(run, method) for run in runs] for method in METHODS]
    pairs = list(zip(*np.triu_indices(len(runs), 1)))
    edges = [[upper_pairs(fit.estimate) for fit in fits] for fits in task]
    yield ["Task runs: between runs", *(np.mean([agreement(own[a], own[b]) for a, b in pairs]) for own in edges)]
    yield ["Task runs: edges that are ok", *(np.mean([upper_pairs(f.status) == "ok" for f in fits]) for fits in task)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["simulated", "real"], help="simulated, real")
    parts = parser.parse_args().parts
    if "simulated" in parts:
        print_table("Simulations", ["Design", "Estimator", "RMSE", "Bias", "Coverage"], simulations())
    if "real" in parts and (data := real_data()):
        print_table("Real runs", ["", *METHODS], real_runs(data))
        print_table("Agreement with the undisturbed run (shift of the mean edge)", ["", *METHODS], disturbed_scan(data))


if __name__ == "__main__":
    main()
