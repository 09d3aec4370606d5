from itertools import product

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from simulations.series_models import SpatioSpectralModel, draw_task, draw_task_runs

from bids_fc import estimate
from bids_fc.estimators.contrasts import contrast_weights
from bids_fc.estimators.ss.activation import pooled_activation
from bids_fc.estimators.ss.spatial import FIELD_SHARES, fit_candidates, spatial_means


def test_fast_forms_equal_the_matrix_equations():
    model = SpatioSpectralModel(samples=64, tr=1, shape=(4, 3, 1), regional_sd=1)
    regions, count, bands = draw_task(np.random.default_rng(0), model, [0, 1]), 12, [(0, 0.2), (0.2, 0.45)]
    result = estimate(regions, "ss", design=model.design, contrast="second-first", bands=bands, variant="gss")
    hertz = np.arange(64) / 64
    used = (hertz > 0) & (hertz <= 0.45)
    fourier = np.exp(-2j * np.pi * np.outer(hertz[used], np.arange(64)))
    x = fourier @ np.array(list(model.design.values())).T
    y = np.vstack([region.series for region in regions]) @ fourier.T
    designs = [np.kron(row, np.eye(2 * count)) for row in x]
    normal = np.linalg.inv(sum((d.conj().T @ d).real for d in designs))
    gamma = normal @ sum((d.conj().T @ column).real for d, column in zip(designs, y.T))  # equation 8
    k = np.kron(np.eye(2), np.ones((count, 1)))
    z = y - np.array([d @ gamma for d in designs]).T
    real_x = np.vstack([x.real, x.imag])
    freedom = (1 - np.diag(real_x @ np.linalg.pinv(real_x))).reshape(2, -1).sum(axis=0)
    middle = np.zeros((4 * count, 4 * count))
    for number, (low, high) in enumerate(bands, start=1):
        inside = (hertz[used] > low) & (hertz[used] <= high)
        products = (z[:, inside] @ z[:, inside].conj().T).real / freedom[inside].sum()
        sigma_d = np.zeros((2, 2))
        for a, b in product(range(2), repeat=2):  # equations 9 and 11
            voxels = product(range(a * count, (a + 1) * count), range(b * count, (b + 1) * count))
            sigma_d[a, b] = np.mean([products[i, j] for i, j in voxels if i != j])
        noise = np.mean(np.diag(products) - k @ np.diag(sigma_d))  # equation 13
        correlation = sigma_d[0, 1] / np.sqrt(np.diag(sigma_d).prod())
        assert result.extras[f"band{number}"].values[0, 1] == pytest.approx(correlation)
        for index in np.flatnonzero(inside):
            middle += (designs[index].conj().T @ (k @ sigma_d @ k.T + noise * np.eye(2 * count)) @ designs[index]).real
    plain_means = np.kron(np.eye(4), np.ones(count)) / count
    covariance = plain_means @ normal @ middle @ normal @ plain_means.T  # equations 15 and 16
    for row, weights in zip(result.activation, np.kron([-1, 1], np.eye(2))):
        expected = weights @ plain_means @ gamma, np.sqrt(weights @ covariance @ weights)
        assert (row["estimate"], row["se"]) == pytest.approx(expected)


def test_the_spatial_fit_equals_the_dense_restricted_likelihood():
    coords = np.argwhere(np.ones((4, 3, 2)))
    distances, values = cdist(coords, coords), np.random.default_rng(1).normal(2, 1, (24, 1))
    fits = fit_candidates(np.exp(-distances / 2.5)[None], values, voxels=24)
    for row, share in enumerate(FIELD_SHARES):
        inverse = np.linalg.inv(share * np.exp(-distances / 2.5) + (1 - share) * np.eye(24))
        mean = (inverse @ values).sum() / inverse.sum()
        scale = ((values - mean).T @ inverse @ (values - mean)).item() / 23
        likelihood = (np.linalg.slogdet(inverse)[1] - np.log(inverse.sum()) - 23 * np.log(scale)) / 2
        found = fits.variances[row, 0], fits.log_likelihoods[row, 0]
        assert found == pytest.approx((scale * np.linalg.inv(inverse).mean(), likelihood))


@pytest.mark.parametrize("kernel", [lambda d: np.exp(-d / 3), lambda d: np.exp(-(d**2) / 8)])
def test_the_se_of_a_large_or_smoothed_region_is_near_its_sd(kernel):
    rng, coords = np.random.default_rng(3), np.argwhere(np.ones((9, 9, 8)))
    covariance = kernel(cdist(coords, coords)) + 0.04 * np.eye(len(coords))
    maps = rng.standard_normal((200, len(coords))) @ np.linalg.cholesky(covariance).T
    se = np.sqrt([fit.variance for fit in spatial_means(coords, maps)])
    assert 0.8 < se.mean() / np.sqrt(covariance.mean()) < 1.35


def test_the_full_model_holds_its_level_and_the_comparators_do_not():
    model = SpatioSpectralModel()
    draws = [draw_task(np.random.default_rng([1, i]), model, [0] * 5) for i in range(40)]
    options = {"times": 2.0 * np.arange(128), "design": model.design, "contrast": "second - first"}
    rates = {
        variant: np.mean(
            [row["p"] < 0.05 for d in draws for row in estimate(d, "ss", variant=variant, **options).activation]
        )
        for variant in ("ss", "lss", "gss", "av-glm")
    }
    assert rates["ss"] <= 0.1 and rates["ss"] < rates["lss"] and min(rates["gss"], rates["av-glm"]) > 0.2
    sides = [
        estimate(draws[0], "ss", alternative=side, **options).activation[0]["p"]
        for side in ("greater", "less", "two-sided")
    ]
    assert sides[0] + sides[1] == pytest.approx(1) and sides[2] == pytest.approx(2 * min(sides[:2]))


@pytest.mark.parametrize(
    "expression, expected",
    [
        ("a-b", [1, -1, 0, 0]),
        ("(a + b)/2 - no-go", [0.5, 0.5, -1, 0]),
        ("-0.5*a + 2*2", [-0.5, 0, 0, 2]),
        ("2-a", [-1, 0, 0, 1]),
        ("'no-go' - 2 * \"a\"", [-2, 0, 1, 0]),
    ],
)
def test_contrast_expressions(expression, expected):
    assert contrast_weights(expression, ["a", "b", "no-go", "2"]).tolist() == expected


@pytest.mark.parametrize("expression", ["a*b", "a+1", "a-a", "a/0", "(a", "a b", "", "a**2", "a()"])
def test_other_expressions_are_refused(expression):
    with pytest.raises(ValueError, match="The conditions are: a, b"):
        contrast_weights(expression, ["a", "b"])


@pytest.mark.parametrize("change", [{"spatial_range": 3}, {"shared_pattern_sd": 2}])
def test_the_se_is_the_true_sd_in_one_run_and_pooled(change):
    model = SpatioSpectralModel(shape=(4, 4, 3), **change)
    options = {"times": 2.0 * np.arange(128), "design": model.design, "contrast": "second - first"}
    fits = [
        estimate(run, "ss", **options) for run in draw_task_runs(np.random.default_rng(2), model, [0] * 150, runs=2)
    ]
    for rows in (fits[0].activation, pooled_activation([fit.arrays for fit in fits], {"alternative": "two-sided"})):
        assert 0.75 < np.mean([row["se"] for row in rows]) / np.std([row["estimate"] for row in rows]) < 1.3
