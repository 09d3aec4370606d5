"""Region series that another tool has cleaned and averaged: XCP-D, giga_connectome, HALFpipe, or bids_fc itself."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

import numpy as np

from bids_fc.arrays import Array
from bids_fc.errors import DataError, SelectionError, UsageError
from bids_fc.inputs.acquisition import Acquisition
from bids_fc.inputs.atlas_files import AtlasFiles, AtlasSource
from bids_fc.inputs.confounds import DISPLACEMENT, Confounds, load_confounds
from bids_fc.inputs.label_tables import label_named
from bids_fc.inputs.labels import Labels, make_labels
from bids_fc.inputs.names import SPATIAL, Entities, entities_of, join_entities, output_entities, parse_name, without
from bids_fc.inputs.reader import Frames, Header, Layout, Members, Reader, Reference, RunFiles
from bids_fc.inputs.series_tables import read_series
from bids_fc.inputs.settings import DEFAULT_ATLAS, Cleaning, RegionChoice
from bids_fc.inputs.tables import read_table
from bids_fc.inputs.timing import Timeline, is_number, merged_metadata, sidecars_of, timing_from
from bids_fc.types import Json

ATLAS_ENTITIES = ("atlas", "seg", "scale")
# The label of a table whose name gives no atlas.
UNNAMED_ATLAS = "Table"
# XCP-D joins runs that differ in these.
JOINED_OVER = ("run", "dir", "acq")
# A column of numbers, and the table that it comes from.
Column = tuple[Path, Array]


def _atlas_entities(path: Path) -> Entities:
    entities = entities_of(path)
    if "atlas" not in entities:
        return {"atlas": entities.get("seg", UNNAMED_ATLAS)} | {k: entities[k] for k in ("scale",) if k in entities}
    return {key: entities[key] for key in ATLAS_ENTITIES if key in entities}


def _atlas_label(path: Path) -> str:
    return join_entities(_atlas_entities(path)).removeprefix("atlas-")


def _denoised_sidecars(run: Acquisition, series: Path) -> list[Path]:
    """XCP-D keeps the TR beside the denoised image, and not beside the series."""
    wanted = without(run.entities, "feature") | {"desc": "denoised"}
    found = [
        path
        for path in run.neighbours
        if path.name.endswith("_bold.json") and without(entities_of(path), *SPATIAL) == wanted
    ]
    in_same_space = [path for path in found if entities_of(path).get("space") == entities_of(series).get("space")]
    return (in_same_space or found)[:1]


def _with_tr(series: Path, metadata: Json) -> tuple[Json, tuple[str, ...]]:
    """The metadata with a RepetitionTime where SamplingFrequency gives one, and a note on how it was read."""
    frequency = metadata.get("SamplingFrequency")
    if "RepetitionTime" in metadata or not isinstance(frequency, int | float) or not frequency > 0:
        return metadata, ()
    if "feature" in entities_of(series):
        tr, how = frequency, "SamplingFrequency, in which HALFpipe writes the TR itself"
    else:
        tr, how = round(1 / frequency, 6), "one over SamplingFrequency"
    return metadata | {"RepetitionTime": tr}, (f"The TR of {tr:g} s was taken as {how}.",)


def _table_column(files: RunFiles, suffix: str) -> Column | None:
    for path in files.tables:
        if parse_name(path.name).suffix == suffix:
            table = read_table(path)
            if column := table.find("denoising", DISPLACEMENT) or (suffix == "outliers" and table.header[0]):
                return path, table.numbers(column)
    return None


def _labels(names: tuple[str, ...], count: int) -> Labels:
    unnamed = () if names else ("The table has no header, so its regions are numbered.",)
    return make_labels(dict(enumerate(map(label_named, names or [""] * count), start=1)), unnamed)


def _at_true_times(files: RunFiles, values: Array, found: Column | None) -> Array:
    """The values with a row of NaN for each volume that XCP-D censored, whether it dropped or interpolated it."""
    if found is None:
        return values
    path, outliers = found
    kept = outliers == 0
    if len(values) not in (len(kept), kept.sum()):
        raise DataError(
            f"{files.main}: it has {len(values)} rows, but {path.name} lists {len(kept)} volumes, of which "
            f"{kept.sum()} are kept. Copy both files again."
        )
    full = np.full((len(kept), values.shape[1]), np.nan)
    full[kept] = values[kept] if len(values) == len(kept) else values
    return full


def _why_times_are_unknown(files: RunFiles, metadata: Json) -> str:
    dropped = metadata.get("NumberOfVolumesDiscardedByMotionScrubbing")
    if dropped == 0:
        return ""
    if is_number(dropped):
        return f"{dropped} scrubbed volumes were dropped from the table, and their times are unknown"
    if "scrub" in entities_of(files.main).get("desc", "").lower():
        return "scrubbed volumes may have been dropped from the table, and their times are unknown"
    return ""


def _with_motion(confounds: Confounds, files: RunFiles, metadata: Json) -> Confounds:
    """The motion from XCP-D's table, from our own sidecar, or as the mean that other tools give."""
    found = _table_column(files, "motion")
    listed = metadata.get("FramewiseDisplacement")
    displacement = found[1] if found else confounds.displacement
    if displacement is None and isinstance(listed, list) and all(v is None or is_number(v) for v in listed):
        displacement = np.array(listed, dtype=float)
    if displacement is not None and len(displacement) == len(confounds.keep):
        return replace(confounds, displacement=displacement)
    stated = metadata.get("MeanFramewiseDisplacement", metadata.get("FDMean"))
    return replace(confounds, stated_mean_fd=stated if is_number(stated) else None)


