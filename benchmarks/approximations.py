"""What each approximation of the mixed model costs, in units of the edge's SE."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from common import print_table, real_data, real_regions, rms, with_confounds

from bids_fc import Region, estimate
from bids_fc.core.arrays import box
from bids_fc.core.edges import upper_pairs
from bids_fc.signals.sampling import Sampling
from bids_fc.simulate.mixed_model import MixedModel, draw_regions, one_factor_correlation

# Each comparison names the approximate fit and the one that it is held against.
FITS: dict[str, dict[str, Any]] = {
    "default": {},
    "blocks": {"bins": 0},
    "bins": {"block_size": 0},
    "spectral": {"block_size": 0, "bins": 0},
    "exact": {"block_size": 0, "bins": 0, "solver": "exact"},
}
COMPARISONS = {
    "Blocks and Lanczos": ("blocks", "spectral"),
    "Frequency bins": ("bins", "spectral"),
    "Diagonal kernels": ("spectral", "exact"),
    "All: the default": ("default", "exact"),
}


def simulated(rng: np.random.Generator, phi: float) -> list[Region]:
    count = 24
    loadings = rng.uniform(-0.3, 0.9, count)
    correlation = one_factor_correlation(loadings)
    coords = [box(tuple(rng.integers(5, 9, 3))) for _ in range(count)]
    return draw_regions(rng, MixedModel(phi=phi), correlation, coords, 200)


def errors(name: str, regions: list[Region], sampling: Sampling) -> list[object]:
    """The rms difference over the reference's SE, on the edges whose reference fit is inside the range."""
    shared = {"times": sampling.times, "basis": sampling.basis, "standardize": True}
    fits = {key: estimate(regions, "reml", **shared, **options) for key, options in FITS.items()}
    sizes = [len(region.series) for region in regions]
    row: list[object] = [name, len(regions), f"{min(sizes)} to {max(sizes)}"]
    for approximate, reference in ((fits[a], fits[b]) for a, b in COMPARISONS.values()):
        usable = upper_pairs(np.isin(reference.status, ["ok", "multiple_optima"]))
        row.append(rms(upper_pairs((approximate.estimate - reference.estimate) / reference.se)[usable]))
    return row


def cases() -> Iterator[list[object]]:
    rng = np.random.default_rng(18)
    for phi in (1.0, 0.25):
        yield errors(f"Simulated, φ = {phi:g}, with confounds", *with_confounds(rng, simulated(rng, phi), 2.0, 0.1))
    if data := real_data():
        regions, sampling = real_regions(data)
        yield errors("Real, every fourth of Schaefer-100", regions[::4], sampling)
        yield errors("Real, another fourth, with confounds", *with_confounds(rng, regions[1::4], sampling.step, 0.1))
        regions, sampling = real_regions(data, "aal.nii.gz")
        yield errors("Real, every seventh of AAL", regions[::7], sampling)


if __name__ == "__main__":
    print_table("rms difference in SEs", ["Data", "Regions", "Voxels", *COMPARISONS], cases())
