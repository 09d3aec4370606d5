"""What the nodes are told. Each holds only what shapes its own result, so that a rerun redoes no more than it must."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from bids_fc.errors import BidsFcError, TooFewSamples
from bids_fc.estimators.settings import Wavelet
from bids_fc.inputs.bids.names import Entities, join_entities
from bids_fc.inputs.run_data import Source
from bids_fc.inputs.timeline.events import Task
from bids_fc.options import OptionValues
from bids_fc.outputs.participant import Provenance
from bids_fc.types import Json


@dataclass(frozen=True, kw_only=True)
class Contrast:
    """One condition or a difference of several, with the conditions' ``weights`` and the ``entities`` of its name.

    ``compared`` has those of a difference. For one condition, it has all that the group level may compare it with.
    """

    expression: str
    weights: dict[str, float]
    entities: Entities
    compared: tuple[str, ...]

    @property
    def details(self) -> Json:
        """What an estimate's sidecar says of it."""
        if "cond" in self.entities:
            return {"Condition": self.expression}
        return {"Contrast": self.expression, "ContrastWeights": self.weights}


@dataclass(frozen=True)
class Preparation:
    """What is done to a run for one estimator.

    ``tasks`` has an entry for each run that is combined, or none. The ``contrast`` is for one that models conditions.
    """

    wavelet: Wavelet | None = None
    tasks: tuple[Task, ...] = ()
    split_half: bool = False
    contrast: Contrast | None = None


@dataclass(frozen=True)
class Method:
    """One estimator on one run."""

    name: str
    options: OptionValues
    preparation: Preparation
    provenance: Provenance


@dataclass(frozen=True)
class Seed:
    """A region, or a network of ``regions``, that gets a map."""

    name: str
    regions: tuple[str, ...]
    provenance: Provenance


@dataclass(frozen=True, kw_only=True)
class MapJob:
    """The seed maps of one run.

    Attributes
    ----------
    fwhm : float
        The smoothing in mm, or zero for none.
    grid : str
        As in ``Header``.
    unknown : dict
        A message for each name that the run's atlas lacks.
    megabytes, disk_megabytes : int
        What the maps add to the run's memory, and the size of their files.
    """

    seeds: tuple[Seed, ...]
    fwhm: float
    grid: str
    unknown: dict[str, str]
    megabytes: int
    disk_megabytes: int


@dataclass(frozen=True)
class Job:
    """One run under one atlas. ``dimensions`` is what cleaning leaves, and ``megabytes`` the memory it should need.

    A job with a ``contrast`` reads nothing. It takes the estimates of the jobs that are named in ``compared``.
    """

    source: Source
    provenance: Provenance
    methods: tuple[Method, ...]
    dimensions: int
    megabytes: int
    maps: MapJob | None = None
    contrast: Contrast | None = None
    compared: tuple[str, ...] = ()

    @property
    def reading(self) -> tuple[str, ...]:
        """It is the same for the conditions that come from the same files, which are then read and cleaned once."""
        return (*(join_entities(files.entities) for files in self.source.parts), str(self.source.condition is None))

    @property
    def seeds(self) -> tuple[Seed, ...]:
        return self.maps.seeds if self.maps else ()

    @property
    def name(self) -> str:
        return self.provenance.outputs.name

    @property
    def provenances(self) -> tuple[Provenance, ...]:
        """The provenance of the run, and then those of its estimates and maps."""
        of_estimates = [method.provenance for method in self.methods]
        return (self.provenance, *of_estimates, *(seed.provenance for seed in self.seeds))

    @property
    def subject(self) -> str:
        return self.provenance.outputs.subject


def by_run(jobs: Iterable[Job]) -> list[tuple[Job, ...]]:
    """The jobs of each run together: those of its conditions, and then those that compare them."""
    together: dict[str, list[Job]] = {}
    for job in jobs:
        together.setdefault(job.provenance.outputs.of_all_conditions().name, []).append(job)
    return list(map(tuple, together.values()))


@dataclass(frozen=True)
class Problem:
    """Why a run, or one estimator on it, gave nothing; and whether any earlier outputs were made with its settings."""

    subject: str
    name: str
    error: BidsFcError
    has_earlier_settings: bool = True

    @property
    def skipped(self) -> bool:
        """Whether the run is sound but too short, which does not count as a failure."""
        return isinstance(self.error, TooFewSamples)


@dataclass(frozen=True)
class Plan:
    """``files`` holds each run's name with its inputs by role, also for the runs that have a problem."""

    jobs: tuple[Job, ...]
    problems: tuple[Problem, ...]
    files: tuple[tuple[str, dict[str, list[Path]]], ...]