class SeriesReader(Reader):
    title = "region series"
    rank = 3
    has_voxels = False

    def __init__(self, kind: str) -> None:
        super().__init__(kind)
        self._table = lru_cache(maxsize=1)(read_series)

    def is_run(self, path: Path) -> bool:
        entities, suffix, extension = parse_name(path.name)
        # Confounds and physiology have the same suffix, with a desc and no atlas.
        of_regions = "atlas" in entities or "seg" in entities or "desc" not in entities
        return (suffix, extension) == ("timeseries", ".tsv") and of_regions and entities.get("stat", "mean") == "mean"

    def run_entities(self, path: Path) -> Entities:
        """Each way of denoising is a run of its own. Outputs keep ``desc`` for the user, so it becomes ``feature``."""
        entities = without(entities_of(path), "stat", *ATLAS_ENTITIES, *SPATIAL)
        feature = entities.get("feature", "") + entities.get("desc", "")
        return without(entities, "desc") | ({"feature": feature} if feature else {})

    def repeats_others(self, run: Acquisition) -> bool:
        """XCP-D writes the concatenation of a task's runs beside them, under a name without ``run``."""
        for other in map(self.run_entities, filter(self.is_run, run.neighbours)):
            added = other.keys() - run.entities.keys()
            if added & {"run", "dir"} and added <= set(JOINED_OVER) and without(other, *added) == run.entities:
                return True
        return False

    def by_atlas(
        self, runs: tuple[Acquisition, ...], regions: RegionChoice
    ) -> list[tuple[AtlasSource, tuple[Acquisition, ...]]]:
        root = runs[0].root
        if regions.seeds:
            raise UsageError(f"{root} holds region series, and --seeds needs voxels. Give fMRIPrep's outputs instead.")
        known = sorted({_atlas_label(path) for run in runs for path in run.versions})
        found = []
        for written in regions.atlas or (known if len(known) == 1 else [DEFAULT_ATLAS]):
            wanted = written.removeprefix("atlas-").removeprefix("seg-").casefold()
            labels = [label for label in known if label.casefold() == wanted]
            labels = labels or [label for label in known if label.casefold().startswith(f"{wanted}_")]
            if len(labels) != 1:
                asked = f"--atlas {written} is not one of them" if regions.atlas else "no --atlas was given"
                raise SelectionError(
                    f"{root} holds region series for the atlases {', '.join(known)}, and {asked}. Name one."
                )
            own = [
                replace(run, versions=tuple(p for p in run.versions if _atlas_label(p) == labels[0])) for run in runs
            ]
            found.append((AtlasSource(written=labels[0]), tuple(run for run in own if run.versions)))
        return found

    def match(self, run: Acquisition, atlas: AtlasSource, regions: RegionChoice) -> RunFiles:
        series = run.versions[0]
        notes = [f"Of the run's {len(run.versions)} versions, {series.name} was used; --space chooses another."]
        named = _atlas_entities(series)
        spatial = {key: value for key, value in entities_of(series).items() if key in SPATIAL}
        tables = (run.table(None, "outliers"), run.table(None, "motion") or run.table("filtered", "motion"))
        return RunFiles(
            root=run.root,
            data=(series,),
            entities=output_entities(run.entities | spatial, named),
            sidecars=(*_denoised_sidecars(run, series), *sidecars_of(series, run.root, "timeseries")),
            atlas=AtlasFiles(entities=named),
            confounds=run.confounds(),
            tables=tuple(filter(None, tables)),
            notes=tuple(notes) if len(run.versions) > 1 else (),
        )

    def _values(self, files: RunFiles) -> Array:
        return _at_true_times(files, self._table(files.main).values, _table_column(files, "outliers"))

    def inspect(self, files: RunFiles) -> Header:
        volumes, count = self._values(files).shape
        if count < 2:
            raise DataError(f"{files.main}: it has one column. It needs one for each region, with tabs between them.")
        labels = _labels(self._table(files.main).names, count)
        # The order of the columns does not matter, since the group level joins regions by name.
        digest = hashlib.sha256(repr(sorted(labels.names)).encode()).hexdigest()[:12]
        return Header(
            volumes=volumes,
            tr=None,
            labels=labels,
            sizes=np.ones(count),
            frame_size=count,
            grid=f"the columns {', '.join(labels.names)}",
            atlas_identity=f"{join_entities(files.atlas.entities)} {digest}",
        )

    def timeline(self, files: RunFiles, header: Header, cleaning: Cleaning, tr: float | None) -> Timeline:
        metadata, tr_notes = _with_tr(files.main, merged_metadata(files.sidecars))
        notes = () if tr else tr_notes
        timing = timing_from(files.main, metadata, header_tr=None, given_tr=tr)
        outliers = _table_column(files, "outliers")
        lacks_times = "" if outliers else _why_times_are_unknown(files, metadata)
        if lacks_times and (cleaning.high_pass or cleaning.low_pass):
            raise DataError(f"{files.main}: it cannot be filtered, because {lacks_times}. Leave the filters out.")
        if lacks_times:
            notes += (f"The rows were taken as consecutive, although {lacks_times}.",)

        table = files.confounds if cleaning.needs_table else None
        confounds = load_confounds(table, files.main, header.volumes, cleaning)
        censored = np.isnan(_at_true_times(files, self._table(files.main).values, outliers)).all(axis=1)
        confounds = _with_motion(replace(confounds, keep=confounds.keep & ~censored), files, metadata)
        if censored.any() and not outliers:
            notes += (f"{censored.sum()} rows of the table hold no values, and were taken as censored volumes.",)
        return Timeline(replace(timing, warnings=timing.warnings + notes), confounds, lacks_times)

    def layout(self, files: RunFiles, references: Sequence[Reference]) -> Layout:
        labels = self.inspect(files).labels
        return Layout(
            labels=labels,
            centres=np.full((len(labels), 3), np.nan),
            members=tuple(Members(np.array([column]), np.zeros((1, 3)), 1.0) for column in range(len(labels))),
        )

    def read(self, files: RunFiles, columns: Array) -> Frames:
        return Frames(self._values(files)[:, columns])


READER = SeriesReader
