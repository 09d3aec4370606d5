"""Files with one fault each, so that no check can hide behind another."""

from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from bids_fc.errors import DataError
from bids_fc.inputs.bids.filters import matches, read_filter, space_query
from bids_fc.inputs.bids.names import as_label, inherited_files, same_label
from bids_fc.inputs.bids.participants import read_subject_table
from bids_fc.inputs.denoised.stated import _halfpipe_uncounted, prepared_design
from bids_fc.inputs.denoised.timeline import _displacement
from bids_fc.inputs.denoised.xcpd_tables import _read_kept
from bids_fc.inputs.formats.images import open_image
from bids_fc.inputs.formats.number_tables import NumberTable, read_numbers
from bids_fc.inputs.formats.series_tables import read_series
from bids_fc.inputs.formats.tables import read_table
from bids_fc.inputs.formats.text import read_mapping
from bids_fc.inputs.timeline.confounds import _compcor
from bids_fc.inputs.timeline.event_tables import read_events
from bids_fc.inputs.timeline.timing import timing_from, with_start_for_events
from bids_fc.outputs.formats import read_columns, read_matrix
from bids_fc.outputs.writing import check_format

equal = np.testing.assert_array_equal
RUN = Path("sub-01_task-rest_bold.nii.gz")


@pytest.mark.parametrize(
    ("metadata", "words"),
    [
        ({"RepetitionTime": True}, "RepetitionTime is True"),
        ({"RepetitionTime": "2"}, "RepetitionTime is '2'"),
        ({"RepetitionTime": 2, "StartTime": "1"}, "StartTime is '1'"),
        ({"VolumeTiming": [0, "2", 4]}, "RepetitionTime"),
    ],
)
def test_times_must_be_numbers(metadata, words):
    with pytest.raises(DataError, match=words):
        timing_from(RUN, metadata, header_tr=None, given_tr=None)


@pytest.mark.parametrize(("version", "start"), [("20.2.3", 1), ("20.2.4", 0), ("unknown", 0)])
def test_slice_timing_in_the_raw_data_moves_events_only_for_versions_that_were_silent(
    tmp_path, written, version, start
):
    written({"GeneratedBy": [{"Name": "fMRIPrep", "Version": version}]}, "dataset_description.json")
    written({"SliceTiming": [0, 1]}, "raw/task-rest_bold.json")
    timing = timing_from(RUN, {"RepetitionTime": 2}, header_tr=None, given_tr=None)
    run = tmp_path / "sub-01/func" / RUN
    assert with_start_for_events(timing, run, [tmp_path, tmp_path / "raw"]).start == start


def test_events_keep_their_modulation_and_need_one_each(tabled):
    path = tabled("onset|duration|trial_type|modulation / 0|2|a|0.5 / 4|2|n/a|7 / 8|2|a|-2")
    assert read_events(path, run_seconds=20).amplitudes == (0.5, 7, -2)
    with pytest.raises(DataError, match="line 3: .* the modulation is missing"):
        read_events(tabled("onset|duration|modulation / 0|2|1 / 4|2|n/a"), run_seconds=20)


def test_a_condition_must_be_complete_if_any_contrast_names_it(tabled):
    path = tabled("onset|duration|trial_type / 0|2|a / 4|2|b / 8|2|c / 12|n/a|c")
    assert read_events(path, run_seconds=20, contrasts=["a - b"]).conditions[:2] == ("a", "b")
    with pytest.raises(DataError, match="line 5"):
        read_events(path, run_seconds=20, contrasts=["a - b", "a - c"])


def test_components_that_were_not_retained_are_no_confounds(written, tabled):
    described = {"a_comp_cor_00": {"Mask": "WM"}, "a_comp_cor_01": {"Mask": "WM", "Retained": False}, "a_comp_cor": 1}
    written(described, "table.json")
    assert _compcor(read_table(tabled("a_comp_cor_00 / 1")), "WM") == ["a_comp_cor_00"]


def test_filters_as_pybids_writes_them(written):
    query = read_filter(written({"bold": {"run": 2.0, "acquisition": "<Query.NONE: 1>"}}, "filter.json"))
    assert [matches(own, query) for own in ({"run": "02"}, {"run": "2", "acq": "x"}, {"run": "1"})] == [1, 0, 0]
    assert not matches({"run": "2"}, read_filter(written({"bold": {"run": 2.5}}, "filter.json")))


def test_a_space_may_be_native_or_have_its_cohort_in_its_name():
    assert [matches(own, space_query("native")) for own in ({}, {"space": "T1w"})] == [True, False]
    runs = [{"space": "MNIInfant", "cohort": cohort} for cohort in "12"]
    assert [matches(run, space_query("MNIInfant+1")) for run in runs] == [True, False]


def test_only_numbers_lose_their_zeros_and_a_label_is_never_empty():
    assert [same_label("run", *pair) for pair in (("01", "1"), ("01", "a"), ("a", "01"), ("a", "a"))] == [1, 0, 0, 1]
    assert [as_label(text) for text in ("año-2", "患者")] == ["ano2", "x"]


