"""What a command asks of the participant level, and the names that its outputs get."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.estimators.settings import Methods
from bids_fc.inputs.bids.names import (
    Entities,
    distinct_labels,
    subject_folders,
    without,
)
from bids_fc.inputs.reader import RunFiles
from bids_fc.inputs.settings import (
    CleaningChoice,
    MapChoice,
    RegionChoice,
    Selection,
)
from bids_fc.outputs.sets import OutputSet
from bids_fc.outputs.settings import Destination
from bids_fc.settings import Settings
from bids_fc.steps.contrasts import differences_of
from bids_fc.steps.jobs import Contrast

# Runs that differ only in these are combined by --combine-runs.
COMBINED_OVER = ("run", "dir", "acq")


@dataclass(frozen=True)
class Request:
    """The settings that these checks need. A run is read ``for_any_estimator`` if others may be given it later.

    ``trial_types`` are those of all runs, from which the conditions' labels must differ.
    """

    selection: Selection
    regions: RegionChoice
    cleaning: CleaningChoice
    methods: Methods
    destination: Destination
    maps: MapChoice
    for_any_estimator: bool = True
    trial_types: frozenset[str] = frozenset()

    @cached_property
    def condition_labels(self) -> dict[str, str]:
        return distinct_labels({*self.cleaning.conditions, *self.trial_types})

    @cached_property
    def roots(self) -> list[Path]:
        """The folder of the inputs, and the raw dataset if there is one."""
        return [root for root in (self.selection.folder, self.selection.raw_dataset) if root]

    @property
    def has_conditions(self) -> bool:
        return bool(self.cleaning.conditions) or self.methods.take("interactions")

    @cached_property
    def differences(self) -> tuple[Contrast, ...]:
        known = self.cleaning.conditions or sorted(self.trial_types)
        expressions = self.methods.contrasts if self.has_conditions and known else ()
        return differences_of(expressions, known, self.condition_labels)

    def job_entities(self, files: RunFiles) -> Entities:
        return without(files.entities, *COMBINED_OVER) if self.selection.combine_runs else files.entities

    def outputs(self, entities: Entities, condition: str | None = None) -> OutputSet:
        folder = subject_folders(self.destination.output, entities)[-1]
        series = "beta" if self.cleaning.beta_series else None
        label = condition and self.condition_labels[condition]
        return OutputSet(folder, entities, self.destination.desc).adding(series=series, cond=label)

    def estimators(self, has_voxels: bool, condition: str | None) -> tuple[str, ...]:
        """Those for one ``condition``, or for the whole run. Under --conditions, only a model of them takes all."""
        names = self.methods.names(has_voxels)
        if not self.cleaning.conditions:
            return names
        return tuple(name for name in names if ESTIMATORS[name].models_conditions == (condition is None))


def preflight_request(settings: Settings, for_any_estimator: bool = False) -> Request:
    """The request of these settings. With a work folder, runs are read for the estimators of later commands too."""
    groups = settings.selection, settings.regions, settings.cleaning, settings.methods, settings.destination
    return Request(
        *groups, settings.maps, for_any_estimator=for_any_estimator or settings.resources.work_dir is not None
    )
