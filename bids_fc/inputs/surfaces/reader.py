"""What the readers of CIFTI and GIFTI share: matching a run's vertices and voxels to an atlas and a mesh."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from enum import IntEnum
from functools import lru_cache
from pathlib import Path

import numpy as np

from bids_fc.errors import BidsFcError, DataError, UsageError
from bids_fc.inputs.anatomy import SurfaceAnatomy
from bids_fc.inputs.atlases.files import SUBCORTEX, AtlasSource, atlas_files
from bids_fc.inputs.atlases.labels import atlas_identity, joined_labels, joined_places
from bids_fc.inputs.atlases.seeds import read_seeds
from bids_fc.inputs.atlases.surface_atlases import SurfaceAtlas, load_surface_atlas, structures_atlas
from bids_fc.inputs.bids.names import Acquisition, entities_of, output_entities, without
from bids_fc.inputs.preview import View, surface_view
from bids_fc.inputs.reader import Header, Layout, Members, Reader, Reference, RunFiles, background_columns
from bids_fc.inputs.settings import RegionChoice
from bids_fc.inputs.surfaces import geometry, meshes
from bids_fc.inputs.surfaces.geometry import Placement, SurfaceHeader
from bids_fc.inputs.surfaces.meshes import Surface
from bids_fc.inputs.timeline.timing import sidecars_of
from bids_fc.words import Note

OF_FREESURFER = ("fsaverage", "fsaverageSym", "fsnative")


class Fit(IntEnum):
    """How well an atlas goes with a version of a run, best first."""

    SAME_MESH = 0
    SAME_SIZE = 1
    UNKNOWN = 2
    OTHER_MESH = 3


def _by_size_alone(family_of_run: str | None) -> Fit:
    """The fit of an atlas that names no mesh but has the run's size. Such atlases are published on usual meshes."""
    return Fit.SAME_MESH if family_of_run in ("fsLR", *OF_FREESURFER, None) else Fit.SAME_SIZE


def _mesh_mismatch(version: Path, image: Path, atlas: SurfaceAtlas) -> str:
    vertices = max(map(len, atlas.cortex))
    if not vertices:
        return f"the run has only a cortical mesh, and the atlas {image.name} has only voxels"
    return (
        f"the run is on another mesh ({meshes.mesh_family(version) or 'unnamed'}) than the atlas {image.name} "
        f"({meshes.mesh_family(image) or 'unnamed'}, with {vertices:,} vertices in a hemisphere)"
    )


def _named(run: Acquisition, version: Path) -> Path:
    """The name that tells the version's mesh. If a table states no space, the file's own name may still hint at it."""
    return run.bids_name(version) if "space" in run.stated.entities else version


def _built_in_mesh(files: RunFiles, header: SurfaceHeader) -> str | None:
    space = files.entities.get("space") if files.is_listed else None
    return meshes.built_in_name(Path(f"space-{space}_bold") if space else files.main, header.vertices)


