"""The rules by which tables and sidecars are read, on both sides of each threshold."""

from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import interpolate, signal, stats

from bids_fc.errors import DataError
from bids_fc.inputs.atlases.label_tables import Label, read_labels
from bids_fc.inputs.atlases.labels import Labels, join_labels, whole_labels
from bids_fc.inputs.bids import names
from bids_fc.inputs.bids.participants import read_participants
from bids_fc.inputs.denoised import concatenations
from bids_fc.inputs.denoised.series_regions import read_coverage
from bids_fc.inputs.denoised.stated import prepared_design, stated_denoising
from bids_fc.inputs.formats import number_tables, series_tables, tables, text
from bids_fc.inputs.formats.number_tables import NumberTable, read_numbers
from bids_fc.inputs.formats.series_tables import read_series
from bids_fc.inputs.settings import Cleaning
from bids_fc.inputs.timeline.confounds import load_confounds
from bids_fc.inputs.timeline.event_tables import read_events
from bids_fc.inputs.timeline.events import Events, event_regressors, scaling_notes
from bids_fc.inputs.timeline.timing import timing_from

close = np.testing.assert_allclose
equal = np.testing.assert_array_equal
RUN = Path("sub-01_task-rest_bold.nii.gz")


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def test_scrubbing_keeps_a_stretch_of_five_and_a_volume_at_the_threshold(written):
    series = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"] + ["white_matter", "csf"]
    header = [name + end for name in series for end in ("", "_derivative1", "_power2", "_derivative1_power2")]
    moved, expected = ".....x....x......x.....x....", "#####......######.#####....."
    rows = [[*noise(32), 0.51 if mark == "x" else 0.5, 1.5] for mark in moved]
    path = written([[*header, "framewise_displacement", "std_dvars"], *rows])
    found = load_confounds(path, RUN, len(rows), Cleaning(("scrubbing",), 0.01, None, None, None), tr=2)
    assert "".join("#" if kept else "." for kept in found.keep) == expected


def test_a_threshold_alone_keeps_single_volumes_and_differences_get_a_first_value(written):
    rows = [["n/a", "n/a", "n/a"], [3, 0.9, 7], [4, 0.1, 8], [5, 0.9, 9]]
    path = written([["x_derivative1", "framewise_displacement", "dvars"], *rows])
    found = load_confounds(path, RUN, 4, Cleaning(("x_derivative1", "dvars"), 0, None, 0.2, None), tr=2)
    assert (found.keep.tolist(), found.values.T.tolist()) == ([True, False, True, False], [[3, 3, 4, 5], [0, 7, 8, 9]])


@pytest.mark.parametrize(("asked", "dummies"), [(None, 0), (2, 2), (9, 4)])
def test_dummy_scans_without_a_table(asked, dummies):
    found = load_confounds(None, RUN, 4, Cleaning(("none",), 0, None, None, asked), tr=2)
    assert (found.keep.tolist(), found.dummy_scans) == ([False] * dummies + [True] * (4 - dummies), dummies)
    assert found.values.shape == (4, 0)


@pytest.mark.parametrize(
    ("column", "counts"),
    [
        (range(10), True),
        (range(9), False),
        (np.arange(10, 0, -1) / 4, True),
        (np.arange(1, 11) ** 2 / 7, True),
        (-(np.arange(1, 11) ** 2) / 7, False),
        ([1] * 5 + [2] * 5, True),
        ([0.5] * 5 + [1.5] * 5, False),
        ([*range(11), *range(10)], True),
        ([*range(5), *range(5)], False),
        ([*range(20), np.nan], True),
    ],
)
def test_which_columns_only_count(written, column, counts):
    found = read_series(written([["a", "b", "c"], *zip(noise(30), column, noise(31)[::-1])]))
    assert found.names == (("a", "c") if counts else ("a", "b", "c"))
    assert any(note.startswith("Column 2 ('b') counts") for note in found.notes) == counts


@pytest.mark.parametrize(
    ("times", "volumes"),
    [
        ([4, 6, 8, 14, 16], [0, 1, 2, 5, 6]),
        ([0, 0.7, 1.5, 2.2, 3.7], [0, 1, 2, 3, 5]),
        ([0, 4, 8, 17], [0, 1, 2, 4]),
        ([0, 4, 8, 17.1], None),
        ([0, 2, 4, 7], None),
        ([0, 2, 4, 6], None),
        ([0, 2, 2, 6], None),
        ([0, 2, np.nan, 8], None),
        ([0, 1, 2, 1e9], None),
    ],
)
def test_a_counter_that_skips_whole_steps_gives_the_volumes(times, volumes):
    found = series_tables._counted_volumes(np.array(times, float))
    assert (None if found is None else found.tolist()) == volumes


