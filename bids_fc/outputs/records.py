"""What was done to a run and for an estimate. Each record writes its sidecar, and is read back from it."""

from dataclasses import dataclass, fields, replace
from pathlib import Path

import numpy as np

from bids_fc.core.arrays import Array, mean_present
from bids_fc.core.edges import Nodes, from_pairs, upper_pairs
from bids_fc.core.multiplicity import adjust
from bids_fc.core.scales import SCALES, Scale
from bids_fc.errors import DataError
from bids_fc.estimators.entry import Estimator
from bids_fc.estimators.inference import fisher_interval
from bids_fc.estimators.seed_maps import SEED_MAP
from bids_fc.inputs.settings import Cleaning
from bids_fc.inputs.timeline.confounds import Censoring, censoring_of
from bids_fc.options import OptionValues
from bids_fc.outputs.compact import CHECKSUM_KEY, INTERVAL, PACKED_ENDING, PACKED_STATS, read_packed
from bids_fc.outputs.formats import read_columns, read_matrix, read_names
from bids_fc.outputs.migrations import corrected_names, current_settings, former_regions
from bids_fc.outputs.sets import OutputSet
from bids_fc.outputs.sidecars import keyed_fields, read_record, read_sidecar, to_json, unwritten
from bids_fc.quality.bands import Band
from bids_fc.quality.measures import Quality, mean_coverage
from bids_fc.types import Json


@dataclass(frozen=True)
class Sphere:
    """A seed, in mm."""

    centre: tuple[float, ...]
    radius: float


@dataclass(frozen=True)
class RegionsRecord:
    """Where the regions came from. ``placement`` is the reader's, and None for runs that came as region means.

    ``spheres`` holds the seeds by name. Earlier releases did not record them.
    """

    atlas: str | None
    seeds: bool
    placement: str | None
    spheres: dict[str, Sphere] | None = None


@dataclass(frozen=True)
class EarlierCleaning:
    """What another tool had done to the run, as in ``Span``.

    ``filled_band`` is in Hz. It is None if all frequencies hold data, and for earlier releases.
    """

    filtered: bool
    stop_band_refilled: bool
    other_empty_directions: int
    known: bool
    filled_band: tuple[float, float] | None = None


@dataclass(frozen=True)
class TrialsRecord:
    """The rows of a beta series, run after run: each trial's onset in seconds, and the rows that were left out."""

    onsets: tuple[float, ...]
    left_out: tuple[int, ...]

    @property
    def used(self) -> int:
        return len(self.onsets) - len(self.left_out)