def test_rival_files_stop_a_run_only_if_they_are_its_most_specific_tables(tmp_path, written):
    entities = {"task": "a", "run": "1"}
    for name in ("task-a_events.tsv", "run-1_events.tsv", "task-a_bold.json", "run-1_bold.json"):
        written("", name)
    assert len(inherited_files([tmp_path], entities, "bold.json")) == 2
    with pytest.raises(DataError, match="both apply"):
        inherited_files([tmp_path], entities, "events.tsv")
    own = written("", "task-a_run-1_events.tsv")
    assert inherited_files([tmp_path], entities, "events.tsv")[-1] == own


def test_rows_without_a_subject_are_not_one_subject_twice(tabled):
    assert len(read_subject_table(tabled("participant_id|age / sub-1|1 / n/a|2 / n/a|3")).visits) == 3


def test_a_repeated_key_is_refused_only_with_another_value(written):
    assert read_mapping(written('{"a": [1.5], "a": [1.5]}', "own.json")) == {"a": [1.5]}
    with pytest.raises(DataError, match="'a' has two values"):
        read_mapping(written('{"a": [1.5], "a": [2.5]}', "own.json"))


def test_a_spreadsheets_error_is_a_row_and_a_lone_heading_is_a_comment(tabled):
    table = read_table(tabled("a|b|c / #NOTES / #DIV/0!||3 / 1e999|2|3"))
    assert table.texts("a") == ["#DIV/0!", "1e999"]
    with pytest.raises(DataError, match="'1e999' in column 'a' is not clearly a number"):
        read_table(tabled("a|b / 1e999|2")).numbers("a")


@pytest.mark.parametrize("header", ['"A"|"B"', "# A|B", " A|B "])
def test_quotes_and_marks_are_no_part_of_a_columns_name(tabled, header):
    assert list(read_numbers(tabled(f"{header} / 0.5|1.5 / 2.5|0.1")).names) == ["A", "B"]


def test_a_column_without_a_name_goes_only_if_it_is_empty(tabled):
    assert read_series(tabled("A|B| / 0.5|1.5| / 2.5|0.1| / 0.2|0.7|")).values.shape == (3, 2)
    with_values = read_series(tabled("A|B| / 0.5|1.5|n/a / 2.5|0.1|0.3 / 0.2|0.7|0.9"))
    equal(with_values.values[:, 2], [np.nan, 0.3, 0.9])


def test_outliers_must_all_be_marks_and_need_no_header(tabled):
    assert _read_kept(tabled("0 / 1 / 0")).tolist() == [True, False, True]
    with pytest.raises(DataError, match="must hold 1 for each censored"):
        _read_kept(tabled("denoising / 0 / 1 / 0.3"))


def test_a_displacement_in_a_sidecar_is_numbers_for_every_volume_or_unknown():
    equal(_displacement(None, {"FramewiseDisplacement": [None, 0.2]}, volumes=2), [np.nan, 0.2])
    assert _displacement(None, {"FramewiseDisplacement": ["0.1", 0.2]}, volumes=2) is None


def test_a_design_keeps_a_column_with_a_gap_and_must_fit_the_run():
    values = np.c_[[np.nan, 1, 4, 2, 8], [np.nan] * 5]
    design = NumberTable(names=("x_derivative1", "voxelwise"), values=values)
    assert prepared_design(design, np.ones(5, bool), {}, tr=2).shape == (5, 1)
    assert prepared_design(design, np.ones(6, bool), {}, tr=2) is None
    assert prepared_design(NumberTable(names=(), values=values), np.ones(5, bool), {}, tr=2) is None


@pytest.mark.parametrize(
    ("dtype", "corner", "words"),
    [(np.complex64, 1, "real numbers"), (np.float32, 0, "not invertible"), (np.float32, np.nan, "not invertible")],
)
def test_an_image_holds_real_numbers_on_a_grid(tmp_path, dtype, corner, words):
    image = nib.Nifti1Image(np.ones((2, 2, 2), dtype), None)
    image.header.set_sform(np.diag([corner, 1, 1, 1]), code=1)
    nib.save(image, tmp_path / "image.nii")
    with pytest.raises(DataError, match=words):
        open_image(tmp_path / "image.nii")


@pytest.mark.parametrize(
    ("read", "content"),
    [
        (read_matrix, "Node"),
        (read_matrix, "Node|A|B / A|1|2"),
        (read_matrix, "Node|A|B / A|1|2 / B|3"),
        (read_columns, ""),
        (read_columns, "a|b / 1|2 / 3"),
    ],
)
def test_an_output_that_was_cut_short_is_refused(tabled, read, content):
    with pytest.raises(DataError, match="table.tsv"):
        read(tabled(content))


@pytest.mark.parametrize("version", [2, "1", None])
def test_an_output_of_a_later_or_unknown_format_is_refused(version):
    check_format(RUN, {"FormatVersion": 1})
    with pytest.raises(DataError, match="reads up to 1"):
        check_format(RUN, {"FormatVersion": version})


def test_only_an_open_ended_pattern_leaves_halfpipes_regressors_uncounted():
    metadata = {"Setting": {"ConfoundsRemoval": ["trans_x", "cosine.*", "motion_outlier[0-9]+"]}}
    assert _halfpipe_uncounted(metadata) == ["motion_outlier[0-9]+"]
