"""Each part of ``joint``, against its equations written out densely."""

import numpy as np
import pytest
from scipy import linalg, optimize, stats
from scipy.spatial.distance import cdist

from bids_fc.core.runtime import Runtime
from bids_fc.estimators.inference import independence_p, power_profile
from bids_fc.estimators.joint import contrasts, estimator, stage1
from bids_fc.estimators.joint.edges import edge_inference, signal_correlation
from bids_fc.estimators.joint.reliability import Reliability, direction_weights, measure_reliability, predicted_share
from bids_fc.estimators.joint.stage1 import Directions, assign_bands, background_tiles, choose_directions
from bids_fc.estimators.region import Region
from bids_fc.signals.sampling import Sampling

close = np.testing.assert_allclose
CPU = Runtime("cpu")


def lattice(*shape, step=1.0):
    return np.indices(shape).reshape(3, -1).T * step


def matern(coords, phi):
    scaled = np.sqrt(5) * phi * cdist(coords, coords)
    return (1 + scaled + scaled**2 / 3) * np.exp(-scaled)


def plain_directions(*counts):
    total = sum(counts)
    return Directions(np.eye(total), np.arange(total) / total, np.repeat(np.arange(len(counts)), counts))


def shared_signals(seed, regions=5, directions=60):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(regions, directions)) + np.linspace(2, 0.3, directions) * rng.normal(size=directions)


def test_bands_widen_upwards_and_have_a_limit():
    assert np.bincount(assign_bands(4)).tolist() == [4]
    assert np.bincount(assign_bands(9)).tolist() == [9]
    assert np.bincount(assign_bands(21)).tolist() == [3, 4, 7, 7]
    assert np.bincount(assign_bands(270)).tolist() == [10, 18, 24, 28, 32, 35, 38, 41, 44]
    close(plain_directions(1, 3, 2).band_means(np.arange(12.0).reshape(1, 2, 6)), [[[0, 2, 4.5], [6, 8, 10.5]]])


def test_directions_reach_up_to_the_frequency_and_include_it():
    sampling = Sampling(np.arange(60) * 2.0)
    for limit, count in [(None, 59), (0, 59), (sampling.frequencies[29], 30), (1e-6, 12)]:
        chosen = choose_directions(sampling, limit)
        close(chosen.basis, sampling.model_basis[:, :count])
        close(chosen.frequencies, sampling.frequencies[:count])


@pytest.mark.parametrize(("length", "step", "side"), [(97, 1.0, 24), (61, 0.1, 20), (101, 4.0, 10)])
def test_tiles_are_cubes_of_24_mm_and_three_to_ten_across(length, step, side):
    coords = lattice(length, 2, 2, step=step) + [-30, 7, 100]
    # Each voxel's series holds its place along the first axis.
    brain = Region(lattice(length, 2, 2)[:, :1] * np.ones(3), coords)
    in_region = brain.series[:, 0] < 2
    tiles = background_tiles(brain.subset(~in_region), [brain.subset(in_region)])
    ends = range(side, length, side)
    assert [(tile.series.min(), tile.series.max()) for tile in tiles] == [(max(e - side + 1, 2), e) for e in ends]


def test_a_tile_needs_fifteen_voxels_and_the_far_corner_has_one():
    def sizes(*parts):
        coords = np.vstack(parts)
        corners = Region(np.ones((2, 3)), [[0, 0, 0], [1000, 1000, 1000]])
        return [len(tile.coords) for tile in background_tiles(Region(np.ones((len(coords), 3)), coords), [corners])]

    assert sizes(lattice(5, 3, 1)) == [15]
    assert sizes(lattice(7, 2, 1)) == []
    assert sizes(1000 - lattice(4, 4, 1), lattice(7, 2, 1) + 510, lattice(5, 3, 1) + [0, 210, 0]) == [15, 16]


