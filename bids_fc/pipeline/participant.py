"""The graphs of the participant level. Nodes are few, because each costs a poll of the scheduler or a cluster job."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

from nipype.pipeline import engine as pe

from bids_fc.core.runtime import Runtime
from bids_fc.networks.settings import EdgeRule
from bids_fc.outputs.sets import OutputSet
from bids_fc.pipeline.base import RESULT_FILE, Call, StepNode, graph_name, load, make_node
from bids_fc.pipeline.interfaces import (
    EstimateConnectivity,
    ExtractRegions,
    MakeMaps,
    WriteEstimate,
    WriteRun,
)
from bids_fc.steps.jobs import Job
from bids_fc.steps.participant import StepResult, SubjectTask, finish_subject, process_jobs

# A process that draws a page holds Matplotlib and a few matrices, and stays below this.
PAGE_MEGABYTES = 900


def init_run_wf(job: Job, rule: EdgeRule, device: str, threads: int) -> pe.Workflow:
    """Read and clean once. Then each estimator has a node, and one that writes its files. All maps share one."""
    workflow = pe.Workflow(graph_name(job.name))
    run, megabytes = job.provenance.outputs, job.megabytes
    extract = make_node(ExtractRegions(source=job.source, num_threads=threads), "extract", run, megabytes, threads)
    write_run = make_node(WriteRun(provenance=job.provenance), "write", run, megabytes, writes=(run,))
    connections = [(extract, write_run, [("regions_file", "regions_file")])]
    for method in job.methods:
        estimator = EstimateConnectivity(
            estimator=method.name,
            options=method.options,
            preparation=method.preparation,
            device=device,
            num_threads=threads,
        )
        target, writer = method.provenance.outputs, WriteEstimate(provenance=method.provenance, rule=rule)
        estimate = make_node(estimator, f"estimate_{method.name}", target, megabytes, threads)
        write = make_node(writer, f"write_{method.name}", target, megabytes, writes=(target,))
        connections += [
            (extract, estimate, [("regions_file", "regions_file")]),
            (write_run, write, [("regions_file", "regions_file")]),
            (estimate, write, [("result_file", "result_file")]),
        ]
    if job.seeds:
        of_seeds = tuple(seed.provenance.outputs for seed in job.seeds)
        maps = make_node(MakeMaps(job=job.maps, num_threads=threads), "maps", of_seeds[0], megabytes, threads, of_seeds)
        connections.append((write_run, maps, [("regions_file", "regions_file")]))
    workflow.connect(connections)
    return workflow


def init_participant_wf(jobs: Sequence[Job], rule: EdgeRule, device: str, threads: int) -> pe.Workflow:
    workflow = pe.Workflow("runs")
    workflow.add_nodes([init_run_wf(job, rule, device, threads) for job in jobs])
    return workflow


def init_bundles_wf(bundles: Sequence[tuple[Job, ...]], rule: EdgeRule, device: str) -> pe.Workflow:
    """For runs so small that each node does all steps of several."""
    workflow = pe.Workflow("runs")
    for jobs in bundles:
        first, megabytes = jobs[0], max(job.megabytes for job in jobs)
        interface = Call(function=partial(process_jobs, jobs, rule, Runtime(device)))
        workflow.add_nodes([make_node(interface, graph_name(first.name), first.provenance.outputs, megabytes)])
    return workflow


def outcomes_of(bundle: StepNode) -> list[StepResult]:
    """What a node of ``init_bundles_wf`` wrote, and what failed."""
    outcomes: list[StepResult] = load(Path(bundle.output_dir(), RESULT_FILE))
    return outcomes


def init_subjects_wf(tasks: Sequence[SubjectTask]) -> pe.Workflow:
    """A graph of its own, since a subject's log and page must be written even when some of its runs fail."""
    workflow = pe.Workflow("subjects")
    for task in tasks:
        target = OutputSet(task.output, {"sub": task.subject})
        finish = Call(function=partial(finish_subject, task))
        workflow.add_nodes([make_node(finish, graph_name(target.name), target, PAGE_MEGABYTES)])
    return workflow
