"""Task regression, conditions, the motion filter and --max-seconds, in the files that users get."""

import json
from pathlib import Path

import nilearn
import numpy as np
import pandas as pd
import pytest
from helpers import Study, app, edges, matrix, one, sidecar, table
from nilearn.glm.first_level import make_first_level_design_matrix
from scipy import signal, stats

from bids_fc.inputs.settings import Cleaning
from bids_fc.inputs.timeline.confounds import load_confounds

NILEARN_TABLES = Path(nilearn.__file__).parent / "interfaces/fmriprep/data"
MOTION = ["trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z"]
TIMES, ONSETS = 2.0 * np.arange(400), np.arange(10.0, 760, 40)
EVENTS = pd.DataFrame({"onset": ONSETS, "duration": 30.0, "trial_type": np.resize(["go", "no go"], len(ONSETS))})


def during(onsets, delay=0):
    since = TIMES[:, None] - delay - onsets
    return ((since >= 0) & (since < 30)).any(axis=1)


def task_study(folder, subjects=1, coupling=0.0, runs=("",), events=EVENTS):
    """Six regions share a slow response with a transient. In "go" they are coupled too."""
    rng = np.random.default_rng(0)
    response = np.convolve(during(ONSETS) + 4 * np.isin(TIMES, ONSETS), stats.gamma.pdf(TIMES[:12], 5, scale=1.8))[:400]
    share = coupling * during(ONSETS[::2], delay=5)[:, None]
    for subject in range(1, subjects + 1):
        for run in runs:
            stem = folder / f"data/sub-{subject:02d}/func/sub-{subject:02d}_task-go{run}"
            stem.parent.mkdir(parents=True, exist_ok=True)
            series = np.sqrt(1 - share) * rng.standard_normal((400, 6)) + np.sqrt(share) * rng.standard_normal((400, 1))
            frame = pd.DataFrame(series + 6 * response[:, None], columns=list("ABCDEF"))
            frame.to_csv(f"{stem}_atlas-Own_timeseries.tsv", sep="\t", index=False)
            Path(f"{stem}_atlas-Own_timeseries.json").write_text(json.dumps({"RepetitionTime": 2}))
            events.to_csv(f"{stem}_events.tsv", sep="\t", index=False)
    return Study(folder / "data", folder / "out")


def run(study, *options):
    return study.run("--atlas", "Own", "--overwrite", *options)


def test_evoked_responses_draw_a_warning_and_fir_removes_any_shape(tmp_path):
    study = task_study(tmp_path)
    assert "evoked responses were left in" in run(study)
    assert edges(matrix(study.out)).mean() > 0.4
    assert "left in" not in run(study, "--task-regression", "fir")
    assert abs(edges(matrix(study.out)).mean()) < 0.03


@pytest.mark.filterwarnings("ignore")
def test_hrf_removes_nilearns_design(tmp_path):
    study = task_study(tmp_path)
    run(study, "--task-regression", "hrf")
    design = make_first_level_design_matrix(TIMES, EVENTS, "spm + derivative + dispersion", drift_model=None).to_numpy()
    series = table(study.file("*timeseries.tsv")).to_numpy()
    residuals = series - design @ np.linalg.lstsq(design, series)[0]
    np.testing.assert_allclose(matrix(study.out), np.corrcoef(residuals.T), atol=1e-5)
    assert sidecar(study.out, "stat-mean_timeseries")["DegreesOfFreedom"] == 400 - 7


def test_a_coupling_is_found_in_its_condition_alone_and_by_the_paired_test(tmp_path):
    study = task_study(tmp_path, subjects=8, coupling=0.5)
    run(study, "--participant-label", "01", "--task-regression", "fir")
    run(study, "--task-regression", "fir", "--conditions", "go", "no go")
    go, other = (
        np.array([edges(matrix(own, before=f"*_cond-{name}")) for own in sorted(study.out.glob("sub-*/"))])
        for name in ("go", "nogo")
    )
    assert go.mean() == pytest.approx(0.5, abs=0.04) and other.mean() == pytest.approx(0, abs=0.02)
    study.group("--model", "condition", "--permutations", 99)
    paired = stats.ttest_rel(np.arctanh(other), np.arctanh(go))
    np.testing.assert_allclose(table(one(study.out, "*_edges.tsv")).pmodel, paired.pvalue, rtol=1e-4)


