"""A small fMRIPrep-style dataset, drawn from the mixed model, with its true connectivity."""

import gzip
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_fc._version import __version__
from bids_fc.arrays import Array
from bids_fc.inputs.events import Events, event_regressors
from bids_fc.outputs.formats import json_bytes, matrix_bytes, table_bytes
from bids_fc.outputs.writing import write_files
from bids_fc.simulate.mixed_model import MixedModel, draw_regions
from bids_fc.simulate.series_models import ar1

SPACE = "MNI152NLin2009cAsym"
SHAPE = (26, 30, 22)
AFFINE = np.array([[6.0, 0, 0, -75], [0, 6, 0, -105], [0, 0, 6, -48], [0, 0, 0, 1]])
TR = 2.0
# Name, network, centre in mm and radius in voxels. Each has a left and a right copy.
SITES = (
    ("Occipital", "Posterior", (-21, -81, 6), 2.3),
    ("Parietal", "Posterior", (-33, -51, 42), 1.8),
    ("Frontal", "Anterior", (-27, 39, 18), 2.1),
    ("Temporal", "Anterior", (-51, -9, -12), 1.5),
)
NAMES = [f"{name}_{side}" for name, *_ in SITES for side in "LR"]
NETWORKS = np.array([network for _, network, *_ in SITES for _ in "LR"])
GROUPS = ("control", "patient")
# Percent signal change to "left" and "right" blocks; the occipital regions prefer the opposite side.
ACTIVATION = np.array([[0.5, 2.0], [2.0, 0.5]] + [[0.5, 0.5]] * 6)
SIGNAL_UNIT, BASELINE = 5.0, 1000.0


@dataclass(frozen=True)
class Study:
    subjects: int = 6
    sessions: int = 2
    runs: int = 1
    volumes: int = 200
    task: bool = False
    seed: int = 0


def true_correlation(group: str) -> Array:
    """0.6 within a network and 0.1 between. In patients the four frontal-temporal edges fall to 0.1."""
    correlation = np.where(NETWORKS[:, None] == NETWORKS, 0.6, 0.1)
    if group == "patient":
        correlation[4:6, 6:8] = correlation[6:8, 4:6] = 0.1
    np.fill_diagonal(correlation, 1)
    return correlation


def _own_correlation(rng: np.random.Generator, group: str) -> Array:
    """The group's, with a small part that is the subject's own and the same in all sessions."""
    own = np.triu(rng.uniform(-0.1, 0.1, (len(NAMES), len(NAMES))), 1)
    # Kept below the group matrix's smallest eigenvalue, 0.4, so that the sum is a correlation matrix.
    return true_correlation(group) + (own + own.T) * min(1, 0.35 / np.linalg.norm(own + own.T, 2))


def atlas_labels() -> Array:
    labels, ijk = np.zeros(SHAPE, dtype=np.int16), np.moveaxis(np.indices(SHAPE), 0, -1)
    places = [(np.array(centre) * (side, 1, 1), radius) for _, _, centre, radius in SITES for side in (1, -1)]
    for label, (centre, radius) in enumerate(places, start=1):
        labels[np.linalg.norm(ijk - (centre - AFFINE[:3, 3]) / 6, axis=-1) <= radius] = label
    return labels


def _image(values: Array) -> bytes:
    image = nib.Nifti1Image(values, AFFINE)
    image.header.set_xyzt_units("mm", "sec")
    image.header.set_zooms((6, 6, 6, TR)[: values.ndim])
    return gzip.compress(image.to_bytes(), compresslevel=1, mtime=0)


