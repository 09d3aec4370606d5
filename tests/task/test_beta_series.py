"""Beta series against nilearn's GLM, and what becomes of trials that are spoilt, few or too close."""

import warnings

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from helpers import Study, app, edges, matrix, one, sidecar, table
from nilearn.glm.first_level import compute_regressor, make_first_level_design_matrix, run_glm
from scipy import signal
from simulations.task_designs import Brain, Design, as_cubes, draw_run, rapid

from bids_fc import connectivity, seed_map
from bids_fc.estimators.registry import ESTIMATORS
from bids_fc.signals.hrf import event_responses, hrf_basis

BETA = "--beta-series", "--conditions", "a"
CLASSIC = *BETA, "--task-regression", "none"


def nilearns_betas(series, events, tr, condition, confounds=None, keep=slice(None), hrf="spm"):
    """Trials × regions, from one model for each trial."""
    times, betas = tr * np.arange(len(series)), []
    for trial in events.index[events.trial_type == condition]:
        alone = events[["onset", "duration", "trial_type"]].copy()
        alone.loc[trial, "trial_type"] = "this"
        with warnings.catch_warnings(action="ignore"):
            design = make_first_level_design_matrix(times, alone, hrf, "cosine", high_pass=0.01, add_regs=confounds)
        (fit,) = run_glm(series[keep], design.to_numpy()[keep], noise_model="ols")[1].values()
        betas.append(fit.theta[design.columns.get_loc("this")])
    return np.array(betas)


def betas_in(folder):
    return table(one(folder, "*series-beta_cond-*_timeseries.tsv")).to_numpy()


@pytest.mark.parametrize("tr, start", [(2.0, 0.0), (2.4, 0.0), (0.72, 0.36)])
def test_the_responses_are_nilearns(tr, start):
    rng, times = np.random.default_rng(0), start + tr * np.arange(150)
    onsets = np.r_[rng.uniform(-30, times[-1] + 1, 20), 2.4 * np.arange(10)]
    trials = np.array([onsets, rng.choice([0, 0.01, 1, 22.5], 30), np.ones(30)])
    expected = compute_regressor(trials, "spm + derivative + dispersion", times, min_onset=onsets.min() - start - 1)[0]
    found = np.column_stack([event_responses(*trials[:2], times, kernel).sum(axis=1) for kernel in hrf_basis(tr)])
    np.testing.assert_allclose(found[:, 0], expected[:, 0], atol=1e-10)
    np.testing.assert_allclose(found @ np.linalg.lstsq(found, expected)[0], expected, atol=1e-10)


def test_real_timing_and_confounds_give_nilearns_betas_and_their_correlation(shared, task):
    events = table(one(shared / "data/tables", "*run-1_events.tsv"))
    confounds = table(one(shared / "data/tables", "*run-1_desc-confounds_regressors.tsv"))[["trans_x", "csf"]]
    design = Design((events,), tr=2.02, volumes=217, conditions=("choice_friend", "choice_stranger"))
    series = task.add(events=events.sample(frac=1, random_state=0), design=design).T
    confounds.to_csv(task.data / "sub-01/func/sub-01_task-ab_desc-confounds_timeseries.tsv", sep="\t", index=False)
    cleaning = "--task-regression", "none", "--high-pass", 0.01, "--confounds", "trans_x", "csf"
    task.run("--beta-series", "--conditions", "choice_friend", *cleaning)
    expected = nilearns_betas(series, events, 2.02, "choice_friend", confounds)
    np.testing.assert_allclose(betas_in(task.out), expected, atol=1e-5)
    np.testing.assert_allclose(matrix(task.out), np.corrcoef(expected.T), atol=1e-6)
    record = sidecar(task.out, "timeseries")
    assert record["Trials"] == {"Onsets": events.onset[events.trial_type == "choice_friend"].tolist(), "LeftOut": []}
    assert record["DegreesOfFreedom"] == 11


