"""``find_runs``: the input of the public Nipype nodes."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bids_fc.inputs.bids.filters import datasets_of
from bids_fc.inputs.run_data import Source
from bids_fc.settings import make_settings
from bids_fc.steps.preflight import plan_jobs
from bids_fc.steps.request import preflight_request

if TYPE_CHECKING:
    from bids import BIDSLayout


def find_runs(derivatives: "str | Path | BIDSLayout", **options: Any) -> dict[str, Source]:
    """Find and check a dataset's runs.

    Parameters
    ----------
    derivatives : str, Path or bids.BIDSLayout
        The preprocessed dataset, or a table of runs. A layout may be the dataset's own, or that of the raw dataset
        with it as the one derivative.
    **options
        The command line's selection, region and cleaning options, in its units, such as ``high_pass=0.008``.

    Returns
    -------
    dict
        A ``source`` for ``ExtractRegions``, by the name of each run and atlas.

    Raises
    ------
    ValueError
        For the first run that cannot be used.
    """
    root, raw = (Path(derivatives), None) if isinstance(derivatives, str | os.PathLike) else datasets_of(derivatives)
    settings = make_settings(root, root / "unused", "participant", {"raw_dataset": raw} | options)
    plan = plan_jobs(preflight_request(settings, for_any_estimator=True))
    for problem in plan.problems:
        raise type(problem.error)(f"{problem.name}: {problem.error}")
    return {job.name: job.source for job in plan.jobs if not job.contrast}
