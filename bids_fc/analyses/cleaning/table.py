"""The table of the ways of cleaning. It is made from the saved results, so those of earlier commands count too."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_fc.analyses import agreement, means
from bids_fc.inputs.bids.names import join_entities, without
from bids_fc.outputs.formats import read_columns, table_bytes
from bids_fc.outputs.group_tables import AnalysisRecord, read_analysis
from bids_fc.outputs.results import CLEANING, ResultRecord
from bids_fc.outputs.writing import Files

# These columns are those of each cohort's table of estimators.
CRITERIA = (
    "qcfc_median_absolute",
    "qcfc_share_significant",
    "qcfc_distance_dependence",
    "mean_edge_icc",
    "split_half_concordance",
)


@dataclass(frozen=True, eq=False)
class Way:
    """One estimator under one way of cleaning, with its ``criteria`` and the ``results`` that they come from."""

    record: AnalysisRecord
    criteria: dict[str, float]
    results: tuple[ResultRecord, ...]

    @property
    def feature(self) -> str | None:
        return self.record.outputs.entities.get("feature")

    @property
    def name(self) -> str:
        return " ".join(filter(None, [self.feature, self.record.outputs.desc])) or "(no desc)"

    @property
    def cohort(self) -> str:
        """What it shares with the other ways of cleaning the same runs."""
        return join_entities(without(self.record.outputs.entities, "feature"))


@dataclass(frozen=True, eq=False)
class Compared:
    """Two ways or more of cleaning the same runs."""

    ways: tuple[Way, ...]

    def subjects_lost(self, way: Way) -> int:
        """Those that it lacks, of all that any of the ways has outputs of."""
        known = {name for other in self.ways for name in (*other.record.subjects, *other.record.excluded_subjects)}
        return len(known) - len(way.record.subjects)

    def rows(self) -> Iterator[dict[str, object]]:
        for way in self.ways:
            yield {
                "desc": way.record.outputs.desc,
                "feature": way.feature,
                "estimator": way.record.outputs.measure,
                "cohort": way.cohort,
                "subjects": len(way.record.subjects),
                "subjects_lost": self.subjects_lost(way),
                "dof": way.record.dof,
                "dof_lost": way.record.lost_dof,
                **way.criteria,
            }


def _ways(output: Path, records: Sequence[ResultRecord]) -> Iterator[Way]:
    whole = {(record.cohort, record.analysis): record for record in records if record.is_whole}
    for (name, analysis), of_means in whole.items():
        stem = of_means.outputs.without_estimator() if analysis == means.ANALYSIS.name else None
        shared = whole.get((stem.name, agreement.ANALYSIS.name)) if stem else None
        if not (stem and shared and stem.path("estimators.tsv") in shared.paths):
            continue
        table = read_columns(stem.path("estimators.tsv"))
        for row in np.flatnonzero(table["estimator"] == of_means.outputs.measure):
            criteria = {column: float(table[column][row]) if column in table else np.nan for column in CRITERIA}
            yield Way(read_analysis(output, name), criteria, (of_means, shared))


def compare_cleaning(output: Path, records: Sequence[ResultRecord]) -> list[Compared]:
    """The results that differ only in ``desc`` or ``feature``, and that took the same subgroup in the same way."""
    alike: dict[tuple[object, ...], list[Way]] = {}
    for way in _ways(output, records):
        record = way.record
        alike.setdefault((way.cohort, record.where, record.harmonized, record.kept_terms), []).append(way)
    return [Compared(tuple(ways)) for ways in alike.values() if len({way.name for way in ways}) > 1]


def results_of(compared: Sequence[Compared]) -> list[ResultRecord]:
    return [result for family in compared for way in family.ways for result in way.results]


def table_path(output: Path) -> Path:
    return output / "group" / "cleaning.tsv"


def cleaning_result(output: Path, compared: Sequence[Compared]) -> tuple[ResultRecord, Files]:
    """The table, which stays for as long as the results that it shows."""
    record = ResultRecord(
        output=output, cohort="group", analysis=CLEANING, title="the comparison of cleaning strategies"
    )
    rows = [row for family in compared for row in family.rows()]
    return record.showing(results_of(compared)), {table_path(output): table_bytes(rows)}
