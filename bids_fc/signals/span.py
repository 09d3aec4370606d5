"""Finding the directions in time that a run really fills.

A filter empties a band of frequencies, and a regression empties as many directions as it had regressors. SEs and tests
that count those directions are too bold.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from bids_fc.core.arrays import Array, normalised
from bids_fc.signals import emptied
from bids_fc.signals.emptied import STOP_BAND_SHARE, WEAK_SHARE
from bids_fc.signals.refilled import refilled_stop_band
from bids_fc.signals.regressed import SPAN_FOLDS, TRENDS, empty_combinations, was_regressed_out
from bids_fc.signals.sampling import (
    MAX_OVERLAP,
    MIN_DIRECTIONS,
    Sampling,
    Span,
    complement,
    mostly_kept,
    nearly_orthogonal_to,
)

# So many voxels for each sample show every direction clearly.
ROWS_PER_SAMPLE = 12
# With this many rows for each direction, a regression cannot have gone unseen.
ROWS_TO_SHOW_SPAN = 1.25
# Of four or more rows, not all come this close to zero in one direction by chance.
MIN_ROWS_FOR_ONE_DIRECTION = 4


@dataclass(frozen=True, eq=False, kw_only=True)
class StatedCleaning:
    """What the tool that cleaned a run says of its work. None stands for what it does not say.

    Attributes
    ----------
    design : array of shape (samples, regressors)
        The regressors as they were removed, which is after any filter of theirs.
    regressors : int
        Their number, without the constant and without cosines or other drifts that only stand for a high-pass.
    dof : int
        The degrees of freedom that were left.
    """

    design: Array | None = None
    regressors: int | None = None
    dof: int | None = None

    @property
    def lists_regressors(self) -> bool:
        return self.design is not None or bool(self.regressors) or self.dof is not None


@dataclass(frozen=True, eq=False)
class FilterTraces:
    """What the power of a run's directions shows of a filter. The arrays have a value for each direction.

    Attributes
    ----------
    removed : boolean array
        The directions that are empty although their neighbours are not.
    filled : boolean array
        The others, if they lie outside the stop bands.
    core : boolean array
        Those of them that are not in the skirt of a low-pass filter.
    floor : float
        The stop band's share of the peak, which rounding can raise. It is zero if there is no stop band.
    """

    power: Array
    removed: Array
    filled: Array
    core: Array
    floor: float
    filtered: bool
    refilled: bool


def row_stride(rows: int, samples: int) -> int:
    """The step at which to sample so many ``rows``, so that enough are left to find their span."""
    return max(rows // (ROWS_PER_SAMPLE * samples), 1)


def _examine_spectrum(coefficients: Array, sampling: Sampling, of_voxels: bool) -> FilterTraces:
    covariance = coefficients.T @ coefficients / len(coefficients)
    power = np.diag(covariance)
    removed = (power < STOP_BAND_SHARE * emptied.smoothed(power)) & (len(coefficients) >= MIN_ROWS_FOR_ONE_DIRECTION)
    refilled = refilled_stop_band(covariance, sampling)
    shares = np.where(refilled, 0, emptied.shares_of_peak(power))
    stopped = shares < STOP_BAND_SHARE
    has_cliff = of_voxels and emptied.has_spectral_cliff(power)
    filtered = has_cliff or bool(stopped.any())
    floor = float(shares.min()) if filtered else 0.0

    # A regression moves power from the pass band into a low-pass filter's skirt, where it is most of what is there.
    past_peak = np.arange(len(power)) > np.argmax(shares)
    skirt = past_peak & (shares < WEAK_SHARE) & (has_cliff or stopped[past_peak].any())
    filled = emptied.filled_directions(shares) & ~removed
    core = filled & emptied.filled_directions(shares, trust=np.where(skirt, emptied.fullness(floor), 1))
    return FilterTraces(
        power=power,
        removed=removed,
        filled=filled,
        core=core,
        floor=floor,
        filtered=filtered,
        refilled=bool(refilled.any()),
    )


def _regressed_directions(coefficients: Array, fold_of: Array, spectrum: FilterTraces) -> Array:
    """What a regression has emptied of the pass band, as orthonormal combinations of the directions."""
    # With all directions at one level, a weak frequency is not taken for an empty one.
    level = np.sqrt(np.maximum(emptied.smoothed(spectrum.power), emptied.ROUNDING))
    # Unfiltered regressors are empty only together with what they put into the stop band.
    searched = np.full(len(level), True) if spectrum.refilled else spectrum.core
    empty = empty_combinations((coefficients / level)[:, searched], fold_of, spectrum.floor)
    in_core, overlaps, _ = np.linalg.svd(empty[spectrum.core[searched]], full_matrices=False)
    count = min(np.sum(overlaps**2 > MAX_OVERLAP), max(spectrum.core.sum() - MIN_DIRECTIONS // 2, 0))
    regressed = np.zeros((len(level), count))
    regressed[spectrum.core] = in_core[:, :count] / level[spectrum.core, None]
    return np.linalg.qr(regressed)[0]


def _unseen_regressors(stated: StatedCleaning, spectrum: FilterTraces, found: int) -> int | None:
    """How many of the other tool's regressors the data did not show, if it says how many it had."""
    if stated.dof is not None:
        return max(int(spectrum.filled.sum()) - found - stated.dof, 0)
    return None if stated.regressors is None else max(stated.regressors - found, 0)


