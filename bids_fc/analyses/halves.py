"""How well the two halves of a run agree, where the participant level has estimated both."""

import numpy as np

from bids_fc.analyses.entry import Analysed, Analysis, Cohort, Row
from bids_fc.core.arrays import mean_present
from bids_fc.group.reliability import concordance
from bids_fc.outputs.cohort import read_edges


def _compute(cohort: Cohort) -> float:
    by_run = np.full(len(cohort.plan.runs), np.nan)
    for row, record in enumerate(cohort.plan.records):
        if record.outputs.has("firsthalf"):
            halves = [read_edges([record], stat, cohort.nodes.names)[0] for stat in ("firsthalf", "secondhalf")]
            by_run[row] = concordance(*halves)
    return float(mean_present(cohort.by_subject(by_run)))


def _columns(analysed: Analysed, mean_concordance: float) -> Row:
    return {"split_half_concordance": mean_concordance}


ANALYSIS = Analysis(name="halves", rank=30, compute=_compute, columns=_columns)
