"""What each tool's sidecars and tables say of the regressors that it removed."""

import re
from collections.abc import Iterable

from bids_fc.core.arrays import Array
from bids_fc.inputs.bids.names import entities_of
from bids_fc.inputs.denoised.xcpd_design import SIGNAL_PREFIX, prepared_design
from bids_fc.inputs.denoised.xcpd_tables import table_of
from bids_fc.inputs.formats.number_tables import read_numbers
from bids_fc.inputs.formats.text import read_mapping
from bids_fc.inputs.reader import RunFiles
from bids_fc.inputs.timeline.motion_filter import EXPANSIONS, MOTION, TISSUES
from bids_fc.inputs.timeline.timing import Denoising, is_number
from bids_fc.types import Json

NOT_COUNTED = re.compile(rf"cosine|linear_trend$|intercept$|constant$|{SIGNAL_PREFIX}")
# HALFpipe lists patterns for fMRIPrep's columns. These are the columns that every run has.
FMRIPREP_COLUMNS = (
    *(name + ending for name in MOTION + TISSUES for ending in EXPANSIONS),
    *(f"{kind}_comp_cor_{number:02}" for kind in "acwt" for number in range(10)),
    *("csf_wm", "framewise_displacement", "dvars", "std_dvars", "rmsd"),
)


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
