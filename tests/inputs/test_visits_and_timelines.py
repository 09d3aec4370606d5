"""Which row of a table is about which visit, and what a denoised run's files say of its volumes."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from bids_fc.errors import DataError
from bids_fc.inputs.atlases.label_tables import Label, read_labels
from bids_fc.inputs.bids.participants import read_subject_table
from bids_fc.inputs.denoised.timeline import denoised_timeline
from bids_fc.inputs.denoised.xcpd_tables import stored_volumes
from bids_fc.inputs.reader import RunFiles
from bids_fc.inputs.settings import Cleaning

DISPLACEMENTS = [0.1, 0.5, 0.6, 0.2]


def test_an_exact_label_wins_and_a_loose_one_counts_only_if_it_fits_one_subject(tmp_path):
    visits = ["01\t1", "01\t01", "01\tn/a", "1\t1", "2\t3", "2\t4", "ab\tn/a"]
    (path := tmp_path / "participants.tsv").write_text("\n".join(["participant_id\tsession_id", *visits]))
    expected = {
        ("01", None): [0, 1, 2],
        ("01", "01"): [1],
        ("01", "1"): [0],
        ("01", "9"): [2],
        ("1", "01"): [3],
        ("001", None): [],
        ("02", "04"): [5],
        ("02", "9"): [],
        ("AB", "1"): [6],
    }
    found = read_subject_table(path)
    assert {visit: found.rows_of(*visit) for visit in expected} == expected


@pytest.mark.parametrize(("content", "names"), [("1\n2\n", ["", ""]), ("1 V1\n2\n", ["V1", ""])])
def test_labels_without_a_header_may_lack_their_names(tmp_path, content, names):
    (path := tmp_path / "labels.txt").write_text(content)
    assert read_labels(path) == {index: Label(name, None) for index, name in enumerate(names, start=1)}


def timeline_of(folder, rows=4, motion=None, fd_threshold=None, name="atlas-X", given_tr=None, **metadata):
    (sidecar := folder / "run.json").write_text(json.dumps(metadata or {"RepetitionTime": 2}))
    tables = ()
    if motion:
        tables = (folder / f"sub-01_{motion}.tsv",)
        tables[0].write_text("\n".join(["framewise_displacement", *map(str, DISPLACEMENTS)]))
    data = (Path(f"sub-01_{name}_timeseries.tsv"),)
    files = RunFiles(root=folder, data=data, entities={}, sidecars=(sidecar,), atlas=None, tables=tables)
    cleaning = Cleaning(("none",), 0, None, fd_threshold, None)
    return denoised_timeline(files, stored_volumes(files, rows), cleaning, given_tr)


@pytest.mark.parametrize(("motion", "notes"), [("motion", 0), ("desc-filtered_motion", 1)])
def test_a_motion_table_of_the_runs_length_censors_above_the_threshold(tmp_path, motion, notes):
    found = timeline_of(tmp_path, motion=motion, fd_threshold=0.5)
    assert (found.lacks_times, len(found.warnings)) == ("", notes)
    assert (found.confounds.keep.tolist(), found.confounds.displacement.tolist()) == ([1, 1, 0, 1], DISPLACEMENTS)


@pytest.mark.parametrize(("rows", "lacks_times"), [(3, "it lacks 1 volume"), (5, "")])
def test_a_motion_table_of_another_length_is_not_used(tmp_path, rows, lacks_times):
    found = timeline_of(tmp_path, rows, "motion")
    assert found.lacks_times[:17] == lacks_times and found.confounds.displacement is None
    assert f"has 4 rows for {rows} volumes" in found.warnings[0]


@pytest.mark.parametrize(("dropped", "lacks_times"), [(0, ""), (1, "1 scrubbed")])
def test_a_sidecar_says_whether_volumes_were_scrubbed(tmp_path, dropped, lacks_times):
    metadata = {"RepetitionTime": 2, "NumberOfVolumesDiscardedByMotionScrubbing": dropped}
    assert timeline_of(tmp_path, name="desc-scrubbing", **metadata).lacks_times[:10] == lacks_times


def test_our_own_sidecar_gives_the_displacement_if_it_has_the_runs_length(tmp_path):
    metadata = {"RepetitionTime": 2, "FramewiseDisplacement": [None, 0.1, 0.2, 0.3]}
    np.testing.assert_array_equal(timeline_of(tmp_path, **metadata).confounds.displacement, [np.nan, 0.1, 0.2, 0.3])
    assert timeline_of(tmp_path, 5, **metadata).confounds.displacement is None


def test_a_sampling_frequency_gives_the_tr_to_the_microsecond(tmp_path):
    assert timeline_of(tmp_path, SamplingFrequency=0.7).timing.tr == 1.428571
    assert timeline_of(tmp_path, name="feature-x", SamplingFrequency=0.7).timing.tr == 0.7
    with pytest.raises(DataError, match="no sidecar gives"):
        timeline_of(tmp_path, SamplingFrequency=0)


def test_recorded_volumes_are_those_that_came_with_signal_even_if_we_censor_them(tmp_path):
    denoised, empty = timeline_of(tmp_path, motion="motion", fd_threshold=0.5), np.arange(4) == 3
    uncleaned = replace(denoised, denoising=None, confounds=replace(denoised.confounds, dummy_scans=1))
    assert denoised.recorded.tolist() == [1, 1, 1, 1]
    assert denoised.without(empty).recorded.tolist() == [1, 1, 1, 0]
    assert denoised.without(empty).confounds.keep.tolist() == [1, 1, 0, 0]
    assert uncleaned.without(empty).recorded.tolist() == [0, 1, 1, 0]


@pytest.mark.parametrize(("stated", "used"), [(0.5, 0.5), (30, 30), (0, 3), (2000, 3)])
def test_the_other_tools_filter_has_its_own_tr_if_that_is_possible(tmp_path, monkeypatch, stated, used):
    monkeypatch.setattr("bids_fc.inputs.denoised.timeline.stated_denoising", lambda files, metadata, kept, tr: tr)
    found = timeline_of(tmp_path, given_tr=3, RepetitionTime=stated)
    assert (found.timing.tr, found.denoising) == (3, used)
