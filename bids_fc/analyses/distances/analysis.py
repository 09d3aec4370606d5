"""Each run's Wasserstein distance to the group's mean, or to a reference subject."""

import numpy as np

from bids_fc.analyses.distances.options import DistanceOptions
from bids_fc.analyses.entry import Analysed, Analysis
from bids_fc.cohorts.plan import CohortPlan
from bids_fc.cohorts.values import Cohort
from bids_fc.core.arrays import Array, mean_present
from bids_fc.errors import SelectionError
from bids_fc.group.agreement import wasserstein
from bids_fc.group.summaries import by_edge_chunks
from bids_fc.inputs.bids.participants import Participants
from bids_fc.outputs.formats import columns_bytes
from bids_fc.outputs.group_tables import run_columns
from bids_fc.outputs.writing import Files


def _check(plan: CohortPlan, table: Participants) -> None:
    subject = plan.options.of(DistanceOptions).reference_subject
    if subject and subject not in plan.subjects:
        raise SelectionError(f"--reference-subject: sub-{subject} has no included run in {plan.outputs.name}.")


def _compute(cohort: Cohort) -> Array:
    plan = cohort.plan
    if subject := plan.options.of(DistanceOptions).reference_subject:
        reference = cohort.estimates[plan.subjects[subject]].ravel()
    else:
        reference = plan.entry.scale.from_working(by_edge_chunks(mean_present, cohort.by_subject(cohort.working)))
    return np.array([wasserstein(edges, reference) for edges in cohort.estimates])


def _files(analysed: Analysed, distances: Array) -> Files:
    plan = analysed.plan
    return {plan.outputs.path("wasserstein.tsv"): columns_bytes({**run_columns(plan.runs), "distance": distances})}


ANALYSIS = Analysis(name="distances", check=_check, compute=_compute, files=_files)
