"""The graphs of the group level."""

import math
from collections.abc import Sequence
from pathlib import Path

from nipype.interfaces.utility import Merge
from nipype.pipeline import engine as pe

from bids_fc.outputs.cohort import MAX_DOUBLE_VALUES
from bids_fc.outputs.group_plan import CohortPlan
from bids_fc.outputs.sets import OutputSet
from bids_fc.pipeline.base import graph_name, make_node
from bids_fc.pipeline.group_interfaces import AnalyseCohort, CompareEstimators, WriteCohort, WriteGroupPage
from bids_fc.pipeline.participant import PAGE_MEGABYTES

# An analysis holds about this many bytes for each edge of each run.
BYTES_PER_EDGE = 48
# In single precision, with room for the copies that excluded subjects and repeated runs need.
BYTES_PER_SINGLE_EDGE = 22


def cohort_megabytes(plan: CohortPlan) -> int:
    values = sum(plan.records[0].statuses.values()) * len(plan.runs)
    held = max(BYTES_PER_EDGE * min(values, MAX_DOUBLE_VALUES), BYTES_PER_SINGLE_EDGE * values)
    return math.ceil(PAGE_MEGABYTES + held / 2**20)


def init_group_cohort_wf(plans: Sequence[CohortPlan], threads: int) -> pe.Workflow:
    """For the estimators of one cohort: each is analysed and written, and then all are compared."""
    stem = plans[0].outputs.without_estimator()
    workflow = pe.Workflow(graph_name(stem.name))
    megabytes = max(map(cohort_megabytes, plans))
    gather = make_node(Merge(len(plans)), "gather", stem, megabytes)
    gather.run_without_submitting = True
    compare = make_node(CompareEstimators(), "compare", stem, megabytes)
    connections = [(gather, compare, [("out", "analysed_files")])]
    for number, plan in enumerate(plans, start=1):
        name, analysis = plan.entry.name, AnalyseCohort(plan=plan, num_threads=threads)
        analyse = make_node(analysis, f"analyse_{name}", plan.outputs, megabytes, threads)
        write = make_node(WriteCohort(), f"write_{name}", plan.outputs, megabytes, writes=True)
        connections += [
            (analyse, write, [("analysed_file", "analysed_file")]),
            (write, gather, [("analysed_file", f"in{number}")]),
        ]
    workflow.connect(connections)
    return workflow


def init_group_wf(plans: Sequence[CohortPlan], threads: int) -> pe.Workflow:
    by_cohort: dict[str, list[CohortPlan]] = {}
    for plan in plans:
        by_cohort.setdefault(plan.outputs.without_estimator().name, []).append(plan)
    workflow = pe.Workflow("group")
    workflow.add_nodes([init_group_cohort_wf(own, threads) for own in by_cohort.values()])
    return workflow


def init_group_report_wf(output: Path, desc: str | None) -> pe.Workflow:
    """A graph of its own, since the page must be written even when some analyses fail."""
    workflow = pe.Workflow("group_report")
    page = make_node(WriteGroupPage(output=output, label=desc), "page", OutputSet(output, {}, desc), PAGE_MEGABYTES)
    workflow.add_nodes([page])
    return workflow
