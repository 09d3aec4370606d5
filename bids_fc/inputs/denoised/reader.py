"""Voxels and vertices that another tool has denoised. They are read like any others, but on that tool's timeline."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bids_fc.core.arrays import Array
from bids_fc.inputs.atlases.files import AtlasSource
from bids_fc.inputs.bids.names import Acquisition, output_entities, without
from bids_fc.inputs.denoised.concatenations import find_concatenation, skipped_notes
from bids_fc.inputs.denoised.sources import with_unsmoothed
from bids_fc.inputs.denoised.timeline import denoised_timeline
from bids_fc.inputs.denoised.xcpd_tables import find_xcpd_tables, stored_volumes
from bids_fc.inputs.reader import Frames, Header, Layout, Reader, Reference, RunFiles
from bids_fc.inputs.settings import Cleaning, RegionChoice
from bids_fc.inputs.timeline.timing import Timeline


class DenoisedReader(Reader):
    """A reader of denoised runs, which wraps the ``plain`` reader of their kind."""

    def __init__(self, plain: Reader) -> None:
        super().__init__(plain.kind, plain.desc)
        self.plain, self.title, self.rank, self.placement = plain, plain.title, plain.rank, plain.placement

    @property
    def cleaned_already(self) -> bool:
        return True

    def is_run(self, path: Path) -> bool:
        return self.plain.is_run(path)

    def takes(self, atlas: AtlasSource) -> bool:
        return self.plain.takes(atlas)

    def fits(self, atlas: AtlasSource, run: Acquisition) -> bool:
        return self.plain.fits(atlas, run)

    def repeats_others(self, run: Acquisition) -> bool:
        return any(find_concatenation(path, run.neighbours) for path in run.versions)

    def match(self, run: Acquisition, atlas: AtlasSource, regions: RegionChoice) -> RunFiles:
        files = self.plain.match(run, atlas, regions)
        skipped = skipped_notes(files.main, run.neighbours)
        # Outputs keep desc for the user, so the input's becomes their feature.
        named = without(files.entities, *files.atlas.entities) | {"feature": self.desc}
        entities = output_entities(named, files.atlas.entities)
        return replace(
            files,
            entities=entities,
            sidecars=with_unsmoothed(files.sidecars, files.main),
            tables=find_xcpd_tables(run),
            notes=files.notes + skipped,
        )

    def inspect(self, files: RunFiles) -> Header:
        header = self.plain.inspect(files)
        return replace(header, volumes=len(stored_volumes(files, header.volumes).kept))

    def timeline(self, files: RunFiles, header: Header, cleaning: Cleaning, tr: float | None) -> Timeline:
        stored = stored_volumes(files, self.plain.inspect(files).volumes)
        return denoised_timeline(files, stored, cleaning, tr, header.tr)

    def layout(self, files: RunFiles, references: Sequence[Reference]) -> Layout:
        return self.plain.layout(files, references)

    def read(self, files: RunFiles, columns: Array) -> Frames:
        frames = self.plain.read(files, columns)
        stored = stored_volumes(files, len(frames.values))
        return frames if stored.kept.all() else replace(frames, values=stored.at_true_times(frames.values))
