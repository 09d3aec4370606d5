"""The reduced likelihoods against the paper's equations, written out with matrices of side voxels × time."""

import numpy as np
import pytest
from scipy import linalg
from scipy.spatial.distance import cdist

from bids_fc import Region, estimate
from bids_fc.core.arrays import box
from bids_fc.core.runtime import Runtime
from bids_fc.core.widths import Widths
from bids_fc.estimators.reml import exact, gls, stage1_search, stage2_spectral
from bids_fc.estimators.reml.blocks import plan_calls
from bids_fc.estimators.reml.gls import gls_signal
from bids_fc.estimators.reml.polish import polish
from bids_fc.estimators.reml.regions import spline_effects, whole_block
from bids_fc.estimators.reml.spectrum import build_spectrum, kernel_at
from bids_fc.estimators.reml.stage2_spectral import PairData, PairModel, pair_terms
from bids_fc.estimators.reml.voxels import Voxels
from bids_fc.signals.sampling import Sampling, complement
from bids_fc.simulate.mixed_model import MixedModel, draw_regions

call = Runtime().call
RNG = np.random.default_rng(0)
TIMES = np.delete(np.arange(16.0), [4, 9])
SAMPLING = Sampling(TIMES, complement(np.column_stack([np.ones(14), RNG.standard_normal(14)])))
BASIS = SAMPLING.model_basis
SIZE = BASIS.shape[1]
CLOCK = exact.TimeBasis(TIMES, BASIS)
# Cubes, whose spatial kernels have repeated eigenvalues.
REGIONS = [Voxels(RNG.standard_normal((n, SIZE)), box(shape), 1, 1, 1) for n, shape in ((8, (2, 2, 2)), (6, (3, 2, 1)))]
BLOCKS = tuple(whole_block(voxels, np.arange(len(voxels.coords))) for voxels in REGIONS)
STAGE1 = np.array([np.log(0.7), np.log(0.4), 0.8, 0.2, 0.5])
STAGE2 = np.array([0.4, np.log(0.3), 0.2, 0.9, 1.3])


def matern(distance, phi):
    return (1 + np.sqrt(5) * phi * distance + 5 / 3 * phi**2 * distance**2) * np.exp(-np.sqrt(5) * phi * distance)


def rbf(log_tau, diagonal=False):
    kernel = BASIS.T @ np.exp(-(np.exp(2 * log_tau)) * np.subtract.outer(TIMES, TIMES) ** 2 / 2) @ BASIS
    return np.diag(np.diag(kernel)) if diagonal else kernel


def voxel_covariance(parameters, coords, diagonal=False):
    log_phi, log_tau, smooth, nugget, noise = parameters
    spatial = matern(cdist(coords, coords), np.exp(log_phi)) / (1 - matern(1, np.exp(log_phi)))
    return np.kron(spatial, smooth * rbf(log_tau, diagonal) + nugget * np.eye(SIZE)) + noise * np.eye(
        len(coords) * SIZE
    )


def restricted(data, covariance, design=None):
    inverse = np.linalg.inv(covariance)
    if design is None:
        return (np.linalg.slogdet(covariance)[1] + data @ inverse @ data) / 2
    information = design.T @ inverse @ design
    residual = data - design @ np.linalg.solve(information, design.T @ inverse @ data)
    return (np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(information)[1] + residual @ inverse @ residual) / 2


def pair_covariance(stage2, stage1s, published, diagonal=False):
    """Equation 2.24."""
    rho, log_tau, share, first, second = stage2
    sds, factor = ((first, first), second) if published else ((first, second), 1)
    between = np.outer(sds, sds) * [[1, rho], [rho, 1]]
    members = np.repeat([0, 1], [8, 6])
    local = [factor * voxel_covariance(p, voxels.coords, diagonal) for p, voxels in zip(stage1s, REGIONS)]
    shape = (1 - share) * rbf(log_tau, diagonal) + share * np.eye(SIZE)
    return np.kron(between[np.ix_(members, members)], shape) + linalg.block_diag(*local)


def slope(function, point):
    return np.array([(function(point + h) - function(point - h)) / 2e-5 for h in 1e-5 * np.eye(len(point))])


JOINED = np.concatenate([voxels.coefficients.ravel() for voxels in REGIONS])
SPECTRUM = build_spectrum(SAMPLING, 0)


@pytest.mark.parametrize("splines", [None, 6])
def test_exact_stage1_and_its_gradient(splines):
    effects = spline_effects(SAMPLING, splines) if splines else np.eye(SIZE)

    def dense(parameters):
        covariance = voxel_covariance(parameters, REGIONS[0].coords)
        return restricted(REGIONS[0].coefficients.ravel(), covariance, np.kron(np.ones((8, 1)), effects))

    value, found = call(exact.stage1_objective, STAGE1, BLOCKS[0], CLOCK, effects)
    assert value == pytest.approx(dense(STAGE1), rel=1e-11)
    np.testing.assert_allclose(found, slope(dense, STAGE1), rtol=1e-6)


