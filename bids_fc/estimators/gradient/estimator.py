"""Gradient synchronization and its fluctuation (Chen, Lin, Zhou, Carmichael, Müller and Wang)."""

from collections.abc import Callable, Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.core.runtime import Runtime
from bids_fc.core.widths import padded_size
from bids_fc.errors import DataError
from bids_fc.estimators.inference import independence_p
from bids_fc.estimators.region import Region, region_means
from bids_fc.estimators.result import Connectivity, Extra, plain_status
from bids_fc.estimators.windows import unbroken_steps, window_starts, with_windows
from bids_fc.signals.cleaning import band_pass
from bids_fc.signals.emptied import smoothed, standardized_coefficients
from bids_fc.signals.sampling import Sampling

Band = tuple[float, float] | str
Kernel = Callable[[jax.Array, jax.Array], jax.Array]


def _products(left: jax.Array, right: jax.Array) -> jax.Array:
    return jnp.einsum("...ij,...kj->...ik", left, right)


@jax.jit
def synchronization(series: jax.Array, steps: jax.Array) -> jax.Array:
    """The gradient synchronization of all pairs (equation 9).

    Parameters
    ----------
    series : array of shape (..., regions, samples)
    steps : array of shape (..., samples − 1)
        Each step's length in time, or zero to leave it out.
    """
    signs = jnp.sign(jnp.diff(series))
    weights = steps / steps.sum(axis=-1, keepdims=True)
    return _products(signs * weights[..., None, :], signs)


@jax.jit
def fluctuation(series: jax.Array, steps: jax.Array) -> jax.Array:
    """The fluctuation of all pairs (equation 13): the sign changes of S, and its zeros. See ``synchronization``."""
    used = (steps > 0)[..., None, :]
    # Sums of ±1 are exact in single precision, which is twice as fast.
    signs = (jnp.sign(jnp.diff(series)) * used).astype(jnp.float32)
    turns = signs[..., 1:] * signs[..., :-1]
    changes = (_products(abs(turns), abs(turns)) - _products(turns, turns)) / 2
    both_moving = _products(abs(signs), abs(signs))
    return (changes - both_moving).astype(series.dtype) + used.sum(axis=-1, keepdims=True)


@partial(jax.jit, static_argnums=(0, 1))
def in_windows(kernel: Kernel, window: int, series: jax.Array, steps: jax.Array, starts: jax.Array) -> jax.Array:
    """The ``kernel``'s matrix in the ``window`` steps after each of the ``starts`` (equation 17)."""
    samples = starts[:, None] + jnp.arange(window + 1)
    return kernel(series[:, samples].swapaxes(0, 1), steps[samples[:, :-1]])


def gs_function(x: Array, y: Array) -> Array:
    """The GS function S(t) of two series (Chen et al., equations 3 and 8).

    Parameters
    ----------
    x, y : arrays of shape (samples,)
        In any unit.

    Returns
    -------
    array of shape (samples − 1,)
        +1 on a step where both move the same way, −1 where they move apart, and 0 where one stays.
    """
    x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    if x.ndim != 1 or x.shape != y.shape:
        raise DataError(f"gs_function needs two series of one length, not shapes {x.shape} and {y.shape}.")
    return np.sign(np.diff(x)) * np.sign(np.diff(y))


def _in_band(series: Array, sampling: Sampling, band: Band) -> Array:
    return series if isinstance(band, str) else band_pass(series, sampling, *band)


def _means_and_steps(regions: list[Region], sampling: Sampling, band: Band) -> tuple[Array, Array]:
    means = _in_band(region_means(regions), sampling, band)
    return means, np.diff(sampling.times) * unbroken_steps(sampling)


