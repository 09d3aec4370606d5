"""Matching a run to an atlas that may be several, joined by a plus."""

from dataclasses import replace
from pathlib import Path

from bids_fc.inputs.acquisition import Acquisition
from bids_fc.inputs.atlas_files import AtlasSource
from bids_fc.inputs.names import output_entities, without
from bids_fc.inputs.reader import Reader, RunFiles
from bids_fc.inputs.settings import RegionChoice


def fitting_versions(reader: Reader, atlas: AtlasSource, run: Acquisition) -> tuple[Path, ...]:
    """The versions of the run that go with every part of the atlas."""
    alone = [replace(run, versions=(version,)) for version in run.versions]
    return tuple(own.versions[0] for own in alone if all(reader.fits(part, own) for part in atlas.parts))


def match_atlas(reader: Reader, run: Acquisition, atlas: AtlasSource, regions: RegionChoice) -> RunFiles:
    """The first part chooses among the versions that suit all, and the others are matched to its choice."""
    if not atlas.joined:
        return reader.match(run, atlas, regions)
    versions = fitting_versions(reader, atlas, run) or run.versions
    files = reader.match(replace(run, versions=versions), atlas.parts[0], regions)
    chosen, without_seeds = replace(run, versions=files.data), replace(regions, seeds=None)
    parts = [reader.match(chosen, part, without_seeds) for part in atlas.parts]
    label = "+".join("".join(part.atlas.entities.values()) for part in parts) + "Seeds" * bool(regions.seeds)
    return replace(
        files,
        atlas=replace(files.atlas, entities={"atlas": label}, joined=tuple(part.atlas for part in parts[1:])),
        entities=output_entities(without(files.entities, *files.atlas.entities), {"atlas": label}),
        notes=tuple(dict.fromkeys(note for own in (files, *parts[1:]) for note in own.notes)),
    )
