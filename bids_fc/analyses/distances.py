"""Each run's Wasserstein distance to the group's mean, or to a reference subject."""

import numpy as np

from bids_fc.analyses.entry import Analysed, Analysis, Cohort
from bids_fc.core.arrays import Array, mean_present
from bids_fc.group.agreement import wasserstein
from bids_fc.group.summaries import by_edge_chunks
from bids_fc.outputs.formats import columns_bytes
from bids_fc.outputs.group_tables import run_columns
from bids_fc.outputs.writing import Files


def _compute(cohort: Cohort) -> Array:
    plan = cohort.plan
    if plan.spec.reference_subject:
        reference = cohort.estimates[plan.subjects[plan.spec.reference_subject]].ravel()
    else:
        reference = plan.entry.scale.from_working(by_edge_chunks(mean_present, cohort.by_subject(cohort.working)))
    return np.array([wasserstein(edges, reference) for edges in cohort.estimates])


def _files(analysed: Analysed, distances: Array) -> Files:
    plan = analysed.plan
    return {plan.outputs.path("wasserstein.tsv"): columns_bytes({**run_columns(plan.runs), "distance": distances})}


ANALYSIS = Analysis(name="distances", compute=_compute, files=_files)