def _confounds(rng: np.random.Generator, volumes: int) -> tuple[dict[str, Array], Array]:
    """fMRIPrep's columns, and the artefact that they explain."""
    motion = 0.08 * ar1(rng, (6, volumes), 0.95)
    motion[0, rng.choice(np.arange(10, volumes - 10), volumes // 60, replace=False)] += 0.7
    tissue = ar1(rng, (3, volumes), 0.6)
    base = dict(
        zip(("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"), motion / np.repeat([1, 50], 3)[:, None])
    )
    base |= dict(zip(("white_matter", "csf", "global_signal"), BASELINE + tissue))
    columns: dict[str, Array] = {}
    for name, values in base.items():
        change = np.r_[np.nan, np.diff(values)]
        columns |= {name: values, f"{name}_derivative1": change, f"{name}_power2": values**2}
        columns[f"{name}_derivative1_power2"] = change**2
    displacement = np.r_[np.nan, np.abs(np.diff(motion)).sum(axis=0)]
    columns |= {"framewise_displacement": displacement, "std_dvars": 1 + displacement / 2}
    return columns, tissue[0] + 0.7 * tissue[1] + 5 * motion[0] + np.linspace(-1, 1, volumes)


def _events(volumes: int) -> Events:
    onsets = np.arange(12.0, volumes * TR - 24, 32)
    conditions = tuple(("left", "right")[block % 2] for block in range(len(onsets)))
    return Events(Path(), tuple(onsets), (16.0,) * len(onsets), conditions, (1.0,) * len(onsets))


def _run_files(rng: np.random.Generator, stem: Path, correlation: Array, study: Study) -> dict[Path, bytes]:
    labels = atlas_labels()
    voxels = [np.argwhere(labels == label) for label in range(1, len(NAMES) + 1)]
    regions = draw_regions(rng, MixedModel(phi=0.6), correlation, [ijk.astype(float) for ijk in voxels], study.volumes)
    columns, artefact = _confounds(rng, study.volumes)
    places = np.moveaxis(np.indices(SHAPE), 0, -1) * 6 + AFFINE[:3, 3]
    brain = (np.sum(((places - (0, -18, 12)) / (72, 88, 62)) ** 2, axis=-1) < 1) | (labels > 0)
    bold = np.repeat((BASELINE * brain).astype(np.float32)[..., None], study.volumes, axis=-1)
    files, evoked = {}, np.zeros((len(NAMES), study.volumes))
    if study.task:
        events = _events(study.volumes)
        evoked = (
            BASELINE
            / 100
            * ACTIVATION
            @ np.array(list(event_regressors(events, TR * np.arange(study.volumes)).values()))
        )
        rows = column_rows({"onset": events.onsets, "duration": events.durations, "trial_type": events.conditions})
        files["events.tsv"] = table_bytes(rows)
    for ijk, region, response in zip(voxels, regions, evoked):
        bold[tuple(ijk.T)] += SIGNAL_UNIT * (region.series + artefact) + response
    files |= {
        f"space-{SPACE}_desc-preproc_bold.nii.gz": _image(bold),
        f"space-{SPACE}_desc-preproc_bold.json": json_bytes({"RepetitionTime": TR, "SkullStripped": True}),
        f"space-{SPACE}_desc-brain_mask.nii.gz": _image(brain.astype(np.uint8)),
        "desc-confounds_timeseries.tsv": table_bytes(column_rows(columns)),
    }
    return {stem.with_name(f"{stem.name}_{ending}"): content for ending, content in files.items()}


def _stems(root: Path, subject: str, study: Study) -> Iterator[Path]:
    for session in range(1, study.sessions + 1):
        parts = [subject] + [f"ses-{session}"] * (study.sessions > 1)
        for run in range(1, study.runs + 1):
            name = "_".join([*parts, "task-blocks" if study.task else "task-rest"] + [f"run-{run}"] * (study.runs > 1))
            yield root.joinpath(*parts, "func", name)


def atlas_path(root: Path) -> Path:
    return root / "atlas" / f"tpl-{SPACE}_atlas-Simulated_dseg.nii.gz"


def write_study(root: Path, study: Study) -> None:
    participants, truth = [], {}
    for number in range(1, study.subjects + 1):
        rng, subject, group = np.random.default_rng([study.seed, number]), f"sub-{number:02d}", GROUPS[(number - 1) % 2]
        participants.append({"participant_id": subject, "group": group, "age": int(rng.integers(20, 70))})
        correlation = _own_correlation(rng, group)
        truth[f"{subject}_relmat.tsv"] = matrix_bytes(NAMES, correlation)
        for stem in _stems(root, subject, study):
            write_files(_run_files(rng, stem, correlation, study))
    truth |= {f"group-{group}_relmat.tsv": matrix_bytes(NAMES, true_correlation(group)) for group in GROUPS}
    if study.task:
        truth["activation.tsv"] = table_bytes(
            column_rows({"name": NAMES, "left": ACTIVATION[:, 0], "right": ACTIVATION[:, 1]})
        )
    description = {"Name": "Simulated connectivity", "BIDSVersion": "1.11.0", "DatasetType": "derivative"}
    generator = {"Name": "simulator", "Version": __version__, "Description": repr(study)}
    labels = column_rows({"index": range(1, len(NAMES) + 1), "name": NAMES, "network": NETWORKS})
    write_files({root / "truth" / name: content for name, content in truth.items()} | {
        atlas_path(root): _image(atlas_labels()),
        atlas_path(root).with_name(f"tpl-{SPACE}_atlas-Simulated_dseg.tsv"): table_bytes(labels),
        root / "participants.tsv": table_bytes(participants),
        root / ".bidsignore": b"atlas\ntruth\n*_timeseries.tsv\n",
        root / "dataset_description.json": json_bytes(description | {"GeneratedBy": [generator]}),
    })  # fmt: skip
