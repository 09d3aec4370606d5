"""Choosing the slices and the sides of the surfaces on which a map is shown, and its colours."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from nibabel.affines import voxel_sizes

from bids_fc.core.arrays import Array
from bids_fc.core.scales import SHARE, SIGNED
from bids_fc.drawing.canvas import ColourBar, colour_bar
from bids_fc.drawing.maps import MapView, Overlay
from bids_fc.inputs.anatomy import Anatomy, SurfaceAnatomy, VolumeAnatomy
from bids_fc.inputs.formats.images import Grid, resample
from bids_fc.inputs.preview import surface_view
from bids_fc.words import signed

# With a sagittal and a coronal slice, or with four sides of the surfaces, these fill two rows.
AXIAL_SLICES, SUBCORTICAL_SLICES = 6, 4
SIDES = ("PA", "LR", "LR")
THINNEST_VOLUME = 4  # In slices. A thinner image is shown only face on.
# All runs and seeds share these colours, so that they can be compared. Few voxels far from a seed exceed them.
RUN_BAR = ColourBar("Correlation (r)", "RdBu_r", -0.7, 0.7)
RUN_THRESHOLD = 0.001  # The p under which a single run's map is drawn in full colour.
RUN_NOTE = f"Green: the seed. Full colour: p < {RUN_THRESHOLD:g}, not corrected. All else is faint"
NO_MESH = "The map cannot be drawn, because its mesh is not known. Give --surfaces LEFT RIGHT."
PLAIN_SHADE = 160  # For a brain whose brightness is not known.
COLOUR_SAMPLE = 20_000  # So many values settle the range of the colours.


def _spread_over(filled: Array, count: int, through: Sequence[int]) -> list[int]:
    """``count`` slices over the ``filled`` ones. Those that are wanted ``through`` a place replace the nearest."""
    evenly = np.quantile(filled, np.linspace(0.08, 0.95, count), method="nearest").tolist()
    wanted = list(dict.fromkeys(through))[:count]
    for index in wanted:
        evenly.remove(min(evenly, key=lambda other: abs(other - index)))
    return sorted({*evenly, *wanted})


def _slices(shade: Array, shows: Array, grid: Grid, foci: Array, axial: int, with_others: bool) -> list[MapView]:
    """Slices of the 3D ``shade`` and ``shows``, through as many of the ``foci`` (foci × 3 indices) as they can."""
    filled = np.argwhere(shade[::2, ::2] > 0) * (2, 2, 1) if min(shade.shape) >= THINNEST_VOLUME else np.argwhere(shade)
    low, high = np.maximum(filled.min(axis=0) - 2, 0), np.minimum(filled.max(axis=0) + 3, shade.shape)
    centre = foci[0] if len(foci) else (low + high) // 2
    cuts = [(0, centre[0]), (1, centre[1])] if with_others else []
    cuts += [(2, index) for index in _spread_over(filled[:, 2], axial, foci[:, 2].tolist())]
    if min(shade.shape) < THINNEST_VOLUME:
        cuts = [(int(np.argmin(shade.shape)), index) for index in range(min(shade.shape))]
    views, extent = [], (high - low) * voxel_sizes(grid.affine)
    for axis, index in cuts:
        box = tuple(index if along == axis else slice(low[along], high[along]) for along in range(3))
        position = grid.in_mm(np.where(np.arange(3) == axis, index, centre))[axis]
        width, height = np.delete(extent, axis)
        caption = f"{'xyz'[axis]} = {signed(position, 0)}"
        views.append(MapView(shade[box].T, shows[box].T, (height, width), caption, SIDES[axis]))
    return views


def template_shade(grid: Grid) -> Array:
    """The MNI152 brain on this grid. nilearn ships it, so nothing is downloaded."""
    from nilearn.datasets import load_mni152_template

    template = load_mni152_template(resolution=1)
    values = np.asarray(template.dataobj)
    shade = (255 * values / values.max()).astype(np.uint8)
    return resample(shade, Grid(shade.shape, template.affine), grid).ravel()


@dataclass(frozen=True, eq=False)
class Viewer:
    """The views of all maps that lie on one ``anatomy``."""

    anatomy: Anatomy

    @cached_property
    def _shade(self) -> Array:
        """The brightness of every column of a volume, which is zero outside the brain."""
        anatomy = self.anatomy
        if anatomy.shade is not None and anatomy.shade.any():
            return anatomy.shade
        return anatomy.on_all_columns(np.full(len(anatomy.columns), PLAIN_SHADE, np.uint8), elsewhere=0)

    @cached_property
    def _surfaces(self) -> list[MapView]:
        assert isinstance(self.anatomy, SurfaceAnatomy)
        views = []
        for side, (targets, vertices, mesh) in enumerate(self.anatomy.hemispheres):
            counted_from_one = np.zeros(len(mesh.coords), dtype=np.int32)
            counted_from_one[vertices] = targets + 1
            width, height = np.ptp(mesh.coords[:, 1:], axis=0)
            for lateral in (True, False):
                caption = f"{('Left', 'Right')[side]}, {'lateral' if lateral else 'medial'}"
                seen = surface_view(mesh.coords, mesh.triangles, counted_from_one, lateral != side, caption)
                views.append(MapView(seen.shade, seen.places - 1, (height, width), caption))
        return views

    def _subcortex(self, anatomy: SurfaceAnatomy, foci: Sequence[int]) -> list[MapView]:
        if not len(targets := anatomy.voxel_targets):
            return []
        shows = np.full(anatomy.grid.shape, -1)
        shows[tuple(anatomy.models.voxel[targets].T)] = targets
        # CIFTI keeps the voxels in the order of the template's file, which may have the left on the right.
        grid, shows = anatomy.grid.turned_to_ras(shows)
        through = np.array([np.argwhere(shows == focus)[0] for focus in foci if focus in targets], int).reshape(-1, 3)
        shade = np.where(shows >= 0, PLAIN_SHADE, 0).astype(np.uint8)
        return _slices(shade, shows, grid, through, SUBCORTICAL_SLICES, with_others=False)

    def views(self, foci: Sequence[int]) -> list[MapView]:
        """The ``foci`` are columns of a volume that should be seen, the most important first."""
        anatomy = self.anatomy
        if isinstance(anatomy, SurfaceAnatomy):
            return self._surfaces + self._subcortex(anatomy, foci)
        assert isinstance(anatomy, VolumeAnatomy)
        shape = anatomy.grid.shape
        through = np.column_stack(np.unravel_index(np.array(foci, dtype=int), shape))
        shows = np.arange(len(anatomy.places), dtype=np.int32).reshape(shape)
        return _slices(self._shade.reshape(shape), shows, anatomy.grid, through, AXIAL_SLICES, with_others=True)

    def seed_mask(self, regions: Sequence[str]) -> Array:
        """Over all columns of a volume."""
        return self.anatomy.on_all_columns(self.anatomy.in_regions(regions), elsewhere=False)

    def seed_centre(self, regions: Sequence[str]) -> list[int]:
        """The seed's column that is nearest to its centre, or none. A network's centre may lie outside it."""
        members = np.flatnonzero(self.anatomy.in_regions(regions))
        if not len(members):
            return []
        positions = np.nan_to_num(self.anatomy.positions[members])
        return [int(self.anatomy.columns[members[np.linalg.norm(positions - positions.mean(axis=0), axis=1).argmin()]])]


def map_bar(values: Array, label: str, is_signed: bool = True) -> ColourBar:
    finite = values[np.isfinite(values)]
    return colour_bar(finite[:: max(len(finite) // COLOUR_SAMPLE, 1)], SIGNED if is_signed else SHARE, label)


def run_overlay(estimate: Array, p: Array, in_seed: Array) -> Overlay:
    """How one run's map is drawn. The arrays have a value for every column of a volume."""
    return Overlay(estimate, in_seed, passes=(p < RUN_THRESHOLD) | in_seed)
