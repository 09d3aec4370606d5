"""What --harmonize keeps, and how much the site explains before and after it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bids_fc.analyses.entry import Analysed, Analysis, Header
from bids_fc.analyses.model.checks import ModelPlan, model_needs
from bids_fc.analyses.model.sites import site_as_written
from bids_fc.cohorts.covariates import Rows
from bids_fc.cohorts.options import GroupOptions
from bids_fc.cohorts.plan import CohortPlan, Needs
from bids_fc.cohorts.sites import Harmonization, site_codes
from bids_fc.cohorts.values import Cohort
from bids_fc.core.arrays import Array, mean_present
from bids_fc.core.edges import upper_pairs
from bids_fc.group.combat import explained_by_site, has_covariates
from bids_fc.group.design import Design
from bids_fc.inputs.bids.participants import Participants
from bids_fc.outputs.formats import columns_bytes, read_columns
from bids_fc.outputs.sidecars import read_record, to_json
from bids_fc.outputs.writing import Files, sidecar_bytes
from bids_fc.reports.page import Block, columns_table
from bids_fc.reports.saved import SavedAnalysis, SavedCohort
from bids_fc.words import counted, listed

HEADINGS = {
    "site": "Site",
    "subjects": "Subjects",
    "mean_before": "Mean edge before",
    "mean_after": "Mean edge after",
    "scale": "Spread against all sites",
}


@dataclass(frozen=True, eq=False)
class SiteShares:
    """The share of each edge's variance that the site explains, and each run's mean edge on the working scale."""

    before: Array
    after: Array
    run_means_before: Array
    run_means_after: Array
    site_scales: Array


@dataclass(frozen=True, kw_only=True)
class HarmonizationRecord:
    """The shares are means over the edges. That ``by_chance`` is what sites that do not differ would explain."""

    column: str
    kept: tuple[str, ...]
    explained_before: float
    explained_after: float
    explained_by_chance: float


def _needs(options: GroupOptions, header: Header) -> Needs:
    column = options.cohort.harmonize
    return Needs(columns=(column, *model_needs(options, header).columns), compares=(column,)) if column else Needs()


def harmonization_of(column: str, sites: tuple[str, ...], design: Design | None, observations: Rows) -> Harmonization:
    """It keeps the terms of the ``design``, whose rows are these ``observations`` of the runs."""
    of_site = (site_as_written(design.formula, column),) if design else ()
    kept = [term.name for term in design.formula.terms if term.columns != of_site] if design else []
    covariates = np.empty((len(sites), 0))
    if design and kept:
        of_observations = design.matrix[:, np.concatenate([design.columns_of[name] for name in kept])]
        covariates = np.full((len(sites), of_observations.shape[1]), np.nan)
        for rows, of_observation in zip(observations, of_observations):
            covariates[list(rows)] = of_observation
    levels, codes = site_codes(sites)
    keeping = f", keeping {listed(kept)}" if kept else ""
    return Harmonization(
        title=f"the harmonisation over {column}",
        summary=(f"Harmonise: {counted(len(levels), 'level')} of {column}, by ComBat{keeping}",),
        column=column,
        levels=levels,
        sites=codes,
        kept=tuple(kept),
        covariates=covariates,
    )


def _check(plan: CohortPlan, table: Participants) -> Harmonization | None:
    column, model = plan.options.cohort.harmonize, plan.question(ModelPlan)
    if column is None:
        return None
    return harmonization_of(column, plan.sites, model.design if model else None, model.observations if model else ())


def _compute(cohort: Cohort) -> SiteShares | None:
    asked, site_scales = cohort.plan.question(Harmonization), cohort.compared.site_scales
    if asked is None or site_scales is None:
        return None
    before, after = cohort.compared_before_transform().values, cohort.compared.values
    return SiteShares(
        before=explained_by_site(before, asked.sites, asked.covariates),
        after=explained_by_site(after, asked.sites, asked.covariates),
        run_means_before=np.array(list(map(mean_present, before))),
        run_means_after=np.array(list(map(mean_present, after))),
        site_scales=np.median(site_scales, axis=1),
    )


def _record(plan: CohortPlan, asked: Harmonization, shares: SiteShares) -> HarmonizationRecord:
    is_known = has_covariates(asked.covariates)
    independent = {(run.outputs.subject, site) for run, site, known in zip(plan.runs, asked.sites, is_known) if known}
    dof = max(len(independent) - 1 - asked.covariates.shape[1], len(asked.levels))
    return HarmonizationRecord(
        column=asked.column,
        kept=asked.kept,
        explained_before=float(mean_present(shares.before)),
        explained_after=float(mean_present(shares.after)),
        explained_by_chance=(len(asked.levels) - 1) / dof,
    )


def _files(analysed: Analysed, shares: SiteShares) -> Files:
    plan, asked = analysed.plan, analysed.plan.question(Harmonization)
    assert asked
    subjects = np.array([run.outputs.subject for run in plan.runs])
    at_site = [asked.sites == code for code in range(len(asked.levels))]

    def site_means(of_runs: Array) -> Sequence[float] | Array:
        return plan.entry.scale.from_working(np.array([mean_present(of_runs[rows]) for rows in at_site]))

    by_site = {
        "site": asked.levels,
        "subjects": [len(set(subjects[rows])) for rows in at_site],
        "mean_before": site_means(shares.run_means_before),
        "mean_after": site_means(shares.run_means_after),
        "scale": shares.site_scales,
    }
    explained = f"The share of the variance that {asked.column} explains"
    stats = {
        "sitebefore": (shares.before, f"{explained} before harmonisation"),
        "siteafter": (shares.after, f"{explained} after harmonisation"),
    }
    return analysed.edge_files(stats) | {
        plan.outputs.path("harmonization.tsv"): columns_bytes(by_site),
        plan.outputs.path("harmonization.json"): sidecar_bytes(to_json(_record(plan, asked, shares))),
    }


def _in_words(saved: SavedAnalysis) -> str:
    record = read_record(HarmonizationRecord, saved.outputs.path("harmonization.json"))
    beyond = f" beyond {listed(record.kept)}" if record.kept else ""
    return (
        f"With {saved.entry.name}, {record.column} explained {record.explained_before:.1%} of an edge's variance"
        f"{beyond} before harmonisation, and {record.explained_after:.1%} after it. Sites that did not differ would "
        f"explain about {record.explained_by_chance:.1%} by chance."
    )


def _sample(cohort: SavedCohort) -> Iterator[Block]:
    from bids_fc.drawing.charts import strips_figure

    first = cohort.estimators[0]
    shares = {"Before": upper_pairs(first.matrix("sitebefore")), "After": upper_pairs(first.matrix("siteafter"))}
    image = strips_figure({name: 100 * values for name, values in shares.items()}, "Explained by the site (%)")
    caption = "The share of each edge's variance that the site explains, before and after ComBat, with the median"
    by_site = read_columns(first.outputs.path("harmonization.tsv"), ("site",))
    caveat = (
        "ComBat was fitted to these same subjects, so it also removes what the site explains by chance. A small share "
        "after it does not show that the sites can no longer be told apart."
    )
    yield Block(
        title="The sites",
        paragraphs=[*map(_in_words, cohort.estimators), caveat],
        pictures=[first.picture("sites", image, caption)],
        tables=[columns_table({heading: by_site[column] for column, heading in HEADINGS.items()})],
        files=[saved.outputs.path("harmonization.tsv") for saved in cohort.estimators],
    )


ANALYSIS = Analysis(
    name="harmonization",
    rank=22,
    needs=_needs,
    check=_check,
    compute=_compute,
    copies_cohort=True,
    files=_files,
    sample=_sample,
)
