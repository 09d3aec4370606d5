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
