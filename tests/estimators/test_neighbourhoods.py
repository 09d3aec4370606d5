"""Lattices from positions, rings on a mesh, and draws of neighbourhoods that cannot all be used."""

import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist

from bids_fc import Region, estimate
from bids_fc.core.arrays import box
from bids_fc.estimators.correlations.neighbourhoods import find_patches, lattice_indices
from bids_fc.estimators.region import Mesh

close = np.testing.assert_allclose


def along_x(*places):
    return Region(np.ones((len(places), 6)), np.outer(places, [1, 0, 0]) + 5)


def test_a_lattice_has_the_smallest_step_of_any_region_and_at_most_a_thousand_of_them():
    found = lattice_indices([along_x(0, 4.03, 2000), along_x(7, 9)])
    assert [own[:, 0].tolist() for own in found] == [[0, 2, 1000], [0, 1]]
    for places in ((0, 2, 2002), (0, 2, 4.05)):
        with pytest.raises(ValueError, match="not on a lattice"):
            lattice_indices([along_x(*places)])


@pytest.mark.parametrize(
    ("count", "radius", "centres", "replicates", "clipped"),
    [
        (7, 1, [1, 2, 3, 4, 5], [[0, 3], [1, 4]], False),
        (5, 1, range(5), [[0, 3], [1, 4]], True),
        (3, 0, range(3), [[0, 1], [1, 2]], False),
    ],
)
def test_rings_on_a_chain_are_whole_if_those_have_replicates(count, radius, centres, replicates, clipped):
    steps = np.abs(np.subtract.outer(*[np.arange(count)] * 2))
    mesh = Mesh(sparse.csr_array(1.0 * (steps == 1)), np.isin(np.arange(count), [0, count - 1]))
    found = find_patches(Region(np.eye(count), box((count, 1, 1)), mesh=mesh), None, radius, distance=1)
    near = steps[list(centres)] <= radius
    close(found.averaging.toarray(), near / near.sum(axis=1, keepdims=True))
    assert (found.replicates.tolist(), found.clipped) == (replicates, clipped)
    assert mesh.subset(np.arange(count) != 1).on_border[:2].all()


def test_replicates_of_a_large_region_are_all_its_pairs_of_neighbours():
    rng, coords = np.random.default_rng(0), box((26, 21, 1))
    signals = rng.standard_normal((2, 1, 20)) + rng.standard_normal(20)
    regions = [Region(own + 0.5 * rng.standard_normal((546, 20)), coords) for own in signals]
    first, second = np.nonzero(cdist(coords, coords, "chebyshev") == 1)
    r = np.corrcoef(regions[0].series, regions[1].series)
    weights = [np.bincount(first, np.abs(r[first + shift, second + shift]) ** -0.5) / len(first) for shift in (0, 546)]
    close(estimate(regions, "r").estimate[0, 1], weights[0] @ r[:546, 546:] @ weights[1])


def test_an_edge_needs_half_of_its_draws():
    rng = np.random.default_rng(0)
    first, second, own, other = rng.standard_normal((4, 1, 200))
    reference = [Region(series, np.zeros((1, 3))) for series in (first, second)]
    # Between the two references, a voxel's variance estimate is negative.
    between = (first + second) / 2
    regions = [Region(np.vstack([own] * count + [between] * (4 - count)), box((4, 1, 1))) for count in (1, 3)]
    found = estimate([*regions, Region(other, np.ones((1, 3)))], "d", reference=reference, draws=200)
    close(found.nodes["usable_draws"], [0.25, 0.75, 1], atol=0.08)
    assert found.status[:2, 2].tolist() == ["undefined", "ok"] and "In 2 regions some draws" in found.warnings[0]
