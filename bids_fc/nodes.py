"""The estimators as nodes for a Nipype graph of your own. The names in ``__all__`` are public."""

from pathlib import Path
from typing import Any

from bids_fc.pipeline.interfaces import EstimateConnectivity, ExtractRegions
from bids_fc.pipeline.jobs import Source
from bids_fc.pipeline.planning import plan_jobs
from bids_fc.settings import make_settings

__all__ = ["EstimateConnectivity", "ExtractRegions", "find_runs"]


def find_runs(derivatives: str | Path, **options: Any) -> dict[str, Source]:
    """Each run and atlas by name, as a ``source`` for ``ExtractRegions``.

    ``options`` are the command line's selection, region and cleaning options, such as ``high_pass=0.008``.
    The first run that cannot be used raises ValueError.
    """
    plan = plan_jobs(make_settings(Path(derivatives), Path(derivatives, "unused"), "participant", options))
    for problem in plan.problems:
        raise type(problem.error)(f"{problem.name}: {problem.error}")
    return {job.name: job.source for job in plan.jobs}
