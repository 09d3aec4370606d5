"""Preprocessed runs as NIfTI volumes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_fc.core.arrays import Array, box, indices_by_group
from bids_fc.errors import BidsFcError, DataError
from bids_fc.inputs.anatomy import VolumeAnatomy
from bids_fc.inputs.atlases.files import AtlasFiles, AtlasSource, atlas_files, same_template, template_of
from bids_fc.inputs.atlases.label_tables import read_labels
from bids_fc.inputs.atlases.labels import (
    Labels,
    atlas_identity,
    join_labels,
    joined_labels,
    joined_places,
    whole_labels,
)
from bids_fc.inputs.atlases.seeds import Seeds, read_seeds
from bids_fc.inputs.bids.names import (
    VOLUMES,
    Acquisition,
    entities_of,
    in_bids_order,
    is_bids_name,
    output_entities,
    parse_name,
)
from bids_fc.inputs.formats import images
from bids_fc.inputs.formats.image_pairs import SCANNER_SPACE, files_of_image
from bids_fc.inputs.formats.images import Grid
from bids_fc.inputs.preview import slice_views
from bids_fc.inputs.reader import Frames, Header, Layout, Members, Reader, Reference, RunFiles, background_columns
from bids_fc.inputs.settings import RegionChoice
from bids_fc.inputs.timeline.timing import sidecars_of
from bids_fc.words import Note

PREFERRED_SPACES = ("MNI152NLin2009cAsym", "MNI152NLin6Asym")
# In a table of runs, these stand for whichever MNI template the atlas is in.
ANY_MNI = ("mni", "mni152")
# A version of a run, and an image of an atlas. Seeds alone have none.
Pair = tuple[Path, Path | None]


@dataclass(frozen=True, eq=False)
class VolumeAtlas:
    """An atlas as a volume. ``places`` holds each voxel's region, counted from 1, and 0 for the background."""

    labels: Labels
    places: Array
    grid: Grid

    @property
    def volumes(self) -> Array:
        """Each region's volume, in mm³."""
        return np.bincount(self.places[self.places > 0], minlength=len(self.labels) + 1)[1:] * self.grid.voxel_volume

    def geometry(self, run: Grid) -> tuple[Array, Array]:
        """Each region's centre in mm, and the share of it that lies in the run's field of view."""
        labelled = np.flatnonzero(self.places > 0)
        ijk = np.array(np.unravel_index(labelled, self.places.shape))
        regions = self.places.ravel()[labelled].astype(np.intp) - 1
        sizes = np.bincount(regions, minlength=len(self.labels))

        def region_means(values: Array) -> Array:
            return np.bincount(regions, values, len(self.labels)) / np.where(sizes > 0, sizes, np.nan)

        centres = self.grid.in_mm(np.column_stack([region_means(axis) for axis in ijk]))
        in_view = region_means(images.nearest_voxels(ijk, self.grid, run)[1])
        return centres, np.nan_to_num(in_view)


def load_atlas(files: AtlasFiles) -> VolumeAtlas:
    if not files.images:
        return VolumeAtlas(Labels((), (), ()), np.zeros((1, 1, 1), np.int16), images.NO_GRID)
    (image,) = files.images
    values, grid = images.read_volume(image, "atlas")
    # Masks are slow to apply across the order in which NIfTI stores voxels.
    values = np.ascontiguousarray(values)
    labelled = np.abs(values) > 1e-3
    numbers = whole_labels(image, values[labelled])
    rows = read_labels(files.table) if files.table else {}
    labels = join_labels(image, set(np.unique(numbers).tolist()), files.table, rows)
    places = np.zeros(values.shape, dtype=np.int16)
    places[labelled] = labels.places(numbers)
    return VolumeAtlas(labels, places, grid)


def _share_of_seeds_in_view(seeds: Seeds, grid: Grid) -> Array:
    ball = box((11, 11, 11)) / 5 - 1
    ball = ball[np.linalg.norm(ball, axis=1) <= 1]
    world = Grid((1, 1, 1), np.eye(4))
    inside = [images.nearest_voxels((c + r * ball).T, world, grid)[1] for c, r in zip(seeds.centres, seeds.radii)]
    return np.array([share.mean() for share in inside])


