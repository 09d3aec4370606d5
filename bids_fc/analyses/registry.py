"""Every group analysis, gathered from the modules of this package."""

import pkgutil
from importlib import import_module
from pathlib import Path
from typing import Any

from bids_fc.analyses.entry import Analysis


def _gather() -> tuple[Analysis[Any], ...]:
    folder = Path(__file__).parent
    names = [found.name for found in pkgutil.iter_modules([str(folder)]) if found.name != "registry"]
    names = [f"{name}.analysis" if (folder / name / "analysis.py").exists() else name for name in names]
    modules = [import_module(f"bids_fc.analyses.{name}") for name in names]
    entries = [module.ANALYSIS for module in modules if hasattr(module, "ANALYSIS")]
    return tuple(sorted(entries, key=lambda entry: entry.rank))


ANALYSES = _gather()
