"""Region series that another tool has cleaned and averaged: XCP-D, giga_connectome, HALFpipe, or bids_fc itself."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from pathlib import Path

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError, SelectionError, UsageError
from bids_fc.inputs.atlases.files import AtlasSource
from bids_fc.inputs.atlases.label_tables import label_named
from bids_fc.inputs.atlases.labels import Labels, make_labels
from bids_fc.inputs.bids.names import (
    SPATIAL,
    Acquisition,
    Entities,
    entities_of,
    join_entities,
    output_entities,
    parse_name,
    without,
)
from bids_fc.inputs.denoised.concatenations import find_concatenation, skipped_notes
from bids_fc.inputs.denoised.series_regions import (
    atlas_image,
    find_coverage_table,
    image_files,
    placed_by_image,
    read_coverage,
)
from bids_fc.inputs.denoised.timeline import denoised_timeline
from bids_fc.inputs.denoised.xcpd_tables import StoredVolumes, find_xcpd_tables, stored_volumes
from bids_fc.inputs.formats.series_tables import SERIES_EXTENSIONS, SeriesTable, read_series
from bids_fc.inputs.reader import Frames, Header, Layout, Members, Reader, Reference, RunFiles
from bids_fc.inputs.settings import DEFAULT_ATLAS, PREPROCESSED, Cleaning, RegionChoice
from bids_fc.inputs.timeline.timing import Timeline, sidecars_of
from bids_fc.words import agreeing

ATLAS_ENTITIES = ("atlas", "seg", "scale")
# The label of a table whose name gives no atlas.
UNNAMED_ATLAS = "Table"


@dataclass(frozen=True, eq=False)
class Series:
    """A run's table, and where its rows lie in time."""

    files: RunFiles
    table: SeriesTable
    stored: StoredVolumes
    notes: tuple[str, ...]


def _atlas_entities(path: Path) -> Entities:
    entities = entities_of(path)
    if "atlas" not in entities:
        return {"atlas": entities.get("seg", UNNAMED_ATLAS)} | {k: entities[k] for k in ("scale",) if k in entities}
    return {key: entities[key] for key in ATLAS_ENTITIES if key in entities}


def _atlas_label(run: Acquisition, version: Path) -> str:
    return join_entities(_atlas_entities(run.bids_name(version))).removeprefix("atlas-")


def _rank_of_format(path: Path) -> int:
    extension = parse_name(path.name).extension
    return SERIES_EXTENSIONS.index(extension) if extension in SERIES_EXTENSIONS else len(SERIES_EXTENSIONS)


def _labels_called(written: str, known: Sequence[str]) -> list[str]:
    wanted = written.removeprefix("atlas-").removeprefix("seg-").casefold()
    labels = [label for label in known if label.casefold() == wanted]
    return labels or [label for label in known if label.casefold().startswith(f"{wanted}_")]


def _denoised_sidecars(run: Acquisition, series: Path) -> list[Path]:
    """The sidecar of the run's denoised image, if it has one. XCP-D keeps the TR there, and not with the series."""
    wanted = without(run.entities, "feature") | {"desc": "denoised"}
    found = [
        path
        for path in run.neighbours
        if path.name.endswith("_bold.json") and without(entities_of(path), *SPATIAL) == wanted
    ]
    in_same_space = [path for path in found if entities_of(path).get("space") == entities_of(series).get("space")]
    return (in_same_space or found)[:1]


def _labels(names: tuple[str, ...], count: int) -> Labels:
    unnamed = () if names else ("The table has no header, so its regions are numbered.",)
    return make_labels(dict(enumerate(map(label_named, names or [""] * count), start=1)), unnamed)


def _load(files: RunFiles) -> Series:
    table = read_series(files.main)
    stored, notes = stored_volumes(files, len(table.values)), table.notes
    if table.volumes is not None and not stored.is_listed:
        present = np.isin(np.arange(table.volumes[-1] + 1), table.volumes)
        stored = StoredVolumes(table.volumes, present, is_listed=True)
        skipped = agreeing(int(np.sum(~present)), "volume[s], which [was|were] taken as censored")
        notes += (f"The counting column skips {skipped}.",)
    kept = stored.kept.copy()
    kept[stored.of_rows[table.blank]] = False
    return Series(files, table, replace(stored, kept=kept), notes)


