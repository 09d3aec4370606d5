"""The records of the group level's results."""

from bids_fc.outputs.results import ResultRecord, read_results, write_results


def test_a_description_goes_whole_once_another_result_has_one_of_its_files(tmp_path):
    def write(analysis, *names):
        record = ResultRecord(output=tmp_path, cohort="task-x", analysis=analysis, title=analysis)
        write_results([(record, {tmp_path / "group" / name: analysis.encode() for name in names})])

    write("first", "shared.tsv", "own.tsv")
    write("second", "shared.tsv")
    assert [record.analysis for record in read_results(tmp_path)] == ["second"]
    assert {path.name: path.read_text() for path in tmp_path.glob("group/*.tsv")} == {"shared.tsv": "second"}
