"""When a series was sampled, and which directions in time it is still free to take."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy import fft, linalg

from bids_fc.core.arrays import Array

# Runs that are joined lie this many samples apart, which is past the reach of every temporal kernel.
SAMPLES_BETWEEN_RUNS = 256
# No model is fitted to fewer directions in time than this, where the series has as many.
MIN_DIRECTIONS = 12
# A direction that has lost no more than this share of its variance to a regressor still counts as whole.
MAX_OVERLAP = 0.05


def _short_kernel(lags: Array) -> Array:
    """Matérn-5/2 with a range of a few samples."""
    scaled = 0.8 * np.abs(lags)
    return (1 + scaled + scaled**2 / 3) * np.exp(-scaled)


@cache
def _short_spectrum() -> tuple[Array, Array]:
    """The short kernel's power spectrum in rising order, and the angular frequency of each value."""
    angles, lags = np.linspace(np.pi, 0, 1025), np.arange(-60, 61)
    return np.cos(np.outer(angles, lags)) @ _short_kernel(lags), angles


def _kernel_matrix(kernel: Callable[[Array], Array], positions: Array) -> Array:
    """The ``kernel`` between each two ``positions``. On a lattice, it is evaluated once for each lag."""
    whole = np.round(positions).astype(np.intp)
    if np.abs(positions - whole).max() > 1e-9:
        return kernel(positions[:, None] - positions)
    return np.asarray(kernel(np.arange(np.ptp(whole) + 1.0))[np.abs(whole[:, None] - whole)])


def _reference_kernel(lags: Array) -> Array:
    """A covariance whose spectrum keeps falling from the slowest frequency to the fastest, as that of fMRI does.

    Once confounds are projected out, no basis diagonalises every kernel. The eigenvectors of a steep one let the least
    slow power leak into faster directions.
    """
    return _short_kernel(lags) + 3 * _short_kernel(lags / 8) + 9 * _short_kernel(lags / 64)


def cosines(positions: Array, length: float, orders: Array) -> Array:
    """The DCT-II functions of these ``orders`` for a series of ``length`` samples, as positions × orders."""
    return np.cos(np.pi * np.outer(positions + 0.5, orders) / length)


def complement(regressors: Array) -> Array:
    """An orthonormal basis of what is left once ``regressors`` (samples × columns) are regressed out."""
    norms = np.linalg.norm(regressors, axis=0)
    left, singular, _ = linalg.svd(regressors[:, norms > 0] / norms[norms > 0])
    # Columns that repeat each other up to a table's rounding count once.
    rank = int(np.sum(singular > 1e-6))
    return left[:, rank:]


def nearly_orthogonal_to(basis: Array, others: Array) -> Array:
    """The directions of ``basis`` that hardly overlap with the ``others``. All are orthonormal columns."""
    left, overlaps, _ = np.linalg.svd(basis.T @ others)
    return basis @ left[:, int(np.sum(overlaps**2 > MAX_OVERLAP)) :]


def mostly_kept(directions: Array) -> Array:
    """An orthonormal basis of those ``directions`` that have kept over half of their variance when samples were cut."""
    left, singular, _ = np.linalg.svd(directions, full_matrices=False)
    return left[:, singular**2 > 0.5]


@dataclass(frozen=True, eq=False, kw_only=True)
class Span:
    """The directions in time that a run really fills, after all that was done to it before it reached us.

    Attributes
    ----------
    basis : array of shape (samples, directions), or None
        Orthonormal columns. None stands for all that our own cleaning left.
    regressed : array of shape (samples, directions), or None
        The directions that an earlier regression emptied.
    free_share : float
        Where only the number of earlier regressors is known: the share of the directions that they leave.
    filtered : bool
        Whether the run has a stop band.
    filled_band : (float, float)
        The lowest and the highest frequency that hold data, in cycles per unit of time.
    refilled : bool
        Whether a regression after the filter has put power back into that band.
    known : bool
        False if the run has too few voxels or regions to show an earlier regression, and nothing else told of it.
    """

    basis: Array | None = None
    regressed: Array | None = None
    free_share: float = 1.0
    filtered: bool = False
    filled_band: tuple[float, float] = (0.0, np.inf)
    refilled: bool = False
    known: bool = True


