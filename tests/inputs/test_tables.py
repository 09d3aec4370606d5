"""The readers of files that people edit either read correctly or refuse clearly."""

import csv
import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bids_fc.cli.parser import parse_settings
from bids_fc.errors import BidsFcError, DataError
from bids_fc.inputs.atlases.label_tables import read_labels
from bids_fc.inputs.atlases.labels import Labels
from bids_fc.inputs.atlases.network_tables import network_members
from bids_fc.inputs.atlases.seeds import read_seeds
from bids_fc.inputs.bids.filters import matches, read_filter
from bids_fc.inputs.bids.participants import read_participants, read_subject_table
from bids_fc.inputs.formats.series_tables import read_series
from bids_fc.inputs.formats.tables import read_table
from bids_fc.inputs.formats.text import read_mapping
from bids_fc.inputs.timeline.event_tables import read_events
from bids_fc.outputs.formats import matrix_bytes, read_matrix

SEEDED = settings(derandomize=True, deadline=None, database=None, max_examples=150)
ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]
NAMES = st.from_regex(r"[A-Zé][a-zü<&\"/;,=]{1,6}( [a-z]{2})?x", fullmatch=True)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "table.tsv"


@st.composite
def saved(draw, header, rows):
    delimiter, comma, pad = draw(st.sampled_from("\t;,")), draw(st.booleans()), draw(st.sampled_from(["", " "]))
    buffer = io.StringIO()
    writer = csv.writer(buffer, delimiter=delimiter, lineterminator=draw(st.sampled_from(["\n", "\r\n", "\r"])))
    writer.writerows(draw(st.sampled_from([[], [["My study", "", ""]], [["Exported table"], []]])))
    writer.writerow([draw(st.sampled_from([str.lower, str.upper, str.title]))(name) + pad for name in header])
    for row in rows:
        writer.writerow(
            [(f"{c:.2f}".replace(".", "," if comma else ".") if isinstance(c, float) else str(c)) + pad for c in row]
        )
        writer.writerows(draw(st.sampled_from([[], [], [[]], [[""] * len(row)]])))
    return buffer.getvalue().encode(draw(st.sampled_from(ENCODINGS)))


@SEEDED
@given(st.data(), st.dictionaries(st.integers(1, 3000), NAMES, min_size=1, max_size=5))
def test_labels_however_saved(path, data, labels):
    path.write_bytes(data.draw(saved(["index", "name", "network"], [(i, name, "Vis") for i, name in labels.items()])))
    assert read_labels(path) == {index: (name, "Vis") for index, name in labels.items()}


@SEEDED
@given(
    st.data(),
    st.lists(st.tuples(st.integers(0, 9000).map(lambda n: n / 4), st.just(2.5), NAMES), min_size=1, max_size=5),
)
def test_events_however_saved(path, data, rows):
    path.write_bytes(data.draw(saved(["onset", "duration", "trial_type"], rows)))
    events = read_events(path, 3000)
    assert list(zip(events.onsets, events.durations, events.conditions)) == rows


@SEEDED
@given(st.data(), st.sampled_from(["sub-01", "01", "1", "Sub-01"]))
def test_participants_however_saved(path, data, label):
    rows = [(label, 31.5, "Contrôle"), ("sub-02", "n/a", "contrôle"), ("sub-09", 20.25, "patient")]
    path.write_bytes(data.draw(saved(["participant_id", "age", "group"], rows)))
    table, visits = read_participants({"participants.tsv": path}), [(subject, None) for subject in ("02", "01", "03")]
    np.testing.assert_array_equal(table.column("age", visits), [np.nan, 31.5, np.nan])
    assert table.column("group", visits).tolist() == ["Contrôle", "Contrôle", ""]


@SEEDED
@given(
    st.sampled_from([b"", b"index\tname\n", b"onset,duration\n", b"{"]),
    st.binary(max_size=30) | st.text('01\t\n,;" a.#-').map(str.encode),
)
def test_anything_else_is_read_or_refused_by_name(path, start, rest):
    path.write_bytes(start + rest)
    for reader in (read_labels, read_subject_table, read_mapping, read_filter, lambda p: read_events(p, 100)):
        try:
            assert reader(path) is not None
        except BidsFcError as error:
            assert str(path) in str(error)


@pytest.mark.parametrize(
    "content",
    [
        "1 Left Area 4 2001\r\n2 Right 2002\r\n\r\n",
        "#No. Label Name: R G B A\n\n0 Unknown 0 0 0 0\n2   Right  1 2 3 0\n1   Left Area 4  5 6 7 0\n",
        "1\tLeft Area 4\t120\t17\t128\t0\n2\tRight\t120\t17\t129\t0\n",
        "2.0,Right\n1.0,Left Area 4\n",
        "ROI Label,ROI Name,R\n1,Left Area 4,3\n2,Right,4\n",
        "name\tindex\nRight\t2\nLeft Area 4\t1\n",
        '# ITK-SnAP Label Description File\n 1 255 0 0 1 1 1 "Left Area 4"\n 2 0 255 0 1 1 1 "Right"\n',
    ],
)
def test_label_tables_of_other_programs(path, content):
    path.write_text(content)
    assert [read_labels(path)[index][0] for index in (1, 2)] == ["Left Area 4", "Right"]


