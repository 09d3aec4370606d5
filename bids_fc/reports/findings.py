"""A model's findings, in words, tables and figures."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from bids_fc.arrays import Array
from bids_fc.estimators.result import upper_pairs
from bids_fc.inputs.run_data import Nodes
from bids_fc.outputs.formats import read_columns, read_matrix
from bids_fc.outputs.group_records import ModelRecord
from bids_fc.outputs.sets import OutputSet
from bids_fc.reports import brains, figures
from bids_fc.reports.explorer import Statistic
from bids_fc.reports.page import Block, Picture, Table, columns_table
from bids_fc.words import counted, listed

TERM_STATS = ("beta", "betacilower", "betaciupper", "f", "pmodel", "qmodel", "pfwe", "pnbs")
LABEL_COLUMNS = ("term", "quantity", "network_a", "network_b", "measure")
LISTED_EDGES = 8
LISTED_OTHERS = 6
LISTED_COMPONENTS = 3


@dataclass(frozen=True, eq=False)
class TermResult:
    """One term under one estimator: its matrices by ``stat``, and its table of components by column."""

    model: ModelRecord
    outputs: OutputSet
    term: str
    nodes: Nodes
    matrices: dict[str, Array]
    components: dict[str, Array]

    @property
    def effect(self) -> Array:
        return self.matrices.get("beta", self.matrices["f"])

    def significant(self, stat: str) -> Array:
        """A mask of the matrix."""
        return self.matrices[stat] <= self.model.alpha


def load_terms(model: ModelRecord, nodes: Nodes) -> Iterator[TermResult]:
    for label, term in model.terms.items():
        outputs = model.outputs.adding(contrast=label)
        if outputs.has("pnbs"):
            matrices = {
                stat: read_matrix(outputs.path("relmat.tsv", stat))[1] for stat in TERM_STATS if outputs.has(stat)
            }
            yield TermResult(model, outputs, term, nodes, matrices, read_columns(outputs.path("components.tsv")))


def _other_findings(result: TermResult) -> Iterator[str]:
    """The means of networks and the measures that survive family-wise correction within their own table."""
    for level in ("networks", "measures"):
        table = read_columns(result.model.outputs.path(f"{level}.tsv"), LABEL_COLUMNS)
        for row in np.flatnonzero((table["term"] == result.term) & (table["pfwe"] <= result.model.alpha)):
            if level == "measures":
                name = table["measure"][row].replace("_", " ")
            else:
                first, second = table["network_a"][row], table["network_b"][row]
                name = f"within {first}" if first == second else f"between {first} and {second}"
            quantity = "" if table["quantity"][row] in ("estimate", "graph") else f"{table['quantity'][row]} "
            direction = "" if np.isnan(table["beta"][row]) else "higher, " if table["beta"][row] > 0 else "lower, "
            # An atlas without networks has one, whose mean is among the measures too.
            if name != "within all":
                yield f"{quantity}{name} ({direction}p = {table['pfwe'][row]:.2g})"


def in_words(result: TermResult) -> str:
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
    return text


def _agreement(outputs: OutputSet) -> Iterator[str]:
    path = outputs.of(None).path("agreement.tsv")
    if path.exists():
        table = read_columns(path)
        names = table["estimator"].tolist()
        alone = [f"{name} alone finds {count:.0f}" for name, count in zip(names, table["found_by_it_alone"])]
        correlations = [f"{table[f'effect_r_{names[0]}'][row]:.2f} with {names[row]}'s" for row in range(1, len(names))]
        yield (
            f"By either correction, the estimators have {counted(int(table['found_by_all'][0]), 'edge')} in common; "
            f"{listed(alone)}. The effects of {names[0]} correlate at {listed(correlations)}."
        )


def findings_blocks(models: Sequence[ModelRecord], results: Sequence[TermResult]) -> Iterator[Block]:
    """For one model under several estimators: how it was coded, and then each term in words."""
    first = models[0]
    label = f" ({first.outputs.entities['model']})" if "model" in first.outputs.entities else ""
    yield Block(
        title=f"The model {first.formula}{label}",
        paragraphs=[f"It was fitted to {first.observations} observations of {first.subjects} subjects.", *first.coding],
        warnings=list(dict.fromkeys(warning for model in models for warning in model.warnings)),
    )
    for term in dict.fromkeys(result.term for result in results):
        own = [result for result in results if result.term == term]
        yield Block(title=f"The effect of {term}", items=[*map(in_words, own), *_agreement(own[0].outputs)])


def _strongest_edges(result: TermResult) -> Table:
    p = upper_pairs(result.matrices["pmodel"])
    chosen = np.argsort(p, kind="stable")[: min(LISTED_EDGES, np.isfinite(p).sum())]
    first, second = (np.array(result.nodes.names)[side[chosen]] for side in np.triu_indices(len(result.nodes), 1))
    headings = {"beta": "Effect", "pmodel": "p", "qmodel": "q", "pfwe": "Family-wise p"}
    values = {
        title: upper_pairs(result.matrices[stat])[chosen] for stat, title in headings.items() if stat in result.matrices
    }
    return columns_table({"Edges with the smallest p": [f"{a} – {b}" for a, b in zip(first, second)], **values})


def term_block(result: TermResult, views: list[brains.Projection]) -> Block:
    nodes, alpha = result.nodes, result.model.alpha
    what, scale = ("The coefficient", "signed") if "beta" in result.matrices else ("F", "share")
    marks = result.significant("qmodel") | result.significant("pfwe")
    image = figures.matrix_figure(result.effect, nodes.names, nodes.networks, scale, marks)
    pictures = [Picture(image, f"{what}. Dots mark edges whose q or family-wise p is at most {alpha:g}")]
    tables = [_strongest_edges(result)]

    components = result.components
    if len(components["pnbs"]):
        # Edges outside all components have a p of one too.
        in_component = upper_pairs(result.matrices["pmodel"]) < result.model.nbs_threshold
        drawn = in_component & (upper_pairs(result.matrices["pnbs"]) <= max(alpha, components["pnbs"][0]))
        image = brains.network_figure(views, nodes, np.where(drawn, upper_pairs(result.effect), np.nan))
        which = (
            "The significant components"
            if components["pnbs"][0] <= alpha
            else "The largest component, which is not significant"
        )
        pictures.append(
            Picture(
                image,
                f"{which}: red for a positive effect, blue for a negative one",
                "wide" if len(views) > 1 else "small",
            )
        )
        headings = {
            "component": "Component",
            "edges": "Edges",
            "regions": "Regions",
            "mass": "Summed excess",
            "pnbs": "p",
        }
        tables.append(columns_table({title: components[key][:LISTED_COMPONENTS] for key, title in headings.items()}))
    return Block(title=f"{result.outputs.measure}: {result.term}", pictures=pictures, tables=tables)


def term_statistic(result: TermResult) -> Statistic:
    matrices = result.matrices
    label = result.outputs.entities.get("model")
    return Statistic(
        label=f"{'Effect' if 'beta' in matrices else 'F'} of {result.term}" + (f" ({label})" if label else ""),
        values=result.effect,
        scale="signed" if "beta" in matrices else "share",
        interval=[matrices[stat] for stat in ("betacilower", "betaciupper") if stat in matrices],
        tests={
            "q": matrices["qmodel"],
            "p": matrices["pmodel"],
            "family-wise p": matrices["pfwe"],
            "component p": matrices["pnbs"],
        },
    )
