"""A model's findings, in words."""

from collections.abc import Iterator

import numpy as np

from bids_fc.analyses.model.record import ModelRecord, TermResult, rows_of_term
from bids_fc.cohorts.values import SPACE_WORDS, WHOLE_BRAIN
from bids_fc.core.arrays import Array
from bids_fc.core.edges import upper_pairs
from bids_fc.outputs.formats import read_columns
from bids_fc.outputs.sets import OutputSet
from bids_fc.words import counted, first_few, listed, pair_in_words

PLAIN_QUANTITIES = ("estimate", "graph", "noisematched")
# A sentence with more findings than this cannot be read.
LISTED_OTHERS = 6
HOW_TO_READ = (
    "The test of the whole connectome says whether a term matters anywhere. It names no edge and has no direction. The "
    "edges and tangent space are two tests, so choose one beforehand, or double the smaller p."
)
# The strongest few pairs of networks say where an effect lies.
LISTED_PAIRS = 4


def has_whole_tests(model: ModelRecord) -> bool:
    """Whether the whole connectome was tested, which earlier releases did not do."""
    return model.outputs.path("connectome.tsv").exists()


def _significant_network_pairs(model: ModelRecord, term: str, space: str) -> list[str]:
    """The pairs of networks that pass family-wise correction, strongest first."""
    pairs = rows_of_term(model, "connectomenetworks", term)
    in_space = pairs["space"] == space
    passing = np.flatnonzero(in_space & (pairs["pfwe"] <= model.alpha) & (in_space.sum() > 1))
    names = [
        pair_in_words(pairs["network_a"][row], pairs["network_b"][row])
        for row in passing[np.argsort(-pairs["statistic"][passing])]
    ]
    return names[:LISTED_PAIRS] + ([f"in {len(names) - LISTED_PAIRS} more pairs"] if len(names) > LISTED_PAIRS else [])


def _p_values(model: ModelRecord, term: str) -> dict[str, float]:
    """The p of the whole connectome, in each space where the term has a test."""
    if not has_whole_tests(model):
        return {}
    tests = rows_of_term(model, "connectome", term)
    return {space: p for space, p in zip(tests["space"], tests["p"]) if np.isfinite(p)}


def whole_in_words(model: ModelRecord, term: str) -> str:
    """A sentence on the test of the whole connectome, or nothing if there is none."""
    p = _p_values(model, term)
    if not p:
        return ""
    is_found = min(p.values()) <= model.alpha
    what = "the chosen edges together show" if model.edges_of else "the whole connectome shows"
    values = listed([f"p = {value:.2g} {SPACE_WORDS[space]}" for space, value in p.items()])
    caveat = (model.caveats or {}).get(term)
    doubt = f"{', but' if is_found else '; note that'} {caveat}" if caveat else ""
    return f"{model.outputs.measure}: {what} {'an' if is_found else 'no'} effect of {term} ({values}){doubt}."


def network_pairs_in_words(model: ModelRecord, term: str) -> Iterator[str]:
    for space in _p_values(model, term):
        if pairs := _significant_network_pairs(model, term, space):
            yield f"{SPACE_WORDS[space].capitalize()}, the test of the whole connectome finds it {listed(pairs)}."


def _other_findings(result: TermResult, level: str) -> Iterator[str]:
    """The rows of the table of "networks" or "measures" that survive family-wise correction within it."""
    table = result.table(level)
    for row in np.flatnonzero(table["pfwe"] <= result.model.alpha).tolist():
        if level == "measures":
            name = table["measure"][row].replace("_", " ")
        elif table["network_a"][row] == table["network_b"][row] == WHOLE_BRAIN:
            # An atlas without networks has one, whose mean is among the measures too.
            continue
        else:
            name = pair_in_words(table["network_a"][row], table["network_b"][row])
        quantity = "" if table["quantity"][row] in PLAIN_QUANTITIES else f"{table['quantity'][row]} "
        direction = "" if np.isnan(table["beta"][row]) else "higher, " if table["beta"][row] > 0 else "lower, "
        doubt = _density_doubt(table, row, result.model.alpha)
        yield f"{quantity}{name} ({direction}p = {table['pfwe'][row]:.2g}{doubt})"


