"""Tables of labels, networks and seeds, in which one cell or column at a time is unusual."""

import numpy as np
import pytest

from bids_fc.core.edges import Nodes
from bids_fc.errors import DataError
from bids_fc.inputs.atlases.label_tables import read_labels
from bids_fc.inputs.atlases.labels import Labels
from bids_fc.inputs.atlases.network_tables import network_members, with_network_table
from bids_fc.inputs.atlases.seeds import read_seeds
from bids_fc.inputs.denoised.series_regions import _order_in

equal = np.testing.assert_array_equal
UNKNOWN = [np.nan] * 3


def labels(*names):
    return Labels(tuple(range(1, len(names) + 1)), names, (None,) * len(names))


def nodes(networks, centres=(UNKNOWN,) * 3):
    unknown = np.full(3, np.nan)
    return Nodes(
        indices=np.arange(1, 4),
        names=tuple("ABC"),
        networks=np.array(networks),
        voxels=unknown,
        coverage=unknown,
        centres=np.array(centres),
        intra_correlation=unknown,
    )


@pytest.mark.parametrize(
    ("content", "names"),
    [
        ("1|Left|7 / 2||8 / 3|Right|9", ["Left", "", "Right"]),
        ("1|10 / 2|20", ["", ""]),
        ("index|size / 1|10 / 2|n/a", ["", ""]),
        ("index|size|area / 1|n/a|V1 / 2|20|4", ["V1", "4"]),
        ("index|name / 1|N/A / 2|NA", ["", "NA"]),
        ("1 Left 0 0 255 0 / 2 Right 9 9 9 0", ["Left", "Right"]),
        ("1 0 0 255 0 / 2 9 9 9 0", ["", ""]),
    ],
)
def test_names_are_taken_only_from_text(tabled, content, names):
    assert [label.name for label in read_labels(tabled(content)).values()] == names


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("index|name / 1|A / 1.5|B", "line 3: the index is repeated or not a whole"),
        ("index|name / 1|A / 1|B", "line 3: the index is repeated or not a whole"),
        ("index|name / 1|A / n/a|B", "line 3: the index is repeated or not a whole"),
        ("A / 1 0 0 0 255 / B / C / 3 0 0 0 255", "line 4: each name must be followed"),
    ],
)
def test_a_label_without_an_index_of_its_own_is_refused(tabled, content, words):
    with pytest.raises(DataError, match=words):
        read_labels(tabled(content))


def test_a_table_of_positions_alone_fills_only_whole_positions_that_are_lacking(tabled):
    path = tabled("name|x|y|z / A|1|2|3 / B|4|5|6 / C|7|n/a|9 / A|0|0|0")
    found = with_network_table(path, nodes(["n/a"] * 3, [[0, np.nan, 0], [9, 9, 9], UNKNOWN]))
    equal(found.centres, [[1, 2, 3], [9, 9, 9], UNKNOWN])
    assert found.networks.tolist() == ["n/a"] * 3


def test_a_table_gives_networks_only_to_an_atlas_that_has_none(tabled):
    path = tabled("name|network / A|n/a / B|Visual / C|visual. / B|Motor")
    assert with_network_table(path, nodes(["n/a"] * 3)).networks.tolist() == ["n/a", "Visual", "Visual"]
    assert with_network_table(path, nodes(["Own", "n/a", "n/a"])).networks.tolist() == ["Own", "n/a", "n/a"]
    assert network_members(labels(*"ABC"), path) == {"Visual": ("B", "C"), "Motor": ("B",)}


def test_seeds_have_five_millimetres_and_no_network_unless_the_table_says_otherwise(tabled):
    plain = read_seeds(tabled("name|x|y|z|source / PCC|0|-52|26|a paper"))
    assert (plain.labels, plain.radii.tolist(), plain.centres.tolist()) == ((("PCC", None),), [5], [[0, -52, 26]])
    with pytest.raises(DataError, match="line 3: a seed needs a name"):
        read_seeds(tabled("name|x|y|z / PCC|0|-52|26 / n/a|1|2|3"))


@pytest.mark.parametrize(
    ("columns", "order", "is_guessed"),
    [("CAB", [2, 0, 1], False), ("XBZ", [0, 1, 2], True), ("XAZ", None, False), ("A1C", None, False)],
)
def test_columns_are_placed_by_name_or_else_in_an_order_that_no_name_contradicts(columns, order, is_guessed):
    found, notes = _order_in(labels(*"ABC"), labels(*columns))
    assert (found, bool(notes)) == (order, is_guessed)
