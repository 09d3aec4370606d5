"""The ways of cleaning on the group's page."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bids_fc.analyses.cleaning.table import Compared, table_path
from bids_fc.reports.page import Block, Listing, Picture

HEADINGS = {
    "qcfc_median_absolute": "QC-FC: median |r|",
    "qcfc_share_significant": "QC-FC: share with p < 0.05",
    "qcfc_distance_dependence": "QC-FC: dependence on distance",
    "dof_lost": "Degrees of freedom lost",
    "subjects_lost": "Subjects lost",
    "mean_edge_icc": "Mean edge ICC",
    "split_half_concordance": "Split-half concordance",
}
HOW_TO_READ = (
    "QC-FC is each edge's correlation with head motion over subjects. It should be near zero, and so should its "
    "dependence on the distance between regions. With fewer subjects, its median is larger by chance. Higher "
    "reliability is better, but artefacts that repeat raise it too."
)
# What a column needs, for when no row has it.
NEEDS = {
    ("qcfc_median_absolute",): "QC-FC needs the head motion of four subjects.",
    ("qcfc_distance_dependence",): "The dependence of QC-FC on distance needs the regions' positions.",
    ("mean_edge_icc", "split_half_concordance"): (
        "Reliability needs two sessions or runs of each subject, or --split-half at the participant level."
    ),
}


def cleaning_block(output: Path, compared: Sequence[Compared]) -> Block:
    from bids_fc.drawing.charts import criteria_figure

    ways = [way for family in compared for way in family.ways]
    rows = [row for family in compared for row in family.rows()]
    varying = [key for key in ("estimator", "cohort") if len({row[key] for row in rows}) > 1]
    names = [", ".join([way.name, *(str(row[key]) for key in varying)]) for way, row in zip(ways, rows)]
    columns = {column: np.array([row[column] for row in rows], dtype=float) for column in HEADINGS}
    known = {column: values for column, values in columns.items() if np.isfinite(values).any()}
    lacking = [need for needed, need in NEEDS.items() if known.keys().isdisjoint(needed)]
    image = criteria_figure(names, {HEADINGS[column]: values for column, values in known.items()})
    caption = (
        "The cleaning strategies, by the effects of motion that they leave, by what they cost, and by reliability."
    )
    return Block(
        paragraphs=[" ".join([HOW_TO_READ, *lacking])],
        pictures=[Picture(image, caption, "wide", output / "group" / "figures" / "cleaning.svg")],
        tables=[Listing(["Cleaning", *(HEADINGS[column] for column in known)], list(zip(names, *known.values())))],
        files=[table_path(output)],
    )