@pytest.mark.parametrize("shape", [(3, 2, 2), (5, 4, 4), (9, 7, 5)])
def test_contrasts_are_the_smoothest_orthonormal_ones_that_sum_to_zero(shape):
    coords = lattice(*shape, step=2.0) + np.random.default_rng(0).uniform(-0.3, 0.3, (np.prod(shape), 3))
    geometry = contrasts.describe_geometry(coords)
    radius = np.sqrt(np.mean(np.sum((coords - coords.mean(axis=0)) ** 2, axis=1)))
    averaging = geometry.cells.averaging.toarray()
    on_voxels = averaging.T @ geometry.contrasts
    count = min(64, len(averaging) - 1)
    close(geometry.radius, radius)
    close(on_voxels.T @ on_voxels, np.eye(count), atol=1e-9)
    close(on_voxels.sum(axis=0), 0, atol=1e-9)

    places = geometry.cells.centres[averaging.argmax(axis=0)] / radius
    centring = np.eye(len(coords)) - 1 / len(coords)
    reference = centring @ matern(places * contrasts.TIE_BREAKING_STRETCH, 2) @ centring
    close(on_voxels.T @ reference @ on_voxels, np.diag(np.linalg.eigvalsh(reference)[::-1][:count]), atol=1e-9)
    for phi in contrasts.PHI_GRID:
        covariance, of_mean = geometry.local_field(phi)
        close(covariance, on_voxels.T @ matern(places, phi) @ on_voxels, atol=1e-9)
        close(of_mean, matern(places, phi).mean())


def test_contrasts_count_until_their_power_falls_to_a_twenty_fifth():
    assert contrasts.count_filled(np.r_[np.ones(20), np.zeros(20)]) == 22
    assert contrasts.count_filled(np.r_[np.ones(3), np.zeros(20)]) == 12
    assert contrasts.count_filled(np.r_[np.ones(3), np.zeros(5)]) == 8
    assert contrasts.count_filled(np.r_[20, 25, 30, np.full(27, 1.0)]) == 30
    assert contrasts.count_filled(np.r_[20, 25, 30, np.full(17, 1.01), np.full(10, 0.99)]) == 20


def test_the_kernel_finds_the_variances_that_made_the_power():
    eigenvalues = np.geomspace(30, 0.01, 20) * np.linspace(1, 3, 9)[:, None]
    field, noise = np.array([0.7, 40, 0.002, 1e-5]), np.array([0.2, 0.01, 3, 1e-6])
    power = field[:, None] * eigenvalues[:, None] + noise[:, None]
    fits = stage1.fit_rotated([stage1.RotatedRegion(*region, 0) for region in zip(eigenvalues, power)], CPU)
    close(fits.field[:9, :4], np.tile(field, (9, 1)), rtol=1e-6)
    close(fits.noise[:9, :4], np.tile(noise, (9, 1)), rtol=1e-6)
    close(fits.objective[:9, :4], np.sum(np.log(power) + 1, axis=2) / 2)
    assert np.isfinite(fits).all()


def test_the_walk_along_phi_ends_at_the_best_point_of_the_whole_grid():
    rng, coords, directions = np.random.default_rng(2), lattice(5, 4, 3), plain_directions(50, 100)
    fields = [np.linalg.cholesky(matern(coords, phi)) @ rng.normal(size=(60, 150)) for phi in np.geomspace(0.1, 6, 14)]
    regions = [Region(field + 0.1 * rng.normal(size=field.shape), coords) for field in fields]
    best = []
    for region in regions:
        reduced = stage1.reduce_region(region, directions)
        fits = stage1.fit_rotated([stage1.rotate_region(reduced, phi, directions) for phi in contrasts.PHI_GRID], CPU)
        best.append(np.argmin(fits.objective[:9, :2] @ directions.counts))
    assert set(range(8)) <= set(best)
    found = [fit.phi for fit in stage1.fit_signals(regions, directions, CPU)]
    close(found, contrasts.PHI_GRID[best] / contrasts.rms_radius(coords))


@pytest.mark.parametrize(
    ("profile", "walked"),
    [
        ([90, 70, 50, 30, 10, 0, 10, 30, 50], [4, 5, 6]),
        ([9, 0, 5, 10, 15, 20, 25, 30, 35], [4, 5, 3, 2, 1, 0]),
        ([9, 9, 0, 2.9, 2, 1, 3.1, 0, 9], [4, 5, 3, 6, 2, 1]),
        ([0] * 9, [4, 5, 3, 6, 2, 7, 1, 8, 0]),
    ],
)
def test_the_walk_crosses_a_rise_of_up_to_two(profile, walked):
    tried = {}
    while (point := stage1._next_point(tried)) is not None:
        tried[point] = stage1.FitAtPhi(profile[point], None)
    assert list(tried) == walked


