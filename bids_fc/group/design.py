"""From a formula and a table to a design matrix, with an account of how each column was coded."""

import math
import re
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import FormulaicError

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError, UsageError
from bids_fc.group.formula import Formula, for_formulaic
from bids_fc.limits import MAX_MODEL_COLUMNS
from bids_fc.words import first_few

SUBJECT_COLUMN = "participant_id"
# With fewer clusters there are so few patterns of signs that a family-wise p cannot fall far below 0.05.
FEW_CLUSTERS = 8
# One person can be compared with this many controls or more.
MIN_CONTROLS = 5

# Three to this many whole numbers may be codes.
MAX_CODES = 20
AMOUNTS = re.compile(r"(?<![a-z])(age|years?|months?|days?|educ\w*|score|dose|iq)(?![a-z])", re.IGNORECASE)
CATEGORIES = re.compile(r"site|scanner|cent(er|re)|group|dx|diag|cohort|batch|type|code|race|ethnic", re.IGNORECASE)
MISSING_CODES = re.compile(r"-?(9{2,}|8{3,}|7{3,}|6{3,})|-[189]|-?99[78]")
MISSING_MARKS = re.compile(r"[-–—.?*]+|-?9{3,}|-99?|unknown|missing", re.IGNORECASE)
# A code for a missing value lies at least this many SDs beyond all other values.
MIN_GAP = 3


@dataclass(frozen=True, eq=False, kw_only=True)
class Design:
    """A model, ready to be fitted.

    Attributes
    ----------
    kept : boolean array of shape (rows of the table,)
        The rows that have every value.
    data : pandas.DataFrame
        Those rows of the formula's columns, with factors as categoricals.
    matrix : array of shape (kept rows, columns)
    subjects, clusters : arrays of shape (kept rows,)
        Counted from zero. Without a column that names subjects, each row is one.
    absorbed : str or None
        "subjects" or "clusters", if the formula names them so that all terms are estimated within them.
    single_case : str or None
        The factor of which one person has one level, and the controls the other.
    columns_of : dict
        The matrix's columns that belong to each term, by its name.
    coding : tuple of str
        How each column of the table was taken.
    """

    formula: Formula
    kept: Array
    data: pd.DataFrame
    matrix: Array
    subjects: Array
    clusters: Array
    absorbed: str | None
    single_case: str | None
    columns_of: dict[str, Array]
    coding: tuple[str, ...]
    warnings: tuple[str, ...]

    @cached_property
    def _fitted_transforms(self) -> formulaic.ModelSpec:
        return formulaic.Formula(for_formulaic(self.formula.text)).get_model_matrix(self.data, context={}).model_spec

    @cached_property
    def neutral_values(self) -> dict[str, list[object]]:
        """What an adjusted mean averages over, by column: a factor's levels, or a number's mean alone."""
        return {
            str(name): [column.mean()] if _is_amount(column) else list(column.cat.categories)
            for name, column in self.data.items()
        }

    def rows_for(self, cases: pd.DataFrame) -> Array:
        """The rows that the matrix would have for these ``cases``, with the transforms as fitted to the data."""
        return np.asarray(self._fitted_transforms.get_model_matrix(cases, context={}), dtype=float)