@pytest.mark.parametrize(("columns", "blank"), [(1, []), (2, [1, 2]), (3, [1, 2]), (4, [1, 2, 3])])
def test_rows_of_zeros_or_of_a_mark_are_censored(written, columns, blank):
    values = 1000 * noise(8, columns) + 5000
    values[1:6] = np.array([0, 1e-4, -999, 2.5, 1e-2])[:, None]
    found = read_series(written([list("abcde"[: columns + 1]), *np.column_stack([np.full(8, 7.5), values])]))
    assert np.flatnonzero(found.blank).tolist() == blank


def test_empty_columns_at_the_end_are_dropped_and_empty_rows_are_censored(written):
    found = read_series(written("a;b;c;;\n1,5;2;;;\n;;;;\n\u22123;4,25;;;\n;;;;\n;;;;\n7;8;;;\n;;;;\n"))
    assert found.names == ("a", "b", "c") and np.flatnonzero(found.blank).tolist() == [1, 3, 4]
    equal(found.values[~found.blank], [[1.5, 2, np.nan], [-3, 4.25, np.nan], [7, 8, np.nan]])
    assert read_series(written("a\t\t\n1.5\t\t\n2.5\t\t\n")).values.tolist() == [[1.5], [2.5]]


@pytest.mark.parametrize(
    ("first", "baseline", "spread", "is_header", "noted"),
    [
        ("0 1 2", 0, 1, True, False),
        ("1 2 3", 0, 1, True, False),
        ("2 3 4", 0, 1.5, True, True),
        ("0 1", 0, 1, True, False),
        ("3 3 3", 0, 1.5, False, False),
        ("-1 2 3", 0, 1.5, False, False),
        ("1.5 2 3", 0, 1.5, False, False),
        ("3 1 2", 0, 1, False, True),
        ("3 1 10", 0, 2, False, True),
        ("3 1 11", 0, 2, True, True),
        ("3 3 11", 0, 2, False, True),
        ("3 3 11", 0, 1.5, True, True),
        ("3 3 1", 0, 1.5, False, True),
        ("101 99 100", 100, 1.5, False, True),
        ("7 8 6", 6.25, 1.25, True, True),
    ],
)
def test_when_a_first_row_of_numbers_is_a_header(written, first, baseline, spread, is_header, noted):
    first = first.split()
    below = baseline + spread * np.outer([1, -1, -1, 1], np.ones(len(first)))
    found = read_numbers(written([first, *below]))
    assert (found.names, len(found.notes)) == (tuple(first) if is_header else (), noted)
    equal(found.values, below if is_header else np.vstack([np.array(first, float), below]))


def test_tables_of_numbers_are_read_up_to_the_limits(written, monkeypatch):
    monkeypatch.setattr(number_tables, "MAX_VOLUMES", 3)
    monkeypatch.setattr(number_tables, "MAX_REGIONS", 2)
    assert read_numbers(written([list("abc"), *noise(3, 3)])).values.shape == (3, 3)
    assert read_numbers(written([list("ab"), *noise(1, 2)])).values.shape == (1, 2)
    for rows, words in (([list("abc"), *noise(4, 3)], "limits"), (noise(2, 4), "limits"), (noise(1, 2), "no series")):
        with pytest.raises(DataError, match=words):
            read_numbers(written(rows))


def test_rows_keep_their_line_numbers_below_a_title(written, monkeypatch):
    path = written("A title\n\nx;y;\n'-1;2\n# a comment\n#N/A;3\n4;\n")
    found = tables.read_table(path, ["x"])
    assert (found.header, found.rows, found.lines) == (["x", "y"], [["-1", "2"], ["#N/A", "3"], ["4", ""]], [4, 6, 7])
    monkeypatch.setattr(tables, "MAX_TABLE_ROWS", 8)
    tables.read_table(path, ["x"])
    with pytest.raises(DataError, match="line 3: a quotation mark"):
        tables.read_table(written('x,y\n1,2\n"3,4\n5",6\n'))
    with pytest.raises(DataError, match="line 3: 1 cell under a header of 2"):
        tables.read_table(written("x,y\n1,2\n3\n"))


