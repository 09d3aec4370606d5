"""``fit_model``: the group level's model, for matrices in memory."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bids_fc.arrays import Array
from bids_fc.errors import DataError
from bids_fc.estimators.result import from_pairs
from bids_fc.group.design import build_design
from bids_fc.group.formula import parse_formula
from bids_fc.group.settings import Inference
from bids_fc.group.terms import TermTest, assess_term
from bids_fc.options import Whole, options_of

# A trial in Python may take fewer draws than the app allows, and any seed that NumPy does.
WIDER_RANGES = {"draws": Whole(1, 1_000_000), "seed": Whole(0, 2**63 - 1)}
ARGUMENTS = [replace(option, convert=WIDER_RANGES.get(option.name, option.convert)) for option in options_of(Inference)]


@dataclass(frozen=True, eq=False)
class TermFit:
    """One term's test. All arrays have the shape (regions, regions), with NaN on the diagonal.

    Attributes
    ----------
    beta, se : array or None
        The coefficient and its sandwich SE, in the unit of the matrices. A term of several columns has none.
    f : array
        The Wald statistic over the term's number of columns.
    p, q, p_fwe : array
        Each edge's p, and that p adjusted over all edges for the false discovery rate and the family-wise error.
    p_nbs : array
        The family-wise p of the edge's connected component, and one for an edge that is in none.
    coding : tuple of str
        How each column of the table was taken.
    """

    beta: Array | None
    se: Array | None
    f: Array
    p: Array
    q: Array
    p_fwe: Array
    p_nbs: Array
    coding: tuple[str, ...]


def _as_matrices(found: TermTest, regions: int, coding: tuple[str, ...]) -> TermFit:
    return TermFit(
        beta=None if found.beta is None else from_pairs(found.beta, regions),
        se=None if found.se is None else from_pairs(found.se, regions),
        f=from_pairs(found.f, regions),
        p=from_pairs(found.p, regions),
        q=from_pairs(found.q, regions),
        p_fwe=from_pairs(found.p_fwe, regions),
        p_nbs=from_pairs(found.p_nbs, regions),
        coding=coding,
    )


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
) -> dict[str, TermFit]:
    """Fit a linear model to every edge, with a sandwich variance and the wild bootstrap.

    Parameters
    ----------
    matrices : array of shape (observations, regions, regions)
        They are taken as given, so transform correlations to Fisher's z first. The upper triangle is used, and an
        edge uses the observations in which it is not NaN.
    table : pandas.DataFrame
        One row for each matrix. A row that lacks a value of the model is left out, with a warning.
    formula : str
        Such as ``"dx + age + C(site)"``.
    test : sequence of str, optional
        The terms to test. The default is all.
    cluster : str, optional
        The column whose equal values mark observations that are not independent. The default is ``participant_id``
        if the table has it, and otherwise each row stands alone.
    draws, seed : int
        Of the bootstrap.
    nbs_threshold : float
        The p under which an edge joins a component.
    correction : {"by", "bh", "bonferroni"}
        How ``q`` is adjusted.

    Returns
    -------
    dict of TermFit
        By the names in ``test``, or as the formula writes them.

    Raises
    ------
    ValueError
        If the formula, the table or the matrices will not do.
    """
    given = {"draws": draws, "seed": seed, "nbs_threshold": nbs_threshold, "correction": correction}
    inference = Inference(**{option.name: option.check(given[option.name], option.name) for option in ARGUMENTS})
    matrices = np.asarray(matrices)
    if matrices.ndim != 3 or matrices.shape[1] != matrices.shape[2] or matrices.shape[1] < 2:
        raise DataError(f"matrices must be observations × regions × regions, not {matrices.shape}.")
    if len(matrices) != len(table):
        raise DataError(f"There are {len(matrices)} matrices, but the table has {len(table)} rows.")

    parsed = parse_formula(formula)
    names = [test] if isinstance(test, str) else test or [term.name for term in parsed.terms]
    terms = {name: parsed.find(name) for name in names}
    design = build_design(parsed, table, cluster)
    left_out = ", ".join(map(str, table.index[~design.kept]))
    for note in (*design.warnings, *([f"Left out for want of a value: the rows {left_out}."] if left_out else [])):
        warnings.warn(note, stacklevel=2)

    regions = matrices.shape[1]
    values = matrices[:, *np.triu_indices(regions, 1)]
    values = values if design.kept.all() else values[design.kept]
    return {
        name: _as_matrices(assess_term(values, design, term, inference, regions), regions, design.coding)
        for name, term in terms.items()
    }