def _is_amount(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def _as_numbers(column: pd.Series) -> pd.Series:
    """The column as numbers if all its cells are numbers written as text, and otherwise as it is."""
    numbers = pd.to_numeric(column.astype(str), errors="coerce")
    return column if numbers.isna().any() else numbers


def _as_factor(column: pd.Series) -> pd.Categorical:
    """The column as a factor. Levels keep a categorical's order, and are otherwise sorted by number or alphabet."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return pd.Categorical(column.cat.remove_unused_categories())
    if _is_amount(column):
        values = column.astype(int) if (column == column.round()).all() else column
        return pd.Categorical(values, categories=sorted(set(values)))
    texts = column.astype(str)
    return pd.Categorical(texts, categories=sorted(set(texts), key=lambda level: (level.casefold(), level)))


def _is_single_case(name: str, factor: pd.Categorical, formula: Formula, subjects: Array, clusters: Array) -> bool:
    """Whether the factor is a main effect that sets one person, who has no relatives here, against controls."""
    if len(factor.categories) != 2 or any(name in term.columns and len(term.columns) > 1 for term in formula.terms):
        return False
    if name not in formula.as_factors and any(
        term.factors != term.columns for term in formula.terms if name in term.columns
    ):
        return False
    case, controls = sorted((factor.codes == code for code in (0, 1)), key=lambda rows: len(set(subjects[rows])))
    stands_alone = len(set(subjects[case])) == 1 and set(clusters[case]).isdisjoint(clusters[controls])
    return stands_alone and len(set(clusters[controls])) >= MIN_CONTROLS


def _check_levels(name: str, factor: pd.Categorical, clusters: Array) -> None:
    if len(factor.categories) < 2:
        raise DataError(f"the model cannot be fitted, because everyone has the same value of '{name}'. Drop that term.")
    for code, level in enumerate(factor.categories):
        if len(set(clusters[factor.codes == code])) < 2:
            raise DataError(
                f"the model cannot be fitted, because only one subject or cluster has the level '{level}' of "
                f"'{name}'. Correct it if it is misspelt; otherwise merge it with another level, or make it n/a. To "
                f"compare that person with controls, keep only them and {MIN_CONTROLS} or more controls with --where, "
                "and leave it out of interactions."
            )


def missing_code_warnings(name: str, column: pd.Series, subjects: pd.Series) -> Iterator[str]:
    """Warnings about values that may be codes for a missing one, such as 999. ``subjects`` names each row."""
    is_factor = isinstance(column.dtype, pd.CategoricalDtype)
    texts = column.astype(str) if is_factor else column.map("{:g}".format)
    suspect = texts.str.fullmatch(MISSING_MARKS if is_factor else MISSING_CODES)
    if not is_factor:
        rest = column[~suspect]
        reach = MIN_GAP * rest.std()
        suspect &= (column < rest.min() - reach) | (column > rest.max() + reach)
    for code in texts[suspect].unique():
        whose = first_few(list(subjects[texts == code].unique()))
        taken = "a level of its own" if is_factor else "a real value"
        yield f"'{name}' is {code} for {whose}, which was taken as {taken}. If it means missing, write n/a."


def code_warnings(name: str, column: pd.Series, subjects: int, in_interaction: bool) -> Iterator[str]:
    """Warnings that a column which is taken as a slope may hold the codes of categories."""
    distinct = sorted(set(column))
    if (column != column.round()).any() or AMOUNTS.search(name):
        return
    numbers = ", ".join(f"{value:g}" for value in distinct)
    looks_coded = distinct[0] <= 1 or CATEGORIES.search(name)
    if looks_coded and 3 <= len(distinct) <= min(MAX_CODES, subjects / 2):
        yield (
            f"'{name}' holds only the whole numbers {numbers}, and was taken as a slope. If these are codes, write "
            f"C({name}) in --model or --covariates to make them a factor."
        )
    if in_interaction and len(distinct) == 2 and sum(distinct) != 0 and 0 not in distinct:
        yield (
            f"'{name}' holds only {numbers}, and is part of an interaction. So the other part's own term is its "
            f"effect at {name} = 0, which nobody has. Write C({name}) to make it a factor."
        )


def _coding(name: str, column: pd.Series, formula: Formula, subjects: Array) -> str:
    forms = dict.fromkeys(
        f for term in formula.terms for f, source in zip(term.factors, term.columns) if source == name
    )
    if _is_amount(column):
        taken = " and ".join("a slope" if form == name else form for form in forms)
        return f"{name} is a number from {column.min():g} to {column.max():g}, taken as {taken}."
    counts = pd.Series(subjects).groupby(column, observed=False).nunique()
    levels = ", ".join(f"{level} ({count})" for level, count in counts.items())
    listed_order = any("levels" in form for form in forms)
    reference = "the first that the formula lists" if listed_order else counts.index[0]
    return f"{name} is a factor with the levels {levels}. Effects are differences from {reference}."


def _model_matrix(text: str, data: pd.DataFrame) -> tuple[Array, dict[str, Array]]:
    try:
        with warnings.catch_warnings(action="error"):
            warnings.simplefilter("ignore", DeprecationWarning)
            built = formulaic.Formula(for_formulaic(text)).get_model_matrix(data, context={}, na_action="raise")
    except (FormulaicError, ValueError, TypeError, Warning) as error:
        cause = " ".join(str(error).split())
        raise DataError(f"the model '{text}' cannot be built: {cause} Check its transforms and levels.") from None
    matrix = np.asarray(built, dtype=float)
    return matrix, {str(term): np.array(columns, dtype=int) for term, columns in built.model_spec.term_indices.items()}


def _factor_width(factor: str, name: str, data: pd.DataFrame) -> int:
    """The columns that one part of a term gives by itself. ``name`` is the table's column behind it."""
    if not _is_amount(data[name]):
        return len(data[name].cat.categories) - 1
    return 1 if factor == name else _model_matrix(factor, data)[0].shape[1] - 1


def _fewest_columns(formula: Formula, data: pd.DataFrame) -> int:
    """The design's columns, without building it. An interaction that lacks its main effects has more."""
    sources = {factor: name for term in formula.terms for factor, name in zip(term.factors, term.columns)}
    widths = {factor: _factor_width(factor, name, data) for factor, name in sources.items()}
    return 1 + sum(math.prod(widths[factor] for factor in term.factors) for term in formula.terms)


def _check_width(formula: Formula, columns: int) -> None:
    if columns > MAX_MODEL_COLUMNS:
        raise DataError(
            f"the model '{formula.text}' cannot be fitted: its levels and interactions take {columns:,} columns, and "
            f"{MAX_MODEL_COLUMNS:,} are allowed. Drop a term or merge levels. Families belong in --cluster."
        )


def _check_cells(formula: Formula, data: pd.DataFrame) -> None:
    for term in formula.terms:
        factors = [name for name in dict.fromkeys(term.columns) if not _is_amount(data[name])]
        filled = set(zip(*(data[name] for name in factors)))
        for cell in product(*(data[name].cat.categories for name in factors)) if len(factors) > 1 else ():
            if cell not in filled:
                empty = ":".join(f"{name}[{level}]" for name, level in zip(factors, cell))
                raise DataError(
                    f"the model '{formula.text}' cannot be fitted: its design is rank-deficient, since {term.name} has "
                    f"the empty cell {empty}. Drop that term, merge levels, or leave one out with --where."
                )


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
            else f"{involved[0]} is constant in the data, or in one of its cells"
        )
        raise DataError(
            f"the model '{formula.text}' cannot be fitted: its design is rank-deficient, since {cause}. Drop a term."
        )