def _free_share(spectrum: FilterTraces, regressors: int) -> float:
    """The share of the pass band that ``regressors`` of unknown shape leave, if they are spread evenly over it."""
    width = int(spectrum.core.sum())
    return min(max(width - regressors, MIN_DIRECTIONS // 2) / width, 1.0)


def _without_transients(basis: Array, sampling: Sampling, spectrum: FilterTraces) -> Array:
    transients = emptied.filter_transients(sampling, spectrum.filled, spectrum.power)
    # A filter that hardly weakens its stop band hardly rings.
    count = round((1 - float(emptied.fullness(spectrum.floor))) * transients.shape[1])
    if basis.shape[1] - count < MIN_DIRECTIONS:
        return basis
    # The transients come first among these directions, the most typical of them foremost.
    directions = np.linalg.svd(basis.T @ normalised(transients.T).T)[0]
    return basis @ directions[:, count:]


def _filled_band(frequencies: Array, spectrum: FilterTraces) -> tuple[float, float]:
    """The fullest band that is as wide as the filled directions together, since weak ones can lie apart."""
    filled = spectrum.filled | (spectrum.removed & (not spectrum.filtered))
    width = int(filled.sum())
    first = int(np.argmax(np.convolve(filled, np.ones(width), mode="valid")))
    last = first + width - 1
    low = float(frequencies[first]) if first > 0 else 0.0
    return low, float(frequencies[last]) if last < len(filled) - 1 else np.inf


def _without_design(sampling: Sampling, design: Array) -> tuple[Sampling, Array]:
    """The sampling that the ``design`` leaves, and the directions that it takes."""
    left = complement(sampling.free_basis.T @ (design - design.mean(axis=0)))
    return replace(sampling, basis=sampling.free_basis @ left), sampling.free_basis @ complement(left)


def _search_span(rows: Array, fold_of: Array, sampling: Sampling, stated: StatedCleaning, of_voxels: bool) -> Span:
    designed = np.empty((len(sampling.times), 0))
    if stated.design is not None and was_regressed_out(stated.design, rows):
        sampling, designed = _without_design(sampling, stated.design)
    coefficients = emptied.standardized_coefficients(rows, sampling.model_basis)
    spectrum = _examine_spectrum(coefficients, sampling, of_voxels)
    found = sampling.model_basis @ _regressed_directions(coefficients, fold_of, spectrum)
    regressed = np.hstack([designed, found])

    shown = designed.size or len(rows) >= ROWS_TO_SHOW_SPAN * (spectrum.core.sum() - found.shape[1])
    unseen = 0 if shown else _unseen_regressors(stated, spectrum, found.shape[1])
    span = Span(
        free_share=_free_share(spectrum, unseen or 0),
        filtered=spectrum.filtered,
        filled_band=_filled_band(sampling.frequencies, spectrum),
        refilled=spectrum.refilled,
        known=unseen is not None,
    )
    if not spectrum.filtered:
        # Cosines that were regressed one by one make no stop band.
        regressed = np.hstack([regressed, sampling.model_basis[:, spectrum.removed]])
        basis = nearly_orthogonal_to(sampling.model_basis[:, ~spectrum.removed], found)
        return replace(span, basis=basis, regressed=regressed) if regressed.shape[1] > TRENDS else span
    was_regressed = regressed.shape[1] > TRENDS
    pass_band = spectrum.core if was_regressed else spectrum.filled
    basis = _without_transients(nearly_orthogonal_to(sampling.model_basis[:, pass_band], found), sampling, spectrum)
    return replace(span, basis=basis, regressed=regressed if was_regressed else None)


def find_span(groups: Sequence[Array], sampling: Sampling, stated: StatedCleaning | None = None) -> Span:
    """Examine a run for the traces of a filter and of a regression.

    Parameters
    ----------
    groups : sequence of arrays of shape (voxels, samples)
        Each region's series, in any unit. They must be finite and vary. A region may be a single row.
    sampling : Sampling
        The sample times, and the basis of any cleaning of our own.
    """
    stated = stated or StatedCleaning()
    samples = len(sampling.times)
    stride = row_stride(sum(map(len, groups)), samples)
    sampled = [group[::stride] for group in groups if len(group)]
    is_plain = sampling.basis is None and stated.design is None
    if is_plain and emptied.clearly_untouched(emptied.sampled_voxels(sampled), sampling):
        return Span()
    rows = np.vstack(sampled, dtype=float)
    fold_of = np.repeat(np.arange(len(sampled)) % SPAN_FOLDS, [len(group) for group in sampled])

    # The model's basis costs the cube of the samples, which a few long series need not pay.
    can_show_little = sampling.basis is None and len(rows) < samples / 4 and not stated.lists_regressors
    if can_show_little and emptied.clearly_unfiltered(rows, sampling):
        return Span(known=stated.regressors == 0)
    return _search_span(rows, fold_of, sampling, stated, of_voxels=len(rows) > len(sampled))


def after_cleaning(span: Span, keep: Array, sampling: Sampling) -> Span:
    """What our own cleaning leaves of a ``span``.

    Parameters
    ----------
    keep : boolean array of shape (samples,)
        The span's samples that we kept.
    sampling : Sampling
        That of our cleaning, at those samples.
    """
    if span.basis is None:
        return span
    untouched = nearly_orthogonal_to(mostly_kept(span.basis[keep]), sampling.removed)
    # The little overlap that remains is taken out, so that the span lies within what our cleaning left.
    basis = sampling.free_basis @ np.linalg.qr(sampling.free_basis.T @ untouched)[0]
    regressed = None if span.regressed is None else mostly_kept(span.regressed[keep])
    return replace(span, basis=basis, regressed=regressed)
