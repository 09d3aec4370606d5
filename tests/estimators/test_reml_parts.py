"""The parts around reml's likelihoods: units, blocks, cells, remedies, statuses and the optimiser."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize, stats
from scipy.interpolate import BSpline
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

from bids_fc import Region
from bids_fc.core.arrays import box
from bids_fc.core.runtime import Runtime
from bids_fc.estimators.cells import cubic_cells, finest_cells
from bids_fc.estimators.reml import remedies, scoring, stage1_search, voxels
from bids_fc.estimators.reml.estimators import edge_inference, plan_stage1, rho_standard_error
from bids_fc.estimators.reml.kernels import spatial_kernel
from bids_fc.estimators.reml.pairs import Signals
from bids_fc.estimators.reml.regions import spline_effects
from bids_fc.estimators.reml.spectrum import build_spectrum, kernel_at
from bids_fc.estimators.reml.stage1_spectral import limits, moment_start
from bids_fc.estimators.reml.stage2_spectral import FIRST, LOG_TAU, NUGGET_SHARE, RHO
from bids_fc.signals.sampling import Sampling

close = np.testing.assert_allclose
SAMPLING = Sampling(np.arange(40.0))


def region(shape, smoothing=0.0, spacing=2.0, seed=0):
    noise = np.random.default_rng(seed).standard_normal((*shape, 40))
    return Region(gaussian_filter(noise, (*[smoothing] * 3, 0)).reshape(-1, 40), spacing * box(shape))


def test_voxels_are_in_units_of_their_spacing_and_of_their_neighbours_semivariance():
    series = np.random.default_rng(0).normal(100, 3, (4, 40))
    coords = np.array([[0.0, 0, 0], [2, 0, 0], [10, 0, 0], [12, 0, 0]])
    found = voxels.prepare_voxels(Region(series[::-1], coords[::-1]), SAMPLING.free_basis, standardize=False)
    coefficients = series @ SAMPLING.free_basis
    semivariance = np.mean((coefficients[::2] - coefficients[1::2]) ** 2) / 2
    close(found.coefficients, coefficients / np.sqrt(semivariance), atol=1e-9)
    close(found.coords, coords / 2)
    variance = coefficients.var(axis=0, ddof=1).mean() / semivariance
    close([found.scale**2, found.spacing, found.variance, found.diameter], [semivariance, 2, variance, 6])


@pytest.mark.parametrize("variance", [1.5, 4])
def test_the_search_starts_where_two_thirds_of_the_semivariance_are_the_fields_and_has_its_limits(variance):
    prepared = voxels.Voxels(np.ones((2, 3)), np.array([[0.0, 0, 0], [10, 0, 0]]), 1, 1, variance)
    log_phi, log_tau, *shares = moment_start(prepared)
    close((1 - spatial_kernel(1, np.exp(log_phi))) * (variance - 1 / 3), 2 / 3, rtol=2e-3)
    close([np.exp(log_tau), *shares], [0.5, 0.4, 0.3, 0.3])
    (lower,), (upper,) = limits([prepared])
    close([*np.exp(lower[:2]), *lower[2:]], [0.05, 0.02, 0, 0, 1e-6])
    close([*np.exp(upper[:2]), *upper[2:]], [5, 2.5, 1e4, 1e4, 1e4])


def test_blocks_are_the_fewest_and_are_cut_across_the_longest_axis():
    coords = box((2, 15, 2))
    blocks = voxels.compact_blocks(coords, 20)
    assert [sorted(set(coords[own, 1])) for own in blocks] == np.arange(15).reshape(3, 5).tolist()
    assert [len(voxels.compact_blocks(coords, size)) for size in (0, 60, 59, 19)] == [1, 1, 2, 4]


@pytest.mark.parametrize(("shape", "in_cell"), [((8, 8, 4), 4), ((16, 8, 8), 8)])
def test_coarse_cells_are_sums_of_unit_norm_over_at_most_eight_voxels_of_one_block(shape, in_cell):
    places = box(shape)
    prepared, blocks = voxels.Voxels(places + 1.0, places, 1, 1, 1), voxels.compact_blocks(places, len(places) // 2)
    coords, weights, coefficients, owner = voxels.coarse_cells(prepared, blocks)
    close(weights, np.tile((np.arange(8) < in_cell) / np.sqrt(in_cell), (64, 1)))
    close(coefficients, np.einsum("cv,cvx->cx", weights, coords + 1))
    assert owner.tolist() == [0] * 32 + [1] * 32
    assert len(np.unique(coords[weights > 0], axis=0)) == 64 * in_cell
    assert set(map(tuple, coords[:32, :in_cell].reshape(-1, 3))) <= set(map(tuple, places[blocks[0]]))


def test_cubic_cells_are_the_means_of_cubes_and_at_most_takes_the_finest_that_are_few_enough():
    coords = box((4, 8, 12))
    cells = cubic_cells(coords, 2)
    close(cells.centres, 2 * box((2, 4, 6)) + 0.5)
    assert set(cells.sizes) == {8} and set(finest_cells(coords, len(coords)).sizes) == {1}
    assert 30 < len(finest_cells(coords, 60).sizes) <= 60


def test_a_region_keeps_smaller_cells_rather_than_have_under_eight():
    whole = region((4, 4, 4))
    pooled = remedies.pooled_in_cells(whole, 4)
    close(pooled.series, whole.series.reshape(2, 2, 2, 2, 2, 2, 40).mean(axis=(1, 3, 5)).reshape(8, 40))
    flat = region((4, 4, 1))
    assert remedies.pooled_in_cells(flat, 6) is flat and remedies.pooled_in_cells(whole, 2.01) is whole
    assert len(remedies.pooled_in_cells(region((8, 8, 1)), 8).coords) == 16


def test_the_fine_share_is_the_power_of_the_roughest_quarter_of_the_central_voxels():
    smooth = region((6, 6, 6), smoothing=0.7, spacing=1.0)
    coords = smooth.coords + np.random.default_rng(0).uniform(-0.05, 0.05, (216, 3))
    central = np.argsort(np.linalg.norm(coords - coords.mean(axis=0), axis=1))[:64]
    distances, z = cdist(coords[central], coords[central]), stats.zscore(smooth.series[central], axis=1)
    patterns = linalg.eigh(spatial_kernel(distances, 1 / np.median(np.sort(distances)[:, 1])))[1][:, :16]
    deviations = z - z.mean(axis=0)
    expected = np.mean((patterns.T @ deviations) ** 2) / np.mean(deviations**2)
    assert remedies.roughness(Region(smooth.series, coords)) == pytest.approx(expected, rel=1e-4)
    assert remedies.roughness(Region(np.tile(z[0], (8, 1)), box((2, 2, 2)))) == 1


def test_cells_grow_with_the_smoothing_up_to_four_voxels():
    found = [remedies.needed_cell_side([region((12, 12, 12), smoothing)]) for smoothing in (0, 1, 2, 6)]
    assert found == [0, 4, 6, 8]


def test_of_many_regions_every_other_is_probed_from_the_largest_down():
    regions = [region((3, 3, 3 + size), smoothing=2 * (size % 2), seed=size) for size in range(40)]
    assert remedies.needed_cell_side(regions) > 0 == remedies.needed_cell_side(regions[:39])


@pytest.mark.parametrize(
    ("smoothing", "asked", "side", "words"),
    [
        (0, "auto", 0, ""),
        (0, 4, 4, ""),
        (1, "auto", 4, "cells of 4 mm"),
        (1, 3.97, 3.97, "cells of"),
        (1, 3.9, 3.9, "not"),
    ],
)
def test_cells_that_are_too_small_are_warned_of(smoothing, asked, side, words):
    found = remedies.drop_stopband_and_pool_voxels([region((12, 12, 12), smoothing)], SAMPLING, Runtime(), True, asked)
    assert found.details == {"DirectionsUsed": 39, "EmptiedDirections": 0, "CellSize": side}
    assert [words in warning for warning in found.warnings] == [True] * bool(words)
    assert (len(found.regions[0].coords) < 12**3) == bool(side)


@pytest.mark.parametrize(
    ("model", "solver", "size", "details"),
    [
        ("regional", "spectral", None, {"BlockSize": 64}),
        ("regional", "exact", None, {"BlockSize": 512}),
        ("published", "spectral", 0, {"BlockSize": 0, "Splines": 30}),
    ],
)
def test_stage_one_is_planned_by_the_model_and_the_solver(model, solver, size, details):
    plan, found = plan_stage1(SAMPLING, model, solver, None, size, bins=8, standardize=False)
    assert found == details and plan.dense == (details["BlockSize"] != 64)


def test_spline_effects_span_the_cubic_splines_on_even_knots():
    splines = BSpline.design_matrix(np.arange(40.0), [0, 0, 0, 0, 13, 26, 39, 39, 39, 39], 3).toarray()
    found = SAMPLING.model_basis @ spline_effects(SAMPLING, 6)
    assert found.shape == (40, 5) and linalg.subspace_angles(found, splines - splines.mean(axis=0)).max() < 1e-6
    assert spline_effects(SAMPLING, 40).shape[1] <= 39
    with pytest.raises(ValueError, match="41 B-splines"):
        spline_effects(SAMPLING, 41)


@pytest.mark.parametrize(
    ("times", "bins", "counts"),
    [
        (np.arange(17.0), 4, [1, 4, 4, 7]),
        (np.arange(6.0), 7, [1] * 5 + [0] * 2),
        (np.r_[0, 1, 2.3125, 3.3125, 4.3125, 6.5], 0, [1] * 5),
    ],
)
def test_the_spectrum_is_the_kernels_diagonal_in_bins_that_widen(times, bins, counts):
    spectrum = build_spectrum(Sampling(times), bins)
    assert spectrum.counts.tolist() == counts

    def dense(log_tau):
        kernel = np.exp(-((np.exp(log_tau) * (times[:, None] - times)) ** 2) / 2)
        diagonal = np.diag(spectrum.basis.T @ kernel @ spectrum.basis)
        return [diagonal[spectrum.bin_of == own].mean() if count else 1 for own, count in enumerate(counts)]

    for log_tau in np.log([0.02, 0.33, 2.49]):
        value, slope = kernel_at(log_tau, spectrum.values, spectrum.slopes)
        close(value, dense(log_tau), atol=1e-5)
        close(slope, np.subtract(dense(log_tau + 1e-5), dense(log_tau - 1e-5)) / 2e-5, atol=1e-3)


def test_signals_are_weighted_by_the_score_for_rho_at_zero():
    spectrum, rng = build_spectrum(SAMPLING, 0), np.random.default_rng(0)
    values, errors, alone = rng.standard_normal((1, 39)), rng.uniform(0.1, 1, (1, 39)), np.zeros((1, 5))
    alone[:, [LOG_TAU, NUGGET_SHARE, FIRST]] = np.log(0.4), 0.3, 0.8
    kernel = np.exp(-((0.4 * (SAMPLING.times[:, None] - SAMPLING.times)) ** 2) / 2)
    shape = np.diag(spectrum.basis.T @ (0.7 * kernel + 0.3 * np.eye(40)) @ spectrum.basis)
    found = Signals(values, errors, np.ones(1), alone).weighted(spectrum)
    close(found, values * np.sqrt(shape) / (0.64 * shape + errors), rtol=1e-4)


def test_the_se_of_rho_is_from_the_inverse_information_whatever_the_units():
    root = np.random.default_rng(0).standard_normal((2, 5, 9)) * np.logspace(-3, 3, 5)[:, None]
    information = root @ root.transpose(0, 2, 1)
    close(rho_standard_error(information, "inverse") ** 2, np.linalg.inv(information)[:, RHO, RHO], rtol=1e-6)
    close(rho_standard_error(information, "published") ** 2, 1 / information[:, RHO, RHO])


@pytest.mark.parametrize(
    ("rho", "rival", "se", "converged", "status", "spanned"),
    [
        (0.3, 0.34, 0.1, True, "ok", (0.3, 0.3)),
        (0.3, 0.36, 0.1, True, "multiple_optima", (0.3, 0.36)),
        (0.3, -0.2, 0.1, True, "multiple_optima", (-0.2, 0.3)),
        (-0.9999, -0.9999, 0.1, True, "boundary", None),
        (0.3, 0.3, 2, True, "weak_signal", None),
        (0.3, 0.3, 0.1, False, "not_converged", (0.3, 0.3)),
    ],
)
def test_an_edges_interval_spans_its_rival_optima(rho, rival, se, converged, status, spanned):
    information = np.eye(5)[None] / se**2 / 0.64
    fits = SimpleNamespace(
        parameters=np.full((1, 5), rho),
        information=information,
        rival=np.array([rival]),
        converged=np.array([converged]),
    )
    *numbers, found = edge_inference(fits, "inverse", free_share=0.64)
    ends = np.array(spanned or (0, 0))
    expected = np.tanh(np.arctanh(ends) + stats.norm.ppf([0.025, 0.975]) * se / (1 - ends**2)) if spanned else (-1, 1)
    close(np.ravel(numbers), [se, *expected], rtol=1e-6)
    assert found.tolist() == [status]


def quadratics(count):
    rng = np.random.default_rng(0)
    roots = np.eye(5) * 4 + rng.standard_normal((count, 5, 5))
    return roots, roots.transpose(0, 2, 1) @ roots, rng.uniform(-2, 2, (count, 5))


def scored(curvature, targets, start, bound, tolerance, evaluations, width, overstated=1):
    """The quadratics' fits, if the information is ``overstated`` by a factor."""

    def evaluate(which, parameters):
        own_curvature, offset = jnp.asarray(curvature)[which], parameters - jnp.asarray(targets)[which]
        gradient = jnp.einsum("nij,nj->ni", own_curvature, offset)
        return jnp.sum(gradient * offset, axis=1) / 2, gradient, overstated * own_curvature

    upper, each = np.full(start.shape, bound), np.ones(len(start), dtype=int)
    problems = scoring.Problems(start, -upper, upper, tolerance * each, evaluations * each)
    return Runtime().call(jax.jit(lambda given: scoring.fisher_scoring(evaluate, given, width)), problems)


