"""From a cleaned run to its seed maps, and writing them."""

from collections.abc import Iterator

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.core.runtime import Runtime
from bids_fc.estimators.seed_maps import Maps, correlate_with_seeds
from bids_fc.inputs.run_data import RunData
from bids_fc.outputs.maps import anatomy_files, axis_of, map_files
from bids_fc.outputs.records import MapRecord
from bids_fc.outputs.replacing import replace_set
from bids_fc.outputs.writing import write_files
from bids_fc.steps.jobs import MapJob, Seed
from bids_fc.words import agreeing, first_few


def _voxels_by_region(run: RunData, seed: Seed) -> Array:
    """For each region, its usable voxels if it belongs to the seed and has enough of them, and otherwise zero."""
    return np.array([len(region.series) * (region.name in seed.regions) for region in run.regions])


def _seed_series(run: RunData, seed: Seed) -> Array:
    """The mean of all the seed's voxels, so a network's larger regions count for more."""
    voxels = _voxels_by_region(run, seed)
    if not voxels.any():
        return np.full(run.means.shape[1], np.nan)
    return np.asarray(np.average(run.means[voxels > 0], axis=0, weights=voxels[voxels > 0]))


def seed_warnings(run: RunData, seed: Seed) -> Iterator[str]:
    with_data = np.array(run.nodes.names)[_voxels_by_region(run, seed) > 0]
    lacking = [name for name in seed.regions if name not in with_data]
    if not len(with_data):
        yield f"The map of {seed.name} is n/a, because too little of that seed holds data. See --min-coverage."
    elif lacking:
        regions = agreeing(len(lacking), "region[s] with too little data")
        yield f"The seed {seed.name} lacks {regions}: {first_few(lacking)}."


def estimate_maps(run: RunData, job: MapJob, runtime: Runtime) -> Maps:
    """A seed's own voxels are part of its mean, so they get no test."""
    assert run.anatomy is not None
    seeds = np.array([_seed_series(run, seed) for seed in job.seeds])
    smooth = run.anatomy.smoother(job.fwhm) if job.fwhm else None
    maps = correlate_with_seeds(seeds, run.targets, smooth, run.sampling, runtime)
    in_seed = np.array([run.anatomy.in_regions(seed.regions) for seed in job.seeds])
    return Maps(maps.estimate, maps.se, np.where(in_seed, np.nan, maps.p))


def _record(run: RunData, job: MapJob, seed: Seed, estimate: Array) -> MapRecord:
    provenance = seed.provenance
    return MapRecord(
        outputs=provenance.outputs,
        details={"Sources": provenance.sources, "RepetitionTime": run.timelines[0].timing.tr},
        settings=provenance.settings,
        seed_voxels=int(_voxels_by_region(run, seed).sum()),
        targets=int(np.isfinite(estimate).sum()),
        grid=job.grid,
        degrees_of_freedom=run.sampling.dimensions,
        informative_dimensions=run.sampling.informative_dof,
        input_digests=provenance.input_digests,
        warnings=(*provenance.warnings, *seed_warnings(run, seed)),
    )


def write_maps(run: RunData, job: MapJob, maps: Maps, runtime: Runtime) -> None:
    assert run.anatomy is not None
    axis = axis_of(run.anatomy)
    write_files(anatomy_files(job.seeds[0].provenance.outputs.of_run(), run.anatomy))

    def write_seed(row: int) -> None:
        seed = job.seeds[row]
        record = _record(run, job, seed, maps.estimate[row])
        replace_set(seed.provenance, map_files(record, axis, maps.estimate[row], maps.se[row], maps.p[row]))

    runtime.map(write_seed, range(len(job.seeds)))