def test_stage_one_is_the_dense_restricted_likelihood():
    rng = np.random.default_rng(1)
    coords = lattice(3, 2, 2, step=3.0) + rng.uniform(-0.5, 0.5, (12, 3))
    local = np.linalg.cholesky(matern(coords, 0.4)) @ rng.normal(size=(12, 201))
    series = 100 + rng.normal(size=201) + local + 0.5 * rng.normal(size=(12, 201))
    basis = linalg.null_space(np.ones((1, 201)))
    directions = Directions(basis, np.arange(200.0), np.repeat([0, 1], [60, 140]))
    others = [Region(rng.normal(size=(12, 201)), coords)] * stage1.REGIONS_PER_CALL
    *_, fit = stage1.fit_signals([*others, others[0], Region(series, coords)], directions, CPU)

    voxels = series @ basis / np.sqrt(np.mean((series @ basis) ** 2, axis=1, keepdims=True))
    bands, scale = (voxels[:, :60], voxels[:, 60:]), np.mean(voxels.mean(axis=0) ** 2)
    within = linalg.null_space(np.ones((1, 12)))

    def best(kernel, band):
        scatter = within.T @ band @ band.T @ within

        def deviance(logs):
            covariance = np.exp(logs[0]) * within.T @ kernel @ within + np.exp(logs[1]) * np.eye(11)
            return band.shape[1] * np.linalg.slogdet(covariance)[1] + np.trace(np.linalg.solve(covariance, scatter))

        found = optimize.minimize(deviance, [-1, -2], method="L-BFGS-B", tol=1e-12)
        return found.fun, (np.exp(found.x[0]) * kernel + np.exp(found.x[1]) * np.eye(12)).mean()

    rates = contrasts.PHI_GRID / contrasts.rms_radius(coords)
    dense = np.array([[best(matern(coords, rate), band) for band in bands] for rate in rates])
    chosen = dense[:, :, 0].sum(axis=1).argmin()
    smoothest = contrasts.describe_geometry(coords)
    gradients = smoothest.contrasts[:, :3].T @ smoothest.cells.averaging.toarray()
    assert (fit.phi, fit.contrasts) == (pytest.approx(rates[chosen]), 11)
    close(fit.values, voxels.mean(axis=0) / np.sqrt(scale))
    close(fit.error_variance, dense[chosen, :, 1] / scale, rtol=1e-4)
    close(fit.seen_error, [np.mean((gradients @ band) ** 2) / 12 / scale for band in bands])


def test_the_predicted_share_is_cross_validated_ridge_regression():
    signals = shared_signals(2) * np.arange(1, 6)[:, None]
    unit = signals / np.linalg.norm(signals, axis=1, keepdims=True)

    def unexplained(row, penalty):
        others, total = np.delete(unit, row, axis=0), 0
        for fold in range(5):
            held = np.arange(60) % 5 == fold
            known = others[:, ~held]
            slopes = np.linalg.solve(known @ known.T + penalty * np.eye(4), known @ unit[row, ~held])
            total += np.sum((unit[row, held] - slopes @ others[:, held]) ** 2)
        return total

    by_penalty = [[unexplained(row, penalty) for row in range(5)] for penalty in np.geomspace(0.01, 100, 13)]
    close(predicted_share(signals), 1 - np.array(min(by_penalty, key=sum)))


def test_reliabilities_are_weighted_shares_of_the_power():
    signals, rng = shared_signals(3), np.random.default_rng(3)
    errors, seen, weights = rng.uniform(size=(5, 60)), rng.uniform(0, 0.2, (5, 60)), rng.uniform(0.2, 3, 60)
    found = measure_reliability(signals, errors, seen, weights)
    total = np.average(signals**2, axis=1, weights=weights)
    close(found.within_region, 1 - np.average(errors, axis=1, weights=weights) / total)
    close(found.ceiling, 1 - np.average(seen, axis=1, weights=weights) / total)
    close(found.predicted, predicted_share(signals * weights**0.5))


