"""Events as people really have them: modulated, untyped, in other units, or for a longer run."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import app, edit_json, matrix, sidecar
from inputs.series_data import dataset
from nilearn.glm.first_level import make_first_level_design_matrix

from bids_fc.errors import DataError
from bids_fc.inputs.bids.names import distinct_labels, entities_of
from bids_fc.inputs.timeline.event_tables import count_events, coverage_notes, read_events
from bids_fc.inputs.timeline.events import event_regressors, fir_regressors, hrf_regressors

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

TIMES = 2.0 * np.arange(200)
ONSETS = np.arange(10.0, 380, 23)
TRIALS = pd.DataFrame({"onset": ONSETS, "duration": 3.0, "trial_type": "a"})
MODULATED = TRIALS.assign(modulation=np.resize([-1, 0.5, 1, -0.5], len(ONSETS)))
NOISE = np.random.default_rng(0).standard_normal((200, 4))


def design(*frames, model="spm + derivative + dispersion"):
    """nilearn's regressors, without its constant."""
    parts = [make_first_level_design_matrix(TIMES, frame, model, drift_model=None) for frame in frames]
    return np.hstack([part.drop(columns="constant") for part in parts])


def residuals(values, regressors):
    regressors = np.c_[np.ones(len(values)), regressors]
    return values - regressors @ np.linalg.lstsq(regressors, values)[0]


@pytest.fixture
def read(written):
    def read_frame(frame, tr=2.0):
        return read_events(written(frame.to_csv(sep="\t", index=False, na_rep="n/a")), 400, tr=tr)

    return read_frame


def task_run(folder, events, series=NOISE, **others):
    stem = "atlas-Own_timeseries"
    files = {f"{stem}.tsv": pd.DataFrame(series, columns=list("ABCD")), f"{stem}.json": {"RepetitionTime": 2}}
    return dataset(folder, files | {"events.tsv": events} | others)


def test_hrf_has_the_shared_and_the_modulated_response(read):
    np.testing.assert_allclose(hrf_regressors(read(MODULATED), TIMES), design(TRIALS, MODULATED), atol=1e-9)


def test_fir_removes_both_too(read):
    responses = design(TRIALS, MODULATED, model="spm")
    assert abs(residuals(responses, fir_regressors(read(MODULATED), TIMES)[0])).max() < 1e-9


def test_activation_gets_the_shared_response_unless_other_trial_types_hold_it(read):
    found = event_regressors(read(MODULATED), TIMES)
    np.testing.assert_allclose(np.c_[found["a_unmodulated"], found["a"]], design(TRIALS, MODULATED, model="spm"))
    halves = TRIALS.assign(trial_type=np.resize(["left", "right"], len(ONSETS)), modulation=np.nan)
    assert list(event_regressors(read(pd.concat([halves, MODULATED])), TIMES)) == ["a", "left", "right"]


def test_events_without_a_type_are_regressed_and_belong_to_no_condition(read):
    types = np.resize(["a", "other"], len(ONSETS))
    events = read(TRIALS.assign(trial_type=np.where(types == "a", "a", None)))
    assert abs(residuals(design(TRIALS.assign(trial_type=types)), hrf_regressors(events, TIMES))).max() < 1e-9
    assert list(event_regressors(events, TIMES)) == ["a"]
    np.testing.assert_allclose(
        hrf_regressors(read(TRIALS.assign(trial_type=np.nan)), TIMES), design(TRIALS), atol=1e-12
    )


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("", 0),
        ("onset\tduration\n", 0),
        ("onset\tduration\nn/a\tn/a\n", 0),
        ("onset\tduration\ttrial_type\n1\tn/a\tn/a\n5\tlong\t\n", 2),
        ("start\tend\n1\t2\n5\t6\n", 2),
    ],
)
def test_a_column_that_cannot_be_used_hides_no_events(written, text, count):
    assert count_events(written(text)) == count


@pytest.mark.parametrize(("onset", "where"), [(400, "past the end"), (-1e9, "long before")])
def test_an_event_outside_the_run_is_left_out_by_its_line(read, onset, where):
    events = read(pd.concat([TRIALS, TRIALS[:1].assign(onset=onset, trial_type="b")]))
    np.testing.assert_allclose(hrf_regressors(events, TIMES), design(TRIALS), atol=1e-12)
    (note,) = events.warnings
    assert where in note and f"line {len(ONSETS) + 2}" in note and "would fill" not in note


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"onset": (ONSETS - 10) * 1000}, "miss the run.* in milliseconds"),
        ({"onset": ONSETS - 5000}, "miss the run.* 400 s. Times must"),
        ({"onset": ONSETS + 1.7e9}, "miss the run.* 400 s. Times must"),
        ({"duration": 500}, "not milliseconds"),
        ({"duration": np.nan}, "has no duration"),
    ],
)
def test_times_that_cannot_be_the_runs_are_refused(read, changes, words):
    with pytest.raises(DataError, match=words):
        read(TRIALS.assign(**changes))


