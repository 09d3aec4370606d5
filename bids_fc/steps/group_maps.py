"""Analysing a cohort's seed maps, and writing the results."""

from dataclasses import replace

from bids_fc.analyses import agreement, harmonization, means
from bids_fc.analyses.maps.results import assess_maps, map_warnings, mean_map
from bids_fc.analyses.maps.tables import map_model_files, mean_files
from bids_fc.analyses.model import analysis as model
from bids_fc.analyses.model.checks import ModelPlan
from bids_fc.cohorts.maps import read_cohort_maps
from bids_fc.cohorts.plan import CohortPlan
from bids_fc.cohorts.sites import Harmonization
from bids_fc.group.combat import harmonize
from bids_fc.inputs.bids.names import natural_order
from bids_fc.outputs.group_tables import runs_bytes
from bids_fc.outputs.maps import anatomy_files, axis_of
from bids_fc.outputs.results import write_results
from bids_fc.outputs.writing import Files

# Maps share the checks and the records of these analyses. The last one has the table of runs.
ANALYSES_OF_MAPS = (means.ANALYSIS, model.ANALYSIS, harmonization.ANALYSIS, agreement.ANALYSIS)


def analyse_and_write_maps(plan: CohortPlan, lists_runs: bool) -> None:
    """One seed's maps. It ``lists_runs`` in a table if its cohort has no matrices, which would do so."""
    maps = read_cohort_maps(plan.records)
    if sites := plan.question(Harmonization):
        found = harmonize(maps.z, sites.sites, sites.covariates)
        maps = replace(maps, z=found.values, site_scales=found.effects.scale)
    axis = axis_of(maps.anatomy)
    of_mean = mean_files(plan, mean_map(plan, maps), axis) | anatomy_files(plan.outputs, maps.anatomy)
    results = [(plan.results[means.ANALYSIS.name], of_mean | means.record_files(plan))]
    if asked := plan.question(ModelPlan):
        tested, record = assess_maps(plan, asked, maps, axis), plan.results[model.ANALYSIS.name]
        record = replace(record, warnings=(*record.warnings, *map_warnings(plan, maps, tested, axis.place)))
        results.append((record, map_model_files(plan, asked, tested, maps.anatomy, axis)))
    if lists_runs:
        runs = sorted((*plan.runs, *plan.excluded), key=lambda run: natural_order(run.outputs.name))
        table: Files = {plan.outputs.of_run().path("runs.tsv"): runs_bytes(runs, further={})}
        results.append((plan.results[agreement.ANALYSIS.name], table))
    write_results(results)
