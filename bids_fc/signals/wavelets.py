"""One level of the DWT or MODWT (Percival and Walden, Wavelet Methods for Time Series Analysis)."""

import numpy as np
import pywt

from bids_fc.core.arrays import Array
from bids_fc.errors import TooFewSamples, UsageError
from bids_fc.signals.cleaning import MIN_DEGREES_OF_FREEDOM
from bids_fc.signals.sampling import Sampling, Span

# A level must keep this many directions at this share of its filter's gain; the rest is leakage from other bands.
MIN_USEFUL_DIRECTIONS = 6
MIN_USEFUL_GAIN = 0.1
# Within one octave a spectrum falls gently, as that of this AR(1) series does.
REFERENCE_AUTOCORRELATION = 0.75


def level_band(level: int, tr: float) -> tuple[float, float]:
    """The nominal pass band in Hz."""
    return 1 / (2 ** (level + 1) * tr), 1 / (2**level * tr)


def level_filter(wavelet: str, level: int) -> Array:
    """The unit-norm filter that gives a level's coefficients straight from the series."""
    name = "sym4" if wavelet.lower() == "la8" else wavelet
    if name not in pywt.wavelist(kind="discrete") or not pywt.Wavelet(name).orthogonal:
        raise UsageError(f"'{wavelet}' is not an orthogonal wavelet. Use la8, or a PyWavelets name such as db4.")
    bank = pywt.Wavelet(name)
    taps = -np.ones(1)  # PyWavelets' high-pass filters have the opposite sign to Percival and Walden's
    for depth, stage in enumerate([bank.dec_lo] * (level - 1) + [bank.dec_hi]):
        spread = np.zeros((len(stage) - 1) * 2**depth + 1)
        spread[:: 2**depth] = stage
        taps = np.convolve(taps, spread)
    return taps


def wavelet_operator(sampling: Sampling, level: int, transform: str, wavelet: str) -> tuple[Array, Sampling]:
    """A samples × coefficients matrix, and the coefficients' own sampling.

    Coefficients whose filter reaches past an end of a run or over a censored volume are left out.
    Those that remain are waveslim's, with the same index and sign.

    Parameters
    ----------
    sampling : Sampling
        That of the cleaned series.
    level : int
        From 1, the fastest.
    transform : {"dwt", "modwt"}
    wavelet : str
        "la8", or an orthogonal wavelet of PyWavelets.
    """
    taps = level_filter(wavelet, level)
    frames = np.round(sampling.positions).astype(int)
    last = np.arange(len(taps) - 1, len(frames))
    last = last[frames[last] - frames[last - len(taps) + 1] == len(taps) - 1]
    independent = len(last) // 2**level
    if transform == "dwt":
        last = last[(frames[last] + 1) % 2**level == 0]
        independent = len(last)
    else:
        taps = taps / 2 ** (level / 2)
    if independent < MIN_DEGREES_OF_FREEDOM:
        raise TooFewSamples(
            f"the run is too short for wavelet level {level}: {len(frames)} volumes give {independent} independent "
            f"coefficients clear of the ends and of censored volumes, and {MIN_DEGREES_OF_FREEDOM} are needed. "
            "Choose a lower --wavelet-level."
        )
    operator = np.zeros((len(frames), len(last)))
    operator[last - np.arange(len(taps))[:, None], np.arange(len(last))] = taps[:, None]
    times = sampling.times[last] - (len(taps) - 1) / 2 * sampling.step
    band = level_band(level, sampling.step) if transform == "modwt" else None
    return operator, _coefficient_sampling(sampling, operator, times, band)


def _coefficient_sampling(
    sampling: Sampling, operator: Array, times: Array, band: tuple[float, float] | None
) -> Sampling:
    """The sampling of the wavelet coefficients, which tells tests what cleaning has left of them."""
    centred = operator - operator.mean(axis=1, keepdims=True)

    def left_by(cleaning: Sampling) -> Array:
        return cleaning.free_basis @ (cleaning.free_basis.T @ centred)

    _, gains, directions = np.linalg.svd(left_by(sampling), full_matrices=False)
    filled = left_by(sampling.informative)
    _, filled_gains, filled_directions = np.linalg.svd(filled, full_matrices=False)
    useful = filled_gains > MIN_USEFUL_GAIN * np.linalg.norm(operator, 2)
    if useful.sum() < MIN_USEFUL_DIRECTIONS:
        raise TooFewSamples(
            "the filters and confounds, ours or earlier ones, leave almost nothing in the band of this wavelet level. "
            "Choose another --wavelet-level, or widen the pass band."
        )
    cleaned_before = sampling.informative is not sampling
    lags = np.abs(sampling.positions[:, None] - sampling.positions)
    return Sampling(
        times=times,
        basis=directions[gains > 1e-7 * gains[0]].T,
        band=band,
        covariance=filled.T @ REFERENCE_AUTOCORRELATION**lags @ filled,
        span=Span(basis=filled_directions[useful].T if cleaned_before else None, free_share=sampling.free_share),
    )