@dataclass(frozen=True, eq=False)
class Sampling:
    """The times of a series' samples, and what cleaning has left of it.

    Attributes
    ----------
    times : array of shape (samples,)
        The true frame times, in seconds.
    basis : array of shape (samples, dimensions), optional
        Orthonormal columns that span what cleaning left. None stands for everything but the constant.
    band : (float, float), optional
        In Hz. It marks a redundant series, which is informative only in this band.
    pass_band : (float, float)
        What our own filters let through, in Hz.
    covariance : array of shape (samples, samples), optional
        Where the samples are derived from volumes, as wavelet coefficients and trials are: that of a typical series.
    joins : tuple of int
        Where runs were joined: the first sample of each run after the first.
    ranks : tuple of int
        An order of those runs that follows from their data. It settles ties, so that their order in time does not.
    span : Span, optional
        None until the series have been examined for traces of earlier cleaning.
    """

    times: Array
    basis: Array | None = None
    band: tuple[float, float] | None = None
    pass_band: tuple[float, float] = (0.0, np.inf)
    covariance: Array | None = None
    joins: tuple[int, ...] = ()
    ranks: tuple[int, ...] = ()
    span: Span | None = None

    @property
    def censored(self) -> bool:
        """Whether long steps are gaps left by cleaning, rather than part of an uneven design."""
        return self.basis is not None

    @property
    def is_derived(self) -> bool:
        return self.covariance is not None

    @property
    def runs(self) -> list[slice]:
        """The samples of each run."""
        bounds = [0, *self.joins, len(self.times)]
        return [slice(start, stop) for start, stop in zip(bounds, bounds[1:])]

    @cached_property
    def step(self) -> float:
        """The sampling interval: the smallest step if all times lie on its lattice, else the median step."""
        steps = np.diff(self.times)
        multiples = steps / steps.min()
        on_lattice = np.allclose(multiples, np.round(multiples), atol=1e-3)
        return float(steps.min() if on_lattice else np.median(steps))

    @cached_property
    def positions(self) -> Array:
        """The times, in sampling intervals from the first."""
        return (self.times - self.times[0]) / self.step

    @cached_property
    def free_basis(self) -> Array:
        """``basis``, written out where it is None."""
        return complement(np.ones((len(self.times), 1))) if self.basis is None else self.basis

    @property
    def dimensions(self) -> int:
        return len(self.times) - 1 if self.basis is None else self.basis.shape[1]

    @cached_property
    def removed(self) -> Array:
        """An orthonormal basis of what cleaning took out."""
        count = len(self.times)
        if self.basis is None:
            return np.full((count, 1), count**-0.5)
        # What the basis leaves of a few random vectors spans it, at a small part of the cost of a full SVD.
        rank = count - self.dimensions
        probes = np.random.default_rng(0).standard_normal((count, rank + 4))
        return np.linalg.svd(probes - self.basis @ (self.basis.T @ probes), full_matrices=False)[0][:, :rank]

    def _reference_covariance(self) -> Array:
        """The covariance of a typical series at these samples, before the projection on ``basis``."""
        if self.covariance is not None:
            return self.covariance
        blocks = [_kernel_matrix(_reference_kernel, self.positions[run]) for run in self.runs]
        ranks = self.ranks or range(len(blocks))
        return linalg.block_diag(*(block * (1 + 1e-7 * rank) for block, rank in zip(blocks, ranks)))

    @cached_property
    def _directions(self) -> Array:
        """The basis, rotated to diagonalise the reference covariance, from the strongest direction to the weakest."""
        rotation = np.linalg.eigh(self.free_basis.T @ self._reference_covariance() @ self.free_basis)[1]
        return self.free_basis @ rotation[:, ::-1]

    @cached_property
    def _all_frequencies(self) -> Array:
        """The frequency at which the short kernel has the power that it gives each direction."""
        kernel = _kernel_matrix(_short_kernel, self.positions)
        power = np.sum(self._directions * (kernel @ self._directions), axis=0)
        return np.interp(power, *_short_spectrum()) / (2 * np.pi * self.step)

    def to_spectral(self, series: Array) -> Array:
        """Coefficients of the rows of ``series`` that are nearly uncorrelated if it is stationary, slowest first."""
        if self.basis is None:
            return fft.dct(series, norm="ortho")[..., 1:]
        return series @ self._directions

    @cached_property
    def _in_band(self) -> Array:
        low, high = self.band or (0.0, np.inf)
        inside = (self._all_frequencies >= low) & (self._all_frequencies <= high)
        # Where a filter has cut into the band, what the series holds lies in the band's skirts.
        return inside if inside.sum() >= min(MIN_DIRECTIONS, len(inside)) else np.ones_like(inside)

    @cached_property
    def model_basis(self) -> Array:
        """Samples × directions: the informative directions, which nearly diagonalise any stationary kernel."""
        return self._directions if self.band is None else self._directions[:, self._in_band]

    @cached_property
    def frequencies(self) -> Array:
        """The frequency of each direction of ``model_basis``, in cycles per unit of ``times``."""
        return self._all_frequencies[self._in_band]

    @property
    def free_share(self) -> float:
        return self.span.free_share if self.span else 1.0

    # Neither of the next two may cache ``self``. That cycle would keep the run's mapped file in memory after its node.
    @cached_property
    def _within_span(self) -> "Sampling | None":
        if self.span is None or self.span.basis is None:
            return None
        return replace(self, basis=self.span.basis, span=replace(self.span, basis=None, regressed=None))

    @cached_property
    def _outside_regressors(self) -> "Sampling | None":
        if self.span is None or self.span.regressed is None:
            return None
        return replace(self, basis=nearly_orthogonal_to(self.free_basis, self.span.regressed), span=Span())

    @property
    def informative(self) -> "Sampling":
        """The sampling of the directions that hold data, which are those that SEs and tests count."""
        return self._within_span or self

    @property
    def informative_dof(self) -> int:
        """The degrees of freedom that all cleaning has left, ours and any before it."""
        return round(self.informative.dimensions * self.free_share)

    @property
    def without_earlier_regressors(self) -> "Sampling":
        """The sampling without what an earlier regression removed, but with any stop band.

        It serves the methods that treat each frequency by itself.
        """
        return self._outside_regressors or self

    def restricted_to(self, directions: Array) -> "Sampling":
        """The sampling that keeps only those directions of ``model_basis`` that the mask ``directions`` marks."""
        return self if directions.all() else replace(self, basis=self.model_basis[:, directions])

    def part(self, samples: slice) -> "Sampling":
        """The sampling of a stretch of the series, with the directions that cleaning mostly spared."""
        if self.basis is None:
            return replace(self, times=self.times[samples], span=None)
        start, stop, _ = samples.indices(len(self.times))
        rows = self.basis[samples]
        return replace(
            self,
            times=self.times[samples],
            basis=mostly_kept(rows - rows.mean(axis=0)),
            covariance=None if self.covariance is None else self.covariance[samples, samples],
            joins=tuple(join - start for join in self.joins if start < join < stop),
            ranks=(),
            span=None,
        )