def test_a_real_run_gives_nilearns_betas_and_maps_of_them(shared, tmp_path):
    atlas, bold = shared / "data/atlases/atlas-Localizer_dseg.nii.gz", one(shared / "data/events", "*bold.nii.gz")
    options = "--conditions", "audio", "--task-regression", "none", "--confounds", "none", "--estimators", "ca"
    code, printed = app(
        shared / "data/events",
        tmp_path,
        "participant",
        "--atlas",
        atlas,
        "--beta-series",
        *options,
        "--reports",
        "none",
    )
    assert code == 0 and "other trial types give about" in " ".join(printed.split())
    labels, values = nib.load(atlas).get_fdata(), nib.load(bold).get_fdata()
    of_voxels = nilearns_betas(values[labels > 0].T, table(one(shared / "data/events", "*events.tsv")), 2.4, "audio")
    # nilearn's event of no duration is one step of its grid, and ours peaks at 1.
    of_voxels *= hrf_basis(2.4)[0].max()
    expected = np.column_stack([of_voxels[:, labels[labels > 0] == n].mean(axis=1) for n in np.unique(labels)[1:]])
    np.testing.assert_allclose(betas_in(tmp_path), expected, atol=1e-5)
    asked = {"conditions": "audio", "beta_series": True, "task_regression": "none", "smooth": 0}
    with pytest.warns(UserWarning, match="other trial types give"):
        found = seed_map(bold, "RightTemporal", atlas, "none", **asked).estimate.get_fdata()[labels > 0]
    np.testing.assert_allclose(found, np.corrcoef(expected[:, 0], of_voxels.T)[0, 1:], atol=1e-4)


def test_the_mean_response_of_any_shape_is_left_out_by_default(task):
    task.add(brain=Brain(evoked=30.0), design=rapid(task.rng), regions=12)
    assert "evoked responses were left in" in task.run(*CLASSIC) and edges(matrix(task.out)).mean() > 0.8
    task.run(*BETA, fresh=True)
    assert edges(matrix(task.out)).mean() < 0.15


@pytest.mark.parametrize("option", [("--fd-threshold", 0.5, "--confounds", "none"), ("--confounds", "spike*")])
def test_spoilt_trials_are_left_out_and_counted(task, option):
    volumes, events = task.design.volumes, task.events
    late = pd.DataFrame({"onset": [2.0 * volumes - 4], "duration": 1.0, "trial_type": "a"})
    series, onsets = task.add(events=pd.concat([events, late])).T, events.onset[events.trial_type == "a"].to_numpy()
    censored = round(onsets[3] / 2 + 2.25) + np.arange(2)
    is_censored = np.isin(np.arange(volumes), censored)
    columns = {"framewise_displacement": is_censored * 1.0} | {f"spike{v}": np.arange(volumes) == v for v in censored}
    path = task.data / "sub-01/func/sub-01_task-ab_desc-confounds_timeseries.tsv"
    pd.DataFrame(columns).astype(float).to_csv(path, sep="\t", index=False)
    assert "2 trials were left out of 21" in task.run(*CLASSIC, "--high-pass", 0.01, *option)
    assert sidecar(task.out, "timeseries")["Trials"]["LeftOut"] == [3, 20]
    expected = nilearns_betas(series, pd.concat([events, late], ignore_index=True), 2.0, "a", keep=~is_censored)
    expected[[3, 20]] = np.nan
    np.testing.assert_allclose(betas_in(task.out), expected, atol=1e-5)
    np.testing.assert_allclose(matrix(task.out), pd.DataFrame(expected).corr(), atol=1e-6)


def test_a_difference_between_the_runs_means_is_no_coupling(task):
    times, own = 2.0 * np.arange(task.design.volumes), task.events[task.events.trial_type == "a"]
    response = compute_regressor(np.array([own.onset, own.duration, np.ones(len(own))]), "spm", times)[0][:, 0]
    for run, size in ((1, 0), (2, 200)):
        task.add(f"sub-01_task-ab_run-{run}", series=task.rng.standard_normal((12, len(times))) + size * response)
    task.add("sub-01_task-ab_run-3", events=task.events.assign(trial_type="b"), regions=12)
    assert "run-3" in task.run(*CLASSIC, "--combine-runs")
    first, second = np.split(betas_in(task.out), 2)
    assert second.mean() - first.mean() == pytest.approx(200, abs=2)
    scaled = [(run - run.mean(axis=0)) / np.median(run.std(axis=0)) for run in (first, second)]
    np.testing.assert_allclose(matrix(task.out), np.corrcoef(np.vstack(scaled).T), atol=1e-5)
    assert sidecar(task.out, "timeseries")["DegreesOfFreedom"] == 38


def test_tests_allow_for_the_overlap_of_neighbours(task):
    """Fisher's test, which takes the trials for independent, rejects far more."""
    design = rapid(task.rng, trials=200, gaps=(1.8, 2.6))
    design = Design((design.events[0].assign(trial_type="a"),), design.tr, design.volumes)
    task.add(brain=Brain(), design=design, regions=60)
    task.run(*BETA)
    fisher = np.abs(np.arctanh(edges(matrix(task.out)))) * np.sqrt(197) > 1.96
    assert fisher.mean() > 0.2 and 0.03 < np.mean(edges(matrix(task.out, stat="p")) < 0.05) < 0.075


