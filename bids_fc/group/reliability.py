"""Agreement between two occasions (Achard et al. 2023, section 4)."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from bids_fc.core.arrays import Array, correlation_present, mean_present
from bids_fc.group.summaries import by_edge_chunks, edge_chunks
from bids_fc.group.tangent import tangent_space

MIN_PAIRS = 3  # Two points always correlate perfectly.
SPLITS = 10  # More splits leave less to the luck of the draw, and take longer.
# Half of the subjects give distances to themselves, and the other half at least two pairs.
MIN_SUBJECTS_TO_SPLIT = 8


@dataclass(frozen=True, eq=False)
class Fingerprints:
    """For each subject, distances of 1 − r between their edges.

    Attributes
    ----------
    within : array of shape (subjects,)
        To their own second occasion.
    between, nearest : arrays of shape (subjects,)
        The mean distance to the other subjects' second occasion, and the least to either of their occasions.
    identified : array of shape (subjects,)
        One where their own is nearer than all of those.
    split_w, split_p : float
        The rank-sum test that subjects are nearer to themselves: its mean W and harmonic mean p over random splits.
    """

    within: Array
    between: Array
    nearest: Array
    identified: Array
    split_w: float
    split_p: float


@dataclass(frozen=True, eq=False)
class TangentRetest:
    """The ``icc`` of each coordinate, and the fingerprints, in tangent space."""

    icc: Array
    fingerprints: Fingerprints


@dataclass(frozen=True, eq=False)
class Retest:
    """Test-retest reliability. ``icc`` and ``ccc`` are by edge, and the next two concordances by subject."""

    icc: Array
    ccc: Array
    fingerprints: Fingerprints
    edge_concordance: Array
    betweenness_concordance: Array
    graph_concordance: dict[str, float]
    tangent: TangentRetest | None = None


def _paired(occasions: tuple[Array, ...]) -> tuple[Array, Array]:
    """The occasions with NaN wherever any is missing, and the number of complete cases (NaN if too few)."""
    values = np.array(occasions, dtype=float)
    complete = np.isfinite(values).all(axis=0)
    count = complete.sum(axis=0)
    return np.where(complete, values, np.nan), np.where(count >= MIN_PAIRS, count, np.nan)


def icc(*occasions: Array) -> Array:
    """ICC(2,1) of Shrout and Fleiss, which measures absolute agreement, for each column of subjects × edges."""
    values, n = _paired(occasions)
    k = len(occasions)
    values = values - mean_present(values.mean(axis=0))
    of_subjects = k * np.nansum(values.mean(axis=0) ** 2, axis=0)
    of_occasions = n * np.sum(mean_present(values, axis=1) ** 2, axis=0)
    of_error = np.nansum(values**2, axis=(0, 1)) - of_subjects - of_occasions

    subject_square = of_subjects / (n - 1)
    occasion_square = of_occasions / (k - 1)
    error_square = of_error / ((n - 1) * (k - 1))
    total = subject_square + (k - 1) * error_square + k * (occasion_square - error_square) / n
    with np.errstate(invalid="ignore", divide="ignore"):
        return (subject_square - error_square) / total


def concordance(first: Array, second: Array) -> Array:
    """Lin's concordance correlation coefficient, along the first axis."""
    (x, y), n = _paired((first, second))
    shift = mean_present(x) - mean_present(y)
    x, y = x - mean_present(x), y - mean_present(y)
    with np.errstate(invalid="ignore", divide="ignore"):
        return 2 * np.nansum(x * y, axis=0) / (np.nansum(x**2 + y**2, axis=0) + n * shift**2)


def pairwise_distances(values: Array) -> Array:
    """One minus the correlation of each two rows of subjects × edges, over the edges that both have."""
    counts, sums, squares, products = np.zeros((4, len(values), len(values)))
    for edges in edge_chunks(values):
        chunk = values[:, edges].astype(float)
        present = np.isfinite(chunk).astype(float)
        chunk = np.nan_to_num(chunk)
        counts += present @ present.T
        sums += chunk @ present.T
        squares += chunk**2 @ present.T
        products += chunk @ chunk.T
    spread = counts * squares - sums**2
    with np.errstate(invalid="ignore", divide="ignore"):
        correlation = (counts * products - sums * sums.T) / np.sqrt(spread * spread.T)
    return np.where(counts >= MIN_PAIRS, 1 - correlation, np.nan)


def split_test(within: Array, between: Array, seed: int) -> tuple[float, float]:
    """The mean W and the harmonic mean p of one-sided rank-sum tests, in each of which a subject counts once.

    Parameters
    ----------
    within : array of shape (subjects,)
    between : array of shape (subjects, subjects)
    """
    if len(within) < MIN_SUBJECTS_TO_SPLIT:
        return np.nan, np.nan
    rng = np.random.default_rng(seed)
    tests = []
    for _ in range(SPLITS):
        alone, paired = np.split(rng.permutation(len(within)), [len(within) // 2])
        pairs = paired[: len(paired) // 2 * 2].reshape(2, -1)
        tests.append(stats.mannwhitneyu(within[alone], between[*pairs], alternative="less", nan_policy="omit"))
    w, p = np.array(tests).T
    return float(w.mean()), float(1 / np.mean(1 / p))


def fingerprints(first: Array, second: Array, seed: int = 0) -> Fingerprints:
    """How well their edges identify the subjects, between two occasions of subjects × edges."""
    within = 1 - np.array([correlation_present(x.astype(float), y.astype(float)) for x, y in zip(first, second)])
    # A second occasion that is longer or cleaner lies nearer to everyone's first, so the others' count too.
    to_first, between = np.split(pairwise_distances(np.vstack([first, second]))[: len(first)], 2, axis=1)
    np.fill_diagonal(to_first, np.nan)
    np.fill_diagonal(between, np.nan)
    nearest = np.fmin.reduce(np.fmin(to_first, between), axis=1)
    split_w, split_p = split_test(within, between, seed)
    return Fingerprints(
        within=within,
        between=mean_present(between, axis=1),
        nearest=nearest,
        identified=np.where(np.isfinite(within + nearest), within < nearest, np.nan),
        split_w=split_w,
        split_p=split_p,
    )


def assess_in_tangent_space(edges: Array, seed: int) -> TangentRetest:
    """The reliability of correlations (2 × subjects × edges) in the tangent space at both occasions' mean."""
    both = edges.reshape(-1, edges.shape[2])
    first, second = tangent_space(both).project_present(both).reshape(edges.shape)
    return TangentRetest(icc=by_edge_chunks(icc, first, second), fingerprints=fingerprints(first, second, seed))


def assess_reliability(edges: Array, betweenness: Array, graphs: dict[str, Array], seed: int) -> Retest:
    """Compare two occasions.

    Parameters
    ----------
    edges : array of shape (2, subjects, edges)
    betweenness : array of shape (2, subjects, regions)
    graphs : dict of arrays of shape (2, subjects)
    """
    return Retest(
        icc=by_edge_chunks(icc, *edges),
        ccc=by_edge_chunks(concordance, *edges),
        fingerprints=fingerprints(edges[0], edges[1], seed),
        edge_concordance=np.array([concordance(*pair) for pair in zip(*edges)]),
        betweenness_concordance=concordance(betweenness[0].T, betweenness[1].T),
        graph_concordance={name: float(concordance(*values)) for name, values in graphs.items()},
    )