def _window_matrices(
    kernel: Kernel, means: Array, steps: Array, starts: Array, window: int, runtime: Runtime
) -> Iterator[Array]:
    """The matrix of each sliding window. The series go to the device once, and a call does as many windows as fit."""
    # A window takes its matrix, and a few copies of its series.
    width = runtime.widths.per_call(len(starts), item_bytes=8 * len(means) * (len(means) + 3 * window))
    width = min(width, padded_size(len(starts)))
    on_device = runtime.put((means, steps))
    for first in range(0, len(starts), width):
        chosen = starts[first : first + width]
        yield from runtime.call(in_windows, kernel, window, *on_device, np.resize(chosen, width))[: len(chosen)]


def _with_windows(
    result: Connectivity, kernel: Kernel, means: Array, steps: Array, sampling: Sampling, runtime: Runtime, window: int
) -> Connectivity:
    starts = window_starts(sampling, window)
    return with_windows(result, _window_matrices(kernel, means, steps, starts, window, runtime), sampling.times[starts])


def _sign_coefficients(signs: Array, steps: Array, sampling: Sampling) -> Array:
    """The spectral coefficients of rows of ``signs``, with the constant, because GS does not centre them."""
    used = steps > 0
    weighted = (signs * np.sqrt(steps))[:, used]
    constant = weighted.sum(axis=1, keepdims=True) / np.sqrt(used.sum())
    return np.hstack([constant, Sampling(sampling.times[1:][used]).to_spectral(weighted)])


def _effective_sample_share(means: Array, steps: Array, sampling: Sampling, band: Band) -> float:
    """The share of their effective sample size that the signs keep, when regressors have made them non-stationary.

    The series' covariance gives that of the signs by the arcsine law. The test sees only its diagonal over frequency.
    """
    if sampling.span is None or sampling.span.regressed is None:
        return 1.0
    directions = sampling.informative.model_basis
    power = smoothed(np.mean(standardized_coefficients(means, directions) ** 2, axis=0))
    slopes = np.diff(_in_band((directions * np.sqrt(power)).T, sampling, band))
    slopes /= np.maximum(np.linalg.norm(slopes, axis=0), 1e-300)
    of_signs = np.arcsin(np.clip(slopes.T @ slopes, -1, 1))
    spectral = _sign_coefficients(_sign_coefficients(of_signs, steps, sampling).T, steps, sampling)
    return float(np.sum(np.diag(spectral) ** 2) / np.sum(spectral**2))


def _sign_test(regions: list[Region], means: Array, steps: Array, sampling: Sampling, band: Band) -> Array:
    share = sampling.free_share * _effective_sample_share(region_means(regions), steps, sampling, band)
    return independence_p(_sign_coefficients(np.sign(np.diff(means)), steps, sampling), share)


def gs(regions: list[Region], sampling: Sampling, runtime: Runtime, window: int | None, band: Band) -> Connectivity:
    """Gradient synchronization (equation 9) of the means in ``band`` (Hz, or "none"). ``window`` counts steps."""
    means, steps = _means_and_steps(regions, sampling, band)
    matrix = runtime.call(synchronization, means, steps)
    result = Connectivity(
        estimate=matrix,
        status=plain_status(matrix),
        p=_sign_test(regions, means, steps, sampling, band),
        details={"Steps": int(np.sum(steps > 0))},
    )
    return _with_windows(result, synchronization, means, steps, sampling, runtime, window) if window else result


def gsf(regions: list[Region], sampling: Sampling, runtime: Runtime, window: int | None, band: Band) -> Connectivity:
    """The fluctuation of gradient synchronization (equation 13), with the options of ``gs``."""
    means, steps = _means_and_steps(regions, sampling, band)
    matrix = np.array(runtime.call(fluctuation, means, steps))
    chances = max(int(np.sum((steps[1:] > 0) & (steps[:-1] > 0))), 1)
    result = Connectivity(
        estimate=matrix,
        status=plain_status(matrix, bounded=False),
        extras={"rate": Extra(matrix / chances, "Sign changes per pair of neighbouring steps")},
        details={"Steps": int(np.sum(steps > 0))},
    )
    return _with_windows(result, fluctuation, means, steps, sampling, runtime, window) if window else result
