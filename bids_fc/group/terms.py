"""The test of one term on many edges: edge by edge, and corrected over them all."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from bids_fc.arrays import Array
from bids_fc.estimators.multiplicity import adjust
from bids_fc.group.bootstrap import draw_signs, null_residuals, null_statistics, repeats_data
from bids_fc.group.components import Component, Excesses, excesses, find_components, permutation_p
from bids_fc.group.design import Design
from bids_fc.group.formula import Term
from bids_fc.group.sandwich import Contrast, prepare_contrast, wald_test
from bids_fc.group.settings import Inference

# Draws and edges are taken in blocks, whose arrays stay near the processor's cache.
EDGES_AT_ONCE = 256
DRAWS_AT_ONCE = 1000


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
        The observations that have the edge.
    p, q, p_fwe : arrays
    p_nbs : array
        The p of the edge's component, and one for an edge that is in none.
    """

    term: Term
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


def _blocks(values: Array, design: Design, term: Term) -> Iterator[tuple[Contrast, Array, Array]]:
    """Edges that the same observations have, a block at a time: their contrast, their numbers and their values."""
    present = np.isfinite(values)
    by_pattern: dict[bytes, list[int]] = {}
    for edge, pattern in enumerate(np.packbits(present, axis=0).T):
        by_pattern.setdefault(pattern.tobytes(), []).append(edge)
    for edges in by_pattern.values():
        rows = present[:, edges[0]]
        columns = design.columns_of[term.name]
        contrast = prepare_contrast(design.matrix[rows], columns, design.clusters[rows], design.clusters.max() + 1)
        if contrast is not None:
            for start in range(0, len(edges), EDGES_AT_ONCE):
                block = np.array(edges[start : start + EDGES_AT_ONCE])
                yield contrast, block, values[:, block][rows].astype(float)


def assess_term(
    values: Array, design: Design, term: Term, inference: Inference, regions: int | None = None
) -> TermTest:
    """Test a term on each column of ``values`` (the design's kept rows × edges).

    With ``regions``, the columns are the upper triangle of a matrix of that size, and components are sought.
    """
    signs = draw_signs(inference.draws, design.clusters.max() + 1, inference.seed)
    beta, se, f, dof, p = np.full((5, values.shape[1]), np.nan)
    repeats = repeats_data(signs)
    smallest_p = np.where(repeats, 0.0, 1.0)
    observed: list[Excesses] = []
    null: list[Excesses] = []
    for contrast, edges, block in _blocks(values, design, term):
        wald = wald_test(block, contrast)
        beta[edges], se[edges], f[edges] = wald.beta, wald.se, wald.f
        dof[edges] = contrast.denominator_dof
        p[edges] = contrast.p_of(wald.f)

        tested = np.isfinite(wald.f)
        threshold = contrast.f_at(inference.nbs_threshold)
        residuals = null_residuals(block[:, tested], contrast)
        for start in range(0, inference.draws, DRAWS_AT_ONCE):
            batch = slice(start, start + DRAWS_AT_ONCE)
            null_f = null_statistics(residuals, contrast, signs[batch])
            # Edges that lack some subjects have fewer degrees of freedom, so they are compared by p and not by F.
            largest = null_f.max(axis=1, initial=0).astype(float)
            smallest_p[batch] = np.minimum(smallest_p[batch], contrast.p_of(largest))
            if regions:
                null.append(excesses(null_f, threshold, edges[tested], first_graph=start))
        if regions:
            observed.append(excesses(wald.f[None], threshold, edges))

    components = find_components(observed, null, repeats, regions or 0)
    p_nbs = np.where(np.isfinite(p), 1.0, np.nan)
    for component in components:
        p_nbs[component.edges] = component.p
    half_width = special.stdtrit(dof, 0.975) * se
    single = len(design.columns_of[term.name]) == 1
    return TermTest(
        term=term,
        beta=beta if single else None,
        se=se if single else None,
        lower=beta - half_width if single else None,
        upper=beta + half_width if single else None,
        f=f,
        dof=dof,
        count=np.isfinite(values).sum(axis=0),
        p=p,
        q=adjust(p, inference.correction),
        p_fwe=permutation_p(-p, -smallest_p),
        p_nbs=p_nbs,
        components=components,
    )
