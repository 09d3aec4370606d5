"""The figures of one term, from coarse to fine."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from bids_fc.analyses.model.record import TermResult
from bids_fc.cohorts.spaces import SPACE_WORDS
from bids_fc.core.arrays import Array, mean_present
from bids_fc.core.edges import upper_pairs
from bids_fc.core.scales import SHARE, SIGNED
from bids_fc.drawing.brains import region_values_figure
from bids_fc.drawing.canvas import ColourBar, Drawing, colour_bar
from bids_fc.drawing.charts import Panel, subjects_figure
from bids_fc.drawing.matrices import network_pairs_figure
from bids_fc.reports.page import Picture

# These are two rows of panels.
MAX_PANELS = 6


def _shared_bar(result: TermResult, values: Sequence[Array]) -> ColourBar:
    """One colour bar for these ``values``, of this estimator and of those that it is compared with."""
    everything = np.concatenate([part.ravel() for part in values])
    return colour_bar(everything, SIGNED if "beta" in result.matrices else SHARE, result.effect_label)


def _network_effects(result: TermResult) -> tuple[list[str], Array, Array]:
    """The networks, the effect on the mean of each pair, and its family-wise p."""
    table = result.table("networks")
    rows = table["quantity"] == result.model.quantity
    effects = table["beta" if "beta" in result.matrices else "f"][rows]
    return list(dict.fromkeys(table["network_a"][rows])), effects, table["pfwe"][rows]


def _region_effects(result: TermResult) -> Array:
    return mean_present(np.where(np.eye(len(result.effect)), np.nan, result.effect))


def _fwe_note(result: TermResult) -> str:
    return f"Dots: family-wise p ≤ {result.model.alpha:g}"


def evidence_pictures(result: TermResult) -> Iterator[Picture]:
    if not result.model.has_whole_tests:
        return
    table = result.table("connectomenetworks")
    names = list(dict.fromkeys(table["network_a"]))
    in_spaces = {space: table["space"] == space for space in table["space"][np.isfinite(table["statistic"])]}
    if len(names) > 1 and in_spaces:
        marks = table["pfwe"] <= result.model.alpha
        panels = {
            SPACE_WORDS[space].capitalize(): (table["statistic"][rows], marks[rows])
            for space, rows in in_spaces.items()
        }
        bar = colour_bar(np.r_[table["statistic"], 3], SHARE, f"Evidence for {result.term} (SDs of the null)")
        image = network_pairs_figure(names, panels, replace(bar, colour_map="Oranges"), _fwe_note(result))
        caption = (
            f"Where the test of the whole connectome finds {result.term}, whatever its direction. {_fwe_note(result)}"
        )
        yield result.saved.picture(
            "evidence", image, caption, "wide" if len(panels) > 1 else "small", **result.entities
        )


def network_pictures(result: TermResult, alike: Sequence[TermResult]) -> Iterator[Picture]:
    names, effects, p = _network_effects(result)
    if len(names) > 1 and np.isfinite(effects).any():
        bar = _shared_bar(result, [_network_effects(other)[1] for other in alike])
        image = network_pairs_figure(names, {"": (effects, p <= result.model.alpha)}, bar, _fwe_note(result))
        caption = f"The effect of {result.term} on the mean within and between networks. {_fwe_note(result)}"
        yield result.saved.picture("networks", image, caption, "small", **result.entities)


def region_pictures(result: TermResult, alike: Sequence[TermResult]) -> Iterator[Picture]:
    if result.saved.has_positions:
        bar = _shared_bar(result, list(map(_region_effects, alike)))
        image = region_values_figure(
            result.saved.views, _region_effects(result), bar, "All regions, without a threshold"
        )
        caption = f"The mean effect of {result.term} on each region's edges. It is a description, and no test"
        yield result.saved.picture("regions", image, caption, result.saved.brain_size, **result.entities)


def found_edge_pictures(result: TermResult, alike: Sequence[TermResult]) -> Iterator[Picture]:
    """The significant components, or failing those the significant edges."""
    model = result.model
    found = result.significant("pnbs") & (result.matrices["pmodel"] < model.nbs_threshold)
    which = (
        f"edges with p < {model.nbs_threshold:g} for {result.term} in components with a family-wise p ≤ {model.alpha:g}"
    )
    if not found.any():
        found = result.significant("pfwe") | result.significant("qmodel")
        which = f"edges whose q or family-wise p for {result.term} is at most {model.alpha:g}"
    if found.any():
        weights = upper_pairs(np.where(found, result.effect, np.nan))
        bar = _shared_bar(result, [other.effect[found] for other in alike if other.effect.shape == found.shape])
        yield from result.saved.edge_pictures(weights, bar, which, **result.entities)


def matrix_picture(result: TermResult, alike: Sequence[TermResult]) -> Picture:
    marks = result.significant("qmodel") | result.significant("pfwe")
    note = f"Dots: q or family-wise p ≤ {result.model.alpha:g}"
    image = result.saved.matrix_drawing(
        result.effect, _shared_bar(result, [other.effect for other in alike]), marks, note
    )
    return result.saved.picture(
        "edges", image, f"The effect of {result.term} on each edge. {note}", "small", **result.entities
    )


def observations_figure(table: dict[str, Array], alpha: float) -> tuple[Drawing, str, str]:
    """The figure of one term's rows in the table of findings' values, with its size on the page and its note."""
    by_finding = {name: table["finding"] == name for name in dict.fromkeys(table["finding"])}
    coarsest_first = sorted(
        by_finding, key=lambda name: (not name.startswith("Mean "), not name.startswith("Component"))
    )
    x = table["x"] if np.isfinite(table["x"]).any() else np.where(table["cell"] == "n/a", "All", table["cell"])
    panels = [
        Panel(
            name, x[by_finding[name]], table["value"][by_finding[name]], f"Value ({table['unit'][by_finding[name]][0]})"
        )
        for name in coarsest_first[:MAX_PANELS]
    ]
    note = f"Chosen by a family-wise p ≤ {alpha:g} in these data, so they overstate the effect"
    image = subjects_figure(panels, table["along"][0].replace("n/a", ""), note)
    return image, ("small", "medium", "wide")[min(len(panels), 3) - 1], note


def subject_pictures(result: TermResult) -> Iterator[Picture]:
    if result.model.outputs.path("findingvalues.tsv").exists() and len(
        (table := result.table("findingvalues"))["value"]
    ):
        image, size, note = observations_figure(table, result.model.alpha)
        caption = f"Each observation's own value for the strongest findings of {result.term}, not adjusted. {note}"
        yield result.saved.picture("subjects", image, caption, size, **result.entities)


def term_pictures(result: TermResult, alike: Sequence[TermResult]) -> dict[str, list[Picture]]:
    """The figures by the name of the table behind them.

    ``alike`` holds the term under all estimators of the same scale, which share their colours.
    """
    of_edges = [*found_edge_pictures(result, alike), matrix_picture(result, alike), *region_pictures(result, alike)]
    return {
        "networks": list(network_pictures(result, alike)),
        "edges": of_edges,
        "connectomenetworks": list(evidence_pictures(result)),
        "findingvalues": list(subject_pictures(result)),
    }
