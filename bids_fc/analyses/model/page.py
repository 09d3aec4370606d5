"""What a model adds to the group's page."""

from collections.abc import Iterator, Sequence

import numpy as np

from bids_fc.analyses.model.findings import agreement_in_words, from_coarse_to_fine
from bids_fc.analyses.model.headline import findings_of, headline
from bids_fc.analyses.model.record import ModelRecord, TermResult, load_terms
from bids_fc.core.edges import upper_pairs
from bids_fc.core.scales import SHARE, SIGNED
from bids_fc.reports.page import Block, Listing, Picture, Statistic, columns_table
from bids_fc.reports.saved import SavedAnalysis, SavedCohort
from bids_fc.words import counted, listed

# The page lists only the head of each table, and links to the rest.
LISTED_EDGES = 8
LISTED_COMPONENTS = 3
COMPONENT_HEADINGS = {
    "component": "Component",
    "edges": "Edges",
    "regions": "Regions",
    "mass": "Mass",
    "pnbs": "p",
}
HOW_TO_READ = (
    "Each term has one omnibus test of the whole connectome, which says whether it has an effect anywhere. Pairs of "
    "networks, components of the network-based statistic (NBS) and single edges then say where, and each of these "
    "three has its own family-wise correction. A finding quotes the strongest result, which tends to overstate the "
    "size of the effect."
)
# For each term, its results under all estimators.
Terms = list[list[TermResult]]


def _terms(cohort: SavedCohort) -> Terms:
    by_term: dict[str, list[TermResult]] = {}
    for result in (result for saved in cohort.estimators for result in load_terms(saved)):
        by_term.setdefault(result.term, []).append(result)
    return list(by_term.values())


def _pictures(result: TermResult, results: Sequence[TermResult]) -> dict[str, list[Picture]]:
    from bids_fc.analyses.model.pictures import term_pictures

    return term_pictures(result, [other for other in results if other.saved.scale == result.saved.scale])


def _opening_table(result: TermResult, pictures: dict[str, list[Picture]]) -> str:
    """The name of the table whose first figure shows the finding that opens the page."""
    levels = [finding.level for finding in findings_of(result)] or ["networks"]
    return "networks" if levels[0] == "networks" and pictures["networks"] else "edges"


def _named(result: TermResult) -> str:
    return result.term + (f" ({result.model.label})" if result.model.label else "")


def subgroup_in_words(model: ModelRecord) -> str:
    return f" where {listed(model.where)}" if model.where else ""


def fit_in_words(model: ModelRecord, subject: str = "It") -> str:
    """Whom the model was fitted to, and how it took each column."""
    size = f"{counted(model.observations, 'observation')} of {counted(len(model.subjects), 'subject')}"
    return " ".join([f"{subject} was fitted to {size}{subgroup_in_words(model)}.", *model.coding])


def _model_block(terms: Terms) -> Block:
    model = terms[0][0].model
    warnings = dict.fromkeys(warning for result in terms[0] for warning in result.model.warnings)
    return Block(
        title=f"The model {model.formula}" + (f" ({model.label})" if model.label else ""),
        paragraphs=[
            fit_in_words(model),
            *([HOW_TO_READ] if model.has_whole_tests else []),
        ],
        warnings=list(warnings),
    )


def findings_blocks(cohort: SavedCohort) -> Iterator[Block]:
    terms = _terms(cohort)
    for results in terms:
        first, pictures = results[0], _pictures(results[0], results)
        table = _opening_table(first, pictures)
        yield Block(
            title=f"The effect of {_named(first)}{subgroup_in_words(first.model)}",
            items=list(map(headline, results)),
            pictures=pictures[table][:1],
            files=[first.model.outputs.path(f"{name}.tsv") for name in (table, "connectome")],
        )
    if terms:
        yield _model_block(terms)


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


def _term_block(result: TermResult, results: Sequence[TermResult]) -> Block:
    is_first = result is results[0]
    components = {title: result.components[key][:LISTED_COMPONENTS] for key, title in COMPONENT_HEADINGS.items()}
    by_table = _pictures(result, results)
    if is_first:
        del by_table[_opening_table(result, by_table)][0]
    tables = [result.model.outputs.path(f"{name}.tsv") for name in (*by_table, "measures")]
    return Block(
        title=f"{result.outputs.measure}: {_named(result)}",
        items=[*from_coarse_to_fine(result), *(agreement_in_words(result.outputs) if is_first else ())],
        pictures=[picture for pictures in by_table.values() for picture in pictures],
        tables=[columns_table(components), _strongest_edges(result)],
        files=[*tables, result.outputs.path("components.tsv")],
        is_folded=not (is_first and findings_of(result)),
    )


def term_blocks(cohort: SavedCohort) -> list[Block]:
    return [_term_block(result, results) for results in _terms(cohort) for result in results]


def _term_statistic(result: TermResult) -> Statistic:
    matrices = result.matrices
    return Statistic(
        label=f"{'Effect' if 'beta' in matrices else 'F'} of {_named(result)}",
        values=result.effect,
        scale=SIGNED if "beta" in matrices else SHARE,
        interval=[matrices[stat] for stat in ("betacilower", "betaciupper") if stat in matrices],
        tests={
            "q": matrices["qmodel"],
            "p": matrices["pmodel"],
            "family-wise p": matrices["pfwe"],
            "component p": matrices["pnbs"],
        },
        unit=result.unit if "beta" in matrices else "unitless",
        meaning=(result.model.effects or {}).get(result.term, "") if "beta" in matrices else "",
        is_result=True,
    )


def term_statistics(saved: SavedAnalysis) -> list[Statistic]:
    return list(map(_term_statistic, load_terms(saved)))
