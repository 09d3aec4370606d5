"""The joint fit of a few regions: does an edge depend on the others, and does its status tell the truth?"""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
from common import WHOLE_BRAINS, extracted_runs, fit_run, print_table, real_data, rms
from simulations.smoothed_brain import smoothed_spheres

from bids_fc import Connectivity, Region, estimate
from bids_fc.core.edges import upper_pairs

DRAWS = 12


def with_and_without_brain(dataset: Path, atlas: Path) -> list[Connectivity]:
    (run,) = extracted_runs(dataset, atlas)
    return [fit_run(run, "joint", regions_alone=alone) for alone in (False, True)]


def four_regions(data: Path) -> Iterator[list[object]]:
    for name, atlas in WHOLE_BRAINS.items():
        image = nib.load(data / "atlases" / atlas)
        labels = np.asarray(image.dataobj)
        indices = np.unique(labels)[1:]
        whole, without_tiles = with_and_without_brain(data / name, data / "atlases" / atlas)
        rng, differences = np.random.default_rng(21), []
        for _ in range(DRAWS):
            chosen = np.sort(rng.choice(np.flatnonzero(np.isfinite(whole.nodes["reliability"])), 4, replace=False))
            with tempfile.TemporaryDirectory() as folder:
                four = Path(folder, "four.nii")
                nib.Nifti1Image(labels * np.isin(labels, indices[chosen]), image.affine).to_filename(four)
                fits = with_and_without_brain(data / name, four)
            expected = [fit.estimate[np.ix_(chosen, chosen)] for fit in (whole, without_tiles)]
            differences.append([upper_pairs(fit.estimate - own) for fit, own in zip(fits, expected)])
        with_brain, alone = np.swapaxes(differences, 0, 1)
        moved = rms(upper_pairs(whole.estimate - without_tiles.estimate))
        yield [name, rms(with_brain), max(map(rms, with_brain)), rms(alone), moved]


def simulated_spheres() -> Iterator[list[object]]:
    for radius, fwhm in ((4.5, 8.0), (4.5, 6.0), (6.0, 8.0), (6.0, 6.0), (8.0, 6.0), (10.0, 6.0)):
        found: dict[bool, list[np.ndarray]] = {True: [], False: []}
        for seed in range(20):
            drawn = smoothed_spheres(np.random.default_rng([22, seed]), 6, radius, fwhm)
            for alone, edges in found.items():
                fit = estimate(drawn.regions, "joint", background=drawn.background, regions_alone=alone)
                covered = (fit.ci_lower <= drawn.truth) & (drawn.truth <= fit.ci_upper)
                edges.append(np.array([upper_pairs(fit.status) == "ok", upper_pairs(covered)]))
        row: list[object] = [f"{radius:g}", f"{fwhm:g}"]
        for ok, covered in map(np.hstack, found.values()):
            row += [ok.mean(), covered[ok].mean() if ok.any() else "", covered.mean()]
        yield row


def real_spheres(data: Path) -> Iterator[list[object]]:
    archive, found = np.load(data / "spheres.npz"), []
    for person in (name.removeprefix("series") for name in archive if name.startswith("series")):
        series, coords, labels = (archive[f"{part}{person}"] for part in ("series", "coords", "labels"))
        regions = [Region(series[labels == label], coords[labels == label]) for label in np.unique(labels)]
        joint, ca = (estimate(regions, method, times=3.6 * np.arange(series.shape[1])) for method in ("joint", "ca"))
        found.append([upper_pairs(values) for values in (joint.status, joint.estimate, ca.estimate)])
    status, of_joint, of_ca = (np.concatenate(column) for column in zip(*found))
    misleading = (status == "ok") & (of_joint > 0.7) & (of_ca < 0.35)
    yield [len(status), np.mean(status == "ok"), np.mean(status == "unidentified"), misleading.mean()]


if __name__ == "__main__":
    columns = [f"{where}: {what}" for where in ("Alone", "In a brain") for what in ("ok", "they cover", "all cover")]
    print_table("Simulated spheres", ["Radius, mm", "FWHM, mm", *columns], simulated_spheres())
    if data := real_data():
        print_table(
            "Real spheres", ["Edges", "ok", "unidentified", "ok, over 0.7, and ca under 0.35"], real_spheres(data)
        )
        header = ["Run", "With the rest of the brain", "The worst draw", "Alone", "The whole atlas moves by"]
        print_table("Four regions against the whole atlas, rms", header, four_regions(data))
