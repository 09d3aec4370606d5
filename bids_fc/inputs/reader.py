"""What a reader of one kind of run must do. Each module of ``readers`` defines ``READER``, a subclass of ``Reader``.

Other code learns what it must of a kind from its reader's attributes, and never from its name.
"""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from nibabel.cifti2 import ParcelsAxis

from bids_fc.core.arrays import Array
from bids_fc.estimators.region import Mesh
from bids_fc.inputs.anatomy import Anatomy
from bids_fc.inputs.atlases.files import AtlasFiles, AtlasSource
from bids_fc.inputs.atlases.labels import Labels
from bids_fc.inputs.bids.names import SPATIAL, Acquisition, Entities, entities_of, inherits, output_entities, without
from bids_fc.inputs.denoised.sources import sidecar_of
from bids_fc.inputs.preview import View
from bids_fc.inputs.settings import PREPROCESSED, Cleaning, RegionChoice
from bids_fc.inputs.timeline.confounds import load_confounds
from bids_fc.inputs.timeline.events import Task
from bids_fc.inputs.timeline.timing import Timeline, merged_metadata, timing_from
from bids_fc.words import Note

# A region that serves as a reference: a mask image, or a position among the atlas's regions.
Reference = Path | int
# A human brain has about as many voxels of 3 mm.
MAX_BRAIN_SAMPLE = 50_000
BRAIN_SHARE_OF_GRID = 0.3  # Without a mask, a brain is taken to fill about this much of its image.
BACKGROUND_PIECES = 20  # The pieces are cleaned one by one, which keeps temporaries small.
# The roles in ``RunFiles.by_role`` of the files that are a run's own.
ROLES_OF_RUN = ("bold", "sidecar", "mask", "confounds", "events")
GOLDEN_RATIO = (1 + 5**0.5) / 2


@dataclass(frozen=True, kw_only=True)
class RunFiles:
    """The files of one run under one atlas, found without opening the run.

    Attributes
    ----------
    root : Path
        The dataset.
    data : tuple of Path
        The run itself: one file, or one for each hemisphere.
    entities : dict
        Those that its outputs are named by.
    events, repetition_time : optional
        Those that were given with the run, in a table of runs or in a call.
    is_listed : bool
        Whether a table of runs names it, so that its files may lie anywhere.
    tables : tuple of Path
        Further tables that the reader needs.
    task : Task, optional
        Its events, once they have been read for its cleaning or a condition.
    needs_positions : bool
        Whether an estimator will use distances within regions. If not, a reader may skip the work that they take.
    needs_targets : bool
        Whether seed maps will be made, so that all of the brain is read.
    notes : tuple of Note
        What was chosen or guessed.
    """

    root: Path
    data: tuple[Path, ...]
    entities: Entities
    sidecars: tuple[Path, ...]
    atlas: AtlasFiles
    confounds: Path | None = None
    mask: Path | None = None
    surfaces: tuple[Path, ...] = ()
    tables: tuple[Path, ...] = ()
    events: Path | None = None
    repetition_time: float | None = None
    is_listed: bool = False
    task: Task | None = None
    needs_positions: bool = True
    needs_targets: bool = False
    notes: tuple[Note, ...] = ()

    @property
    def main(self) -> Path:
        """The file that messages name."""
        return self.data[0]

    def by_role(self, cleaning: Cleaning) -> dict[str, list[Path]]:
        sidecar = self.confounds.with_suffix(".json") if self.confounds else None
        may_name_masks = "acompcor" in cleaning.confounds and sidecar and os.path.lexists(sidecar)
        described = sidecar if "compcor" in cleaning.confounds or may_name_masks else None
        roles: dict[str, Sequence[Path | None]] = {
            "bold": self.data,
            "sidecar": self.sidecars,
            "mask": [self.mask],
            "confounds": [self.confounds, described, *self.tables],
            "surface": self.surfaces,
            "atlas": [path for part in self.atlas.parts for path in (*part.images, part.table, part.seeds)],
            "events": [self.task.events.path if self.task else self.events],
        }
        return {role: [path for path in paths if path] for role, paths in roles.items()}