def test_the_warning_of_close_trials_ignores_their_durations(task):
    spaced = rapid(task.rng, trials=60, gaps=(8, 12))
    task.add(design=spaced, events=spaced.events[0].assign(duration=0.1 * spaced.events[0].trial_type.eq("a")))
    assert "lie so close" not in task.run(*BETA)


def test_an_earlier_filter_is_told_of_and_recorded(task):
    low_pass = signal.butter(4, 0.08, fs=0.5, output="sos")
    task.add(series=signal.sosfiltfilt(low_pass, task.add(regions=30)))
    assert "The run has already been filtered" in task.run(*BETA)
    assert sidecar(task.out, "timeseries")["EarlierCleaning"]["Filtered"]


def test_a_trial_whose_response_peaked_before_a_fast_run_is_left_out(task):
    events = pd.concat([task.events[:1].assign(onset=-7.0, trial_type="a"), task.events])
    task.add(events=events, series=task.rng.standard_normal((3, 1200)), design=Design((events,), 0.25, 1200))
    task.run(*CLASSIC, "--outputs", "compact")
    assert sidecar(task.out, "timeseries")["Trials"]["LeftOut"] == [0] and len(betas_in(task.out)) == 21


def test_every_estimator_without_a_time_axis_finds_the_coupling_on_a_surface(tmp_path):
    study = Study.simulate(
        tmp_path, "--subjects", 1, "--sessions", 1, "--volumes", 400, "--trials", "--input-type", "cifti"
    )
    names = [name for name, entry in ESTIMATORS.items() if not ("time" in entry.needs or entry.uses_jax)]
    asked = "--conditions", "attend", "ignore", "--contrast", "attend - ignore", "--reference-regions", 3, 8
    study.run("--beta-series", *asked, "--draws", 30, "--split-half", "--estimators", *names)
    for name in names:
        assert matrix(study.out, name, before="*diff-*").iloc[0, 1] > 0.1, name
    in_cifti = nib.load(one(study.out, "*diff-*_meas-ca_*.pconn.nii")).get_fdata()
    np.testing.assert_allclose(in_cifti, matrix(study.out, before="*diff-*"), atol=1e-6)
    assert not list(study.out.rglob("*.ptseries.nii"))


def test_a_modulator_that_lists_the_trials_again_is_no_further_trial(task):
    again = task.events.assign(trial_type="rt", modulation=task.rng.standard_normal(40))
    task.add(events=pd.concat([task.events.assign(modulation=1.0), again]))
    assert "Skipped: 0" in task.run(*BETA)


@pytest.mark.parametrize(
    "change, words",
    [
        (lambda events: pd.concat([events, events.assign(onset=events.onset + 1, trial_type="c")]), "cannot be told"),
        (lambda events: events.assign(trial_type=["a"] * 10 + ["b"] * 30), "10 usable ones of 10 leave 9 degrees"),
        (lambda events: events.assign(trial_type=["a"] * 2 + ["b"] * 38), "has 2 usable trials of 2"),
        (lambda events: events.assign(trial_type="b"), "no event of 'a'"),
    ],
)
def test_a_run_that_does_not_suit_is_skipped_and_the_others_finish(task, change, words):
    task.add(events=task.events.assign(trial_type=["a"] * 11 + ["b"] * 29))
    task.add("sub-02_task-ab", events=change(task.events))
    printed = task.run(*BETA)
    assert words in printed and "Written: 1 estimate" in printed and "Skipped: 1" in printed


@pytest.mark.parametrize(
    "options, words",
    [
        (["--beta-series"], "needs --conditions"),
        ([*BETA, "--estimators", "gs"], "gs works on a series in time"),
        ([*BETA, "--estimators", "gppi"], "gppi works on a series in time"),
        ([*BETA, "--window", 10], "--window works on"),
        ([*BETA, "--wavelet-level", 2], "--wavelet-level works on"),
    ],
)
def test_what_needs_a_time_axis_is_refused(task, options, words):
    assert words in task.run(*options, code=64)


def test_joint_corrects_what_the_voxels_noise_takes_from_a_beta_series(task):
    design, found = rapid(task.rng, trials=160), []
    signals = draw_run(task.rng, design, design.events[0], Brain(constant=0.7, noise=0.0), regions=10)
    asked = {"events": design.events[0], "conditions": "a", "beta_series": True, "confounds": "none"}
    for estimator, noise in (("ca", 0.001), ("ca", 3.5), ("joint", 3.5)):
        with warnings.catch_warnings(action="ignore"):
            fit = connectivity(*as_cubes(task.rng, signals, "Matérn", noise), estimator, repetition_time=2, **asked)
        found.append(edges(fit.estimate).mean())
    truth, plain, corrected = found
    assert plain < truth - 0.14 and corrected == pytest.approx(truth, abs=0.08)
