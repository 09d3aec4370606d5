"""The steps from a run's stored values to its regions, on arrays that are small enough to follow."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import linalg, stats

from bids_fc.core.arrays import box
from bids_fc.errors import DataError
from bids_fc.inputs import extraction
from bids_fc.inputs.atlases.label_tables import Label
from bids_fc.inputs.atlases.seeds import Seeds
from bids_fc.inputs.formats.images import Grid
from bids_fc.inputs.parts import _probes, clean_group
from bids_fc.inputs.reader import Frames, Members
from bids_fc.inputs.readers import volume
from bids_fc.inputs.timeline.odd_volumes import empty_volumes, spike_volumes
from bids_fc.signals.sampling import Sampling

close = np.testing.assert_allclose
RAMP = np.arange(20.0)
DETRENDING = Sampling(RAMP, basis=linalg.null_space(np.vstack([RAMP, np.ones(20)])))


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


def detrended(series):
    return series - np.polynomial.polynomial.polyval(RAMP, np.polynomial.polynomial.polyfit(RAMP, series.T, 1))


@pytest.mark.parametrize("unit", [1e-12, 1e9])
def test_a_group_loses_its_flat_and_broken_voxels_and_those_that_only_drift(unit):
    raw = unit * (100 + noise(6, 20))
    raw[1], raw[2, 7], raw[4] = unit, np.nan, unit * (3 + RAMP)
    found, expected = clean_group(raw, DETRENDING), detrended(raw[[0, 3, 5]])
    assert np.flatnonzero(found.usable).tolist() == [0, 3, 5]
    close(found.series, expected, rtol=1e-5)
    close(found.mean, expected.mean(axis=0))
    close(found.baseline, raw[[0, 3, 5]].mean(axis=1))
    close(found.intra_correlation, np.corrcoef(expected)[np.triu_indices(3, 1)].mean())
    close(clean_group(raw[1:3], DETRENDING).mean, np.full(20, np.nan))


def test_probes_are_an_even_sample_of_the_living_voxels_in_true_units():
    stored = noise(20, 1000)
    stored[:, 1::2] = 0
    first, second = _probes([stored[:, :400], stored[:, 400:]], Frames(stored, 2, 5), RAMP > 0)
    close(np.vstack([first, second]), 5 + 2 * stored[:, ::4].T)


def test_runs_are_joined_at_their_geometric_mean_sd_with_the_voxels_that_all_have():
    raws = [50 + noise(3, 20), 9 * (70 + noise(3, 20, seed=1))]
    raws[1][0] = 0
    parts = [SimpleNamespace(groups=[clean_group(raw, DETRENDING)]) for raw in raws]
    (joined,) = extraction._joined_groups(parts, extraction._gains(np.array([2.0, 18])))
    assert joined.usable.tolist() == [False, True, True]
    close(joined.series, np.hstack([3 * detrended(raws[0][1:]), detrended(raws[1][1:]) / 3]), rtol=1e-5)
    close(joined.baseline, (3 * raws[0][1:] + raws[1][1:] / 3).mean(axis=1) / 2)
    close(extraction._typical_sd(parts[0], 1), np.median(detrended(raws[0]).std(axis=1)), rtol=1e-6)


@pytest.mark.parametrize(
    ("is_masked", "swing", "kept"), [(False, 25, [2, 3]), (True, 25, [0, 1, 2, 3]), (False, 26, [0, 1, 2, 3])]
)
def test_without_a_mask_the_background_is_what_has_over_a_quarter_of_the_regions_brightness(is_masked, swing, kept):
    def group(*baselines):
        count = len(baselines)
        series = np.tile([swing, -swing], (count, 1))
        return SimpleNamespace(usable=np.ones(count, bool), series=series, baseline=np.array(baselines))

    pieces = [Members(np.arange(2), np.outer(places, np.ones(3)), 0) for places in ([0, 1], [2, 3])]
    layout = SimpleNamespace(members=[None], background=pieces)
    groups = [group(90, 100, 500), group(1e4), group(1, 25), group(26, 100)]
    assert extraction._background(layout, groups, is_masked).coords[:, 0].tolist() == kept


def test_carpets_show_the_rows_before_and_after_cleaning():
    rows, keep = 100 + noise(2, 22) + np.arange(22), np.arange(22) > 1
    rows[1, 5] = np.nan
    timeline = SimpleNamespace(confounds=SimpleNamespace(keep=keep))
    found = extraction._preview(
        [SimpleNamespace(timeline=timeline, whole_sampling=DETRENDING, raw_rows=rows, views=())]
    )
    close(found.before[0, keep], 32 * stats.zscore(rows[0, keep]), atol=1)
    close(found.after[0, keep], 32 * stats.zscore(detrended(rows[0, keep])), atol=1)
    assert not found.before[1].any() and not found.after[1].any()


@pytest.mark.parametrize(("lost", "ending"), [(8, "j."), (9, "j, ....")])
def test_two_regions_must_be_covered_and_eight_lost_ones_are_named(lost, ending):
    source = SimpleNamespace(parts=[SimpleNamespace(main="run", atlas=SimpleNamespace(title="X"))], min_coverage=0.5)
    names = tuple("abcdefghijk"[: lost + 2])
    (note,) = extraction._coverage_warnings(source, names, np.arange(lost + 2) < 2, True)
    assert note == f"{lost} regions are n/a, with a coverage under 0.5: c, d, e, f, g, h, i, {ending}"
    with pytest.raises(DataError, match="1 of the"):
        extraction._coverage_warnings(source, names, np.arange(lost + 2) < 1, True)


@pytest.mark.parametrize(("swing", "empty"), [(3, [0, 1, 3]), (4, [0, 1])])
def test_a_volume_is_empty_if_it_is_blank_or_has_under_half_of_a_steady_brightness(swing, empty):
    brightness = np.r_[100, np.nan, 50, 49, 100, 100, 100, 150, 150, 100 + swing * np.tile([1, -1], 4)]
    series = brightness + np.array([[-1], [1]])
    series[:, 0] = 100
    assert np.flatnonzero(empty_volumes(series)).tolist() == empty
    assert not empty_volumes(np.ones((2, 5))).any()


def test_a_leap_is_five_robust_sds_of_a_voxel():
    mean = np.r_[7.3, 7.5, -7.5, -7.3, np.zeros(21)]
    cleaned = 40 + mean + np.outer([1, -1], np.r_[np.zeros(5), np.tile([1, -1], 10)])
    assert np.flatnonzero(spike_volumes(cleaned)).tolist() == [1, 2]


def test_a_seed_at_the_edge_of_the_view_counts_the_share_of_its_sphere_inside():
    seeds = Seeds((Label("", None),) * 3, np.array([[20, 20, 20], [0.5, 20, 20], [20, 20, 44.5]]), np.full(3, 10))
    ball = np.argwhere(np.ones((11, 11, 11))) - 5
    ball = ball[np.sum(ball**2, axis=1) <= 25]
    expected = [1, np.mean(ball[:, 0] >= 0), np.mean(ball[:, 2] <= -3)]
    close(volume._share_of_seeds_in_view(seeds, Grid((40, 40, 40), np.eye(4))), expected, atol=0.004)


def test_seeds_are_drawn_over_the_atlas_and_say_what_they_took():
    seeds = Seeds((Label("", None),) * 2, np.array([[2.0, 0, 0], [6, 0, 0]]), np.array([1, 0.5]))
    places = np.array([1, 1, 2, 0, 0, 2, 2]).reshape(7, 1, 1)
    found, (note,) = seeds.drawn_over(places, box(places.shape), first=3)
    assert found.ravel().tolist() == [1, 3, 3, 3, 0, 2, 4] and note.startswith("3 voxels")


def test_a_flat_voxel_is_left_out_although_rounding_makes_it_vary_once_cleaned():
    rng = np.random.default_rng(0)
    basis = linalg.null_space(np.vstack([np.ones(137), rng.standard_normal((5, 137))]))
    raw = np.vstack([rng.uniform(100, 2000, (50, 1)).repeat(137, axis=1), rng.standard_normal(137)])
    cleaned = clean_group(raw, Sampling(times=np.arange(137.0), basis=basis))
    assert np.flatnonzero(cleaned.usable).tolist() == [50]