@pytest.mark.parametrize(
    "content",
    [
        "1 Left V1 255 0 0 0\n7 Area 4 0 9 0 0\n",
        "# index and name\n1 30 40 Left V1\n7 50 60 Area 4\n",
        "1,5,Left V1,red\n7,6,Area 4,blue\n",
        "Left V1\n1 255 0 0 255\nArea 4\n7 0 9 0 255\n",
        "id\thelp\tcolor\n1\tLeft V1\tred\n7\tArea 4\tblue\n",
    ],
)
def test_label_tables_of_each_form(written, content):
    assert read_labels(written(content)) == {1: Label("Left V1", None), 7: Label("Area 4", None)}


def test_a_workbench_table_may_have_one_label_but_no_name_without_a_colour(written):
    assert read_labels(written("V1\n3 1 1 1 255\n")) == {3: Label("V1", None)}
    with pytest.raises(DataError, match="line 3: each name"):
        read_labels(written("V1\n3 1 1 1 255\nV2\n"))


@pytest.mark.parametrize(
    ("present", "listed", "indices"),
    [
        ({1, 2}, [1, 2], (1, 2)),
        ({1, 2, 3}, [0, 1, 2, 3, 4, 5], (1, 2, 3, 4, 5)),
        ({1, 2, 3}, [1, 2, 3, 4, 5, 6], (1, 2, 3)),
        ({2, 3, 4}, [1, 2, 3, 4], (1, 2, 3, 4)),
        ({1, 2, 3}, [-1, 1, 2, 3], (1, 2, 3)),
        ({1, 2, 3, 4}, [1, 2], (1, 2, 3, 4)),
        ({1, 2, 3, 4}, [0, 1, 2], (1, 2, 3, 4)),
        ({1, 2, 3, 4, 5}, [1, 2], None),
        ({1, 2, 3}, [0, 1, 2], None),
        ({2, 3, 4}, [0, 2, 3], None),
        ({2, 3, 4}, [1, 2, 3], (1, 2, 3, 4)),
        ({1}, [1], (1,)),
    ],
)
def test_which_rows_of_a_table_become_regions(present, listed, indices):
    rows = {index: Label(f"area{index}" if index else "background", None) for index in listed}
    if indices is None:
        with pytest.raises(DataError, match="do not fit"):
            join_labels(RUN, present, RUN, rows)
    else:
        assert join_labels(RUN, present, RUN, rows).indices == indices


def test_labels_are_whole_numbers_that_fit_into_32_bits():
    equal(whole_labels(RUN, np.array([0, 2.9995, 2**31 - 1])), [0, 3, 2**31 - 1])
    for values in ([], [1, 2.002], [-1, 2], [1, 2**31]):
        with pytest.raises(DataError, match="whole-number"):
            whole_labels(RUN, np.array(values, float))
    equal(Labels((2, 5), ("a", "b"), (None, None)).places(np.arange(8)), [0, 0, 1, 0, 0, 2, 0, 0])


@pytest.mark.parametrize(
    ("filters", "design"),
    [
        ({}, None),
        ({"Bandpass filter": {"High-pass cutoff (Hz)": 0.01, "Low-pass cutoff (Hz)": 0.08}}, (2, [0.01, 0.08], "band")),
        ({"Bandpass filter": {"High-pass cutoff (Hz)": 0.05, "Low-pass cutoff (Hz)": 0.05}}, None),
        ({"High-pass filter": {"cutoff (Hz)": 0.02, "Filter order": 1}}, (1, 0.02, "high")),
        ({"Low-pass filter": {"cutoff (Hz)": 0.2, "Filter order": 3}}, (3, 0.2, "low")),
        ({"Low-pass filter": {"cutoff (Hz)": 0.4}}, (2, 0.25 * (1 - 1.192e-6), "low")),
        ({"Low-pass filter": {"cutoff (Hz)": -1}}, None),
    ],
)
def test_a_design_is_interpolated_detrended_and_filtered(filters, design):
    values, kept = noise(40, 3) + 5, ~np.isin(np.arange(40), [0, 1, 17, 18, 39])
    table = NumberTable(("a", "signal__task", "b", "voxelwise"), np.column_stack([values, np.full(40, np.nan)]))
    task = values[:, 1]
    nuisance = values[:, [0, 2]] - np.outer(task, task @ values[:, [0, 2]]) / (task @ task)
    ends = nuisance[2], nuisance[38]
    spline = interpolate.interp1d(np.flatnonzero(kept), nuisance[kept], "cubic", 0, bounds_error=False, fill_value=ends)
    expected = signal.detrend(spline(np.arange(40)), axis=0)
    if design:
        sections = signal.butter(*design, fs=0.5, output="sos")
        expected = signal.sosfiltfilt(sections, expected, axis=0, padtype="constant", padlen=39)
    close(prepared_design(table, kept, {"SoftwareFilters": filters}, 2.0), expected, atol=1e-7)


