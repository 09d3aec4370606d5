"""The sentences that open a term's finding: who has more connectivity, where and by how much, and the verdict."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bids_fc.analyses.model.record import TermResult
from bids_fc.cohorts.spaces import corrected_p
from bids_fc.cohorts.values import WHOLE_BRAIN
from bids_fc.core.arrays import Array
from bids_fc.core.edges import Nodes, upper_pairs
from bids_fc.group.effects import Effect, amount_of
from bids_fc.words import counted, listed, p_in_words, sentence, with_interval

# From what says most to what says least. A component has no size, and the overall mean has no place.
LEVELS = ("networks", "edge", "component", "overall")


@dataclass(frozen=True)
class Finding:
    """A place where the term passes family-wise correction.

    ``level`` is one of ``LEVELS``. ``beta`` is NaN for a term of several columns, and the limits of its interval are
    also NaN for a component.
    """

    level: str
    place: str
    beta: float
    p: float
    lower: float = np.nan
    upper: float = np.nan


def _networks_in_words(first: str, second: str) -> str:
    return f"within the {first} network" if first == second else f"between the {first} and {second} networks"


def _network_findings(result: TermResult) -> Iterator[Finding]:
    table = result.table("networks")
    passing = np.flatnonzero((table["pfwe"] <= result.model.alpha) & (table["quantity"] == result.model.quantity))
    for row in passing[np.argsort(table["pmodel"][passing], kind="stable")]:
        pair = table["network_a"][row], table["network_b"][row]
        is_overall = pair == (WHOLE_BRAIN, WHOLE_BRAIN)
        place = "on average over all edges" if is_overall else _networks_in_words(*pair)
        beta, p, lower, upper = (table[key][row] for key in ("beta", "pfwe", "betacilower", "betaciupper"))
        yield Finding("overall" if is_overall else "networks", place, beta, p, lower, upper)


def _on_edges(result: TermResult, stat: str) -> Array:
    values = upper_pairs(result.matrices.get(stat, result.effect))
    return values if stat in result.matrices else np.full(len(values), np.nan)


def _main_place(nodes: Nodes, edges: Array) -> str:
    """The pair of networks that has most of the ``edges``, which are a mask, or else the region that has."""
    ends = [side[edges] for side in np.triu_indices(len(nodes), 1)]
    pairs = zip(*(nodes.networks[side].tolist() for side in ends))
    if counts := Counter(tuple(sorted(pair)) for pair in pairs if "n/a" not in pair):
        commonest, count = counts.most_common(1)[0]
        return f"{count:,} of them {_networks_in_words(*commonest)}"
    degrees = np.bincount(np.concatenate(ends))
    return f"{degrees.max():,} of them at {nodes.names[degrees.argmax()]}"


def _component_findings(result: TermResult) -> Iterator[Finding]:
    """The heaviest component, by the edges of its commoner sign."""
    p, beta = _on_edges(result, "pnbs"), _on_edges(result, "beta")
    if not np.any(p <= result.model.alpha):
        return
    members = p == np.nanmin(p)
    rarer_sign = -1 if np.sign(beta[members]).sum() >= 0 else 1
    alike = members & (np.sign(beta) != rarer_sign)
    whole_set = f"an NBS component of {counted(int(members.sum()), 'edge')}"
    part = whole_set if alike.sum() == members.sum() else f"{counted(int(alike.sum()), 'edge')} of {whole_set}"
    place = f"in {part}, {_main_place(result.saved.nodes, alike)},"
    yield Finding("component", place, beta=float(np.mean(beta[alike])), p=float(np.nanmin(p)))


def _edge_findings(result: TermResult) -> Iterator[Finding]:
    p, names = _on_edges(result, "pfwe"), result.saved.nodes.names
    passing = np.flatnonzero(p <= result.model.alpha)
    beta, lower, upper = (_on_edges(result, stat) for stat in ("beta", "betacilower", "betaciupper"))
    first, second = np.triu_indices(len(names), 1)
    for edge in passing[np.argsort(_on_edges(result, "pmodel")[passing], kind="stable")]:
        place = f"between {names[first[edge]]} and {names[second[edge]]}"
        yield Finding("edge", place, beta[edge], p[edge], lower[edge], upper[edge])


def findings_of(result: TermResult) -> list[Finding]:
    """All that passes, by level, and within a level with the strongest first."""
    findings = [*_network_findings(result), *_edge_findings(result), *_component_findings(result)]
    return sorted(findings, key=lambda finding: LEVELS.index(finding.level))


def _effect(result: TermResult) -> Effect:
    """Earlier releases recorded only a label, which says what a positive effect means."""
    model = result.model
    label = (model.effects or {}).get(result.term, f"Effect of {result.term}")
    name = result.term if label == f"Effect of {result.term}" else f"{result.term} ({label})"
    return (model.comparisons or {}).get(result.term, Effect(name))


def _noun(result: TermResult) -> str:
    # Where a lower value is the stronger connection, "lower connectivity" would say the opposite.
    noun = "connectivity" if result.saved.scale.signed else result.saved.entry.title
    noun = "change in connectivity" if result.saved.scale.is_change else noun
    return noun if result.model.quantity == "estimate" else f"{noun} (as a {result.model.quantity})"


def _size(result: TermResult, finding: Finding) -> str:
    """In brackets, the effect with its interval, or the p where there is none."""
    if not np.isfinite(finding.lower):
        return f"(family-wise {p_in_words(finding.p, result.model.alpha)})"
    effect, scale = _effect(result), result.saved.scale
    unit = f" in {scale.working_name}" if scale.working_name else ""
    unit += f" for each unit of {effect.column}" if effect.column and not effect.levels else ""
    return f"({with_interval(finding.beta, finding.lower, finding.upper, unit)})"


def _clause(result: TermResult, finding: Finding) -> str:
    """Such as "patients have lower connectivity within the Default network than controls (−0.37 in …)"."""
    clause = _effect(result).clause(amount_of(f"{_noun(result)} {finding.place}"), finding.beta)
    return f"{clause.rstrip(',').replace(',,', ',')} {_size(result, finding)}"


def _others_in_words(findings: list[Finding], result: TermResult) -> str:
    counts = Counter(finding.level for finding in findings)
    components = int(np.sum(result.components["pnbs"] <= result.model.alpha))
    passing = {
        "pair of networks": counts["networks"],
        "NBS component": components,
        "single edge": counts["edge"],
    }
    named = [counted(count, noun) for noun, count in passing.items() if count]
    return f"In all, {listed(named)} pass family-wise correction." if sum(passing.values()) > 1 else ""


def _strongest_edge(findings: list[Finding], result: TermResult) -> str:
    """A mean of networks may be driven by one edge, so that edge is named too."""
    edges = [finding for finding in findings if finding.level == "edge"]
    if not edges or edges[0] is findings[0]:
        return ""
    return f"The most significant edge lies {edges[0].place} {_size(result, edges[0])}."


def whole_p(result: TermResult) -> float:
    """The one p of the whole connectome, or NaN. The first releases had no such test."""
    if not result.model.has_whole_tests:
        return np.nan
    return float(np.fmin.reduce(corrected_p(result.table("connectome")), initial=np.nan))


def _verdict(result: TermResult, p: float) -> str:
    model = result.model
    what = "the chosen edges together show" if model.edges_of else "the whole connectome shows"
    effect = "an effect" if p <= model.alpha else "no effect"
    sides = "" if model.tail == "two-sided" else "two-sided "
    return f"With {result.outputs.measure}, {what} {effect} of {result.term} ({sides}{p_in_words(p, model.alpha)})."


def _one_sided(result: TermResult) -> str:
    """A verdict has no direction, so it must not pass for the answer to a question that has one."""
    if result.model.tail == "two-sided":
        return ""
    meaning = _effect(result).clause(amount_of(_noun(result)), 1 if result.model.tail == "greater" else -1)
    return f"The tests of networks, components and edges were one-sided, and asked only whether {meaning}."


def _confounding(result: TermResult) -> list[str]:
    model = result.model
    former = (model.caveats or {}).get(result.term)
    return [f"Note that {former}."] if former else list((model.confounding or {}).get(result.term, ()))


def headline(result: TermResult) -> str:
    """The term's finding. It opens with a place only if the whole connectome shows an effect, or was not tested."""
    p, findings = whole_p(result), findings_of(result)
    first = _clause(result, findings[0]) if findings else ""
    if np.isnan(p):
        untested = f"With {result.outputs.measure}, the whole connectome was not tested."
        said = [sentence(first), untested] if findings else [untested]
    elif p <= result.model.alpha:
        said = [sentence(first), _verdict(result, p)] if findings else [_verdict(result, p)]
    else:
        further = f"In a separate test, with its own correction, {first}."
        said = [_verdict(result, p), further] if findings else [_verdict(result, p)]
    pairs = "pair of networks, " if np.any(result.saved.nodes.networks != "n/a") else ""
    nowhere = f"No {pairs}NBS component or single edge passes family-wise correction"
    unplaced = (
        f"{nowhere}, so the tests do not say where the effect lies." if p <= result.model.alpha else f"{nowhere}."
    )
    said.append(_others_in_words(findings, result) if findings else unplaced)
    return " ".join(filter(None, [*said, _strongest_edge(findings, result), _one_sided(result), *_confounding(result)]))
