"""XCP-D's design table holds the confounds as they came. Here they are prepared as they were for its fit."""

from dataclasses import dataclass

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.inputs.formats.number_tables import NumberTable
from bids_fc.inputs.timeline.timing import is_number
from bids_fc.types import Json

SIGNAL_PREFIX = "signal__"
# Up to 0.6.3, the design ends with these, and is fitted before the filter.
EARLY_DRIFTS = ("linear_trend", "intercept")
# Up to 0.5, the sidecar has these in place of SoftwareFilters.
EARLY_FILTER_KEYS = ("Freq Band", "High-pass Cutoff", "Low-pass Cutoff")
DEFAULT_ORDER = 2  # XCP-D's default, for a sidecar that names no order.
# nilearn moves a cutoff from the Nyquist frequency or above to this share of it.
HIGHEST_CUTOFF = 1 - 10 * float(np.finfo(np.float32).eps)


@dataclass(frozen=True)
class Butterworth:
    """A Butterworth filter, whose cutoffs are in Hz, and 0 where there is none."""

    high_pass: float
    low_pass: float
    order: int


def _positive(entry: object, key: str) -> float:
    value = entry.get(key) if isinstance(entry, dict) else None
    return float(value) if value and is_number(value) and value > 0 else 0.0


def _stated_filter(metadata: Json) -> Butterworth | None:
    filters = metadata.get("SoftwareFilters")
    if not isinstance(filters, dict):
        return None
    band, high, low = (filters.get(f"{kind} filter") for kind in ("Bandpass", "High-pass", "Low-pass"))
    high_pass = _positive(band, "High-pass cutoff (Hz)") or _positive(high, "cutoff (Hz)")
    low_pass = _positive(band, "Low-pass cutoff (Hz)") or _positive(low, "cutoff (Hz)")
    order = int(_positive(band or high or low, "Filter order")) or DEFAULT_ORDER
    return Butterworth(high_pass, low_pass, order) if high_pass or low_pass else None


def _nuisance_columns(table: NumberTable) -> Array:
    """The columns that were fitted, less what the columns marked as signal explain of them."""
    is_signal = np.array([name.startswith(SIGNAL_PREFIX) for name in table.names])
    # A column that is n/a throughout stands for a confound with a series of its own in each voxel.
    is_fitted = ~is_signal & ~np.isnan(table.values).all(axis=0)
    values = np.nan_to_num(table.values)
    if is_signal.any():
        signals, is_noise = values[:, is_signal], is_fitted & ~np.isin(table.names, EARLY_DRIFTS)
        values[:, is_noise] -= signals @ np.linalg.lstsq(signals, values[:, is_noise], rcond=None)[0]
    return values[:, is_fitted]


def _interpolated(values: Array, kept: Array) -> Array:
    """The ``values`` with censored volumes on a cubic spline. Those at the ends repeat the nearest kept volume."""
    if kept.all():
        return values
    # These parts of SciPy are slow to import, and few runs need them.
    from scipy.interpolate import CubicSpline

    known = np.flatnonzero(kept)
    return CubicSpline(known, values[kept])(np.clip(np.arange(len(kept)), known[0], known[-1]))


def _detrended(values: Array) -> Array:
    centred = values - values.mean(axis=0)
    ramp = np.linspace(-1, 1, len(values))
    return centred - np.outer(ramp, ramp @ centred / (ramp @ ramp))


def _filtered(values: Array, band: Butterworth, tr: float) -> Array:
    from scipy import signal

    cutoffs = [min(cutoff, HIGHEST_CUTOFF * 0.5 / tr) for cutoff in (band.high_pass, band.low_pass) if cutoff]
    if len(cutoffs) == 2 and cutoffs[0] >= cutoffs[1]:
        return values
    kind = "bandpass" if len(cutoffs) == 2 else "highpass" if band.high_pass else "lowpass"
    sections = signal.butter(band.order, np.squeeze(cutoffs), kind, fs=1 / tr, output="sos")
    return signal.sosfiltfilt(sections, values, axis=0, padtype="constant", padlen=len(values) - 1)


def prepared_design(table: NumberTable, kept: Array, metadata: Json, tr: float) -> Array | None:
    """The regressors (volumes × columns) that the kept volumes are orthogonal to, or None if there are none such."""
    if not table.names or len(table.values) != len(kept) or kept.sum() < 2:
        return None
    values, band = _nuisance_columns(table), _stated_filter(metadata)
    if not values.shape[1]:
        return None
    if table.names[-2:] == EARLY_DRIFTS:
        # A filter after the fit leaves the data orthogonal to no form of the design.
        return None if band or any(key in metadata for key in EARLY_FILTER_KEYS) else values
    values = _detrended(_interpolated(values, kept))
    return _filtered(values, band, tr) if band else values
