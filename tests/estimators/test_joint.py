"""The joint fit against a dense likelihood, a known truth, and runs that break its assumptions."""

from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest
from helpers import SCHAEFER_100, edges, one
from nibabel.affines import apply_affine
from nibabel.processing import resample_from_to
from scipy import optimize
from scipy.spatial.distance import cdist
from simulations.disturbances import butterworth, resampled
from simulations.mixed_model import network_design

from bids_fc import Region, estimate
from bids_fc.core.arrays import box
from bids_fc.core.runtime import Runtime
from bids_fc.estimators.joint import contrasts
from bids_fc.estimators.joint.contrasts import PHI_GRID, describe_geometry
from bids_fc.estimators.joint.edges import signal_correlation
from bids_fc.estimators.joint.reliability import RELIABILITY_FOLDS, RIDGE_PENALTIES, predicted_share
from bids_fc.estimators.joint.stage1 import choose_directions, fit_rotated, reduce_region, rotate_region
from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.signals.sampling import Sampling
from bids_fc.simulate.mixed_model import MixedModel, draw_regions


def boxes(seed, count, rho, samples=120, shape=(4, 4, 3), **model):
    correlation = rho + (1 - rho) * np.eye(count)
    return draw_regions(np.random.default_rng(seed), MixedModel(**model), correlation, [box(shape)] * count, samples)


def test_stage1_maximises_the_dense_restricted_likelihood():
    (region,) = boxes(0, 1, 0, samples=31, shape=(3, 2, 2), phi=0.6)
    directions, grid_point, band = choose_directions(Sampling(np.arange(31.0)), None), 4, 5
    rotated = rotate_region(reduce_region(region, directions), PHI_GRID[grid_point], directions)
    field, noise, objective = (part[0, band] for part in fit_rotated([rotated], Runtime()))

    coefficients = region.series @ directions.basis
    coefficients /= np.sqrt(np.mean(coefficients**2, axis=1, keepdims=True))
    data = coefficients[:, directions.band_of == band]
    voxels, count = data.shape
    scaled = np.sqrt(5) * PHI_GRID[grid_point] * cdist(region.coords, region.coords)
    scaled /= np.sqrt(region.coords.var(axis=0).sum())
    matern = (1 + scaled + scaled**2 / 3) * np.exp(-scaled)
    effects = np.kron(np.ones((voxels, 1)), np.eye(count)) / np.sqrt(voxels)

    def dense(variances):
        inverse = np.linalg.inv(np.kron(variances[0] * matern + variances[1] * np.eye(voxels), np.eye(count)))
        information = effects.T @ inverse @ effects
        residual = data.ravel() - effects @ np.linalg.solve(information, effects.T @ inverse @ data.ravel())
        return (np.linalg.slogdet(information)[1] - np.linalg.slogdet(inverse)[1] + residual @ inverse @ residual) / 2

    assert count * objective == pytest.approx(dense([field, noise]), rel=1e-9)
    best = optimize.minimize(lambda logs: dense(np.exp(logs)), [0, 0], method="Nelder-Mead", tol=1e-9)
    assert [field, noise] == pytest.approx(np.exp(best.x), abs=1e-5)


def test_contrasts_of_a_large_region_are_orthonormal_and_hold_no_signal():
    geometry = describe_geometry(box((9, 8, 7)))
    on_voxels = geometry.cells.averaging.T @ geometry.contrasts
    np.testing.assert_allclose(on_voxels.T @ on_voxels, np.eye(64), atol=1e-10)
    np.testing.assert_allclose(on_voxels.sum(axis=0), 0, atol=1e-9)


def test_the_predicted_share_equals_a_ridge_regression_for_each_region():
    rng = np.random.default_rng(1)
    signals = rng.standard_normal((6, 40)) + rng.standard_normal(40)
    unit = signals / np.linalg.norm(signals, axis=1, keepdims=True)
    unexplained = np.zeros((len(RIDGE_PENALTIES), 6))
    for row, region, fold in np.ndindex(len(RIDGE_PENALTIES), 6, RELIABILITY_FOLDS):
        held_out, others = np.arange(40) % RELIABILITY_FOLDS == fold, np.delete(unit, region, axis=0)
        train = others[:, ~held_out]
        slopes = np.linalg.solve(train @ train.T + RIDGE_PENALTIES[row] * np.eye(5), train @ unit[region, ~held_out])
        unexplained[row, region] += np.sum((unit[region, held_out] - slopes @ others[:, held_out]) ** 2)
    np.testing.assert_allclose(predicted_share(signals), 1 - unexplained[unexplained.sum(axis=1).argmin()])


def test_stage2_is_spearmans_disattenuation_where_that_is_positive_definite():
    found = signal_correlation(np.array([[1, 0.3], [0.3, 1]]), np.array([0.8, 0.5]))
    assert found[0, 1] == pytest.approx(0.3 / np.sqrt(0.4))


def test_a_network_is_recovered_with_honest_intervals():
    regions, truth = network_design(np.random.default_rng(2), 100, 400)
    result = estimate(regions, "joint")
    errors = edges(result.estimate - truth)
    assert np.sqrt(np.mean(errors**2)) < 0.085
    assert abs(errors.mean()) < 0.04
    assert 0.92 < np.mean(edges((result.ci_lower <= truth) & (truth <= result.ci_upper))) < 0.99


def test_reliability_is_the_share_of_signal():
    rng = np.random.default_rng(3)
    signals = rng.standard_normal((3, 1, 2000))
    regions = [
        Region(signal + np.sqrt(48 * (1 / share - 1)) * rng.standard_normal((48, 2000)), box((4, 4, 3)))
        for signal, share in zip(signals, (0.9, 0.7, 0.5))
    ]
    np.testing.assert_allclose(estimate(regions, "joint").nodes["reliability"], [0.9, 0.7, 0.5], atol=0.06)


