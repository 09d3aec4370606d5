"""A model as the page reads it: its sidecar, each term's results, and its sentences of the methods paragraph."""

from collections.abc import Iterator
from dataclasses import dataclass

from bids_fc.analyses.densities.analysis import densities_of, in_percent
from bids_fc.analyses.model.checks import ModelPlan
from bids_fc.analyses.model.connectome import connectome_citations, connectome_methods
from bids_fc.analyses.model.options import ModelOptions
from bids_fc.citations import COMBAT, Citation, cite
from bids_fc.cohorts.plan import CohortPlan
from bids_fc.core.arrays import Array
from bids_fc.group.design import SUBJECT_COLUMN
from bids_fc.group.effects import Effect, effect_in_words, effect_of
from bids_fc.networks.settings import CORRECTION_NAMES
from bids_fc.outputs.formats import read_columns
from bids_fc.outputs.group_tables import AnalysisRecord
from bids_fc.outputs.sets import OutputSet
from bids_fc.outputs.sidecars import read_record, unwritten
from bids_fc.quality.settings import Limits
from bids_fc.reports.saved import SavedAnalysis, SavedCohort
from bids_fc.types import Json
from bids_fc.words import listed

BELL = cite("bell2002")
GUILLAUME = cite("guillaume2015")
RITCHIE = cite("ritchie2006")
CRAWFORD = cite("crawford1998")
ZALESKY = cite("zalesky2010")
TERM_STATS = ("beta", "betacilower", "betaciupper", "f", "pmodel", "qmodel", "pfwe", "pnbs")
LABEL_COLUMNS = (
    "term",
    "space",
    "quantity",
    "network_a",
    "network_b",
    "measure",
    "region",
    "finding",
    "cell",
    "unit",
    "along",
    "sign",
    "peak_structure",
)


@dataclass(frozen=True, kw_only=True)
class ModelRecord:
    """One model. ``model`` holds the names of all its terms, and ``terms`` what was tested, by label.

    The other mappings go by the tests' names. Earlier releases have a clause in ``caveats``, where later ones have
    sentences in ``confounding``. Unless it ``has_usable_graphs``, the measures of the runs' networks are no findings.
    """

    outputs: OutputSet = unwritten()
    settings: Json
    subjects: tuple[str, ...]
    formula: str
    model: tuple[str, ...]
    coding: tuple[str, ...]
    quantity: str
    observations: int
    cluster: str
    clusters: int
    left_out: tuple[str, ...]
    permutations: int
    seed: int
    nbs_threshold: float
    correction: str
    inference: str = "sandwich"
    tail: str = "two-sided"
    limits: Limits | None = None
    where: tuple[str, ...] = ()
    harmonized: str = ""
    edges_of: tuple[str, ...] = ()
    pairs: tuple[str, ...] = ()
    terms: dict[str, str]
    contrasts: dict[str, str] | None = None
    within: dict[str, str] | None = None
    rests_on: dict[str, int] | None = None
    single_case: tuple[str, ...] = ()
    effects: dict[str, str] | None = None
    comparisons: dict[str, Effect] | None = None
    caveats: dict[str, str] | None = None
    confounding: dict[str, tuple[str, ...]] | None = None
    has_usable_graphs: bool = True
    densities: tuple[float, ...] = ()
    noise_matched: bool = False
    alpha: float
    warnings: tuple[str, ...]

    @property
    def label(self) -> str | None:
        return self.outputs.entities.get("model")

    @property
    def has_whole_tests(self) -> bool:
        """Whether the whole connectome was tested, which the first releases did not do."""
        return self.outputs.path("connectome.tsv").exists()


