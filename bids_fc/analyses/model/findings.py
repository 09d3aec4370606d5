"""The details of a term's findings, in words."""

from collections.abc import Iterator

import numpy as np

from bids_fc.analyses.model.record import ModelRecord, TermResult, rows_of_term
from bids_fc.cohorts.spaces import SPACE_WORDS
from bids_fc.cohorts.values import WHOLE_BRAIN
from bids_fc.core.arrays import Array
from bids_fc.core.edges import upper_pairs
from bids_fc.outputs.formats import read_columns
from bids_fc.outputs.sets import OutputSet
from bids_fc.words import counted, first_few, listed, p_in_words, pair_in_words

PLAIN_QUANTITIES = ("estimate", "graph", "noisematched")
# A sentence with more findings than this cannot be read.
LISTED_OTHERS = 6
# The strongest few pairs of networks say where an effect lies.
LISTED_PAIRS = 4


def _significant_network_pairs(model: ModelRecord, term: str, space: str) -> list[str]:
    """The pairs of networks that pass family-wise correction, strongest first."""
    pairs = rows_of_term(model, "connectomenetworks", term)
    in_space = pairs["space"] == space
    passing = np.flatnonzero(in_space & (pairs["pfwe"] <= model.alpha) & (in_space.sum() > 1))
    names = [
        pair_in_words(pairs["network_a"][row], pairs["network_b"][row])
        for row in passing[np.argsort(-pairs["statistic"][passing])]
    ]
    unlisted = len(names[LISTED_PAIRS:])
    return names[:LISTED_PAIRS] + ([f"in {counted(unlisted, 'further pair')}"] if unlisted else [])


def _spaces_in_words(result: TermResult) -> Iterator[str]:
    """Each space's own p, and where its test finds the term."""
    model = result.model
    tests = result.table("connectome") if model.has_whole_tests else {}
    for space, p in zip(tests.get("space", ()), tests.get("p", ())):
        if np.isfinite(p):
            pairs = _significant_network_pairs(model, result.term, space)
            where = f" By pairs of networks, that test finds an effect {listed(pairs)}." if pairs else ""
            alone = f"{SPACE_WORDS[space].capitalize()} alone"
            yield f"{alone}, the test of the whole connectome has {p_in_words(p, model.alpha)}.{where}"


def _other_findings(result: TermResult, level: str) -> Iterator[str]:
    """The rows of the table of "networks" or "measures" that survive family-wise correction within it."""
    table = result.table(level)
    for row in np.flatnonzero(table["pfwe"] <= result.model.alpha).tolist():
        if table["quantity"][row] == "graph" and not result.model.has_usable_graphs:
            continue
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
        yield f"{quantity}{name} ({direction}{p_in_words(table['pfwe'][row], result.model.alpha)}{doubt})"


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
        f"An NBS component of {counted(int(components['edges'][row]), 'edge')} among {components['regions'][row]:.0f} "
        f"regions is significant as a whole ({p_in_words(components['pnbs'][row], result.model.alpha)})."
        for row in np.flatnonzero(components["pnbs"] <= result.model.alpha)
    ]
    best = f" (smallest {p_in_words(components['pnbs'][0], result.model.alpha)})" if len(components["pnbs"]) else ""
    return " ".join(sentences) or f"No NBS component is significant{best}."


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
    yield from _spaces_in_words(result)
    if networks := list(_other_findings(result, "networks")):
        yield f"These means of networks pass family-wise correction: {_first_few(networks)}."
    yield from (_components_in_words(result), _edges_in_words(result))
    if measures := list(_other_findings(result, "measures")):
        yield f"These measures of the whole matrix pass family-wise correction: {_first_few(measures)}."
    if of_regions := list(_region_findings(result)):
        yield f"These regional measures are significant, each corrected over regions: {'; '.join(of_regions)}."


def agreement_in_words(outputs: OutputSet) -> Iterator[str]:
    path = outputs.without_estimator().path("agreement.tsv")
    if path.exists() and outputs.measure in (table := read_columns(path))["estimator"]:
        names, common = table["estimator"].tolist(), counted(int(table["found_by_all"][0]), "edge")
        alone = [f"{name} alone finds {count:.0f}" for name, count in zip(names, table["found_by_it_alone"])]
        correlations = [f"{table[f'effect_r_{names[0]}'][row]:.2f} with {names[row]}'s" for row in range(1, len(names))]
        if table["found"].any():
            yield f"By either correction, the estimators have {common} in common; {listed(alone)}."
        yield f"The effects of {names[0]} correlate at {listed(correlations)}."