@pytest.mark.parametrize("width", [7, 30])
def test_scoring_finds_the_bounded_least_squares_solution_in_few_steps(width):
    roots, curvature, targets = quadratics(30)
    fits = scored(curvature, targets, np.zeros((30, 5)), bound=1.0, tolerance=1e-10, evaluations=6, width=width)
    expected = [optimize.lsq_linear(root, root @ target, (-1, 1), "bvls").x for root, target in zip(roots, targets)]
    close(fits.parameters, expected, atol=1e-5)
    assert fits.converged.all()


def test_a_trusted_last_step_is_taken_unseen_and_a_problem_without_evaluations_is_left_out():
    _, curvature, targets = quadratics(3)
    fits = scored(curvature, targets, targets + 0.1, np.inf, tolerance=10, evaluations=np.array([9, 9, 0]), width=2)
    assert fits.converged.tolist() == [True, True, False] and fits.objective[2] == np.inf
    stepped = stage1_search._with_last_step(fits, is_trusted=np.array([True, False, False]))
    close(stepped.parameters - targets, np.outer([0, 0.1, 0.1], np.ones(5)), atol=0.01)
    close(stepped.objective[:2], [0, curvature[1].sum() / 200], atol=0.01)


def test_scoring_learns_the_curvature_that_the_information_misses():
    _, curvature, targets = quadratics(10)
    fits = scored(curvature, targets, targets + 0.01, np.inf, tolerance=1e-6, evaluations=4, width=10, overstated=4)
    close(fits.parameters, targets, atol=1e-3)
    assert fits.converged.all()