def test_an_early_design_is_taken_as_it_is_unless_a_filter_followed():
    table, kept = NumberTable(("a", "linear_trend", "intercept"), noise(9, 3)), np.arange(9) < 2
    close(prepared_design(table, kept, {}, 2.0), table.values)
    assert prepared_design(table, kept, {"Freq Band": [0.01, 0.1]}, 2.0) is None
    assert prepared_design(table, np.arange(9) < 1, {}, 2.0) is None
    assert prepared_design(NumberTable(("signal__a",), noise(9, 1)), kept, {}, 2.0) is None


def test_regressors_are_spms_response_with_blocks_and_impulses_reaching_their_amplitude():
    events = Events(RUN, (-60, 20, 10.0), (70, 0, 40), ("early", "brief", "block"), (1, 2, -3))
    times, lags = 0.25 + np.arange(160) / 2, np.arange(0, 32, 0.01)
    found = event_regressors(events, times)
    response = stats.gamma.pdf(lags, 6) - stats.gamma.pdf(lags, 16) / 6

    def since(onset):
        return np.interp(times - onset, lags, np.cumsum(response) / response.sum())

    close(found["early"], since(-60) - since(10), atol=0.01)
    close(found["block"], -3 * (since(10) - since(50)), atol=0.03)
    close(found["brief"], 2 * np.interp(times - 20, lags, response / response.max()), atol=0.02)


@pytest.mark.parametrize(
    ("onset", "duration", "words"),
    [(90, 10, ""), (90, 10.1, "past the end"), (5, 0, "zero duration"), (5, 0.9, "under a second"), (5, 1, "")],
)
def test_notes_on_an_events_length(written, onset, duration, words):
    found = read_events(written([["onset", "duration"], [onset, duration]]), 100)
    assert (found.onsets, found.durations, found.amplitudes) == ((onset,), (duration,), (1,))
    assert [words in note for note in (*found.warnings, *scaling_notes(found))] == [True] * bool(words)


def test_an_event_may_not_start_at_the_runs_end_or_last_less_than_nothing(written):
    for row in ([100, 1], [5, -0.5]):
        with pytest.raises(DataError, match="line 2"):
            read_events(written([["onset", "duration"], row]), 100)


@pytest.mark.parametrize(
    ("metadata", "header", "expected"),
    [
        ({"RepetitionTime": 30, "StartTime": 30}, 30.029, (30, 30, 0)),
        ({"RepetitionTime": 0.5, "StartTime": 0}, 0.5006, (0.5, 0, 1)),
        ({"RepetitionTime": 3, "SliceTimingCorrected": True}, None, (3, 1.5, 0)),
        ({"VolumeTiming": [1, 4], "SliceTimingCorrected": False}, None, (3, 0, 1)),
        ({"VolumeTiming": [0, 3.001, 6]}, None, (3, None, 1)),
        ({"VolumeTiming": [0, 3.002, 6]}, None, None),
        ({"VolumeTiming": [0]}, None, None),
        ({"RepetitionTime": 0}, None, None),
        ({"RepetitionTime": 30.1}, None, None),
        ({"RepetitionTime": 2, "StartTime": 2.1}, None, None),
        ({"RepetitionTime": 2, "StartTime": -0.1}, None, None),
    ],
)
def test_the_limits_of_a_sidecars_timing(metadata, header, expected):
    if expected is None:
        with pytest.raises(DataError):
            timing_from(RUN, metadata, header, None)
    else:
        found = timing_from(RUN, metadata, header, None)
        assert (found.tr, found.start, len(found.warnings)) == expected


def test_a_copy_is_known_by_its_correlation_in_any_stretch():
    part, other = np.hsplit(noise(50, 4), 2)
    part = np.where(np.arange(50)[:, None] == 3, np.nan, part + 40)
    for blur, is_copy in ((0, True), (0.03, True), (0.07, False)):
        copy = 3 * (part + blur * other) - 7
        assert concatenations._holds_rows(np.vstack([other, copy, other[:5]]), part) == is_copy
        assert concatenations._holds_rows(copy, part) == is_copy
    assert concatenations._holds_rows(part[:-1], part) is concatenations._holds_rows(part, part[:0]) is False
    assert not concatenations._holds_rows(part[:, :1], part)


