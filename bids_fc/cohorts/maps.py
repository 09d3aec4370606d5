"""Whether a cohort's seed maps can be compared, and reading them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.core.runtime import map_on_blas_threads
from bids_fc.core.scales import CORRELATION
from bids_fc.errors import DataError
from bids_fc.inputs.anatomy import Anatomy, VolumeAnatomy
from bids_fc.inputs.bids.names import is_own_space
from bids_fc.outputs.maps import read_anatomy, read_map
from bids_fc.outputs.records import EstimateRecord, MapRecord

WITHOUT_MAPS = "To analyse only the matrices, add --seed-maps none."


def check_comparable(records: Sequence[EstimateRecord]) -> Iterator[str]:
    """Refuse maps whose voxels do not stand for the same places, and yield warnings. Matrices always pass."""
    maps = [record for record in records if isinstance(record, MapRecord)]
    if not maps:
        return
    first, are_several = maps[0], len({record.outputs.subject for record in maps}) > 1
    spaces = {record.outputs.entities.get("space", "") for record in maps}
    remedy = "Run the participant level on runs that share a template and a resolution, which --space chooses."
    if are_several and (own := sorted(filter(is_own_space, spaces))):
        raise DataError(
            f"{first.path_of('estimate')}: the maps are in each subject's own space ({own[0]}), where one voxel is a "
            f"different place in each brain. {remedy} {WITHOUT_MAPS}"
        )
    for other in maps:
        other_space, first_space = (record.outputs.entities.get("space", "no named space") for record in (other, first))
        if (other.grid, other_space) != (first.grid, first_space):
            raise DataError(
                f"{first.path_of('estimate')} and {other.outputs.name} lie on different grids: {first.grid} in "
                f"{first_space}, against {other.grid} in {other_space}. {remedy} {WITHOUT_MAPS}"
            )
    if are_several and spaces == {""}:
        yield "The runs name no space. Their maps share one grid, so they were taken to be aligned with each other."


def why_unusable(record: EstimateRecord) -> str:
    """Why an estimate has no part in its cohort, or an empty text. Only a map can be without any value."""
    is_empty = isinstance(record, MapRecord) and not record.targets
    return f"its seed {record.settings['seed']} holds too little data for a map" if is_empty else ""


@dataclass(frozen=True, eq=False)
class CohortMaps:
    """One seed's maps. The ``anatomy`` is the first run's, with the targets that any run has.

    Attributes
    ----------
    z : array of shape (runs, targets)
        Fisher's z, with NaN for what a run lacks.
    in_seed : list of arrays
        For each run, the targets that are the seed's own.
    site_scales : array of shape (sites, targets), optional
        As in a ``Measure``, once the maps have been harmonised.
    """

    anatomy: Anatomy
    z: Array
    in_seed: list[Array]
    site_scales: Array | None = None


def _read_run(anatomy: Anatomy, record: EstimateRecord) -> tuple[Array, Array, Array]:
    """The packed mask of the columns that have a value, their Fisher's z, and the seed's own columns."""
    r, p = (read_map(record.outputs, stat, anatomy) for stat in ("estimate", "p"))
    present = np.isfinite(r)
    return np.packbits(present), CORRELATION.to_working(r[present]), np.flatnonzero(present & np.isnan(p))


def read_cohort_maps(records: Sequence[EstimateRecord]) -> CohortMaps:
    anatomy = read_anatomy(records[0].outputs.of_run())
    packed, values, in_seed = zip(*map_on_blas_threads(partial(_read_run, anatomy), records))
    unpacked = partial(np.unpackbits, count=len(anatomy.places))
    if isinstance(anatomy, VolumeAnatomy):
        anatomy = replace(anatomy, columns=np.flatnonzero(unpacked(np.bitwise_or.reduce(packed))))
    z = np.full((len(records), len(anatomy.columns)), np.nan, dtype=np.float32)
    for row, mask, of_run in zip(z, packed, values):
        row[unpacked(mask)[anatomy.columns] == 1] = of_run
    return CohortMaps(anatomy, z, [np.searchsorted(anatomy.columns, columns) for columns in in_seed])