@dataclass(frozen=True, eq=False, kw_only=True)
class RunRecord:
    """The sidecar of a run's series. Times are in seconds, and displacements in mm.

    Attributes
    ----------
    new_names : tuple of str, or None
        The regions' present names, where the files have outdated ones.
    settings : dict
        All options that shaped the run. Outputs whose settings differ are never mixed.
    input_digests : dict, or None for earlier releases
        The digest of each input file, by its path within the dataset.
    run_lengths : tuple of int
        The volumes of each run that was combined.
    contrast : str or None
        A difference between conditions has a record of all their volumes, and no series.
    """

    outputs: OutputSet = unwritten()
    new_names: tuple[str, ...] | None = unwritten(None)
    description: str = "The mean of each region's cleaned voxels, a row for each volume; n/a where it was censored"
    repetition_time: float
    sampling_frequency: float | None = None
    start_time: float = 0.0
    sources: tuple[str, ...] = ()
    input_digests: dict[str, str] | None = None
    atlas: str = ""
    input_type: str = "volume"
    regions: RegionsRecord
    surfaces: str = ""
    settings: Json
    confound_columns: tuple[str, ...]
    task_regressors: int = 0
    condition: str | None = None
    trials: TrialsRecord | None = None
    contrast: str | None = None
    censoring: Censoring
    volumes: int
    run_lengths: tuple[int, ...]
    dummy_scans: int
    censored_volumes: tuple[int, ...]
    degrees_of_freedom: int
    informative_dimensions: int | None = None
    earlier_cleaning: EarlierCleaning | None = None
    framewise_displacement: tuple[float | None, ...] | None = None
    mean_framewise_displacement: float | None = None
    warnings: tuple[str, ...]

    @property
    def cleaning(self) -> Cleaning:
        return _cleaning_in(self.settings)

    @property
    def is_of_some_volumes(self) -> bool:
        """Whether the volumes outside its conditions count as censored."""
        return bool(self.condition or self.contrast) and not self.cleaning.beta_series

    @property
    def dof(self) -> int:
        return self.informative_dimensions or self.degrees_of_freedom

    @property
    def band(self) -> Band | None:
        """None if the run is from a release that did not record which frequencies an earlier filter had left."""
        earlier = self.earlier_cleaning
        if earlier is None or (earlier.filtered and earlier.filled_band is None):
            return None
        highest = min(self.cleaning.low_pass or np.inf, 0.5 / self.repetition_time)
        return Band(own=(self.cleaning.high_pass, highest), earlier=earlier.filled_band or (0.0, np.inf))

    @property
    def displacement(self) -> Array | None:
        return np.array(self.framewise_displacement, dtype=float) if self.framewise_displacement else None

    @property
    def mean_fd(self) -> float:
        return float(mean_present(np.array(self.framewise_displacement or [self.mean_framewise_displacement], float)))


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class EstimateRecord:
    """The sidecar of an estimate. ``details`` holds its other keys, such as those that the estimator adds."""

    outputs: OutputSet = unwritten()
    details: Json = unwritten()
    new_names: tuple[str, ...] | None = unwritten(None)
    settings: Json
    network_settings: Json | None = None
    network: str
    degrees_of_freedom: int = 0
    informative_dimensions: int | None = None
    statuses: dict[str, int]
    extras: dict[str, str]
    extra_scales: dict[str, str] | None = None
    input_digests: dict[str, str] | None = None
    warnings: tuple[str, ...]
    citation: str = ""

    @property
    def entry(self) -> Estimator:
        return self.outputs.estimator

    @property
    def sidecar(self) -> Json:
        return self.details | to_json(self)

    @property
    def size(self) -> int:
        """How many values the estimate has."""
        return sum(self.statuses.values())

    @property
    def options(self) -> OptionValues:
        """The estimator's options, by their names in Python."""
        return {option.name: self.settings.get(option.key, option.default) for option in self.entry.options}

    @property
    def predates_span(self) -> bool:
        return self.informative_dimensions is None

    @property
    def is_corrected(self) -> bool:
        """Whether a release that predates the span would have given other SEs or tests."""
        if self.informative_dimensions is None:
            return False
        return self.informative_dimensions < self.degrees_of_freedom or "BackgroundTiles" in self.details

    @property
    def lost_directions(self) -> bool:
        """Whether earlier cleaning has cost this estimate some of the run's degrees of freedom."""
        has_fewer = (self.informative_dimensions or self.degrees_of_freedom) < self.degrees_of_freedom
        return has_fewer or bool(self.details.get("EmptiedDirections"))

    def scale_of(self, stat: str) -> Scale | None:
        """The scale of the estimate or of a further matrix, if that has stated one."""
        return self.entry.scale if stat == "estimate" else SCALES.get((self.extra_scales or {}).get(stat, ""))

    def matrix(self, stat: str) -> tuple[tuple[str, ...], Array]:
        """The names on the axes of one of its matrices, and the values."""
        if stat in PACKED_STATS and self._is_compact:
            names = read_names(self.outputs.path("relmat.tsv", stat="estimate"))
            return names, from_pairs(self._unpacked(stat, len(names)), len(names))
        names, values = read_matrix(self.outputs.path("relmat.tsv", stat=stat))
        if self.new_names and len(names) == len(self.new_names):
            return self.new_names, values
        return names, values

    def has(self, stat: str) -> bool:
        if stat in PACKED_STATS and self._is_compact:
            return stat == "status" or (self.entry.has_p if stat in ("p", "q") else self.entry.has_se)
        return self.outputs.has(stat)

    def path_of(self, stat: str) -> Path:
        """The file that holds one of its matrices."""
        is_packed = stat in PACKED_STATS and self._is_compact
        return self.outputs.path(PACKED_ENDING) if is_packed else self.outputs.path("relmat.tsv", stat)

    @property
    def _is_compact(self) -> bool:
        return CHECKSUM_KEY in self.details

    def _unpacked(self, stat: str, regions: int) -> Array:
        columns = read_packed(
            self.outputs.path(PACKED_ENDING), self.details[CHECKSUM_KEY], edges=regions * (regions - 1) // 2
        )
        if stat == "q":
            return adjust(columns["p"], (self.network_settings or {})["correction"])
        if stat not in columns:
            return fisher_interval(upper_pairs(self.matrix("estimate")[1]), columns["se"])[INTERVAL.index(stat)]
        return columns[stat]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class MapRecord(EstimateRecord):
    """The sidecar of a seed map, which is an estimate without edges.

    Attributes
    ----------
    seed_voxels, targets : int
        How many voxels or vertices went into the seed's mean, and how many have a value in the map.
    grid : str
        Maps can be compared only if this is the same.
    """

    seed_voxels: int
    targets: int
    grid: str
    network_settings: Json | None = unwritten(None)
    network: str = unwritten("")
    statuses: dict[str, int] = unwritten(factory=dict)
    extras: dict[str, str] = unwritten(factory=dict)
    extra_scales: dict[str, str] | None = unwritten(None)
    citation: str = SEED_MAP.citation.text

    @property
    def entry(self) -> Estimator:
        return SEED_MAP

    @property
    def size(self) -> int:
        return self.targets

    def path_of(self, stat: str) -> Path:
        return self.outputs.map_paths(stat)[0]


