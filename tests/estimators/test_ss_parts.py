"""The bands, the design and the variances of ss, each against values worked out beside it."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import linalg, stats

from bids_fc import Region
from bids_fc.errors import DataError
from bids_fc.estimators.ss.activation import Effect, EffectMap, Variance, pool_effects, satterthwaite, total_variance
from bids_fc.estimators.ss.effects import average_glm
from bids_fc.estimators.ss.model import default_bands, fourier_bands, prepare_design
from bids_fc.signals.sampling import Sampling
from bids_fc.simulate.mixed_model import ar1

EVEN = Sampling(2.0 * np.arange(100))
BLOCKS = {"a": np.arange(100) // 10 % 4 == 0, "b": np.arange(100) // 10 % 4 == 2}


@pytest.mark.parametrize(
    ("seconds", "high", "edges"),
    [
        (400, 0.25, [0.01, 0.04, 0.08, 0.16, 0.25]),
        (400, 0.09, [0.01, 0.04, 0.09]),
        (100, 0.25, [0.01, 0.08, 0.16, 0.25]),
        (140, 0.1, [0.01, 0.04, 0.1]),
    ],
)
def test_default_bands_are_octaves_and_none_is_narrow(seconds, high, edges):
    assert default_bands(np.arange(seconds // 4 + 1) / seconds, 0.01, high) == list(zip(edges, edges[1:]))


def test_the_fourier_coefficients_keep_the_sum_of_squares():
    series = np.random.default_rng(0).standard_normal((1, 100))
    assert np.sum(fourier_bands(EVEN, ()).transform(series) ** 2) == pytest.approx(100 * series.var())


def test_a_band_may_hold_only_the_nyquist_frequency():
    assert fourier_bands(EVEN, [(0.248, 0.3)]).harmonics.tolist() == [50]


@pytest.mark.parametrize(
    ("bands", "words"), [([(0.011, 0.014)], "holds no frequencies"), ([(0.01, 0.05), (0.045, 0.1)], "overlaps")]
)
def test_bands_that_cannot_be_used_are_refused(bands, words):
    with pytest.raises(DataError, match=words):
        fourier_bands(EVEN, bands)


def test_the_conditions_that_repeat_each_other_are_named():
    with pytest.raises(DataError, match="bands, b, c cannot be told"):
        prepare_design(BLOCKS | {"c": 2 * BLOCKS["b"]}, EVEN, fourier_bands(EVEN, ()))


def test_variances_are_added_with_their_variance_dof():
    assert satterthwaite([Variance(1, 4), Variance(3, 12)]) == pytest.approx((4, 16))
    assert total_variance(Effect(0, Variance(9, 60), Variance(16, 4))) == pytest.approx((25, 1 / (0.6 / 60 + 0.8 / 4)))
    assert total_variance(Effect(0, Variance(9, 60))) == pytest.approx((9, 60))


def test_runs_are_pooled_on_the_voxels_that_they_share():
    coords, values = np.argwhere(np.ones((3, 3, 1))), np.random.default_rng(1).standard_normal((2, 9))
    effect = Effect(0, Variance(2, 50), Variance(1, 8))
    pooled = pool_effects([EffectMap(effect, coords, values[0]), EffectMap(effect, coords[:1:-1], values[1, :1:-1])])
    assert (pooled.estimate, *pooled.temporal) == pytest.approx((values[:, 2:].mean(), 1, 100))


def test_runs_that_share_under_half_of_their_voxels_keep_their_own_estimates():
    coords, values = np.argwhere(np.ones((3, 3, 1))), np.arange(9.0)
    first = EffectMap(Effect(1, Variance(2, 50), Variance(1, 8)), coords, values)
    second = EffectMap(Effect(5, Variance(2, 50), Variance(3, 3)), coords[:4], values[:4])
    assert pool_effects([first, second]) == Effect(3, Variance(1, 100), Variance(3, 3))


def test_the_glm_of_the_mean_is_statsmodels_gls():
    regressors = np.array(list(BLOCKS.values()), dtype=float)
    series = ar1(np.random.default_rng(2), (3, 100), 0.5) + regressors[0]
    design, mean = sm.add_constant(regressors.T), series.mean(axis=0)
    residual = sm.OLS(mean, design).fit().resid
    lag_one = np.mean(residual[1:] * residual[:-1]) / np.mean(residual**2)
    expected = sm.GLS(mean, design, linalg.toeplitz(lag_one ** np.arange(100))).fit().t_test([0, 1, -1])
    (found,) = average_glm(Region(series, np.eye(3)), regressors, np.array([[1, -1]]), EVEN)
    t = found.estimate / found.temporal.value**0.5
    assert (found.estimate, 2 * stats.t.sf(t, found.temporal.dof)) == pytest.approx(
        (expected.effect.item(), expected.pvalue.item())
    )
