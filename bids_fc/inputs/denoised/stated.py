"""What each tool's sidecars and tables say of the regressors that it removed."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.inputs.bids.names import entities_of
from bids_fc.inputs.denoised.xcpd_tables import table_of
from bids_fc.inputs.formats.number_tables import NumberTable, read_numbers
from bids_fc.inputs.formats.text import read_mapping
from bids_fc.inputs.reader import RunFiles
from bids_fc.inputs.timeline.motion_filter import EXPANSIONS, MOTION, TISSUES
from bids_fc.inputs.timeline.timing import Denoising, is_number
from bids_fc.types import Json

SIGNAL_PREFIX = "signal__"
# Up to 0.6.3, the design ends with these, and is fitted before the filter.
EARLY_DRIFTS = ("linear_trend", "intercept")
# Up to 0.5, the sidecar has these in place of SoftwareFilters.
EARLY_FILTER_KEYS = ("Freq Band", "High-pass Cutoff", "Low-pass Cutoff")
DEFAULT_ORDER = 2  # XCP-D's default, for a sidecar that names no order.
# nilearn moves a cutoff from the Nyquist frequency or above to this share of it.
HIGHEST_CUTOFF = 1 - 10 * float(np.finfo(np.float32).eps)

NOT_COUNTED = re.compile(rf"cosine|linear_trend$|intercept$|constant$|{SIGNAL_PREFIX}")
# HALFpipe lists patterns for fMRIPrep's columns. These are the columns that every run has.
FMRIPREP_COLUMNS = (
    *(name + ending for name in MOTION + TISSUES for ending in EXPANSIONS),
    *(f"{kind}_comp_cor_{number:02}" for kind in "acwt" for number in range(10)),
    *("csf_wm", "framewise_displacement", "dvars", "std_dvars", "rmsd"),
)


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
    """The regressors (volumes × columns) that the kept volumes are orthogonal to, or None if there are none such.

    XCP-D's design ``table`` holds the confounds as they came. Here they are prepared as they were for its fit.
    """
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


def _texts(value: object) -> list[str] | None:
    return [str(item) for item in value] if isinstance(value, list) else None


def _count(names: Iterable[str]) -> int:
    return sum(not NOT_COUNTED.match(name) for name in names)


def _giga_regressors(files: RunFiles, metadata: Json) -> int | None:
    names = _texts(metadata.get("ConfoundRegressors"))
    if names is None:
        return None
    # The components are listed whenever fMRIPrep found them, also for strategies that leave them in.
    uses_aroma = "aroma" in entities_of(files.main).get("desc", "").lower()
    components = _texts(metadata.get("ICAAROMANoiseComponents")) if uses_aroma else None
    return _count({*names, *(components or ())})


def _matching_columns(pattern: str) -> set[str]:
    try:
        return set(filter(re.compile(pattern).fullmatch, FMRIPREP_COLUMNS))
    except re.error:
        return set()


def _halfpipe_patterns(metadata: Json) -> list[str] | None:
    setting = metadata.get("Setting")
    return _texts(setting.get("ConfoundsRemoval", [])) if isinstance(setting, dict) else None


def _halfpipe_uncounted(metadata: Json) -> list[str]:
    """What HALFpipe removed without saying how many regressors it took."""
    patterns = _halfpipe_patterns(metadata)
    if patterns is None:
        return []
    open_ended = [pattern for pattern in patterns if not _matching_columns(pattern) and not NOT_COUNTED.match(pattern)]
    return open_ended + (["ICA-AROMA"] if metadata["Setting"].get("ICAAROMA") else [])


def _halfpipe_regressors(metadata: Json) -> int | None:
    patterns = _halfpipe_patterns(metadata)
    if patterns is None:
        return None
    count = len(set().union(*map(_matching_columns, patterns)))
    return None if not count and _halfpipe_uncounted(metadata) else count


def _xcpd_regressors_without_design(files: RunFiles, metadata: Json) -> int | None:
    """The number of XCP-D's regressors where there is no design table, or None if it is unknown.

    Older versions name their strategy. Newer ones list the design among an image's sources, if there was one.
    """
    if strategy := metadata.get("NuisanceParameters", metadata.get("nuisance parameters")):
        return {"none": 0, "gsr_only": 1, "24P": 24, "27P": 27, "36P": 36}.get(str(strategy))
    of_images = [path for path in files.sidecars if path.name.endswith("_desc-denoised_bold.json")]
    sources = _texts(read_mapping(of_images[-1]).get("Sources")) if of_images and table_of(files, "motion") else None
    # The sources of a concatenation are denoised images.
    return 0 if sources and not any(re.search(r"_design\.tsv|desc-denoised", source) for source in sources) else None


def _stated_regressors(files: RunFiles, metadata: Json) -> int | None:
    columns = _texts(metadata.get("ConfoundColumns"))
    counts = (
        None if columns is None else _count(columns),
        _giga_regressors(files, metadata),
        _halfpipe_regressors(metadata),
        _xcpd_regressors_without_design(files, metadata),
    )
    return next((count for count in counts if count is not None), None)


def _stated_dof(metadata: Json) -> int | None:
    stated = [metadata[key] for key in ("InformativeDimensions", "DegreesOfFreedom") if is_number(metadata.get(key))]
    return next((int(dof) for dof in stated if dof >= 1), None)


def stated_denoising(files: RunFiles, metadata: Json, kept: Array, tr: float) -> Denoising:
    """What the other tool says of its denoising. ``tr`` is the one that it worked with, in seconds."""
    path = table_of(files, "design")
    if path is None:
        return Denoising(kept=kept, regressors=_stated_regressors(files, metadata), dof=_stated_dof(metadata))
    table = read_numbers(path)
    return Denoising(
        kept=kept,
        design=prepared_design(table, kept, metadata, tr),
        regressors=_count(table.names) if table.names else table.values.shape[1],
        dof=_stated_dof(metadata),
    )


def denoising_notes(metadata: Json) -> tuple[str, ...]:
    if not (uncounted := _halfpipe_uncounted(metadata)):
        return ()
    return (f"HALFpipe does not say how many regressors it removed for {', '.join(uncounted)}. They are not counted.",)