def _cleaning_in(settings: Json) -> Cleaning:
    stated = Cleaning(**{option.name: settings[option.name] for option in fields(Cleaning) if option.name in settings})
    return replace(stated, confounds=tuple(stated.confounds))


def has_run(outputs: OutputSet) -> bool:
    return outputs.of_run().path("timeseries.json", stat="mean").exists()


def read_run(outputs: OutputSet) -> RunRecord:
    run = outputs.of_run()
    path = run.path("timeseries.json", stat="mean")
    content = read_sidecar(path)
    if "Censoring" not in content and "Settings" in content:
        # Earlier releases recorded only the settings from which these followed.
        content = {
            "Regions": former_regions(run.entities, content.get("InputType", "volume")),
            "Censoring": to_json(censoring_of(_cleaning_in(content["Settings"]))),
            "RunLengths": [content.get("Volumes")],
        } | content
    record = read_record(RunRecord, path, content, outputs=run)
    return replace(record, settings=current_settings(record.settings, None), new_names=corrected_names(record.settings))


def read_estimate(outputs: OutputSet) -> EstimateRecord:
    """The record of an estimator's matrix, or of a seed's map."""
    path, kind = outputs.sidecar("estimate"), MapRecord if outputs.seed else EstimateRecord
    content = read_sidecar(path)
    details = {key: value for key, value in content.items() if key not in keyed_fields(kind)}
    record = read_record(kind, path, content, outputs=outputs, details=details)
    settings = current_settings(record.settings, outputs.measure)
    return replace(record, settings=settings, new_names=corrected_names(record.settings))


def read_nodes(path: Path, new_names: tuple[str, ...] | None = None) -> Nodes:
    table = read_columns(path)
    try:
        return Nodes(
            indices=table["index"].astype(int),
            names=new_names or tuple(table["name"].tolist()),
            networks=table["network"],
            voxels=table["voxels"],
            coverage=table["coverage"],
            centres=np.column_stack([table[axis] for axis in "xyz"]),
            intra_correlation=table["intra_correlation"],
        )
    except (KeyError, ValueError) as error:
        raise DataError(f"{path}: it lacks a valid {error}. Run the participant level for it again.") from None


def nodes_of(record: RunRecord | EstimateRecord) -> Nodes:
    return read_nodes(record.outputs.of_run().path("nodeindices.tsv"), record.new_names)


def quality_of(run: RunRecord, nodes: Nodes) -> Quality:
    return Quality(
        mean_fd=run.mean_fd,
        censored=len(run.censored_volumes),
        seconds=(run.volumes - len(run.censored_volumes)) * run.repetition_time,
        dof=run.dof,
        coverage=float(mean_coverage(nodes.coverage)),
    )


def differences(old: Json, new: Json) -> str:
    """The settings that differ, in words. One that is missing counts as None."""
    changed = [key for key in {**old, **new} if old.get(key) != new.get(key)]
    return "; ".join(f"{key} {old.get(key)} against {new.get(key)}"[:200] for key in changed)
