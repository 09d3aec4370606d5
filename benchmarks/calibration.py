"""How often the tests reject when no two regions are connected."""

from collections.abc import Iterator

import numpy as np
from common import print_table, real_data, real_regions, with_confounds

from bids_fc import Region, estimate
from bids_fc.estimators.multiplicity import adjust
from bids_fc.estimators.result import upper_pairs
from bids_fc.simulate.mixed_model import MixedModel, draw_regions, lattice_sample
from bids_fc.simulate.series_models import independent_regions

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
        for method, options in (("reml", {"standardize": True}), ("ca", {})):
            result = estimate(regions, method, times=sampling.times, basis=sampling.basis, **options)
            yield [name, method, *rates([upper_pairs(result.p)])]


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
    regions, _ = real_regions(data)
    for method, options in (("reml", {"standardize": True}), ("ca", {})):
        every, apart = [], []
        for seed in range(5):
            lags = np.random.default_rng([5, seed]).integers(regions[0].series.shape[1], size=len(regions))
            shifted = [Region(np.roll(region.series, lag, axis=1), region.coords) for region, lag in zip(regions, lags)]
            every.append(upper_pairs(estimate(shifted, method, **options).p))
            gap = upper_pairs(np.abs(lags[:, None] - lags))
            apart.append(every[-1][np.minimum(gap, regions[0].series.shape[1] - gap) > 5])
        yield ["Real scan, regions shifted", method, *rates(every)]
        yield ["The same, lags over 5 volumes apart", method, *rates(apart)]


if __name__ == "__main__":
    print_table("Mixed-model nulls, cleaned", HEADER, cleaned_nulls())
    print_table(
        "AR(1) 0.8 signals, 40 runs", [*HEADER[1:], "Runs with a BH edge", "With a BY edge"], autocorrelated_nulls()
    )
    print_table("A real scan", HEADER, shifted_scan())
