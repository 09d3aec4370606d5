"""Whole-process time and peak memory from a cold start, against nilearn on the same run."""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import nibabel as nib
import numpy as np
from common import SCHAEFER_100, print_table, real_data
from isal import igzip
from scipy import ndimage

from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.inputs.atlas_files import BUILT_IN
from bids_fc.inputs.images import Grid, read_volume, resample
from bids_fc.simulate.series_models import ar1

GRID = Grid((97, 115, 97), np.array([[2, 0, 0, -96.5], [0, 2, 0, -132.5], [0, 0, 2, -78.5], [0, 0, 0, 1]]))
ATLAS = next(BUILT_IN.glob("tpl-MNI152NLin2009cAsym*.nii.gz"))
BOLD = "sub-01/func/sub-01_task-rest_space-MNI152NLin2009cAsym_res-2_desc-preproc_bold.nii.gz"
NILEARN = """
import sys, numpy
from nilearn.maskers import NiftiLabelsMasker
masker = NiftiLabelsMasker(sys.argv[1], high_pass=0.01, t_r=2, standardize="zscore_sample")
numpy.corrcoef(masker.fit_transform(sys.argv[2]).T)
"""


def write_workload(root: Path, volumes: int) -> Path:
    """Noise over the whole field of view, a smooth local field, and a signal in each parcel."""
    if (root / "dataset_description.json").exists():
        return root
    rng, labels = np.random.default_rng(0), resample(*read_volume(ATLAS, "atlas"), GRID).astype(int)
    signals = ar1(rng, (201, volumes), 0.7) + ar1(rng, (7, volumes), 0.7)[np.arange(201) // 29]
    signals[0] = 0
    header = nib.Nifti1Image(np.zeros((1, 1, 1, 1), np.float32), GRID.affine).header
    header.set_data_shape((*GRID.shape, volumes))
    header.set_zooms((2, 2, 2, 2))
    header.set_data_offset(352)
    (root / BOLD).parent.mkdir(parents=True, exist_ok=True)
    with igzip.open(root / BOLD, "wb", compresslevel=1) as stream:
        header.write_to(stream)
        field = np.zeros(GRID.shape, np.float32)
        for signal in signals.T:
            noise = rng.standard_normal((2, *GRID.shape), np.float32)
            field = 0.6 * field + 8 * ndimage.gaussian_filter(noise[0], 1.2)
            stream.write((1000 + 10 * (0.5 * signal[labels] + field + noise[1])).astype(np.float32).tobytes("F"))
    (root / BOLD.replace(".nii.gz", ".json")).write_text('{"RepetitionTime": 2}')
    for name, corner in (("first", np.s_[:8, :8, :8]), ("second", np.s_[-8:, -8:, -8:])):
        mask = np.zeros(GRID.shape, np.uint8)
        mask[corner] = 1
        nib.save(nib.Nifti1Image(mask, GRID.affine), root / f"{name}.nii.gz")
    description = {"Name": "Benchmark", "BIDSVersion": "1.11.0", "DatasetType": "derivative"}
    (root / "dataset_description.json").write_text(json.dumps(description))
    return root


def measure(*command: object) -> tuple[float, float, float]:
    """Wall seconds, CPU seconds and peak megabytes. A go-between keeps this process's own memory out of the peak."""
    report = "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True, capture_output=True); "
    report += (
        "used = resource.getrusage(resource.RUSAGE_CHILDREN); print(used.ru_utime + used.ru_stime, used.ru_maxrss)"
    )
    began = time.perf_counter()
    cpu, peak = subprocess.check_output([sys.executable, "-c", report, *map(str, command)]).split()
    return time.perf_counter() - began, float(cpu), int(peak) / (2**20 if sys.platform == "darwin" else 1024)


def run_app(data: Path, estimator: str, *options: object) -> tuple[float, float, float]:
    output = data.with_name("output")
    shutil.rmtree(output, ignore_errors=True)
    if "reference" in ESTIMATORS[estimator].inputs:
        options += ("--reference-regions", data / "first.nii.gz", data / "second.nii.gz")
    arguments = [data, output, "participant", "--confounds", "none", "--nprocs", 2, "--estimators", estimator]
    return measure(sys.executable, "-m", "bids_fc", *arguments, *options)


def _row(name: str, used: tuple[float, ...], baseline: tuple[float, ...]) -> list[str]:
    ratios = f"{used[0] / baseline[0]:.2f}", f"{used[2] / baseline[2]:.2f}"
    return [name, f"{used[0]:.1f}", f"{used[1]:.1f}", f"{used[2]:.0f}", *ratios]


def against_nilearn(data: Path, estimators: list[str], repeats: int) -> Iterator[list[str]]:
    """The median of ``repeats`` turns, in each of which all commands run once."""
    turns = [
        [measure(sys.executable, "-c", NILEARN, ATLAS, data / BOLD), *(run_app(data, name) for name in estimators[:2])]
        for _ in range(repeats)
    ]
    medians = [tuple(used) for used in np.median(turns, axis=0)]
    for name, used in zip(["nilearn", *estimators], medians):
        yield _row(name, used, medians[0])
    for name in estimators[2:]:
        yield _row(name, run_app(data, name), medians[0])


def _megabytes(folder: Path) -> str:
    return f"{sum(path.stat().st_size for path in folder.rglob('*') if path.is_file()) / 2**20:.0f}"


def other_runs(folder: Path) -> Iterator[list[str]]:
    data, shared, raw, work = folder / "300", real_data(), folder / "raw", folder / "work"
    cases = {
        "reml": (data, "reml"),
        "reml and ca": (data, "reml", "ca"),
        "reml and ca, --nprocs 1": (data, "reml", "ca", "--nprocs", 1),
        "reml, 1,200 volumes": (write_workload(folder / "1200", 1200), "reml"),
    }
    if shared:
        raw.mkdir(exist_ok=True)
        blocks = "".join(f"{10 + 32 * block}\t16\t{'ab'[block % 2]}\n" for block in range(18))
        (raw / "task-rest_events.tsv").write_text("onset\tduration\ttrial_type\n" + blocks)
        aal, parcels = (("--atlas", shared / "atlases" / name) for name in ("aal.nii.gz", SCHAEFER_100))
        (real := folder / "real").unlink(missing_ok=True)
        real.symlink_to(shared / "rest")
        cases["reml, AAL"] = (data, "reml", *aal)
        cases["ss with a contrast, AAL"] = (data, "ss", *aal, "--raw-dataset", raw, "--contrast", "a - b")
        cases["reml and ca, the real scan with Schaefer-100"] = (real, "reml", "ca", *parcels)
    for name, arguments in cases.items():
        shutil.rmtree(work, ignore_errors=True)
        wall, cpu, peak = run_app(*arguments, "-w", work)
        yield [name, f"{wall:.1f}", f"{cpu:.1f}", f"{peak:.0f}", _megabytes(folder / "output"), _megabytes(work)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--all", action="store_true", help="also the other estimators, AAL and 1,200 volumes")
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--folder", type=Path, help="keep the workload here (1.1 GB; 5.6 GB with --all)")
    arguments = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    header = ["", "Seconds", "CPU seconds", "Peak MB", "Time ratio", "Memory ratio"]
    with tempfile.TemporaryDirectory() as temporary:
        folder = arguments.folder or Path(temporary)
        names = list(dict.fromkeys(["ca", "reml", *(ESTIMATORS if arguments.all else ())]))
        data = write_workload(folder / "300", 300)
        print_table("Against nilearn, on two cores", header, against_nilearn(data, names, arguments.repeats))
        if arguments.all:
            print_table("Other runs", [*header[:4], "Output MB", "Work folder MB"], other_runs(folder))


if __name__ == "__main__":
    main()
