"""Each run's matrix, shrunk towards the cohort's mean. No other analysis reads these."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bids_fc.analyses.entry import Analysed, Analysis
from bids_fc.analyses.shrinkage.options import ShrinkageOptions
from bids_fc.citations import cite
from bids_fc.cohorts.plan import CohortPlan, Question
from bids_fc.cohorts.values import Cohort
from bids_fc.core.arrays import Array
from bids_fc.core.edges import from_pairs
from bids_fc.group.spread import MIN_SUBJECTS, Shrunk, has_repeated_sessions, shrink_edges
from bids_fc.inputs.bids.participants import Participants
from bids_fc.outputs.formats import Columns, columns_bytes, matrix_bytes, read_columns
from bids_fc.outputs.group_tables import run_columns
from bids_fc.outputs.matrices import matrix_sidecar
from bids_fc.outputs.sidecars import read_record, to_json
from bids_fc.outputs.writing import Files, sidecar_bytes
from bids_fc.reports.page import Block
from bids_fc.reports.saved import SavedCohort

SHRUNK_FOLDER = "shrunk"
PURPOSE = "It is for looking at one person. Do not test groups on it, since every matrix holds a part of the others."
MEJIA = cite("mejia2015")


@dataclass(frozen=True)
class ShrinkageRecord:
    """Whether the variance between days was learnt from repeated sessions."""

    between_days: bool


def _check(plan: CohortPlan, table: Participants) -> Question | None:
    return Question(title="the shrinkage") if plan.options.of(ShrinkageOptions).shrink else None


def _compute(cohort: Cohort) -> Shrunk | None:
    plan = cohort.plan
    if not plan.options.of(ShrinkageOptions).shrink or cohort.variances is None or len(plan.subjects) < MIN_SUBJECTS:
        return None
    return shrink_edges(cohort.working, cohort.variances, plan.visits)


def _warnings(cohort: Cohort, shrunk: Shrunk | None) -> Iterator[str]:
    plan = cohort.plan
    if plan.options.of(ShrinkageOptions).shrink and not plan.entry.has_se:
        yield f"{plan.entry.name} has no SEs, so its matrices were not shrunk."
    elif plan.options.of(ShrinkageOptions).shrink and shrunk is None:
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


def _figures(cohort: SavedCohort) -> Iterator[Block]:
    from bids_fc.drawing.charts import strips_figure

    paths = {saved.entry.name: saved.outputs.path("shrinkage.tsv") for saved in cohort.estimators}
    weights = {name: read_columns(path)["own_weight"] for name, path in paths.items()}
    image = strips_figure(weights, "Weight of the run's own data (0 to 1)")
    yield Block(
        title="Shrunk matrices",
        paragraphs=[f"The folder group/{SHRUNK_FOLDER} has each run's matrix, moved towards the mean. {PURPOSE}"],
        facts={f"{name}: a run's own weight": float(np.nanmedian(values)) for name, values in weights.items()},
        pictures=[cohort.picture("shrinkage", image, "The weight of each run's own edges against the mean's")],
        files=list(paths.values()),
    )


def _methods(cohort: SavedCohort) -> Iterator[str]:
    record = read_record(ShrinkageRecord, cohort.estimators[0].outputs.path("shrinkage.json"))
    days = " and the variance between sessions" if record.between_days else ""
    yield (
        f"For display, each run's matrix was shrunk towards the mean by its SEs{days} (after {MEJIA.short}). No test "
        "used the shrunk matrices."
    )


ANALYSIS = Analysis(
    name="shrinkage",
    rank=62,
    check=_check,
    compute=_compute,
    warnings=_warnings,
    files=_files,
    figures=_figures,
    methods=_methods,
    citations=lambda cohort: [MEJIA],
)
