"""A run as the estimators get it, and what it is read from."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
from nibabel.cifti2 import ParcelsAxis

from bids_fc.core.arrays import Array
from bids_fc.core.edges import Nodes
from bids_fc.estimators.region import Region
from bids_fc.estimators.seed_maps import TargetRun
from bids_fc.inputs.anatomy import Anatomy
from bids_fc.inputs.preview import Preview
from bids_fc.inputs.reader import Reference, RunFiles
from bids_fc.inputs.settings import PREPROCESSED, Cleaning
from bids_fc.inputs.timeline.timing import Timeline
from bids_fc.signals.sampling import Sampling


@dataclass(frozen=True, kw_only=True)
class Source:
    """One run under one atlas, and how to clean it.

    Attributes
    ----------
    kind : str
        Its reader's name.
    parts : tuple of RunFiles
        One, or several runs to be combined.
    repetition_time : float or None
        The user's own, in seconds.
    fingerprint : str
        It changes with any input file and with the version of bids_fc, so that Nipype knows when to read again.
    desc : str
        The label in the runs' names.
    condition : str, optional
        The trial type whose volumes or trials alone are used.
    network_table : Path, optional
        For regions that come without networks and positions.
    needs_background : bool
        Whether the voxels that lie in no region are kept.
    """

    kind: str
    parts: tuple[RunFiles, ...]
    cleaning: Cleaning
    min_coverage: float
    references: tuple[Reference, ...]
    repetition_time: float | None
    fingerprint: str
    desc: str = PREPROCESSED
    condition: str | None = None
    network_table: Path | None = None
    needs_background: bool = True


@dataclass(frozen=True, eq=False)
class ConditionPart:
    """How a condition's samples come from one run.

    Attributes
    ----------
    loadings : array of shape (frequencies, samples)
        Their products give the covariance of a typical region's samples, also with those of another condition.
    responses : array of shape (regions, trials), or None
        The beta series of the regions' means, with NaN for a trial that was left out.
    """

    run: Path
    loadings: Array
    responses: Array | None


@dataclass(frozen=True, eq=False, kw_only=True)
class RunData:
    """A cleaned run.

    Attributes
    ----------
    regions, references : tuple of Region
        The series hold the kept volumes or trials, in single precision. A region without data has no voxels.
    background : Region or None
        The rest of the brain.
    baselines : tuple of arrays of shape (voxels,)
        For each region, its voxels' means before cleaning.
    means : array of shape (regions, samples)
    timelines : tuple of Timeline
        One for each of the source's parts.
    has_positions, parcels, surfaces
        As in ``Layout``.
    anatomy, targets
        For seed maps: where their voxels or vertices lie, and those of each part before cleaning.
    doubts : tuple of str
        Those of the ``warnings`` that the run's values gave: of odd volumes, and of a task model that does not fit.
    """

    source: Source
    regions: tuple[Region, ...]
    references: tuple[Region, ...]
    background: Region | None
    baselines: tuple[Array, ...]
    means: Array
    sampling: Sampling
    timelines: tuple[Timeline, ...]
    nodes: Nodes
    preview: Preview
    has_positions: bool
    parcels: ParcelsAxis | None
    surfaces: str
    warnings: tuple[str, ...]
    doubts: tuple[str, ...] = ()
    anatomy: Anatomy | None = None
    targets: tuple[TargetRun, ...] = ()
    condition_parts: tuple[ConditionPart, ...] = ()

    @property
    def keep(self) -> Array:
        """Whether each volume of each part is kept."""
        return np.concatenate([timeline.used for timeline in self.timelines])