def composite_terms(voxels, block_size):
    ((_, room),) = plan_calls([len(voxels.coords)], SIZE, block_size, Widths())
    return stage1_search.hold_regions([voxels], SPECTRUM, block_size, room, Runtime()).terms(0, STAGE1)


def test_spectral_stage1_with_its_gradient_and_information():
    contrasts = np.kron(complement(np.ones((8, 1))), np.eye(SIZE))

    def covariance(parameters):
        return contrasts.T @ voxel_covariance(parameters, REGIONS[0].coords, diagonal=True) @ contrasts

    def dense(parameters):
        return restricted(REGIONS[0].coefficients.ravel() @ contrasts, covariance(parameters))

    value, found, information = composite_terms(REGIONS[0], block_size=64)
    assert value == pytest.approx(dense(STAGE1), rel=1e-7)
    np.testing.assert_allclose(found, slope(dense, STAGE1), rtol=1e-3)
    relative = np.linalg.solve(covariance(STAGE1), slope(covariance, STAGE1))
    np.testing.assert_allclose(information, np.einsum("iab,jba->ij", relative, relative) / 2, rtol=1e-3)


def test_blocks_and_cells_make_the_whole_likelihood_when_each_cell_is_a_voxel():
    voxels = Voxels(np.random.default_rng(1).standard_normal((48, SIZE)), box((4, 4, 3)), 1, 1, 1)
    for expected, found in zip(composite_terms(voxels, block_size=0), composite_terms(voxels, block_size=16)):
        np.testing.assert_allclose(found, expected, rtol=1e-8)


@pytest.mark.parametrize("published", [False, True])
def test_exact_stage2_with_its_gradient_and_information(published):
    parts = [call(exact.block_signal, STAGE1, block, CLOCK) for block in BLOCKS]
    contrasts, squares = 12 * SIZE, parts[0][3] + parts[1][3]
    pair, model = (
        exact.ExactPair(np.r_[parts[0][0], parts[1][0]], parts[0][1], parts[1][1], contrasts),
        PairModel(published),
    )

    def covariance(parameters):
        return pair_covariance(parameters, [STAGE1] * 2, published)

    def left_out(parameters):
        """The contrasts' part; the published objective takes their squares as pooled to one each."""
        noise = parameters[4] if published else 1
        return (parts[0][2] + parts[1][2] + squares / noise - published * contrasts * (1 / noise - 1)) / 2

    def dense(parameters):
        return restricted(JOINED, covariance(parameters)) - left_out(parameters)

    value, found = call(exact.stage2_objective, model, STAGE2, pair, CLOCK)
    assert value == pytest.approx(dense(STAGE2), rel=1e-10)
    np.testing.assert_allclose(found, slope(dense, STAGE2), rtol=1e-5)
    relative = np.linalg.solve(covariance(STAGE2), slope(covariance, STAGE2))
    expected = np.einsum("iab,jba->ij", relative, relative) / 2
    np.testing.assert_allclose(call(exact.stage2_information, model, STAGE2, pair, CLOCK), expected, rtol=1e-6)


def test_refit_is_equation_2_25_in_all_parameters():
    def dense(parameters):
        stage1s = [[*row[:2], np.exp(row[2]), 0, 1] for row in parameters[5:].reshape(2, 3)]
        return restricted(JOINED, pair_covariance(parameters[:5], stage1s, True))

    point = np.r_[STAGE2, -0.3, -0.9, 0.2, 0.1, -0.5, -0.4]
    value, found = call(exact.refit_objective, PairModel(True), point, BLOCKS, CLOCK, 1.0)
    assert value == pytest.approx(dense(point), rel=1e-11)
    np.testing.assert_allclose(found, slope(dense, point), rtol=1e-5)


def spectral_pair():
    kernel = kernel_at(STAGE1[1], SPECTRUM.values, SPECTRUM.slopes)[0]
    field = (0.8 * kernel + 0.2) / (1 - matern(1, 0.7))
    (y1, n1), (y2, n2) = (gls_signal(v.coefficients, v, 0.7, field, 0.5, False) for v in REGIONS)
    return PairData(*(np.array([part]) for part in (y1**2, y2**2, y1 * y2, n1, n2, 0.0)))


