"""From a formula and a table to a design matrix, with an account of how each column was coded."""

import warnings
from dataclasses import dataclass

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError
from scipy import special

from bids_fc.arrays import Array
from bids_fc.errors import DataError, UsageError
from bids_fc.group.formula import Formula, Term

SUBJECT_COLUMN = "participant_id"
# Three to this many whole numbers may be codes and not amounts.
MAX_CODES = 20
# With fewer clusters there are so few patterns of signs that a family-wise p cannot fall far below 0.05.
FEW_CLUSTERS = 8


@dataclass(frozen=True, eq=False)
class Design:
    """A model, ready to be fitted.

    Attributes
    ----------
    kept : boolean array of shape (rows of the table,)
        The rows that have every value.
    matrix : array of shape (kept rows, columns)
    clusters : array of shape (kept rows,)
        Counted from zero.
    columns_of : dict
        The matrix's columns that belong to each term, by its name.
    coding : tuple of str
        How each column of the table was taken.
    """

    formula: Formula
    kept: Array
    matrix: Array
    clusters: Array
    columns_of: dict[str, Array]
    coding: tuple[str, ...]
    warnings: tuple[str, ...]


def _is_amount(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def _as_factor(column: pd.Series) -> pd.Categorical:
    """Levels keep the order of a pandas categorical, and are otherwise in numerical or alphabetical order."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Categorical(column.cat.remove_unused_categories())
    if _is_amount(column):
        values = column.astype(int) if (column == column.round()).all() else column
        return pd.Categorical(values, categories=sorted(set(values)))
    texts = column.astype(str)
    return pd.Categorical(texts, categories=sorted(set(texts), key=lambda level: (level.casefold(), level)))


def _check_levels(name: str, factor: pd.Categorical, clusters: Array) -> None:
    if len(factor.categories) < 2:
        raise DataError(f"the model cannot be fitted, because everyone has the same value of '{name}'. Drop that term.")
    for code, level in enumerate(factor.categories):
        if len(set(clusters[factor.codes == code])) < 2:
            raise DataError(
                f"the model cannot be fitted, because only one subject or cluster has the level '{level}' of "
                f"'{name}'. Correct it if it is misspelt; otherwise merge it with another level, or make it n/a."
            )


def _code_warning(name: str, column: pd.Series) -> list[str]:
    distinct = sorted(set(column))
    few = 3 <= len(distinct) <= min(MAX_CODES, len(column) / 2)
    if not few or not (column == column.round()).all():
        return []
    return [
        f"'{name}' holds only the whole numbers {', '.join(f'{value:g}' for value in distinct)}, and was taken as a "
        f"slope. If these are codes, write C({name}) in --model or --covariates to make them a factor."
    ]


def _coding(name: str, column: pd.Series, formula: Formula) -> str:
    forms = dict.fromkeys(f for term in formula.terms for f, own in zip(term.factors, term.columns) if own == name)
    if _is_amount(column):
        taken = " and ".join("a slope" if form == name else form for form in forms)
        return f"{name} is a number from {column.min():g} to {column.max():g}, taken as {taken}."
    counts = column.value_counts(sort=False)
    levels = ", ".join(f"{level} ({count})" for level, count in counts.items())
    listed_order = any("levels" in form for form in forms)
    reference = "the first that the formula lists" if listed_order else counts.index[0]
    return f"{name} is a factor with the levels {levels}. Effects are differences from {reference}."


def _model_matrix(formula: Formula, data: pd.DataFrame) -> tuple[Array, dict[str, Array]]:
    try:
        with warnings.catch_warnings(action="error"):
            warnings.simplefilter("ignore", DeprecationWarning)
            built = formulaic.Formula(formula.text).get_model_matrix(data, context={}, na_action="raise")
    except (FormulaicError, ValueError, TypeError, Warning) as error:
        cause = " ".join(str(error).split())
        raise DataError(
            f"the model '{formula.text}' cannot be built: {cause} Check its transforms and levels."
        ) from None
    matrix = np.asarray(built, dtype=float)
    return matrix, {str(term): np.array(columns, dtype=int) for term, columns in built.model_spec.term_indices.items()}


def _check_rank(formula: Formula, matrix: Array, columns_of: dict[str, Array]) -> None:
    if len(matrix) <= matrix.shape[1]:
        raise DataError(
            f"the model '{formula.text}' cannot be fitted: it has {matrix.shape[1]} columns, and only {len(matrix)} "
            "observations have all values. Drop a term."
        )
    _, singular, directions = np.linalg.svd(matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300), False)
    repeated = np.abs(directions[singular < 1e-9]).max(axis=0, initial=0) > 1e-6
    if involved := [term.name for term in formula.terms if repeated[columns_of[term.name]].any()]:
        cause = (
            f"{' and '.join(involved)} repeat each other"
            if len(involved) > 1
            else f"{involved[0]} is constant, or has an empty cell"
        )
        raise DataError(
            f"the model '{formula.text}' cannot be fitted: its design is rank-deficient, since {cause}. Drop a term."
        )


def build_design(formula: Formula, table: pd.DataFrame, cluster: str | None = None) -> Design:
    """The design of ``table``'s rows. Without a ``cluster`` column, rows of one ``participant_id`` form a cluster."""
    cluster = cluster or (SUBJECT_COLUMN if SUBJECT_COLUMN in table else None)
    needed = list(dict.fromkeys(filter(None, [*formula.columns, cluster])))
    if unknown := [name for name in needed if name not in table]:
        raise UsageError(f"There is no column '{unknown[0]}'. The table has: {', '.join(map(str, table.columns))}.")
    missing = table[needed].isna() | table[needed].isin(["", "n/a", np.inf, -np.inf])
    if missing.all().any():
        raise DataError(f"the model needs '{missing.all().idxmax()}', which is n/a for everyone. Drop that term.")
    kept = ~missing.any(axis=1).to_numpy()
    data = table.loc[kept, needed].reset_index(drop=True)
    clusters = pd.factorize(data[cluster])[0] if cluster else np.arange(len(data))

    notes = []
    for name in formula.columns:
        if name in formula.as_factors or not _is_amount(data[name]):
            factor = _as_factor(data[name])
            _check_levels(name, factor, clusters)
            data[name] = factor
        else:
            data[name] = data[name].astype(float)
            notes += _code_warning(name, data[name])
    matrix, columns_of = _model_matrix(formula, data)
    _check_rank(formula, matrix, columns_of)

    coding = [_coding(name, data[name], formula) for name in formula.columns]
    if any(len(term.factors) > 1 for term in formula.terms):
        coding.append(
            "A term that is also part of an interaction is its effect at the other's first level, or at zero."
        )
    if clusters.max() + 1 < FEW_CLUSTERS:
        notes.append(f"There are only {clusters.max() + 1} independent subjects or clusters, so little can be found.")
    return Design(formula, kept, matrix, clusters, columns_of, tuple(coding), tuple(notes))


def association_p(design: Design, term: Term, measure: Array) -> float:
    """p of the plain F test that ``measure`` (one value for each kept row, such as motion) goes with a term alone."""
    known = np.isfinite(measure)
    columns = design.matrix[np.ix_(known, design.columns_of[term.name])]
    dof = known.sum() - columns.shape[1] - 1
    if dof < 1 or np.ptp(measure[known]) == 0:
        return np.nan
    centred = measure[known] - measure[known].mean()
    columns = columns - columns.mean(axis=0)
    residual = centred - columns @ np.linalg.lstsq(columns, centred)[0]
    return float(special.betainc(dof / 2, columns.shape[1] / 2, min(residual @ residual / (centred @ centred), 1)))
