"""How often the tests reject when no two regions are connected."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from common import as_in_app, print_table, real_data, real_regions, with_confounds
from simulations.disturbances import butterworth
from simulations.mixed_model import lattice_sample
from simulations.series_models import independent_regions

from bids_fc import Region, estimate
from bids_fc.core.edges import upper_pairs
from bids_fc.core.multiplicity import adjust
from bids_fc.core.runtime import Runtime
from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.estimators.running import run_estimator
from bids_fc.signals.cleaning import clean, cleaning_sampling
from bids_fc.signals.wavelets import wavelet_operator
from bids_fc.simulate.mixed_model import MixedModel, ar1, draw_regions

DEFAULTS = ("joint", "reml", "ca")
LEVELS = (0.05, 0.001, 0.0001)
HEADER = ["Null", "Estimator", "Edges", *(f"p < {level:g}" for level in LEVELS)]
CASES = {
    "300 volumes, 26 confounds": {},
    "Short: 110 volumes": {"samples": 110},
    "Weak signal: k_η = 0.02": {"model": MixedModel(k_eta=0.02, nugget_eta=0.002)},
    "Short and weak": {"samples": 110, "model": MixedModel(k_eta=0.02, nugget_eta=0.002)},
    "Low-pass at 0.1 Hz": {"low_pass": 0.1},
    "20% censored": {"censored": 0.2},
}


def rates(p: list[np.ndarray]) -> list[object]:
    values = np.concatenate(p)
    return [len(values), *(f"{np.mean(values < level):.5f}".rstrip("0").rstrip(".") for level in LEVELS)]


def cleaned_nulls() -> Iterator[list[object]]:
    for index, (name, case) in enumerate(CASES.items()):
        rng, samples = np.random.default_rng([3, index]), case.get("samples", 300)
        coords = [lattice_sample(rng) for _ in range(150)]
        regions = draw_regions(rng, case.get("model", MixedModel()), np.eye(150), coords, samples)
        regions, sampling = with_confounds(rng, regions, 2.0, case.get("censored", 0), case.get("low_pass"))
        p = [upper_pairs(as_in_app(regions, method, sampling).p) for method in DEFAULTS]
        yield [name, *(f"{np.mean(own < 0.05):.3f} ({np.mean(own < 0.001):.4f})" for own in p)]


@dataclass(frozen=True)
class Null:
    """Regions with AR(1) signals of this ``coefficient``, and what is done to them."""

    volumes: int = 300
    tr: float = 2.0
    coefficient: float = 0.5
    confounds: int = 26
    low_pass: float | None = None
    censored: float = 0.0
    modwt_level: int = 0
    filtered_before: bool = False


HARD_NULLS = {
    "AR(1) at 0.95, 150 volumes, 26 confounds": Null(volumes=150, coefficient=0.95),
    "MODWT level 3, after 26 confounds": Null(modwt_level=3),
    "MODWT level 3, after a low-pass at 0.05 Hz": Null(modwt_level=3, confounds=0, low_pass=0.05),
    "Low-pass at 0.08 Hz, 500 volumes, TR 0.8 s": Null(volumes=500, tr=0.8, confounds=0, low_pass=0.08),
    "The same, with 8% censored": Null(volumes=500, tr=0.8, confounds=0, low_pass=0.08, censored=0.08),
    "An undeclared Butterworth filter, TR 2 s": Null(confounds=0, filtered_before=True),
    "An undeclared Butterworth filter, TR 1 s": Null(tr=1.0, confounds=0, filtered_before=True),
}
HARD_METHODS = (*DEFAULTS, "msfa")


def null_rates(rng: np.random.Generator, null: Null) -> list[float]:
    """The degrees of freedom, and each method's share of edges with p < 0.05."""
    keep = rng.permutation(null.volumes) >= null.censored * null.volumes
    confounds = ar1(rng, (26, null.volumes), 0.7).T[:, : null.confounds]
    sampling = cleaning_sampling(keep, null.tr, confounds, 0.01, null.low_pass)
    freedom = sampling.dimensions
    regions = independent_regions(rng, 80, null.volumes, null.coefficient)
    series = [butterworth(region.series, null.tr) if null.filtered_before else region.series for region in regions]
    series = [clean(own[:, keep], sampling) for own in series]
    if null.modwt_level:
        operator, sampling = wavelet_operator(sampling, null.modwt_level, "modwt", "la8")
        series = [own @ operator for own in series]
    regions = [replace(region, series=own) for region, own in zip(regions, series)]
    fits = [run_estimator(regions, name, sampling, Runtime(), ESTIMATORS[name].in_app) for name in HARD_METHODS]
    return [freedom, *(np.mean(upper_pairs(fit.p) < 0.05) for fit in fits)]


def hard_nulls() -> Iterator[list[object]]:
    for index, (name, null) in enumerate(HARD_NULLS.items()):
        freedom, *found = np.mean([null_rates(np.random.default_rng([27, index, i]), null) for i in range(4)], axis=0)
        yield [name, round(freedom), *found]


def autocorrelated_nulls() -> Iterator[list[object]]:
    draws = [independent_regions(np.random.default_rng([4, seed]), 200, 200, 0.8) for seed in range(40)]
    times = 2.0 * np.arange(200)
    tests = [("ca", {}), ("ac", {}), ("lca", {}), ("gs", {}), ("gs", {"band": (0.01, 0.1)}), ("msfa", {})]
    for method, options in [*tests, ("msfa", {"test": "published"})]:
        p = [upper_pairs(estimate(regions, method, times=times, **options).p) for regions in draws]
        found = [sum(np.any(adjust(run, rule) < 0.05) for run in p) for rule in ("bh", "by")]
        yield [f"{method} {' '.join(map(str, options.values()))}".strip(), *rates(p), *found]


def shifted_scan() -> Iterator[list[object]]:
    data = real_data()
    if data is None:
        return
    regions, sampling = real_regions(data)
    for method in DEFAULTS:
        every, apart = [], []
        for seed in range(5):
            lags = np.random.default_rng([5, seed]).integers(regions[0].series.shape[1], size=len(regions))
            shifted = [Region(np.roll(region.series, lag, axis=1), region.coords) for region, lag in zip(regions, lags)]
            every.append(upper_pairs(as_in_app(shifted, method, sampling).p))
            gap = upper_pairs(np.abs(lags[:, None] - lags))
            apart.append(every[-1][np.minimum(gap, regions[0].series.shape[1] - gap) > 5])
        yield ["Real scan, regions shifted", method, *rates(every)]
        yield ["The same, lags over 5 volumes apart", method, *rates(apart)]


if __name__ == "__main__":
    print_table("Mixed-model nulls: p < 0.05 (p < 0.001)", ["Null", *DEFAULTS], cleaned_nulls())
    print_table("Slow and narrow signals: p < 0.05", ["Null", "Degrees of freedom", *HARD_METHODS], hard_nulls())
    print_table(
        "AR(1) 0.8 signals, 40 runs", [*HEADER[1:], "Runs with a BH edge", "With a BY edge"], autocorrelated_nulls()
    )
    print_table("A real scan", HEADER, shifted_scan())
