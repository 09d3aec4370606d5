"""The datasets that the benchmarks of speed run on, and how a whole process is measured."""

import json
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from itertools import cycle
from pathlib import Path
from typing import NamedTuple

import nibabel as nib
import numpy as np
from isal import igzip
from nibabel import cifti2
from scipy import ndimage

from bids_fc.core.arrays import box
from bids_fc.inputs.atlases.files import BUILT_IN
from bids_fc.inputs.formats.images import Grid, read_volume, resample
from bids_fc.inputs.surfaces.meshes import built_in_surface
from bids_fc.simulate.mixed_model import ar1

GRID = Grid((97, 115, 97), np.array([[2, 0, 0, -96.5], [0, 2, 0, -132.5], [0, 0, 2, -78.5], [0, 0, 0, 1]]))
ATLAS = next(BUILT_IN.glob("tpl-MNI152NLin2009cAsym*Schaefer*.nii.gz"))
SURFACE_ATLAS = sorted(BUILT_IN.glob("tpl-fsLR*400Parcels*.label.gii"))
BOLD = "sub-01/func/sub-01_task-rest_space-MNI152NLin2009cAsym_res-2_desc-preproc_bold.nii.gz"
DTSERIES = "sub-01/func/sub-01_task-rest_space-fsLR_den-91k_bold.dtseries.nii"
GRAYORDINATES = 91_282
# A go-between keeps the benchmark's own memory out of the peak.
GO_BETWEEN = """
import resource, subprocess, sys
done = subprocess.run(sys.argv[1:], capture_output=True, text=True)
assert done.returncode == 0, done.stderr
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss)
"""


class Used(NamedTuple):
    """``megabytes`` is the peak of the largest process."""

    seconds: float
    cpu_seconds: float
    megabytes: float

    def cells(self) -> list[str]:
        return [f"{self.seconds:.1f}", f"{self.cpu_seconds:.1f}", f"{self.megabytes:.0f}"]


def measure(*command: object) -> Used:
    began = time.perf_counter()
    cpu, peak = subprocess.check_output([sys.executable, "-c", GO_BETWEEN, *map(str, command)]).split()
    megabytes = int(peak) / (2**20 if sys.platform == "darwin" else 1024)
    return Used(time.perf_counter() - began, float(cpu), megabytes)


def run_participants(data: Path, *options: object) -> Used:
    """Into a fresh folder ``output`` beside the data."""
    output = data.with_name("output")
    shutil.rmtree(output, ignore_errors=True)
    arguments = [data, output, "participant", "--confounds", "none", "--nprocs", 2, *options]
    return measure(sys.executable, "-m", "bids_fc", *arguments)


def _is_whole(root: Path) -> bool:
    return (root / "dataset_description.json").exists()


def _finish(root: Path, suffix: str, tr: float) -> Path:
    (root / f"task-rest_{suffix}.json").write_text(json.dumps({"RepetitionTime": tr}))
    description = {"Name": "Benchmark", "BIDSVersion": "1.11.0", "DatasetType": "derivative"}
    (root / "dataset_description.json").write_text(json.dumps(description))
    return root


def _signals(rng: np.random.Generator, regions: int, volumes: int) -> np.ndarray:
    """A row for each label in seven networks, and zeros for the background."""
    networks = np.arange(regions + 1) // (regions // 7 + 1)
    signals = ar1(rng, (regions + 1, volumes), 0.7) + ar1(rng, (7, volumes), 0.7)[networks]
    signals[0] = 0
    return signals


