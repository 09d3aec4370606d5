"""The error rates of seed maps in one run and over a study, on real scans whose seeds were shifted in time."""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from common import WHOLE_BRAINS, extracted_runs, print_table, real_data
from scipy import ndimage

from bids_fc.core.runtime import Runtime, available_cores, blas_limited_to
from bids_fc.estimators.seed_maps import Maps, correlate_with_seeds
from bids_fc.group.design import SUBJECT_COLUMN, build_design
from bids_fc.group.formula import parse_formula
from bids_fc.group.hypotheses import find_hypothesis
from bids_fc.group.settings import Inference
from bids_fc.group.terms import TermTest, assess_terms, with_subject_variances
from bids_fc.inputs.run_data import RunData
from bids_fc.outputs.maps import axis_of
from bids_fc.signals.cleaning import clean

# A seed that is shifted by fewer volumes still resembles itself.
LEAST_SHIFT = 20
POOL, DRAWS = 1000, 399
CLEANINGS = {"The default high-pass": {}, "0.01 to 0.1 Hz": {"low_pass": 0.1}}


def read_run(data: Path, name: str, **options: object) -> RunData:
    (run,) = extracted_runs(data / name, data / "atlases" / WHOLE_BRAINS[name], seed_maps="1", **options)
    return run


def shifted_maps(run: RunData, fwhm: float, count: int) -> Maps:
    """Each has a region drawn at random as its seed, shifted around by a random lag and cleaned again."""
    rng, means = np.random.default_rng(0), run.means[np.isfinite(run.means[:, 0])]
    lags = rng.integers(LEAST_SHIFT, means.shape[1] - LEAST_SHIFT, count)
    seeds = clean(np.array([np.roll(rng.choice(means), lag) for lag in lags]), run.sampling)
    smooth = run.anatomy.smoother(fwhm) if fwhm else None
    with blas_limited_to(1):
        return correlate_with_seeds(seeds, run.targets, smooth, run.sampling, Runtime(threads=available_cores()))


def one_run_rows(data: Path) -> Iterator[list[object]]:
    for name in WHOLE_BRAINS:
        for title, options in CLEANINGS.items():
            run = read_run(data, name, **options)
            for fwhm in (0, 6):
                maps = shifted_maps(run, fwhm, count=400)
                r, se, p = (values[np.isfinite(maps.p)] for values in (maps.estimate, maps.se, maps.p))
                rates = [f"{np.mean(p <= level):.{digits}%}" for level, digits in ((0.05, 1), (0.001, 2))]
                yield [name, title, f"{fwhm} mm", *rates, f"{np.sqrt(np.mean(se**2) / np.mean(r**2)):.2f}"]


@dataclass(frozen=True)
class NullMaps:
    """Maps on Fisher's z (maps × voxels of the run's mask), which stand for subjects."""

    run: RunData
    z: np.ndarray

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        return self.z[rng.choice(len(self.z), count, replace=False)]


# The maps of one study, and its table. The column x is tested.
Drawn = tuple[np.ndarray, dict[str, np.ndarray]]
Drawer = Callable[[np.random.Generator, NullMaps], Drawn]


def equal_groups(rng: np.random.Generator, pool: NullMaps) -> Drawn:
    return pool.draw(rng, 40), {"x": np.repeat(["a", "b"], 20)}


def unequal_groups(rng: np.random.Generator, pool: NullMaps) -> Drawn:
    sds = np.repeat(np.float32([1, 2]), [30, 10])
    return pool.draw(rng, 40) * sds[:, None], {"x": np.repeat(["a", "b"], [30, 10])}


def slope(rng: np.random.Generator, pool: NullMaps) -> Drawn:
    return pool.draw(rng, 40), {"x": rng.uniform(20, 70, 40)}


def two_sessions(rng: np.random.Generator, pool: NullMaps) -> Drawn:
    traits, sessions = np.split(pool.draw(rng, 60), [20])
    table = {"x": np.tile(["1", "2"], 20), SUBJECT_COLUMN: np.repeat(np.arange(20), 2).astype(str)}
    return np.repeat(traits, 2, axis=0) + sessions, table


def cut_slices(rng: np.random.Generator, pool: NullMaps) -> Drawn:
    """A fifth of the subjects lack what lies below a height of their own, as with a short field of view."""
    maps, table = equal_groups(rng, pool)
    heights = pool.run.anatomy.positions[:, 2]
    for row in rng.choice(40, 8, replace=False):
        maps[row, heights < np.quantile(heights, rng.uniform(0, 0.4))] = np.nan
    return maps, table


