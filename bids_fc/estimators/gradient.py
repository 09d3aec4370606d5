"""Gradient synchronization and its fluctuation (Chen, Lin, Zhou, Carmichael, Müller and Wang)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bids_fc.arrays import Array
from bids_fc.errors import DataError
from bids_fc.estimators.inference import independence_p
from bids_fc.estimators.region import Region, region_means
from bids_fc.estimators.result import Connectivity, Extra, plain_status
from bids_fc.estimators.runtime import Runtime
from bids_fc.estimators.windows import unbroken_steps, window_outputs, window_starts
from bids_fc.signals.cleaning import band_pass
from bids_fc.signals.sampling import Sampling


def _products(left: Any, right: Any) -> Any:
    return jnp.einsum("...ij,...kj->...ik", left, right)


@jax.jit
def synchronization(series: Any, steps: Any) -> Any:
    """Equation 9 for all pairs. ``series`` is [runs ×] regions × samples and ``steps`` [runs ×] steps: each step's
    length in time, or zero to leave it out."""
    signs = jnp.sign(jnp.diff(series))
    return _products(signs * (steps / steps.sum(axis=-1, keepdims=True))[..., None, :], signs)


@jax.jit
def fluctuation(series: Any, steps: Any) -> Any:
    """Equation 13 for all pairs, with the arguments of ``synchronization``."""
    used = (steps > 0)[..., None, :]
    # Sums of ±1 are exact in single precision, which is twice as fast.
    signs = (jnp.sign(jnp.diff(series)) * used).astype(jnp.float32)
    turns = signs[..., 1:] * signs[..., :-1]
    changes = (_products(abs(turns), abs(turns)) - _products(turns, turns)) / 2
    return (changes - _products(abs(signs), abs(signs))).astype(series.dtype) + used.sum(axis=-1, keepdims=True)


def gs_function(x: Array, y: Array) -> Array:
    """The GS function S(t) of two series (equations 3 and 8): +1, 0 or −1 on each step between samples."""
    x, y = np.asarray(x, dtype=float), np.asarray(y, dtype=float)
    if x.ndim != 1 or x.shape != y.shape:
        raise DataError(f"gs_function needs two series of one length, not shapes {x.shape} and {y.shape}.")
    return np.sign(np.diff(x)) * np.sign(np.diff(y))


def _prepared(regions: list[Region], sampling: Sampling, band: tuple[float, float] | str) -> tuple[Array, Array]:
    means = region_means(regions)
    steps = np.diff(sampling.times) * unbroken_steps(sampling)
    return means if isinstance(band, str) else band_pass(means, sampling, *band), steps


def _windows(
    kernel: Callable[..., Any], means: Array, steps: Array, sampling: Sampling, runtime: Runtime, window: int | None
) -> dict[str, Any]:
    """Equation 17."""
    if not window:
        return {"extras": {}}
    starts = window_starts(sampling, window)
    matrices = (runtime.call(kernel, means[:, s : s + window + 1], steps[s : s + window]) for s in starts)
    return window_outputs(matrices, sampling.times[starts])


def _sign_test(means: Array, steps: Array, sampling: Sampling) -> Array:
    used = steps > 0
    weighted = (np.sign(np.diff(means)) * np.sqrt(steps))[:, used]
    # The constant is kept: GS does not centre the signs.
    constant = weighted.sum(axis=1, keepdims=True) / np.sqrt(used.sum())
    return independence_p(np.hstack([constant, Sampling(sampling.times[1:][used]).to_spectral(weighted)]))


def gs(
    regions: list[Region], sampling: Sampling, runtime: Runtime, window: int | None, band: tuple[float, float] | str
) -> Connectivity:
    means, steps = _prepared(regions, sampling, band)
    matrix, p = runtime.call(synchronization, means, steps), _sign_test(means, steps, sampling)
    windows = _windows(synchronization, means, steps, sampling, runtime, window)
    return Connectivity(matrix, plain_status(matrix), p=p, details={"Steps": int(np.sum(steps > 0))}, **windows)


def gsf(
    regions: list[Region], sampling: Sampling, runtime: Runtime, window: int | None, band: tuple[float, float] | str
) -> Connectivity:
    means, steps = _prepared(regions, sampling, band)
    matrix = np.array(runtime.call(fluctuation, means, steps))
    outputs = _windows(fluctuation, means, steps, sampling, runtime, window)
    chances = max(int(np.sum((steps[1:] > 0) & (steps[:-1] > 0))), 1)
    outputs["extras"]["rate"] = Extra(matrix / chances, "Sign changes per pair of neighbouring steps")
    return Connectivity(matrix, plain_status(matrix, False), details={"Steps": int(np.sum(steps > 0))}, **outputs)