def write_volume_run(root: Path, volumes: int) -> Path:
    """Noise over the whole field of view, a smooth local field, and a signal in each parcel."""
    if _is_whole(root):
        return root
    rng, labels = np.random.default_rng(0), resample(*read_volume(ATLAS, "atlas"), GRID).astype(int)
    header = nib.Nifti1Image(np.zeros((1, 1, 1, 1), np.float32), GRID.affine).header
    header.set_data_shape((*GRID.shape, volumes))
    header.set_zooms((2, 2, 2, 2))
    header.set_data_offset(352)
    (root / BOLD).parent.mkdir(parents=True, exist_ok=True)
    with igzip.open(root / BOLD, "wb", compresslevel=1) as stream:
        header.write_to(stream)
        field = np.zeros(GRID.shape, np.float32)
        for signal in _signals(rng, 200, volumes).T:
            noise = rng.standard_normal((2, *GRID.shape), np.float32)
            field = 0.6 * field + 8 * ndimage.gaussian_filter(noise[0], 1.2)
            stream.write((1000 + 10 * (0.5 * signal[labels] + field + noise[1])).astype(np.float32).tobytes("F"))
    for name, corner in (("first", np.s_[:8, :8, :8]), ("second", np.s_[-8:, -8:, -8:])):
        mask = np.zeros(GRID.shape, np.uint8)
        mask[corner] = 1
        nib.save(nib.Nifti1Image(mask, GRID.affine), root / f"{name}.nii.gz")
    return _finish(root, "bold", tr=2)


def _brain_masks(count: int) -> Iterator[np.ndarray]:
    """The cortex and what it encloses, with an outline that wanders by about a voxel from one mask to the next."""
    cortex = resample(*read_volume(ATLAS, "atlas"), GRID) > 0
    brain = ndimage.binary_fill_holes(ndimage.binary_closing(np.pad(cortex, 12), iterations=12))[12:-12, 12:-12, 12:-12]
    depth = ndimage.distance_transform_edt(brain) - ndimage.distance_transform_edt(~brain)
    for number in range(count):
        shift = ndimage.gaussian_filter(np.random.default_rng([18, number]).standard_normal(GRID.shape), 6)
        yield depth + shift / shift.std() > -0.5


def with_brain_masks(source: Path, root: Path, subjects: int) -> Path:
    """The same run for each of the ``subjects``, each with a mask of its own, as fMRIPrep would give it."""
    if _is_whole(root):
        return root
    for number, mask in enumerate(_brain_masks(subjects), start=1):
        bold = root / BOLD.replace("sub-01", f"sub-{number:02d}")
        bold.parent.mkdir(parents=True, exist_ok=True)
        mask_path = bold.with_name(bold.name.replace("preproc_bold", "brain_mask"))
        nib.save(nib.Nifti1Image(mask.astype(np.uint8), GRID.affine), mask_path)
        bold.hardlink_to(source / BOLD)
    return _finish(root, "bold", tr=2)


def write_trials(root: Path, trials: int, seconds: float) -> Path:
    """A raw dataset that holds only events of two types, for every run."""
    rng = np.random.default_rng(19)
    onsets = np.linspace(2, seconds - 15, trials) + rng.uniform(-0.5, 0.5, trials)
    rows = [f"{onset:.2f}\t1\t{name}" for onset, name in zip(onsets, rng.permutation(np.resize(["a", "b"], trials)))]
    root.mkdir(parents=True, exist_ok=True)
    (root / "task-rest_events.tsv").write_text("\n".join(["onset\tduration\ttrial_type", *rows, ""]))
    return root


def write_cifti_run(root: Path, volumes: int) -> Path:
    """91k grayordinates, with a signal in each parcel of Schaefer-400 and a field that is smooth along the mesh."""
    if _is_whole(root):
        return root
    rng = np.random.default_rng(1)
    signals = _signals(rng, 400, volumes).astype(np.float32)
    models, blocks = [], []
    for side, structure in enumerate(("CortexLeft", "CortexRight")):
        labels = nib.load(SURFACE_ATLAS[side]).agg_data()
        neighbours = built_in_surface("fsLR 32k", side).adjacency().astype(np.float32)
        field = neighbours @ (neighbours @ rng.standard_normal((len(labels), volumes), np.float32)) / 8
        blocks.append((0.5 * signals[labels] + field)[labels > 0])
        models.append(cifti2.BrainModelAxis.from_surface(np.flatnonzero(labels), len(labels), structure))
    voxels = box((40, 40, 40))[: GRAYORDINATES - sum(map(len, blocks))].astype(int)
    models.append(cifti2.BrainModelAxis("BrainStem", voxels, affine=GRID.affine, volume_shape=GRID.shape))
    values = 1000 + 10 * rng.standard_normal((GRAYORDINATES, volumes), np.float32)
    values[: -len(voxels)] += 10 * np.vstack(blocks)
    axes = cifti2.SeriesAxis(start=0, step=0.72, size=volumes), models[0] + models[1] + models[2]
    (root / DTSERIES).parent.mkdir(parents=True, exist_ok=True)
    cifti2.Cifti2Image(values.T, axes).to_filename(root / DTSERIES)
    return _finish(root, "bold", tr=0.72)


