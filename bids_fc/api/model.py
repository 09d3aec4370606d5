"""``fit_model``: the group level's model, for matrices in memory."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bids_fc.api.named import in_order_of
from bids_fc.api.stacks import as_stack, edges_of_stack
from bids_fc.core.arrays import Array
from bids_fc.core.edges import edge_frame, from_pairs, region_count, upper_pairs
from bids_fc.core.scales import SHARE, SIGNED
from bids_fc.errors import DataError
from bids_fc.group.components import SharedRegion
from bids_fc.group.design import SUBJECT_COLUMN, build_design
from bids_fc.group.formula import parse_formula, quote_columns
from bids_fc.group.hypotheses import estimation_in_words, find_hypothesis
from bids_fc.group.settings import Inference
from bids_fc.group.terms import TermTest, assess_terms, check_testable, with_subject_variances
from bids_fc.group.whole import assess_whole
from bids_fc.options import Whole, options_of
from bids_fc.words import counted

if TYPE_CHECKING:
    from bids_fc.drawing.plots import Axes, Figure, Shown

# A trial in Python may take fewer draws than the app allows, and any seed that NumPy does.
WIDER_RANGES = {"draws": Whole(1, 1_000_000), "seed": Whole(0, 2**63 - 1)}
ARGUMENTS = {
    option.name: replace(option, convert=WIDER_RANGES.get(option.name, option.convert))
    for option in options_of(Inference)
}


@dataclass(frozen=True, eq=False, repr=False)
class TermFit:
    """One term's test. All arrays have the shape (regions, regions), with NaN on the diagonal.

    Attributes
    ----------
    beta, se : array or None
        The coefficient and its SE, in the unit of the matrices. A term of several columns has none.
    f : array
        The Wald statistic over the term's number of columns.
    p, q, p_fwe : array
        Each edge's p, and that p adjusted over all edges for the false discovery rate and the family-wise error.
    p_nbs : array
        The family-wise p of the edge's connected component, and one for an edge that is in none.
    coding : tuple of str
        How each column of the table was taken, and how many subjects the term rests on.
    p_whole : float
        One p for all edges together. It names no edge, and has no direction.
    names : tuple of str
        The regions' names, if the matrices were DataFrames.
    """

    beta: Array | None
    se: Array | None
    f: Array
    p: Array
    q: Array
    p_fwe: Array
    p_nbs: Array
    coding: tuple[str, ...]
    p_whole: float = np.nan
    names: tuple[str, ...] = ()

    def __repr__(self) -> str:
        passing = counted(int(np.sum(upper_pairs(self.p_fwe) <= 0.05)), "edge")
        return f"<TermFit: {counted(len(self.p), 'region')}, p_whole = {self.p_whole:.2g}, {passing} with p_fwe ≤ 0.05>"

    def to_frame(self, names: Sequence[str] | None = None) -> pd.DataFrame:
        """A row for each edge. Regions that have no ``names`` are counted from zero."""
        columns = {name: getattr(self, name) for name in ("beta", "se", "f", "p", "q", "p_fwe", "p_nbs")}
        names = (self.names or None) if names is None else list(in_order_of(self.names, names, "names"))
        if names is not None and len(names) != len(self.p):
            raise DataError(f"There are {len(self.p)} regions, and {len(names)} names.")
        return edge_frame(range(len(self.p)) if names is None else names, **columns)

    def plot(self, ax: "Axes | None" = None) -> "Figure":
        """Draw the effect on each edge."""
        from bids_fc.drawing.plots import plot_matrix

        return plot_matrix(self._shown(), ax)

    def _shown(self) -> "Shown":
        from bids_fc.drawing.plots import Shown

        if self.beta is None:
            return Shown(values=self.f, scale=SHARE, label="F (unitless)", names=self.names)
        return Shown(values=self.beta, scale=SIGNED, label="Effect (in the unit of the matrices)", names=self.names)


def _as_matrices(found: TermTest, regions: int, coding: tuple[str, ...], p_whole: float) -> TermFit:
    return TermFit(
        beta=None if found.beta is None else from_pairs(found.beta, regions),
        se=None if found.se is None else from_pairs(found.se, regions),
        f=from_pairs(found.f, regions),
        p=from_pairs(found.p, regions),
        q=from_pairs(found.q, regions),
        p_fwe=from_pairs(found.p_fwe, regions),
        p_nbs=from_pairs(found.p_nbs, regions),
        coding=coding,
        p_whole=p_whole,
    )


def _as_table(given: Any) -> pd.DataFrame:
    """The user's table, with the subjects in a column also if they are its index."""
    table = pd.DataFrame(given)
    if SUBJECT_COLUMN in table.index.names and SUBJECT_COLUMN not in table:
        return table.assign(**{SUBJECT_COLUMN: table.index.get_level_values(SUBJECT_COLUMN)})
    return table


