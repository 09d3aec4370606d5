"""Every estimator, gathered from the ``entry.py`` of each method's folder."""

from collections.abc import Callable, Mapping
from importlib import import_module
from pathlib import Path
from types import MappingProxyType

from bids_fc.errors import UsageError
from bids_fc.estimators.entry import Estimator

# Reports and tables follow this order. Region series get those that need no voxels.
DEFAULT_ESTIMATORS = ("joint", "reml", "ca")
OTHER_NAMES = {"pearson": "ca"}


def _gather() -> Mapping[str, Estimator]:
    found: dict[str, Estimator] = {}
    for path in sorted(Path(__file__).parent.glob("*/entry.py")):
        module = import_module(f"bids_fc.estimators.{path.parent.name}.entry")
        found |= {entry.name: entry for entry in module.ENTRIES}
    defaults = {name: found[name] for name in DEFAULT_ESTIMATORS}
    return MappingProxyType(defaults | found)


ESTIMATORS = _gather()


def find_estimator(name: str) -> Estimator:
    name = OTHER_NAMES.get(str(name).lower(), name)
    if name not in ESTIMATORS:
        raise UsageError(f"There is no estimator '{name}'. Choose from: {', '.join(ESTIMATORS)}.")
    return ESTIMATORS[name]


def names_of(wanted: Callable[[Estimator], bool]) -> str:
    """The estimators of which ``wanted`` holds, listed for a message."""
    return ", ".join(name for name, entry in ESTIMATORS.items() if wanted(entry))
