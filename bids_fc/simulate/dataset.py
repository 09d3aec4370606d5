"""A preprocessed dataset, drawn from the mixed model, with its true connectivity."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits

from bids_fc._version import __version__
from bids_fc.core.arrays import Array
from bids_fc.inputs.timeline.events import Events, event_regressors, single_responses
from bids_fc.inputs.timeline.motion_filter import HEAD_RADIUS, MOTION, TISSUES, expanded_columns
from bids_fc.outputs.formats import Columns, columns_bytes, json_bytes, matrix_bytes, table_bytes
from bids_fc.outputs.writing import Files, write_files
from bids_fc.simulate.mixed_model import MixedModel, ar1, draw_regions
from bids_fc.simulate.population import GROUPS, EightRegions, Population, SevenNetworks
from bids_fc.simulate.spaces import BASELINE, TR, Brain, Means, Space, Spheres
from bids_fc.simulate.surface_spaces import CiftiPatches, GiftiPatches

SPACES: dict[str, type[Space]] = {"volume": Spheres, "cifti": CiftiPatches, "gifti": GiftiPatches, "timeseries": Means}
# Percent signal change to "left" and "right" blocks; the occipital regions prefer the opposite side.
ACTIVATION = np.array([[0.5, 2.0], [2.0, 0.5]] + [[0.5, 0.5]] * 6)
SIGNAL_UNIT = 5.0  # The noise's SD, which is half a percent of the baseline.
TRIAL_GAPS = (5, 9)  # In seconds from one onset to the next.
TRIAL_RESPONSE = 2 * SIGNAL_UNIT  # The mean and the SD of a trial's peak.


@dataclass(frozen=True)
class Study:
    """The design of a simulated study. ``brain`` asks for a whole brain under Schaefer-200, not eight regions."""

    subjects: int = 6
    sessions: int = 2
    runs: int = 1
    volumes: int = 200
    task: bool = False
    seed: int = 0
    input_type: str = "volume"
    brain: bool = False
    trials: bool = False


def _confounds(rng: np.random.Generator, volumes: int, motion_level: float) -> tuple[dict[str, Array], Array]:
    """fMRIPrep's columns, and the artefact that they explain."""
    motion = 0.08 * motion_level * ar1(rng, (6, volumes), 0.95)
    jerks = rng.choice(np.arange(10, volumes - 10), volumes // 60, replace=False)
    motion[0, jerks] += 0.7
    tissue = ar1(rng, (3, volumes), 0.6)

    in_mm_and_radians = motion / np.repeat([1, HEAD_RADIUS], 3)[:, None]
    columns: dict[str, Array] = {}
    for name, values in zip(MOTION + TISSUES, [*in_mm_and_radians, *(BASELINE + tissue)]):
        columns |= expanded_columns(name, values)
    displacement = np.r_[np.nan, np.abs(np.diff(motion)).sum(axis=0)]
    columns |= {"framewise_displacement": displacement, "std_dvars": 1 + displacement / 2}
    drift = np.linspace(-1, 1, volumes)
    return columns, tissue[0] + 0.7 * tissue[1] + 5 * motion[0] + drift


def _events(volumes: int) -> Events:
    onsets = np.arange(12.0, volumes * TR - 24, 32)
    return Events(
        path=Path(),
        onsets=tuple(onsets),
        durations=(16.0,) * len(onsets),
        conditions=tuple(("left", "right")[block % 2] for block in range(len(onsets))),
        amplitudes=(1.0,) * len(onsets),
    )


def _trials(rng: np.random.Generator, volumes: int, regions: int) -> tuple[Columns, Array]:
    """Brief events, and the regions' responses. Those of the first two vary together on the attended trials alone."""
    onsets = np.cumsum(rng.uniform(*TRIAL_GAPS, volumes)).round(1)
    onsets = onsets[onsets < volumes * TR - 12]
    types = rng.permutation(np.resize(["attend", "ignore"], len(onsets)))
    sizes = 1 + rng.standard_normal((regions, len(onsets)))
    sizes[1, types == "attend"] = sizes[0, types == "attend"]
    shapes = single_responses(np.array([onsets, 0 * onsets, np.ones(len(onsets))]), TR * np.arange(volumes))
    table: Columns = {"onset": onsets, "duration": np.ones(len(onsets)), "trial_type": types}
    return table, TRIAL_RESPONSE * sizes @ shapes.T


def _run_files(
    rng: np.random.Generator, study: Study, space: Space, model: MixedModel, correlation: Array, motion_level: float
) -> dict[str, bytes]:
    """The files of one simulated run, by the ending of their names."""
    regions = draw_regions(rng, model, correlation, space.positions, study.volumes)
    columns, artefact = _confounds(rng, study.volumes, motion_level)
    signals = [SIGNAL_UNIT * (region.series + (0 if space.is_cleaned else artefact)) for region in regions]
    files = {} if space.is_cleaned else {"desc-confounds_timeseries.tsv": columns_bytes(columns)}
    if study.task:
        events = _events(study.volumes)
        regressors = np.array(list(event_regressors(events, TR * np.arange(study.volumes)).values()))
        responses = BASELINE / 100 * ACTIVATION @ regressors
        signals = [signal + response for signal, response in zip(signals, responses)]
        table = {"onset": events.onsets, "duration": events.durations, "trial_type": events.conditions}
        files["events.tsv"] = columns_bytes(table)
    if study.trials:
        trials, responses = _trials(rng, study.volumes, len(signals))
        signals = [signal + response for signal, response in zip(signals, responses)]
        files["events.tsv"] = columns_bytes(trials)
    return files | space.run_files(signals)


def _stems(root: Path, subject: str, study: Study) -> Iterator[Path]:
    task = "task-blocks" if study.task else "task-attention" if study.trials else "task-rest"
    sessions = [[f"ses-{number + 1}"] for number in range(study.sessions)] if study.sessions > 1 else [[]]
    runs = [[f"run-{number + 1}"] for number in range(study.runs)] if study.runs > 1 else [[]]
    for session in sessions:
        for run in runs:
            yield root.joinpath(subject, *session, "func", "_".join([subject, *session, task, *run]))


def _dataset_files(root: Path, study: Study, space: Space, population: Population) -> Files:
    description = {
        "Name": "Simulated connectivity",
        "BIDSVersion": "1.11.0",
        "DatasetType": "derivative",
        "GeneratedBy": [{"Name": "simulator", "Version": __version__, "Description": repr(study)}],
    }
    files: Files = {root / "atlas" / name: content for name, content in space.atlas_files().items()}
    for group in GROUPS:
        files[root / "truth" / f"group-{group}_relmat.tsv"] = matrix_bytes(space.names, population.of_group(group))
    if study.task:
        left, right = ACTIVATION.T
        files[root / "truth" / "activation.tsv"] = columns_bytes({"name": space.names, "left": left, "right": right})
    return files | {
        root / ".bidsignore": b"atlas\ntruth\n*_timeseries.*\n",
        root / "dataset_description.json": json_bytes(description),
        root / "participants.json": json_bytes({"age": {"Description": "The subject's age", "Units": "years"}}),
    }


def write_study(root: Path, study: Study) -> str:
    """Write the dataset, and return what --atlas takes for it."""
    space = Brain() if study.brain else SPACES[study.input_type]()
    sizes = np.array([len(voxels) for voxels in space.positions])
    population = SevenNetworks(space.networks, sizes) if study.brain else EightRegions(space.networks)
    participants = []
    for number in range(1, study.subjects + 1):
        rng = np.random.default_rng([study.seed, number])
        label, group = f"sub-{number:02d}", GROUPS[(number - 1) % 2]
        age = int(rng.integers(20, 70))
        participants.append({"participant_id": label, "group": group, "age": age})
        correlation = population.of_subject(rng, group, age)
        write_files({root / "truth" / f"{label}_relmat.tsv": matrix_bytes(space.names, correlation)})
        for stem in _stems(root, label, study):
            # The matrices are so small that threads only wait for each other.
            with threadpool_limits(1):
                files = _run_files(rng, study, space, population.model, correlation, population.motion_level(number))
            write_files({stem.with_name(f"{stem.name}_{ending}"): content for ending, content in files.items()})
    write_files({root / "participants.tsv": table_bytes(participants)} | _dataset_files(root, study, space, population))
    return space.atlas_option(root)