def model_record(plan: CohortPlan, model: ModelPlan, quantity: str, has_usable_graphs: bool) -> ModelRecord:
    tested = model.terms.values()
    comparisons = {term.name: effect_of(term, model.design) for term in tested}
    first_runs = [plan.runs[rows[0]] for rows in model.observations]
    return ModelRecord(
        outputs=plan.outputs.adding(model=model.label),
        settings=plan.records[0].settings,
        subjects=tuple(dict.fromkeys(run.outputs.subject for run in first_runs)),
        formula=model.formula,
        model=tuple(term.name for term in model.design.formula.terms),
        coding=model.coding,
        quantity=quantity,
        observations=len(model.observations),
        cluster=model.cluster,
        clusters=int(model.design.clusters.max()) + 1,
        left_out=model.left_out,
        permutations=plan.inference.draws,
        seed=plan.inference.seed,
        nbs_threshold=plan.inference.nbs_threshold,
        correction=plan.inference.correction,
        terms={label: term.name for label, term in model.terms.items()},
        contrasts={term.name: term.expression for term in tested if term.expression},
        within={term.name: term.within for term in tested if term.within},
        rests_on={term.name: term.subject_count(model.design) for term in tested},
        single_case=tuple(term.name for term in tested if term.of_single_case),
        inference=plan.inference.engine,
        tail=plan.inference.tail,
        limits=plan.options.limits,
        where=plan.options.cohort.where,
        harmonized=plan.options.cohort.harmonize or "",
        edges_of=plan.options.of(ModelOptions).edges_of,
        pairs=plan.options.of(ModelOptions).pairs,
        effects={name: effect_in_words(effect) for name, effect in comparisons.items()},
        comparisons=comparisons,
        confounding=model.confounding,
        has_usable_graphs=has_usable_graphs,
        densities=densities_of(plan),
        noise_matched=model.matches_noise,
        alpha=plan.rule.alpha,
        warnings=model.warnings,
    )


def read_model(saved: SavedAnalysis) -> ModelRecord | None:
    """None where the tables hold only means. The first release kept no record of its model either."""
    outputs = saved.outputs.adding(model=saved.label)
    path = outputs.path("model.json")
    return read_record(ModelRecord, path, outputs=outputs) if path.exists() else None


def model_tests(
    model: ModelRecord, places: str = "edges", tested: str = "edges and of their summaries"
) -> Iterator[str]:
    """The sentences on how each term was tested. ``places`` and ``tested`` say where."""
    names = [name for name in model.terms.values() if name not in model.single_case]
    cluster = "subject" if model.cluster == SUBJECT_COLUMN else model.cluster
    if names and model.inference == "weighted":
        repeats = f" Variances within and between each {cluster}'s observations were estimated apart."
        yield (
            f"Tests of {listed(names)} were F tests that weighted each {cluster} by their precision over all {places} "
            f"({RITCHIE.short}).{repeats if model.clusters < model.observations else ''}"
        )
    elif names:
        yield (
            f"Tests of {listed(names)} used a CR2 sandwich variance, clustered by {cluster}, with small-sample degrees "
            f"of freedom ({BELL.short})."
        )
    for name in model.single_case:
        yield (
            f"The test of {name} compared one subject with controls ({CRAWFORD.short}), and its family-wise p came "
            "from putting each control in that subject's place."
        )
    for name, expression in (model.contrasts or {}).items():
        yield from [f"The contrast {name} of adjusted means was {expression}."] if name != expression else []
    for name, unit in (model.within or {}).items():
        units = "subjects" if unit == "subjects" else f"each {cluster}"
        yield f"The effect of {name} was estimated within {units}, in {(model.rests_on or {})[name]} subjects."
    if model.tail != "two-sided":
        sign = "positive" if model.tail == "greater" else "negative"
        yield f"The tests of {tested} were one-sided, for a {sign} effect."


def _corrections(model: ModelRecord) -> Iterator[str]:
    if model.edges_of:
        yield f"Only the edges that touch {' or '.join(model.edges_of)} were tested."
    procedure = f"over edges at {model.alpha:g} by the {CORRECTION_NAMES[model.correction]} procedure"
    draws = f", and for the family-wise error by {model.permutations:,} draws of the wild bootstrap ({GUILLAUME.short})"
    yield f"The tests were corrected {procedure}{draws if len(model.single_case) < len(model.terms) else ''}."
    yield (
        f"The same draws gave the network-based statistic ({ZALESKY.short}), for the mass of components of edges with "
        f"p < {model.nbs_threshold:g}."
    )
    yield from (f"All pairs of the levels of {factor} were corrected together." for factor in model.pairs)