class SeriesReader(Reader):
    title = "region series"
    rank = 3
    has_voxels = False

    def __init__(self, kind: str, desc: str) -> None:
        super().__init__(kind, desc)
        self._latest: Series | None = None
        self._placed = lru_cache(maxsize=4)(placed_by_image)
        self._concatenation = cache(find_concatenation)

    def _series(self, files: RunFiles) -> Series:
        if self._latest is None or self._latest.files != files:
            self._latest = _load(files)
        return self._latest

    def is_run(self, path: Path) -> bool:
        entities, suffix, extension = parse_name(path.name)
        # Confounds and physiology have the same suffix, with a desc and no atlas.
        of_regions = "atlas" in entities or "seg" in entities or "desc" not in entities
        is_wanted = entities.get("stat", "mean") == "mean" and self.desc in (PREPROCESSED, entities.get("desc"))
        return suffix == "timeseries" and extension in SERIES_EXTENSIONS and of_regions and is_wanted

    def run_entities(self, path: Path) -> Entities:
        """A run's entities. Each denoising is another run, with its ``desc`` as ``feature``: ``desc`` is the user's."""
        entities = without(entities_of(path), "stat", *ATLAS_ENTITIES, *SPATIAL)
        feature = entities.get("feature", "") + entities.get("desc", "")
        return without(entities, "desc") | ({"feature": feature} if feature else {})

    def repeats_others(self, run: Acquisition) -> bool:
        return any(self._concatenation(path, run.neighbours) for path in run.versions)

    def by_atlas(
        self, runs: tuple[Acquisition, ...], regions: RegionChoice
    ) -> list[tuple[AtlasSource, tuple[Acquisition, ...]]]:
        root = "The table of runs" if runs[0].is_listed else runs[0].root
        if regions.seeds:
            raise UsageError(f"{root} holds region series, and --seeds needs voxels. Give fMRIPrep's outputs instead.")
        known = sorted({_atlas_label(run, path) for run in runs for path in run.versions})
        found = []
        for written in regions.atlas or (known if len(known) == 1 else [DEFAULT_ATLAS]):
            labels, image = _labels_called(written, known), atlas_image(written)
            if image and not labels:
                of_image = image_files(image).entities["atlas"]
                labels = known if len(known) == 1 and not image.name else _labels_called(of_image, known)
            if len(labels) != 1:
                asked = f"--atlas {written} is not one of them" if regions.atlas else "no --atlas was given"
                remedy = "Name one." if len(known) > 1 else "Leave --atlas out, or give the path of the atlas's image."
                raise SelectionError(
                    f"{root} holds region series for the atlases {', '.join(known)}, and {asked}. {remedy}"
                )
            atlas = replace(image or AtlasSource(""), written=labels[0])
            versions = [
                tuple(path for path in run.versions if _atlas_label(run, path) == atlas.written) for run in runs
            ]
            found.append((atlas, tuple(replace(run, versions=paths) for run, paths in zip(runs, versions) if paths)))
        return found

    def match(self, run: Acquisition, atlas: AtlasSource, regions: RegionChoice) -> RunFiles:
        series = min(run.versions, key=_rank_of_format)
        chosen = (run.version_note(series),) if len(run.versions) > 1 else ()
        named = _atlas_entities(run.bids_name(series))
        spatial = {key: value for key, value in entities_of(run.bids_name(series)).items() if key in SPATIAL}
        coverage = find_coverage_table(series, run.neighbours)
        return RunFiles(
            root=run.root,
            data=(series,),
            entities=output_entities(run.labels | spatial, named),
            sidecars=(*_denoised_sidecars(run, series), *sidecars_of(series, run.root, "timeseries")),
            atlas=replace(image_files(atlas), entities=named),
            confounds=run.confounds(),
            tables=find_xcpd_tables(run) + ((coverage,) if coverage else ()),
            notes=chosen + skipped_notes(series, run.neighbours, self._concatenation),
        )

    def inspect(self, files: RunFiles) -> Header:
        series = self._series(files)
        count = series.table.values.shape[1]
        if count < 2:
            raise DataError(f"{files.main}: it has one column. It needs one for each region, with tabs between them.")
        labels = _labels(series.table.names, count)
        # The order of the columns does not matter, since the group level joins regions by name.
        digest = hashlib.sha256(repr(sorted(labels.names)).encode()).hexdigest()[:12]
        return Header(
            volumes=len(series.stored.kept),
            tr=None,
            labels=self._placed(files.atlas, labels)[0],
            sizes=np.ones(count),
            frame_size=count,
            grid=f"the columns {', '.join(labels.names)}",
            atlas_identity=f"{join_entities(files.atlas.entities)} {digest}",
            notes=series.notes,
        )

    def timeline(self, files: RunFiles, header: Header, cleaning: Cleaning, tr: float | None) -> Timeline:
        return denoised_timeline(files, self._series(files).stored, cleaning, tr)

    def layout(self, files: RunFiles, references: Sequence[Reference]) -> Layout:
        table = self._series(files).table
        labels, centres = self._placed(files.atlas, _labels(table.names, table.values.shape[1]))
        coverage = read_coverage(files, table.names, len(labels))
        # A column counts as one voxel, of a region that would have this many.
        with np.errstate(divide="ignore"):
            sizes = 1 / coverage
        return Layout(
            labels=labels,
            centres=centres,
            members=tuple(Members(np.array([column]), np.zeros((1, 3)), size) for column, size in enumerate(sizes)),
        )

    def read(self, files: RunFiles, columns: Array) -> Frames:
        series = self._series(files)
        return Frames(series.stored.at_true_times(series.table.values[:, columns]))


READER = SeriesReader