def test_a_step_along_a_parameter_without_information_goes_downhill_and_is_finite():
    curvature, targets = np.diag([1, 1, 1, 1, 1e-3])[None], np.array([[0, 0, 0, 0, 50.0]])
    fits = scored(curvature, targets, np.zeros((1, 5)), np.inf, tolerance=1e-10, evaluations=1, width=1)
    close(fits.trial, [[0, 0, 0, 0, 0.05 / (0.051 + 0.001 * 10.051)]])


def test_only_fits_on_a_plateau_are_tried_from_other_starts_and_only_better_ones_replace_them():
    def fits_at(parameters, objective):
        return scoring.Fits(parameters, objective, 0 * parameters, np.zeros((4, 5, 5)), np.ones(4, bool), parameters)

    def run(start, tolerance, evaluations):
        tried.append((start[0].tolist(), (evaluations > 0).tolist()))
        return fits_at(start, np.where(evaluations > 0, [-1, -1, -1, -0.005], np.inf))

    tried = []
    found = np.array([[0, -1, 0, 1, 1], [0, -1, 1, 1, 1], [0, np.log(2.5), 1, 1, 1], [0, np.log(0.02), 1, 1, 1]])
    better = stage1_search._off_plateaus(SimpleNamespace(run=run), fits_at(found, np.zeros(4)), np.full(4, 1e-3))
    assert tried == [([0, np.log(tau), 0.2, 0.8, 1], [True, False, True, True]) for tau in (0.15, 1.0)]
    close(np.exp(better.parameters[:, LOG_TAU]), [0.15, np.exp(-1), 0.15, 0.02])


def test_what_is_left_to_gain_is_half_the_newton_decrement_of_the_parameters_that_may_move():
    _, (curvature,), _ = quadratics(1)
    parameters, gradient, free = np.array([-1, -1, 0, 1, 1.0]), np.array([0.3, -0.3, 1, 0.2, -0.2]), [1, 2, 3]
    expected = gradient[free] @ np.linalg.solve((curvature + 0.05 * np.eye(5))[np.ix_(free, free)], gradient[free]) / 2
    held = scoring.is_held(parameters, gradient, -1, 1)
    close(Runtime().call(scoring.remaining_gain, gradient, curvature, held), expected)


def test_a_rho_that_another_parameter_can_stand_in_for_has_a_huge_se_and_not_none():
    assert rho_standard_error(np.ones((1, RHO + 2, RHO + 2)), "profile")[0] > 1000


def test_one_bin_holds_every_direction():
    assert build_spectrum(Sampling(np.arange(20.0)), bins=1).counts.tolist() == [19]
