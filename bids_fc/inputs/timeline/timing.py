"""A run's timing, from its sidecars."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError
from bids_fc.inputs.bids.names import entities_of, inherited_files, stem_of, subject_folders
from bids_fc.inputs.formats.text import read_mapping
from bids_fc.inputs.timeline.confounds import Confounds
from bids_fc.inputs.timeline.trials import Trials
from bids_fc.limits import MAX_TR
from bids_fc.signals.span import StatedCleaning
from bids_fc.types import Json

# Up to this version, fMRIPrep's sidecars did not say whether slice timing was corrected.
LAST_SILENT_FMRIPREP = (20, 2, 3)


@dataclass(frozen=True, eq=False, kw_only=True)
class Denoising(StatedCleaning):
    """What another tool says of its denoising. ``kept`` (volumes,) is False for the volumes that it censored."""

    kept: Array


@dataclass(frozen=True)
class Timing:
    """A run's TR, and the moment within a volume that its values stand for (None if unknown), in seconds."""

    tr: float
    start: float | None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Timeline:
    """When a run's volumes were taken, which of them are kept, and their confounds.

    ``lacks_times`` says why the true times are unknown, if they are.
    ``denoising`` is None for a run that came uncleaned.
    ``task_regressors`` (volumes × columns) are removed with the confounds.
    ``of_condition`` masks the volumes of the one condition that is estimated from, or else it has its ``trials``.
    ``end`` is the number of volumes after which the run was cut.
    """

    timing: Timing
    confounds: Confounds
    lacks_times: str = ""
    denoising: Denoising | None = None
    empty: Array | None = None
    task_regressors: Array | None = None
    of_condition: Array | None = None
    trials: Trials | None = None
    end: int | None = None

    @property
    def used(self) -> Array:
        """A mask of the volumes that estimates come from."""
        return self.confounds.keep if self.of_condition is None else self.confounds.keep & self.of_condition

    def without(self, empty: Array) -> "Timeline":
        """The timeline with the volumes censored that the mask ``empty`` marks as holding no signal."""
        return replace(self, confounds=replace(self.confounds, keep=self.confounds.keep & ~empty), empty=empty)

    @property
    def recorded(self) -> Array:
        """A mask of the volumes that held signal when the run came, whether or not we censor them."""
        steady = np.arange(len(self.confounds.keep)) >= self.confounds.dummy_scans
        came = self.denoising.kept if self.denoising else steady
        return came if self.empty is None else came & ~self.empty

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.timing.warnings + self.confounds.warnings


def sidecars_of(run: Path, root: Path, suffix: str = "bold") -> tuple[Path, ...]:
    """The sidecars that apply to a run, least specific first."""
    entities = entities_of(run)
    folders = list(dict.fromkeys([*subject_folders(root, entities), run.parent]))
    return tuple(inherited_files(folders, entities, f"{suffix}.json"))


def merged_metadata(sidecars: Sequence[Path]) -> Json:
    return {key: value for path in sidecars for key, value in read_mapping(path).items()}


def is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and bool(np.isfinite(value))


def _missing_tr(run: Path, metadata: Json, header_tr: float | None) -> DataError:
    if "VolumeTiming" in metadata:
        return DataError(
            f"{run}: its sidecar gives VolumeTiming and no RepetitionTime, so the volumes are not evenly spaced. Such "
            "sparse runs cannot be filtered or tested here, and no option of fMRIPrep changes that. Leave the run out."
        )
    header = "" if header_tr is None else f", and a header's value ({header_tr:g}) is not reliable enough"
    return DataError(
        f"{run}: no sidecar gives a RepetitionTime{header}. "
        f'Add {{"RepetitionTime": SECONDS}} to {stem_of(run)}.json, or give --repetition-time. '
        "A table of runs can have a column repetition_time."
    )


