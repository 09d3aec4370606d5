"""The Nipype interfaces and graphs of the group level.

Its nodes run every time, because their true inputs are the many files that a plan names.
"""

import math
from collections.abc import Sequence
from pathlib import Path

from nipype.interfaces.base import BaseInterfaceInputSpec, File, InputMultiObject, TraitedSpec, traits
from nipype.interfaces.utility import Merge
from nipype.pipeline import engine as pe

from bids_fc.cohorts.plan import CohortPlan
from bids_fc.outputs.cohort import MAX_DOUBLE_VALUES
from bids_fc.outputs.sets import OutputSet
from bids_fc.pipeline.base import Step, graph_name, load, make_node, store
from bids_fc.pipeline.participant import PAGE_MEGABYTES
from bids_fc.steps.group import analyse_cohort, compare_estimators, write_cohort

# An analysis holds about this many bytes for each edge of each run.
BYTES_PER_EDGE = 48
# In single precision, with room for the copies that excluded subjects and repeated runs need.
BYTES_PER_SINGLE_EDGE = 22


class _AnalyseInputs(BaseInterfaceInputSpec):
    plan = traits.Any(mandatory=True, nohash=True)
    num_threads = traits.Int(1, usedefault=True, nohash=True)


class _Analysed(TraitedSpec):
    analysed_file = traits.Str(desc="a cohort's plan and results")


class AnalyseCohort(Step):
    input_spec = _AnalyseInputs
    output_spec = _Analysed
    _always_run = True

    def blas_threads(self) -> int:
        return int(self.inputs.num_threads)

    def step(self, folder: Path) -> dict[str, Path]:
        store(analyse_cohort(self.inputs.plan), folder / "analysed.bin")
        return {"analysed_file": folder / "analysed.bin"}


class _WriteInputs(BaseInterfaceInputSpec):
    analysed_file = File(exists=True, mandatory=True)


class WriteCohort(Step):
    """Its input is handed on, so that estimators are compared after their own files are written."""

    input_spec = _WriteInputs
    output_spec = _Analysed
    _always_run = True

    def step(self, folder: Path) -> dict[str, Path]:
        write_cohort(load(Path(self.inputs.analysed_file)))
        return {"analysed_file": Path(self.inputs.analysed_file)}


class _CompareInputs(BaseInterfaceInputSpec):
    analysed_files = InputMultiObject(File(exists=True), mandatory=True)


class CompareEstimators(Step):
    input_spec = _CompareInputs
    _always_run = True

    def step(self, folder: Path) -> None:
        compare_estimators([load(Path(path)) for path in self.inputs.analysed_files])


class _PageInputs(BaseInterfaceInputSpec):
    output = traits.Any(mandatory=True)
    label = traits.Any(None, usedefault=True)


class WriteGroupPage(Step):
    input_spec = _PageInputs
    _always_run = True

    def step(self, folder: Path) -> None:
        # Matplotlib is imported only where something is drawn.
        from bids_fc.steps.group_page import write_group_page

        write_group_page(self.inputs.output, self.inputs.label)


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
    workflow.add_nodes([init_group_cohort_wf(estimators, threads) for estimators in by_cohort.values()])
    return workflow


def init_group_report_wf(output: Path, desc: str | None) -> pe.Workflow:
    """A graph of its own, since the page must be written even when some analyses fail."""
    workflow = pe.Workflow("group_report")
    page = make_node(WriteGroupPage(output=output, label=desc), "page", OutputSet(output, {}, desc), PAGE_MEGABYTES)
    workflow.add_nodes([page])
    return workflow
