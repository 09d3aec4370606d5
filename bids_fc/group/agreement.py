"""How estimators differ on the same subjects (Achard et al. 2023, section 4), and in what a model finds."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy import stats

from bids_fc.core.arrays import Array, correlation_present, mean_present
from bids_fc.core.edges import from_pairs
from bids_fc.group.summaries import one_sample
from bids_fc.networks.thresholds import DEFAULT_DENSITY, strength_order


@dataclass(frozen=True, eq=False)
class Estimates:
    """One estimator's edges, on their own scale.

    Attributes
    ----------
    by_subject : array of shape (subjects, edges)
    mean : array of shape (edges,)
    sizes : array of shape (subjects, regions)
        The voxels of each region.
    """

    subjects: tuple[str, ...]
    by_subject: Array
    mean: Array
    sizes: Array
    lower_is_stronger: bool


@dataclass(frozen=True, eq=False)
class PairAgreement:
    """Two estimators, on the subjects that have both.

    Attributes
    ----------
    shared : dict
        For each subject, the share of the first's strongest edges that the second has too.
    rank_difference : array of shape (edges,)
        The median over subjects of the first's rank less the second's. Rank 1 is the strongest.
    size_difference, size_p : float
        The mean of the first's dependence on region size less the second's, and the paired t test's p.
    """

    first: str
    second: str
    shared: dict[str, float]
    rank_difference: Array
    size_difference: float
    size_p: float


@dataclass(frozen=True, eq=False)
class Findings:
    """One term under several estimators. ``found`` is estimators × edges, and ``effect_correlation`` is square."""

    estimators: tuple[str, ...]
    found: Array
    effect_correlation: Array

    @property
    def by_all(self) -> Array:
        return np.asarray(self.found.all(axis=0))

    @property
    def by_one(self) -> Array:
        """A mask (estimators × edges) of the edges that one estimator alone finds."""
        return np.asarray(self.found & (self.found.sum(axis=0) == 1))


def size_dependence(edges: Array, sizes: Array) -> float:
    """Spearman's correlation of a region's size with the mean of its ``edges``."""
    means = mean_present(from_pairs(edges.astype(float), len(sizes)))
    known = np.isfinite(means + sizes)
    return float(correlation_present(stats.rankdata(means[known]), stats.rankdata(sizes[known])))


def subjects_size_dependence(estimates: Estimates) -> dict[str, float]:
    rows = zip(estimates.subjects, estimates.by_subject, estimates.sizes)
    return {subject: size_dependence(edges, sizes) for subject, edges, sizes in rows}


def _strongest(edges: Array, lower_is_stronger: bool) -> Array:
    order = strength_order(edges, lower_is_stronger)
    return order[: round(DEFAULT_DENSITY * len(order))]


def shared_edges(first: Array, second: Array, lower_is_stronger: tuple[bool, bool]) -> float:
    """The share of the first's strongest fifth of edges that is among the second's."""
    strongest = _strongest(first, lower_is_stronger[0])
    return float(np.isin(strongest, _strongest(second, lower_is_stronger[1])).mean()) if len(strongest) else np.nan


def wasserstein(first: Array, second: Array) -> float:
    """The distance between the distributions of two sets of edges."""
    first, second = first[np.isfinite(first)], second[np.isfinite(second)]
    if len(first) == len(second) > 0:
        return float(np.mean(np.abs(np.sort(first) - np.sort(second)), dtype=float))
    return float(stats.wasserstein_distance(first, second)) if len(first) and len(second) else np.nan


def _ranks(edges: Array, lower_is_stronger: bool, known: Array) -> Array:
    ranks = np.full(len(edges), np.nan, dtype=np.float32)
    ranks[known] = stats.rankdata(edges[known] if lower_is_stronger else -np.abs(edges[known]))
    return ranks


def compare_estimators(
    estimates: Mapping[str, Estimates], sizes: Mapping[str, dict[str, float]]
) -> list[PairAgreement]:
    """The agreement of each two estimators. ``sizes`` holds each one's ``subjects_size_dependence``."""
    pairs = []
    for (first, a), (second, b) in combinations(estimates.items(), 2):
        rows_of_b = {subject: row for row, subject in enumerate(b.subjects)}
        shared, differences = {}, []
        for subject, x in zip(a.subjects, a.by_subject):
            if subject in rows_of_b:
                y = b.by_subject[rows_of_b[subject]]
                known = np.isfinite(x + y)
                shared[subject] = shared_edges(x, y, (a.lower_is_stronger, b.lower_is_stronger))
                differences.append(_ranks(x, a.lower_is_stronger, known) - _ranks(y, b.lower_is_stronger, known))
        if not shared:
            continue
        size_test = one_sample(np.array([[sizes[first][subject] - sizes[second][subject]] for subject in shared]))
        median = np.ma.median(np.ma.masked_invalid(differences), axis=0)
        pairs.append(
            PairAgreement(
                first=first,
                second=second,
                shared=shared,
                rank_difference=np.ma.filled(median.astype(float), np.nan),
                size_difference=float(size_test.mean[0]),
                size_p=float(size_test.p[0]),
            )
        )
    return pairs


def compare_findings(found: Mapping[str, Array], effects: Mapping[str, Array]) -> Findings:
    """How the estimators' findings agree, given each one's mask of significant edges and its effects."""
    correlation = [[correlation_present(x, y) for y in effects.values()] for x in effects.values()]
    return Findings(tuple(found), found=np.array(list(found.values())), effect_correlation=np.array(correlation))
