"""Each run's matrix, shrunk towards the cohort's mean. No other analysis reads these."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bids_fc.analyses.entry import Analysed, Analysis, Cohort
from bids_fc.citations import Citation, cite
from bids_fc.core.arrays import Array
from bids_fc.core.edges import from_pairs
from bids_fc.group.shrink import MIN_SUBJECTS, Shrunk, shrink_edges
from bids_fc.group.spread import has_repeated_sessions
from bids_fc.outputs.formats import Columns, columns_bytes, matrix_bytes, read_columns
from bids_fc.outputs.group_records import SHRUNK_FOLDER
from bids_fc.outputs.group_tables import run_columns
from bids_fc.outputs.matrices import matrix_sidecar
from bids_fc.outputs.sidecars import read_record, to_json
from bids_fc.outputs.writing import Files, sidecar_bytes
from bids_fc.reports.page import Block
from bids_fc.reports.saved import SavedAnalysis, SavedCohort

PURPOSE = "It is for looking at one person. Do not test groups on it, since every matrix holds a part of the others."
MEJIA = cite("mejia2015")


@dataclass(frozen=True)
class ShrinkageRecord:
    """Whether the variance between days was learnt from repeated sessions."""

    between_days: bool


def _compute(cohort: Cohort) -> Shrunk | None:
    plan = cohort.plan
    if not plan.spec.shrink or cohort.variances is None or len(plan.subjects) < MIN_SUBJECTS:
        return None
    return shrink_edges(cohort.working, cohort.variances, plan.visits)


def _warnings(cohort: Cohort, shrunk: Shrunk | None) -> Iterator[str]:
    plan = cohort.plan
    if plan.spec.shrink and not plan.entry.has_se:
        yield f"{plan.entry.name} has no SEs, so its matrices were not shrunk."
    elif plan.spec.shrink and shrunk is None:
        yield f"--shrink needs {MIN_SUBJECTS} subjects to learn their spread from, so no matrix was shrunk."


def _shrunk_bytes(analysed: Analysed, working: Array) -> bytes:
    edges = analysed.plan.entry.scale.from_working(working.astype(float))
    return matrix_bytes(analysed.nodes.names, from_pairs(edges, len(analysed.nodes), diagonal=1.0))


def _files(analysed: Analysed, shrunk: Shrunk) -> Files:
    plan = analysed.plan
    description = f"The estimate, shrunk towards the mean of {len(plan.subjects)} subjects by its SEs. {PURPOSE}"
    metadata = {"Settings": plan.records[0].settings, "Cohort": plan.outputs.name}
    files: Files = {}
    names = []
    for record, edges in zip(plan.records, shrunk.values):
        outputs = replace(record.outputs, folder=plan.outputs.folder / SHRUNK_FOLDER)
        files[outputs.path("relmat.json", stat="shrunk")] = matrix_sidecar(outputs, "shrunk", description, metadata)
        files[outputs.path("relmat.tsv", stat="shrunk")] = partial(_shrunk_bytes, analysed, edges)
        names.append(outputs.path("relmat.tsv", stat="shrunk").name)
    listing: Columns = {**run_columns(plan.runs), "own_weight": shrunk.own_weight, "file": names}
    return files | {
        plan.outputs.path("shrinkage.tsv"): columns_bytes(listing),
        plan.outputs.path("shrinkage.json"): sidecar_bytes(
            to_json(ShrinkageRecord(has_repeated_sessions(plan.visits)))
        ),
    }


def _shrunk_estimators(cohort: SavedCohort) -> list[SavedAnalysis]:
    return [saved for saved in cohort.estimators if saved.outputs.path("shrinkage.json").exists()]


def _figures(cohort: SavedCohort) -> Iterator[Block]:
    from bids_fc.drawing.charts import strips_figure

    weights = {
        saved.entry.name: read_columns(saved.outputs.path("shrinkage.tsv"))["own_weight"]
        for saved in _shrunk_estimators(cohort)
    }
    if weights:
        image = strips_figure(weights, "Own weight (0 to 1)")
        yield Block(
            title="Shrunk matrices",
            paragraphs=[f"The folder group/{SHRUNK_FOLDER} has each run's matrix, moved towards the mean. {PURPOSE}"],
            facts={f"{name}: a run's own weight": float(np.nanmedian(own)) for name, own in weights.items()},
            pictures=[cohort.picture("shrinkage", image, "The weight of each run's own edges against the mean's")],
            files=[saved.outputs.path("shrinkage.tsv") for saved in cohort.estimators],
        )


def _methods(cohort: SavedCohort) -> Iterator[str]:
    for saved in _shrunk_estimators(cohort)[:1]:
        record = read_record(ShrinkageRecord, saved.outputs.path("shrinkage.json"))
        days = " and the variance between sessions" if record.between_days else ""
        yield (
            f"For display, each run's matrix was shrunk towards the mean by its SEs{days} (after {MEJIA.short}). No "
            "test used the shrunk matrices."
        )


def _citations(cohort: SavedCohort) -> list[Citation]:
    return [MEJIA] if _shrunk_estimators(cohort) else []


ANALYSIS = Analysis(
    name="shrinkage",
    rank=62,
    compute=_compute,
    warnings=_warnings,
    files=_files,
    figures=_figures,
    methods=_methods,
    citations=_citations,
)