def build_design(formula: Formula, table: pd.DataFrame, cluster: str | None = None) -> Design:
    """The design of ``table``'s rows. Without a ``cluster`` column, rows of one ``participant_id`` form a cluster."""
    cluster = cluster or (SUBJECT_COLUMN if SUBJECT_COLUMN in table else None)
    named_subjects = SUBJECT_COLUMN if SUBJECT_COLUMN in table else None
    needed = list(dict.fromkeys(filter(None, [*formula.columns, cluster])))
    if unknown := [name for name in needed if name not in table]:
        raise UsageError(f"There is no column '{unknown[0]}'. The table has: {', '.join(map(str, table.columns))}.")
    missing = table[needed].isna() | table[needed].isin(["", "n/a", np.inf, -np.inf])
    if missing.all().any():
        raise DataError(f"the model needs '{missing.all().idxmax()}', which is n/a for everyone. Drop that term.")
    kept = ~missing.any(axis=1).to_numpy()
    rows = table.loc[kept].reset_index(drop=True)
    clusters = pd.factorize(rows[cluster])[0] if cluster else np.arange(len(rows))
    names = rows[named_subjects].astype(str) if named_subjects else pd.Series([f"row {n}" for n in table.index[kept]])
    subjects = pd.factorize(pd.Series(zip(clusters, names)))[0]

    absorbed = None
    for unit, column in (("clusters", cluster), ("subjects", named_subjects)):
        for term in formula.terms:
            if term.columns == (column,) and len(formula.terms) > 1:
                formula, absorbed = formula.without(term), unit

    data, single_case = rows[list(formula.columns)].copy(), None
    notes: list[str] = []
    for name in formula.columns:
        factor = _as_factor(_as_numbers(data[name]) if name in formula.numbered else data[name])
        if single_case is None and _is_single_case(name, factor, formula, subjects, clusters):
            single_case, data[name] = name, factor
        elif name in formula.as_factors or not _is_amount(data[name]):
            _check_levels(name, factor, clusters)
            data[name] = factor
        else:
            data[name] = data[name].astype(float)
            is_crossed = any(name in term.columns and len(term.columns) > 1 for term in formula.terms)
            notes += code_warnings(name, data[name], subjects.max() + 1, in_interaction=is_crossed)
        notes += missing_code_warnings(name, data[name], names)
    _check_cells(formula, data)
    _check_width(formula, _fewest_columns(formula, data))
    matrix, columns_of = _model_matrix(formula.text, data)
    _check_width(formula, matrix.shape[1])
    _check_rank(formula, matrix, columns_of)

    coding = [_coding(name, data[name], formula, subjects) for name in formula.columns]
    if any(len(term.factors) > 1 for term in formula.terms):
        coding.append(
            "A term that is also part of an interaction is its effect at the other's first level, or at zero."
        )
    if clusters.max() + 1 < FEW_CLUSTERS:
        notes.append(f"There are only {clusters.max() + 1} independent subjects or clusters, so little can be found.")
    return Design(
        formula=formula,
        kept=kept,
        data=data,
        matrix=matrix,
        subjects=subjects,
        clusters=clusters,
        absorbed=absorbed,
        single_case=single_case,
        columns_of=columns_of,
        coding=tuple(coding),
        warnings=tuple(notes),
    )
