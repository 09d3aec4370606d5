"""The linear algebra that the model's tests share: a residualized term, and the strata of repeated measures."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from bids_fc.core.arrays import Array, indices_by_size

BETWEEN_CLUSTERS, WITHIN_CLUSTERS, WITHIN_SUBJECTS = STRATA = range(3)


@dataclass(frozen=True, eq=False)
class ResidualizedTerm:
    """A term residualized on the ``others``, as ``basis @ triangle``. Both sets of columns are orthonormal."""

    basis: Array
    triangle: Array
    others: Array


@dataclass(frozen=True, eq=False)
class Strata:
    """Observations turned into rows that are about uncorrelated.

    These are each cluster's mean, contrasts between its subjects, and contrasts between each subject's observations.

    Attributes
    ----------
    transform : sparse array of shape (rows, observations)
    stratum, unit, cluster : arrays of shape (rows,)
        A row's unit is its subject in the last stratum, and its cluster in the others.
    """

    transform: sparse.csr_array
    stratum: Array
    unit: Array
    cluster: Array

    def of_design(self, matrix: Array) -> Array:
        rows = np.asarray(self.transform @ matrix)
        # A contrast of equal values is zero, and must not count as a direction.
        return np.where(np.abs(rows) > 1e-12 * np.abs(matrix).max(axis=0), rows, 0)


def span_of(matrix: Array) -> Array:
    """Orthonormal columns with the same span, whatever the columns' units."""
    if not matrix.size:
        return matrix[:, :0]
    return np.asarray(linalg.orth(matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300), rcond=1e-10))


def residualized_term(matrix: Array, columns: Array) -> ResidualizedTerm | None:
    """These ``columns`` of the ``matrix`` residualized on the others, or None if the others repeat them."""
    if len(matrix) < len(columns):
        return None
    others = span_of(np.delete(matrix, columns, axis=1))
    term = matrix[:, columns]
    basis, triangle = np.linalg.qr(term - others @ (others.T @ term))
    is_repeated = np.abs(np.diag(triangle)) <= 1e-9 * np.linalg.norm(term, axis=0)
    return None if is_repeated.any() else ResidualizedTerm(basis, triangle, others)


def _means(units: Array) -> tuple[sparse.csr_array, Array]:
    """The matrix that averages each unit's rows, and each row's position among the units."""
    _, positions, sizes = np.unique(units, return_inverse=True, return_counts=True)
    return sparse.csr_array((1 / sizes[positions], (positions, np.arange(len(units))))), positions


def centred_within(values: Array, units: Array) -> Array:
    """``values`` (rows × columns) less each unit's mean. A column that is constant within units becomes zero."""
    if not len(units):
        return values
    averaging, positions = _means(units)
    centred = values - (averaging @ values)[positions]
    return np.asarray(centred * (np.linalg.norm(centred, axis=0) > 1e-10 * np.linalg.norm(values, axis=0)))


def _contrasts(units: Array) -> tuple[sparse.csr_array, Array]:
    """Helmert's contrasts among each unit's rows, and for each contrast one of those rows."""
    blocks, examples = [sparse.csr_array((0, len(units)))], [np.empty(0, dtype=int)]
    for members in indices_by_size(units):
        (count, size), rows = members.shape, members.ravel()
        if size == 1:
            continue
        choosing = sparse.csr_array((np.ones(len(rows)), (np.arange(len(rows)), rows)), shape=(len(rows), len(units)))
        blocks.append(sparse.kron(sparse.eye_array(count), linalg.helmert(size), format="csr") @ choosing)
        examples.append(np.repeat(members[:, 0], size - 1))
    return sparse.vstack(blocks, format="csr"), np.concatenate(examples)


def stratify(subjects: Array, clusters: Array, first: int = BETWEEN_CLUSTERS, last: int = WITHIN_SUBJECTS) -> Strata:
    """The strata from ``first`` to ``last``, of observations with these ``subjects`` and ``clusters``."""
    subject_means, _ = _means(subjects)
    subject_clusters = clusters[np.unique(subjects, return_index=True)[1]]
    cluster_means, _ = _means(subject_clusters)
    among_relatives, relatives = _contrasts(subject_clusters)
    among_repeats, repeats = _contrasts(subjects)
    blocks = [cluster_means @ subject_means, among_relatives @ subject_means, among_repeats]
    units = [np.unique(subject_clusters), subject_clusters[relatives], subjects[repeats]]
    chosen = slice(first, last + 1)
    return Strata(
        transform=sparse.vstack(blocks[chosen], format="csr"),
        stratum=np.repeat(STRATA[chosen], [len(of_stratum) for of_stratum in units[chosen]]),
        unit=np.concatenate(units[chosen]),
        cluster=np.concatenate([*units[:2], clusters[repeats]][chosen]),
    )
