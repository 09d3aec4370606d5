"""Every run's graph measures at the same densities. The model tests their means over that range."""

from collections.abc import Iterator

import numpy as np

from bids_fc.analyses.entry import Analysed, Analysis, Cohort
from bids_fc.citations import Citation, cite
from bids_fc.group.tangent import MAX_LACKING_SHARE
from bids_fc.inputs.bids.names import as_label
from bids_fc.networks.densities import DensityMeasures, mean_over_range
from bids_fc.outputs.formats import columns_bytes, read_columns
from bids_fc.outputs.group_tables import run_columns
from bids_fc.outputs.writing import Files
from bids_fc.reports.page import Block
from bids_fc.reports.saved import SavedAnalysis, SavedCohort
from bids_fc.words import first_few, listed

DRAWN_MEASURES = ("global_efficiency", "clustering", "modularity", "small_worldness")
RUBINOV = cite("rubinov2010")


def _compute(cohort: Cohort) -> DensityMeasures | None:
    return cohort.graphs if cohort.plan.spec.densities else None


def _warnings(cohort: Cohort, measures: DensityMeasures | None) -> Iterator[str]:
    plan = cohort.plan
    if measures is None:
        return
    if cohort.graph_rules.modules is None:
        yield "The regions have no networks, so participation and segregation use each graph's own communities."
    if unused := [name for name, used in zip(cohort.nodes.names, cohort.graph_rules.used) if not used]:
        yield f"The graphs leave out what over {MAX_LACKING_SHARE:.0%} of the runs lack: {first_few(unused)}."
    if np.any(np.nansum(measures.of_nodes["degree"][0], axis=1) == 0):
        yield f"At a density of {plan.spec.densities[0]:g}, some graphs have no edge. Give higher --densities."
    if len({tuple(np.isfinite(own)) for own in measures.of_nodes["degree"][0]}) > 1:
        yield "A few runs lack regions that others have. Their graphs are smaller, which moves their measures."
    if plan.entry.scale.signed:
        fewest = min(float(np.mean(row[np.isfinite(row)] > 0)) for row in cohort.estimates if np.isfinite(row).any())
        if fewest < max(plan.spec.densities):
            yield f"One run has only {fewest:.0%} positive edges. Others fill its graph."


def _files(analysed: Analysed, measures: DensityMeasures) -> Files:
    plan, densities, names = analysed.plan, analysed.plan.spec.densities, analysed.nodes.names
    runs = run_columns(plan.runs)
    of_graphs = {
        **{column: np.repeat(cells, len(densities)) for column, cells in runs.items()},
        "density": np.tile(densities, len(plan.runs)),
        **{name: values.T.ravel() for name, values in measures.of_graph.items()},
    }
    of_nodes = {
        **{column: np.repeat(cells, len(names)) for column, cells in runs.items()},
        "region": np.tile(names, len(plan.runs)),
        **{name: mean_over_range(values, densities).ravel() for name, values in measures.of_nodes.items()},
    }
    return {
        plan.outputs.path("densities.tsv"): columns_bytes(of_graphs),
        plan.outputs.path("densitynodes.tsv"): columns_bytes(of_nodes),
    }


def _measured(cohort: SavedCohort) -> list[SavedAnalysis]:
    return [saved for saved in cohort.estimators if saved.outputs.path("densities.tsv").exists()]


def _figures(cohort: SavedCohort) -> Iterator[Block]:
    from bids_fc.drawing.charts import curves_figure

    for saved in _measured(cohort):
        table = read_columns(saved.outputs.path("densities.tsv"))
        densities = np.unique(table["density"])
        pictures = []
        for measure in DRAWN_MEASURES:
            name, curves = measure.replace("_", " "), table[measure].reshape(-1, len(densities))
            image = curves_figure(densities, curves, "Density", name.capitalize())
            pictures.append(
                saved.picture(as_label(measure), image, f"Each run's {name} at each density, with the median")
            )
        yield Block(
            title=f"{saved.entry.name}: graph measures at common densities",
            pictures=pictures,
            files=[saved.outputs.path("densities.tsv"), saved.outputs.path("densitynodes.tsv")],
        )


def _methods(cohort: SavedCohort) -> Iterator[str]:
    for saved in _measured(cohort)[:1]:
        densities = np.unique(read_columns(saved.outputs.path("densities.tsv"))["density"])
        yield (
            f"Each matrix was thresholded to keep {listed([f'{100 * own:g}%' for own in densities])} of its edges, and "
            f"graph measures ({RUBINOV.short}) were averaged over that range. Small-worldness was relative to rewired "
            "graphs with the same degrees."
        )


def _citations(cohort: SavedCohort) -> list[Citation]:
    return [RUBINOV] if _measured(cohort) else []


ANALYSIS = Analysis(
    name="densities",
    rank=35,
    compute=_compute,
    warnings=_warnings,
    files=_files,
    figures=_figures,
    methods=_methods,
    citations=_citations,
)
