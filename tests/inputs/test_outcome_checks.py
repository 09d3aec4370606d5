"""The checks of a run's values: whether a design explains anything of them, and whether they start steadily."""

import numpy as np
import pandas as pd
import pytest
from helpers import edges, matrix, sidecar
from inputs.series_data import SERIES, dataset
from scipy import signal

from bids_fc.inputs.settings import Cleaning
from bids_fc.inputs.timeline.confounds import load_confounds
from bids_fc.inputs.timeline.motion_filter import _folded_share
from bids_fc.inputs.timeline.odd_volumes import transient_length
from bids_fc.signals.cleaning import cleaning_sampling
from bids_fc.signals.explained import explained_p

VOLUMES = np.arange(200)
BLOCKS = np.column_stack([(VOLUMES - lag) % 30 < 12 for lag in (0, 4, 8)]).astype(float)
KEPT = VOLUMES % 17 > 0
SAMPLING = cleaning_sampling(KEPT, 2.0, np.empty((200, 0)), high_pass=0.01, low_pass=None)


def slow_noise(seed, memory, series=1):
    return signal.lfilter([1], [1, -memory], np.random.default_rng(seed).standard_normal((series, 300)))[:, 100:]


@pytest.mark.parametrize("memory", [0, 0.8])
def test_slow_regressors_explain_autocorrelated_noise_only_now_and_then(memory):
    p = np.array([explained_p(slow_noise(seed, memory)[:, KEPT], BLOCKS[KEPT], SAMPLING) for seed in range(200)])
    assert 0.01 < np.mean(p < 0.05) < 0.2


def test_a_response_in_one_region_of_fifty_is_found():
    series = slow_noise(0, 0.5, series=50)
    series[7] += 2 * BLOCKS[:, 1]
    assert explained_p(series[:, KEPT], BLOCKS[KEPT], SAMPLING) < 0.001
    assert explained_p(series[:, KEPT], 0 * BLOCKS[KEPT], SAMPLING) == 1


@pytest.mark.parametrize(
    ("start", "length"), [([30], 1), ([30] * 4, 4), ([-30] * 3, 3), ([60, 30, 15], 3), ([25] * 15, 15), ([], 0)]
)
def test_a_transient_has_its_length(start, length):
    mean = 1000 + 2 * slow_noise(1, 0.5)[0] + 0.1 * VOLUMES
    mean[: len(start)] += start
    assert transient_length(mean) == length


def test_noise_and_drift_are_no_transient():
    drifts = [0 * VOLUMES, 0.5 * VOLUMES, 30 * np.cos(VOLUMES / 60)]
    found = [transient_length(mean + drift) for mean in slow_noise(2, 0.6, series=200) for drift in drifts]
    assert np.count_nonzero(found) < 0.01 * len(found)


def test_the_warning_names_the_dummy_scans_that_end_it(tmp_path):
    series = SERIES.add(9 * (np.arange(90) < 4), axis=0)
    study = dataset(tmp_path, {"atlas-Own_timeseries.tsv": series, "atlas-Own_timeseries.json": {"RepetitionTime": 2}})
    assert "--dummy-scans 4." in study.run("--atlas", "Own", "--dummy-scans", 1)
    assert "not steady" not in study.run("--atlas", "Own", "--dummy-scans", 4, "--overwrite")


@pytest.mark.parametrize(("options", "dropped"), [((), 3), (("--dummy-scans", 0), 0)])
def test_denoised_series_lose_the_volumes_that_fmriprep_marked(tmp_path, options, dropped):
    marks = {f"non_steady_state_outlier0{volume}": (np.arange(90) == volume) * 1 for volume in range(3)}
    files = {"atlas-Own_timeseries.tsv": SERIES, "atlas-Own_timeseries.json": {"RepetitionTime": 2}}
    confounds = pd.DataFrame(marks).assign(framewise_displacement=0.8)
    study = dataset(tmp_path, files | {"desc-confounds_timeseries.tsv": confounds})
    study.run("--atlas", "Own", *options)
    np.testing.assert_allclose(edges(matrix(study.out)), edges(SERIES[dropped:].corr()), atol=1e-6)
    assert sidecar(study.out, "timeseries")["MeanFramewiseDisplacement"] == pytest.approx(0.8)


def test_marks_and_spikes_are_found_in_any_letter_case(tabled):
    path = tabled("Non Steady State Outlier00|MOTION_OUTLIER00 / 1|0 / 0|1 / 0|0")
    found = load_confounds(path, path, 3, Cleaning(("motion_outlier*",), 0.01, None, None, None), tr=2)
    assert (found.keep.tolist(), found.values.tolist()) == ([False, True, True], [[0], [1], [0]])


def test_a_noiseless_or_faint_mean_signal_is_judged_on_its_own_scale():
    assert transient_length(np.full(200, 1000.0)) == 0
    faint = 1e-3 * slow_noise(3, 0)[0]
    assert transient_length(faint) == 0 and transient_length(faint + 0.02 * (VOLUMES < 2)) == 2


@pytest.mark.parametrize(
    ("band", "tr", "share"), [((12, 18), 1, 0.2), ((12, 18), 2, 0.2), ((12, 18), 3, 0.6), ((10, 31), 2, 1)]
)
def test_the_share_of_frequencies_that_a_breathing_band_folds_onto(band, tr, share):
    assert _folded_share(band, tr) == pytest.approx(share)
