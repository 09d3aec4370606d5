"""The subjects' own values behind a model's strongest findings."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bids_fc.cohorts.values import WHOLE_BRAIN
from bids_fc.core.arrays import Array, mean_present
from bids_fc.group.design import Design
from bids_fc.group.hypotheses import Hypothesis, columns_in
from bids_fc.group.terms import TermTest
from bids_fc.outputs.axes import Axis
from bids_fc.words import counted, pair_in_words

# So many of each kind of outcome fill a row of panels.
MAX_FINDINGS = 3


@dataclass(frozen=True, eq=False)
class FindingValues:
    """``values`` has one for each of the model's observations, on the working scale."""

    term: Hypothesis
    name: str
    values: Array


def _name(labels: dict[str, Array], column: int) -> str:
    cells = {key: str(values[column]) for key, values in labels.items()}
    if "region_a" in cells:
        return f"{cells['region_a']} – {cells['region_b']}"
    if "measure" in cells:
        return cells["measure"].replace("_", " ").capitalize() + (f" in {cells['region']}" if "region" in cells else "")
    if "network_a" not in cells:
        return ", ".join(f"{key} {cell}" for key, cell in cells.items())
    return "" if cells["network_a"] == WHOLE_BRAIN else f"Mean {pair_in_words(cells['network_a'], cells['network_b'])}"


def finding_values(observed: Array, axis: Axis, test: TermTest, alpha: float) -> Iterator[FindingValues]:
    """The values in ``observed`` (observations × places) of what passes family-wise correction."""
    for number, component in enumerate(test.components[:MAX_FINDINGS], start=1):
        if component.p <= alpha:
            # Members of both signs would cancel, so those of the commoner one are shown.
            signs = np.ones(len(component.members)) if test.beta is None else np.sign(test.beta[component.members])
            members = component.members[signs == (1 if signs.sum() >= 0 else -1)]
            name = f"Component {number}: mean of {counted(len(members), axis.place)}"
            name += " of one sign" if len(members) < len(component.members) else ""
            yield FindingValues(test.term, name, mean_present(observed[:, members], axis=1))
    passing = np.flatnonzero(test.p_fwe <= alpha)
    for column in passing[np.argsort(test.p[passing], kind="stable")][:MAX_FINDINGS].tolist():
        if name := _name(axis.labels, column):
            yield FindingValues(test.term, name, observed[:, column].copy())


def place_along(term: Hypothesis, design: Design) -> tuple[str, list[str], Array]:
    """The name of the term's axis, each observation's levels of its factors, and its first number or NaN."""
    names = columns_in(term, design)
    numbers = [name for name in names if design.data[name].dtype.kind == "f"]
    factors = [name for name in names if name not in numbers]
    cells = [" ".join(map(str, row)) for row in design.data[factors].to_numpy()]
    x = design.data[numbers[0]].to_numpy() if numbers else np.full(len(cells), np.nan)
    return numbers[0] if numbers else " and ".join(factors), cells, x
