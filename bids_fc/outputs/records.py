"""Participant outputs, read back."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_fc.arrays import Array, mean_present
from bids_fc.errors import BidsFcError, DataError
from bids_fc.estimators.entry import Estimator
from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.inputs.run_data import Nodes
from bids_fc.inputs.text import read_mapping
from bids_fc.outputs.formats import read_columns, read_matrix
from bids_fc.outputs.migrations import corrected_names, current_settings
from bids_fc.outputs.sets import OutputSet
from bids_fc.outputs.writing import check_format
from bids_fc.quality.measures import Quality
from bids_fc.types import Json


@dataclass(frozen=True, eq=False, kw_only=True)
class RunRecord:
    """What the sidecar of a run's series says.

    Attributes
    ----------
    censored : array of int
        The volumes that were left out.
    displacement : array of shape (volumes,), or None
        In mm.
    run_lengths : tuple of int
        The volumes of each run that was combined.
    new_names : tuple of str, or None
        The regions' present names, where the files have outdated ones.
    """

    outputs: OutputSet
    settings: Json
    input_type: str
    surfaces: str
    tr: float
    run_lengths: tuple[int, ...]
    censored: Array
    dummy_scans: int
    confound_columns: tuple[str, ...]
    dof: int
    displacement: Array | None
    mean_fd: float
    warnings: tuple[str, ...]
    new_names: tuple[str, ...] | None

    @property
    def volumes(self) -> int:
        return sum(self.run_lengths)


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class EstimateRecord:
    """What the sidecar of an estimate says. ``sidecar`` holds all of it, for the fields that estimators add."""

    outputs: OutputSet
    settings: Json
    network: str
    statuses: dict[str, int]
    extras: dict[str, str]
    warnings: tuple[str, ...]
    sidecar: Json
    new_names: tuple[str, ...] | None

    @property
    def entry(self) -> Estimator:
        return ESTIMATORS[str(self.outputs.measure)]

    @property
    def predates_span(self) -> bool:
        return "InformativeDimensions" not in self.sidecar

    @property
    def is_corrected(self) -> bool:
        """Whether a release that predates the span would have given other SEs or tests."""
        if self.predates_span:
            return False
        was_cleaned_before = self.sidecar["InformativeDimensions"] < self.sidecar["DegreesOfFreedom"]
        return was_cleaned_before or "BackgroundTiles" in self.sidecar

    def matrix(self, stat: str) -> tuple[tuple[str, ...], Array]:
        """The names on the axes of one of its matrices, and the values."""
        names, values = read_matrix(self.outputs.path("relmat.tsv", stat=stat))
        if self.new_names and len(names) == len(self.new_names):
            return self.new_names, values
        return names, values


@contextmanager
def _whole(path: Path) -> Iterator[None]:
    try:
        yield
    except BidsFcError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise DataError(f"{path}: it lacks a valid {error}. Run the participant level for it again.") from None


def _read_sidecar(path: Path) -> Json:
    content = read_mapping(path)
    check_format(path, content)
    return content


def has_run(outputs: OutputSet) -> bool:
    return outputs.of(None).path("timeseries.json", stat="mean").exists()


def read_run(outputs: OutputSet) -> RunRecord:
    path = outputs.of(None).path("timeseries.json", stat="mean")
    content = _read_sidecar(path)
    with _whole(path):
        listed = content.get("FramewiseDisplacement")
        displacement = np.array(listed, dtype=float) if listed else None
        stated = content.get("MeanFramewiseDisplacement")
        return RunRecord(
            outputs=outputs.of(None),
            settings=current_settings(content["Settings"], None),
            input_type=content.get("InputType", "volume"),
            surfaces=content.get("Surfaces", ""),
            tr=content["RepetitionTime"],
            run_lengths=tuple(content.get("RunLengths") or [content["Volumes"]]),
            censored=np.array(content["CensoredVolumes"], dtype=int),
            dummy_scans=content["DummyScans"],
            confound_columns=tuple(content["ConfoundColumns"]),
            dof=content.get("InformativeDimensions") or content["DegreesOfFreedom"],
            displacement=displacement,
            mean_fd=float(mean_present(np.array([stated], dtype=float) if displacement is None else displacement)),
            warnings=tuple(content["Warnings"]),
            new_names=corrected_names(content["Settings"]),
        )


def read_estimate(outputs: OutputSet) -> EstimateRecord:
    path = outputs.path("relmat.json", stat="estimate")
    content = _read_sidecar(path)
    with _whole(path):
        return EstimateRecord(
            outputs=outputs,
            settings=current_settings(content["Settings"], outputs.measure),
            network=content["Network"],
            statuses=content["Statuses"],
            extras=content["Extras"],
            warnings=tuple(content["Warnings"]),
            sidecar=content,
            new_names=corrected_names(content["Settings"]),
        )


def read_nodes(path: Path, new_names: tuple[str, ...] | None = None) -> Nodes:
    table = read_columns(path)
    with _whole(path):
        return Nodes(
            indices=table["index"].astype(int),
            names=new_names or tuple(table["name"].tolist()),
            networks=table["network"],
            voxels=table["voxels"],
            coverage=table["coverage"],
            centres=np.column_stack([table[axis] for axis in "xyz"]),
            intra_correlation=table["intra_correlation"],
        )


def nodes_of(record: RunRecord | EstimateRecord) -> Nodes:
    return read_nodes(record.outputs.of(None).path("nodeindices.tsv"), record.new_names)


def quality_of(run: RunRecord, nodes: Nodes) -> Quality:
    return Quality(
        mean_fd=run.mean_fd,
        censored=len(run.censored),
        seconds=(run.volumes - len(run.censored)) * run.tr,
        dof=run.dof,
        coverage=float(mean_present(nodes.coverage)),
    )


def differences(old: Json, new: Json) -> str:
    """The settings that differ, in words. One that is missing counts as None."""
    changed = [key for key in {**old, **new} if old.get(key) != new.get(key)]
    return "; ".join(f"{key} {old.get(key)} against {new.get(key)}"[:200] for key in changed)
