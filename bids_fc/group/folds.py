"""Who is held out together in cross-validation, and who may change places in its permutations."""

import numpy as np

from bids_fc.core.arrays import Array, indices_by_group

MAX_FOLDS = 10  # The usual choice. More folds train on more subjects, and take longer.
# Each fold learns its own tangent space. With this many subjects, four fifths of them train nearly as well.
LARGE_STUDY, FOLDS_IN_LARGE_STUDY = 500, 5
MIN_SUBJECTS_IN_FOLD = 4  # A fold's score means little with fewer.
# The luck of the split matters less in a large study, whose folds cost more. Repeats × observations stays near this.
REPEATED_OBSERVATIONS = 1000
MIN_REPEATS, MAX_REPEATS = 2, 10


def draw_folds(clusters: Array, subjects: int, seed: int) -> Array:
    """Each observation's fold, as repeats × observations. The ``clusters`` stay whole, and no target is looked at."""
    from sklearn.model_selection import RepeatedKFold

    count = int(clusters.max()) + 1
    most_folds = MAX_FOLDS if subjects < LARGE_STUDY else FOLDS_IN_LARGE_STUDY
    folds = min(most_folds, count, subjects // MIN_SUBJECTS_IN_FOLD)
    repeats = int(np.clip(REPEATED_OBSERVATIONS // len(clusters), MIN_REPEATS, MAX_REPEATS))
    splitter = RepeatedKFold(n_splits=folds, n_repeats=repeats, random_state=seed % 2**32)
    fold_of_cluster = np.empty((repeats, count), dtype=int)
    for split, (_, held_out) in enumerate(splitter.split(np.arange(count))):
        repeat, fold = divmod(split, folds)
        fold_of_cluster[repeat, held_out] = fold
    return fold_of_cluster[:, clusters]


def block_permutations(clusters: Array, strata: Array, draws: int, seed: int) -> Array:
    """Orders of the observations, as draws × observations (Winkler et al. 2015, Multi-level block permutation).

    Clusters of one size and the same ``strata`` change places whole, and their members are shuffled.
    """
    exchangeable: dict[tuple[int, ...], list[Array]] = {}
    for members in filter(len, indices_by_group(clusters)):
        exchangeable.setdefault(tuple(sorted(strata[members])), []).append(members)

    rng = np.random.default_rng(seed)
    orders = np.empty((draws, len(clusters)), dtype=int)
    for blocks in map(np.array, exchangeable.values()):
        places = rng.permuted(np.tile(np.arange(len(blocks)), (draws, 1)), axis=1)
        orders[:, blocks] = rng.permuted(blocks[places], axis=2)
    return orders
