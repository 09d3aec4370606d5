"""A model's findings, in words, tables and figures."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bids_fc.analyses.entry import WHOLE_BRAIN
from bids_fc.analyses.model.record import ModelRecord, read_models
from bids_fc.analyses.model.whole_findings import (
    HOW_TO_READ,
    has_whole_tests,
    pair_in_words,
    whole_in_words,
    whole_pictures,
)
from bids_fc.arrays import Array
from bids_fc.estimators.result import upper_pairs
from bids_fc.estimators.scales import SHARE, SIGNED
from bids_fc.outputs.formats import read_columns
from bids_fc.outputs.sets import OutputSet
from bids_fc.reports.page import Block, Listing, Statistic, columns_table
from bids_fc.reports.saved import SavedAnalysis, SavedCohort
from bids_fc.words import counted, first_few, listed

TERM_STATS = ("beta", "betacilower", "betaciupper", "f", "pmodel", "qmodel", "pfwe", "pnbs")
LABEL_COLUMNS = ("term", "quantity", "network_a", "network_b", "measure", "region")
LISTED_EDGES = 8
LISTED_OTHERS = 6
LISTED_COMPONENTS = 3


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

    def significant(self, stat: str) -> Array:
        """A mask of the matrix."""
        return self.matrices[stat] <= self.model.alpha


def _load_terms(saved: SavedAnalysis) -> Iterator[TermResult]:
    for model in read_models(saved):
        for label, term in model.terms.items():
            outputs = model.outputs.adding(contrast=label)
            if outputs.has("pnbs"):
                stats = [stat for stat in TERM_STATS if outputs.has(stat)]
                matrices = {stat: saved.matrix(stat, model=model.label, contrast=label) for stat in stats}
                yield TermResult(model, outputs, term, saved, matrices, read_columns(outputs.path("components.tsv")))


def _other_findings(result: TermResult) -> Iterator[str]:
    """The means of networks and the measures that survive family-wise correction within their own table."""
    for level in ("networks", "measures"):
        table = read_columns(result.model.outputs.path(f"{level}.tsv"), LABEL_COLUMNS)
        for row in np.flatnonzero((table["term"] == result.term) & (table["pfwe"] <= result.model.alpha)):
            if level == "measures":
                name = table["measure"][row].replace("_", " ")
            else:
                first, second = table["network_a"][row], table["network_b"][row]
                # An atlas without networks has one, whose mean is among the measures too.
                if first == second == WHOLE_BRAIN:
                    continue
                name = pair_in_words(first, second)
            quantity = (
                "" if table["quantity"][row] in ("estimate", "graph", "noisematched") else f"{table['quantity'][row]} "
            )
            direction = "" if np.isnan(table["beta"][row]) else "higher, " if table["beta"][row] > 0 else "lower, "
            doubt = _density_doubt(table, int(row), result.model.alpha)
            yield f"{quantity}{name} ({direction}p = {table['pfwe'][row]:.2g}{doubt})"


def _density_doubt(table: dict[str, Array], row: int, alpha: float) -> str:
    """A network of significant edges has a density that follows power, and most graph measures follow density."""
    if table["quantity"][row] != "graph" or table["measure"][row] == "density":
        return ""
    p = table["pmodel"][(table["term"] == table["term"][row]) & (table["measure"] == "density")]
    return "; but density differs too, so compare graphs with --densities" if np.any(p <= alpha) else ""


def _region_findings(result: TermResult) -> Iterator[str]:
    """For each measure of regions, those that survive family-wise correction over the regions."""
    if result.model.densities:
        table = read_columns(result.model.outputs.path("nodes.tsv"), LABEL_COLUMNS)
        passes = (table["term"] == result.term) & (table["pfwe"] <= result.model.alpha)
        for measure in dict.fromkeys(table["measure"][passes]):
            regions = table["region"][passes & (table["measure"] == measure)].tolist()
            yield f"{measure.replace('_', ' ')} in {first_few(regions, shown=3)}"


def _in_words(result: TermResult) -> str:
    by_fwe, by_q = (upper_pairs(result.significant(stat)) for stat in ("pfwe", "qmodel"))
    tested = int(np.isfinite(upper_pairs(result.matrices["pmodel"])).sum())
    text = f"{result.outputs.measure}: of {tested:,} edges, family-wise correction leaves {by_fwe.sum() or 'none'}"
    if by_fwe.any() and "beta" in result.matrices:
        higher = int(np.sum(upper_pairs(result.effect)[by_fwe] > 0))
        text += f" ({higher} with a positive effect, {by_fwe.sum() - higher} with a negative one)"
    text += f", and q ≤ {result.model.alpha:g} holds for {by_q.sum() or 'none'}."

    components = result.components
    passing = np.flatnonzero(components["pnbs"] <= result.model.alpha)
    for row in passing:
        size = f"{counted(int(components['edges'][row]), 'edge')} among {components['regions'][row]:.0f} regions"
        text += f" A component of {size} is significant as a whole (p = {components['pnbs'][row]:.2g})."
    if not len(passing):
        best = f" (smallest p = {components['pnbs'][0]:.2g})" if len(components["pnbs"]) else ""
        text += f" No connected component is significant{best}."
    if others := list(_other_findings(result)):
        more = [f"{len(others) - LISTED_OTHERS} more"] if len(others) > LISTED_OTHERS else []
        text += (
            f" Among the means of networks and the graph measures, these pass: {listed(others[:LISTED_OTHERS] + more)}."
        )
    if of_regions := list(_region_findings(result)):
        text += f" Corrected over regions, but not over measures, these pass: {'; '.join(of_regions)}."
    return text


def _agreement(outputs: OutputSet) -> Iterator[str]:
    path = outputs.without_estimator().path("agreement.tsv")
    if path.exists():
        table = read_columns(path)
        names = table["estimator"].tolist()
        alone = [f"{name} alone finds {count:.0f}" for name, count in zip(names, table["found_by_it_alone"])]
        correlations = [f"{table[f'effect_r_{names[0]}'][row]:.2f} with {names[row]}'s" for row in range(1, len(names))]
        yield (
            f"By either correction, the estimators have {counted(int(table['found_by_all'][0]), 'edge')} in common; "
            f"{listed(alone)}. The effects of {names[0]} correlate at {listed(correlations)}."
        )


def _model_blocks(models: Sequence[ModelRecord], results: Sequence[TermResult]) -> Iterator[Block]:
    """For one model under several estimators: how it was coded, and then each term in words."""
    first = models[0]
    label = f" ({first.label})" if first.label else ""
    size = f"{first.observations} observations of {len(first.subjects)} subjects"
    yield Block(
        title=f"The model {first.formula}{label}",
        paragraphs=[f"It was fitted to {size}.", *first.coding, *([HOW_TO_READ] if has_whole_tests(first) else [])],
        warnings=list(dict.fromkeys(warning for model in models for warning in model.warnings)),
    )
    for term in dict.fromkeys(result.term for result in results):
        own = [result for result in results if result.term == term]
        whole = [sentence for result in own for sentence in whole_in_words(result.model, term)]
        yield Block(title=f"The effect of {term}", items=[*whole, *map(_in_words, own), *_agreement(own[0].outputs)])


def findings_blocks(cohort: SavedCohort) -> Iterator[Block]:
    models = [model for saved in cohort.estimators for model in read_models(saved)]
    results = [result for saved in cohort.estimators for result in _load_terms(saved)]
    for label in dict.fromkeys(model.label for model in models):
        own = [model for model in models if model.label == label]
        yield from _model_blocks(own, [result for result in results if result.model.label == label])
    if not models:
        yield Block(paragraphs=["No model was fitted. To test groups, covariates or sessions, add --model."])


def _strongest_edges(result: TermResult) -> Listing:
    p = upper_pairs(result.matrices["pmodel"])
    chosen = np.argsort(p, kind="stable")[: min(LISTED_EDGES, np.isfinite(p).sum())]
    nodes = result.saved.nodes
    first, second = (np.array(nodes.names)[side[chosen]] for side in np.triu_indices(len(nodes), 1))
    headings = {"beta": "Effect", "pmodel": "p", "qmodel": "q", "pfwe": "Family-wise p"}
    values = {
        title: upper_pairs(result.matrices[stat])[chosen] for stat, title in headings.items() if stat in result.matrices
    }
    return columns_table({"Edges with the smallest p": [f"{a} – {b}" for a, b in zip(first, second)], **values})


def _term_block(result: TermResult) -> Block:
    saved, alpha = result.saved, result.model.alpha
    what, scale = ("The coefficient", SIGNED) if "beta" in result.matrices else ("F", SHARE)
    marks = result.significant("qmodel") | result.significant("pfwe")
    caption = f"{what}. Dots mark edges whose q or family-wise p is at most {alpha:g}"
    pictures = [*whole_pictures(result.model, result.term), saved.matrix_picture(result.effect, scale, caption, marks)]
    tables = [_strongest_edges(result)]

    components = result.components
    if len(components["pnbs"]):
        # Edges outside all components have a p of one too.
        in_component = upper_pairs(result.matrices["pmodel"]) < result.model.nbs_threshold
        drawn = in_component & (upper_pairs(result.matrices["pnbs"]) <= max(alpha, components["pnbs"][0]))
        weights = np.where(drawn, upper_pairs(result.effect), np.nan)
        which = (
            "The significant components"
            if components["pnbs"][0] <= alpha
            else "The largest component, which is not significant"
        )
        pictures.append(saved.brain_picture(weights, f"{which}: red for a positive effect, blue for a negative one"))
        headings = {
            "component": "Component",
            "edges": "Edges",
            "regions": "Regions",
            "mass": "Summed excess",
            "pnbs": "p",
        }
        tables.append(columns_table({title: components[key][:LISTED_COMPONENTS] for key, title in headings.items()}))
    return Block(title=f"{result.outputs.measure}: {result.term}", pictures=pictures, tables=tables)


def term_blocks(cohort: SavedCohort) -> list[Block]:
    return [_term_block(result) for saved in cohort.estimators for result in _load_terms(saved)]


def term_statistics(saved: SavedAnalysis) -> list[Statistic]:
    return list(map(_term_statistic, _load_terms(saved)))


def _term_statistic(result: TermResult) -> Statistic:
    matrices, label = result.matrices, result.model.label
    return Statistic(
        label=f"{'Effect' if 'beta' in matrices else 'F'} of {result.term}" + (f" ({label})" if label else ""),
        values=result.effect,
        scale=SIGNED if "beta" in matrices else SHARE,
        interval=[matrices[stat] for stat in ("betacilower", "betaciupper") if stat in matrices],
        tests={
            "q": matrices["qmodel"],
            "p": matrices["pmodel"],
            "family-wise p": matrices["pfwe"],
            "component p": matrices["pnbs"],
        },
    )