@dataclass(frozen=True, eq=False, kw_only=True)
class Header:
    """What is known of a run before its values are read.

    Attributes
    ----------
    tr : float or None
        What the file itself says, in seconds.
    sizes : array of shape (regions,)
        About how many voxels each region will have.
    frame_size : int
        The values in one volume.
    grid : str
        Runs can be combined only if this is the same.
    atlas_identity : str
        It tells apart atlases that share a name.
    lacks_positions : str
        Why the positions of the regions' voxels are unknown, if they are.
    lacks_mesh : str
        Why the mesh is unknown, if the run has ``vertices`` and it is.
    targets : int
        How many values a seed map would have. It is counted only if the run ``needs_targets``.
    """

    volumes: int
    tr: float | None
    labels: Labels
    sizes: Array
    frame_size: int
    grid: str
    atlas_identity: str
    lacks_positions: str = ""
    lacks_mesh: str = ""
    vertices: int = 0
    targets: int = 0
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Members:
    """The voxels or vertices of one region.

    Attributes
    ----------
    columns : array of shape (voxels,)
        Where each lies in a volume, as the reader's ``read`` counts.
    coords, ijk, mesh
        As in ``Region``.
    full_size : float
        How many there would be if the run covered the whole region, or NaN if that is unknown.
    """

    columns: Array
    coords: Array
    full_size: float
    ijk: Array | None = None
    mesh: Mesh | None = None


def background_columns(in_brain: Array, in_region: Array, is_masked: bool = True) -> list[Array]:
    """The columns that stand for the rest of the brain, in pieces, from two masks over a volume's columns.

    A fine grid is sampled, at the same places whichever regions there are.
    """
    brain = np.flatnonzero(in_brain)
    wanted = MAX_BRAIN_SAMPLE if is_masked else MAX_BRAIN_SAMPLE / BRAIN_SHARE_OF_GRID
    # Multiples of the golden ratio are spread evenly, and never fall into step with the rows of a grid.
    sampled = brain[brain * GOLDEN_RATIO % 1 < wanted / max(len(brain), 1)]
    return np.array_split(sampled[~in_region[sampled]], BACKGROUND_PIECES)


@dataclass(frozen=True, eq=False, kw_only=True)
class Layout:
    """Where the regions lie in a run.

    Attributes
    ----------
    centres : array of shape (regions, 3)
        In mm, or NaN.
    background : tuple of Members
        The rest of the brain or a sample of it, in pieces.
    has_positions : bool
        Whether the members' ``coords`` are known.
    parcels : ParcelsAxis, optional
        The regions as CIFTI describes them.
    surfaces : str
        Which meshes gave the positions.
    anatomy : Anatomy, optional
        The targets of seed maps, if the run ``needs_targets``.
    """

    labels: Labels
    centres: Array
    members: tuple[Members, ...]
    references: tuple[Members, ...] = ()
    background: tuple[Members, ...] = ()
    has_positions: bool = True
    parcels: ParcelsAxis | None = None
    surfaces: str = ""
    anatomy: Anatomy | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Frames:
    """A run's stored ``values`` (volumes × columns), which ``slope`` and ``intercept`` scale, and pictures of it."""

    values: Array
    slope: float = 1.0
    intercept: float = 0.0
    views: tuple[View, ...] = ()