def _in_order_of_rows(matrices: Any, table: pd.DataFrame) -> Any:
    """A matrix for each row. A dict or a Series is joined to the table's subjects, or else to its index."""
    if not isinstance(matrices, Mapping | pd.Series):
        is_numbered = pd.api.types.is_integer_dtype(table.index) and table.index.is_unique
        if is_numbered and not table.index.is_monotonic_increasing:
            warnings.warn(
                "The table's index is out of order, as after sorting, and its rows were paired with the matrices by "
                "position. If the matrices were sorted too, give table.reset_index(drop=True).",
                stacklevel=3,
            )
        return matrices
    subjects = table.get(SUBJECT_COLUMN, pd.Series())
    has_other_names = subjects.empty or set(map(str, table.index)) <= {str(key) for key, _ in matrices.items()}
    keys = table.index if has_other_names else subjects
    if keys.duplicated().any():
        raise DataError(
            "The matrices have names, and several rows of the table have the same one. Give the table an index that "
            "names each matrix, or give the matrices as a list in the order of its rows."
        )
    return in_order_of(list(keys), matrices, "matrices")


def fit_model(
    matrices: Array,
    table: pd.DataFrame,
    formula: str,
    test: Sequence[str] | None = None,
    cluster: str | None = None,
    draws: int = Inference.draws,
    seed: int = Inference.seed,
    *,
    nbs_threshold: float = Inference.nbs_threshold,
    correction: str = Inference.correction,
    inference: str = Inference.engine,
    tail: str = Inference.tail,
) -> dict[str, TermFit]:
    """Fit a linear model to every edge, and correct its tests by the wild bootstrap.

    Parameters
    ----------
    matrices : array of shape (observations, regions, regions)
        They are taken as given, so transform correlations to Fisher's z first. The upper triangle is used, and an
        edge uses the observations in which it is not NaN. DataFrames are joined by their regions' names, and a dict or
        a Series of matrices is joined to the table's index or its ``participant_id``.
    table : pandas.DataFrame
        One row for each matrix. A row that lacks a value of the model is left out, with a warning.
    formula : str
        Such as ``"dx + age + C(site)"``.
    test : sequence of str, optional
        The terms to test, or contrasts such as ``"dx[b] - dx[a]"``. The default is all terms.
    cluster : str, optional
        The column whose equal values mark observations that are not independent. The default is ``participant_id``
        if the table has it, and otherwise each row stands alone. A term that varies within the rows of a
        ``participant_id`` is estimated within them.
    draws, seed : int
        Of the bootstrap.
    nbs_threshold : float
        The p under which an edge joins a component.
    correction : {"by", "bh", "bonferroni"}
        How ``q`` is adjusted.
    inference : {"sandwich", "weighted"}
        The second weights each subject by their precision over all edges, and has more power in small groups.
    tail : {"two-sided", "greater", "less"}
        The side on which an effect is sought.

    Returns
    -------
    dict of TermFit
        By the names in ``test``, or as the formula writes them. A contrast ``"label = ..."`` goes by its label.

    Raises
    ------
    ValueError
        If the formula, the table or the matrices are not valid.
    """
    given = {"draws": draws, "seed": seed, "nbs_threshold": nbs_threshold, "correction": correction, "tail": tail}
    checked = {name: ARGUMENTS[name].check(value, name) for name, value in given.items()}
    settings = Inference(engine=ARGUMENTS["engine"].check(inference, "inference"), **checked)
    table = _as_table(table)
    stack, region_names = as_stack(_in_order_of_rows(matrices, table))
    values = edges_of_stack(stack)
    if len(values) != len(table):
        raise DataError(f"There are {len(values)} matrices, but the table has {len(table)} rows.")

    design = build_design(parse_formula(quote_columns(formula, map(str, table.columns))), table, cluster)
    names = [test] if isinstance(test, str) else list(test or [term.name for term in design.formula.terms])
    terms = [find_hypothesis(name, design) for name in names]
    notes = [*design.warnings, *(note for term in terms for note in check_testable(design, term, settings))]
    if left_out := ", ".join(map(str, table.index[~design.kept])):
        notes.append(f"These rows have a missing value, and were left out: {left_out}.")
    for note in notes:
        warnings.warn(note, stacklevel=2)

    regions = region_count(values.shape[1])
    values = values if design.kept.all() else values[design.kept]
    terms = [with_subject_variances(values, design, term, settings) for term in terms]
    tests = assess_terms(values, design, terms, settings, SharedRegion(regions))
    fits = {}
    for name, found in zip(names, tests):
        is_labelled = found.term.expression not in ("", found.term.name)
        coding = (*design.coding, estimation_in_words(found.term, design))
        whole = assess_whole(values, design, found.term, settings)
        fit = _as_matrices(found, regions, coding, whole.p)
        fits[found.term.name if is_labelled else name] = replace(fit, names=tuple(region_names))
    return fits
