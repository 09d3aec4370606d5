from pathlib import Path

import numpy as np
import pytest

from bids_fc.errors import DataError
from bids_fc.inputs.atlases.files import find_label_table
from bids_fc.inputs.atlases.surface_labels import named_by, stored_labels


def renamed(tmp_path, *names):
    own = {1: "7Networks_LH_Vis_1", 2: "7Networks_LH_Vis_2"}
    stored = stored_labels(Path("lh.atlas.annot"), np.array([1, 2]), own, zero_can_be_region=False)
    rows = [f"{index}\t{name}" for index, name in enumerate(names, start=1)]
    (tmp_path / "table.tsv").write_text("\n".join(["index\tname", *rows]))
    return [label.name for label in named_by(stored, tmp_path / "table.tsv").rows.values()]


def test_a_table_may_respell_or_rename_the_files_regions(tmp_path):
    assert renamed(tmp_path, "LH-Vis-1", "Left calcarine") == ["LH-Vis-1", "Left calcarine"]


@pytest.mark.parametrize(
    ("names", "cause"),
    [(("lh-vis-2", "lh-vis-1"), "has the number 2"), (("7Networks_RH_Vis_1", "V2"), "the other hemisphere")],
)
def test_a_table_that_contradicts_the_file_is_refused_however_it_is_spelt(tmp_path, names, cause):
    with pytest.raises(DataError, match=cause):
        renamed(tmp_path, *names)


@pytest.mark.parametrize(("image", "table"), [("rh.S.annot", "S.tsv"), ("S.L.10k.label.gii", "S.10k.tsv")])
def test_one_table_serves_both_hemispheres(tmp_path, image, table):
    (tmp_path / table).touch()
    assert find_label_table(tmp_path / image) == tmp_path / table
