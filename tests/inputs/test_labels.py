from pathlib import Path

import pytest

from bids_fc.errors import DataError
from bids_fc.inputs.atlases.files import BUILT_IN
from bids_fc.inputs.atlases.label_tables import read_labels
from bids_fc.inputs.atlases.labels import join_labels


def names_from(folder, content, present=(1, 2, 3)):
    (path := folder / "labels.tsv").write_text(content)
    return join_labels(Path("atlas.nii"), set(present), path, read_labels(path)).names


def test_a_table_that_counts_from_zero_is_refused_even_with_a_label_missing(tmp_path):
    with pytest.raises(DataError, match="count from 0"):
        names_from(tmp_path, "index\tname\n0\tFrontal\n1\tInsula\n2\tPole\n3\tAngular\n")


def test_the_only_text_column_holds_the_names(tmp_path):
    assert names_from(tmp_path, "index\tsize\tstructure\n1\t9\tA\n2\t8\tB\n3\t7\tC\n") == ("A", "B", "C")


def test_two_possible_name_columns_are_named(tmp_path):
    with pytest.raises(DataError, match="structure, lobe"):
        names_from(tmp_path, "index\tstructure\tlobe\n1\tA\tx\n2\tB\ty\n3\tC\tz\n")


def test_a_row_for_unlabelled_voxels_is_no_region(tmp_path):
    assert names_from(tmp_path, "index\tname\n1\tA\n2\tB\n3\tC\n255\tUnknown\n") == ("A", "B", "C")


def test_workbenchs_two_line_form(tmp_path):
    content = "Left A\n1 10 20 30 255\nB\n3 1 2 3 255\nC\n2 0 0 0 255\n"
    assert names_from(tmp_path, content) == ("Left A", "C", "B")


def test_the_built_in_schaefer_names_are_the_corrected_ones(shared):
    published = read_labels(next((shared / "data/atlases").glob("*200Parcels*_label.txt")))
    ours = read_labels(BUILT_IN / "atlas-Schaefer2018_desc-200Parcels7Networks_dseg.tsv")
    assert [ours[index].name for index in range(1, 201)] == [published[index].name for index in range(17, 217)]
