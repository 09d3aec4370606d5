"""msfa's calibrated tests against moments that are enumerated or drawn, and ss's choice of a spatial covariance."""

from itertools import product

import numpy as np
import pytest
from scipy import special, stats
from scipy.spatial.distance import cdist

from bids_fc.core.arrays import box
from bids_fc.estimators.msfa.rv import permutation_moments, published_p, rotation_p, rv_matrix, sign_flip_p
from bids_fc.estimators.ss.spatial import fit_candidates, spatial_means

close = np.testing.assert_allclose


def test_the_sign_flip_test_is_pearsons_type_three_with_the_moments_of_all_flips():
    first, second = np.random.default_rng(0).standard_normal((2, 3, 9))
    sums = np.array([np.sum((first * signs @ second.T) ** 2) for signs in product((1, -1), repeat=9)])
    close(sign_flip_p(first, second), stats.pearson3.sf(sums[0], stats.skew(sums), sums.mean(), sums.std()))


def test_the_published_test_has_both_normal_tails():
    sets = list(stats.zscore(np.random.default_rng(0).standard_normal((2, 2, 12)), axis=2))
    mean, variance = permutation_moments(sets)
    close(published_p(sets), 2 * stats.norm.sf(np.abs(rv_matrix(sets) - mean) / np.sqrt(variance)))


@pytest.mark.parametrize(("sizes", "free_share"), [([2, 2, 3], 1), ([2] * 12 + [3, 3, 3], 0.8)])
def test_the_rotation_test_is_the_beta_with_the_moments_of_random_turns(sizes, free_share):
    rng, count = np.random.default_rng(0), sum(sizes)
    first, second = (
        np.linalg.qr(rng.standard_normal((count, rows)) * 0.95 ** np.arange(count)[:, None])[0].T for rows in (2, 3)
    )
    products = 0
    for group in np.split(np.arange(count), np.cumsum(sizes)[:-1]):
        q, r = np.linalg.qr(rng.standard_normal((6000, len(group), len(group))))
        products += first[:, group] @ (q * np.sign(np.diagonal(r, 0, 1, 2))[:, None]) @ second[:, group].T
    traces = np.sum(products**2, axis=(1, 2)) / 2 / free_share
    concentration = traces.mean() * (1 - traces.mean()) / traces.var() - 1
    expected = stats.beta.sf(
        np.sum((first @ second.T) ** 2) / 2, traces.mean() * concentration, (1 - traces.mean()) * concentration
    )
    assert rotation_p([first, second], free_share)[0, 1] == pytest.approx(expected, abs=0.015)


def test_a_regions_mean_takes_the_best_of_three_families_of_covariance_after_their_handicaps():
    coords, rng = 2.0 * box((4, 3, 3)), np.random.default_rng(0)
    distances = cdist(coords, coords)
    diameter = distances.max()
    scaled = np.sqrt(5) * distances / np.geomspace(2, diameter, 6)[:, None, None]
    kernels = np.vstack(
        [
            np.exp(-distances / np.geomspace(1, 1.5 * diameter, 10)[:, None, None]),
            (1 + scaled + scaled**2 / 3) * np.exp(-scaled),
            np.exp(-((distances / np.geomspace(2, diameter / 2, 6)[:, None, None]) ** 2) / 2),
        ]
    )
    maps = np.array([np.linalg.cholesky(own + 0.01 * np.eye(36)) @ rng.standard_normal(36) for own in kernels])
    fits = fit_candidates(kernels, maps.T, 36)
    evidence = fits.log_likelihoods.reshape(22, 10, 22).copy()
    evidence[:, 0] += 1
    evidence[10:] -= 3
    independent = special.softmax(evidence, axis=(0, 1))[:, 0].sum(axis=0)
    found = spatial_means(coords, maps)
    close([own.variance for own in found], fits.variances[evidence.reshape(220, 22).argmax(axis=0), np.arange(22)])
    close([1 / own.dof for own in found], (1 - independent) * np.exp(-distances / 7).mean() + independent / 35)