DESIGNS: dict[str, Drawer] = {
    "20 against 20": equal_groups,
    "30 against 10 with twice the SD": unequal_groups,
    "A slope in 40": slope,
    "Two sessions of 20": two_sessions,
    "20 against 20, of whom 8 lack slices": cut_slices,
}


def null_maps(data: Path, name: str) -> NullMaps:
    run = read_run(data, name)
    z = np.arctanh(shifted_maps(run, fwhm=6, count=POOL).estimate)
    # With a mean of zero, a group that is scaled keeps the mean of the other.
    return NullMaps(run, z - z.mean(axis=0))


def tester(pool: NullMaps, engine: str) -> Callable[[Drawn, int], TermTest]:
    neighbours = axis_of(pool.run.anatomy).neighbours

    def tested(study: Drawn, seed: int) -> TermTest:
        maps, columns = study
        table = pd.DataFrame({SUBJECT_COLUMN: np.arange(len(maps)).astype(str)} | columns)
        design = build_design(parse_formula("x"), table, SUBJECT_COLUMN)
        inference = Inference(engine=engine, draws=DRAWS, seed=seed, nbs_threshold=0.001)
        term = with_subject_variances(maps, design, find_hypothesis("x", design), inference)
        return assess_terms(maps, design, [term], inference, neighbours)[0]

    return tested


def error_rows(pools: dict[str, NullMaps], studies: int) -> Iterator[list[object]]:
    for name, pool in pools.items():
        for title, draw in DESIGNS.items():
            rates = []
            for engine in ("sandwich", "weighted"):
                test = tester(pool, engine)
                tests = (test(draw(np.random.default_rng([1, study]), pool), study) for study in range(studies))
                errs = [(np.nanmin(found.p_fwe) <= 0.05, np.nanmin(found.p_nbs) <= 0.05) for found in tests]
                rates += [f"{rate:.1%}" for rate in np.mean(errs, axis=0)]
            yield [name, title, *rates]


def planted_rows(pools: dict[str, NullMaps], studies: int) -> Iterator[list[object]]:
    """One group has more within a sphere of 12 mm, whose place differs from study to study."""
    for name, pool in pools.items():
        test, positions = tester(pool, "sandwich"), pool.run.anatomy.positions
        has_data = pool.run.anatomy.on_all_columns(np.isfinite(pool.z[0]), elsewhere=False)
        deep = ndimage.binary_erosion(has_data.reshape(pool.run.anatomy.grid.shape), iterations=3)
        centres = positions[deep.ravel()[pool.run.anatomy.columns]]
        for size in (1.0, 1.5):
            outcomes = []
            for study in range(studies):
                rng = np.random.default_rng([2, study])
                (maps, table), sphere = (
                    equal_groups(rng, pool),
                    np.linalg.norm(positions - rng.choice(centres), axis=1) <= 12,
                )
                maps[20:] += size * sphere * pool.z.std(axis=0)
                found = test((maps, table), study)
                in_clusters = found.p_nbs <= 0.05
                is_peak_inside = sphere[np.nanargmax(np.where(in_clusters, found.f, 0))]
                outcomes.append([np.any(found.p_fwe[sphere] <= 0.05), in_clusters[sphere].any(), is_peak_inside])
            by_voxel, by_cluster, peaks = np.array(outcomes).T
            yield [
                name,
                f"{size:g} SD",
                f"{by_voxel.mean():.0%}",
                f"{by_cluster.mean():.0%}",
                f"{peaks[by_cluster].mean():.0%}",
            ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=400)
    studies = parser.parse_args().studies
    if not (data := real_data()):
        return
    header = ["Run", "Cleaning", "Smoothing", "p ≤ 0.05", "p ≤ 0.001", "SE over SD"]
    print_table("400 seeds that were shifted in time", header, one_run_rows(data))
    pools = {name: null_maps(data, name) for name in WHOLE_BRAINS}
    header = ["Maps of", "Effect", "A voxel is found", "A cluster is found", "Its peak is in the sphere"]
    print_table("A planted sphere, in 20 against 20", header, planted_rows(pools, studies // 4))
    header = ["Maps of", "Design", "`pfwe`", "`pcluster`", "`pfwe`, weighted", "`pcluster`, weighted"]
    print_table(f"Family-wise errors in {studies} null studies", header, error_rows(pools, studies))


if __name__ == "__main__":
    main()
