"""What is tested: a term or a contrast, and whether that is done within subjects."""

import re
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from scipy import linalg

from bids_fc.core.arrays import Array
from bids_fc.errors import DataError, UsageError
from bids_fc.group.contrasts import LEVEL, adjusted_mean, contrast_weights, find_column, levels_of
from bids_fc.group.design import Design
from bids_fc.group.formula import quote_columns
from bids_fc.group.strata import centred_within, residualized_term

# A term is estimated within subjects if they hold this share of the information on it. Sessions always pass, however
# many drop out. An age that differs by a year between visits does not, and would be lost if it were taken so.
MIN_WITHIN_SHARE = 0.2
MAX_LABEL = 60  # In characters, which keeps file names within what file systems allow.
MAX_PAIRED_LEVELS = 12  # These give 66 pairs, each with its own test and files.


@dataclass(frozen=True, eq=False, kw_only=True)
class Hypothesis:
    """The null hypothesis that some ``columns`` of a ``matrix``, which spans the design, have zero coefficients.

    Attributes
    ----------
    name, label : str
        What tables and file names call it.
    expression : str
        The contrast as it was written, or empty for a term.
    is_level : bool
        Whether it tests a mean against zero, and not a difference or a slope.
    within : str or None
        "subjects" or "clusters", if it is estimated within those.
    of_single_case : bool
        Whether it compares one person with controls.
    family : str or None
        Those with the same one are corrected together.
    variances : array of shape (strata, subjects), or None
        For the weighted model, once the edges have given them.
    """

    name: str
    label: str
    matrix: Array
    columns: Array
    expression: str = ""
    is_level: bool = False
    within: str | None = None
    of_single_case: bool = False
    family: str | None = None
    variances: Array | None = None

    def units(self, design: Design) -> Array:
        """For each observation, the subject or cluster that it is estimated within."""
        return design.clusters if self.within == "clusters" else design.subjects

    def informative(self, design: Design, present: Array | None = None) -> Array:
        """A mask of the observations that it rests on, among those ``present``."""
        present = np.ones(len(self.matrix), dtype=bool) if present is None else present
        if self.within is None:
            return present
        units = self.units(design)
        repeated = present & (np.bincount(units, present)[units] > 1)
        # Beside other terms, a subject in whom this one is constant still shows their effects.
        if len(design.formula.terms) > 1:
            return repeated
        varies = np.zeros(len(present))
        varies[repeated] = np.abs(centred_within(self.matrix[repeated], units[repeated])).sum(axis=1)
        return repeated & (np.bincount(units, varies)[units] > 1e-9)

    def subject_count(self, design: Design, present: Array | None = None) -> int:
        """The number of subjects that it rests on. A contrast of some cells does not rest on those in the others."""
        rows = np.flatnonzero(self.informative(design, present))
        matrix = centred_within(self.matrix[rows], self.units(design)[rows]) if self.within else self.matrix[rows]
        if self.expression and (part := residualized_term(matrix, self.columns)):
            rows = rows[np.abs(part.basis[:, 0]) > 1e-9]
        return len(np.unique(design.subjects[rows]))


def _within_share(hypothesis: Hypothesis, units: Array) -> float:
    """The share of the information that is left within ``units``, in the direction where it is least."""
    everywhere = residualized_term(hypothesis.matrix, hypothesis.columns)
    within = residualized_term(centred_within(hypothesis.matrix, units), hypothesis.columns)
    if everywhere is None or within is None:
        return 0.0
    return float(linalg.svdvals(within.triangle @ np.linalg.inv(everywhere.triangle)).min() ** 2)


def _with_error_stratum(hypothesis: Hypothesis, design: Design) -> Hypothesis:
    if design.absorbed:
        hypothesis = replace(hypothesis, within=design.absorbed)
        if _within_share(hypothesis, hypothesis.units(design)) < 1e-12:
            raise DataError(
                f"'{hypothesis.name}' cannot be estimated within {design.absorbed}, as the model asks: there it is "
                "constant, or repeats another term. Test other terms with --test, or drop that column from the model."
            )
        return hypothesis
    has_repeats = design.subjects.max() + 1 < len(design.subjects)
    is_within = has_repeats and _within_share(hypothesis, design.subjects) >= MIN_WITHIN_SHARE
    return replace(hypothesis, within="subjects") if is_within else hypothesis


def _of_single_case(design: Design, columns: Array) -> bool:
    terms = [term for term in design.formula.terms if term.columns == (design.single_case,)]
    return any(np.array_equal(design.columns_of[term.name], columns) for term in terms)