class Reader(ABC):
    """One kind of run.

    Attributes
    ----------
    title : str
        The kind in words, for messages.
    rank : int
        Where an atlas suits several kinds, the lowest is read.
    has_voxels : bool
        False for region series, which come with their regions and are cleaned already.
    placement : str
        How it brings an atlas to a run, in the words of a methods paragraph.
    desc : str
        The label of the runs that it reads.
    """

    title: str
    rank: int
    has_voxels = True
    placement = "matched to each run"

    def __init__(self, kind: str, desc: str = PREPROCESSED) -> None:
        self.kind = kind
        self.desc = desc

    @property
    def cleaned_already(self) -> bool:
        """Whether the runs need no confounds and no filter, unless the user asks for them."""
        return not self.has_voxels

    @abstractmethod
    def is_run(self, path: Path) -> bool:
        """Whether a file of this name is a run of this kind."""

    @abstractmethod
    def match(self, run: Acquisition, atlas: AtlasSource, regions: RegionChoice) -> RunFiles:
        """Choose the version of the run that suits the atlas, and find its other files."""

    @abstractmethod
    def inspect(self, files: RunFiles) -> Header:
        """Check all that is cheap to check."""

    @abstractmethod
    def layout(self, files: RunFiles, references: Sequence[Reference]) -> Layout:
        """Find each region's voxels."""

    @abstractmethod
    def read(self, files: RunFiles, columns: Array) -> Frames:
        """Read these ``columns`` of every volume."""

    def run_entities(self, path: Path) -> Entities:
        """The entities that all versions of a run share."""
        return without(entities_of(path), "desc", "hemi", *SPATIAL)

    def repeats_others(self, run: Acquisition) -> bool:
        """Whether the run only holds other runs again."""
        return False

    def takes(self, atlas: AtlasSource) -> bool:
        """Whether the atlas is of a kind that goes with this kind of run."""
        return True

    def fits(self, atlas: AtlasSource, run: Acquisition) -> bool:
        """Whether, by its name, some version of the run goes with the atlas."""
        return True

    def by_atlas(
        self, runs: tuple[Acquisition, ...], regions: RegionChoice
    ) -> list[tuple[AtlasSource, tuple[Acquisition, ...]]]:
        """For runs that come with their regions: the atlases that were asked for, each with its runs."""
        return [(AtlasSource(written=""), runs)]

    def timeline(self, files: RunFiles, header: Header, cleaning: Cleaning, tr: float | None) -> Timeline:
        """The run's timing and confounds. ``tr`` is the user's own, in seconds."""
        metadata = merged_metadata(files.sidecars)
        timing = timing_from(files.main, metadata, header.tr, given_tr=tr, listed_tr=files.repetition_time)
        return Timeline(timing, load_confounds(files.confounds, files.main, header.volumes, cleaning, timing.tr))


def fitting_versions(reader: Reader, atlas: AtlasSource, run: Acquisition) -> tuple[Path, ...]:
    """The versions of the run that go with every part of the atlas."""
    alone = [replace(run, versions=(version,)) for version in run.versions]
    return tuple(single.versions[0] for single in alone if all(reader.fits(part, single) for part in atlas.parts))


def match_atlas(reader: Reader, run: Acquisition, atlas: AtlasSource, regions: RegionChoice) -> RunFiles:
    """A run's files under an atlas, with all that was stated of it."""
    files = _match_joined(reader, run, atlas, regions) if atlas.joined else reader.match(run, atlas, regions)
    own_sidecar = sidecar_of(files.main)
    inherited = files.sidecars if inherits(files.main, run.is_listed) else ()
    return replace(
        files,
        sidecars=inherited or ((own_sidecar,) if os.path.lexists(own_sidecar) else ()),
        events=run.stated.events,
        repetition_time=run.stated.repetition_time,
        is_listed=run.is_listed,
        notes=files.notes + run.stated.notes,
    )


def _match_joined(reader: Reader, run: Acquisition, atlas: AtlasSource, regions: RegionChoice) -> RunFiles:
    """Of joined atlases, the first chooses among the versions that suit all."""
    versions = fitting_versions(reader, atlas, run) or run.versions
    files = reader.match(replace(run, versions=versions), atlas.parts[0], regions)
    chosen, without_seeds = replace(run, versions=(files.main,)), replace(regions, seeds=None)
    if run.is_listed and "space" in files.entities:
        # If the first atlas has settled the run's space, the others must be in that too.
        settled = run.stated.entities | {"space": files.entities["space"]}
        chosen = replace(chosen, stated=replace(run.stated, entities=settled))
    parts = [reader.match(chosen, part, without_seeds) for part in atlas.parts]
    label = "+".join("".join(part.atlas.entities.values()) for part in parts) + "Seeds" * bool(regions.seeds)
    return replace(
        files,
        atlas=replace(files.atlas, entities={"atlas": label}, joined=tuple(part.atlas for part in parts[1:])),
        entities=output_entities(without(files.entities, *files.atlas.entities), {"atlas": label}),
        notes=tuple(dict.fromkeys(note for part in (files, *parts[1:]) for note in part.notes)),
    )
