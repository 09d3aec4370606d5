"""The SE of a correlation, against a known truth."""

import numpy as np
import pytest

from bids_fc.estimators.inference import correlation_se


@pytest.mark.parametrize("rho", [0, 0.7])
@pytest.mark.parametrize("slope", [0, 3])
def test_the_se_of_a_correlation_is_bartletts(rho, slope):
    power = np.exp(-slope * np.linspace(0, 1, 400))
    mixing = np.linalg.cholesky([[1, rho], [rho, 1]])
    pairs = mixing @ np.random.default_rng(0).standard_normal((200, 2, 400)) * np.sqrt(power)
    expected = (1 - rho**2) * np.sqrt(np.sum(power**2)) / power.sum()
    found = np.sqrt(np.mean([correlation_se(pair)[0, 1] ** 2 for pair in pairs]))
    assert found == pytest.approx(expected, rel=0.03)


def test_the_se_is_the_unbiased_wishart_variance_written_with_traces():
    """The influence on r is tr(A S), whose variance in a group of n samples is 2n tr((A Σ)²)."""
    rng = np.random.default_rng(0)
    x, noise = rng.standard_normal((2, 50, 12))
    y = 0.8 * x + 0.6 * noise
    x, y = (rows / np.linalg.norm(rows, axis=1, keepdims=True) for rows in (x, y))
    found = np.array([correlation_se(np.array(pair))[0, 1] for pair in zip(x, y)])
    for first, second, se in zip(x, y, found):
        r, variance, null_variance = first @ second, 0, 0
        weights = np.array([[-r / 2, 0.5], [0.5, -r / 2]])
        for group in np.split(np.array([first, second]), 4, axis=1):
            product = weights @ group @ group.T
            variance += 2 * 3 * (np.trace(product @ product) - np.trace(product) ** 2 / 3) / (2 * 5)
            null_variance += np.prod(np.sum(group**2, axis=1)) / 3
        assert se == pytest.approx(np.sqrt(variance / max(1 - 3 * null_variance, 0.25)))
