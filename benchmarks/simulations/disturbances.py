"""What is done to real runs before they are shared, and what goes wrong in them, applied to an image in memory.

Each function takes ``values`` of shape (x, y, z, volumes) and returns a changed copy.
"""

import numpy as np
from scipy import fft, ndimage, signal

from bids_fc.core.arrays import Array
from bids_fc.simulate.mixed_model import ar1

FWHM_PER_SD = 2.3548


def butterworth(values: Array, tr: float, band: tuple[float, float] = (0.01, 0.08), order: int = 4) -> Array:
    """Filtered forwards and backwards to ``band`` (Hz), with each voxel's mean put back. ``tr`` is in seconds."""
    sections = signal.butter(order, band, "bandpass", fs=1 / tr, output="sos")
    mean = values.mean(axis=-1, keepdims=True)
    return signal.sosfiltfilt(sections, values - mean) + mean


def low_passed_gently(values: Array, tr: float) -> Array:
    """Filtered forwards and backwards by a first-order Butterworth at 0.08 Hz. ``tr`` is in seconds."""
    return signal.filtfilt(*signal.butter(1, 0.08, fs=1 / tr), values)


def with_stop_band(values: Array, tr: float, share: float) -> Array:
    """With the power above 0.08 Hz scaled to this ``share`` of the strongest frequencies' power."""
    coefficients = fft.dct(values, norm="ortho")
    varying = coefficients[..., 1:].reshape(-1, values.shape[-1] - 1)
    power = ndimage.uniform_filter1d(np.mean(varying**2 / np.sum(varying**2, axis=1, keepdims=True), axis=0), 7)
    stopped = np.arange(1, values.shape[-1]) / (2 * values.shape[-1] * tr) > 0.08
    coefficients[..., 1:] *= np.where(stopped, np.sqrt(share * np.quantile(power, 0.98) / power), 1)
    return fft.idct(coefficients, norm="ortho")


def wandering_regressors(rng: np.random.Generator, volumes: int) -> Array:
    """Volumes × 36, like the usual confounds: nine slow series, their differences, and the squares of both."""
    slow = ar1(rng, (9, volumes), 0.9).T
    with_differences = np.hstack([slow, np.diff(slow, axis=0, prepend=slow[:1])])
    return np.hstack([with_differences, with_differences**2])


def regressed(values: Array, regressors: Array) -> Array:
    """Without what ``regressors`` (volumes × columns) explain, and with each voxel's mean kept."""
    basis = np.linalg.qr(regressors - regressors.mean(axis=0))[0]
    return values - (values @ basis) @ basis.T


def with_white_noise(rng: np.random.Generator, values: Array, relative_sd: float) -> Array:
    """With added noise whose SD is ``relative_sd`` times the voxel's own."""
    return values + relative_sd * values.std(axis=-1, keepdims=True) * rng.standard_normal(values.shape)


def smoothed(values: Array, voxel_size: Array, fwhm: float) -> Array:
    """Smoothed in space by a Gaussian. ``voxel_size`` (three values) and ``fwhm`` are in mm."""
    return ndimage.gaussian_filter(values, (*(fwhm / FWHM_PER_SD / voxel_size), 0))


def with_spikes(rng: np.random.Generator, values: Array, count: int, relative_sd: float) -> Array:
    """With ``count`` volumes in which each slice jumps by a normal amount, of ``relative_sd`` times a voxel's SD."""
    jumps = np.zeros(values.shape[2:])
    volumes = rng.choice(values.shape[3], count, replace=False)
    jumps[:, volumes] = relative_sd * rng.standard_normal((values.shape[2], count))
    return values + values.std(axis=-1, keepdims=True) * jumps


def with_drift(rng: np.random.Generator, values: Array, relative_sd: float) -> Array:
    """With a linear and a quadratic trend in each voxel, of about ``relative_sd`` times its SD."""
    time = np.linspace(-1, 1, values.shape[3])
    trends = np.array([time, time**2])
    sizes = 1 + rng.standard_normal((*values.shape[:3], 2))
    return values + relative_sd * values.std(axis=-1, keepdims=True) * (sizes @ trends)


def resampled(values: Array, affine: Array, mask: Array, size: float, order: int = 3) -> tuple[Array, Array, Array]:
    """The values, affine and mask on a grid of ``size`` mm along the same axes, by splines of this ``order``."""
    step = size / np.linalg.norm(affine[:3, :3], axis=0)
    shape = tuple(np.floor((np.array(mask.shape) - 1) / step).astype(int) + 1)
    fine_mask = ndimage.affine_transform(mask.astype(np.uint8), step, output_shape=shape, order=0)
    fine = np.empty((*shape, values.shape[3]), np.float32)
    # Splines on a grid along the same axes factor into one matrix for each axis.
    matrices = [
        ndimage.affine_transform(np.eye(old), [stride, 1], output_shape=(new, old), order=order, mode="mirror")
        for old, new, stride in zip(mask.shape, shape, step)
    ]
    for volume in range(values.shape[3]):
        fine[..., volume] = np.einsum("ai,bj,ck,ijk->abc", *matrices, values[..., volume], optimize=True)
    return fine, affine @ np.diag([*step, 1]), fine_mask
