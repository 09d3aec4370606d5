"""What the benchmark scripts share."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from bids_fc import Region
from bids_fc.signals.sampling import Sampling

SCHAEFER_100 = "tpl-MNI152NLin6Asym_atlas-Schaefer2018_scale-100_res-02_dseg.nii.gz"


def print_table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """A Markdown table, printed row by row as the rows are computed."""
    print(f"\n{title}\n\n| {' | '.join(header)} |\n|{' --- |' * len(header)}", flush=True)
    for row in rows:
        print("| " + " | ".join(f"{c:.3f}" if isinstance(c, float) else str(c) for c in row) + " |", flush=True)


def rms(values: Any) -> float:
    return float(np.sqrt(np.nanmean(np.square(values))))


def real_data() -> Path | None:
    """The folder of real scans, which is not part of the repository."""
    if "BIDS_FC_SHARED" not in os.environ:
        print("\nBIDS_FC_SHARED is not set: the rows on real scans are left out.")
        return None
    return Path(os.environ["BIDS_FC_SHARED"]) / "data"


def real_regions(data: Path, atlas: str = SCHAEFER_100) -> tuple[list[Region], Sampling]:
    """The resting run, cleaned as the app does with --confounds none."""
    from bids_fc.pipeline.extraction import extract_run
    from bids_fc.pipeline.planning import plan_jobs
    from bids_fc.settings import make_settings

    values = {"confounds": "none", "atlas": str(data / "atlases" / atlas)}
    settings = make_settings(data / "rest", Path("unused"), "participant", values)
    extracted = extract_run(plan_jobs(settings).jobs[0].source)
    return [region for region in extracted.regions() if len(region.series)], extracted.sampling
