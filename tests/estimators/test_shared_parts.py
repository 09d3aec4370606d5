"""What the estimators share: regions, statuses and windows; msfa's factor models; and bands."""

import numpy as np
import pytest

from bids_fc import Region, estimate
from bids_fc.core.arrays import box
from bids_fc.estimators.msfa.factors import factor_count, fit_factors
from bids_fc.estimators.region import centred, mean_intra_correlation, require_distinct_places
from bids_fc.estimators.result import plain_status
from bids_fc.estimators.ss.model import fourier_bands
from bids_fc.estimators.windows import require_windows, window_starts
from bids_fc.inputs.timeline.motion_filter import aliased
from bids_fc.signals.sampling import Sampling

close = np.testing.assert_allclose
SERIES = np.random.default_rng(0).standard_normal((8, 30))
COORDS = box((2, 2, 2))


@pytest.mark.parametrize(
    "arguments",
    [
        (SERIES[:, 0], COORDS),
        (SERIES, COORDS[:, :2]),
        (SERIES, np.where(COORDS, np.nan, 0)),
        (SERIES, COORDS, COORDS / 2),
        (SERIES, COORDS, COORDS[1:]),
    ],
)
def test_a_region_needs_a_finite_place_and_whole_indices_for_each_voxel(arguments):
    with pytest.raises(ValueError, match="voxels × 3"):
        Region(*arguments)


def test_over_half_of_the_voxels_need_places_of_their_own():
    require_distinct_places([Region(SERIES, COORDS[[0, 1, 2, 3, 4, 0, 0, 0]])])
    with pytest.raises(ValueError, match="share their coordinates"):
        require_distinct_places([Region(SERIES, COORDS[[0, 1, 2, 3, 3, 0, 0, 0]])])


def test_two_voxels_have_an_intra_correlation_and_one_has_none():
    close(
        [mean_intra_correlation(centred(SERIES[:count])) for count in (2, 1)], [np.corrcoef(SERIES[:2])[0, 1], np.nan]
    )


def test_unusable_voxels_are_counted_and_regions_without_any_have_no_data():
    flat = Region(np.ones((8, 30)), COORDS)
    found = estimate([Region(np.vstack([SERIES[:7], np.zeros(30)]), COORDS), flat], "ca")
    assert found.warnings[-1] == "9 flat or non-finite voxels were left out."
    assert repr(estimate([flat, flat], "ca")) == "<Connectivity: ca, 2 regions, no edges, 1 warning>"
    assert plain_status(np.array([1, -1.001, np.nan])).tolist() == ["ok", "out_of_range", "undefined"]


def test_two_windows_must_fit_between_the_gaps():
    sampling = Sampling(np.array([0.0, 1, 2, 3, 5, 6, 7]), basis=np.eye(7, 3))
    assert window_starts(sampling, 2).tolist() == [0, 1, 4]
    require_windows(Sampling(np.arange(7.0)), {"window": 6})
    for window, fitting in ((4, 1), (10, 0)):
        with pytest.raises(ValueError, match=f"room for {fitting}"):
            require_windows(sampling, {"window": window})


@pytest.mark.parametrize("samples", [30, 6])
def test_factors_are_the_singular_vectors_whose_loadings_sum_to_more_than_zero(samples):
    data = SERIES[:, :samples] - SERIES[:, :samples].mean(axis=1, keepdims=True)
    left, singular, _ = np.linalg.svd(data)
    loadings, found = left[:, :5] * np.sign(left[:, :5].sum(axis=0)), fit_factors(data + 7, 5)
    close(found.loadings, loadings, atol=1e-9)
    close(found.factors, loadings.T @ data, atol=1e-9)
    close(found.explained, np.sum(singular[:5] ** 2) / np.sum(data**2))


def test_bic_is_equation_7_over_the_first_half_of_the_factors():
    for decay in np.linspace(0.3, 0.95, 14):
        eigenvalues, size = decay ** np.arange(12.0) + 0.05, 12 * 40 / 52
        criteria = [np.log(eigenvalues[count:].sum()) + count * np.log(size) / size for count in range(1, 7)]
        assert factor_count(eigenvalues, 12, 40, "bic") == 1 + np.argmin(criteria)
    assert [factor_count(0.3 ** np.arange(rank), 12, 40, "bic") for rank in (1, 3, 12)] == [1, 1, 6]
    assert [factor_count(np.array([2.0, 1, 1]), 3, 9, share) for share in (0.5, 0.51, 1.0)] == [1, 2, 3]


def test_a_band_that_folds_onto_itself_reaches_from_its_ends_to_the_fold():
    close(aliased((12, 18), tr=2), [0.2, 0.25])
    close(aliased((19, 21), tr=3), [1 / 60, 0], atol=1e-12)
    close(aliased((42, 48), tr=2), [0.2, 0.2 + 0.05])


def test_bands_end_at_nyquist_and_hold_their_upper_limit_but_not_their_lower():
    times = 2.0 * np.arange(100)
    assert fourier_bands(Sampling(times), ()).limits == ((0, 0.04), (0.04, 0.08), (0.08, 0.16), (0.16, 0.25))
    passed = Sampling(times, pass_band=(0.02, 0.1))
    found = fourier_bands(passed, [(0.095, 0.11), (0.015, 0.025)])
    assert (found.harmonics.tolist(), found.band_of.tolist()) == ([4, 5, 20, 21, 22], [1, 1, 0, 0, 0] * 2)
    for band in ((0.01, 0.02), (0.1, 0.2)):
        with pytest.raises(ValueError, match="every 0.0050 Hz, from 0.0200 to 0.1000 Hz"):
            fourier_bands(passed, [band])
