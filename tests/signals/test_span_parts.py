"""The steps of the search for a run's span, on cases whose answers are known exactly."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import linalg
from signals.cases import dct, even, noise, projector, same_space

from bids_fc.signals import regressed, span
from bids_fc.signals.sampling import Span
from bids_fc.signals.span import StatedCleaning, after_cleaning, find_span
from bids_fc.signals.span_warnings import span_warnings


def spectrum_of(power, rows=None, of_voxels=False):
    """The spectrum of uncorrelated directions with exactly this power."""
    count = len(power)
    coefficients = np.diag(np.sqrt(count * power)) if rows is None else np.sqrt(power) * np.sign(noise(rows, count))
    return span._examine_spectrum(coefficients, even(count + 1), of_voxels)


def marked(mask):
    return np.flatnonzero(mask).tolist()


def test_a_low_pass_has_a_skirt_and_a_high_pass_has_none():
    skirt = np.full(10, 0.049)
    low = spectrum_of(np.r_[skirt, np.ones(20), skirt, np.zeros(20)])
    assert (low.filtered, marked(low.filled), marked(low.core)) == (True, list(range(40)), list(range(33)))
    high = spectrum_of(np.r_[np.zeros(20), skirt, np.ones(20), skirt])
    assert high.filtered and marked(high.filled) == marked(high.core) == list(range(20, 60))


@pytest.mark.parametrize(("strong", "core"), [(10, 13), (9, 12), (8, 12)])
def test_a_skirt_is_kept_as_far_as_twelve_directions_need_it(strong, core):
    found = spectrum_of(np.r_[np.ones(strong), np.full(10, 0.02), np.zeros(40)])
    assert found.core.sum() == core and found.core[:strong].all()


def test_only_voxels_show_a_stop_band_that_rounding_has_filled():
    power = np.r_[np.ones(20), np.full(100, 0.01)]
    of_voxels, of_means = spectrum_of(power, of_voxels=True), spectrum_of(power)
    assert (of_voxels.filtered, of_means.filtered) == (True, False)
    # Smoothing lifts three of the hundred. The others count a fifth, and a fifth of that once the skirt is lost.
    assert (of_voxels.floor, of_voxels.filled.sum(), of_voxels.core.sum()) == pytest.approx((0.01, 42, 27))
    assert of_means.floor == 0


@pytest.mark.parametrize(
    ("empty", "first", "last"),
    [([], None, None), ([*range(10)], 10, None), ([*range(5), *range(30, 60)], 5, 29), ([*range(10, 50)], None, 19)],
)
def test_the_filled_band_is_as_wide_as_all_filled_directions(empty, first, last):
    filled, frequencies = ~np.isin(np.arange(60), empty), np.arange(1.0, 61)
    spectrum = SimpleNamespace(filled=filled, removed=~filled, filtered=True)
    expected = (0 if first is None else frequencies[first], np.inf if last is None else frequencies[last])
    assert span._filled_band(frequencies, spectrum) == expected
    unfiltered = SimpleNamespace(filled=filled, removed=~filled, filtered=False)
    assert span._filled_band(frequencies, unfiltered) == (0, np.inf)


@pytest.mark.parametrize(("rows", "removed"), [(4, [20]), (3, [])])
def test_four_rows_show_a_single_empty_direction(rows, removed):
    power = np.full(40, 3.0)
    power[[20, 30]] = 2e-4, 3e-4
    found = spectrum_of(power, rows)
    assert marked(found.removed) == marked(~found.filled) == removed and not found.filtered


@pytest.mark.parametrize(("share", "fits"), [(0.0099, True), (0.0101, False)])
def test_a_design_fits_if_it_explains_a_tenth_of_what_chance_would(share, fits):
    rows = 9 + np.array([[1], [3], [0.1]]) * (share**0.5 * dct(40)[:, 2] + (1 - share) ** 0.5 * dct(40)[:, 9])
    assert regressed.was_regressed_out(5 + dct(40)[:, 1:5], rows) == fits


@pytest.mark.parametrize(
    ("weakest", "scale", "count"),
    [
        ([1e-6] * 2 + [0.03] * 2, 1, 2),
        ([1e-6] * 3 + [0.03] * 2 + [0.08], 0.1, 5),
        ([0.02] * 4, 1, 0),
        ([0.002], 3, 0),
        ([0.005], 1, 1),
    ],
)
def test_nearly_empty_combinations_count_only_beside_more_than_two_empty_ones(weakest, scale, count):
    rotation = np.linalg.qr(noise(20, 20))[0]
    coefficients = scale * noise(2000, 20) * np.sqrt(np.r_[weakest, np.ones(20 - len(weakest))]) @ rotation.T
    same_space(regressed.empty_combinations(coefficients, np.arange(2000) % 2), rotation[:, :count], atol=0.02)
    assert regressed.empty_combinations(coefficients, np.zeros(2000)).shape == (20, 0)


def test_combinations_are_empty_down_to_the_floor_that_rounding_leaves():
    coefficients = noise(2000, 20) * np.sqrt(np.r_[[0.025] * 3, 0.06, np.ones(16)])
    found = [regressed.empty_combinations(coefficients, np.arange(2000) % 2, floor).shape[1] for floor in (0, 0.02)]
    assert found == [0, 4]


def test_combinations_that_are_empty_by_chance_do_not_count():
    assert regressed.empty_combinations(noise(20, 40), np.arange(20) % 10).shape == (40, 0)


def test_stated_regressors_take_their_share_of_the_pass_band():
    places = np.arange(60)
    spectrum = SimpleNamespace(filled=places < 50, core=places < 40)
    cases = [{"dof": 30}, {"dof": 49}, {"regressors": 10}, {"regressors": 2}, {}]
    assert [span._unseen_regressors(StatedCleaning(**own), spectrum, 4) for own in cases] == [16, 0, 6, 0, None]
    assert [span._free_share(spectrum, count) for count in (0, 10, 39)] == [1, 0.75, 0.15]
    assert [span.row_stride(rows, 10) for rows in (5, 239, 240, 1200)] == [1, 1, 2, 10]


@pytest.mark.parametrize(("width", "floor", "left"), [(20, 0, 12), (19, 0, 19), (19, 0.025, 15), (19, 0.05, 19)])
def test_a_deeper_stop_band_costs_more_transients_if_twelve_directions_remain(width, floor, left):
    sampling, filled = even(61), np.arange(60) < width
    spectrum = SimpleNamespace(power=np.linspace(2, 1, 60), filled=filled, floor=floor)
    assert span._without_transients(sampling.model_basis[:, filled], sampling, spectrum).shape == (61, left)


def regressed_rows(rows, regressors, samples=60):
    design = 3 + noise(samples, regressors, seed=1)
    return noise(rows, samples) @ (np.eye(samples) - projector(np.column_stack([design, np.ones(samples)]))), design


@pytest.mark.parametrize("stated", [False, True])
def test_the_span_is_what_a_regression_left_unless_it_took_only_trends(stated):
    def found(regressors):
        rows, design = regressed_rows(8 if stated else 400, regressors)
        return find_span(np.split(100 + rows, 4), even(60), StatedCleaning(design=design if stated else None)), design

    three, design = found(3)
    same_space(three.regressed, design - design.mean(axis=0), atol=1e-6)
    same_space(three.basis, linalg.null_space(np.column_stack([design, np.ones(60)]).T), atol=1e-6)
    assert (three.known, three.filtered, three.free_share) == (True, False, 1)
    assert found(2)[0].basis is None


def test_few_rows_cannot_show_a_regression_and_rest_on_what_is_stated():
    def found(rows, **stated):
        own = find_span(list(noise(rows, 1, 61)), even(61), StatedCleaning(**stated))
        return own.known, own.free_share

    assert [found(75), found(74), found(5), found(5, regressors=0)] == [(True, 1), (False, 1), (False, 1), (True, 1)]
    assert [found(5, regressors=15), found(5, dof=30), found(75, regressors=15)] == [
        (True, 0.75),
        (True, 0.5),
        (True, 1),
    ]


@pytest.mark.parametrize(("regressors", "directions"), [(2, 38), (3, 33)])
def test_a_regression_costs_a_filtered_run_its_skirt(regressors, directions):
    sampling = even(101)
    gains = np.sqrt(np.r_[np.ones(30), np.full(10, 0.03), np.zeros(60)])
    design = sampling.model_basis[:, :25] @ noise(25, regressors, seed=2)
    rows = noise(1000, 100) * gains @ sampling.model_basis.T @ (np.eye(101) - projector(design))
    found = find_span(list(rows[:, None]), sampling)
    assert found.filtered and (found.regressed is None) == (regressors == 2)
    assert found.basis.shape[1] == pytest.approx(directions - regressors - 8, abs=1)
    assert np.abs(found.basis.T @ design).max() < 0.05


def test_our_own_cleaning_takes_its_directions_from_an_earlier_span():
    keep = np.arange(12) > 1
    earlier = np.sqrt([[0.4, 0], [0, 0.6], [0.6, 0], [0, 0.4]])
    basis = linalg.block_diag(earlier, np.eye(8)[:, :4])
    ours = even(10, basis=np.delete(np.eye(10), 3, axis=1))
    found = after_cleaning(Span(basis=basis, regressed=np.eye(12)[:, [0, 11]]), keep, ours)
    same_space(found.basis, np.eye(10)[:, [0, 2, 4, 5]])
    same_space(found.regressed, np.eye(10)[:, [9]])


def test_users_hear_of_earlier_cleaning_only_if_it_cost_something():
    assert span_warnings(even(21, span=Span())) == ()
    (note,) = span_warnings(even(21, span=Span(free_share=0.95)))
    assert "19 degrees" in note and "of 20" in note


@pytest.mark.parametrize(("rank", "reach"), [(100, True), (80, True), (50, False)])
def test_fewer_rows_than_directions_show_a_regression_only_if_they_span_what_it_left(rank, reach):
    left = np.linalg.qr(noise(100, 100))[0]
    coefficients = noise(60, rank, seed=1) @ left[:, :rank].T
    assert regressed._too_few_rows_to_show_rank(coefficients) == reach
    same_space(
        regressed.empty_combinations(coefficients, np.arange(60) % 10), left[:, 100 if reach else rank :], atol=1e-6
    )


@pytest.mark.parametrize(("squared_distance", "too_few"), [(0.14, False), (0.16, True)])
def test_rows_are_too_few_if_each_lies_far_from_the_span_of_the_others(squared_distance, too_few):
    assert regressed._too_few_rows_to_show_rank(np.sqrt(squared_distance) * np.eye(4, 6)) == too_few
