"""The tests of the whole connectome, in words."""

from collections.abc import Iterator

import numpy as np

from bids_fc.analyses.entry import SPACE_WORDS
from bids_fc.analyses.model.record import ModelRecord
from bids_fc.analyses.model.results import rows_of_term
from bids_fc.words import listed, pair_in_words

HOW_TO_READ = (
    "The test of the whole connectome says whether a term matters anywhere. It names no edge and has no direction. The "
    "edges and tangent space are two tests, so choose one beforehand, or double the smaller p."
)
LISTED_PAIRS = 4


def has_whole_tests(model: ModelRecord) -> bool:
    """Earlier releases made none."""
    return model.outputs.path("connectome.tsv").exists()


def _carriers(model: ModelRecord, term: str, space: str) -> list[str]:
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
    """By the spaces in which the term has a test."""
    if not has_whole_tests(model):
        return {}
    tests = rows_of_term(model, "connectome", term)
    return {space: p for space, p in zip(tests["space"], tests["p"]) if np.isfinite(p)}


def whole_in_words(model: ModelRecord, term: str) -> str:
    """Nothing if there is no test."""
    p = _p_values(model, term)
    if not p:
        return ""
    is_found = min(p.values()) <= model.alpha
    what = "the chosen edges together show" if model.edges_of else "the whole connectome shows"
    values = listed([f"p = {own:.2g} {SPACE_WORDS[space]}" for space, own in p.items()])
    caveat = (model.caveats or {}).get(term)
    doubt = f"{', but' if is_found else '; note that'} {caveat}" if caveat else ""
    return f"{model.outputs.measure}: {what} {'an' if is_found else 'no'} effect of {term} ({values}){doubt}."


def carriers_in_words(model: ModelRecord, term: str) -> Iterator[str]:
    for space in _p_values(model, term):
        if carriers := _carriers(model, term, space):
            yield f"{SPACE_WORDS[space].capitalize()}, the test of the whole connectome finds it {listed(carriers)}."
