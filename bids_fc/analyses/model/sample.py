"""The table that describes the sample: everyone, and each group of the model's first factor between subjects."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bids_fc.analyses.model.checks import ModelPlan
from bids_fc.cohorts.plan import CohortPlan
from bids_fc.outputs.formats import columns_bytes, read_columns
from bids_fc.reports.page import Block, Listing, shown
from bids_fc.reports.saved import SavedCohort

EVERYONE = "All"
# More would not fit across the page.
MAX_DESCRIBED_GROUPS = 6
COLUMNS = ("variable", "level", "group", "n", "mean", "sd", "min", "max")


def _observations(plan: CohortPlan, model: ModelPlan | None) -> pd.DataFrame:
    """The observations of the model, or else the subjects, with the quality of their runs."""
    rows = model.observations if model else plan.subjects.values()
    quality = pd.DataFrame(
        {
            "mean FD (mm)": [run.quality.mean_fd for run in plan.runs],
            "minutes in a run": [run.quality.seconds / 60 for run in plan.runs],
        }
    )
    owners = {run: observation for observation, runs in enumerate(rows) for run in runs}
    described = quality.groupby(owners).mean().reset_index(drop=True).dropna(axis=1, how="all")
    subjects = pd.Index([plan.runs[runs[0]].outputs.subject for runs in rows])
    return pd.concat([model.design.data if model else None, described], axis=1).set_index(subjects)


def _rows(observations: pd.DataFrame, group: str) -> Iterator[tuple[object, ...]]:
    """A row for each variable or level. A subject counts with the mean of their numbers, and once in each level."""
    yield ("subjects", "", group, observations.index.nunique(), *[np.nan] * 4)
    for name, column in observations.items():
        if column.dtype.kind == "f":
            by_subject = column.groupby(level=0).mean()
            yield (
                name,
                "",
                group,
                by_subject.count(),
                by_subject.mean(),
                by_subject.std(),
                by_subject.min(),
                by_subject.max(),
            )
        else:
            for level in column.cat.categories:
                yield (name, str(level), group, column.index[column == level].nunique(), *[np.nan] * 4)


def _all_rows(observations: pd.DataFrame) -> list[tuple[object, ...]]:
    rows = list(_rows(observations, EVERYONE))
    for name, column in observations.select_dtypes("category").items():
        if column.groupby(level=0).nunique().max() == 1 and column.nunique() <= MAX_DESCRIBED_GROUPS:
            groups = observations.groupby(str(name), observed=True)
            return rows + [row for level, members in groups for row in _rows(members, f"{name} {level}")]
    return rows


def sample_bytes(plan: CohortPlan, model: ModelPlan | None) -> bytes:
    return columns_bytes(dict(zip(COLUMNS, zip(*_all_rows(_observations(plan, model))))))


def sample_blocks(cohort: SavedCohort) -> Iterator[Block]:
    saved = cohort.estimators[0]
    path = saved.outputs.adding(model=saved.label).path("sample.tsv")
    if not path.exists():  # Earlier releases wrote none.
        return
    table = read_columns(path, COLUMNS[:3])
    cells: dict[str, list[str]] = {}
    for variable, level, _, n, mean, sd, *_ in zip(*table.values()):
        name = variable if level == "n/a" else f"{variable}: {level}"
        cells.setdefault(name, []).append(shown(n) if np.isnan(mean) else f"{shown(mean)} ({shown(round(sd, 12))})")
    yield Block(
        paragraphs=["The table counts subjects, or gives their mean and SD."],
        tables=[Listing(["", *dict.fromkeys(table["group"])], [[name, *row] for name, row in cells.items()])],
        files=[path],
    )
