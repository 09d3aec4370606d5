"""Making a run that was filtered or resampled fit for the pairwise model.

The likelihood gives most weight to whatever varies least. After a filter that is the emptied frequencies, and after
resampling it is the finest spatial contrasts. Both hold the traces of the processing and nothing of the brain.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from bids_fc.core.runtime import Runtime
from bids_fc.estimators.cells import cubic_cells, voxel_spacing
from bids_fc.estimators.region import Region, unit_rows
from bids_fc.estimators.reml.kernels import spatial_kernel
from bids_fc.signals.emptied import sampling_for_models
from bids_fc.signals.sampling import Sampling
from bids_fc.types import Json

# Noise that is a voxel's own puts about half of its variance into the finest contrasts. Resampling leaves a hundredth.
MIN_ROUGHNESS = 0.03
MAX_CELL_VOXELS = 4  # Along a cell's side. Larger cells would leave most regions too few of them.
# A region keeps smaller cells rather than have fewer than this.
MIN_CELLS = 8
# Roughness is judged from a sample, since it costs the cube of the voxels in each region.
PROBED_REGIONS = 20
PROBED_VOXELS = 64


@dataclass(frozen=True, eq=False)
class PreparedInput:
    """The regions and sampling to fit, with what the sidecar and the user are told of them."""

    regions: list[Region]
    sampling: Sampling
    details: Json
    warnings: tuple[str, ...]


def pooled_in_cells(region: Region, side: float) -> Region:
    """The region with one voxel for each cube of this ``side`` (mm), or for smaller cubes if it would have few."""
    spacing = voxel_spacing(region.coords)
    while side > 1.01 * spacing:
        cells = cubic_cells(region.coords, side)
        if len(cells.sizes) >= MIN_CELLS:
            return Region(cells.averaging @ region.series, cells.centres, name=region.name)
        side -= spacing
    return region


def roughness(region: Region) -> float:
    """The power of the roughest quarter of the contrasts at the region's centre, over the variance between voxels."""
    from_centre = np.linalg.norm(region.coords - region.coords.mean(axis=0), axis=1)
    nearest = np.lexsort((*region.coords.T, from_centre.round(6)))[:PROBED_VOXELS]
    coords, series = region.coords[nearest], unit_rows(region.series[nearest])
    patterns = np.linalg.eigh(spatial_kernel(cdist(coords, coords), 1 / voxel_spacing(coords)))[1]
    roughest = patterns[:, : max(len(coords) // 4, 1)]
    deviations = series - series.mean(axis=0)
    between = np.sum(deviations**2) / len(coords)
    # Voxels that are copies of one another have no contrasts to mend.
    return float(np.sum((roughest.T @ deviations) ** 2) / roughest.shape[1] / between) if between > 1e-12 else 1.0


def needed_cell_side(regions: list[Region]) -> float:
    """The side in mm of the smallest cells between which the finest contrasts hold data; zero if voxels will do."""
    by_size = sorted(regions, key=lambda region: (len(region.coords), *region.coords.mean(axis=0)))
    probed = by_size[:: -max(len(regions) // PROBED_REGIONS, 1)]
    spacing = float(np.median([voxel_spacing(region.coords) for region in probed]))
    for voxels in range(1, MAX_CELL_VOXELS + 1):
        side = 0.0 if voxels == 1 else voxels * spacing
        if np.median([roughness(pooled_in_cells(region, side)) for region in probed]) >= MIN_ROUGHNESS:
            break
    return side


def drop_stopband_and_pool_voxels(
    regions: list[Region], sampling: Sampling, runtime: Runtime, keep_emptied: bool, cell_size: float | str
) -> PreparedInput:
    """Leave out the emptied directions, and average the voxels in cells of ``cell_size`` mm or "auto"."""
    informative = sampling_for_models([region.series for region in regions], sampling)
    emptied = len(sampling.frequencies) - len(informative.frequencies)
    used = sampling if keep_emptied else informative
    needed = needed_cell_side(regions)
    side = needed if isinstance(cell_size, str) else cell_size

    warnings = []
    if emptied and keep_emptied:
        warnings.append(
            f"Do not trust these edges: earlier cleaning has removed {emptied} of the run's degrees of freedom, "
            "and --reml-keep-emptied fits them as data."
        )
    if side < 0.99 * needed:
        warnings.append(
            f"Do not trust these edges: the run was resampled or smoothed, and needs --reml-cell-size {needed:.3g}."
        )
    elif needed:
        warnings.append(
            f"The run was resampled or smoothed, so its voxels were averaged in cells of {side:.3g} mm. "
            "Edges are likely to be too strong even so; joint is not affected."
        )
    if side:
        regions = runtime.map(lambda region: pooled_in_cells(region, side), regions)
    return PreparedInput(
        regions=regions,
        sampling=used,
        details={
            "DirectionsUsed": len(used.frequencies),
            "EmptiedDirections": emptied,
            "CellSize": round(side, 6),
        },
        warnings=tuple(warnings),
    )
