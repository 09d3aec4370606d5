"""The group's response to a task, in each region and contrast."""

from collections.abc import Iterator
from dataclasses import replace

from bids_fc.analyses.entry import Analysed, Analysis
from bids_fc.cohorts.values import Cohort
from bids_fc.group.summaries import GroupActivation, group_activation
from bids_fc.outputs.axes import TableAxis
from bids_fc.outputs.writing import Files
from bids_fc.reports.page import Block
from bids_fc.reports.saved import SavedCohort


def _compute(cohort: Cohort) -> GroupActivation | None:
    found = cohort.measure("activation")
    if not found.values.size:
        return None
    alternative, labels = cohort.plan.records[0].options.get("alternative", "two-sided"), found.axis.labels
    return group_activation(cohort.by_subject(found.values), labels["contrast"], labels["name"], alternative)


def _files(analysed: Analysed, activation: GroupActivation) -> Files:
    summary = activation.summary
    stats = {
        "estimate": (summary.mean, "The mean contrast"),
        "se": (summary.se, "Its SE"),
        "t": (activation.t, "Student's t"),
        "p": (activation.p, "Its p"),
        "q": (activation.q, "p, adjusted over regions"),
        "ci_lower": (summary.lower, "The lower limit of the 95% interval"),
        "ci_upper": (summary.upper, "The upper limit of the 95% interval"),
        "n": (summary.count, "The number of subjects"),
    }
    axis = TableAxis("activation", {"name": activation.names, "contrast": activation.contrasts})
    return axis.files(analysed.plan.outputs, stats, analysed.plan.metadata)


def _figures(cohort: SavedCohort) -> Iterator[Block]:
    from bids_fc.reports.estimate_blocks import activation_pictures

    for saved in cohort.estimators:
        if pictures := list(activation_pictures(saved.outputs, saved.record.alpha)):
            in_files = [
                replace(picture, path=saved.outputs.figures.path(f"activation{number}.svg"))
                for number, picture in enumerate(pictures, start=1)
            ]
            yield Block(
                title=f"{saved.entry.name}: activation", pictures=in_files, files=[saved.outputs.path("activation.tsv")]
            )


ANALYSIS = Analysis(name="activation", rank=50, compute=_compute, files=_files, figures=_figures)
