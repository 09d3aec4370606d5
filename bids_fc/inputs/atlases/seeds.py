"""Spheres around coordinates, as regions of their own or added to an atlas."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError
from bids_fc.inputs.atlases.label_tables import NAME_COLUMNS, NETWORK_COLUMNS, Label, label_named
from bids_fc.inputs.atlases.labels import Labels, make_labels
from bids_fc.inputs.formats.tables import is_missing, read_table
from bids_fc.limits import MAX_REGIONS
from bids_fc.words import agreeing

DEFAULT_RADIUS = 5.0  # In mm: a usual size for seeds.
MAX_RADIUS = 50.0  # In mm. A larger sphere would hold much of the brain, and is most likely a mistake.
SUMMARY_ROWS = ("total", "sum", "mean", "average")


@dataclass(frozen=True, eq=False)
class Seeds:
    """Spherical seeds, whose ``centres`` (seeds × 3) and ``radii`` (seeds,) are in mm in the run's space."""

    labels: tuple[Label, ...]
    centres: Array
    radii: Array

    def added_to(self, atlas: Labels) -> Labels:
        """The atlas's regions, and then the seeds, numbered on from its last index."""
        rows = atlas.rows | dict(enumerate(self.labels, start=max(atlas.indices, default=0) + 1))
        return make_labels(rows, atlas.warnings)

    def claim(self, points: Array) -> tuple[Array, int]:
        """The seed of each of ``points`` (points × 3, mm), or −1; and how many points several seeds reach.

        A point within several spheres goes to the nearest centre. Shared voxels would give two regions the same
        noise, and so a connection.
        """
        owner = np.full(len(points), -1)
        nearest = np.full(len(points), np.inf)
        claims = np.zeros(len(points), dtype=int)
        for seed, inside in enumerate(KDTree(points).query_ball_point(self.centres, self.radii + 1e-6)):
            inside = np.array(inside, dtype=int)
            distance = np.linalg.norm(points[inside] - self.centres[seed], axis=1)
            closer = distance < nearest[inside] - 1e-6
            owner[inside[closer]] = seed
            nearest[inside[closer]] = distance[closer]
            claims[inside] += 1
        return owner, int(np.sum(claims > 1))

    def drawn_over(self, places: Array, points: Array, first: int) -> tuple[Array, tuple[str, ...]]:
        """The atlas's ``places`` at these ``points``, with the seeds as regions from ``first`` on; and notes."""
        owner, contested = self.claim(points)
        owner = owner.reshape(places.shape)
        notes, subject = [], "voxel[s] or [vertex|vertices] [lies|lie]"
        if contested:
            notes.append(f"{agreeing(contested, subject)} in several seeds, and went to the nearest centre.")
        if taken := int(np.sum((owner >= 0) & (places > 0))):
            notes.append(f"{agreeing(taken, subject)} in both the atlas and a seed, and went to the seed alone.")
        return np.where(owner >= 0, owner + first, places), tuple(notes)


NO_SEEDS = Seeds(labels=(), centres=np.empty((0, 3)), radii=np.empty(0))


def read_seeds(path: Path | None) -> Seeds:
    """The seeds in a table with the columns name, x, y and z, and optionally radius and network."""
    if path is None:
        return NO_SEEDS
    table = read_table(path, ["x"])
    if not 1 <= len(table.rows) <= MAX_REGIONS:
        raise DataError(f"{path}: it has {len(table.rows)} seeds, and 1 to {MAX_REGIONS} are allowed.")
    names = table.texts(*NAME_COLUMNS, "seed")
    if names[-1].casefold() in SUMMARY_ROWS:
        raise DataError(f"{path}, line {table.lines[-1]}: '{names[-1]}' looks like a summary. Remove it, or rename it.")
    centres = np.column_stack([table.numbers(axis) for axis in "xyz"])
    usual = {table.find(*NAME_COLUMNS, "seed"), *map(table.find, ("x", "y", "z", "radius", *NETWORK_COLUMNS))}
    if lookalikes := [column for column in table.header if column not in usual and column.lower().startswith("radi")]:
        raise DataError(f"{path}: is the column '{lookalikes[0]}' the radius in mm? Then name it 'radius'.")
    radii = table.numbers("radius") if table.find("radius") else np.full(len(names), np.nan)
    radii = np.where(np.isnan(radii), DEFAULT_RADIUS, radii)
    for line, name, centre, radius in zip(table.lines, names, centres, radii):
        if is_missing(name) or np.isnan(centre).any() or not 0 < radius <= MAX_RADIUS:
            raise DataError(
                f"{path}, line {line}: a seed needs a name, x, y and z, and a radius above 0 and up to "
                f"{MAX_RADIUS:g} mm. Correct that line."
            )
    networks = table.texts(*NETWORK_COLUMNS) if table.find(*NETWORK_COLUMNS) else [""] * len(names)
    return Seeds(labels=tuple(map(label_named, names, networks)), centres=centres, radii=radii)
