"""Every run's graph measures at the same densities. The model tests their means over that range."""

from collections.abc import Iterable, Iterator

import numpy as np

from bids_fc.analyses.densities.options import DensityOptions
from bids_fc.analyses.entry import Analysed, Analysis
from bids_fc.citations import cite
from bids_fc.cohorts.plan import CohortPlan, Question
from bids_fc.cohorts.values import Cohort
from bids_fc.group.tangent import usable_regions
from bids_fc.inputs.bids.names import as_label
from bids_fc.inputs.bids.participants import Participants
from bids_fc.networks.densities import DensityMeasures, GraphRules, mean_over_range, measures_at_densities
from bids_fc.outputs.formats import columns_bytes, read_columns
from bids_fc.outputs.group_tables import run_columns
from bids_fc.outputs.writing import Files
from bids_fc.reports.page import Block
from bids_fc.reports.saved import SavedCohort
from bids_fc.words import listed

DRAWN_MEASURES = ("global_efficiency", "clustering", "modularity", "small_worldness")
RUBINOV = cite("rubinov2010")


def densities_of(plan: CohortPlan) -> tuple[float, ...]:
    return plan.options.of(DensityOptions).rising


def in_percent(densities: Iterable[float]) -> str:
    return listed([f"{100 * density:g}%" for density in densities])


def _check(plan: CohortPlan, table: Participants) -> Question | None:
    densities = densities_of(plan)
    return Question(title=f"the table of graph measures at {in_percent(densities)}") if densities else None


def graph_rules(cohort: Cohort) -> GraphRules:
    """How the cohort's matrices become graphs. A region's module is its first network, and the rest form one more."""
    membership = np.array([*cohort.networks.values(), np.ones(len(cohort.nodes), dtype=bool)])
    modules = membership.argmax(axis=0)
    return GraphRules(
        names=cohort.nodes.names,
        used=usable_regions(cohort.estimates),
        modules=modules if len(set(modules)) > 1 else None,
        densities=densities_of(cohort.plan),
        connected=cohort.plan.rule.connected,
        lower_is_stronger=cohort.plan.entry.scale.lower_is_stronger,
    )


def _compute(cohort: Cohort) -> DensityMeasures | None:
    if not densities_of(cohort.plan):
        return None
    return measures_at_densities(cohort.estimates, graph_rules(cohort), cohort.plan.inference.seed)


def _warnings(cohort: Cohort, measures: DensityMeasures | None) -> Iterator[str]:
    plan = cohort.plan
    if measures is None:
        return
    if graph_rules(cohort).modules is None:
        yield "The regions have no networks, so participation and segregation use each graph's own communities."
    yield from cohort.lacking_warnings("the graphs")
    if np.any(np.nansum(measures.of_nodes["degree"][0], axis=1) == 0):
        yield f"At a density of {densities_of(plan)[0]:g}, some graphs have no edge. Give higher --densities."
    if len({tuple(np.isfinite(degrees)) for degrees in measures.of_nodes["degree"][0]}) > 1:
        yield "A few runs lack regions that others have. Their graphs are smaller, which moves their measures."
    if plan.entry.scale.signed:
        fewest = min(float(np.mean(row[np.isfinite(row)] > 0)) for row in cohort.estimates if np.isfinite(row).any())
        if fewest < max(densities_of(plan)):
            yield f"One run has only {fewest:.0%} positive edges. Others fill its graph."


def _files(analysed: Analysed, measures: DensityMeasures) -> Files:
    plan, densities, names = analysed.plan, densities_of(analysed.plan), analysed.nodes.names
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


def _figures(cohort: SavedCohort) -> Iterator[Block]:
    from bids_fc.drawing.charts import curves_figure

    for saved in cohort.estimators:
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
    densities = np.unique(read_columns(cohort.estimators[0].outputs.path("densities.tsv"))["density"])
    yield (
        f"Each matrix was thresholded to keep {in_percent(densities)} of its edges, and graph measures "
        f"({RUBINOV.short}) were averaged over that range. Small-worldness was relative to rewired graphs with the "
        "same degrees."
    )


ANALYSIS = Analysis(
    name="densities",
    rank=35,
    check=_check,
    compute=_compute,
    warnings=_warnings,
    files=_files,
    figures=_figures,
    methods=_methods,
    citations=lambda cohort: [RUBINOV],
)