def test_an_extrapolated_reliability_spans_from_the_prediction_to_the_ceiling():
    # Columns: own, predicted and ceiling, and then the value, the least and the greatest.
    cases = np.array(
        [
            [0.8, 0.3, 0.9, 0.8, 0.8, 0.8],
            [0.625, 0.3, 0.875, 0.625, 0.625, 0.625],
            [0.62, 0.3, 0.875, 0.62, 0.3, 0.875],
            [0.1, 0.5, 0.75, 0.5, 0.5, 0.75],
            [-2, 0.7, 0.6, 0.7, 0.7, 0.7],
            [-1, -0.1, 1, 0.1, 0.1, 0.999],
            [0.998, 0.2, 1, 0.998, 0.998, 0.998],
            [0.996, 0.2, 1, 0.996, 0.2, 0.999],
        ]
    )
    found = Reliability(*cases.T[:3])
    close([found.value, found.least, found.greatest], cases.T[3:])
    assert np.flatnonzero(~found.identified).tolist() == [2, 5, 7]


def test_weights_are_the_signals_power_over_the_square_of_the_total():
    signals, counts = shared_signals(4), [10, 20, 30]
    by_band = np.array([[0.2, 0.3, 0.4], [3, 4, 5], [0.1, 0.9, 5], [0, 0, 0], [0.5, 0.1, 9]])
    stated = by_band @ counts / np.sum(signals**2, axis=1)
    allowed = np.minimum(1 - predicted_share(signals), 0.9)
    errors = [own * limit / share if share > limit else own for own, share, limit in zip(by_band, stated, allowed)]
    total = np.array([np.mean(band**2) for band in np.split(signals, [10, 30], axis=1)])
    expected = np.maximum(1 - np.median(errors, axis=0) / total, 0.05) / total
    found = direction_weights(signals, np.repeat(by_band, counts, axis=1), plain_directions(*counts), np.ones(60))
    close(found, np.repeat(expected, counts))

    # The second band is half empty, and the third has a hundredth of the peak.
    shares = np.repeat([0.3, 1, 0, 0.01], [10, 10, 10, 30])
    weakened = direction_weights(signals, np.repeat(by_band, counts, axis=1), plain_directions(*counts), shares)
    close(weakened / found, np.repeat([1, 0.5, 0.2], counts))

    drowned = np.tile(np.repeat([0, 0, 50.0], counts), (5, 1))
    close(direction_weights(signals, drowned, plain_directions(*counts), np.ones(60))[-1], 0.05 / total[-1])


def test_stage_two_is_spearmans_correction_while_that_is_a_correlation_matrix():
    truth, reliability = np.array([[1, 0.6, -0.2], [0.6, 1, 0.1], [-0.2, 0.1, 1]]), np.array([0.5, 0.7, 0.9])
    observed = truth * np.sqrt(np.outer(reliability, reliability)) + np.diag(1 - reliability)
    close(signal_correlation(observed, reliability), truth)


@pytest.mark.parametrize("observed", [0.495, 0.5, 0.9])
def test_stage_two_keeps_the_total_signal_when_it_lifts_an_eigenvalue(observed):
    # The signal's eigenvalues are 0.02 and what that leaves of 2.
    close(signal_correlation(np.array([[1, observed], [observed, 1]]), np.full(2, 0.5))[0, 1], 0.98)


def fisher(r, se, sign):
    return np.tanh(np.arctanh(r) + sign * stats.norm.ppf(0.975) * se / (1 - r**2))


def pair_inference(estimate, se, first=(0.8, 0.5, 0.8), second=(0.8, 0.5, 0.8)):
    matrices = np.array([[1, estimate], [estimate, 1]]), np.array([[np.nan, se], [se, np.nan]])
    found = edge_inference(*matrices, Reliability(*np.array([first, second]).T))
    assert found.status[0, 0] == "ok" and found.status[0, 1] == found.status[1, 0]
    return found.status[0, 1], [found.se[0, 1], found.ci_lower[0, 1], found.ci_upper[0, 1]]


@pytest.mark.parametrize("sign", [1, -1])
def test_an_edge_carries_the_doubt_about_its_reliabilities(sign):
    status, found = pair_inference(sign * 0.4, 0.05, first=(0.5, 0.25, 0.9))
    least, most = np.sqrt(0.5 / 0.9), np.sqrt(0.5 / 0.25)
    truths = stats.uniform(0.4 * least, 0.4 * (most - least))
    limits = sign * np.array([fisher(0.4 * least, 0.05 * least, -1), fisher(0.4 * most, 0.05 * most, 1)])
    assert status == "unidentified"
    close(found, [np.sqrt(0.05**2 + truths.expect(lambda r: (r - 0.4) ** 2)), *sorted(limits)])

    # Here one extreme is cut off at ±1, where the interval reaches four SEs.
    _, found = pair_inference(sign * 0.9, 0.1, first=(0.5, 0.25, 0.9))
    close(found[0] ** 2, 0.01 + stats.uniform(0.9 * least, 1 - 0.9 * least).expect(lambda r: (r - 0.9) ** 2))
    close(found[1:], sorted([sign * (1 - 0.4 * most), sign]))


