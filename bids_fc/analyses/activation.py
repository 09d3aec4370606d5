"""The group's response to a task, in each region and contrast."""

from collections.abc import Iterator
from dataclasses import replace

from bids_fc.analyses.entry import Analysed, Analysis, Cohort
from bids_fc.group.activation import GroupActivation, group_activation
from bids_fc.outputs.cohort import read_activations
from bids_fc.outputs.formats import Columns, columns_bytes
from bids_fc.outputs.writing import Files
from bids_fc.reports.page import Block
from bids_fc.reports.saved import SavedCohort


def _compute(cohort: Cohort) -> GroupActivation | None:
    found = read_activations(cohort.plan.records)
    if found is None:
        return None
    alternative = cohort.plan.records[0].options.get("alternative", "two-sided")
    return group_activation(cohort.by_subject(found.values), found.contrasts, found.names, alternative)


def _files(analysed: Analysed, activation: GroupActivation) -> Files:
    columns: Columns = {
        "name": activation.names,
        "contrast": activation.contrasts,
        "estimate": activation.summary.mean,
        "se": activation.summary.se,
        "t": activation.t,
        "p": activation.p,
        "q": activation.q,
        "ci_lower": activation.summary.lower,
        "ci_upper": activation.summary.upper,
        "n": activation.summary.count,
    }
    return {analysed.plan.outputs.path("activation.tsv"): columns_bytes(columns)}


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
