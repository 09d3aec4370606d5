"""What a model adds to the group's page."""

from collections.abc import Iterator, Sequence

import numpy as np

from bids_fc.analyses.model.findings import (
    HOW_TO_READ,
    agreement_in_words,
    from_coarse_to_fine,
    has_whole_tests,
    headline,
)
from bids_fc.analyses.model.record import TermResult, load_terms
from bids_fc.core.edges import upper_pairs
from bids_fc.core.scales import SHARE, SIGNED
from bids_fc.reports.page import Block, Listing, Picture, Statistic, columns_table
from bids_fc.reports.saved import SavedAnalysis, SavedCohort
from bids_fc.words import counted

# The page lists only the head of each table, and links to the rest.
LISTED_EDGES = 8
LISTED_COMPONENTS = 3
COMPONENT_HEADINGS = {
    "component": "Component",
    "edges": "Edges",
    "regions": "Regions",
    "mass": "Summed excess",
    "pnbs": "p",
}
# For each term, its results under all estimators.
Terms = list[list[TermResult]]


def _terms(cohort: SavedCohort) -> Terms:
    by_term: dict[str, list[TermResult]] = {}
    for result in (result for saved in cohort.estimators for result in load_terms(saved)):
        by_term.setdefault(result.term, []).append(result)
    return list(by_term.values())


def _pictures(result: TermResult, results: Sequence[TermResult]) -> list[Picture]:
    """The figures of a term. The first estimator's first one opens the page."""
    from bids_fc.analyses.model.pictures import term_pictures

    return term_pictures(result, [other for other in results if other.saved.scale == result.saved.scale])


def _named(result: TermResult) -> str:
    return result.term + (f" ({result.model.label})" if result.model.label else "")


def _model_block(terms: Terms) -> Block:
    model = terms[0][0].model
    size = f"{counted(model.observations, 'observation')} of {counted(len(model.subjects), 'subject')}"
    return Block(
        title=f"The model {model.formula}" + (f" ({model.label})" if model.label else ""),
        paragraphs=[
            " ".join([f"It was fitted to {size}.", *model.coding]),
            *([HOW_TO_READ] if has_whole_tests(model) else []),
        ],
        warnings=list(dict.fromkeys(warning for result in terms[0] for warning in result.model.warnings)),
    )


def findings_blocks(cohort: SavedCohort) -> Iterator[Block]:
    terms = _terms(cohort)
    for results in terms:
        yield Block(
            title=f"The effect of {_named(results[0])}",
            items=list(map(headline, results)),
            pictures=_pictures(results[0], results)[:1],
            files=[result.model.outputs.path("connectome.tsv") for result in results],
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
    tables = [
        result.model.outputs.path(f"{name}.tsv") for name in ("connectomenetworks", "networks", "edges", "measures")
    ]
    return Block(
        title=f"{result.outputs.measure}: {_named(result)}",
        items=[*from_coarse_to_fine(result), *(agreement_in_words(result.outputs) if is_first else ())],
        pictures=_pictures(result, results)[is_first:],
        tables=[columns_table(components), _strongest_edges(result)],
        files=[*tables, result.outputs.path("components.tsv")],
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
        is_result=True,
    )


def term_statistics(saved: SavedAnalysis) -> list[Statistic]:
    return list(map(_term_statistic, load_terms(saved)))
