"""The test of a term or a contrast on many edges, one by one and corrected over them all.

An edge here is any column of values, so it may as well be a region, a voxel or a vertex.
"""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice

import numpy as np
from scipy import special

from bids_fc.core.arrays import Array
from bids_fc.core.multiplicity import adjust
from bids_fc.core.runtime import map_on_blas_threads
from bids_fc.errors import DataError, UsageError
from bids_fc.group.components import (
    Component,
    Excesses,
    Neighbours,
    excesses,
    find_components,
    heaviest_masses,
    permutation_p,
)
from bids_fc.group.design import Design
from bids_fc.group.hypotheses import Hypothesis
from bids_fc.group.sandwich import SandwichTest, Wald, draw_signs, is_identity_flip, prepare_sandwich
from bids_fc.group.settings import Inference
from bids_fc.group.strata import BETWEEN_CLUSTERS, STRATA, WITHIN_CLUSTERS, WITHIN_SUBJECTS, Strata, stratify
from bids_fc.group.weighted import Sample, SingleCaseTest, WeightedTest, prepare_weighted, unit_variances

EdgeTest = SandwichTest | WeightedTest
DIRECTIONS = {"two-sided": 0, "greater": 1, "less": -1}
FIRST_STRATUM = {None: BETWEEN_CLUSTERS, "clusters": WITHIN_CLUSTERS, "subjects": WITHIN_SUBJECTS}
# More edges than this, or than so many patterns of missing values hold, make a subject's weight no more precise.
MAX_WEIGHING_EDGES = 5000
MAX_WEIGHING_PATTERNS = 100
# A very large study weighs by fewer edges, to save memory.
MAX_WEIGHING_VALUES = 10_000_000
# Below this, the critical t exceeds the normal one by over an eighth.
FEW_DOF = 10
# Draws and edges are taken in blocks, whose arrays stay near the processor's cache.
EDGES_AT_ONCE = 256
DRAWS_AT_ONCE = 1000
# The threads share so many blocks. Maps have thousands of patterns of missing values, whose tests are not all kept.
BLOCKS_AT_ONCE = 64


@dataclass(frozen=True, eq=False)
class TermTest:
    """Each array has one value for each edge, and NaN where the observations that have it cannot test the term.

    Attributes
    ----------
    beta, se, lower, upper : arrays, or None for a term of several columns
        The coefficient, with its SE and 95% interval.
    f : array
        The Wald statistic over the term's number of columns. For one column it is t².
    dof : array
        The denominator's degrees of freedom.
    count : array
        The subjects that the edge's test rests on.
    p, q, p_fwe : arrays
    p_nbs : array
        The p of the edge's component, and one for an edge that is in none.
    """

    term: Hypothesis
    beta: Array | None
    se: Array | None
    lower: Array | None
    upper: Array | None
    f: Array
    dof: Array
    count: Array
    p: Array
    q: Array
    p_fwe: Array
    p_nbs: Array
    components: tuple[Component, ...]


def missing_patterns(values: Array) -> Iterator[tuple[Array, Array]]:
    """Edges that the same observations have: a mask of those observations, and the edges' numbers."""
    present = np.isfinite(values)
    if present.all():
        return iter([(np.ones(len(values), dtype=bool), np.arange(values.shape[1]))])
    by_pattern: dict[bytes, list[int]] = {}
    for edge, pattern in enumerate(np.packbits(present, axis=0).T):
        by_pattern.setdefault(pattern.tobytes(), []).append(edge)
    return ((present[:, edges[0]], np.array(edges)) for edges in by_pattern.values() if present[:, edges[0]].any())


def _strata(design: Design, term: Hypothesis, rows: Array) -> Strata:
    last = BETWEEN_CLUSTERS if term.of_single_case else WITHIN_SUBJECTS
    return stratify(design.subjects[rows], design.clusters[rows], FIRST_STRATUM[term.within], last)


