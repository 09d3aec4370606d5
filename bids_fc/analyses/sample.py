"""The table that describes the sample: everyone, and each group of the model's first factor between subjects."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bids_fc.analyses.entry import Analysed, Analysis, Cohort
from bids_fc.outputs.formats import columns_bytes, read_columns
from bids_fc.outputs.group_plan import CohortPlan
from bids_fc.outputs.writing import Files
from bids_fc.reports.page import Block, Listing, shown
from bids_fc.reports.saved import SavedCohort

EVERYONE = "All"
MAX_GROUPS = 6
COLUMNS = ("variable", "level", "group", "n", "mean", "sd", "min", "max")


def _observations(plan: CohortPlan) -> pd.DataFrame:
    """Those of the model, or else the subjects, with the quality of their runs."""
    rows = plan.model.observations if plan.model else plan.subjects.values()
    quality = pd.DataFrame(
        {
            "mean FD (mm)": [run.quality.mean_fd for run in plan.runs],
            "minutes in a run": [run.quality.seconds / 60 for run in plan.runs],
        }
    )
    owners = {run: observation for observation, own in enumerate(rows) for run in own}
    described = quality.groupby(owners).mean().reset_index(drop=True).dropna(axis=1, how="all")
    subjects = pd.Index([plan.runs[own[0]].outputs.subject for own in rows])
    return pd.concat([plan.model.design.data if plan.model else None, described], axis=1).set_index(subjects)


def _rows(observations: pd.DataFrame, group: str) -> Iterator[tuple[object, ...]]:
    """A subject counts once: with the mean of their numbers, and in each level that they have."""
    yield ("subjects", "", group, observations.index.nunique(), *[np.nan] * 4)
    for name, column in observations.items():
        if column.dtype.kind == "f":
            own = column.groupby(level=0).mean()
            yield (name, "", group, own.count(), own.mean(), own.std(), own.min(), own.max())
        else:
            for level in column.cat.categories:
                yield (name, str(level), group, column.index[column == level].nunique(), *[np.nan] * 4)


def _compute(cohort: Cohort) -> list[tuple[object, ...]]:
    observations = _observations(cohort.plan)
    rows = list(_rows(observations, EVERYONE))
    for name, column in observations.select_dtypes("category").items():
        if column.groupby(level=0).nunique().max() == 1 and column.nunique() <= MAX_GROUPS:
            groups = observations.groupby(str(name), observed=True)
            return rows + [row for level, own in groups for row in _rows(own, f"{name} {level}")]
    return rows


def _files(analysed: Analysed, rows: list[tuple[object, ...]]) -> Files:
    outputs = analysed.plan.outputs.adding(model=analysed.plan.model.label if analysed.plan.model else None)
    return {outputs.path("sample.tsv"): columns_bytes(dict(zip(COLUMNS, zip(*rows))))}


def _sample(cohort: SavedCohort) -> Iterator[Block]:
    for path in sorted(
        path for path in cohort.estimators[0].outputs.existing("model") if path.name.endswith("_sample.tsv")
    ):
        table = read_columns(path, COLUMNS[:3])
        cells: dict[str, list[str]] = {}
        for variable, level, _, n, mean, sd, *_ in zip(*table.values()):
            name = variable if level == "n/a" else f"{variable}: {level}"
            cells.setdefault(name, []).append(shown(n) if np.isnan(mean) else f"{shown(mean)} ({shown(sd)})")
        yield Block(
            paragraphs=["The table counts subjects, or gives their mean and SD."],
            tables=[Listing(["", *dict.fromkeys(table["group"])], [[name, *own] for name, own in cells.items()])],
            files=[path],
        )


ANALYSIS = Analysis(name="sample", rank=15, compute=_compute, files=_files, sample=_sample)
