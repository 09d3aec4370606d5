"""Checking that a run can give the seed maps that were asked for, and what they will cost."""

import difflib
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from bids_fc.errors import DataError, UsageError
from bids_fc.inputs.atlases.labels import Labels
from bids_fc.inputs.atlases.network_tables import network_members
from bids_fc.inputs.bids.names import distinct_labels, is_own_space
from bids_fc.inputs.formats.tables import spelling_key
from bids_fc.inputs.reader import Header
from bids_fc.inputs.settings import MapChoice, RegionChoice
from bids_fc.outputs.participant import Provenance
from bids_fc.signals.smoothing import MESH_REACH, SIGMAS_IN_FWHM
from bids_fc.steps.jobs import Job, MapJob, Seed
from bids_fc.steps.method_checks import CheckedRun
from bids_fc.words import first_few, listed

NEAREST_NAMES = 5  # More would not be read.
CORTEX_AREA = 200_000  # In mm², for both hemispheres of an adult.
# Building the kernel on a mesh holds each weight with its two indices, and then a copy of those.
BYTES_PER_WEIGHT = 24


def _seed_named(written: str, labels: Labels, networks: dict[str, tuple[str, ...]]) -> str | None:
    """The atlas's own spelling of a region or else a network. An exact name comes before any other."""
    if written in labels.names or written in networks:
        return written
    if (position := labels.find(written)) is not None:
        return labels.names[position]
    return next((name for name in networks if spelling_key(name) == spelling_key(written)), None)


def _nearest_names(written: str, names: Sequence[str]) -> list[str]:
    folded = {name.casefold(): name for name in names}
    holding = [name for name in folded if written.casefold() in name]
    close = difflib.get_close_matches(written.casefold(), folded, NEAREST_NAMES, cutoff=0.4)
    return [folded[name] for name in dict.fromkeys([*holding, *close])][:NEAREST_NAMES]


def _unknown_name(written: str, run: CheckedRun, networks: Sequence[str]) -> str:
    names = run.header.labels.names
    nearest = _nearest_names(written, [*networks, *names])
    choices = f"The nearest names are {listed(nearest)}." if nearest else f"Its regions are {first_few(names)}."
    of_networks = f" Its networks are {first_few(networks, 20)}." if networks else ""
    return (
        f"--seed-maps {written}: {run.files.atlas.title} has no such region or network. {choices}{of_networks} "
        "After a run without --seed-maps, its _nodeindices.tsv lists every region with its centre. "
        "For a sphere around coordinates, give --seeds a table that names it."
    )


def _check_run(run: CheckedRun, fwhm: float) -> None:
    if not run.has_voxels:
        raise UsageError(
            "--seed-maps needs the voxels or vertices, and region series hold only each region's mean. Leave it out. "
            "If denoised voxels lie beside the series, --input-desc denoised reads those."
        )
    if "seed" in run.files.entities:
        raise DataError(f"{run.files.main}: its name has the entity seed, which maps need for theirs. Rename the run.")
    if fwhm and run.header.lacks_mesh:
        raise DataError(f"{run.files.main}: smoothing needs the mesh, but {run.header.lacks_mesh}, or --smooth 0.")


def _notes(run: CheckedRun) -> Iterator[str]:
    space = run.files.entities.get("space")
    if space is None or is_own_space(space):
        yield "The run is in no template's space, so its maps cannot be compared with those of other subjects."
    yield from run.task_notes


def _disk_megabytes(header: Header, targets: int, seeds: int) -> int:
    """Three maps for each seed in single precision, which hardly compresses, and the regions' places."""
    return math.ceil((12 * seeds * targets + 16 * min(header.frame_size, 2 * targets)) / 2**20)


def _megabytes(runs: Sequence[CheckedRun], targets: int, seeds: int, fwhm: float) -> int:
    """What the maps add to the peak: the targets as they were read and once smoothed, the kernel, and the maps."""
    header, volumes = runs[0].header, sum(run.header.volumes for run in runs)
    reach = MESH_REACH * fwhm / SIGMAS_IN_FWHM
    weights = header.vertices**2 * math.pi * reach**2 / CORTEX_AREA
    return math.ceil((8 * targets * volumes + BYTES_PER_WEIGHT * weights + 36 * seeds * targets) / 2**20)


def plan_maps(runs: Sequence[CheckedRun], of_run: Provenance, choice: MapChoice, regions: RegionChoice) -> MapJob:
    """The maps of a run, or of ``runs`` that are combined. A name that its atlas lacks may be another atlas's."""
    first, fwhm = runs[0], choice.fwhm
    for run in runs:
        _check_run(run, fwhm)
    labels = first.header.labels
    networks = network_members(labels, regions.network_table)
    members = networks | {name: (name,) for name in labels.names}
    file_labels = distinct_labels(members)
    names = {written: _seed_named(written, labels, networks) for written in choice.seed_maps}
    seeds = []
    for name in dict.fromkeys(filter(None, names.values())):
        provenance = replace(
            of_run,
            outputs=of_run.outputs.adding(seed=file_labels[name]),
            settings=of_run.settings | {"smooth": fwhm, "seed": name, "seed_regions": list(members[name])},
            warnings=tuple(dict.fromkeys(note for run in runs for note in _notes(run))),
        )
        seeds.append(Seed(name, members[name], provenance))
    targets = first.header.targets
    return MapJob(
        seeds=tuple(seeds),
        fwhm=fwhm,
        grid=first.header.grid,
        unknown={written: _unknown_name(written, first, list(networks)) for written in names if not names[written]},
        megabytes=_megabytes(runs, targets, len(seeds), fwhm) if seeds else 0,
        disk_megabytes=_disk_megabytes(first.header, targets, len(seeds)) if seeds else 0,
    )


def require_known_seeds(jobs: Sequence[Job]) -> None:
    """Refuse a name that none of the runs' atlases has."""
    unknown = [job.maps.unknown for job in jobs if job.maps]
    for written, message in unknown[0].items() if unknown else ():
        if all(written in of_job for of_job in unknown):
            raise UsageError(message)
