"""Power for the next study: the reliability of longer runs, and the subjects that an effect needs."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product

import numpy as np

from bids_fc.analyses.entry import Analysed, Analysis
from bids_fc.cohorts.values import Cohort
from bids_fc.core.arrays import mean_present
from bids_fc.group.spread import (
    POWER,
    VarianceShares,
    edge_spread,
    has_repeated_sessions,
    subjects_needed,
    variance_shares,
)
from bids_fc.outputs.formats import read_columns, table_bytes
from bids_fc.outputs.sidecars import read_record, to_json
from bids_fc.outputs.writing import Files, sidecar_bytes
from bids_fc.reports.page import Block, columns_table
from bids_fc.reports.saved import SavedAnalysis, SavedCohort

# Multiples of the present runs' length, from half to four times.
LENGTHENINGS = (0.5, 1, 2, 4)
# Cohen's small, medium and large.
EFFECT_SIZES = (0.2, 0.5, 0.8)
COLUMN_TITLES = {
    "minutes": "Minutes",
    "reliability": "Reliability",
    "effect_size": "Effect, in SDs",
    "subjects_one_edge": "Subjects, for one edge",
    "subjects_all_edges": "Subjects, corrected over all edges",
}
# By whether sessions were repeated.
NO_FORECAST = {
    True: "Subjects differ no more than one subject's sessions do, so nothing can be forecast.",
    False: "The SEs are as large as the differences between subjects, so nothing can be forecast from them. The SEs "
    "may be conservative, and repeated sessions would show that.",
}


@dataclass(frozen=True)
class PowerRecord:
    """Whether the variance between days was learnt from repeated sessions, and the level of the planned test."""

    between_days: bool
    alpha: float


def _compute(cohort: Cohort) -> VarianceShares | None:
    if cohort.variances is None:
        return None
    return variance_shares(edge_spread(cohort.working, cohort.variances, cohort.plan.visits))


def _files(analysed: Analysed, shares: VarianceShares) -> Files:
    plan, alpha = analysed.plan, analysed.plan.rule.alpha
    minutes = float(mean_present(np.array([run.quality.seconds for run in plan.runs]))) / 60
    rows = [
        {
            "lengthening": lengthening,
            "minutes": lengthening * minutes,
            "reliability": shares.reliability(lengthening),
            "effect_size": effect,
            "subjects_one_edge": subjects_needed(effect, shares.reliability(lengthening), alpha),
            "subjects_all_edges": subjects_needed(effect, shares.reliability(lengthening), alpha / shares.edges),
        }
        for lengthening, effect in product(LENGTHENINGS, EFFECT_SIZES)
    ]
    record = PowerRecord(between_days=has_repeated_sessions(plan.visits), alpha=alpha)
    return {
        plan.outputs.path("planning.tsv"): table_bytes(rows),
        plan.outputs.path("planning.json"): sidecar_bytes(to_json(record)),
    }


def _block(saved: SavedAnalysis) -> Block:
    record = read_record(PowerRecord, saved.outputs.path("planning.json"))
    table = read_columns(saved.outputs.path("planning.tsv"))
    now, doubled = (table["reliability"][table["lengthening"] == factor][0] for factor in (1, 2))
    title = f"{saved.entry.name}: planning the next study"
    if now == 0:
        return Block(title, [NO_FORECAST[record.between_days]])
    between = (
        "That is between days, as in this study's sessions."
        if record.between_days
        else "Without repeated sessions, this uses the SEs alone. It is too high if edges change between days, and "
        "too low if the SEs are conservative, as those of joint are for a fine atlas."
    )
    shown = np.isin(table["lengthening"], (1, 2))
    return Block(
        title=title,
        paragraphs=[
            f"One run's edges have a reliability of about {now:.2f}, and twice the minutes would give "
            f"{doubled:.2f}. {between}",
            f"The table gives the subjects in two equal groups together, for {POWER:.0%} power at "
            f"p ≤ {record.alpha:g}. An effect is in SDs of the true differences between people.",
        ],
        tables=[columns_table({heading: table[column][shown] for column, heading in COLUMN_TITLES.items()})],
        files=[saved.outputs.path("planning.tsv")],
    )


def _figures(cohort: SavedCohort) -> list[Block]:
    return list(map(_block, cohort.estimators))


def _methods(cohort: SavedCohort) -> Iterator[str]:
    record = read_record(PowerRecord, cohort.estimators[0].outputs.path("planning.json"))
    source = "the variance between sessions and the SEs" if record.between_days else "the SEs"
    yield f"The reliability of longer runs was forecast from {source}."


ANALYSIS = Analysis(name="power", rank=64, compute=_compute, files=_files, figures=_figures, methods=_methods)