@pytest.mark.parametrize(
    ("tr", "divisor", "unit"), [(3, 3, "volumes"), (1.5, 1.5, "volumes"), (0.8, 0.8, "volumes"), (2, 60, "minutes")]
)
def test_the_likely_unit_is_named_and_seconds_draw_no_warning(read, tr, divisor, unit):
    def notes(frame):
        events = read(frame, tr)
        return (*events.warnings, *coverage_notes(events, 400, tr))

    (note,) = notes(TRIALS.assign(onset=ONSETS / divisor))
    assert f"if they were in {unit}" in note and notes(TRIALS) == ()


def test_real_events_cover_their_runs(shared):
    for path in (shared / "data/tables").glob("*events.tsv"):
        events = read_events(path, 217 * 2.02, tr=2.02)
        assert (events.warnings, coverage_notes(events, 217 * 2.02, 2.02)) == ((), ())


def test_an_event_that_spans_the_run_gets_no_fir(read):
    rest = pd.DataFrame({"onset": [0.0], "duration": 400.0, "trial_type": "rest"})
    found, (note,) = fir_regressors(read(rest), TIMES)
    np.testing.assert_allclose(found, design(rest, model="spm"))
    assert "over half of the run" in note
    beside_trials, _ = fir_regressors(read(pd.concat([rest, TRIALS])), TIMES)
    assert beside_trials.shape[1] == fir_regressors(read(TRIALS), TIMES)[0].shape[1] + 1


@pytest.mark.parametrize(
    ("types", "words"),
    [
        (20_001, "limit of 20,000 events"),
        (501, "past the limit of 500"),
        (500, "500 responses"),
        (63, "give 189 of the regressors"),
    ],
)
def test_too_many_trial_types_are_named_as_the_cause(tmp_path, types, words):
    events = pd.DataFrame({"onset": np.linspace(0, 380, types), "duration": 1, "trial_type": np.arange(types)})
    study = task_run(tmp_path, events)
    _, printed = app(*study.arguments("--atlas", "Own", "--task-regression", "hrf"))
    assert words in printed and "events.tsv" in printed and not list(study.out.rglob("*relmat*"))


def test_events_are_not_blamed_for_a_filter_that_leaves_too_little(tmp_path):
    options = "--atlas", "Own", "--conditions", "CS+", "--high-pass", 0.05, "--low-pass", 0.055
    _, printed = app(*task_run(tmp_path, BLOCKS).arguments(*options))
    assert "degrees of freedom" in printed and "of the regressors" not in printed and "Traceback" not in printed


@pytest.mark.parametrize(
    "labels",
    [
        {"no go": "nogo", "2-back": "2back", "café": "cafe", "win+": "win", "顔": "x"},
        {"CS+": "CSplus", "CS-": "CSminus", "CS": "CS"},
        {"-1": "minus1", "+1": "plus1", "1.5": "1p5", "15": "15", "a<b": "altb", "a>b": "agtb"},
    ],
)
def test_labels_are_spelled_out_only_where_they_would_be_alike(labels):
    assert distinct_labels(labels) == labels


def test_every_trial_type_has_a_label_of_its_own_in_any_order():
    names = ["顔", "家", "лицо", "go", "Go", "no go", "no_go", "CS+", "CS-", "CSplus", "a" * 70, "a" * 71, "?", "!"]
    labels = distinct_labels(names)
    assert labels == distinct_labels(names[::-1]) and len({label.lower() for label in labels.values()}) == len(names)
    assert all(label.isascii() and label.isalnum() and len(label) <= 60 for label in labels.values())


BLOCKS = pd.DataFrame({"onset": np.arange(10, 380, 40), "duration": 26, "trial_type": ["CS+", "CS-"] * 5})