def test_a_short_condition_is_skipped_unless_runs_are_pooled(tmp_path):
    events = EVENTS.assign(trial_type=["rare", *EVENTS.trial_type[1:]])
    study = task_study(tmp_path, runs=("_run-1", "_run-2"), events=events)
    printed = run(study, "--conditions", "go", "rare", "absent")
    assert (
        "'rare' is too short: 13 volumes" in printed and "no event of 'absent'" in printed and "Skipped: 4" in printed
    )
    run(study, "--conditions", "rare", "--combine-runs")
    series = table(one(study.out, "*Own_cond-rare_stat-mean_timeseries.tsv"))
    assert np.flatnonzero(series.A.notna()).tolist() == [*range(9, 22), *range(409, 422)]


def test_a_task_run_without_events_is_refused(tmp_path):
    study = task_study(tmp_path)
    study.file("*events.tsv").unlink()
    study.refused(66, "--task-regression needs events", options=("--atlas", "Own", "--task-regression", "fir"))


def test_a_run_that_is_cut_gives_what_a_shorter_scan_would(tmp_path):
    study = task_study(tmp_path)
    run(study, "--max-seconds", 301, "--high-pass", 0.01)
    cut, se = matrix(study.out), matrix(study.out, stat="se")
    path = study.file("*timeseries.tsv")
    table(path)[:150].to_csv(path, sep="\t", index=False)
    assert "under --max-seconds" in run(study, "--max-seconds", 400, "--high-pass", 0.01)
    np.testing.assert_allclose(cut, matrix(study.out), atol=1e-6)
    np.testing.assert_allclose(se, matrix(study.out, stat="se"), atol=1e-6)


def confounds_of(name, cleaning, tr=2):
    path = NILEARN_TABLES / f"{name}.tsv"
    return load_confounds(path, path, len(table(path)), cleaning, tr), table(path)


@pytest.mark.parametrize(
    "preset, pattern",
    [
        ("24p", r"^(trans|rot)_"),
        ("36p", r"^(trans_|rot_|global_signal|white_matter|csf(?!_wm))"),
        ("acompcor", r"^(trans|rot)_.(_derivative1)?$|^[wc]_comp_cor_0[0-4]$|^cosine\d+$"),
    ],
)
def test_presets_have_xcpds_columns(preset, pattern):
    found, frame = confounds_of("test-v21_desc-confounds_timeseries", Cleaning((preset,), 0.01, None, None, None))
    assert sorted(found.columns) == sorted(frame.filter(regex=pattern))


def test_acompcor_finds_the_tissues_components_in_older_tables():
    name = "test_desc-confounds_regressors"
    found, _ = confounds_of(name, Cleaning(("acompcor",), 0.01, None, None, None))
    described = json.loads((NILEARN_TABLES / f"{name}.json").read_text())
    chosen = [described[column] for column in found.columns if "comp_cor" in column]
    for mask in ("WM", "CSF"):
        ranked = sorted((own["SingularValue"] for own in described.values() if own.get("Mask") == mask), reverse=True)
        assert [own["SingularValue"] for own in chosen if own["Mask"] == mask] == ranked[:5]


@pytest.mark.parametrize("tr, stopped", [(0.8, (12, 18)), (3, (8, 2))])
def test_the_motion_filter_is_xcpds_notch(tr, stopped):
    cleaning = Cleaning(("24p",), 0.01, None, 0.3, 0, motion_filter=(12, 18))
    found, frame = confounds_of("test-v21_desc-confounds_timeseries", cleaning, tr)
    notch = signal.iirnotch(np.mean(stopped), np.mean(stopped) / np.ptp(stopped), fs=60 / tr)
    motion = pd.DataFrame(signal.filtfilt(*notch, frame[MOTION], 0, "constant", len(frame) - 1), columns=MOTION)
    displacement = (motion.diff().abs() @ [1, 1, 1, 50, 50, 50]).to_numpy()
    np.testing.assert_allclose(found.displacement, displacement)
    np.testing.assert_array_equal(found.keep, ~(displacement > 0.3))
    column = found.values[1:, found.columns.index("rot_y_derivative1_power2")]
    np.testing.assert_allclose(column, motion.rot_y.diff()[1:] ** 2)


def test_the_page_says_how_the_run_was_cleaned(study):
    study.run("--confounds", "24P", "--motion-filter", "9-14", "--max-seconds", 200, "--reports", "all")
    page = (study.out / "sub-01.html").read_text()
    assert "took 9 to 14 breaths a minute" in page and "cut once 200 s had been kept" in page and "(24 terms)" in page
    assert app(*study.arguments("--motion-filter", "0.2-0.3"))[0] == 64
