"""When a series was sampled, and which directions in time it is still free to take."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft, linalg

from bids_fc.arrays import Array


def _reference_kernel(lags: Array) -> Array:
    """Matérn-5/2. Once confounds are projected out, no basis diagonalises all kernels; the eigenvectors of one with
    a steep spectrum let less slow power leak into fast directions than those of AR(1) do."""
    scaled = 0.8 * np.abs(lags)
    return (1 + scaled + scaled**2 / 3) * np.exp(-scaled)


def cosines(positions: Array, length: float, orders: Array) -> Array:
    """DCT-II functions of a series of ``length`` samples, at ``positions``: positions × orders."""
    return np.cos(np.pi * np.outer(positions + 0.5, orders) / length)


def complement(regressors: Array) -> Array:
    """An orthonormal basis of what is left once ``regressors`` (samples × columns) are regressed out."""
    norms = np.linalg.norm(regressors, axis=0)
    left, singular, _ = linalg.svd(regressors[:, norms > 0] / norms[norms > 0])
    # Columns that repeat each other up to a table's rounding count once.
    return left[:, int(np.sum(singular > 1e-6)) :]


@dataclass(frozen=True, eq=False)
class Sampling:
    """``times`` are true frame times. ``basis`` (samples × dimensions) spans what cleaning left; None is
    everything but the constant. ``band`` (Hz) marks a redundant series that is informative only there."""

    times: Array
    basis: Array | None = None
    band: tuple[float, float] | None = None
    pass_band: tuple[float, float] = (0.0, np.inf)  # what the filters let through, in Hz
    of_wavelets: bool = False

    @property
    def censored(self) -> bool:
        """Whether long steps are gaps left by cleaning, rather than part of an uneven design."""
        return self.basis is not None

    @cached_property
    def step(self) -> float:
        """The sampling interval: the smallest step if all times lie on its lattice, else the median step."""
        steps = np.diff(self.times)
        multiples = steps / steps.min()
        return float(steps.min() if np.allclose(multiples, np.round(multiples), atol=1e-3) else np.median(steps))

    @cached_property
    def positions(self) -> Array:
        """Times in sampling intervals from the first."""
        return (self.times - self.times[0]) / self.step

    @cached_property
    def dimensions(self) -> int:
        return len(self.times) - 1 if self.basis is None else self.basis.shape[1]

    @cached_property
    def removed(self) -> Array:
        """An orthonormal basis of what cleaning took out."""
        return np.full((len(self.times), 1), len(self.times) ** -0.5) if self.basis is None else complement(self.basis)

    @cached_property
    def _rotation(self) -> tuple[Array, Array]:
        count = len(self.times)
        basis = complement(np.ones((count, 1))) if self.basis is None else self.basis
        kernel = _reference_kernel(self.positions[:, None] - self.positions)
        power, rotation = np.linalg.eigh(basis.T @ kernel @ basis)
        # Inverting the kernel's spectrum gives each direction a frequency.
        angles, lags = np.linspace(np.pi, 0, 1025), np.arange(-60, 61)
        angle = np.interp(power[::-1], np.cos(np.outer(angles, lags)) @ _reference_kernel(lags), angles)
        return basis @ rotation[:, ::-1], angle

    def to_spectral(self, series: Array) -> Array:
        """Coefficients of the rows of ``series``, from slow to fast, that are nearly uncorrelated if it is
        stationary."""
        return fft.dct(series, norm="ortho")[..., 1:] if self.basis is None else series @ self._rotation[0]

    @cached_property
    def _in_band(self) -> Array:
        hertz = self._rotation[1] / (2 * np.pi * self.step)
        low, high = self.band or (0.0, np.inf)
        return (hertz >= low) & (hertz <= high)

    @cached_property
    def model_basis(self) -> Array:
        """The basis, rotated to diagonalise a reference kernel, and so nearly any stationary one."""
        basis = self._rotation[0]
        return basis if self.band is None else basis[:, self._in_band]

    @cached_property
    def frequencies(self) -> Array:
        """The frequency of each direction of ``model_basis``, in cycles per unit of ``times``."""
        return self._rotation[1][self._in_band] / (2 * np.pi * self.step)

    def restricted_to(self, directions: Array) -> "Sampling":
        """The sampling that keeps only those directions of ``model_basis`` that the mask ``directions`` marks."""
        return self if directions.all() else replace(self, basis=self.model_basis[:, directions])

    def part(self, samples: slice) -> "Sampling":
        """The sampling of a stretch of the series, keeping the directions that cleaning mostly spared."""
        if self.basis is None:
            return replace(self, times=self.times[samples])
        rows = self.basis[samples]
        left, singular, _ = np.linalg.svd(rows - rows.mean(axis=0), full_matrices=False)
        return replace(self, times=self.times[samples], basis=left[:, singular**2 > 0.5])
