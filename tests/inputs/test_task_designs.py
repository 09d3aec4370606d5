"""The FIR's columns, a condition's volumes and its degrees of freedom, against designs that are written out."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import matrix, one, sidecar, table
from inputs.series_data import dataset
from nilearn.glm.first_level import compute_regressor
from scipy import linalg

from bids_fc.inputs.timeline.events import Events, condition_volumes, event_regressors, fir_regressors
from bids_fc.signals.cleaning import condition_samples
from bids_fc.signals.sampling import Sampling

TIMES = 2.0 * np.arange(150)
SERIES = pd.DataFrame(np.random.default_rng(0).standard_normal((150, 4)), columns=list("ABCD")).round(5)


def events(onsets, durations, conditions):
    return Events(Path(), tuple(onsets), tuple(durations), tuple(conditions), (1.0,) * len(onsets))


def lagged(stimulus, lags):
    return linalg.toeplitz(stimulus, np.zeros(lags))


def canonical(onsets, durations, model="spm", times=TIMES):
    return compute_regressor(np.array([onsets, durations, np.ones(len(onsets))]), model, times)[0]


def task_run(folder, onsets, duration, conditions):
    listing = pd.DataFrame({"onset": onsets, "duration": duration, "trial_type": list(conditions)})
    files = {"atlas-Own_timeseries.tsv": SERIES, "atlas-Own_timeseries.json": {"RepetitionTime": 2}}
    return dataset(folder, files | {"events.tsv": listing})


def test_fir_removes_a_column_for_each_volume_until_24_s_after_the_event_and_the_canonical_response(tmp_path):
    onsets = np.array([10, 52, 100, 146, 204, 250])
    study = task_run(tmp_path, onsets, 6, "ababab")
    study.run("--atlas", "Own", "--task-regression", "fir")
    parts = [np.c_[lagged(np.isin(TIMES, own), 16), canonical(own, [6] * 3)] for own in (onsets[::2], onsets[1::2])]
    design = np.column_stack([np.ones(150), *parts])
    residuals = SERIES - design @ np.linalg.lstsq(design, SERIES)[0]
    np.testing.assert_allclose(matrix(study.out), residuals.corr(), atol=1e-5)
    assert sidecar(study.out, "stat-mean_timeseries")["DegreesOfFreedom"] == 150 - np.linalg.matrix_rank(design)


def test_an_onset_between_two_volumes_is_shared_between_them():
    found, notes = fir_regressors(events([10.5, 80], [3, 4], "aa"), TIMES)
    impulses = 0.75 * (TIMES == 10) + 0.25 * (TIMES == 12) + (TIMES == 80)
    np.testing.assert_allclose(found, np.c_[lagged(impulses, 15), canonical([10.5, 80], [3, 4])])
    assert notes == ()


def test_events_of_unequal_length_have_their_extent_shifted_too():
    found, _ = fir_regressors(events([10, 80], [4, 5.5], "aa"), TIMES)
    extent = np.zeros(150)
    extent[5:8], extent[40:44] = (0.5, 1, 0.5), (0.5, 1, 1, 0.25)
    np.testing.assert_allclose(found[:, :-1], np.c_[lagged(np.isin(TIMES, [10, 80]), 15), lagged(extent, 13)])


@pytest.mark.parametrize(("volumes", "is_shared"), [(42, False), (41, True)])
def test_conditions_share_one_fir_once_theirs_would_take_over_two_thirds_of_the_volumes(volumes, is_shared):
    times = TIMES[:volumes]
    found, notes = fir_regressors(events([4, 30], [2, 2], "ab"), times)
    own = [canonical([onset], [2], "spm + derivative + dispersion" if is_shared else "spm", times) for onset in (4, 30)]
    firs = [lagged(np.isin(times, onsets), 14) for onsets in ([[4, 30]] if is_shared else [4, 30])]
    np.testing.assert_allclose(found, np.hstack(firs + own), atol=1e-9)
    assert len(notes) == is_shared


def test_one_condition_keeps_its_fir_in_however_short_a_run():
    found, notes = fir_regressors(events([2], [2], "a"), TIMES[:18])
    assert (found.shape, notes) == ((18, 15), ())


def test_a_conditions_volumes_have_two_thirds_of_its_usual_peak_and_thrice_the_others_response():
    onsets, durations = np.array([10, 70, 130, 200, 18, 126]), np.array([20, 3, 4, 2, 14, 1])
    times = np.arange(0, 240, 0.5)
    own, other = (canonical(onsets[part], durations[part], times=times)[:, 0] for part in (slice(4), slice(4, 6)))
    peak = np.median([own[2 * onset : 2 * onset + 60].max() for onset in onsets[:4]])
    expected = (own > 2 / 3 * peak) & (own > 3 * other.clip(0))
    assert 20 < expected.sum() < np.sum(own > 2 / 3 * peak)
    np.testing.assert_array_equal(condition_volumes(events(onsets, durations, "aaaabb"), "a", times), expected)


def own_shares(regressors, chosen):
    """The eigenvalues and vectors of the run's residual maker among the chosen volumes, about their mean."""
    residual_maker = np.eye(len(regressors)) - regressors @ np.linalg.pinv(regressors)
    centring = np.eye(chosen.sum()) - 1 / chosen.sum()
    return np.linalg.eigh(centring @ residual_maker[np.ix_(chosen, chosen)] @ centring)


