"""The tests of the whole connectome, in words and figures."""

from collections.abc import Iterator

import numpy as np

from bids_fc.analyses.entry import SPACE_WORDS
from bids_fc.analyses.model.record import ModelRecord
from bids_fc.arrays import Array
from bids_fc.estimators.scales import SIGNED
from bids_fc.outputs.formats import read_columns
from bids_fc.reports.page import Picture
from bids_fc.words import listed

HOW_TO_READ = (
    "The test of the whole connectome says whether a term matters anywhere. It names no edge and has no direction. The "
    "edges and tangent space are two tests, so choose one beforehand, or double the smaller p."
)
LISTED_PAIRS = 4


def has_whole_tests(model: ModelRecord) -> bool:
    """Earlier releases made none."""
    return model.outputs.path("connectome.tsv").exists()


def _rows_of(model: ModelRecord, ending: str, term: str) -> dict[str, Array]:
    table = read_columns(model.outputs.path(ending), ("term", "space", "network_a", "network_b"))
    return {name: column[table["term"] == term] for name, column in table.items()}


def pair_in_words(first: str, second: str) -> str:
    return f"within {first}" if first == second else f"between {first} and {second}"


def _carriers(model: ModelRecord, term: str, space: str) -> list[str]:
    """The pairs of networks that pass family-wise correction, strongest first."""
    pairs = _rows_of(model, "connectomenetworks.tsv", term)
    in_space = pairs["space"] == space
    passing = np.flatnonzero(in_space & (pairs["pfwe"] <= model.alpha) & (in_space.sum() > 1))
    names = [
        pair_in_words(pairs["network_a"][row], pairs["network_b"][row])
        for row in passing[np.argsort(-pairs["statistic"][passing])]
    ]
    return names[:LISTED_PAIRS] + ([f"in {len(names) - LISTED_PAIRS} more pairs"] if len(names) > LISTED_PAIRS else [])


def whole_in_words(model: ModelRecord, term: str) -> Iterator[str]:
    if not has_whole_tests(model):
        return
    tests = _rows_of(model, "connectome.tsv", term)
    p = {space: own for space, own in zip(tests["space"], tests["p"]) if np.isfinite(own)}
    if not p:
        yield f"{model.outputs.measure}: the whole connectome has no test, since too few subjects or edges vary."
        return
    found = [space for space in p if p[space] <= model.alpha]
    what = "the chosen edges together show" if model.edges_of else "the whole connectome shows"
    values = listed([f"p = {own:.2g} {SPACE_WORDS[space]}" for space, own in p.items()])
    caveat = (model.caveats or {}).get(term)
    doubt = f"{', but' if found else '; note that'} {caveat}" if caveat else ""
    text = f"{model.outputs.measure}: {what} {'an' if found else 'no'} effect of {term} ({values}){doubt}."
    for space in found:
        if carriers := _carriers(model, term, space):
            text += f" {SPACE_WORDS[space].capitalize()}, it shows {listed(carriers)}."
    yield text


def whole_pictures(model: ModelRecord, term: str) -> Iterator[Picture]:
    from bids_fc.reports.figures import network_pairs_figure

    if not has_whole_tests(model):
        return
    pairs = _rows_of(model, "connectomenetworks.tsv", term)
    for space in dict.fromkeys(pairs["space"]):
        rows = pairs["space"] == space
        if rows.sum() > 1 and np.isfinite(pairs["statistic"][rows]).any():
            names = list(dict.fromkeys(pairs["network_a"][rows]))
            image = network_pairs_figure(names, pairs["statistic"][rows], pairs["pfwe"][rows] <= model.alpha, SIGNED)
            yield Picture(
                image,
                f"The evidence in each pair of networks {SPACE_WORDS[space]}, in SDs of its null distribution. "
                f"Dots mark a family-wise p of at most {model.alpha:g}",
            )
