"""A subject's page: a verdict on each run, the explorer, and then each run's figures."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from bids_fc.core.arrays import Array
from bids_fc.core.edges import Nodes
from bids_fc.drawing import charts
from bids_fc.inputs.bids.names import without
from bids_fc.inputs.preview import EDGE_BINS
from bids_fc.outputs.logs import SubjectLog, read_log
from bids_fc.outputs.migrations import RENAMING_NOTE
from bids_fc.outputs.previews import read_preview
from bids_fc.outputs.records import EstimateRecord, RunRecord, nodes_of, quality_of, read_estimate, read_run
from bids_fc.outputs.sets import OutputSet, find_maps, find_results, page_path
from bids_fc.outputs.writing import Files
from bids_fc.quality.measures import Advice, Verdict, judge_run
from bids_fc.quality.settings import Limits
from bids_fc.reports import previews
from bids_fc.reports.estimate_blocks import Estimate, activation_pictures, estimate_block, load_estimate, statistics_of
from bids_fc.reports.explorer import Explored, explorer_data
from bids_fc.reports.group_note import group_note, read_decisions
from bids_fc.reports.map_blocks import map_blocks
from bids_fc.reports.methods import (
    left_out_in_words,
    participant_citations,
    participant_methods,
    repetition_time_in_words,
)
from bids_fc.reports.page import Block, Cell, Listing, Page, Picture, Section, render_page

ADVICE_WORDS = {Advice.KEEP: "Keep", Advice.CHECK: "Check", Advice.DROP: "Drop"}
VIEW_CAPTIONS = {"P": "Posterior is on the left", "L": "Left is on the left"}


@dataclass(frozen=True, eq=False)
class ShownRun:
    record: RunRecord
    nodes: Nodes
    estimates: dict[str, Estimate]
    maps: tuple[EstimateRecord, ...] = ()

    @property
    def label(self) -> str:
        return short_name(self.record.outputs.name, self.record.outputs.subject)

    @property
    def has_data(self) -> Array:
        # Region series may not say how much of a region they cover.
        return ~(self.nodes.coverage < self.record.settings["min_coverage"]) & (self.nodes.coverage != 0)


def short_name(name: str, subject: str) -> str:
    """Without the subject, and with spaces at which a line can break."""
    return name.removeprefix(f"sub-{subject}_").replace("_", " ")


def _load_runs(results: list[OutputSet]) -> list[ShownRun]:
    by_run: dict[str, list[OutputSet]] = {}
    for result in results:
        by_run.setdefault(result.of_run().name, []).append(result)
    runs = []
    for of_run in by_run.values():
        record = read_run(of_run[0])
        nodes = nodes_of(record)
        estimates = {
            estimate.name: estimate
            for estimate in (load_estimate(read_estimate(result), nodes) for result in of_run if result.measure)
        }
        runs.append(
            ShownRun(record, nodes, estimates, tuple(read_estimate(result) for result in of_run if result.seed))
        )
    return runs


def _verdict(run: ShownRun, limits: Limits) -> Verdict:
    failed_shares = {}
    for name, estimate in run.estimates.items():
        statuses = estimate.record.statuses
        with_data = sum(statuses.values()) - statuses.get("no_data", 0)
        failed_shares[name] = 1 - statuses.get("ok", 0) / max(with_data, 1)
    reliabilities = [
        estimate.columns["reliability"] for estimate in run.estimates.values() if "reliability" in estimate.columns
    ]
    known = reliabilities[0][np.isfinite(reliabilities[0])] if reliabilities else np.empty(0)
    reliability = float(np.median(known)) if len(known) else np.nan
    return judge_run(quality_of(run.record, run.nodes), limits, run.has_data, reliability, failed_shares)


def _notes(run: ShownRun) -> Iterator[str]:
    """Every guess that was made, and every warning."""
    yield from run.record.warnings
    records = [estimate.record for estimate in run.estimates.values()]
    yield from dict.fromkeys(f"{record.entry.name}: {warning}" for record in records for warning in record.warnings)
    yield from dict.fromkeys(f"Seed maps: {warning}" for record in run.maps for warning in record.warnings)
    if run.record.new_names or any(estimate.record.new_names for estimate in run.estimates.values()):
        yield RENAMING_NOTE


def _verdicts_section(subject: str, runs: list[ShownRun], log: SubjectLog, limits: Limits) -> Section:
    rows: list[list[object]] = []
    for run in runs:
        verdict = _verdict(run, limits)
        reasons = [(reason.advice.name.lower(), reason.text) for reason in verdict.reasons]
        badge = Cell(ADVICE_WORDS[verdict.advice], tone=verdict.advice.name.lower())
        rows.append([run.label, badge, Cell(items=reasons + [("note", note) for note in _notes(run)])])
    for name, message in log.problems.items():
        rows.append([short_name(name, subject), Cell("No result", tone="drop"), Cell(items=[("drop", message)])])
    advice = "This advice follows common limits. Only --max-mean-fd and --min-seconds exclude runs from the group."
    table = Listing(["Run", "Advice", "Reasons and notes"], rows, stacks=True)
    return Section("Runs", [Block(warnings=log.warnings, tables=[table]), Block(paragraphs=[advice])])


def _data_pictures(run: ShownRun) -> Iterator[Picture]:
    outputs, preview = run.record.outputs, read_preview(run.record.outputs)
    left_out = "censored volumes" + (" and those outside the condition" if run.record.is_of_some_volumes else "")
    caption = f"Motion, with {left_out} in red" + (", over a sample of the series as z scores" if preview else "")
    yield Picture(previews.carpet_figure(run.record, preview), caption, "detailed")
    if preview and preview.edge_counts is not None and len(run.nodes) > 1:
        counts = dict(zip(("Before cleaning", "After cleaning"), preview.edge_counts))
        image = charts.distributions_figure(counts, EDGE_BINS, "Correlation of region means (r)")
        yield Picture(image, "The edges before and after cleaning. Shared noise shifts them to the right")
    if np.isfinite(run.nodes.voxels).any():
        image = charts.regions_figure(run.nodes.coverage, run.nodes, "Coverage", run.record.settings["min_coverage"])
        yield Picture(image, "The share of each region with usable data, and its limit")
    for view in preview.views if preview else ():
        yield Picture(previews.atlas_tile(view), VIEW_CAPTIONS.get(view.caption, view.caption), "tile")
    # Outputs without a preview came with a finished picture.
    if preview is None and outputs.figures.path("atlas.png").exists():
        yield Picture(outputs.figures.path("atlas.png").read_bytes(), "The atlas over the mean image", "wide")


def _data_block(run: ShownRun) -> Block:
    record = run.record
    facts = {
        "TR (s)": record.repetition_time,
        "Volumes": record.volumes,
        "Censored or outside the condition" if record.is_of_some_volumes else "Censored": len(record.censored_volumes),
        **({"Trials": record.trials.used, "Trials left out": len(record.trials.left_out)} if record.trials else {}),
        "Confounds": len(record.confound_columns),
        "Degrees of freedom": record.dof,
        "Mean FD (mm)": record.mean_fd,
        "Median voxels": np.median(run.nodes.voxels),
    }
    return Block(
        "The data, and the atlas over them",
        facts=facts,
        pictures=list(_data_pictures(run)),
        files=[record.outputs.path("timeseries.tsv", "mean"), record.outputs.path("nodeindices.tsv")],
    )


def _run_section(run: ShownRun) -> Section:
    of_data = [] if run.record.contrast else [_data_block(run)]
    estimates = [estimate_block(estimate, run.nodes, run.estimates) for estimate in run.estimates.values()]
    return Section(run.label, [*of_data, *estimates, *map_blocks(run.maps)])


def _pooled_sections(results: list[OutputSet]) -> Iterator[Section]:
    pooled = (replace(result, entities=without(result.entities, "run")) for result in results)
    for outputs in {session.name: session for session in pooled}.values():
        if outputs.path("activation.tsv").exists() and not outputs.has("estimate"):
            block = Block(pictures=list(activation_pictures(outputs)))
            yield Section(f"{short_name(outputs.name, outputs.subject)}, pooled over runs", [block])


def _own_methods(run: ShownRun) -> list[str]:
    left_out = np.array(run.nodes.names)[~run.has_data].tolist()
    of_regions = [left_out_in_words(left_out, len(run.nodes))] if len(run.nodes) > 1 else []
    return [repetition_time_in_words([run.record.repetition_time]), *of_regions]


def subject_page(output: Path, subject: str, limits: Limits) -> Files:
    """One file that needs no other."""
    results = find_results(output, subject)
    runs = _load_runs(results + find_maps(output, subject))
    sections = [_verdicts_section(subject, runs, read_log(output, subject), limits)]
    explored = [
        Explored(
            run.label,
            run.record.outputs,
            run.nodes,
            {n: list(statistics_of(estimate)) for n, estimate in run.estimates.items()},
        )
        for run in runs
        if run.estimates
    ]
    if explored:
        sections.append(Section("Explorer", explorer=explorer_data(explored, f"sub-{subject}")))
    records = [[estimate.record for estimate in run.estimates.values()] + list(run.maps) for run in runs]
    page = Page(
        title=f"sub-{subject}",
        sections=[*sections, *_pooled_sections(results), *map(_run_section, runs)],
        methods=[
            participant_methods(run.record, estimates, _own_methods(run)) for run, estimates in zip(runs, records)
        ],
        citations=[
            citation
            for run, estimates in zip(runs, records)
            for citation in participant_citations(run.record, estimates)
        ],
        group_note=group_note(read_decisions(output), subject),
    )
    return {page_path(output, subject): render_page(page, output)}
