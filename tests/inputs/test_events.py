"""Events, from the files to the activation that they give."""

import shutil

import numpy as np
import pytest
from helpers import Study, app, edit_json, matrix, one, sidecar, table
from nilearn.glm.first_level import make_first_level_design_matrix

from bids_fc.inputs.timeline.event_tables import read_events
from bids_fc.inputs.timeline.events import event_regressors, scaling_notes
from bids_fc.inputs.timeline.timing import merged_metadata, timing_from, with_start_for_events


def test_real_task_runs(shared, tmp_path):
    atlas = shared / "data/atlases/atlas-Patches_dseg.nii.gz"
    options = (
        "--confounds",
        "none",
        "--estimators",
        "ss",
        "--contrast",
        "house-face",
        "--nprocs",
        1,
        "--reports",
        "none",
    )
    assert app(shared / "data/task", tmp_path, "participant", "--atlas", atlas, *options)[0] == 0
    pooled = table(one(tmp_path, "*task-objects_atlas-Patches_meas-ss_activation.tsv"))
    reference = table(shared / "reference/haxby_house-minus-face.tsv")
    assert list(pooled.columns[:7]) == ["name", "contrast", "estimate", "se", "t", "p", "q"]
    assert np.corrcoef(pooled.estimate, reference.percent_change)[0, 1] > 0.5
    assert (pooled.estimate[reference.t_across_12_runs > 5] > 0).all() and (pooled.runs == 12).all()


@pytest.fixture(scope="module")
def task_original(tmp_path_factory):
    return Study.simulate(tmp_path_factory.mktemp("task"), "--task", "--subjects", 1, "--sessions", 1)


@pytest.fixture
def task(task_original, tmp_path):
    return Study(shutil.copytree(task_original.data, tmp_path / "data"), tmp_path / "out")


def test_percent_change_is_recovered(task):
    task.run("--estimators", "ss", "--contrast", "right-left", "left")
    found, truth = table(one(task.out, "*activation.tsv")), table(task.file("activation.tsv"))
    assert np.all(np.abs(found.estimate - np.r_[truth.right - truth.left, truth.left]) < 3 * found.se)
    assert found.t[0] > 2 > -2 > found.t[1]


def test_the_response_to_an_event_of_zero_duration_peaks_at_one(tmp_path):
    (path := tmp_path / "events.tsv").write_text("onset\tduration\n20\t0\n")
    events = read_events(path, 100)
    assert event_regressors(events, np.arange(0, 100, 0.5))["task"].max() == pytest.approx(1, abs=0.01)
    assert "peaks at 1" in scaling_notes(events)[0]


def test_rows_without_an_onset_and_unmodelled_ones_without_a_duration_are_left_out(tmp_path):
    (path := tmp_path / "events.tsv").write_text("onset\tduration\ttrial_type\n4\t2\ta\nn/a\t2\ta\n9\tn/a\tpress\n")
    events = read_events(path, 100, contrasts=["a"])
    assert events.onsets == (4,) and len(events.warnings) == 2


@pytest.mark.parametrize(
    "version, sliced, start, warns", [("20.2.1", True, 1, True), ("20.2.1", False, 0, True), ("21.0.0", True, 0, False)]
)
def test_old_fmriprep_is_silent_about_slice_timing(task, version, sliced, start, warns):
    edit_json(task.data / "dataset_description.json", GeneratedBy=[{"Name": "fMRIPrep", "Version": version}])
    edit_json(task.file("*bold.json"), **({"SliceTiming": [0, 1]} if sliced else {}))
    timing = with_start_for_events(
        timing_from(task.bold, merged_metadata([task.file("*bold.json")]), 2, None), task.bold, [task.data]
    )
    assert (timing.start, bool(timing.warnings)) == (start, warns)


def test_events_are_inherited_from_a_raw_dataset(task, tmp_path):
    (tmp_path / "raw").mkdir()
    task.file("*events.tsv").rename(tmp_path / "raw/task-blocks_events.tsv")
    options = "--estimators", "ss", "--contrast", "right-left"
    task.refused(66, "no _events.tsv", "--raw-dataset", options=options)
    task.run(*options, "--raw-dataset", tmp_path / "raw")
    assert table(one(task.out, "*activation.tsv")).t[0] > 2


def test_rest_gives_bands_and_no_activation(study):
    study.run("--estimators", "ss", "--bands", "0.01-0.08", "0.08-0.2")
    assert sidecar(study.out, "stat-estimate_relmat")["Bands"] == [[0.01, 0.08], [0.08, 0.2]]
    assert np.isfinite(matrix(study.out, "ss", "band2imag").to_numpy()).all() and not list(
        study.out.rglob("*activation*")
    )


def test_the_design_is_nilearns_at_the_slice_timing_reference(task):
    task.file("*bold.json").write_text('{"RepetitionTime": 2, "SliceTimingCorrected": true, "StartTime": 0.9}')
    times = timing_from(task.bold, merged_metadata([task.file("*bold.json")]), 2, None).start + 2 * np.arange(200)
    expected = make_first_level_design_matrix(0.9 + 2 * np.arange(200), table(task.file("*events.tsv")), "spm")
    np.testing.assert_allclose(
        event_regressors(read_events(task.file("*events.tsv"), 400), times)["left"], expected["left"]
    )


@pytest.mark.parametrize(
    "added, options, code, words",
    [
        ("", ["--contrast", "left-up"], 64, "unknown condition, 'up'. The conditions are: left, right"),
        ("30\t5\ta\n30\t5\tb\n", [], 65, "rank-deficient"),
        ("", ["--bands", "0.3-0.4"], 65, "holds no frequencies"),
        ("30\tn/a\tleft\n", [], 65, "has no duration"),
    ],
)
def test_bad_designs_are_explained(task, added, options, code, words):
    with task.file("*events.tsv").open("a") as events:
        events.write(added)
    task.refused(code, words, options=["--estimators", "ss", *options])