def prepare_test(design: Design, term: Hypothesis, rows: Array) -> EdgeTest | None:
    """The test for the observations in the mask ``rows``, or None if they cannot decide the term."""
    matrix = term.matrix[rows]
    if term.of_single_case:
        equal = np.ones((len(STRATA), len(rows)))
        return prepare_weighted(matrix, term.columns, _strata(design, term, rows), equal, kind=SingleCaseTest)
    if term.variances is not None:
        return prepare_weighted(matrix, term.columns, _strata(design, term, rows), term.variances)
    units = term.units(design)[rows] if term.within else None
    return prepare_sandwich(matrix, term.columns, design.clusters[rows], design.clusters.max() + 1, units)


def with_subject_variances(values: Array, design: Design, term: Hypothesis, inference: Inference) -> Hypothesis:
    """The term with the variances that the weighted model needs, from ``values`` (the design's kept rows × edges)."""
    if inference.engine != "weighted" or term.of_single_case:
        return term
    most_edges = min(MAX_WEIGHING_EDGES, MAX_WEIGHING_VALUES // len(values))
    values = values[:, :: -(-values.shape[1] // most_edges)].astype(float)
    patterns = sorted(missing_patterns(values), key=lambda pattern: -len(pattern[1]))[:MAX_WEIGHING_PATTERNS]
    # Without the term, the weights cannot know its sign. But a mean is far from zero, and would pass for noise.
    matrix = term.matrix if term.is_level else np.delete(term.matrix, term.columns, axis=1)
    samples = [
        Sample(_strata(design, term, rows), matrix[rows], values[np.ix_(rows, edges)]) for rows, edges in patterns
    ]
    return replace(term, variances=unit_variances(samples, design.subjects.max() + 1))


def observation_weights(design: Design, term: Hypothesis) -> Array:
    """Each observation's weight in the highest stratum that tests the term, with a mean of one. NaN if it has none."""
    if term.variances is None:
        return np.full(len(design.subjects), np.nan)
    units = design.subjects if term.within == "subjects" else design.clusters
    weights = np.where(term.informative(design), 1 / term.variances[FIRST_STRATUM[term.within], units], np.nan)
    return np.asarray(weights / np.nanmean(weights))


def check_testable(design: Design, term: Hypothesis, inference: Inference) -> Iterator[str]:
    """Raise if it cannot be tested as asked, and yield warnings if it can only weakly."""
    if DIRECTIONS[inference.tail] and (len(term.columns) > 1 or term.family):
        raise UsageError(
            f"--tail {inference.tail} needs one effect with a direction of your choice, and {term.family or term.name} "
            "stands for several. Give --test a contrast, such as 'dx[patient] - dx[control]'."
        )
    everyone, count = np.ones(len(design.subjects), dtype=bool), term.subject_count(design)
    with_weights = prepare_test(design, replace(term, variances=np.ones((len(STRATA), len(everyone)))), everyone)
    test = with_weights if inference.engine == "weighted" else prepare_test(design, term, everyone)
    if test is None and term.expression:
        raise DataError(f"The contrast '{term.expression}' cannot be tested, since too few subjects decide it.")
    if term.of_single_case:
        yield (
            f"One subject alone has a level of {design.single_case}, and was compared with the {count - 1} others by "
            f"Crawford and Howell's test. No family-wise p can fall below 1/{count}."
        )
    elif with_weights and test is not with_weights:
        dof = test.denominator_dof if test else 0
        if dof < min(FEW_DOF, with_weights.denominator_dof / 2):
            yield (
                f"The test of {term.name} has only {dof:.1f} degrees of freedom, and so little power, because a few "
                f"subjects decide its variance. With --inference weighted it has {with_weights.denominator_dof:.0f}."
            )


def null_draws(design: Design, term: Hypothesis, inference: Inference) -> tuple[Array, Array]:
    """Draws × clusters, and a mask of the draws that stand for the data."""
    clusters = design.clusters.max() + 1
    if term.of_single_case:
        sizes = design.data.groupby(str(design.single_case), observed=True).indices.values()
        case = min((np.unique(design.clusters[rows]) for rows in sizes), key=len)
        return np.delete(np.eye(clusters, dtype=np.float32), case, axis=0), np.zeros(clusters - 1, dtype=bool)
    signs = draw_signs(inference.draws, clusters, inference.seed)
    deciding = signs[:, np.unique(design.clusters[term.informative(design)])]
    return signs, is_identity_flip(deciding) & (deciding[:, 0] > 0 if DIRECTIONS[inference.tail] else True)


def _directed(f: Array, beta: Array, direction: int) -> Array:
    """F, made negative where the effect is on the side that is not tested."""
    return np.where(direction * beta < 0, -f, f) if direction else f


def _p_of(test: EdgeTest, directed: Array, direction: int) -> Array:
    p = test.p_of(np.abs(directed))
    return np.where(directed < 0, 1 - p / 2, p / 2) if direction else p


@dataclass(frozen=True, eq=False)
class _Uncorrected:
    """A test before its corrections, with each draw's smallest p and heaviest component."""

    test: TermTest
    observed: list[Excesses]
    smallest_p: Array
    heaviest: Array


@dataclass(frozen=True, eq=False)
class _Block:
    """A few ``edges`` that the observations in the mask ``rows`` have, and the F above which they join a component."""

    edges: Array
    rows: Array
    test: EdgeTest
    threshold: float

    def excesses(self, f: Array, beta: Array, edges: Array, first_draw: int = 0) -> Excesses:
        return excesses(f, beta if self.test.width == 1 else None, self.threshold, edges, first_draw)


def _blocks(
    patterns: Iterable[tuple[Array, Array]], design: Design, term: Hypothesis, threshold_p: float
) -> Iterator[_Block]:
    for rows, edges in patterns:
        if test := prepare_test(design, term, rows):
            threshold = test.f_at(threshold_p)
            for start in range(0, len(edges), EDGES_AT_ONCE):
                yield _Block(edges[start : start + EDGES_AT_ONCE], rows, test, threshold)


def _p_where_smaller(test: EdgeTest, directed: Array, direction: int, bound: float) -> Array:
    """The p of each draw's F, or one where it lies well above the ``bound``. Most do, and p is slow to compute."""
    # The bound is doubled for one-sided tests, and again for safety.
    can_be_smaller = directed >= (test.f_at(4 * bound) if 1e-12 < bound < 0.2 else -np.inf)
    p = np.ones(len(directed))
    p[can_be_smaller] = _p_of(test, directed[can_be_smaller].astype(float), direction)
    return p


def _assess_block(
    values: Array, signs: Array, direction: int, seeks_components: bool, largest_p: float, block: _Block
) -> tuple[Wald, Array, list[Excesses]]:
    """The statistics of a block, with each draw's smallest p and what the draws have above the threshold.

    Every draw has already had a p of ``largest_p`` or less in other blocks.
    """
    test, chosen = block.test, values[:, block.edges][block.rows].astype(float)
    wald = test.observe(chosen)
    tested = np.isfinite(wald.f)
    residuals = test.null_residuals(chosen[:, tested])
    smallest_p, null = np.ones(len(signs)), []
    draws_at_once = DRAWS_AT_ONCE * (EDGES_AT_ONCE // len(block.edges))
    for start in range(0, len(signs) if tested.any() else 0, draws_at_once):
        batch = slice(start, start + draws_at_once)
        null_f, null_beta = test.draw(residuals, signs[batch])
        null_f = _directed(null_f, null_beta, direction)
        smallest_p[batch] = _p_where_smaller(test, null_f.max(axis=1), direction, largest_p)
        if seeks_components:
            null.append(block.excesses(null_f, null_beta, block.edges[tested], first_draw=start))
    return wald, smallest_p, null


def _assess(
    values: Array, design: Design, term: Hypothesis, inference: Inference, neighbours: Neighbours | None
) -> _Uncorrected:
    direction = DIRECTIONS[inference.tail]
    signs, repeats = null_draws(design, term, inference)
    beta, se, f, dof, p = np.full((5, values.shape[1]), np.nan)
    count, smallest_p = np.zeros(values.shape[1], dtype=int), np.where(repeats, 0.0, 1.0)
    observed: list[Excesses] = []
    null: list[Excesses] = []
    patterns = sorted(missing_patterns(values), key=lambda pattern: -len(pattern[1]))
    for rows, edges in patterns:
        count[edges] = term.subject_count(design, rows)
    remaining = _blocks(patterns, design, term, threshold_p=inference.nbs_threshold * (2 if direction else 1))
    while blocks := list(islice(remaining, BLOCKS_AT_ONCE)):
        assess_block = partial(_assess_block, values, signs, direction, bool(neighbours), smallest_p.max())
        # With a few edges the time goes to Python, where threads only wait for each other.
        assessed = map_on_blas_threads(assess_block, blocks, in_turn=len(blocks[0].edges) < EDGES_AT_ONCE // 8)
        for block, (wald, block_smallest_p, block_null) in zip(blocks, assessed):
            edges, test, directed = block.edges, block.test, _directed(wald.f, wald.beta, direction)
            beta[edges], se[edges], f[edges], dof[edges] = wald.beta, wald.se, wald.f, test.denominator_dof
            p[edges] = _p_of(test, directed, direction)
            # Edges that lack some subjects have fewer degrees of freedom, so they are compared by p and not by F.
            smallest_p = np.minimum(smallest_p, block_smallest_p)
            null += block_null
            if neighbours:
                observed.append(block.excesses(directed[None], wald.beta[None], edges))
    half_width = special.stdtrit(dof, 0.975) * se
    single = len(term.columns) == 1
    found = TermTest(
        term=term,
        beta=beta if single else None,
        se=se if single else None,
        lower=beta - half_width if single else None,
        upper=beta + half_width if single else None,
        f=f,
        dof=dof,
        count=count,
        p=p,
        q=p,
        p_fwe=p,
        p_nbs=p,
        components=(),
    )
    return _Uncorrected(found, observed, smallest_p, heaviest_masses(null, repeats, neighbours))


def _corrected_together(
    family: Sequence[_Uncorrected], correction: str, neighbours: Neighbours | None
) -> Iterator[TermTest]:
    all_q = np.split(adjust(np.concatenate([member.test.p for member in family]), correction), len(family))
    smallest_p = np.min([member.smallest_p for member in family], axis=0)
    heaviest = np.max([member.heaviest for member in family], axis=0)
    for member, q in zip(family, all_q):
        components = find_components(member.observed, heaviest, neighbours)
        p_nbs = np.where(np.isfinite(member.test.p), 1.0, np.nan)
        for component in components:
            p_nbs[component.members] = component.p
        yield replace(
            member.test, q=q, p_fwe=permutation_p(-member.test.p, -smallest_p), p_nbs=p_nbs, components=components
        )


def assess_terms(
    values: Array,
    design: Design,
    terms: Sequence[Hypothesis],
    inference: Inference,
    neighbours: Neighbours | None = None,
) -> tuple[TermTest, ...]:
    """Test each term on each column of ``values`` (the design's kept rows × edges).

    The columns may lie on any axis. With its ``neighbours``, components are sought.
    """
    families: dict[str | Hypothesis, list[_Uncorrected]] = {}
    for term in terms:
        families.setdefault(term.family or term, []).append(_assess(values, design, term, inference, neighbours))
    tests = {
        test.term: test
        for family in families.values()
        for test in _corrected_together(family, inference.correction, neighbours)
    }
    return tuple(tests[term] for term in terms)


def estimate_with_interval(values: Array, design: Design, term: Hypothesis) -> tuple[Array, Array, Array]:
    """The coefficient of a term of one column, and its 95% limits, for each column of ``values``."""
    beta, half_width = np.full((2, values.shape[1]), np.nan)
    for rows, edges in missing_patterns(values):
        if test := prepare_test(design, term, rows):
            wald = test.observe(values[np.ix_(rows, edges)].astype(float))
            beta[edges], half_width[edges] = wald.beta, special.stdtrit(test.denominator_dof, 0.975) * wald.se
    return beta, beta - half_width, beta + half_width