def own_selection(model: ModelRecord, analysis: AnalysisRecord) -> Iterator[str]:
    """Sentences on the model's values, and on its runs if it comes from a command that chose them otherwise."""
    if model.limits is not None and (model.limits, model.where) != (analysis.limits, analysis.where):
        subgroup = f"only runs with {listed(model.where)}" if model.where else "all runs"
        excluded = f", except those with {model.limits.in_words}" if model.limits.in_words else ""
        yield f"This model used {subgroup}{excluded}."
    if model.harmonized:
        yield (
            f"The model was fitted to estimates that ComBat had harmonised over {model.harmonized}, keeping its other "
            "terms. Its tests used residuals with the spread that each site had before, and any test of the whole "
            "connectome used the estimates that were not harmonised."
        )
    elif analysis.harmonized:
        yield "This model was fitted to estimates that were not harmonised."


def model_methods(cohort: SavedCohort) -> Iterator[str]:
    by_estimator = {saved.entry.name: model for saved in cohort.estimators if (model := read_model(saved))}
    if not by_estimator:
        return
    model = next(iter(by_estimator.values()))
    is_weighted = model.inference == "weighted" and len(model.single_case) < len(model.terms)
    yield (
        f"Each edge was fitted by {'weighted ' * is_weighted}least squares with the model {model.formula}, in "
        f"{model.observations} observations of {len(model.subjects)} subjects."
    )
    yield from (*own_selection(model, cohort.estimators[0].record), *model_tests(model), *_corrections(model))
    if model.densities:
        yield f"This model tested graph measures averaged over the densities {in_percent(model.densities)}."
    for name, model in by_estimator.items():
        if model.noise_matched:
            yield (
                f"Because a term was associated with the length of the runs, the graph measures of {name} were tested "
                "after sampling noise had been added to each matrix, up to that of the noisiest runs."
            )
        if model.quantity != "estimate":
            yield f"Because the runs differed in length, {name} was modelled as a {model.quantity}."
    yield from connectome_methods(cohort)


def citations_of_tests(model: ModelRecord) -> Iterator[Citation]:
    if len(model.single_case) < len(model.terms):
        yield from (RITCHIE if model.inference == "weighted" else BELL, GUILLAUME)
    if model.single_case:
        yield CRAWFORD
    if model.harmonized:
        yield from COMBAT


def model_citations(cohort: SavedCohort) -> Iterator[Citation]:
    if model := read_model(cohort.estimators[0]):
        yield from (*citations_of_tests(model), ZALESKY, *connectome_citations(cohort))


def rows_of_term(model: ModelRecord, name: str, term: str) -> dict[str, Array]:
    """From the model's table of this ``name``, by column."""
    table = read_columns(model.outputs.path(f"{name}.tsv"), LABEL_COLUMNS)
    return {column: cells[table["term"] == term] for column, cells in table.items()}


@dataclass(frozen=True, eq=False)
class TermResult:
    """One term under one estimator: its matrices by ``stat``, and its table of components by column."""

    model: ModelRecord
    outputs: OutputSet
    term: str
    saved: SavedAnalysis
    matrices: dict[str, Array]
    components: dict[str, Array]

    @property
    def effect(self) -> Array:
        return self.matrices.get("beta", self.matrices["f"])

    @property
    def entities(self) -> dict[str, str | None]:
        """Those that its files have beyond the cohort's."""
        return {"model": self.model.label, "contrast": self.outputs.entities["contrast"]}

    @property
    def unit(self) -> str:
        """That of the coefficient."""
        scale = self.saved.scale
        return scale.working_name or scale.unit

    @property
    def effect_label(self) -> str:
        if "beta" not in self.matrices:
            return f"F of {self.term} (unitless)"
        return f"{(self.model.effects or {}).get(self.term, f'Effect of {self.term}')} ({self.unit})"

    def table(self, name: str) -> dict[str, Array]:
        return rows_of_term(self.model, name, self.term)

    def significant(self, stat: str) -> Array:
        """A mask of the matrix."""
        return self.matrices[stat] <= self.model.alpha


def load_terms(saved: SavedAnalysis) -> Iterator[TermResult]:
    model = read_model(saved)
    if model is None:
        return
    for label, term in model.terms.items():
        outputs = model.outputs.adding(contrast=label)
        stats = [stat for stat in TERM_STATS if outputs.has(stat)]
        matrices = {stat: saved.matrix(stat, model=model.label, contrast=label) for stat in stats}
        yield TermResult(model, outputs, term, saved, matrices, read_columns(outputs.path("components.tsv")))