def _atlas_space(image: Path | None, per_subject: bool) -> str | None:
    if image is None:
        return None
    return template_of(image) or ("T1w" if per_subject and image.parent.name == "anat" else None)


def _resolution(path: Path | None) -> float:
    label = entities_of(path).get("res", "") if path else ""
    return int(label) if label.isdecimal() else 2.5


def _preference(bold: Path, image: Path | None, per_subject: bool) -> tuple[float, ...]:
    """A sort key that prefers a subject's space for their segmentation, the usual templates, and then 2 mm."""
    space = template_of(bold) or ""
    native_first = (space not in ("T1w", "anat"), space != "") if per_subject else ()
    rank = PREFERRED_SPACES.index(space) if space in PREFERRED_SPACES else 2 + (not space.startswith("MNI"))
    return (*native_first, rank, abs(_resolution(bold) - 2), abs(_resolution(image) - _resolution(bold)))


def _share_a_grid(bold: Path, image: Path | None) -> bool:
    try:
        grids = [images.canonical_grid(images.open_image(path)) for path in (bold, image) if path]
    except BidsFcError:
        return False
    return len(grids) == 2 and grids[0].same_as(grids[1])


def _pairs(run: Acquisition, atlas: AtlasSource) -> list[Pair]:
    candidates: Sequence[Path | None] = atlas.images_for(run, surface=False) or (None,)
    return [(bold, image) for bold in run.versions for image in candidates]


def _suited(run: Acquisition, pairs: list[Pair], per_subject: bool) -> list[Pair]:
    """The pairs in one template. An atlas that names none goes with any version, but best with one on its grid."""
    named_alike = [
        (bold, image)
        for bold, image in pairs
        if same_template(_atlas_space(image, per_subject), template_of(run.bids_name(bold)))
    ]
    unnamed = [(bold, image) for bold, image in pairs if _atlas_space(image, per_subject) is None]
    if named_alike or len(unnamed) < 2 or per_subject:
        return named_alike or unnamed
    return [pair for pair in unnamed if _share_a_grid(*pair)] or unnamed


def _may_be_in_template(run: Acquisition, bold: Path, image: Path | None) -> bool:
    """Whether a table leaves the run's template open, and nothing speaks against that of the atlas's ``image``."""
    if not run.is_listed or not image:
        return False
    if space := template_of(run.bids_name(bold)):
        return space.casefold() in ANY_MNI and str(template_of(image)).startswith("MNI")
    # BIDS names a run without a space only if it is in its own.
    return not is_bids_name(bold) and images.space_code(images.open_run(bold)) != SCANNER_SPACE


def _choose_pair(run: Acquisition, atlas: AtlasSource, any_space: bool) -> tuple[Path, Path | None, list[Note]]:
    """The version of the run and the image of the atlas that go together, and notes on the choice."""
    pairs = _pairs(run, atlas)
    suited = _suited(run, pairs, atlas.own)
    notes = []
    if not suited and (suited := [pair for pair in pairs if _may_be_in_template(run, *pair)][:1]):
        template = _atlas_space(suited[0][1], atlas.own)
        guess = (
            f"The table does not name the run's template, so it was taken to be the atlas's {template}. "
            "Check the picture of the atlas on the subject's report, and name the template in a column space."
        )
        notes.append(Note("space_assumed", guess))
    if not suited:
        spaces = {template_of(run.bids_name(bold)) or "its native space" for bold in run.versions}
        of_run = ", ".join(sorted(spaces))
        of_atlas = ", ".join(sorted({str(_atlas_space(image, atlas.own)) for _, image in pairs}))
        mismatch = f"the run is in {of_run}, but the atlas {atlas.written} is in {of_atlas}"
        if not any_space:
            raise DataError(
                f"{run.versions[0]}: {mismatch}. Use an atlas in the run's space, "
                + "correct the table's column space, " * run.is_listed
                + "or --ignore-atlas-space if they do align."
            )
        suited = pairs
        notes.append(Note("space_unchecked", f"As asked, the spaces were not checked: {mismatch}."))
    bold, image = min(suited, key=lambda pair: _preference(bold=pair[0], image=pair[1], per_subject=atlas.own))
    return bold, image, notes


