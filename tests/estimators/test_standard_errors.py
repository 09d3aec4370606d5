"""The SE of a correlation and the rate of fluctuation, against known truths."""

import numpy as np
import pytest
from scipy import linalg

from bids_fc import Region, estimate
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


def test_series_that_change_sides_at_every_chance_have_a_rate_of_one_despite_a_gap():
    times = np.r_[0:10, 20:30].astype(float)
    regions = [Region(series[None], np.zeros((1, 3))) for series in (times, (-1) ** times)]
    result = estimate(regions, "gsf", times=times, basis=linalg.null_space(np.ones((1, 20))))
    assert (result.estimate[0, 1], result.extras["rate"].values[0, 1]) == (16, 1)
