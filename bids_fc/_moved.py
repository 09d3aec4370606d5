"""Modules that a release's manual or pickles name, and that have moved since. They still import by their old names."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType

MOVED = {
    "bids_fc.estimators.api": "bids_fc.api.regions",
    "bids_fc.estimators.scales": "bids_fc.core.scales",
    "bids_fc.group.model": "bids_fc.api.model",
    "bids_fc.group.shrinkage": "bids_fc.api.stacks",
    "bids_fc.group.transformer": "bids_fc.api.tangent",
    "bids_fc.inputs.atlas_files": "bids_fc.inputs.atlases.files",
    "bids_fc.inputs.events": "bids_fc.inputs.timeline.events",
    "bids_fc.inputs.labels": "bids_fc.inputs.atlases.labels",
    "bids_fc.inputs.surface_runs": "bids_fc.inputs.surfaces.reader",
    "bids_fc.reports.canvas": "bids_fc.drawing.canvas",
}


class MovedModules(MetaPathFinder, Loader):
    """A file under each old name would make the lower packages import the higher ones."""

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(name, self) if name in MOVED else None

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(MOVED[module.__name__])
