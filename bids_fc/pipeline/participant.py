"""The graphs of the participant level. Nodes are few, because each costs a poll of the scheduler or a cluster job."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

from nipype.pipeline import engine as pe

from bids_fc.core.runtime import Runtime
from bids_fc.inputs.bids.names import join_entities
from bids_fc.networks.settings import EdgeRule
from bids_fc.outputs.sets import OutputSet
from bids_fc.pipeline.base import RESULT_FILE, Call, StepNode, graph_name, load, make_node
from bids_fc.pipeline.interfaces import (
    EstimateConnectivity,
    ExtractRegions,
    MakeMaps,
    ReadParts,
    TakeCondition,
    WriteDifference,
    WriteEstimate,
    WriteRun,
)
from bids_fc.steps.jobs import Job, Method, by_run
from bids_fc.steps.participant import StepResult, SubjectTask, finish_subject, process_jobs

# A process that draws a page holds Matplotlib and a few matrices, and stays below this.
PAGE_MEGABYTES = 900


def init_run_wf(job: Job, rule: EdgeRule, device: str, threads: int, is_read: bool = False) -> pe.Workflow:
    """Read and clean, unless the run ``is_read``. Each estimator has a node and a writer, and all maps share one."""
    workflow = pe.Workflow(graph_name(job.name))
    run, megabytes = job.provenance.outputs, job.megabytes
    extraction = (TakeCondition if is_read else ExtractRegions)(source=job.source, num_threads=threads)
    extract = make_node(extraction, "extract", run, megabytes, threads)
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
        contrast = method.preparation.contrast
        name = graph_name(f"{method.name}_{join_entities(contrast.entities)}") if contrast else method.name
        estimate = make_node(estimator, f"estimate_{name}", target, megabytes, threads)
        write = make_node(writer, f"write_{name}", target, megabytes, writes=(target,))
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


def _connect_difference(workflow: pe.Workflow, job: Job, of_jobs: Mapping[str, pe.Workflow], rule: EdgeRule) -> None:
    """Add the nodes of a difference to the ``workflow`` that holds those of its conditions."""

    def add_node(outputs: OutputSet, method: Method | None = None) -> StepNode:
        writer = WriteDifference(job, rule, method)
        node = make_node(writer, graph_name(outputs.name), outputs, job.megabytes, writes=(outputs,))
        for number, name in enumerate(job.compared):
            workflow.connect(of_jobs[name], "write.regions_file", node, f"regions{number}")
            if method:
                workflow.connect(of_jobs[name], f"estimate_{method.name}.result_file", node, f"result{number}")
        return node

    record = add_node(job.provenance.outputs)
    for method in job.methods:
        workflow.connect(record, "folder", add_node(method.provenance.outputs, method), "after")


def init_conditions_wf(jobs: Sequence[Job], rule: EdgeRule, device: str, threads: int) -> pe.Workflow:
    """Several jobs of one run. Conditions that come from the same files share the node that reads and cleans them."""
    workflow = pe.Workflow(graph_name(jobs[0].provenance.outputs.of_all_conditions().name))
    of_jobs: dict[str, pe.Workflow] = {}
    by_reading: dict[tuple[str, ...], list[Job]] = {}
    for job in (job for job in jobs if not job.contrast):
        by_reading.setdefault(job.reading, []).append(job)
    for reading, alike in by_reading.items():
        first, *others = (job.provenance.outputs for job in alike)
        of_jobs |= {job.name: init_run_wf(job, rule, device, threads, is_read=bool(others)) for job in alike}
        workflow.add_nodes([of_jobs[job.name] for job in alike])
        if others:
            reader = ReadParts(source=alike[0].source, num_threads=threads)
            read = make_node(reader, graph_name(f"read {reading}"), first, alike[0].megabytes, threads)
            read.other_targets = tuple(others)
            workflow.connect([(read, of_jobs[job.name], [("parts_file", "extract.parts_file")]) for job in alike])
    for job in (job for job in jobs if job.contrast):
        _connect_difference(workflow, job, of_jobs, rule)
    return workflow


def init_participant_wf(jobs: Sequence[Job], rule: EdgeRule, device: str, threads: int) -> pe.Workflow:
    workflow = pe.Workflow("runs")
    for of_run in by_run(jobs):
        if len(of_run) > 1:
            workflow.add_nodes([init_conditions_wf(of_run, rule, device, threads)])
        else:
            workflow.add_nodes([init_run_wf(of_run[0], rule, device, threads)])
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
