"""How well the two halves of a run agree, where the participant level has estimated both."""

import numpy as np

from bids_fc.analyses.entry import Analysed, Analysis, Row
from bids_fc.cohorts.values import Cohort
from bids_fc.core.arrays import mean_present
from bids_fc.group.reliability import concordance
from bids_fc.outputs.cohort import SavedRuns


def _compute(cohort: Cohort) -> float:
    by_run = np.full(len(cohort.records), np.nan)
    halved = [row for row, record in enumerate(cohort.records) if record.has("firsthalf")]
    runs = SavedRuns(records=[cohort.records[row] for row in halved], nodes=cohort.nodes)
    by_run[halved] = list(map(concordance, runs.rows("firsthalf"), runs.rows("secondhalf")))
    return float(mean_present(cohort.by_subject(by_run)))


def _columns(analysed: Analysed, mean_concordance: float) -> Row:
    return {"split_half_concordance": mean_concordance}


ANALYSIS = Analysis(name="halves", rank=30, compute=_compute, columns=_columns)