def from_weights(design: Design, weights: Array, name: str, label: str, expression: str) -> Hypothesis:
    """The hypothesis of a contrast, with the design recoded so that these ``weights`` give its first coefficient."""
    if not weights.any():
        raise DataError(
            f"The contrast '{expression}' cannot be estimated, since it is zero whatever the data are. If it asks how "
            f"one effect depends on another, add their interaction to the model '{design.formula.text}'."
        )
    pivot = int(np.argmax(np.abs(weights) / np.linalg.norm(design.matrix, axis=0)))
    # The intercept, where it is tested, takes the contrast's place, so that the other columns are centred on it.
    pivot = 0 if weights[0] else pivot
    tested = design.matrix[:, [pivot]] / weights[pivot]
    others = np.delete(design.matrix - tested * weights, pivot, axis=1)
    return Hypothesis(
        name=name,
        label=label[:MAX_LABEL],
        matrix=np.hstack([tested, others]),
        columns=np.array([0]),
        expression=expression,
        is_level=bool(weights[0]),
        of_single_case=_of_single_case(design, np.flatnonzero(weights)),
    )


def _label_of(expression: str) -> str:
    """A contrast's label in file names. They keep only letters and digits, so the signs that matter are spelt out."""
    spelt = expression.replace("+]", "pos]").replace("-]", "neg]")
    return "mean" if expression == "1" else re.sub(r"-(?![^\[]*\])", "Vs", spelt).replace(":", "X")


def find_hypothesis(written: str, design: Design) -> Hypothesis:
    """A term of the model, or a contrast such as ``dx[patient] - dx[control]`` or ``name = expression``."""
    written = written.strip()
    if design.formula.matching(written) or not re.search(r"[\[=+\-]|^1$", written):
        term = design.formula.find(written)
        columns = design.columns_of[term.name]
        is_single = _of_single_case(design, columns)
        found = Hypothesis(
            name=term.name, label=term.label, matrix=design.matrix, columns=columns, of_single_case=is_single
        )
        return _with_error_stratum(found, design)
    named = re.fullmatch(r"([^\[\]=`]+?)\s*=\s*(.*)", written, re.DOTALL)
    expression = named[2] if named else written
    weights = contrast_weights(quote_columns(expression, design.data), design)
    label = named[1] if named else _label_of(expression)
    return _with_error_stratum(from_weights(design, weights, named[1] if named else written, label, expression), design)


def pair_hypotheses(written: str, design: Design) -> list[Hypothesis]:
    """The pairwise contrasts of a factor: each level less each that comes before it."""
    try:
        factor = find_column(design, written)
    except UsageError as error:
        raise UsageError(f"--pairs: {error}.") from None
    levels = levels_of(design).get(factor, [])
    if not 2 <= len(levels) <= MAX_PAIRED_LEVELS:
        raise UsageError(
            f"--pairs {written} needs a factor of 2 to {MAX_PAIRED_LEVELS} levels, and this has "
            f"{len(levels) or 'none'}. If its numbers are codes, write C({factor}) in the model."
        )
    means = {level: adjusted_mean(design, {factor: level}) for level in levels}
    pairs = []
    for first, second in combinations(levels, 2):
        name = f"{factor}[{second}] - {factor}[{first}]"
        found = from_weights(design, means[second] - means[first], name, _label_of(name), name)
        pairs.append(replace(_with_error_stratum(found, design), family=factor))
    return pairs


def estimation_in_words(hypothesis: Hypothesis, design: Design) -> str:
    """A sentence that says how the ``hypothesis`` is estimated, and from how many subjects."""
    count = hypothesis.subject_count(design)
    if hypothesis.of_single_case:
        return f"{hypothesis.name} compares one subject with {count - 1} controls, by Crawford and Howell's test."
    if hypothesis.within:
        return f"{hypothesis.name} is estimated within {hypothesis.within}, and is tested in {count} subjects."
    if _within_share(hypothesis, design.subjects) > 1e-9:
        return (
            f"{hypothesis.name} varies little within subjects, so it is estimated across all {count} of them. "
            "To estimate it within them, add participant_id to the model."
        )
    return f"{hypothesis.name} is tested in {count} subjects."


def columns_in(hypothesis: Hypothesis, design: Design) -> list[str]:
    """The columns of the table that a term or a contrast is about."""
    if hypothesis.expression:
        # A level may be called as another column is, and a column's name may hold square brackets.
        names = "|".join(map(re.escape, sorted(design.data, key=len, reverse=True)))
        named = re.findall(rf"(?<!\w)({names})(?!\w)|\[(?:{LEVEL})\]", hypothesis.expression)
        return [name for name in design.data if name in named]
    return list(dict.fromkeys(design.formula.find(hypothesis.name).columns))
