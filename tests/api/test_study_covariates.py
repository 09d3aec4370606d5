"""``load_study`` gives each run the covariates of its own session, from every kind of table."""

import shutil

import numpy as np
import pandas as pd
import pytest
from helpers import Study, one, table

from bids_fc import load_study

TABLES = {
    "participants.tsv": "participant_id\tage\tmood\nsub-02\t40\t0\nsub-01\t30\t0\n",
    "sessions.tsv": "participant_id\tsession_id\tdose\n"
    "sub-02\tses-2\t22\nsub-01\tses-1\t11\nsub-02\tses-1\t21\nsub-01\tses-2\t12\n",
    "sub-01/sub-01_sessions.tsv": "session_id\tmood\tdrug\nses-2\t7\tverum\nses-1\t5\tplacebo\n",
    "sub-02/sub-02_sessions.tsv": "session_id\tmood\tdrug\nses-1\tn/a\tverum\nses-2\t9\tn/a\n",
    "phenotype/memory.tsv": "participant_id\tsession_id\trecall\tage\nsub-01\tses-2\t3\t99\nsub-02\tses-1\t4\t99\n",
}
EXPECTED = pd.DataFrame(
    {
        "participant_id": ["sub-01", "sub-01", "sub-02", "sub-02"],
        "session": ["1", "2", "1", "2"],
        "age": [30.0, 30, 40, 40],
        "dose": [11.0, 12, 21, 22],
        "mood": [5, 7, np.nan, 9],
        "drug": ["placebo", "verum", "verum", np.nan],
        "recall": [np.nan, 3, 4, np.nan],
    }
)


@pytest.fixture(scope="module")
def output(tmp_path_factory):
    """The dataset is gone, so the tables are the output folder's copies."""
    study = Study.simulate(
        tmp_path_factory.mktemp("visits"), "--subjects", 2, "--volumes", 60, "--input-type", "timeseries"
    )
    for name, text in TABLES.items():
        (study.data / name).parent.mkdir(exist_ok=True)
        (study.data / name).write_text(text)
    study.run("--atlas", "Simulated")
    shutil.rmtree(study.data)
    return study.out


@pytest.mark.parametrize(
    ("entities", "rows"), [({}, [0, 1, 2, 3]), ({"session": "2"}, [1, 3]), ({"participant_id": "02"}, [2, 3])]
)
def test_each_run_has_its_sessions_values(output, entities, rows):
    found = load_study(output, **entities).table
    expected = EXPECTED.loc[rows].reset_index(drop=True)
    pd.testing.assert_frame_equal(found[list(EXPECTED)], expected, check_dtype=False)
    assert not [name for name in found if "session_id" in name or ":" in name]


def test_the_study_has_its_nodes_its_quality_and_ones_on_the_diagonal(output):
    study = load_study(output)
    written = table(one(output / "sub-01/ses-1", "*nodeindices.tsv"))
    assert study.nodes[["index", "name"]].values.tolist() == written[["index", "name"]].values.tolist()
    assert (study.table.seconds.tolist(), study.table.dof.tolist(), study.space) == ([120] * 4, [59] * 4, "MNI152")
    assert (np.diagonal(study.matrices, 0, 1, 2) == 1).all() and np.isnan(np.diagonal(study.se, 0, 1, 2)).all()
    np.testing.assert_array_equal(study.to_frame().loc[2].se, study.se[2][np.triu_indices(8, 1)])


def test_what_was_asked_for_and_is_not_there_is_named(output):
    with pytest.warns(UserWarning, match="has no estimate with ses 3") as caught:
        assert len(load_study(output, session=["1", "3"]).table) == 2
    assert [own.filename for own in caught] == [__file__]
    with pytest.raises(ValueError, match="no estimate matches. The outputs have meas: ca; ses: 1, 2"):
        load_study(output, session="3")


def test_a_column_that_cannot_be_used_as_it_is_brings_a_warning(output, tmp_path):
    copy = shutil.copytree(output, tmp_path / "out")
    (copy / "participants.tsv").write_text("participant_id\ttask\tiq\nsub-01\tx\t90\nsub-02\ty\t95\nsub-03\tz\thigh\n")
    with pytest.warns(UserWarning) as caught:
        found = load_study(copy).table
    said = [str(own.message).partition(".")[0].partition(",")[0] for own in caught]
    assert said == ["Your column task was left out", "The column iq was loaded as text"]
    assert set(found.task) == {"rest"} and list(found.iq) == ["90", "90", "95", "95"]
    assert {own.filename for own in caught} == {__file__}


def test_every_column_that_a_formula_could_name_is_loaded(output, tmp_path):
    copy = shutil.copytree(output, tmp_path / "out")
    (copy / "phenotype").mkdir()
    tables = {
        "participants.tsv": "participant_id\tsubject\tlog: coil\tfamily\nsub-01\tA\tsmall\t01\nsub-02\tB\tlarge\t1\n",
        "phenotype/a.tsv": '\ufeffMemory\n"participant_id";"span: back";total\nsub-02;4,5;1\nsub-01;6;2\n',
        "phenotype/b.tsv": "participant_id\tTotal\tspeed\nsub-01\t3\t7\n",
        "phenotype/c.tsv": "participant_id\tlost\nsub-01\t3\nsub-01\t4\n",
    }
    for name, text in tables.items():
        (copy / name).write_text(text)
    with pytest.warns(UserWarning) as caught:
        found = load_study(copy, session="1").table
    expected = {"subject": ["A", "B"], "log: coil": ["small", "large"], "family": ["01", "1"], "span: back": [6, 4.5]}
    assert found[list(expected)].to_dict("list") == expected and found.speed[0] == 7
    said = " ".join(str(own.message) for own in caught)
    assert all(words in said for words in ("c.tsv were left out", "left out: total, Total", "same number: 01, 1"))