def test_coverage_lies_between_zero_and_one(written):
    def from_table(rows):
        path = written(rows, "sub-01_stat-coverage_bold.tsv")
        return read_coverage(SimpleNamespace(tables=[path], main=RUN), "abc", 3)

    equal(from_table([["Node", "coverage"], ["c", 1.001], ["a", 0]]), [0, np.nan, 1])
    equal(from_table([["Node", "b", "a"], ["x", 0.5, 0.25]]), [0.25, 0.5, np.nan])
    for share in (-0.01, 1.002):
        with pytest.raises(DataError, match="between 0 and 1"):
            from_table([["Node", "coverage"], ["a", share]])
    sidecar = written('{"Coverage": [0, 1, 1.5, -0.5, null]}', "run.json")
    equal(read_coverage(SimpleNamespace(tables=[], sidecars=[sidecar]), (), 5), [0, 1, np.nan, np.nan, np.nan])


def test_labels_of_names_are_short_distinct_and_in_natural_order():
    assert names.parse_name("sub-a-b_bold.nii.gz") == ({"sub": "a-b"}, "bold", ".nii.gz")
    assert names.unique_labels(["a b", "A-B", "c" * 70]) == ["ab", "AB2", "c" * 60]
    assert sorted(["run-10", "run-2", "run-0"], key=names.natural_order) == ["run-0", "run-2", "run-10"]


def test_a_column_is_numeric_only_if_most_of_its_cells_are(written):
    path = written([["participant_id", "site", "age"], [1, 1, 20], [2, 2, 30], [3, "a", 40], [4, "b", "old"]])
    found, visits = read_participants({"participants.tsv": path}), [("03", None), ("01", None)]
    assert found.column("site", visits).tolist() == ["a", "1"]
    with pytest.raises(DataError, match="line 5: 'old'"):
        found.column("age", visits)


def test_text_is_read_up_to_its_limit_and_a_foreign_encoding_is_placed(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 8)
    for encoding in ("utf-16-be", "utf-16-le"):
        (path := tmp_path / "text").write_bytes("ab\nc".encode(encoding))
        assert text.read_text(path) == "ab\nc"
    for content, words in ((b"a" * 9, "larger than"), (b"\n\n\xe0\xe1\xe2\xe3\n", "line 3: the text is in an unknown")):
        path.write_bytes(content)
        with pytest.raises(DataError, match=words):
            text.read_text(path)


@pytest.mark.parametrize(("strategy", "count"), [("none", 0), ("gsr_only", 1), ("24P", 24), ("27P", 27), ("36P", 36)])
def test_xcpds_strategies_have_their_numbers_of_regressors(strategy, count):
    metadata = {"NuisanceParameters": strategy, "InformativeDimensions": 0, "DegreesOfFreedom": 1}
    found = stated_denoising(SimpleNamespace(tables=()), metadata, np.ones(3, bool), 2.0)
    assert (found.regressors, found.dof) == (count, 1)


@pytest.mark.parametrize(
    ("content", "header", "rows", "lines"),
    [
        ('x,y\n"a\nb",2\n3,4\n', ["x", "y"], [["a b", "2"], ["3", "4"]], [3, 4]),
        ("#x\t# y\n1\t2\nx\ty\n3\t\n", ["x", "y"], [["1", "2"], ["3", ""]], [2, 4]),
        ("the x of each seed\nx;y\n1;2\n", ["x", "y"], [["1", "2"]], [3]),
        ("x;\nx;y;z\n1;2\n", ["x", "y", "z"], [["1", "2", ""]], [3]),
        ("x  y\n 1 \t2\n", ["x", "y"], [["1", "2"]], [2]),
        ("x\n1\n", ["x"], [["1"]], [2]),
    ],
)
def test_the_header_is_the_widest_early_row_with_a_key(written, content, header, rows, lines):
    found = tables.read_table(written(content), ["x"])
    assert (found.header, found.rows, found.lines) == (header, rows, lines)


@pytest.mark.parametrize(("content", "line"), [('"x,y\n1",2\n', 1), ('x,y\n"1,2\n3",4\n', 2)])
def test_an_open_quotation_mark_is_placed_in_the_first_lines_too(written, content, line):
    with pytest.raises(DataError, match=f"line {line}: a quotation mark"):
        tables._split(written(content), content, ",")