def write_series(root: Path, subjects: int, regions: int = 200, volumes: int = 200, name: str = "region{}") -> Path:
    """``name`` is a column's header as it stands in the file, with a place for the region's number."""
    if _is_whole(root):
        return root
    header = "\t".join(name.format(number) for number in range(1, regions + 1))
    rows = ["participant_id\tgroup\tage"]
    for number in range(subjects):
        label, rng = f"sub-{number:05d}", np.random.default_rng([16, number])
        path = root / label / "func" / f"{label}_task-rest_atlas-Mine_stat-mean_timeseries.tsv"
        path.parent.mkdir(parents=True)
        np.savetxt(path, _signals(rng, regions, volumes)[1:].T, "%.4f", delimiter="\t", header=header, comments="")
        rows.append(f"{label}\t{'ab'[number % 2]}\t{rng.uniform(20, 70):.1f}")
    (root / "participants.tsv").write_text("\n".join(rows) + "\n")
    return _finish(root, "timeseries", tr=2)


def link_outputs(source: Path, root: Path, subjects: int) -> Path:
    """An output folder of more subjects, who take their files from those of ``source`` in turn, with new covariates."""
    if _is_whole(root):
        return root
    folders = [(folder.parent.name, list(folder.iterdir())) for folder in sorted(source.glob("sub-*/func"))]
    rng, rows = np.random.default_rng(17), ["participant_id\tgroup\tage"]
    for number in range(subjects):
        label, (own_label, paths) = f"sub-{number:05d}", folders[number % len(folders)]
        (root / label / "func").mkdir(parents=True)
        for path in paths:
            (root / label / "func" / path.name.replace(own_label, label)).hardlink_to(path)
        rows.append(f"{label}\t{rng.choice(['a', 'b'])}\t{rng.uniform(20, 70):.1f}")
    (root / "participants.tsv").write_text("\n".join(rows) + "\n")
    shutil.copy(source / "dataset_description.json", root)
    return root


def write_map_outputs(run: Path, root: Path, subjects: int, own_masks: bool) -> Path:
    """Participant outputs with one seed's map, whose values are smooth noise. ``run`` has one subject with a mask."""
    if _is_whole(root):
        return root
    root.mkdir(parents=True)
    (root / "seed.tsv").write_text("name\tx\ty\tz\nPCC\t0\t-52\t26\n")
    run_participants(run, "--seeds", root / "seed.tsv", "--seed-maps", "PCC", "--reports", "none")
    link_outputs(run.with_name("output"), root, subjects)
    rng, masks = np.random.default_rng(19), _brain_masks(subjects if own_masks else 1)
    for path, mask in zip(sorted(root.glob("sub-*/func/*stat-estimate_boldmap.nii.gz")), cycle(masks)):
        p_path = path.with_name(path.name.replace("estimate", "p"))
        in_seed = np.isfinite(nib.load(path).get_fdata()) & np.isnan(nib.load(p_path).get_fdata())
        field = ndimage.gaussian_filter(rng.standard_normal(GRID.shape, np.float32), 1.6)
        r = np.where(mask, 0.1 * field / field.std(), np.nan)
        for target, values in ((path, r), (p_path, np.where(in_seed, np.nan, np.abs(r)))):
            target.unlink()
            nib.save(nib.Nifti1Image(values, GRID.affine), target)
    return root