def _brain_mask(files: RunFiles, grid: Grid) -> Array:
    return images.read_mask(files.mask, files.main, grid) if files.mask else np.ones(grid.shape, dtype=bool)


def _anatomy(run: Path, in_brain: Array, places: Array, labels: Labels) -> VolumeAnatomy:
    image = images.open_run(run)
    return VolumeAnatomy(
        columns=np.flatnonzero(in_brain),
        places=places.ravel(),
        names=labels.names,
        grid=images.canonical_grid(image),
        orientation=nib.io_orientation(image.affine),
        space_code=images.space_code(image),
    )


class VolumeReader(Reader):
    title = "volumes"
    rank = 0
    placement = "resampled to each run's grid by nearest neighbour"

    def __init__(self, kind: str, desc: str) -> None:
        super().__init__(kind, desc)
        self._atlas = lru_cache(maxsize=4)(load_atlas)
        self._on_grid = lru_cache(maxsize=1)(self._draw_regions)
        self._described = lru_cache(maxsize=4)(self._describe_atlas)

    def is_run(self, path: Path) -> bool:
        entities, suffix, extension = parse_name(path.name)
        return suffix == "bold" and extension in VOLUMES and entities.get("desc") == self.desc

    def takes(self, atlas: AtlasSource) -> bool:
        return atlas.has(surface=False)

    def fits(self, atlas: AtlasSource, run: Acquisition) -> bool:
        return atlas.own or bool(_suited(run, _pairs(run, atlas), per_subject=False))

    def match(self, run: Acquisition, atlas: AtlasSource, regions: RegionChoice) -> RunFiles:
        bold, image, notes = _choose_pair(run, atlas, regions.ignore_atlas_space)
        if twins := [path for path in run.versions if path != bold and entities_of(path) == entities_of(bold)]:
            raise DataError(f"{bold} and {twins[0].name} would give outputs of the same name. Remove one.")
        if len(run.versions) > 1:
            notes.append(run.version_note(bold))
        named = entities_of(run.bids_name(bold))
        if any(note.code == "space_assumed" for note in notes) and image:
            named = in_bids_order(named | {"space": str(template_of(image))})
        space = template_of(run.bids_name(bold)) or named.get("space", "")
        if regions.seeds and not space.upper().startswith("MNI"):
            taken = "The run is not in an MNI space, and the seeds' coordinates were taken as its own."
            notes.append(Note("seeds_in_own_space", taken))
        mask = run.mask(bold)
        if mask is None:
            notes.append(Note("no_mask", "The run has no brain mask; all voxels that vary were used."))
        chosen = atlas_files(atlas, image, regions.seeds)
        return RunFiles(
            root=run.root,
            data=files_of_image(bold),
            entities=output_entities(named, chosen.entities),
            sidecars=sidecars_of(bold, run.root),
            atlas=chosen,
            confounds=run.confounds(),
            mask=mask,
            notes=tuple(notes),
        )

    def _describe_atlas(self, files: AtlasFiles) -> tuple[Labels, Array, str]:
        """The labels, each region's volume in mm³, and the atlas's identity."""
        atlases, seeds = list(map(self._atlas, files.parts)), read_seeds(files.seeds)
        labels = seeds.added_to(joined_labels([atlas.labels for atlas in atlases]))
        volumes = np.concatenate([*(atlas.volumes for atlas in atlases), 4 / 3 * np.pi * seeds.radii**3])
        places = [atlas.places for atlas in atlases]
        return labels, volumes, atlas_identity(files, labels, *places, seeds.centres, seeds.radii)

    def inspect(self, files: RunFiles) -> Header:
        image = images.open_run(files.main)
        grid = images.canonical_grid(image)
        labels, volumes, identity = self._described(files.atlas)
        notes = images.transform_notes(files.main, image)
        for path in filter(None, (*files.atlas.all_images, files.mask)):
            other = images.open_image(path)
            images.require_common_space(files.main, grid, path, images.canonical_grid(other))
            notes += images.transform_notes(path, other)
        if files.atlas.seeds and not grid.placed:
            raise DataError(f"{files.main}: its header has neither an sform nor a qform, which seeds need. Set one.")
        return Header(
            volumes=int(image.shape[3]),
            tr=images.header_tr(image),
            labels=labels,
            sizes=volumes / grid.voxel_volume,
            frame_size=math.prod(grid.shape),
            grid=f"{grid.shape} voxels at {(grid.affine[:3].round(2) + 0.0).tolist()}",
            atlas_identity=identity,
            targets=int(_brain_mask(files, grid).sum()) if files.needs_targets else 0,
            notes=notes,
        )

    def _draw_regions(self, run: Path, files: AtlasFiles) -> tuple[Array, Grid, tuple[str, ...]]:
        """Each voxel's region on the run's grid, that grid, and notes on overlaps."""
        grid = images.canonical_grid(images.open_run(run))
        atlases = list(map(self._atlas, files.parts))
        counts = [len(atlas.labels) for atlas in atlases]
        places, notes = joined_places([images.resample(atlas.places, atlas.grid, grid) for atlas in atlases], counts)
        if (seeds := read_seeds(files.seeds)).labels:
            places, seed_notes = seeds.drawn_over(places, grid.in_mm(box(grid.shape)), first=sum(counts) + 1)
            notes += seed_notes
        return places, grid, notes

    def layout(self, files: RunFiles, references: Sequence[Reference]) -> Layout:
        labels, seeds = self._described(files.atlas)[0], read_seeds(files.atlas.seeds)
        places, grid, notes = self._on_grid(files.main, files.atlas)
        centres, in_view = map(np.concatenate, zip(*(self._atlas(part).geometry(grid) for part in files.atlas.parts)))
        in_view = np.r_[in_view, _share_of_seeds_in_view(seeds, grid)]
        on_grid = np.bincount(places.ravel(), minlength=len(labels) + 1)[1:]
        with np.errstate(divide="ignore"):
            full_sizes = np.maximum(on_grid, 1) / in_view

        def members(voxels: Array, full_size: float) -> Members:
            ijk = np.column_stack(np.unravel_index(voxels, grid.shape))
            return Members(columns=voxels, coords=grid.in_mm(ijk), full_size=full_size, ijk=ijk)

        def reference(place: Reference) -> Members:
            # A reference may lie outside the brain mask.
            inside = images.read_mask(place, files.main, grid) if isinstance(place, Path) else places == place + 1
            return members(np.flatnonzero(inside), full_size=0.0)

        in_brain = _brain_mask(files, grid)
        voxels = np.flatnonzero((places > 0) & in_brain)
        by_region = [voxels[region] for region in indices_by_group(places.ravel()[voxels] - 1, len(labels))]
        background = background_columns(in_brain.ravel(), places.ravel() > 0, is_masked=bool(files.mask))
        return Layout(
            labels=labels,
            centres=np.vstack([centres, seeds.centres]),
            members=tuple(map(members, by_region, full_sizes)),
            references=tuple(map(reference, references)),
            background=tuple(members(piece, full_size=0.0) for piece in background),
            anatomy=_anatomy(files.main, in_brain, places, labels) if files.needs_targets else None,
            notes=notes,
        )

    def read(self, files: RunFiles, columns: Array) -> Frames:
        image = images.open_run(files.main)
        values, mean = images.read_voxels(files.main, image, columns)
        places, grid, _ = self._on_grid(files.main, files.atlas)
        return Frames(values, *images.scaling(image), views=slice_views(mean, places, grid.affine))


READER = VolumeReader