@pytest.mark.parametrize("penalty", [False, True])
def test_spectral_stage2_with_its_gradient_and_information(penalty):
    def covariance(parameters):
        return pair_covariance(parameters, [STAGE1] * 2, False, diagonal=True)

    def dense(parameters):
        return restricted(JOINED, covariance(parameters)) - penalty * np.log(1 - parameters[0] ** 2) / 2

    def fast(parameters):
        tables = SPECTRUM.counts, SPECTRUM.values, SPECTRUM.slopes
        return [
            part[0] for part in call(pair_terms, PairModel(False, penalty), parameters[None], spectral_pair(), *tables)
        ]

    other = STAGE2 * [-1, 0.5, 2, 1.5, 0.3]
    assert fast(STAGE2)[0] - fast(other)[0] == pytest.approx(dense(STAGE2) - dense(other), rel=1e-5)
    np.testing.assert_allclose(fast(STAGE2)[1], slope(dense, STAGE2), rtol=1e-3)
    relative = np.linalg.solve(covariance(STAGE2), slope(covariance, STAGE2))
    expected = np.einsum("iab,jba->ij", relative, relative) / 2
    np.testing.assert_allclose(fast(STAGE2)[2][1:], expected[1:], rtol=1e-3)


def test_lanczos_gives_the_signal_of_a_full_decomposition():
    voxels = Voxels(np.random.default_rng(2).standard_normal((630, 5)), box((9, 10, 7)), 1, 1, 1)
    arguments = voxels.coefficients, voxels, 0.4, np.array([20, 5, 1, 0.1, 0]), 0.2
    (signal, variance), (expected, expected_variance) = gls_signal(*arguments, True), gls_signal(*arguments, False)
    np.testing.assert_allclose(variance, expected_variance, rtol=1e-4)
    assert np.all(np.abs(signal - expected) < 0.02 * np.sqrt(variance))


def test_lanczos_that_runs_out_of_steps_gives_the_mean_and_its_true_variance(monkeypatch):
    monkeypatch.setattr(gls, "LANCZOS_STEPS", 1)
    voxels = Voxels(np.random.default_rng(2).standard_normal((60, 1)), box((5, 4, 3)), 1, 1, 1)
    found = gls_signal(voxels.coefficients, voxels, 0.4, np.array([3.0]), 0.2, lanczos=True)
    variance = 3 * matern(cdist(voxels.coords, voxels.coords), 0.4).mean() + 0.2 / 60
    np.testing.assert_allclose(np.ravel(found), [voxels.coefficients.mean(), variance])


@pytest.mark.parametrize("places", [box((5, 5, 3)) - 7, box((5, 5, 3)) * [1, 1, 1.3], box((2, 1, 1)) * 40])
def test_the_signal_is_equation_2_19_on_a_lattice_and_off_it(places):
    voxels = Voxels(np.random.default_rng(2).standard_normal((len(places), 1)), places, 1, 1, 1)
    weights = np.linalg.solve(3 * matern(cdist(places, places), 0.4) + 0.2 * np.eye(len(places)), np.ones(len(places)))
    found = gls_signal(voxels.coefficients, voxels, 0.4, np.array([3.0]), 0.2, lanczos=False)
    np.testing.assert_allclose(np.ravel(found), np.r_[weights @ voxels.coefficients, 1] / weights.sum())


def test_the_fallback_finds_the_minimum_when_lbfgs_is_misled():
    def objective(x):
        return np.sum((x - 1) ** 2), 2 * (x - 1) * (1 if np.abs(x - 1).max() < 0.1 else -1)

    found, _, converged = polish(objective, np.zeros(2), 2 * np.eye(2), np.full(2, -5.0), np.full(2, 5.0))
    assert converged and found == pytest.approx([1, 1], abs=1e-3)


def test_an_objective_that_is_nowhere_finite_has_not_converged():
    _, _, converged = polish(lambda x: (np.nan, x), np.zeros(2), np.eye(2), np.full(2, -5.0), np.full(2, 5.0))
    assert not converged


def test_a_fit_that_cannot_converge_is_reported(monkeypatch):
    regions = draw_regions(np.random.default_rng(3), MixedModel(), np.eye(2), [box((3, 3, 2))] * 2, 60)
    monkeypatch.setattr(stage2_spectral, "TOLERANCE", -1)
    monkeypatch.setattr(stage2_spectral, "polish", lambda _, start, *__: (start, 0.0, False))
    result = estimate([Region(r.series, r.coords) for r in regions], "reml")
    assert result.status[0, 1] == "not_converged" and np.isnan([result.estimate[0, 1], result.p[0, 1]]).all()


@pytest.mark.parametrize("block_size", [0, 16])
def test_regions_that_scoring_leaves_unfinished_are_polished_to_the_same_optimum(monkeypatch, block_size):
    regions = draw_regions(np.random.default_rng(3), MixedModel(), 0.5 + np.eye(2) / 2, [box((4, 3, 3))] * 2, 60)
    scored = estimate(regions, "reml", block_size=block_size)
    monkeypatch.setattr(stage1_search, "MAX_EVALUATIONS", 1)
    monkeypatch.setattr(stage2_spectral, "MAX_EVALUATIONS", 1)
    polished = estimate(regions, "reml", block_size=block_size)
    assert polished.status[0, 1] == "ok"
    np.testing.assert_allclose([polished.estimate, polished.se], [scored.estimate, scored.se], atol=2e-3)
