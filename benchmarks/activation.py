"""The level of the activation test and the size of its SE, and houses against faces on the real task runs."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from common import print_table, real_data
from scipy import stats
from simulations.series_models import SpatioSpectralModel, draw_task_runs

from bids_fc import estimate
from bids_fc.cli import main
from bids_fc.estimators.ss.activation import pooled_activation

SMALL = SpatioSpectralModel(shape=(4, 4, 3))
VOXEL_MM = 3
CASES = {
    **{f"Range {mm} mm": replace(SMALL, spatial_range=mm / VOXEL_MM) for mm in (3, 6, 9, 12)},
    "A shared pattern of SD 2, and no other": replace(SMALL, shared_pattern_sd=2, voxel_effect_sd=0),
    "A shared pattern of SD 2, and own effects": replace(SMALL, shared_pattern_sd=2),
    "384 voxels, range 9 mm": replace(SMALL, shape=(8, 8, 6), spatial_range=3),
}


def level_and_ratio(rows: list) -> list[object]:
    table = pd.DataFrame(rows)
    return [float(np.mean(table.p < 0.05)), float(table.se.mean() / table.estimate.std())]


def nulls() -> Iterator[list[object]]:
    for index, (name, model) in enumerate(CASES.items()):
        options = {"times": model.tr * np.arange(model.samples), "design": model.design, "contrast": "second - first"}
        single, pooled = [], []
        for replicate in range(10 if np.prod(model.shape) < 100 else 5):
            runs = draw_task_runs(np.random.default_rng([21, index, replicate]), model, [0] * 100, runs=4)
            fits = [estimate(regions, "ss", threads=1, **options) for regions in runs]
            single += fits[0].activation
            pooled += pooled_activation([fit.arrays for fit in fits], {"alternative": "two-sided"})
        yield [name, len(single), *level_and_ratio(single), *level_and_ratio(pooled)]


def houses_against_faces(data: Path, output: Path) -> Iterator[list[object]]:
    atlas = data / "atlases/atlas-Patches_dseg.nii.gz"
    for variant in ("ss", "av-glm"):
        options = ["--confounds", "none", "--estimators", "ss", "--contrast", "house - face", "--ss-variant", variant]
        main([str(data / "task"), str(output / variant), "participant", "--atlas", str(atlas), "-q", *options])
    ours, means = (
        pd.read_csv(next((output / variant).rglob("*objects_atlas*_activation.tsv")), sep="\t")
        for variant in ("ss", "av-glm")
    )
    for own, mean in zip(ours.itertuples(), means.itertuples()):
        z = [float(np.sign(row.t) * stats.norm.isf(row.p / 2)) for row in (own, mean)]
        yield [own.name, own.estimate, z[0], mean.estimate, z[1]]


if __name__ == "__main__":
    from tempfile import TemporaryDirectory

    header = ["Voxel effects", "Regions", "One run: p < 0.05", "SE / SD", "Four runs pooled: p < 0.05", "SE / SD"]
    print_table("No region is active", header, nulls())
    if data := real_data():
        with TemporaryDirectory() as folder:
            rows = list(houses_against_faces(data, Path(folder)))
        print_table("Houses against faces, 12 runs", ["Patch", "ss, %", "z", "GLM of the mean, %", "z"], rows)
