"""The Nipype graphs. Nodes are few and coarse, because each costs a poll of the scheduler or a cluster job."""

import hashlib
import re
from typing import Any

from nipype.pipeline import engine as pe

from bids_fc.networks.thresholds import EdgeRule
from bids_fc.pipeline.interfaces import EstimateConnectivity, ExtractRegions, FinishSubject, WriteEstimate, WriteRegions
from bids_fc.pipeline.jobs import Job
from bids_fc.pipeline.resources import BASE_MEGABYTES
from bids_fc.pipeline.subject import SubjectTask


def graph_name(name: str) -> str:
    """A name that Nipype accepts, and that is still unique."""
    return f"{re.sub(r'[^A-Za-z0-9]', '_', name)[:80]}_{hashlib.sha256(name.encode()).hexdigest()[:8]}"


def _node(interface: Any, name: str, megabytes: int, threads: int = 1) -> pe.Node:
    return pe.Node(interface, name=name, mem_gb=megabytes / 1024, n_procs=threads)


def init_run_wf(job: Job, rule: EdgeRule, device: str, threads: int) -> pe.Workflow:
    """Extract and clean once; then a node for each estimator, and one that writes its files."""
    workflow = pe.Workflow(graph_name(job.name))
    extract = _node(ExtractRegions(source=job.source), "extract", job.megabytes)
    regions = _node(WriteRegions(job=job), "write_regions", job.megabytes)
    workflow.connect(extract, "regions_file", regions, "regions_file")
    for method in job.methods:
        preparation = [method.wavelet, method.events, method.split_half]
        interface = EstimateConnectivity(
            estimator=method.name, options=method.options, preparation=preparation, device=device
        )
        estimate = _node(interface, f"estimate_{method.name}", job.megabytes, threads)
        estimate.inputs.num_threads = threads
        write = _node(WriteEstimate(job=job, estimator=method.name, rule=rule), f"write_{method.name}", job.megabytes)
        workflow.connect([
            (extract, estimate, [("regions_file", "regions_file")]),
            (regions, write, [("regions_file", "regions_file")]),
            (estimate, write, [("result_file", "result_file")]),
        ])  # fmt: skip
    return workflow


def init_participant_wf(jobs: list[Job], rule: EdgeRule, device: str, threads: int) -> pe.Workflow:
    workflow = pe.Workflow("runs")
    workflow.add_nodes([init_run_wf(job, rule, device, threads) for job in jobs])
    return workflow


def init_reports_wf(tasks: list[SubjectTask]) -> pe.Workflow:
    """A graph of its own, since a subject's report must be written even when some of its runs fail."""
    workflow = pe.Workflow("reports")
    megabytes = 2 * BASE_MEGABYTES
    workflow.add_nodes(
        [_node(FinishSubject(task=task), graph_name(f"sub-{task.subject}"), megabytes) for task in tasks]
    )
    return workflow
