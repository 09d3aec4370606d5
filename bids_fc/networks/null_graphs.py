"""Random graphs with the degrees of a given one (Maslov and Sneppen 2002, Specificity and stability in topology of
protein networks)."""

from collections.abc import Iterator

import numpy as np

from bids_fc.arrays import Array

# In a round, every edge is offered one swap.
FIRST_ROUNDS = 16
LATER_ROUNDS = 4


def _swap_round(links: Array, ends: Array, rng: np.random.Generator) -> None:
    """Pair all edges, and turn a–b and c–d into a–d and c–b wherever that makes no loop and no double edge."""
    count, pairs = len(links), len(ends) // 2
    ends[:] = ends[rng.permutation(len(ends))]
    is_turned = rng.random(pairs) < 0.5
    ends[:pairs][is_turned] = ends[:pairs][is_turned, ::-1]
    (a, b), (c, d) = ends[:pairs].T, ends[pairs : 2 * pairs].T
    swaps = np.flatnonzero((a != d) & (c != b) & ~links[a, d] & ~links[c, b])
    first, second = np.r_[a[swaps], c[swaps]], np.r_[d[swaps], b[swaps]]
    # Two swaps of one round must not make the same edge.
    keys = np.minimum(first, second) * count + np.maximum(first, second)
    is_alone = (np.bincount(keys, minlength=1)[keys] == 1).reshape(2, -1).all(axis=0)
    swaps = swaps[is_alone]
    ends[swaps, 1], ends[swaps + pairs, 1] = d[swaps], b[swaps]
    links[:] = False
    links[ends[:, 0], ends[:, 1]] = links[ends[:, 1], ends[:, 0]] = True


def null_graphs(adjacency: Array, count: int, rng: np.random.Generator) -> Iterator[Array]:
    """So many rewired copies of a binary graph (nodes × nodes)."""
    links = adjacency > 0
    ends = np.argwhere(np.triu(links))
    for number in range(count):
        for _ in range(LATER_ROUNDS if number else FIRST_ROUNDS):
            _swap_round(links, ends, rng)
        yield links.astype(np.float32)
