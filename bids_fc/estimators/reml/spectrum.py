"""The temporal kernel's diagonal in the spectral basis, tabulated over τ."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from bids_fc.core.arrays import Array
from bids_fc.estimators.reml.kernels import Operand, temporal_kernel
from bids_fc.signals.sampling import Sampling

# Above the upper limit the kernel cannot be told from its own nugget.
LOG_TAU_LIMITS = (float(np.log(0.02)), float(np.log(2.5)))
GRID = np.linspace(*LOG_TAU_LIMITS, 161)  # Steps of 0.03 in log τ. More points are more exact, and slower to tabulate.
OFF_LATTICE_RESOLUTION = 16  # Uneven times are rounded to so many parts of a step. More lengthen the FFT.


@dataclass(frozen=True, eq=False)
class Spectrum:
    """Spectral directions pooled into bins of neighbouring frequencies."""

    basis: Array  # samples × directions
    bin_of: Array  # directions
    counts: Array  # bins; zero in those that only pad
    values: Array  # grid × bins: the kernel's mean diagonal
    slopes: Array  # grid × bins: its derivative in log τ

    @property
    def membership(self) -> Array:
        """Directions × bins; a product with it sums each bin."""
        return (self.bin_of[:, None] == np.arange(len(self.counts))).astype(float)


def build_spectrum(sampling: Sampling, bins: int) -> Spectrum:
    """The kernel's table in so many frequency ``bins``. Zero gives each direction a bin."""
    basis = sampling.model_basis
    directions = basis.shape[1]
    bin_of = np.arange(directions)
    if 0 < bins < directions:
        # Kernels change fastest at low frequencies, so bins widen from one direction upwards.
        edges = np.arange(bins) + np.floor((directions - bins) * (np.arange(bins) / bins) ** 2)
        bin_of = np.searchsorted(edges, bin_of, side="right") - 1
    counts = np.bincount(bin_of, minlength=bins).astype(float)

    on_lattice = np.allclose(sampling.positions, np.round(sampling.positions), atol=1e-2)
    resolution = 1 if on_lattice else OFF_LATTICE_RESOLUTION
    slots = np.round(sampling.positions * resolution).astype(int)
    size = fft.next_fast_len(2 * int(slots[-1]) + 1)
    lag_weights = np.zeros((len(counts), slots[-1] + 1))
    for index in np.flatnonzero(counts):
        spread = np.zeros((size, int(counts[index])))
        np.add.at(spread, slots, basis[:, bin_of == index])
        lag_weights[index] = fft.irfft(np.mean(np.abs(fft.rfft(spread, axis=0)) ** 2, axis=1), size)[: slots[-1] + 1]
    lag_weights[:, 1:] *= 2
    lag_weights[counts == 0, 0] = 1
    # A complex step gives the derivative to rounding error.
    table = temporal_kernel(np.arange(slots[-1] + 1) / resolution, np.exp(GRID + 1e-20j)[:, None]) @ lag_weights.T
    return Spectrum(basis, bin_of, counts, np.maximum(table.real, 0), table.imag / 1e-20)


def kernel_at(log_tau: Operand, values: Operand, slopes: Operand) -> tuple[Operand, Operand]:
    """Cubic Hermite interpolation of the table: the binned kernel and its derivative, one row for each τ."""
    spacing = GRID[1] - GRID[0]
    place = (log_tau - GRID[0]) / spacing
    cell = place.astype("int32").clip(0, len(GRID) - 2)
    t = (place - cell)[..., None]
    start, rise = values[cell], values[cell + 1] - values[cell]
    first, second = slopes[cell] * spacing, slopes[cell + 1] * spacing
    quadratic, cubic = 3 * rise - 2 * first - second, first + second - 2 * rise
    value = start + t * (first + t * (quadratic + t * cubic))
    return value.clip(0), (first + t * (2 * quadratic + 3 * t * cubic)) / spacing
