import numpy as np
import pytest

from bids_fc.inputs.bids.participants import read_participants, tables_in


def column(folder, name, visits, **keywords):
    return read_participants(tables_in(folder, ["01", "02"])).column(name, visits, **keywords).tolist()


def test_a_row_for_each_session(tmp_path):
    rows = "participant_id\tsession_id\tage\nsub-01\tses-1\t20\nsub-01\tses-2\t21\nsub-02\tses-1\t30\n"
    (tmp_path / "participants.tsv").write_text(rows)
    np.testing.assert_array_equal(column(tmp_path, "age", [("01", "2"), ("02", "1"), ("02", "2")]), [21, 30, np.nan])


def test_a_sessions_table_wins_for_the_sessions_that_it_lists_even_with_a_gap(tmp_path):
    (tmp_path / "participants.tsv").write_text("participant_id\tage\nsub-01\t20\n")
    (tmp_path / "sub-01").mkdir()
    (tmp_path / "sub-01/sub-01_sessions.tsv").write_text("session_id\tage\nses-1\tn/a\nses-2\t22\n")
    ages = column(tmp_path, "age", [("01", "1"), ("01", "2"), ("01", "3")])
    assert ages == pytest.approx([float("nan"), 22, 20], nan_ok=True)


def test_codes_are_the_same_however_written(tmp_path):
    (tmp_path / "participants.tsv").write_text("participant_id\tgroup\n1\t1\n2\t1.0\n3\t2\n4\t2.0\n")
    assert column(tmp_path, "group", [(f"0{n}", None) for n in range(1, 5)], categorical=True) == ["1", "1", "2", "2"]


@pytest.mark.parametrize("codes", [("01", "1"), ("1234567890123456701", "1234567890123456702")])
def test_codes_that_only_their_digits_tell_apart_stay_apart(tmp_path, codes):
    (tmp_path / "participants.tsv").write_text("participant_id\tsite\n1\t{}\n2\t{}\n3\t02\n".format(*codes))
    assert column(tmp_path, "site", [(f"0{n}", None) for n in range(1, 4)], categorical=True) == [*codes, "2"]


def test_a_subject_listed_twice_is_refused(tmp_path):
    (tmp_path / "participants.tsv").write_text("participant_id\tage\nsub-01\t20\nsub-01\t30\n")
    with pytest.raises(ValueError, match="line 3: sub-01 is listed twice"):
        column(tmp_path, "age", [("01", None)])
