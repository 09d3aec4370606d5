"""The graphs of the group level."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from nipype.interfaces.utility import Merge
from nipype.pipeline import engine as pe

from bids_fc.cohorts.plan import CohortPlan
from bids_fc.outputs.cohort import MAX_DOUBLE_VALUES
from bids_fc.outputs.sets import OutputSet
from bids_fc.pipeline.base import Call, graph_name, make_node
from bids_fc.pipeline.participant import PAGE_MEGABYTES
from bids_fc.steps.group import analyse_and_write, compare_estimators
from bids_fc.steps.group_maps import analyse_and_write_maps

# An analysis holds about this many bytes for each edge of each run.
BYTES_PER_EDGE = 48
# In single precision, with room for the copies that excluded subjects and repeated runs need.
BYTES_PER_SINGLE_EDGE = 22


def cohort_megabytes(plan: CohortPlan) -> int:
    values = plan.records[0].size * len(plan.runs)
    held = max(BYTES_PER_EDGE * min(values, MAX_DOUBLE_VALUES), BYTES_PER_SINGLE_EDGE * values)
    return math.ceil(PAGE_MEGABYTES + held / 2**20)


def init_group_cohort_wf(plans: Sequence[CohortPlan], threads: int) -> pe.Workflow:
    """For the estimators of one cohort: each is analysed and written, and then all are compared."""
    stem = plans[0].outputs.without_estimator()
    workflow = pe.Workflow(graph_name(stem.name))
    megabytes = max(map(cohort_megabytes, plans))
    gather = make_node(Merge(len(plans)), "gather", stem, megabytes)
    gather.run_without_submitting = True
    compare = make_node(Call(function=compare_estimators), "compare", stem, megabytes)
    connections = [(gather, compare, [("out", "argument_files")])]
    for number, plan in enumerate(plans, start=1):
        analysis = Call(function=partial(analyse_and_write, plan), num_threads=threads)
        analyse = make_node(analysis, f"analyse_{plan.entry.name}", plan.outputs, megabytes, threads)
        connections.append((analyse, gather, [("result_file", f"in{number}")]))
    workflow.connect(connections)
    return workflow


def init_group_wf(plans: Sequence[CohortPlan], threads: int) -> pe.Workflow:
    by_cohort: dict[str, list[CohortPlan]] = {}
    for plan in (plan for plan in plans if plan.outputs.measure):
        by_cohort.setdefault(plan.outputs.without_estimator().name, []).append(plan)
    workflow = pe.Workflow("group")
    workflow.add_nodes([init_group_cohort_wf(estimators, threads) for estimators in by_cohort.values()])
    listed = set(by_cohort)
    for plan in (plan for plan in plans if plan.outputs.seed):
        stem, name = plan.outputs.of_run().name, graph_name(plan.outputs.name)
        analysis = Call(function=partial(analyse_and_write_maps, plan, stem not in listed), num_threads=threads)
        workflow.add_nodes([make_node(analysis, name, plan.outputs, cohort_megabytes(plan), threads)])
        listed.add(stem)
    return workflow


def init_group_report_wf(output: Path, desc: str | None) -> pe.Workflow:
    """A graph of its own, since the page must be written even when some analyses fail."""
    # Matplotlib is imported only where something is drawn.
    from bids_fc.steps.group_page import write_group_page

    workflow = pe.Workflow("group_report")
    page = make_node(
        Call(function=partial(write_group_page, output, desc)), "page", OutputSet(output, {}, desc), PAGE_MEGABYTES
    )
    workflow.add_nodes([page])
    return workflow