@pytest.mark.parametrize(
    ("estimate", "se", "own", "status", "interval"),
    [
        (0.3, 0.5, 0.8, "ok", (fisher(0.3, 0.5, -1), fisher(0.3, 0.5, 1))),
        (0.98, 0.05, 0.8, "ok", (0.78, fisher(0.98, 0.05, 1))),
        (-0.99, 0.05, 0.8, "boundary", (-1, 1)),
        (0.3, 0.51, 0.8, "weak_signal", (-1, 1)),
        (0.3, 0.1, 0.1, "weak_signal", (-1, 1)),
    ],
)
def test_an_edges_status_and_interval(estimate, se, own, status, interval):
    assert pair_inference(estimate, se, first=(own, 0, own)) == (status, pytest.approx([se, *interval]))


def test_the_se_comes_from_the_observed_correlation_and_the_company_is_dropped():
    signals, directions = shared_signals(5), plain_directions(20, 40)
    by_band = np.array([0.7, 0.6]) * np.linspace(0.8, 1.2, 5)[:, None]
    fits = [stage1.RegionSignal(values, error, 0.9 * error, 0.1, 12) for values, error in zip(signals, by_band)]
    found = estimator.correlate_signals(fits[:3], fits[3:], directions, np.ones(60), free_share=0.8)

    errors = by_band[:, directions.band_of]
    weights = direction_weights(signals, errors, directions, np.ones(60))
    reliability = measure_reliability(signals, errors, 0.9 * errors, weights).value
    unit = signals * weights**0.5 / np.sqrt(signals**2 @ weights)[:, None]
    observed, profile = unit @ unit.T, power_profile(unit)
    se = (1 - observed**2) * np.sqrt(profile @ profile.T / 0.8 / np.outer(reliability, reliability))
    pairs = np.triu_indices(3, 1)
    close(found.estimate, signal_correlation(observed, reliability)[:3, :3])
    assert np.all(found.estimate[pairs] > observed[pairs] + 0.1)
    close(found.se[pairs], se[pairs])
    close(found.p[pairs], independence_p(unit, 0.8)[pairs])
    close(found.nodes["reliability"], reliability[:3])


@pytest.mark.parametrize(("count", "warns"), [(24, True), (25, False)])
def test_joint_reports_what_it_used(count, warns):
    rng, sampling = np.random.default_rng(6), Sampling(np.arange(80) * 2.0)
    regions = [Region(rng.normal(size=(12, 80)) + rng.normal(size=80), lattice(3, 2, 2) + 9 * n) for n in range(2)]
    cancelling = rng.normal(size=(6, 80))
    regions.insert(1, Region(np.vstack([cancelling, -cancelling]), lattice(3, 2, 2) + 4))
    background = Region(rng.normal(size=(16, 80)), lattice(4, 2, 2) + 100)
    found = estimator.joint(regions, sampling, CPU, sampling.frequencies[count - 1], False, background)
    assert found.details == {
        "DirectionsUsed": count,
        "EmptiedDirections": 0,
        "FrequencyRange": sampling.frequencies[[0, count - 1]].tolist(),
        "BackgroundTiles": 1,
        "BackgroundVoxels": 16,
    }
    assert np.isnan(found.estimate[0]).tolist() == [False, True, False]
    assert any("Every edge is imprecise" in warning for warning in found.warnings) == warns


def test_pure_field_and_pure_noise_end_at_the_limits_of_the_search():
    eigenvalues = np.geomspace(30, 1, 20)
    power = np.stack([3 * eigenvalues, 2 + 1e-3 / eigenvalues])
    fits = stage1.fit_rotated([stage1.RotatedRegion(eigenvalues, power, 0)], CPU)
    field, noise = fits.field[0, :2], fits.noise[0, :2]
    close([field[0], noise[1]], [3, 2], rtol=1e-3)
    close(np.log(field * eigenvalues.mean() / noise), [15, -15], atol=1e-3)