def _join_spans(runs: Sequence[Sampling]) -> Span | None:
    spans = [run.span for run in runs if run.span]
    if len(spans) < len(runs):
        return None
    bases = [run.informative.free_basis for run in runs]
    nothing = [np.empty((len(run.times), 0)) for run in runs]
    regressed = [none if span.regressed is None else span.regressed for span, none in zip(spans, nothing)]
    return Span(
        basis=linalg.block_diag(*bases) if any(span.basis is not None for span in spans) else None,
        regressed=linalg.block_diag(*regressed) if any(block.size for block in regressed) else None,
        free_share=float(np.average([span.free_share for span in spans], weights=[basis.shape[1] for basis in bases])),
        filtered=any(span.filtered for span in spans),
        filled_band=(max(span.filled_band[0] for span in spans), min(span.filled_band[1] for span in spans)),
        refilled=any(span.refilled for span in spans),
        known=all(span.known for span in spans),
    )


def join_samplings(runs: Sequence[Sampling], tr: float, ranks: Iterable[int] = ()) -> Sampling:
    """The sampling of ``runs`` laid end to end, each with its own cleaning. ``tr`` is in seconds."""
    if len(runs) == 1:
        return runs[0]
    times = [runs[0].times]
    for run in runs[1:]:
        times.append(run.times - run.times[0] + times[-1][-1] + SAMPLES_BETWEEN_RUNS * tr)
    return Sampling(
        times=np.concatenate(times),
        basis=linalg.block_diag(*(run.free_basis for run in runs)),
        pass_band=runs[0].pass_band,
        covariance=linalg.block_diag(*(run.covariance for run in runs)) if runs[0].is_derived else None,
        joins=tuple(np.cumsum([len(run.times) for run in runs[:-1]]).tolist()),
        ranks=tuple(ranks),
        span=_join_spans(runs),
    )
