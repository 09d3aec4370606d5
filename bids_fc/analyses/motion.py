"""How each edge correlates with head motion over subjects (QC-FC)."""

from collections.abc import Iterator

import numpy as np
from scipy.spatial.distance import pdist

from bids_fc.analyses.entry import Analysed, Analysis, Row
from bids_fc.cohorts.values import Cohort
from bids_fc.core.edges import upper_pairs
from bids_fc.core.scales import CORRELATION
from bids_fc.group.motion import MotionEffect, motion_effect
from bids_fc.outputs.writing import Files
from bids_fc.reports.page import Block, Picture, Statistic
from bids_fc.reports.saved import SavedAnalysis, SavedCohort


def _compute(cohort: Cohort) -> MotionEffect | None:
    mean_fd = cohort.by_subject(np.array([run.quality.mean_fd for run in cohort.plan.runs]))
    return motion_effect(cohort.by_subject(cohort.compared.values), mean_fd, cohort.nodes.centres)


def _files(analysed: Analysed, motion: MotionEffect) -> Files:
    stats = {"qcfc": (motion.correlation, "The correlation over subjects with mean framewise displacement")}
    return analysed.edge_files(stats)


def _columns(analysed: Analysed, motion: MotionEffect) -> Row:
    return {
        "qcfc_median_absolute": motion.median_absolute,
        "qcfc_share_significant": motion.share_significant,
        "qcfc_distance_dependence": motion.distance_dependence,
    }


def _picture(saved: SavedAnalysis) -> Picture:
    from bids_fc.drawing import charts

    correlation, distances = upper_pairs(saved.matrix("qcfc")), pdist(saved.nodes.centres)
    if np.isfinite(distances).any():
        image = charts.scatter_figure(distances, correlation, "Distance (mm)", "QC-FC (r)", line="zero")
    else:
        image = charts.strips_figure({"Edges": correlation}, "QC-FC (r)")
    return saved.picture("motion", image, "Each edge's correlation with head motion over subjects (QC-FC)")


def _figures(cohort: SavedCohort) -> Iterator[Block]:
    files = [saved.outputs.path("relmat.tsv", "qcfc") for saved in cohort.estimators]
    yield Block(title="Head motion", pictures=list(map(_picture, cohort.estimators)), files=files)


def _statistics(saved: SavedAnalysis) -> Iterator[Statistic]:
    yield Statistic("Correlation with motion", saved.matrix("qcfc"), CORRELATION)


ANALYSIS = Analysis(
    name="motion", rank=70, compute=_compute, files=_files, columns=_columns, figures=_figures, statistics=_statistics
)