@pytest.mark.parametrize(
    "content, words",
    [
        ("onset\tduration\n1,234\t2\n", "line 2: '1,234'"),
        ("onset\tduration\n1.5\t2\n2,5\t2\n", "line 3: '2,5'"),
        ("onset,duration\n1,5,2\n", "line 2: 3 cells"),
        ("onset\tduration\tonset\n1\t2\t3\n", "twice"),
        ('onset\tduration\ttrial_type\n1\t2\t"a\n3\t2\tb\n', "quotation mark"),
    ],
)
def test_ambiguous_tables_are_refused(path, content, words):
    path.write_text(content)
    with pytest.raises(BidsFcError, match=words):
        read_events(path, 5000)


def test_oversized_tables_are_refused(path):
    path.write_text("index\tname\n" + "1\ta\n" * 500_001)
    with pytest.raises(BidsFcError, match="limit"):
        read_labels(path)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_config_and_filter_files_however_saved(tmp_path, encoding):
    config, query = tmp_path / "my.toml", tmp_path / "filter.json"
    config.write_bytes(
        '# é\r\nAlpha = 0.01\r\nbids_filter_file = "filter.json"\r\n[cleaning]\r\nhigh-pass = 0\r\n'.encode(encoding)
    )
    query.write_bytes('{"Bold": {"Session": " 1"}}\r\n'.encode(encoding))
    chosen = parse_settings(["in", "out", "participant", "--config", str(config), "--alpha", "0.02"])
    assert (chosen.rule.alpha, chosen.cleaning.high_pass, chosen.selection.bids_filter_file) == (0.02, 0, query)
    assert list(read_filter(query)) == ["ses"]


def test_names_survive_our_own_tables_and_never_start_a_formula(path):
    names = ("=SUM(A1)", '"a" <b>', "nan", "-5", "1", "a/b")
    path.write_bytes(matrix_bytes(names, np.where(np.eye(6), np.nan, 0.25)))
    assert read_matrix(path)[0] == names and "\t=" not in path.read_text()
    np.testing.assert_array_equal(read_matrix(path)[1], np.where(np.eye(6), np.nan, 0.25))


@pytest.mark.parametrize("error", ["#DIV/0!", "#WERT!", "#¡REF!", "####"])
def test_a_spreadsheet_error_is_not_taken_for_a_comment(tmp_path, error):
    (path := tmp_path / "events.tsv").write_text(f"onset\tduration\n# A note\n#2\t4\n8\t4\n{error}\t4\n")
    table = read_table(path, ["onset"])
    assert table.texts("onset") == ["8", error]
    with pytest.raises(DataError, match="line 5"):
        table.numbers("onset")


@pytest.mark.parametrize("name", ["Мозжечок".encode("cp1251"), "小脑".encode("gbk"), "é ".encode() + b"\xe9"])
def test_other_code_pages_are_refused(tmp_path, name):
    (path := tmp_path / "labels.tsv").write_bytes(b"index\tname\n1\t" + name)
    with pytest.raises(DataError, match="line 2.*UTF-8"):
        read_table(path, ["index"])


def test_a_network_is_one_however_it_is_spelled(tmp_path):
    (tmp_path / "networks.tsv").write_text("name\tnetwork\nA\tDefault\nB\tdefault.\nC\tＤｅｆａｕｌｔ\n")
    labels = Labels((1, 2, 3), ("A", "B", "C"), (None,) * 3)
    assert network_members(labels, tmp_path / "networks.tsv") == {"Default": ("A", "B", "C")}


def test_a_row_of_totals_is_no_seed(tmp_path):
    (tmp_path / "seeds.tsv").write_text("name\tx\ty\tz\nA\t1\t2\t3\nB\t4\t5\t6\nTotal\t5\t7\t9\n")
    with pytest.raises(DataError, match="line 4: 'Total' looks like a summary"):
        read_seeds(tmp_path / "seeds.tsv")


def test_a_trailing_separator_is_no_region(tmp_path):
    (tmp_path / "series.tsv").write_text("A\tB\t\n0.5\t1.5\t\n2.5\t-1\t\n")
    series = read_series(tmp_path / "series.tsv")
    assert series.names == ("A", "B") and series.values.tolist() == [[0.5, 1.5], [2.5, -1]]


def test_a_filter_takes_a_run_number_with_a_decimal_point(tmp_path):
    (tmp_path / "filter.json").write_text('{"bold": {"run": [1.0, 3]}}')
    query = read_filter(tmp_path / "filter.json")
    assert [matches({"run": run}, query) for run in ("01", "2", "3")] == [True, False, True]