def _evenly_spaced_tr(metadata: Json) -> float | None:
    onsets = metadata.get("VolumeTiming")
    if not isinstance(onsets, list) or len(onsets) < 2 or not all(map(is_number, onsets)):
        return None
    steps = np.diff(onsets)
    return float(steps.mean()) if np.ptp(steps) < 1e-3 * steps.mean() else None


def timing_from(
    run: Path, metadata: Json, header_tr: float | None, given_tr: float | None, listed_tr: float | None = None
) -> Timing:
    """The timing that ``metadata`` gives. The option's TR wins over a table's, and that over the sidecar's."""
    notes, source = [], "the sidecar's"
    stated = metadata.get("RepetitionTime")
    if stated is None and (stated := _evenly_spaced_tr(metadata)):
        notes.append(f"The TR of {stated:g} s was taken from the sidecar's VolumeTiming.")
    if listed_tr and stated not in (None, listed_tr) and not given_tr:
        notes.append(f"The table's repetition_time ({listed_tr:g} s) was used in place of the sidecar's {stated!r}.")
    if listed_tr:
        stated, source = listed_tr, "the table's"
    if given_tr and stated is not None and stated != given_tr:
        notes.append(f"--repetition-time ({given_tr:g} s) was used in place of {source} {stated!r}.")
    tr = given_tr or stated
    if tr is None:
        raise _missing_tr(run, metadata, header_tr)
    if not is_number(tr) or not 0 < tr <= MAX_TR:
        raise DataError(
            f"{run}: its sidecar's RepetitionTime is {tr!r}. It must be a number of seconds, at most {MAX_TR:g}."
        )
    if header_tr is not None and not given_tr and abs(header_tr - tr) > 1e-3 * tr:
        notes.append(f"The header's TR ({header_tr:g} s) disagrees with {source} RepetitionTime; {tr:g} s was used.")

    start = metadata.get("StartTime")
    if start is None and "SliceTimingCorrected" in metadata:
        # Before it wrote StartTime, fMRIPrep corrected to the middle of the volume.
        start = tr / 2 if metadata["SliceTimingCorrected"] is True else 0.0
    if start is not None and (not is_number(start) or not 0 <= start <= tr):
        raise DataError(f"{run}: its sidecar's StartTime is {start!r}. It must be a number of seconds within one TR.")
    return Timing(tr=float(tr), start=None if start is None else float(start), warnings=tuple(notes))


def _fmriprep_version(root: Path) -> tuple[int, ...] | None:
    path = root / "dataset_description.json"
    description = read_mapping(path) if path.is_file() else {}
    generators = description.get("GeneratedBy") or description.get("PipelineDescription")
    for generator in generators if isinstance(generators, list) else [generators]:
        if isinstance(generator, dict) and str(generator.get("Name")).lower() == "fmriprep":
            found = re.match(r"v?(\d+)\.(\d+)\.(\d+)", str(generator.get("Version")))
            return tuple(map(int, found.groups())) if found else None
    return None


def with_start_for_events(timing: Timing, run: Path, roots: Sequence[Path]) -> Timing:
    """The timing, with the start settled where the sidecar is silent. ``roots`` are derivatives and raw data."""
    if timing.start is not None:
        return timing
    version = _fmriprep_version(roots[0])
    if version is None or version > LAST_SILENT_FMRIPREP:
        return replace(timing, start=0.0, warnings=())
    silent = f"fMRIPrep {'.'.join(map(str, version))} does not record whether it corrected slice timing"
    remedy = 'Add "SliceTimingCorrected": true or false to the run\'s sidecar to settle it.'
    if any("SliceTiming" in merged_metadata(sidecars_of(run, root)) for root in roots):
        guess = "The run has SliceTiming, so events were modelled at the middle of each volume."
        return replace(timing, start=timing.tr / 2, warnings=(f"{silent}. {guess} {remedy}",))
    guess = "Events were modelled at the start of each volume, which is half a TR early if it did."
    return replace(timing, start=0.0, warnings=(f"{silent}. {guess} {remedy}",))
