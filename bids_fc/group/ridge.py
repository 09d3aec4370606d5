"""Kernel ridge regression within one fold, for many targets at once. Only the training rows are learnt from."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from bids_fc.core.arrays import Array, indices_by_size, mean_present
from bids_fc.group.strata import span_of
from bids_fc.group.summaries import edge_chunks

# As multiples of the kernel's mean eigenvalue.
PENALTIES = np.logspace(-2, 1.5, 8)


def centred_kernel(features: Array, train: Array, standardise: bool) -> Array:
    """The inner products of all rows, about the training mean and perhaps in training SDs. NaN counts as the mean."""
    kernel = np.zeros((len(features), len(features)))
    for edges in edge_chunks(features):
        chunk = features[:, edges].astype(np.float32)
        chunk = np.nan_to_num(chunk - mean_present(chunk[train]).astype(np.float32), copy=False)
        if standardise:
            spread = chunk[train].std(axis=0)
            chunk /= np.where(spread > 1e-6, spread, np.inf)
        kernel += chunk @ chunk.T
    return kernel


@dataclass(frozen=True, eq=False, kw_only=True)
class FoldRidge:
    """One fold's kernel, residualized on the nuisance columns and ready for any target.

    Attributes
    ----------
    train : boolean array of shape (observations,)
    through_nuisance : array of shape (held out, training)
        It gives what the nuisance columns alone predict for the held-out rows.
    directions, eigenvalues : arrays of shape (training, rank) and (rank,)
        Of the training kernel.
    held_out_kernel : array of shape (held out, rank)
        Along those directions.
    blocks : tuple of arrays of shape (clusters, members)
        The training rows of the clusters of each size. The sizes come in the order of their first clusters.
    """

    train: Array
    through_nuisance: Array
    directions: Array
    eigenvalues: Array
    held_out_kernel: Array
    blocks: tuple[Array, ...]

    def adjusted(self, targets: Array) -> Array:
        """The held-out rows of ``targets`` (observations × targets), less what the nuisance columns predict."""
        return np.asarray(targets[~self.train] - self.through_nuisance @ targets[self.train])

    def _inner_errors(self, along: Array, penalty: float) -> Array:
        """Each target's squared error when each training cluster is left out in turn, without fitting again."""
        scaled = self.directions / (self.eigenvalues + penalty)
        dual = scaled.astype(np.float32) @ along
        errors = np.zeros(along.shape[1])
        for rows in self.blocks:
            within_cluster = scaled[rows] @ self.directions[rows].transpose(0, 2, 1)
            # A cluster that alone has some level of a nuisance factor cannot be predicted, and does not count.
            values, vectors = np.linalg.eigh(within_cluster)
            values = np.where(values > 1e-9 / (self.eigenvalues[-1] + penalty), values, np.inf)
            residuals = (vectors / values[:, None]).transpose(0, 2, 1).astype(np.float32) @ dual[rows]
            errors += np.einsum("cmt,cmt->t", residuals, residuals)
        return errors

    def predict(self, targets: Array) -> Array:
        """What the features add for the held-out rows. Each column of ``targets`` gets its own penalty."""
        known = targets[self.train]
        along = self.directions.T @ known
        along *= np.linalg.norm(along, axis=0) > 1e-9 * np.linalg.norm(known, axis=0)
        lengths = np.maximum(np.linalg.norm(along, axis=0), 1e-300)
        of_unit_length = (along / lengths).astype(np.float32)

        penalties = PENALTIES * max(self.eigenvalues.mean(), 1e-12)
        errors = [self._inner_errors(of_unit_length, penalty) for penalty in penalties]
        chosen = penalties[np.argmin(errors, axis=0)]
        return np.asarray(self.held_out_kernel @ (along / (self.eigenvalues[:, None] + chosen)))


def least_squares_weights(columns: Array, train: Array) -> Array:
    """The matrix (held out × training) that predicts from an intercept and the ``columns``. NaN counts as the mean."""
    centred = np.nan_to_num(columns - mean_present(columns[train]))
    spread = centred[train].std(axis=0)
    scaled = centred / np.where(spread > 1e-10 * np.abs(np.nan_to_num(columns[train])).max(axis=0), spread, np.inf)
    return np.asarray(1 / train.sum() + scaled[~train] @ np.linalg.pinv(scaled[train], rtol=1e-10))


def fold_ridge(kernel: Array, nuisance: Array, clusters: Array, train: Array) -> FoldRidge:
    """One fold's ridge regression. The intercept and ``nuisance`` (observations × columns) get no penalty."""
    fixed = span_of(np.column_stack([np.ones(train.sum()), nuisance[train]]))
    free = linalg.qr(fixed)[0][:, fixed.shape[1] :]
    among_training = kernel[np.ix_(train, train)]
    eigenvalues, vectors = np.linalg.eigh(free.T @ among_training @ free)
    directions = free @ vectors
    through_nuisance = least_squares_weights(nuisance, train)
    return FoldRidge(
        train=train,
        through_nuisance=through_nuisance,
        directions=directions,
        eigenvalues=np.maximum(eigenvalues, 0),
        held_out_kernel=(kernel[np.ix_(~train, train)] - through_nuisance @ among_training) @ directions,
        blocks=tuple(sorted(indices_by_size(clusters[train]), key=lambda rows: clusters[train][rows[0, 0]])),
    )