class SurfaceReader(Reader):
    """A reader of runs on a cortical mesh. ``writes_cifti`` says whether outputs are written as CIFTI too."""

    placement = "matched to each run's vertices"
    writes_cifti = False

    def __init__(self, kind: str, desc: str) -> None:
        super().__init__(kind, desc)
        self._atlas = lru_cache(maxsize=4)(load_surface_atlas)
        self._placed: dict[Path, Placement] = {}

    @abstractmethod
    def data_files(self, version: Path) -> tuple[Path, ...]:
        """All files of one version of a run."""

    @abstractmethod
    def open(self, data: tuple[Path, ...]) -> SurfaceHeader:
        """Read the header alone."""

    def takes(self, atlas: AtlasSource) -> bool:
        return atlas.has(surface=True) and (self.writes_cifti or atlas.name != SUBCORTEX)

    def _vertices(self, run: Acquisition, version: Path) -> int | None:
        """The number of vertices in a hemisphere, by the name or else by the header."""
        try:
            return meshes.named_vertices(run.bids_name(version)) or max(self.open(self.data_files(version)).vertices)
        except BidsFcError:
            return None

    def _misfit(self, run: Acquisition, version: Path, atlas: AtlasSource, image: Path | None) -> Fit:
        named = _named(run, version)
        if image is None:
            has_template = meshes.built_in_name(named, (meshes.named_vertices(named) or 0,))
            return Fit.SAME_MESH if has_template else Fit.UNKNOWN
        sizes = set(map(len, self._atlas(atlas_files(atlas, image, None)).cortex)) - {0}
        if not sizes:
            return Fit.SAME_MESH if self.writes_cifti else Fit.OTHER_MESH
        of_run, of_atlas = meshes.mesh_family(named), meshes.mesh_family(image)
        possible = (of_atlas,) if of_atlas else OF_FREESURFER if image.suffix == ".annot" else ()
        if of_run and possible and of_run not in possible:
            return Fit.OTHER_MESH
        vertices = self._vertices(run, version)
        if not vertices:
            return Fit.UNKNOWN
        return Fit.OTHER_MESH if vertices not in sizes else Fit.SAME_MESH if of_atlas else _by_size_alone(of_run)

    def _pairs(self, run: Acquisition, atlas: AtlasSource) -> dict[tuple[Path, Path | None], Fit]:
        images: Sequence[Path | None] = atlas.images_for(run, surface=True) or (None,)
        return {
            (version, image): self._misfit(run, version, atlas, image) for version in run.versions for image in images
        }

    def fits(self, atlas: AtlasSource, run: Acquisition) -> bool:
        return atlas.own or min(self._pairs(run, atlas).values()) < Fit.OTHER_MESH

    def match(self, run: Acquisition, atlas: AtlasSource, regions: RegionChoice) -> RunFiles:
        misfits = self._pairs(run, atlas)
        version, image = min(misfits, key=misfits.__getitem__)
        chosen = atlas_files(atlas, image, regions.seeds)
        notes = []
        if image and misfits[version, image] == Fit.OTHER_MESH:
            mismatch = _mesh_mismatch(_named(run, version), image, self._atlas(chosen))
            if not regions.ignore_atlas_space:
                raise DataError(
                    f"{version}: {mismatch}. Use an atlas on the run's mesh, resample it with wb_command "
                    "-label-resample, or add --ignore-atlas-space if they do match."
                )
            notes.append(Note("space_unchecked", f"As asked, the meshes were not checked: {mismatch}."))
        if image and misfits[version, image] == Fit.SAME_SIZE:
            family = meshes.mesh_family(_named(run, version))
            assumed = f"{image.name} names no mesh, and was taken to be on the run's {family}."
            notes.append(Note("mesh_assumed", assumed))
        data = self.data_files(version)
        if len(run.versions) > len(data):
            notes.append(
                Note("version_chosen", f"Of the run's versions, {version.name} was used; --space chooses another.")
            )
        return RunFiles(
            root=run.root,
            data=data,
            entities=output_entities(without(entities_of(run.bids_name(version)), "hemi"), chosen.entities),
            sidecars=sidecars_of(data[0], run.root),
            atlas=chosen,
            confounds=run.confounds(),
            surfaces=regions.surfaces or meshes.subject_surfaces(run, version),
            notes=tuple(notes),
        )

    def _checked_atlases(self, files: RunFiles, header: SurfaceHeader) -> list[SurfaceAtlas]:
        """Each of the joined atlases, checked against the size of the run's mesh."""
        atlases = []
        for part in files.atlas.parts:
            atlases.append(structures_atlas(files.main, header.models) if part.of_structures else self._atlas(part))
            for of_run, of_atlas in zip(header.vertices, map(len, atlases[-1].cortex)):
                if of_run and of_atlas and of_run != of_atlas:
                    raise DataError(
                        f"{files.main}: the run's mesh has {of_run:,} vertices in a hemisphere, and that of the atlas "
                        f"{part.images[0].name} has {of_atlas:,}. Use an atlas on the run's mesh, or resample it "
                        "with wb_command -label-resample."
                    )
        return atlases

    def _surfaces(self, files: RunFiles, header: SurfaceHeader) -> tuple[Surface, ...]:
        if not files.surfaces:
            name = _built_in_mesh(files, header)
            return tuple(meshes.built_in_surface(name, side) for side in (0, 1)) if name else ()
        surfaces = tuple(meshes.read_surface(path, side) for side, path in enumerate(files.surfaces))
        for path, surface, vertices in zip(files.surfaces, surfaces, header.vertices):
            if vertices and len(surface.coords) != vertices:
                raise DataError(
                    f"{path}: it has {len(surface.coords):,} vertices, and the run {files.main.name} has {vertices:,}. "
                    "Give --surfaces LEFT RIGHT on the run's mesh."
                )
        return surfaces

    def _standard_surfaces(self, files: RunFiles, header: SurfaceHeader) -> tuple[Surface, ...]:
        """The meshes on which seeds and centres lie. A subject's own serves only a run in that subject's space."""
        is_own = any(map(meshes.is_in_scanner_space, files.surfaces)) and meshes.mesh_family(files.main) != "fsnative"
        return self._surfaces(replace(files, surfaces=()) if is_own else files, header)

    def _seed_notes(self, files: RunFiles, header: SurfaceHeader) -> tuple[str, ...]:
        if not (files.atlas.seeds and files.surfaces and any(header.vertices)):
            return ()
        if not self._standard_surfaces(files, header):
            raise DataError(
                f"{files.main}: seeds need MNI coordinates, and {files.surfaces[0].name} has those of the subject's "
                "scan. Give the template's own midthickness as --surfaces LEFT RIGHT."
            )
        if meshes.mesh_family(files.main) == "fsnative":
            return (
                f"The run is not in an MNI space, and the seeds' coordinates were taken as {files.surfaces[0].name}'s.",
            )
        return ()

    def inspect(self, files: RunFiles) -> Header:
        header = self.open(files.data)
        atlases, seeds = self._checked_atlases(files, header), read_seeds(files.atlas.seeds)
        labels = seeds.added_to(joined_labels([atlas.labels for atlas in atlases]))
        content = [places for atlas in atlases for places in (*atlas.cortex, atlas.subcortex)]
        known_mesh = _built_in_mesh(files, header)
        lacks_mesh = ""
        if any(header.vertices) and not (self._surfaces(files, header) if files.surfaces else known_mesh):
            lacks_mesh = (
                f"no midthickness was found for the run's mesh of {max(header.vertices):,} vertices, and none is "
                "built in. Give --surfaces LEFT RIGHT"
            )
            if files.atlas.seeds:
                raise DataError(f"{files.main}: seeds need positions, and {lacks_mesh}.")
        lacks_positions = lacks_mesh if any(side.any() for atlas in atlases for side in atlas.cortex) else ""
        return Header(
            volumes=header.volumes,
            tr=header.tr,
            labels=labels,
            sizes=np.concatenate([*(atlas.sizes for atlas in atlases), seeds.radii**2]),
            frame_size=len(header.models),
            grid=header.fingerprint,
            atlas_identity=atlas_identity(files.atlas, labels, *content, seeds.centres, seeds.radii),
            lacks_positions=lacks_positions,
            lacks_mesh=lacks_mesh,
            vertices=sum(header.vertices),
            targets=len(header.models),
            notes=(f"Regions have no positions: {lacks_positions}.",)
            if lacks_positions
            else self._seed_notes(files, header),
        )

    def _place(self, files: RunFiles) -> Placement:
        if files.main in self._placed:
            return self._placed[files.main]
        header = self.open(files.data)
        atlases, seeds = self._checked_atlases(files, header), read_seeds(files.atlas.seeds)
        surfaces = self._surfaces(files, header)
        coords = geometry.column_positions(header, surfaces)
        standard = (
            geometry.column_positions(header, self._standard_surfaces(files, header)) if files.surfaces else coords
        )
        by_atlas = [geometry.atlas_places(atlas, header) for atlas in atlases]
        counts = [len(atlas.labels) for atlas in atlases]
        places, notes = joined_places(by_atlas, counts)
        # What the atlas has and the run lacks, such as the medial wall, counts against a region's coverage.
        in_run = [np.bincount(of_atlas, minlength=count + 1)[1:] for of_atlas, count in zip(by_atlas, counts)]
        missing = np.concatenate([atlas.sizes for atlas in atlases]) - np.concatenate(in_run)
        if seeds.labels:
            places, seed_notes = seeds.drawn_over(places, np.nan_to_num(standard, nan=1e9), first=sum(counts) + 1)
            notes += seed_notes
        labels = seeds.added_to(joined_labels([atlas.labels for atlas in atlases]))
        present = np.bincount(places, minlength=len(labels) + 1)[1:]
        full_sizes = np.maximum(present + np.r_[missing.clip(0), np.zeros(len(seeds.labels))], 1)
        self._placed = {files.main: Placement(header, labels, places, coords, standard, full_sizes, surfaces, notes)}
        return self._placed[files.main]

    def _anatomy(self, files: RunFiles, placed: Placement) -> SurfaceAnatomy:
        standard = self._standard_surfaces(files, placed.header) if files.surfaces else placed.surfaces
        return SurfaceAnatomy(
            columns=np.arange(len(placed.places)),
            places=placed.places,
            names=placed.labels.names,
            models=placed.header.models,
            surfaces=standard or placed.surfaces,
            in_template=bool(standard),
            own_surfaces=placed.surfaces,
            is_cifti=self.writes_cifti,
        )

    def layout(self, files: RunFiles, references: Sequence[Reference]) -> Layout:
        if any(isinstance(place, Path) for place in references):
            raise UsageError(f"{files.main}: on a surface run, --reference-regions must be labels, not mask images.")
        placed = self._place(files)
        adjacencies = [surface.adjacency() for surface in placed.surfaces if files.needs_positions]
        members = tuple(geometry.region_members(placed, region, adjacencies) for region in range(len(placed.labels)))
        centres = [
            placed.standard_coords[region.columns].mean(axis=0) if len(region.columns) else [np.nan] * 3
            for region in members
        ]
        built_in = _built_in_mesh(files, placed.header)
        anywhere = placed.standard_coords if np.isfinite(placed.standard_coords).all() else placed.coords
        background = background_columns(np.isfinite(anywhere[:, 0]), placed.places > 0)
        return Layout(
            labels=placed.labels,
            centres=np.array(centres),
            members=members,
            references=tuple(members[place] for place in references if isinstance(place, int)),
            background=tuple(Members(piece, anywhere[piece], full_size=0.0) for piece in background),
            has_positions=all(np.isfinite(placed.coords[region.columns]).all() for region in members),
            parcels=geometry.parcels_axis(placed) if self.writes_cifti else None,
            surfaces=" and ".join(path.name for path in files.surfaces) or (f"built-in {built_in}" if built_in else ""),
            anatomy=self._anatomy(files, placed) if files.needs_targets else None,
            notes=placed.notes,
        )

    def views(self, files: RunFiles) -> tuple[View, ...]:
        """Each hemisphere from outside and from inside."""
        placed = self._place(files)
        views = []
        for side, surface in enumerate(placed.surfaces):
            columns = placed.header.cortex[side]
            by_vertex = np.zeros(len(surface.coords), dtype=np.int16)
            by_vertex[placed.header.models.vertex[columns]] = placed.places[columns]
            for lateral in (True, False):
                caption = f"{'LR'[side]} {'lateral' if lateral else 'medial'}"
                views.append(surface_view(surface.coords, surface.triangles, by_vertex, lateral != side, caption))
        return tuple(views)
