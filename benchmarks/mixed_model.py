"""Tables 1 and 3 of Zhang et al., the coverage of intervals, and the spectral solver against the exact one."""

import argparse
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
from common import print_table, rms
from simulations.mixed_model import PAPER_CORRELATION, paper_design

from bids_fc import estimate
from bids_fc.core.arrays import box
from bids_fc.core.edges import upper_pairs
from bids_fc.signals.sampling import Sampling
from bids_fc.signals.wavelets import wavelet_operator
from bids_fc.simulate.mixed_model import MixedModel, draw_regions

TRUTH = upper_pairs(PAPER_CORRELATION)
# RMSE of ReML, FE and CA at ρ = 0.1, 0.35 and 0.6, by (k_η, φ).
PUBLISHED = {
    (0.5, 1.0): [(0.158, 0.315, 0.279), (0.139, 0.293, 0.261), (0.123, 0.290, 0.265)],
    (0.5, 0.25): [(0.226, 0.264, 0.227), (0.190, 0.354, 0.353), (0.155, 0.425, 0.470)],
    (1.0, 1.0): [(0.164, 0.310, 0.290), (0.159, 0.264, 0.245), (0.131, 0.277, 0.260)],
    (1.0, 0.25): [(0.211, 0.301, 0.267), (0.208, 0.300, 0.315), (0.160, 0.392, 0.422)],
    (1.5, 1.0): [(0.155, 0.295, 0.284), (0.152, 0.272, 0.261), (0.110, 0.240, 0.232)],
    (1.5, 0.25): [(0.196, 0.296, 0.266), (0.184, 0.297, 0.324), (0.146, 0.314, 0.359)],
}
PAPER = {"model": "published", "solver": "exact", "splines": 45}
FITS = {"published": ("reml", PAPER), "default": ("reml", {}), "fe": ("fe", PAPER), "ca": ("ca", {})}


def simulate(k_eta: float, phi: float, replicates: int) -> dict[str, np.ndarray]:
    """For each fit: replicates × (estimate, lower, upper) × pairs."""
    found: dict[str, list] = {name: [] for name in FITS}
    for replicate in range(replicates):
        regions = paper_design(np.random.default_rng([1, int(10 * k_eta), int(100 * phi), replicate]), k_eta, phi)
        for name, (method, options) in FITS.items():
            result = estimate(regions, method, threads=1, **options)
            found[name].append([upper_pairs(matrix) for matrix in (result.estimate, result.ci_lower, result.ci_upper)])
    return {name: np.array(values) for name, values in found.items()}


def solver_gap(samples: int, replicates: int) -> float:
    gaps = []
    for (k_eta, phi), replicate in product(list(PUBLISHED)[:4], range(replicates)):
        rng = np.random.default_rng([2, samples, int(10 * k_eta), int(100 * phi), replicate])
        regions = paper_design(rng, k_eta, phi, samples)
        exact, spectral = (estimate(regions, "reml", solver=name, threads=1).estimate for name in ("exact", "spectral"))
        gaps.append(upper_pairs(exact - spectral))
    return rms(gaps)


def few_splines() -> Iterator[list[object]]:
    """The rodent analysis: level 4 wavelet coefficients of eight regions whose correlations are all 0.6."""
    operator, _ = wavelet_operator(Sampling(np.arange(1800.0)), 4, "dwt", "la8")
    rngs = (np.random.default_rng([17, seed]) for seed in range(10))
    draws = [draw_regions(rng, MixedModel(phi=0.6), 0.6 + 0.4 * np.eye(8), [box((4, 4, 3))] * 8, 1800) for rng in rngs]
    draws = [[replace(region, series=region.series @ operator) for region in regions] for regions in draws]
    for name, options in (("K = 30", PAPER | {"splines": 30}), ("K = 80", PAPER | {"splines": 80}), ("regional", {})):
        found = [upper_pairs(estimate(regions, "reml", threads=1, **options).estimate).mean() for regions in draws]
        yield [name, operator.shape[1], f"{np.mean(found):.2f} ± {np.std(found, ddof=1) / len(found) ** 0.5:.2f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=200)
    replicates = parser.parse_args().replicates
    results = {setting: simulate(*setting, replicates) for setting in PUBLISHED}
    rows, errors = [], {name: [] for name in FITS}
    for (setting, fits), pair in product(results.items(), range(3)):
        row = [f"{setting[0]:g}", f"{setting[1]:g}", f"{TRUTH[pair]:g}"]
        for name, paper in zip(FITS, np.array(PUBLISHED[setting][pair])[[0, 0, 1, 2]]):
            error = fits[name][:, 0, pair] - TRUTH[pair]
            errors[name].append(rms(error))
            row += [f"{rms(error):.3f} ({np.nanmean(error):+.2f})"] + ([] if name == "published" else [paper])
        rows.append(row)
    header = ["k_η", "φ", "ρ", "reml, published", "reml, default", "paper", "fe", "paper", "ca", "paper"]
    print_table("RMSE (bias)", header, rows)
    print_table("Mean RMSE over Table 1", list(FITS), [[float(np.mean(values[:12])) for values in errors.values()]])
    rows = []
    for setting, fits in results.items():
        row = [f"{setting[0]:g}", f"{setting[1]:g}"]
        for name in ("published", "default"):
            covered = (fits[name][:, 1] <= TRUTH) & (fits[name][:, 2] >= TRUTH)
            by_pair = ", ".join(f"{share:.3f}" for share in covered.mean(axis=0))
            row += [f"{covered.mean():.3f} ({by_pair})", int(np.isnan(fits[name][:, 0]).sum())]
        rows.append(row)
    print_table("Coverage of 95% intervals (by ρ)", ["k_η", "φ", "published", "failed", "default", "failed"], rows)
    gaps = (
        [samples, f"{solver_gap(samples, count):.4f}"]
        for samples, count in ((60, replicates // 4), (200, replicates // 10))
    )
    print_table("spectral against exact", ["Samples", "rms difference"], gaps)
    print_table("Splines on wavelet coefficients, ρ = 0.6", ["Fit", "Coefficients", "Mean estimate"], few_splines())


if __name__ == "__main__":
    main()