@pytest.mark.parametrize("count, samples", [(2, 120), (400, 100)])
def test_the_matrix_is_positive_definite_for_any_number_of_regions(count, samples):
    result = estimate(boxes(4, count, 0.4, samples, shape=(3, 3, 3)), "joint")
    assert np.linalg.eigvalsh(result.estimate)[0] > 0
    assert edges(result.estimate).mean() == pytest.approx(0.4, abs=0.2)


def test_degenerate_regions_spoil_no_other_edge():
    regions = boxes(5, 9, 0.5)
    flat = Region(np.ones((9, 120)), box((3, 3, 1)))
    single = Region(regions[7].series[:1], regions[7].coords[:1])
    line = Region(regions[8].series[:8], box((8, 1, 1)))
    result = estimate([*regions[:7], flat, single, line], "joint")
    assert list(result.status[0, 7:9]) == ["no_data", "too_small"]
    assert np.isnan(result.estimate[7:9]).all() and np.isfinite(result.estimate[0, 9])
    np.testing.assert_allclose(result.estimate[:7, :7], estimate(regions[:7], "joint").estimate, atol=0.03)


def test_faster_frequencies_are_left_out():
    regions, times = boxes(6, 3, 0.5), 2.0 * np.arange(120)
    details = estimate(regions, "joint", times=times, max_frequency=0.1).details
    assert details["DirectionsUsed"] == pytest.approx(48, abs=1) and details["FrequencyRange"][1] <= 0.1
    assert estimate(regions, "joint", times=times).details["DirectionsUsed"] == 119


def filtered(regions, tr):
    return [replace(region, series=butterworth(region.series, tr)) for region in regions]


@pytest.mark.parametrize("method", ["joint", "reml"])
def test_an_undeclared_filter_leaves_the_edges_unbiased(method):
    regions, truth = network_design(np.random.default_rng(7), 21, 400)
    result = estimate(filtered(regions, 2.0), method)
    assert result.details["EmptiedDirections"] > 200
    assert abs(np.mean(edges(result.estimate - truth))) < 0.1


@pytest.mark.parametrize("method", ["joint", "reml", "ca", "ac", "lca", "msfa"])
def test_p_values_hold_their_level_after_an_undeclared_filter(method):
    rng = np.random.default_rng(8)
    white = [Region(rng.standard_normal(300) + rng.standard_normal((27, 300)), box((3, 3, 3))) for _ in range(70)]
    p = edges(estimate(filtered(white, 1.0), method, times=np.arange(300.0)).p)
    # So narrow a band leaves joint about 35 directions, in which its test is a little liberal.
    assert 0.025 < np.mean(p < 0.05) < (0.08 if method == "joint" else 0.07)


def upsampled(region):
    values, _, mask = resampled(region.series.reshape(4, 4, 3, -1), np.eye(4), np.ones((4, 4, 3)), size=0.5)
    return Region(values.reshape(mask.size, -1), box(mask.shape) / 2)


@pytest.mark.parametrize("method, least, shift", [("joint", 0.97, 0.04), ("reml", 0.85, 0.08)])
def test_resampling_a_real_scan_changes_little(shared, method, least, shift):
    bold, mask = (nib.load(one(shared / "data/rest", pattern)) for pattern in ("*bold.nii.gz", "*mask.nii.gz"))
    original = bold.get_fdata(dtype=np.float32)[..., :130], bold.affine, mask.get_fdata()
    found = []
    for values, affine, inside in (original, resampled(*original, size=2.0)):
        labels = resample_from_to(nib.load(shared / SCHAEFER_100), (inside.shape, affine), order=0).get_fdata() * inside
        chosen = [labels == label for label in range(1, 101, 5)]
        regions = [Region(values[voxels], apply_affine(affine, np.argwhere(voxels))) for voxels in chosen]
        options = ESTIMATORS[method].in_app
        found.append(edges(estimate(regions, method, times=1.5 * np.arange(130), **options).estimate))
    assert np.corrcoef(*found)[0, 1] > least
    assert abs(np.mean(found[1] - found[0])) < shift


def test_each_remedy_of_reml_can_be_switched_off_with_a_warning():
    regions = filtered(list(map(upsampled, boxes(10, 3, 0.4))), 2.0)
    safe, unsafe = estimate(regions, "reml"), estimate(regions, "reml", keep_emptied=True, cell_size=0)
    assert safe.details["CellSize"] >= 1 and safe.details["DirectionsUsed"] < 70
    assert (unsafe.details["CellSize"], unsafe.details["DirectionsUsed"]) == (0, 119)
    assert all(flag in " ".join(unsafe.warnings) for flag in ("--reml-keep-emptied", "--reml-cell-size"))


def test_a_run_gives_the_same_numbers_after_one_whose_mask_left_its_regions_other_voxels():
    whole = [replace(region, name=f"r{number}") for number, region in enumerate(boxes(5, 4, 0.4))]
    first, second = ([region.subset(np.arange(48) != lost) for region in whole] for lost in (0, 21))
    contrasts._geometry_of.cache_clear()
    alone = estimate(second, "joint")
    contrasts._geometry_of.cache_clear()
    results = [estimate(regions, "joint") for regions in (first, second, second)]
    assert contrasts._geometry_of.cache_info().currsize == 2
    assert not np.array_equal(results[0].estimate, alone.estimate)
    for later in results[1:]:
        np.testing.assert_array_equal([later.estimate, later.se], [alone.estimate, alone.se])