def _density_doubt(table: dict[str, Array], row: int, alpha: float) -> str:
    """A caveat for a graph measure where density differs too, since most measures follow density."""
    if table["quantity"][row] != "graph" or table["measure"][row] == "density":
        return ""
    p = table["pmodel"][table["measure"] == "density"]
    return "; but density differs too, so compare graphs with --densities" if np.any(p <= alpha) else ""


def _region_findings(result: TermResult) -> Iterator[str]:
    """For each measure of regions, those that survive family-wise correction over the regions."""
    if result.model.densities:
        table = result.table("nodes")
        passes = table["pfwe"] <= result.model.alpha
        for measure in dict.fromkeys(table["measure"][passes]):
            regions = table["region"][passes & (table["measure"] == measure)].tolist()
            yield f"{measure.replace('_', ' ')} in {first_few(regions, shown=3)}"


def _first_few(findings: list[str]) -> str:
    more = [f"{len(findings) - LISTED_OTHERS} more"] if len(findings) > LISTED_OTHERS else []
    return listed(findings[:LISTED_OTHERS] + more)


def _components_in_words(result: TermResult) -> str:
    components = result.components
    sentences = [
        f"A component of {counted(int(components['edges'][row]), 'edge')} among {components['regions'][row]:.0f} "
        f"regions is significant as a whole (p = {components['pnbs'][row]:.2g})."
        for row in np.flatnonzero(components["pnbs"] <= result.model.alpha)
    ]
    best = f" (smallest p = {components['pnbs'][0]:.2g})" if len(components["pnbs"]) else ""
    return " ".join(sentences) or f"No connected component is significant{best}."


def _edges_in_words(result: TermResult) -> str:
    by_fwe, by_q = (upper_pairs(result.significant(stat)) for stat in ("pfwe", "qmodel"))
    tested = counted(int(np.isfinite(upper_pairs(result.matrices["pmodel"])).sum()), "edge")
    text = f"Of {tested}, family-wise correction leaves {by_fwe.sum() or 'none'}"
    if by_fwe.any() and "beta" in result.matrices:
        higher = int(np.sum(upper_pairs(result.effect)[by_fwe] > 0))
        text += f" ({higher} with a positive effect, {by_fwe.sum() - higher} with a negative one)"
    return f"{text}, and q ≤ {result.model.alpha:g} holds for {by_q.sum() or 'none'}."


def from_coarse_to_fine(result: TermResult) -> Iterator[str]:
    """What lies below the whole connectome: pairs of networks, components, edges, and then the graph's measures."""
    yield from network_pairs_in_words(result.model, result.term)
    if networks := list(_other_findings(result, "networks")):
        yield f"Among the means of networks, these pass: {_first_few(networks)}."
    yield from (_components_in_words(result), _edges_in_words(result))
    if measures := list(_other_findings(result, "measures")):
        yield f"Among the measures of the whole matrix, these pass: {_first_few(measures)}."
    if of_regions := list(_region_findings(result)):
        yield f"Corrected over regions, but not over measures, these pass: {'; '.join(of_regions)}."


def headline(result: TermResult) -> str:
    """The term's result in a sentence, and what else passes in a second."""
    whole = (
        whole_in_words(result.model, result.term) or f"{result.outputs.measure}: the whole connectome was not tested."
    )
    counts = {
        "pair of networks": len(list(_other_findings(result, "networks"))),
        "component": int(np.sum(result.components["pnbs"] <= result.model.alpha)),
        "edge": int(upper_pairs(result.significant("pfwe")).sum()),
    }
    passing = [counted(count, noun) for noun, count in counts.items() if count]
    left = listed(passing) if passing else "no pair of networks, component or edge"
    return f"{whole} Family-wise correction leaves {left}."


def agreement_in_words(outputs: OutputSet) -> Iterator[str]:
    path = outputs.without_estimator().path("agreement.tsv")
    if path.exists() and outputs.measure in (table := read_columns(path))["estimator"]:
        names = table["estimator"].tolist()
        alone = [f"{name} alone finds {count:.0f}" for name, count in zip(names, table["found_by_it_alone"])]
        correlations = [f"{table[f'effect_r_{names[0]}'][row]:.2f} with {names[row]}'s" for row in range(1, len(names))]
        yield (
            f"By either correction, the estimators have {counted(int(table['found_by_all'][0]), 'edge')} in common; "
            f"{listed(alone)}. The effects of {names[0]} correlate at {listed(correlations)}."
        )