@pytest.mark.parametrize(
    ("regressors", "volumes", "share"), [(12, 60, 0.8), (25, 40, 0.8), (59, 30, 0.8), (66, 30, 2 / 3)]
)
def test_a_condition_keeps_the_directions_that_come_mostly_from_its_own_volumes(regressors, volumes, share):
    rng = np.random.default_rng(1)
    design = np.c_[np.ones(150), rng.standard_normal((150, regressors))]
    chosen = rng.permutation(150) < volumes
    run = Sampling(TIMES, basis=linalg.null_space(design.T), pass_band=(0.01, 0.2))
    found = condition_samples(run, chosen).sampling
    shares, directions = own_shares(design, chosen)
    assert np.any((shares > 2 / 3) & (shares < 0.8))
    kept = directions[:, shares > share]
    np.testing.assert_allclose(found.basis @ found.basis.T, kept @ kept.T, atol=1e-9)
    assert (found.times.tolist(), found.pass_band) == (TIMES[chosen].tolist(), (0.01, 0.2))


def test_a_conditions_matrix_and_degrees_of_freedom_are_those_of_its_kept_directions(tmp_path):
    onsets = np.arange(10, 280, 46)
    study = task_run(tmp_path, onsets, 36, "ababab")
    study.run("--atlas", "Own", "--task-regression", "hrf", "--conditions", "a")
    responses = [canonical(own, [36] * 3, "spm + derivative + dispersion") for own in (onsets[::2], onsets[1::2])]
    design = np.column_stack([np.ones(150), *responses])
    chosen = table(one(study.out, "*cond-a_stat-mean_timeseries.tsv")).A.notna().to_numpy()
    shares, directions = own_shares(design, chosen)
    kept = directions[:, shares > 0.8]
    assert sidecar(study.out, "cond-a_stat-mean_timeseries")["DegreesOfFreedom"] == kept.shape[1] < chosen.sum() - 1
    cleaned = kept @ kept.T @ (SERIES - design @ np.linalg.lstsq(design, SERIES)[0])[chosen].to_numpy()
    np.testing.assert_allclose(matrix(study.out), np.corrcoef(cleaned.T), atol=1e-5)


def test_a_block_that_began_long_before_a_late_first_volume_still_counts():
    (regressor,) = event_regressors(events([-10.0], [100.0], ["a"]), 40 + TIMES).values()
    np.testing.assert_allclose(
        regressor[:20], canonical([0.0], [100.0], times=2.0 * np.arange(175))[25:45, 0], atol=0.01
    )
