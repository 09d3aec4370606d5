"""Functional connectivity from voxel-level models. The names in ``__all__`` are the public interface."""

import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from bids_fc._moved import MovedModules
from bids_fc._version import __version__

if TYPE_CHECKING:
    from bids_fc import plotting
    from bids_fc.api.combat import ComBat
    from bids_fc.api.model import fit_model
    from bids_fc.api.one_run import connectivity
    from bids_fc.api.regions import estimate
    from bids_fc.api.seed_map import seed_map
    from bids_fc.api.stacks import shrink
    from bids_fc.api.study import load_study
    from bids_fc.api.tangent import Tangent
    from bids_fc.estimators.gradient.estimator import gs_function
    from bids_fc.estimators.msfa.factors import covariance_block
    from bids_fc.estimators.region import Region
    from bids_fc.estimators.result import Connectivity

__all__ = [
    "ComBat",
    "Connectivity",
    "Region",
    "Tangent",
    "__version__",
    "connectivity",
    "covariance_block",
    "estimate",
    "fit_model",
    "gs_function",
    "load_study",
    "plotting",
    "seed_map",
    "shrink",
]

_HOMES = {
    "ComBat": "api.combat",
    "Connectivity": "estimators.result",
    "Region": "estimators.region",
    "Tangent": "api.tangent",
    "connectivity": "api.one_run",
    "covariance_block": "estimators.msfa.factors",
    "estimate": "api.regions",
    "fit_model": "api.model",
    "gs_function": "estimators.gradient.estimator",
    "load_study": "api.study",
    "seed_map": "api.seed_map",
    "shrink": "api.stacks",
}

sys.meta_path.append(MovedModules())


def __getattr__(name: str) -> Any:
    # Imported on first use, so that `bids_fc --help` loads neither NumPy nor JAX.
    if name == "plotting":
        return import_module("bids_fc.plotting")
    if name not in _HOMES:
        raise AttributeError(f"module 'bids_fc' has no attribute {name!r}")
    return getattr(import_module(f"bids_fc.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return list(__all__)