def test_conditions_that_differ_in_a_sign_stay_apart_over_two_commands(tmp_path):
    study = task_run(tmp_path, BLOCKS)
    for condition in ("CS+", "CS-"):
        study.run("--atlas", "Own", "--conditions", condition)
    written = {entities_of(path)["cond"] for path in study.out.rglob("*stat-estimate_relmat.tsv")}
    assert written == {"CSplus", "CSminus"}
    assert sidecar(study.out, "cond-CSminus_stat-mean_timeseries")["Condition"] == "CS-"


def two_subjects(tmp_path, first, second):
    study = task_run(tmp_path, first)
    shutil.copytree(study.data / "sub-01", study.data / "sub-02")
    for path in list(study.data.glob("sub-02/*/sub-01*")):
        path.rename(path.with_name(path.name.replace("sub-01", "sub-02")))
    second.to_csv(next(study.data.glob("sub-02/*/*events.tsv")), sep="\t", index=False)
    return study


def test_a_job_for_one_subject_labels_a_condition_as_the_whole_study_would(tmp_path):
    study = two_subjects(tmp_path, BLOCKS, BLOCKS[BLOCKS.trial_type == "CS+"])
    study.run("--atlas", "Own", "--conditions", "CS+", "--participant-label", "02")
    assert {entities_of(path)["cond"] for path in study.out.rglob("*stat-estimate_relmat.tsv")} == {"CSplus"}


def test_the_group_level_does_not_average_two_conditions_under_one_label(tmp_path):
    study = two_subjects(tmp_path, BLOCKS.replace({"CS+": "CS"}), BLOCKS.replace({"CS+": "CS", "CS-": "other"}))
    study.run("--atlas", "Own", "--conditions", "CS")
    edit_json(next(study.out.glob("sub-02/func/*timeseries.json")), Condition="CS-")
    code, said = app(study.data, study.out, "group", "--reports", "none")
    assert code != 0 and "is of the condition 'CS', and" in " ".join(said.split())


@pytest.mark.parametrize(
    ("events", "words"),
    [
        (BLOCKS.rename(columns={"trial_type": "stim_type"}), "'CS+' is in the column 'stim_type'"),
        (BLOCKS.assign(cue=BLOCKS.trial_type, trial_type="trial"), "'CS+' is in the column 'cue'"),
        (BLOCKS.assign(trial_type=np.nan), "names no trial_type"),
    ],
)
def test_a_condition_that_is_no_trial_type_is_told_why(tmp_path, events, words):
    options = "--atlas", "Own", "--conditions", "CS+", "--task-regression", "hrf"
    task_run(tmp_path, events).refused(65, words, options=options)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("space-fsLR_den-91k_desc-linc_qc.tsv", "sub\ttask\tmean_fd\tnum_dummy_volumes\n01\trest\t0.1\t5\n"),
        ("space-fsLR_desc-linc_qc.tsv", "sub_hash-1a+2b\tnum_dummy_volumes_hash-1a+2b\n01\t5\n"),
        ("space-fsLR_desc-linc_qc.csv", "sub,num_dummy_volumes\n01,5\n"),
    ],
)
def test_events_count_from_before_xcpds_dummy_volumes(tmp_path, name, text):
    series = (NOISE + 9 * design(TRIALS, model="spm"))[5:]
    another_runs = {"run-2_space-fsLR_desc-linc_qc.tsv": "num_dummy_volumes\n9\n"}
    study = task_run(tmp_path, TRIALS, series, **{name: text}, **another_runs)
    printed = study.run("--atlas", "Own", "--task-regression", "hrf")
    np.testing.assert_allclose(matrix(study.out), np.corrcoef(residuals(series, design(TRIALS)[5:]).T), atol=2e-3)
    assert "dropped the first 5 volumes" in printed and "than chance" not in printed


@pytest.mark.parametrize(
    ("shift", "model", "words"), [(0, "hrf", None), (0, "fir", None), (-14, "hrf", "another shape or delay")]
)
def test_a_response_that_the_model_misses_draws_a_warning(tmp_path, shift, model, words):
    onsets = np.array([20, 71, 135, 178, 240, 301, 352.0])
    events = pd.DataFrame({"onset": onsets, "duration": 2.0, "trial_type": "a"})
    study = task_run(tmp_path, events.assign(onset=onsets + shift), NOISE + 8 * design(events, model="spm"))
    printed = study.run("--atlas", "Own", "--task-regression", model)
    assert (words in printed) if words else ("than chance" not in printed)


def test_a_model_that_explains_nothing_draws_a_warning(tmp_path):
    assert "any evoked response is still in" in task_run(tmp_path, TRIALS).run(
        "--atlas", "Own", "--task-regression", "fir"
    )
